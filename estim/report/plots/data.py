"""Plots of data as they were read."""

from matplotlib.axes import Axes

from estim.data.histories import Histories
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Yearly
from estim.report.plots import style
from estim.report.plots.style import BLUE, PALE


def histories(ax: Axes, data: Histories) -> None:
    table = data.summary()
    times, resighted = table["time"], table["resighted"]
    width = 0.8 * times.diff().min()
    ax.bar(times, resighted, width, color=BLUE, label="resighted")
    ax.bar(times, table["newly_marked"], width, resighted, color=PALE, label="newly marked")
    ax.set(title="Animals seen on each occasion", xlabel=data.time_unit, ylabel="animals")
    style.whole_ticks(ax)
    style.legend_beside(ax)


def yearly(ax: Axes, data: Yearly) -> None:
    table = data.summary().iloc[:, 1:]
    scaled = (table - table.mean()) / table.std()
    for name, marks in zip(scaled, style.series_styles(), strict=False):
        ax.plot(data.years, scaled[name], linewidth=0.8, label=name, **marks)
    ax.set(title="Yearly covariates", xlabel="year", ylabel="standard deviations from the mean")
    style.whole_ticks(ax)
    style.legend_beside(ax)


def troop_sizes(ax: Axes, troops: TroopSizes) -> None:
    ax.bar(troops.sizes, troops.frequencies, color=BLUE)
    ax.set(title="Troop sizes", xlabel="animals in the troop", ylabel="troops")
    style.whole_ticks(ax)
