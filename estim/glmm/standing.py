"""Which formulas from beyond the cut-off of a table may enter a forecast that adds random years."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from estim.arrays import Floats
from estim.glmm.formulas import Formula

# The terms of a formula, each as the set of its factors.
Terms = frozenset[frozenset[str]]
# A smaller lead in the criterion is a tie, which a useless covariate often reaches by chance.
_LEAD_OF_A_WINNER = 2.0


class Standing(IntEnum):
    """What a formula of a vital rate needs in order to enter the forecast."""

    WITHIN_CUT_OFF = 0
    MUST_WIN = 1
    REJECTED = 2


def standing(formula: Formula, supported: Sequence[Formula]) -> Standing:
    """That of one formula of a rate, beside those of the models that the table supports.

    A formula that the table rejects gets a second hearing only if it lacks an effect of time, and
    lost to one that follows the years. It must then win. If it only adds rain or drops a yearly
    covariate, it is enough to come within the cut-off, so that the doubt about that effect reaches
    the forecast and its scenarios.
    """
    if terms_for_forecast(formula) in map(terms_for_forecast, supported):
        return Standing.WITHIN_CUT_OFF
    lost_to_years = any(other.random or _yearly_names(other) for other in supported)
    if formula.free_by_year or formula.random or not lost_to_years:
        return Standing.REJECTED
    known = {lag.column for other in supported for lag in other.lags}
    known |= {lag.column for lag in formula.lags if lag.name == "rain"}
    if _yearly_names(formula) <= known and _steady_terms(formula) in map(_steady_terms, supported):
        return Standing.WITHIN_CUT_OFF
    return Standing.MUST_WIN


def terms_for_forecast(formula: Formula) -> Terms:
    """Formulas with the same such terms are one formula, once random years stand in for `time`."""
    return frozenset(frozenset(term) - {"1"} for term in formula.terms_without_years())


def without_losers(scores: Sequence[float], standings: Sequence[Standing]) -> Floats:
    """The scores of some refits, with infinity for each that had to win and did not."""
    values = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
    must_win = np.array(standings) == Standing.MUST_WIN
    to_beat = values[~must_win].min(initial=np.inf) - _LEAD_OF_A_WINNER
    return np.where(must_win & (values >= to_beat), np.inf, values)


def _yearly_names(formula: Formula) -> set[str]:
    return {lag.column for lag in formula.lags} | (formula.variables & {"time", "trend"})


def _steady_terms(formula: Formula) -> Terms:
    """The terms without any factor that differs between years."""
    names = _yearly_names(formula)
    yearly = {factor for factor, used in formula.uses.items() if used & names}
    return frozenset(term - yearly for term in terms_for_forecast(formula))
