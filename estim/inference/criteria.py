"""Information criteria and Akaike weights (Burnham and Anderson 2002)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from estim.arrays import Floats


def aic(neg2loglik: float, parameters: int) -> float:
    return neg2loglik + 2 * parameters


def aicc(neg2loglik: float, parameters: int, sample_size: int) -> float:
    """AIC corrected for small samples; NaN when the sample is too small for the correction."""
    spare = sample_size - parameters - 1
    if spare <= 0:
        return math.nan
    return aic(neg2loglik, parameters) + 2 * parameters * (parameters + 1) / spare


def akaike_weights(scores: ArrayLike) -> tuple[Floats, Floats]:
    """The distance of each score from the best, and its weight. A NaN score gets NaN for both."""
    values = np.asarray(scores, dtype=float)
    if np.isnan(values).all():
        return values, values
    delta = values - np.nanmin(values)
    support = np.exp(-delta / 2)
    return delta, support / np.nansum(support)
