"""Plots of posteriors and of their checks."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.report.plots.style import COLOURS, GREY, band, check_kind, legend_beside, whole_ticks


def trace(ax: Axes, posterior: Any, variable: str | None = None) -> None:
    worst = posterior.diagnostics.sort_values("r_hat")["variable"].iloc[-1]
    check_kind(variable := variable or worst, posterior.traces, "variable")
    for number, (chain, colour) in enumerate(zip(posterior.traces[variable], cycle(COLOURS)), 1):
        ax.plot(chain, color=colour, linewidth=0.4, alpha=0.8, label=f"chain {number}")
    ax.set(title=f"The chains of {variable}", xlabel="draw")
    legend_beside(ax)


def pareto(ax: Axes, loo: Any) -> None:
    ax.plot(loo.table["pareto_k"], ".", color=COLOURS[0], markersize=3, rasterized=True)
    ax.axhline(0.7, color=COLOURS[1], linestyle="--", label="unreliable above")
    ax.set(title="How much the posterior rests on each animal", xlabel="animal", ylabel="Pareto k")
    legend_beside(ax)


def comparison(ax: Axes, posteriors: Any) -> None:
    table = posteriors.table
    ax.errorbar(table["gap"], table.index, xerr=table["gap_se"], fmt="o", color=COLOURS[0])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(table.index, [f"model {n + 1}" for n in table.index])
    ax.set(title="Leave-one-out comparison", xlabel="log density behind the best, with one error")
    ax.set_ylim(len(table) - 0.5, -0.5)


def predictive(ax: Axes, result: TableResult) -> None:
    rows = result.table.dropna(subset="time")
    times = np.array(rows["time"], dtype=float)
    band(ax, times, rows["low"], rows["high"], label="95% of simulated studies")
    ax.plot(times, rows["simulated"], color=COLOURS[0], label="their median")
    ax.plot(times, rows["observed"], "o", color=COLOURS[1], markersize=4, label="the data")
    ax.set(title="Animals resighted on each occasion", xlabel="time", ylim=(0, None))
    whole_ticks(ax)
    legend_beside(ax)
