"""Estimators of the troop-size distributions, from a frequency table (Cohen 1969).

Each returns its parameters, m or (r, p). A limit is returned as such (m = 0; r = ∞ with p = 1;
r = 0), and a failure as NaN, for `fits` to put into words.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from estim.arrays import Floats, Ints
from estim.troops.laws import Law, NegativeBinomial, Poisson

# Outside this range of r the negative binomial cannot be told from its limits.
_LOG_R_RANGE = (math.log(1e-6), math.log(1e6))


def poisson_ml(sizes: Ints, frequencies: Ints, minimum: int) -> Floats:
    """The m whose truncated mean is the sample's."""
    mean = float(np.average(sizes, weights=frequencies))
    if minimum == 0 or mean == minimum:
        return np.array([mean - minimum])
    return np.array([_match_mean(lambda m: Poisson(minimum, m), mean, mean + 1)])


def negative_binomial_ml(sizes: Ints, frequencies: Ints, minimum: int) -> Floats:
    """For any r the best p matches the truncated mean, which leaves one score equation in r."""
    mean = float(np.average(sizes, weights=frequencies))
    if mean == minimum:
        return np.full(2, np.nan)

    def odds_at(r: float) -> float:
        return _match_mean(lambda odds: NegativeBinomial(minimum, r, odds), mean, (mean + 1) / r)

    @cache
    def score(log_r: float) -> float:
        r = math.exp(log_r)
        odds, step = odds_at(r), 1e-5
        above, below = (
            NegativeBinomial(minimum, r * math.exp(h), odds).log_tail() for h in (step, -step)
        )
        untruncated = np.average(digamma(sizes + r), weights=frequencies) - digamma(r)
        return float(r * (untruncated - math.log1p(odds)) - (above - below) / (2 * step))

    # The slope at the Poisson limit is the excess of the sample's variance over the fitted
    # Poisson's. It is taken in closed form, because the score there is mostly rounding.
    m = poisson_ml(sizes, frequencies, minimum)[0]
    poisson_variance = m - (mean - m) * (mean - minimum)
    excess = np.average((sizes - mean) ** 2, weights=frequencies) - poisson_variance
    low, high = _LOG_R_RANGE
    bracket = next((x for x in np.linspace(0, high, 7) if excess > 0 and score(x) < 0), None)
    if bracket is None:
        return np.array([np.inf, 1.0])
    if score(low) <= 0:
        return np.array([0.0, 1 / (1 + odds_at(math.exp(low)))])
    r = math.exp(brentq(score, low, bracket, xtol=1e-11))
    return np.array([r, 1 / (1 + odds_at(r))])


def brass(sizes: Ints, frequencies: Ints, minimum: int) -> Floats:
    """Equation 6, for sizes without zeros: p = x̄(1 − f₁/N)/s² and r = (p·x̄ − f₁/N)/(1 − p)."""
    total = frequencies.sum()
    mean = frequencies @ sizes / total
    squares = frequencies @ (sizes - mean) ** 2
    lone = frequencies[sizes == minimum].sum() / total
    p = mean * (1 - lone) * (total - 1) / squares if squares > 0 else np.inf
    if p >= 1 or p * mean <= lone:
        return np.full(2, np.nan)
    return np.array([(p * mean - lone) / (1 - p), p])


def subrahmaniam(sizes: Ints, frequencies: Ints, minimum: int) -> Floats:
    """Equation 5, for sizes without zeros and ones: m = x̄ − 2f₂/N."""
    return np.array([np.average(sizes * (sizes > minimum), weights=frequencies)])


def _match_mean(law: Callable[[float], Law], mean: float, upper: float) -> float:
    """The parameter below `upper` at which a law has this mean, which rises with it."""

    def excess(log_value: float) -> float:
        return law(math.exp(log_value)).mean_size() - mean

    return math.exp(brentq(excess, math.log(upper) - 50, math.log(upper), xtol=1e-14))
