"""Estimates with standard errors and 95% intervals, and the numerical derivatives behind them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr

from estim.arrays import Floats
from estim.members import OffersMembers
from estim.messages import printable

Z95 = 1.959963984540054
DEFAULT_SEED = 1
BAND_LEVELS = {
    "median": 0.5,
    "low": 0.025,
    "high": 0.975,
    "lower_quartile": 0.25,
    "upper_quartile": 0.75,
}
# A format that only pads text. Any other is one for a number.
_TEXT_FORMAT = re.compile(r"(.?[<>^])?([1-9]\d*)?((\.\d+)?s)?")


@dataclass(frozen=True)
class Quantity(OffersMembers):
    """A value with its standard error and 95% limits. NaN is "not known"; `reason` says why.

    `float`, `round` and a number's format take the estimate. Printed, it shows its interval too.

    Examples
    --------
    >>> import estim
    >>> growth = estim.Quantity(1.0432, se=0.02, low=1.004, high=1.082)
    >>> f"{growth:.2f}", float(growth)
    ('1.04', 1.0432)
    >>> print(growth)
    1.0432 (95% interval 1.0040 to 1.0820)
    """

    estimate: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan
    reason: str | None = None

    def __float__(self) -> float:
        return float(self.estimate)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def fields(self) -> dict[str, float]:
        """The estimate, error and limits, as a row of a table."""
        return {"estimate": self.estimate, "se": self.se, "low": self.low, "high": self.high}

    def __str__(self) -> str:
        return printable(self.text(4))

    def __format__(self, spec: str) -> str:
        if _TEXT_FORMAT.fullmatch(spec):
            return format(self.text(4), spec)
        return format(float(self), spec)

    def text(self, decimals: int) -> str:
        if math.isnan(self.estimate):
            return f"undefined ({self.reason})" if self.reason else "undefined"
        value = f"{self.estimate:,.{decimals}f}"
        if math.isnan(self.low):
            return value
        high = "no upper limit" if math.isnan(self.high) else f"{self.high:,.{decimals}f}"
        return f"{value} (95% interval {self.low:,.{decimals}f} to {high})"


def quantity_table(quantities: Mapping[str, Quantity]) -> pd.DataFrame:
    return pd.DataFrame({"quantity": name} | value.fields() for name, value in quantities.items())


def logit_limits(logit: ArrayLike, se: ArrayLike) -> tuple[Floats, Floats]:
    """Wald limits of a probability, from its logit and the standard error of that logit."""
    margin = Z95 * np.asarray(se)
    return expit(np.asarray(logit) - margin), expit(np.asarray(logit) + margin)


def p_of_ratio(one: Quantity, other: Quantity) -> float:
    """The p of a normal test that two independent, positive quantities have the same log. Each
    error is taken from the half of its interval that faces the other estimate."""
    lower, upper = sorted((one, other), key=float)
    margins = np.nan_to_num(np.log([lower.high / lower.estimate, upper.estimate / upper.low]))
    se = np.linalg.norm(margins / Z95)
    return float(2 * ndtr(-np.log(upper.estimate / lower.estimate) / se))


def spread(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviation and 95% percentile limits along the draw axis.

    Undefined draws (NaN) are passed over. Infinite ones keep their rank, so that they push a limit
    outwards; a limit that they reach, and the standard deviation, come back as NaN.
    """
    ordered = np.moveaxis(draws, 0, -1).copy()  # Numbers side by side in memory sort fastest.
    ordered.sort()
    undefined = np.isnan(ordered)
    defined = len(draws) - np.count_nonzero(undefined, axis=-1)

    def percentile(share: float) -> Floats:
        rank = np.rint(share * np.maximum(defined - 1, 0)).astype(int)
        return np.take_along_axis(ordered, np.asarray(rank)[..., None], axis=-1)[..., 0]

    low, high = finite(percentile(0.025)), finite(percentile(0.975))
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ordered[undefined] = 0
        mean = ordered.sum(axis=-1) / defined
        deviations = ordered - mean[..., None]
        deviations[undefined] = 0
        squares = np.einsum("...d,...d->...", deviations, deviations)
        sd = np.where(np.isfinite(mean), np.sqrt(squares / (defined - 1)), np.nan)
    return finite(sd), low, high


def bands(futures: Floats) -> dict[str, Floats]:
    """The median, the 95% limits and the quartiles of some futures, which are the first axis."""
    quantiles = np.quantile(futures, list(BAND_LEVELS.values()), axis=0)
    return dict(zip(BAND_LEVELS, quantiles, strict=True))


def finite(values: ArrayLike) -> Floats:
    """The values with infinities replaced by NaN."""
    return np.where(np.isfinite(values), values, np.nan)


def arcsine_draws(share: float, low: float, high: float, scores: Floats) -> Floats:
    """Turn normal scores into probabilities of which 95% lie within these limits.

    The map is linear on the arcsine scale, where a binomial likelihood is nearly normal, and
    reflects at 0. For no events in n trials this is close to Jeffreys's Beta(1/2, n + 1/2).
    """
    centre, below, above = np.arcsin(np.sqrt([share, low, high]))
    up = (above - centre) / Z95
    down = (centre - below) / Z95 if low > 0 else up
    angles = np.abs(centre + scores * np.where(scores > 0, up, down))
    return np.sin(np.minimum(angles, np.pi / 2)) ** 2


Function = Callable[[Floats], float]


def value_and_gradient(function: Function, point: Floats) -> tuple[float, Floats]:
    """The value, and the gradient by central differences."""
    steps = 1e-5 * np.eye(len(point))
    value = function(point)
    return value, np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5


def curvature(function: Function, point: Floats, steps: Floats) -> Floats:
    """The Hessian by central differences along the rows of `steps`, in units of those steps."""

    def mixed(a: Floats, b: Floats) -> float:
        corners = ((1, a + b), (1, -a - b), (-1, a - b), (-1, b - a))
        return sum(sign * function(point + shift) for sign, shift in corners) / 4

    return np.array([[mixed(a, b) for a in steps] for b in steps])


def long(estimate: Floats, draws: Floats | None) -> dict[str, Floats]:
    """The columns estimate, se, low and high. `draws` has one more axis, which comes first."""
    estimate = finite(estimate)
    se, low, high = (np.nan,) * 3 if draws is None else spread(draws)
    # With a rate at 0 or 1 the draws all lie to one side, and the estimate is itself a limit.
    errors = {"se": se, "low": np.minimum(low, estimate), "high": np.maximum(high, estimate)}
    columns = {"estimate": estimate}
    for name, error in errors.items():
        columns[name] = np.where(np.isnan(estimate), np.nan, error)
    return columns


def wide(name: str, estimate: Floats, draws: Floats | None) -> dict[str, Floats]:
    """The columns of `long`, called name, name_se, name_low and name_high."""
    names = (name, f"{name}_se", f"{name}_low", f"{name}_high")
    return dict(zip(names, long(estimate, draws).values(), strict=True))


def first_and_rest(values: Floats, reason: str | None = None) -> Quantity:
    """The quantity whose estimate is the first value, and whose draws, if any, follow."""
    return quantity(values[0], values[1:] if len(values) > 1 else None, reason)


def quantity(estimate: float, draws: Floats | None, reason: str | None = None) -> Quantity:
    value, se, low, high = map(float, long(np.array(estimate), draws).values())
    return Quantity(value, se, low, high, reason)
