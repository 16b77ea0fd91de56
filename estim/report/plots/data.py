"""Plots of data as they were read."""

from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

from estim.report.plots.style import COLOURS, MARKERS, PALE, legend_beside, whole_ticks


def histories(ax: Axes, data: Any) -> None:
    table = data.summary()
    width = 0.8 * table["time"].diff().min()
    ax.bar(table["time"], table["resighted"], width, color=COLOURS[0], label="resighted")
    ax.bar(
        table["time"],
        table["newly_marked"],
        width,
        table["resighted"],
        color=PALE,
        label="newly marked",
    )
    ax.set(title="Animals seen on each occasion", xlabel=data.time_unit, ylabel="animals")
    whole_ticks(ax)
    legend_beside(ax)


def yearly(ax: Axes, data: Any) -> None:
    table = data.summary().iloc[:, 1:]
    scaled = ((table - table.mean()) / table.std()).items()
    for (name, own), colour, marker in zip(scaled, cycle(COLOURS), cycle(MARKERS)):
        ax.plot(
            data.years, own, color=colour, marker=marker, markersize=3, linewidth=0.8, label=name
        )
    ax.set(title="Yearly covariates", xlabel="year", ylabel="standard deviations from the mean")
    whole_ticks(ax)
    legend_beside(ax)


def troop_sizes(ax: Axes, troops: Any) -> None:
    ax.bar(troops.sizes, troops.frequencies, color=COLOURS[0])
    ax.set(title="Troop sizes", xlabel="animals in the troop", ylabel="troops")
    whole_ticks(ax)
