"""One vital rate as the user types it: an uncertain number, and how much it varies by year."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

from scipy.special import ndtr, ndtri, owens_t

from estim.arrays import Floats
from estim.inference.inputs import Input, as_input, exact, in_plain_numbers, lognormal
from estim.messages import InputError

_YEAR_KEY = "sd_between_years"


@dataclass(frozen=True)
class TypedRate:
    """`declared` is the value in plain numbers, as a file can hold it. `kind` is "probability" or
    "amount". `sd_between_years` is on the scale of the rate itself, at its estimate."""

    declared: Any = field(hash=False)
    kind: str
    sd_between_years: float = 0.0

    @classmethod
    def checked(cls, value: Any, place: str, kind: str) -> "TypedRate":
        declared = in_plain_numbers(value)
        estimate, sd = as_input(_without_years(declared), place, kind).estimate, 0.0
        if isinstance(declared, Mapping) and _YEAR_KEY in declared:
            sd = exact(declared[_YEAR_KEY], f"{place}, {_YEAR_KEY},", "amount")
        largest = math.sqrt(estimate * (1 - estimate)) if kind == "probability" else 3 * estimate
        if sd and sd >= largest:
            raise InputError(
                f"{place}: a mean of {estimate:g} cannot have an SD of {sd:g} between years. "
                f"Give a {_YEAR_KEY} below {largest:.3g}, on the scale of the rate itself."
            )
        return cls(declared if isinstance(declared, Mapping | list) else estimate, kind, sd)

    @cached_property
    def value(self) -> Input:
        return as_input(_without_years(self.declared), "A typed rate", self.kind)

    @property
    def has_error(self) -> bool:
        return self.value.sample is not None

    def in_years(self, means: Floats, scores: Floats) -> Floats:
        """The rate in years with these normal scores. An amount is lognormal and a probability is
        probit-normal, and both keep their `means` exactly."""
        estimate = self.value.estimate
        if self.kind != "probability":
            return means * lognormal(self.sd_between_years / estimate, scores)
        return probability_in_years(means, estimate, self.sd_between_years, scores)


def probability_in_years(means: Floats, estimate: float, sd: float, scores: Floats) -> Floats:
    """Probit-normal values with these `means`, whose SD would be `sd` at the mean `estimate`."""
    probit_sd = _probit_sd(estimate, sd) if sd else 0.0
    return ndtr(ndtri(means) * math.sqrt(1 + probit_sd**2) + probit_sd * scores)


@cache
def _probit_sd(mean: float, sd: float) -> float:
    """The SD of the probit that gives a probability this mean and SD (Owen 1980)."""
    from scipy.optimize import brentq  # This is slow to load, and seldom needed.

    def excess(slope: float) -> float:
        return float(mean * (1 - mean) - 2 * owens_t(ndtri(mean), slope)) - sd**2

    if excess(1) >= 0:  # The SD is lost in rounding.
        return 0.0
    return math.sqrt((brentq(excess, 0, 1) ** -2 - 1) / 2)


def _without_years(declared: Any) -> Any:
    if isinstance(declared, Mapping):
        return {name: x for name, x in declared.items() if name != _YEAR_KEY}
    return declared
