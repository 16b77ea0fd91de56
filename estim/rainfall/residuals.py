"""The p-values of two tests on the residuals of a rainfall model; NaN if there are too few."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import chdtrc, ndtr, ndtri

from estim.arrays import Floats

# The corrections to the two outermost weights, as polynomials in 1/√n.
_OUTERMOST = (
    (0, 0.221157, -0.147981, -2.07119, 4.434685, -2.706056),
    (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)


def ljung_box(errors: Floats, years: int, parameters: int) -> float:
    """For autocorrelation. `errors` has NaN for a year without one."""
    if (lags := max(min(10, years // 5), parameters + 1)) >= years // 2:
        return math.nan
    centred, lag = np.nan_to_num(errors - np.nanmean(errors)), np.arange(1, lags + 1)
    products = np.correlate(centred, centred, "full")[len(centred) - 1 :]
    terms = (products[lag] / products[0]) ** 2 / (years - lag)
    return float(chdtrc(lags - parameters, years * (years + 2) * terms.sum()))


def shapiro_wilk(errors: Floats) -> float:
    """For normality, by Royston's (1992) approximation. SciPy has it in `scipy.stats`, which takes
    far longer to load than all the rainfall models take to fit."""
    if (n := len(errors)) < 3 or not np.ptp(errors):
        return math.nan
    scores = -ndtri((np.arange(1, n // 2 + 1) - 0.375) / (n + 0.25))
    weights, outer = scores / math.sqrt(2 * scores @ scores), (n > 3) + (n > 5)
    weights[:outer] += [polyval(n**-0.5, terms) for terms in _OUTERMOST[:outer]]
    left = 0.5 - weights[:outer] @ weights[:outer]
    weights[outer:] *= math.sqrt(left / (weights[outer:] @ weights[outer:]))
    ordered = np.sort(errors)
    explained = (weights @ (ordered[::-1] - ordered)[: n // 2]) ** 2 / (n * errors.var())
    if n == 3:
        return max(6 / math.pi * math.asin(math.sqrt(min(explained, 1))) - 2, 0.0)
    misfit = math.log(max(1 - explained, 1e-300))
    if n <= 11:
        misfit = -math.log(max(0.459 * n - 2.273 - misfit, 1e-300))
        mean = polyval(n, (0.544, -0.39978, 0.025054, -0.0006714))
        log_sd = polyval(n, (1.3822, -0.77857, 0.062767, -0.0020322))
    else:
        mean = polyval(math.log(n), (-1.5861, -0.31082, -0.083751, 0.0038915))
        log_sd = polyval(math.log(n), (-0.4803, -0.082676, 0.0030302))
    return float(ndtr((mean - misfit) / math.exp(log_sd)))
