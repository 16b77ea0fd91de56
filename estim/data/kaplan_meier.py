"""The Kaplan–Meier curve of animals whose fates are known, with staggered entry."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estim.arrays import Bools
from estim.inference.estimates import Z95

if TYPE_CHECKING:
    from estim.data.histories import Histories

_INSTANT = 1e-7


def kaplan_meier(histories: "Histories", rows: Bools) -> pd.DataFrame:
    """By time, or for biographies by age: a row for the start, one for each time of death and one
    for the end. The limits are Greenwood's, on the log–log scale."""
    from statsmodels.duration.survfunc import SurvfuncRight  # This is slow to load.

    assert histories.died is not None
    row, interval = np.nonzero((histories.codes[:, :-1] > 0) & rows[:, None])
    entry, exit_, axis = histories.times[interval], histories.times[interval + 1], "time"
    if histories.biographies:
        pieces = histories.biographies.pieces
        entry, exit_, axis = pieces.start[row].round(9), pieces.stop[row].round(9), "age"
        exit_ = np.maximum(exit_, entry + _INSTANT)
    animals = histories.counts[row]
    entry, exit_, died = (
        x.repeat(animals) for x in (entry, exit_, histories.died[row] == interval)
    )
    # statsmodels counts an animal as at risk from the instant of its entry, and we from just after.
    curve = SurvfuncRight(exit_, died, entry=entry + _INSTANT / 2)
    numbers = {axis: curve.surv_times, "at_risk": curve.n_risk, "deaths": curve.n_events}
    table = pd.DataFrame(numbers | {"survivorship": curve.surv_prob})
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = Z95 * curve.surv_prob_se / (curve.surv_prob * -np.log(curve.surv_prob))
    table["low"], table["high"] = (curve.surv_prob ** np.exp(sign * spread) for sign in (1, -1))
    ends = {
        axis: [entry.min(), exit_.max()],
        "at_risk": [(entry == entry.min()).sum(), (exit_ == exit_.max()).sum()],
        "deaths": 0,
    }
    start, end = (pd.DataFrame(ends).iloc[[n]] for n in (0, 1))
    parts = [start.assign(survivorship=1.0, low=1.0, high=1.0), table, end]
    whole = pd.concat(parts, ignore_index=True).drop_duplicates(axis)
    figures = ["survivorship", "low", "high"]
    whole[figures] = whole[figures].ffill().where(whole["survivorship"].ffill() > 0, axis=0)
    whole["survivorship"] = whole["survivorship"].fillna(0)
    return whole.astype({"at_risk": int, "deaths": int}).reset_index(drop=True)
