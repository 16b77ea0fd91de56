"""Plots of rain, its models, and other yearly covariates."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from estim.data.yearly import Rainfall, Yearly
from estim.report.plots import style
from estim.report.plots.style import BLUE, GREY, PALE

if TYPE_CHECKING:
    from estim.rainfall.arma import ArmaSet
    from estim.rainfall.model import Arma


def rainfall_series(ax: Axes, rainfall: Rainfall) -> None:
    ax.bar(rainfall.years, rainfall.mm, color=BLUE, width=0.8)
    ax.axhline(rainfall.mm.mean(), color=GREY, linestyle="--", linewidth=1, label="mean")
    style.finish(ax, "Annual rain", "year", "mm")
    style.whole_ticks(ax)


def yearly(ax: Axes, data: Yearly) -> None:
    table = data.summary().iloc[:, 1:]
    scaled = (table - table.mean()) / table.std()
    for name, marks in zip(scaled, style.series_styles(), strict=False):
        ax.plot(data.years, scaled[name], linewidth=0.8, label=name, **marks)
    style.finish(ax, "Yearly covariates", "year", "standard deviations from the mean")
    style.whole_ticks(ax)


def residuals(ax: Axes, models: "ArmaSet") -> None:
    table = models.best.residuals
    ax.axhspan(-1.96, 1.96, color=PALE, alpha=0.4, linewidth=0, label="where 95% should lie")
    style.reference_line(ax, 0)
    ax.vlines(table["year"], 0, table["residual"], color=BLUE, linewidth=0.8)
    ax.plot(table["year"], table["residual"], "o", color=BLUE)
    style.finish(ax, f"Residuals of order ({models.best.order})", "year", "standard deviations")
    style.whole_ticks(ax)


def simulated(ax: Axes, model: "Arma") -> None:
    """Plot the record, if there is one, and thirty simulated years."""
    runs = model.simulate(30, runs=500, onward=model.observed is not None, parameter_draws=True)
    low, high = runs.quantile([0.025, 0.975], axis=1).to_numpy()
    style.band(ax, runs.index, low, high, label="95% of futures")
    ax.plot(runs.iloc[:, 0], color=BLUE, linewidth=0.8, label="one simulated future")
    if record := model.observed:
        ax.plot(record.years, record.mm, "o-", color=GREY, linewidth=0.6, label="recorded")
    style.finish(ax, f"Rain under order ({model.order})", "year", "mm", ylim=(0, None))
