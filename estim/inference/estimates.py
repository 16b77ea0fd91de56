"""Estimates with standard errors and 95% intervals."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from estim.arrays import Floats

Z95 = 1.959963984540054
DEFAULT_SEED = 1


@dataclass(frozen=True)
class Quantity:
    """A value with its standard error and 95% limits. NaN is "not known"; `reason` says why."""

    estimate: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan
    reason: str | None = None

    def __float__(self) -> float:
        return self.estimate

    def __str__(self) -> str:
        if math.isnan(self.estimate):
            return f"undefined ({self.reason})" if self.reason else "undefined"
        if math.isnan(self.low):
            return f"{self.estimate:.4f}"
        high = "no upper limit" if math.isnan(self.high) else f"{self.high:.4f}"
        return f"{self.estimate:.4f} (95% interval {self.low:.4f} to {high})"


def logit_limits(logit: ArrayLike, se: ArrayLike) -> tuple[Floats, Floats]:
    """Wald limits of a probability, from its logit and the standard error of that logit."""
    reach = Z95 * np.asarray(se)
    return expit(np.asarray(logit) - reach), expit(np.asarray(logit) + reach)


def spread(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviation and 95% percentile limits along the draw axis.

    Undefined draws (NaN) are passed over. Infinite ones keep their rank, so that they push a limit
    outwards; a limit that they reach, and the standard deviation, come back as NaN.
    """
    ordered = np.sort(draws, axis=0)
    defined = (~np.isnan(ordered)).sum(axis=0)

    def percentile(share: float) -> Floats:
        rank = np.rint(share * np.maximum(defined - 1, 0)).astype(int)
        return np.take_along_axis(ordered, np.asarray(rank)[None], axis=0)[0]

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = np.nansum(ordered, axis=0) / defined
        squares = np.nansum((ordered - mean) ** 2, axis=0)
        sd = np.where(np.isfinite(mean), np.sqrt(squares / (defined - 1)), np.nan)
    return finite(sd), finite(percentile(0.025)), finite(percentile(0.975))


def finite(values: ArrayLike) -> Floats:
    """The values with infinities replaced by NaN."""
    return np.where(np.isfinite(values), values, np.nan)
