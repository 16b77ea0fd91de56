"""Plots of rain and its models."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from estim.report.plots.style import (
    COLOURS,
    GREY,
    PALE,
    whole_ticks,
)

if TYPE_CHECKING:
    from estim.rainfall.arma import ArmaSet
    from estim.rainfall.series import Rainfall


def rainfall_series(ax: Axes, rainfall: "Rainfall") -> None:
    ax.bar(rainfall.years, rainfall.mm, color=COLOURS[0], width=0.8)
    ax.axhline(rainfall.mm.mean(), color=GREY, linestyle="--", linewidth=1, label="mean")
    ax.set(title="Annual rain", xlabel="year", ylabel="mm")
    whole_ticks(ax)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1))


def residuals(ax: Axes, models: "ArmaSet") -> None:
    table = models.best.residuals
    ax.axhspan(-1.96, 1.96, color=PALE, alpha=0.4, linewidth=0, label="where 95% should lie")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(table["year"], 0, table["residual"], color=COLOURS[0], linewidth=0.8)
    ax.plot(table["year"], table["residual"], "o", color=COLOURS[0], markersize=3)
    ax.set(
        title=f"Residuals of order ({models.best.order})",
        xlabel="year",
        ylabel="standard deviations",
    )
    whole_ticks(ax)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1))
