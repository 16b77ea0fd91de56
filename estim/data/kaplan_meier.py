"""The curve of Kaplan and Meier (1958), with staggered entry."""

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.inference.estimates import Z95
from estim.notes import Caution

# The shortest time at risk.
INSTANT = 1e-7


def kaplan_meier(entry: Floats, exit_: Floats, died: Bools, axis: str) -> pd.DataFrame:
    """The survivorship of some spans at risk, each from just after `entry` to `exit_`.

    The table has a row for the start, one for each time of death and one for the end, and its
    column of times is named `axis`. The limits are Greenwood's, on the log–log scale.
    """
    from statsmodels.duration.survfunc import SurvfuncRight  # This is slow to load.

    # statsmodels counts an animal as at risk from the instant of its entry, and we from just after.
    curve = SurvfuncRight(exit_, died, entry=entry + INSTANT / 2)
    # statsmodels sums logarithms, which leaves 1e-16 where all that were at risk died.
    alive = np.cumprod(1 - curve.n_events / curve.n_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = Z95 * curve.surv_prob_se / (alive * -np.log(alive))
    deaths = {axis: curve.surv_times, "at_risk": curve.n_risk, "deaths": curve.n_events}
    deaths |= {"survivorship": alive, "low": alive ** np.exp(spread)}
    deaths |= {"high": alive ** np.exp(-spread)}
    figures = ["survivorship", "low", "high"]
    start = {axis: entry.min(), "at_risk": (entry == entry.min()).sum(), "deaths": 0}
    start |= dict.fromkeys(figures, 1.0)
    end = {axis: exit_.max(), "at_risk": (exit_ == exit_.max()).sum(), "deaths": 0}
    parts = [pd.DataFrame([start]), pd.DataFrame(deaths), pd.DataFrame([end])]
    table = pd.concat(parts, ignore_index=True).drop_duplicates(axis)
    # The end keeps the last figures, and a survivorship of 0 has no limits.
    table[figures] = table[figures].ffill().where(table["survivorship"].ffill() > 0, axis=0)
    table["survivorship"] = table["survivorship"].fillna(0)
    if not died.any():  # Greenwood's variance is then 0, however few were at risk.
        table.loc[table.index[1:], ["low", "high"]] = np.nan
    return table.astype({"at_risk": int, "deaths": int}).reset_index(drop=True)


def curve_notes(table: pd.DataFrame, axis: str) -> list[Caution]:
    """A caution for each curve of a table that falls to 0 before other animals enter."""
    notes = []
    for group, curve in table.groupby("group") if "group" in table else [("", table)]:
        if len(at_zero := curve[curve["survivorship"] == 0]) > 1:
            notes.append(
                Caution(
                    "curve_falls_to_zero",
                    "The Kaplan–Meier curve{of} falls to 0 at {axis} {time:g}, where all that were "
                    "at risk ({at_risk}) died before others entered. From there on it says nothing "
                    "of survival, and has no limits. Use the fitted rates, or start later.",
                    of=f" of {group!s}" if group else "",
                    axis=axis,
                    time=at_zero[axis].iloc[0],
                    at_risk=at_zero["at_risk"].iloc[0],
                )
            )
    return notes
