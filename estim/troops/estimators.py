"""Estimators of the troop-size distributions, from a frequency table (Cohen 1969).

Each returns its parameters, m or (r, p). A limit is returned as such (m = 0 or ∞; r = ∞ with p = 1;
r = 0; p = 0), and a failure as NaN, for `fits` to put into words.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from estim.arrays import Floats
from estim.data.troop_sizes import TroopSizes
from estim.troops.laws import Law, NegativeBinomial, Poisson

# Outside this range of r the negative binomial cannot be told from its limits.
_LOG_R_RANGE = (math.log(1e-6), math.log(1e6))
# Below a maximum, sizes can rise so steeply that no finite parameter matches their mean.
_LARGEST = 1e9


def poisson_ml(troops: TroopSizes) -> Floats:
    """The m whose truncated mean is the sample's."""
    mean, least, most = troops.mean_size, troops.minimum, troops.maximum
    if mean == least or (least == 0 and most is None):
        return np.array([mean - least])
    if mean == most:
        return np.array([np.inf])
    return np.array([_match_mean(lambda m: Poisson(least, m, maximum=most), troops, mean + 1)])


def negative_binomial_ml(troops: TroopSizes) -> Floats:
    """For any r the best p matches the truncated mean, which leaves one score equation in r."""
    mean, shares = troops.mean_size, troops.frequencies / troops.groups
    if mean in (troops.minimum, troops.maximum):
        return np.full(2, np.nan)

    def law(r: float, odds: float) -> Law:
        return NegativeBinomial(troops.minimum, r, odds, maximum=troops.maximum)

    def odds_at(r: float) -> float:
        return _match_mean(lambda odds: law(r, odds), troops, (mean + 1) / r)

    @cache
    def score(log_r: float) -> float:
        r = math.exp(log_r)
        odds, step = odds_at(r), 1e-5
        above, below = (law(r * math.exp(h), odds).log_recorded() for h in (step, -step))
        untruncated = shares @ digamma(troops.sizes + r) - digamma(r)
        return float(r * (untruncated - math.log1p(odds)) - (above - below) / (2 * step))

    # The slope at the Poisson limit is the excess of the sample's variance over the fitted
    # Poisson's. It is taken in closed form, because the score there is mostly rounding.
    poisson = Poisson(troops.minimum, poisson_ml(troops)[0], maximum=troops.maximum)
    excess = shares @ (troops.sizes - mean) ** 2 - poisson.variance()
    low, high = _LOG_R_RANGE
    bracket = next((x for x in np.linspace(0, high, 7) if excess > 0 and score(x) < 0), None)
    if bracket is None:
        return np.array([np.inf, 1.0])
    if score(low) <= 0:
        return np.array([0.0, 1 / (1 + odds_at(math.exp(low)))])
    r = math.exp(brentq(score, low, bracket, xtol=1e-11))
    return np.array([r, 1 / (1 + odds) if (odds := odds_at(r)) < _LARGEST else 0.0])


def brass(troops: TroopSizes) -> Floats:
    """Equation 6, for sizes without zeros: p = x̄(1 − f₁/N)/s² and r = (p·x̄ − f₁/N)/(1 − p)."""
    total, mean = troops.groups, troops.mean_size
    squares = troops.frequencies @ (troops.sizes - mean) ** 2
    lone = troops.frequencies[troops.sizes == 1].sum() / total
    p = mean * (1 - lone) * (total - 1) / squares if squares > 0 else np.inf
    if p >= 1 or p * mean <= lone:
        return np.full(2, np.nan)
    return np.array([(p * mean - lone) / (1 - p), p])


def subrahmaniam(troops: TroopSizes) -> Floats:
    """Equation 5, for sizes without zeros and ones: m = x̄ − 2f₂/N."""
    return np.array([troops.frequencies @ (troops.sizes * (troops.sizes > 2)) / troops.groups])


def fitted_law(troops: TroopSizes, values: Floats) -> Law | None:
    """The distribution with these parameters, or the limit that they ran to."""
    if len(values) == 1:
        usable = 0 < values[0] < math.inf
        return Poisson(troops.minimum, values[0], maximum=troops.maximum) if usable else None
    r, p = values
    if np.isinf(r):
        return fitted_law(troops, poisson_ml(troops))
    odds = (1 - p) / p if p > 0 else _LARGEST
    law = NegativeBinomial(troops.minimum, max(r, 1e-12), odds, maximum=troops.maximum)
    return None if np.isnan(r) else law


def _match_mean(law: Callable[[float], Law], troops: TroopSizes, upper: float) -> float:
    """The parameter at which a law has the sample's mean, which rises with it. Without a maximum
    it lies below `upper`."""
    mean, lowest = troops.mean_size, math.log(upper) - 50

    def excess(log_value: float) -> float:
        return law(math.exp(log_value)).mean_size() - mean

    if troops.maximum is not None:
        upper = _LARGEST
        if excess(math.log(upper)) <= 0:
            return upper
    return math.exp(brentq(excess, lowest, math.log(upper), xtol=1e-14))
