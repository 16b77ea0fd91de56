"""Plots of posteriors and of their checks."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.report.plots import style
from estim.report.plots.style import BLUE, COLOURS, GREY, RED

if TYPE_CHECKING:
    from estim.bayes.base import BasePosterior
    from estim.bayes.comparison import PosteriorSet
    from estim.bayes.loo import Loo


def trace(ax: Axes, posterior: "BasePosterior", variable: str | None = None) -> None:
    """The chains of one `variable` of `diagnostics`, by default that with the worst R-hat."""
    worst = posterior.diagnostics.sort_values("r_hat")["variable"].iloc[-1]
    style.check_kind(variable := variable or worst, posterior.traces, "variable")
    for number, (chain, colour) in enumerate(zip(posterior.traces[variable], cycle(COLOURS)), 1):
        ax.plot(chain, color=colour, linewidth=0.4, alpha=0.8, label=f"chain {number}")
    style.finish(ax, f"The chains of {variable}", "draw")


def pareto(ax: Axes, loo: "Loo") -> None:
    """The Pareto k of each animal."""
    ax.plot(loo.table["pareto_k"], ".", color=BLUE, rasterized=True)
    ax.axhline(0.7, color=RED, linestyle="--", label="unreliable above")
    style.finish(ax, "How much the posterior rests on each animal", "animal", "Pareto k")


def comparison(ax: Axes, posteriors: "PosteriorSet") -> None:
    """How far each posterior is behind the best."""
    table = posteriors.table
    heights = style.name_rows(ax, [f"model {n + 1}" for n in table.index])
    ax.errorbar(table["gap"], heights, xerr=table["gap_se"], fmt="o", markersize=6, color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(title="Leave-one-out comparison", xlabel="log density behind the best, with one error")


def predictive(ax: Axes, result: TableResult) -> None:
    """The data on each occasion, beside the studies simulated from the posterior."""
    rows = result.table.dropna(subset="time")
    statistic = rows["statistic"].iloc[0]
    rows = rows[rows["statistic"] == statistic]
    times = np.array(rows["time"], dtype=float)
    style.band(ax, times, rows["low"], rows["high"], label="95% of simulated studies")
    ax.plot(times, rows["simulated"], color=BLUE, label="their median")
    ax.plot(times, rows["observed"], "o", color=RED, markersize=4, label="the data")
    title = (
        "Deaths in each interval" if statistic == "died" else "Animals resighted on each occasion"
    )
    style.finish(ax, title, "time", ylim=(0, None))
    style.whole_ticks(ax)
