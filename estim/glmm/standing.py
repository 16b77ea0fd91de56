"""Which formulas from beyond the cut-off of a table may enter a forecast that adds random years.

Such a model is a *challenger*. It gets weight only if it wins once years are allowed for, so that
listing a hopeless model changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from estim.arrays import Floats
from estim.glmm.formulas import Formula

# The terms of a formula, each as the set of its factors.
Terms = frozenset[frozenset[str]]


class Rival(NamedTuple):
    """A refit's information criterion, and the `formulas` of its vital rates."""

    score: float
    is_challenger: bool
    formulas: Sequence[Formula]


def may_challenge(formula: Formula, supported: Sequence[Formula]) -> bool:
    """Whether a challenger may have this formula of a rate, beside those that the table supports.

    A formula that the table rejects gets a second hearing only if it lost to one that follows the
    years. It must have no effect of time and no trend, which a run of good or bad years can mimic.
    """
    if terms_for_forecast(formula) in map(terms_for_forecast, supported):
        return True
    if formula.free_by_year or formula.random or "trend" in formula.variables:
        return False
    return any(_follows_years(other) for other in supported)


def terms_for_forecast(formula: Formula) -> Terms:
    """Formulas with the same such terms are one formula, once random years stand in for `time`."""
    return frozenset(frozenset(term) - {"1"} for term in formula.terms_without_years())


def without_losers(rivals: Sequence[Rival], years: int, keep_rain: bool) -> Floats:
    """The scores of refits to so many `years`, with infinity for each challenger that lost.

    With `keep_rain`, the best that has rain need not win. That is for a forecast which is given a
    rainfall model and has no other effect of rain, since its scenarios of rain need an answer.
    """
    scores = np.nan_to_num([rival.score for rival in rivals], nan=np.inf, posinf=np.inf)
    must_win = np.array([rival.is_challenger for rival in rivals])
    to_beat = scores[~must_win].min(initial=np.inf) - lead_of_a_winner(years)
    with_rain = np.flatnonzero([has_rain(rival.formulas) for rival in rivals])
    if keep_rain and with_rain.size:
        must_win[with_rain[scores[with_rain].argmin()]] = False
    return np.where(must_win & (scores >= to_beat), np.inf, scores)


def lead_of_a_winner(years: int) -> float:
    """The lead in AIC that a useless covariate reaches in one study out of twenty. In a regression
    on n years, the deviance falls by n log(1 + F / (n − 2)), and the slope costs 2. The lead is 4.4
    with 6 years, and tends to 1.8."""
    degrees = max(years - 2, 1)
    return float(years * np.log1p(fdtri(1, degrees, 0.95) / degrees) - 2)


def has_rain(formulas: Sequence[Formula]) -> bool:
    return any(lag.name == "rain" for formula in formulas for lag in formula.lags)


def _follows_years(formula: Formula) -> bool:
    return bool(formula.random or formula.lags or formula.variables & {"time", "trend"})
