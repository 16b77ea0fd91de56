"""Plots of abundance and of counts."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.report.plots import style

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.trend import Agreement, CountTrend


def abundance(ax: Axes, result: TableResult) -> None:
    """All animals together by occasion; or for a closed study, each group and stage."""
    table = result.table
    if table["time"].isna().all():
        labels = table[["group", "state"]].to_numpy()
        names = [", ".join(filter(None, row)) or "all" for row in labels]
        style.bars(ax, names, table["estimate"], table["low"], table["high"])
        ax.plot(table["seen"], range(len(table)), "o", color=style.RED, label="seen")
        style.finish(ax, "Estimated animals, with 95% intervals", "animals")
        return
    rows = table[table["group"].isna() & table["state"].isna()]
    times = rows["time"].astype(float)
    ax.vlines(times, rows["low"], rows["high"], color=style.BLUE, label="95% interval")
    ax.plot(times, rows["estimate"], "o", color=style.BLUE, markersize=4, label="estimated")
    ax.plot(times, rows["seen"], "s", color=style.RED, label="seen")
    style.finish(ax, "Abundance", "time", "animals", ylim=(0, None))
    style.whole_ticks(ax)


def trend(ax: Axes, fitted: "CountTrend") -> None:
    table = fitted.table
    style.curve(ax, table, "year", "size", label="without counting error")
    ax.plot(table["year"], table["count"], "o", color="black", label="counted")
    style.finish(ax, "Counts", "year", "animals counted", ylim=(0, None))
    style.whole_ticks(ax)


def agreement(ax: Axes, compared: "Agreement") -> None:
    table, implied = compared.trend.table, compared.implied
    years = (table["year"] - table["year"].iloc[0]).to_numpy()
    factors = np.array([[implied.estimate], [implied.low], [implied.high]])
    middle, low, high = table["size"].iloc[0] * factors**years
    style.band(ax, table["year"], low, high, color=style.RED)
    ax.plot(table["year"], middle, color=style.RED, linestyle="--", label="implied by the rates")
    trend(ax, compared.trend)
    ax.set_title("The counts beside the growth that the vital rates imply")
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * table["count"].max()))


def integrated(ax: Axes, posterior: "IntegratedPosterior") -> None:
    rows = posterior.numbers.drop_duplicates("time", keep="last")
    style.band(ax, rows["time"], rows["low"], rows["high"])
    ax.plot(rows["time"], rows["estimate"], color=style.BLUE, label="integrated model")
    ax.plot(rows["time"], rows["count"], "o", color="black", label="counted")
    style.finish(
        ax, "The counted stages in the integrated model", "year", "animals", ylim=(0, None)
    )
    style.whole_ticks(ax)


def contributions(ax: Axes, posterior: "IntegratedPosterior") -> None:
    rows = style.largest(posterior.contributions.assign(to=None), "estimate")
    style.bars(ax, style.rate_names(rows), rows["estimate"], rows["low"], rows["high"])
    ax.set(title="What made growth differ between years", xlabel="share of the variance")
