"""The plot of fitted births."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from estim.report.plots import style

if TYPE_CHECKING:
    from estim.births.model_set import BirthModels


def rates(ax: Axes, models: "BirthModels") -> None:
    """The young counted in each year, beside the model average and its 95% interval."""
    births, averaged = models.births, models.rates
    counts = pd.DataFrame({"time": births.years, "young": births.young, "mothers": births.mothers})
    if "time" not in averaged:
        averaged = averaged.merge(pd.DataFrame({"time": np.unique(births.years)}), how="cross")
    by_state = "state" in averaged
    counts["state"] = births.states if by_state else ""
    parts = averaged.groupby("state") if by_state else [("", averaged)]
    for (state, fitted), marks in zip(parts, style.series_styles(), strict=False):
        of_stage, colour = "", marks["color"]
        if by_state:
            of_stage = f", {style.stage_label(str(state), with_noun=True)}"
        fitted = fitted.sort_values("time")
        ax.fill_between(
            fitted["time"], fitted["low"], fitted["high"], color=colour, alpha=0.2, lw=0
        )
        ax.plot(fitted["time"], fitted["estimate"], color=colour, label=f"fitted{of_stage}")
        totals = counts[counts["state"] == state].groupby("time")[["young", "mothers"]].sum()
        ratio = totals["young"] / totals["mothers"]
        ax.plot(totals.index, ratio, linestyle="", label=f"counted{of_stage}", **marks)
    style.finish(ax, "Births", "year", "young for each mother", ylim=(0, None))
    style.whole_ticks(ax)
