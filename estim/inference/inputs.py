"""Numbers that the user hands over: exact, or with their uncertainty in any usual form.

An `Input` is one such number. A `TypedRate` is a vital rate, which may also vary between years.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, owens_t

from estim.arrays import Floats
from estim.inference.estimates import Z95, Quantity, arcsine_draws, spread
from estim.messages import InputError, check_keys

_FIELDS = ("estimate", "se", "low", "high")
_YEAR_KEY = "sd_between_years"
_KINDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "probability": (lambda x: (x >= 0) & (x <= 1), "a probability from 0 to 1"),
    "amount": (lambda x: (x >= 0) & np.isfinite(x), "a number, 0 or more"),
    "positive": (lambda x: (x > 0) & np.isfinite(x), "a number above 0"),
    "signed": (np.isfinite, "a number"),
}
# The kinds of rate that can each be given a coefficient of variation (CV).
RATE_KINDS = ("births", "infant_survival", "survival")


@dataclass(frozen=True)
class Sampled(Quantity):
    """A quantity with its draws. Those of one fit are in the same order, and so stay correlated."""

    draws: Floats = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

    @classmethod
    def of(cls, estimate: float, draws: Floats) -> "Sampled":
        se, low, high = map(float, spread(draws))
        return cls(float(estimate), se, min(low, estimate), max(high, estimate), None, draws)


class Input(NamedTuple):
    """An estimate, and unless it is exact a function that gives so many draws of it. That is a
    `partial` of a named function, since forecasts hold it and must pickle."""

    estimate: float
    sample: Callable[[int, np.random.Generator], Floats] | None = None

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.sample(count, rng) if self.sample else np.full(count, self.estimate)


def exact(value: Any, place: str, kind: str) -> float:
    """Check a plain number of one of the kinds: probability, amount, positive or signed."""
    allowed, wanted = _KINDS[kind]
    if not isinstance(value, Real) or isinstance(value, bool) or not allowed(float(value)):
        raise InputError(f"{place} is {value!r}. Give {wanted}.")
    return float(value)


def in_plain_numbers(value: Any) -> Any:
    """An uncertain number as a file can hold it."""
    if isinstance(value, Sampled):
        return {"estimate": value.estimate, "draws": value.draws.tolist()}
    if isinstance(value, Quantity):
        value = {name: getattr(value, name) for name in _FIELDS}
    elif isinstance(value, pd.Series) and "estimate" in value:
        value = {name: value[name] for name in _FIELDS if name in value}
    if isinstance(value, np.ndarray | pd.Series):
        return value.tolist()
    if not isinstance(value, Mapping):
        return value
    given = {name: x for name, x in value.items() if x is not None and x == x}  # NaN is not given
    return {name: x.item() if isinstance(x, np.generic) else x for name, x in given.items()}


def as_input(value: Any, place: str, kind: str) -> Input:
    """Read a number, an array of draws, or an `estimate` with `se` or with `low` and `high`."""
    if isinstance(value, Input):
        return value
    given = in_plain_numbers(value)
    if isinstance(given, list) and len(given) >= 20 and all(isinstance(x, Real) for x in given):
        return _from_draws(float(np.median(given)), np.array(given, dtype=float), place, kind)
    if not isinstance(given, Mapping):
        return Input(exact(given, place, kind))
    if given.keys() == {"estimate", "draws"}:
        return _from_draws(given["estimate"], np.array(given["draws"], dtype=float), place, kind)
    if "estimate" not in given or set(given) - {*_FIELDS} or ("low" in given) != ("high" in given):
        raise InputError(
            f"{place} is {given!r}. Give a number, or an estimate with its se, or with its "
            "95% limits low and high."
        )
    estimate = exact(given["estimate"], place, kind)
    if "low" in given:
        low, high = (exact(given[side], f"{place}, {side},", kind) for side in ("low", "high"))
        return _from_limits(estimate, low, high, place, kind)
    return with_error(estimate, exact(given.get("se", 0), f"{place}, se,", "amount"), place, kind)


def with_error(estimate: float, se: float, place: str, kind: str) -> Input:
    """Draws with this mean and error: beta for a probability, normal for a signed number, and
    otherwise lognormal."""
    if se == 0:
        return Input(estimate)
    if kind == "signed":
        return _from_limits(estimate, estimate - Z95 * se, estimate + Z95 * se, place, kind)
    largest_variance = estimate * (1 - estimate) if kind == "probability" else math.inf
    if not (estimate > 0 and se**2 < largest_variance):
        raise InputError(
            f"{place}: an estimate of {estimate:g} cannot have an error of {se:g}. Correct it, or "
            "give the 95% limits low and high instead."
        )
    if kind == "probability":
        size = largest_variance / se**2 - 1
        return Input(estimate, partial(beta_draws, estimate * size, (1 - estimate) * size))
    return Input(estimate, partial(_lognormal_draws, estimate, se / estimate))


def beta_draws(a: float, b: float, count: int, rng: np.random.Generator) -> Floats:
    return rng.beta(a, b, count)


def _lognormal_draws(mean: float, cv: float, count: int, rng: np.random.Generator) -> Floats:
    return mean * lognormal(cv, rng.normal(size=count))


def lognormal(cv: Any, scores: Floats) -> Floats:
    """Factors with mean 1 and this coefficient of variation, from normal scores."""
    variance = np.log1p(np.square(cv))
    return np.exp(np.sqrt(variance) * scores - variance / 2)


def _from_limits(estimate: float, low: float, high: float, place: str, kind: str) -> Input:
    if not low <= estimate <= high:
        raise InputError(f"{place}: the estimate is not between low and high. Correct them.")
    if low == high:
        return Input(estimate)
    sample = {"probability": _probability_draws, "signed": _signed_draws}.get(kind, _amount_draws)
    return Input(estimate, partial(sample, estimate, low, high))


def _signed_draws(
    estimate: float, low: float, high: float, count: int, rng: np.random.Generator
) -> Floats:
    """Split-normal draws with these 95% limits."""
    scores = rng.standard_normal(count)
    return estimate + np.where(scores > 0, high - estimate, estimate - low) * scores / Z95


def _probability_draws(
    estimate: float, low: float, high: float, count: int, rng: np.random.Generator
) -> Floats:
    """Split-normal draws on the arcsine scale, with these 95% limits."""
    scores = rng.standard_normal(count)
    if high == 1 and low > 0:  # The draws reflect at 0, so take those of the complement.
        return np.abs(1 - arcsine_draws(1 - estimate, 1 - high, 1 - low, scores))
    return np.abs(arcsine_draws(estimate, low, high, scores))


def _amount_draws(
    estimate: float, low: float, high: float, count: int, rng: np.random.Generator
) -> Floats:
    """Split-normal draws with these 95% limits: of the log, or of the square root if `low` is 0."""
    scores = rng.standard_normal(count)
    limit, distance = np.where(scores > 0, high, low), np.abs(scores) / Z95
    if low > 0:
        return estimate * (limit / estimate) ** distance
    return (math.sqrt(estimate) + (np.sqrt(limit) - math.sqrt(estimate)) * distance) ** 2


def _from_draws(estimate: float, draws: Floats, place: str, kind: str) -> Input:
    invalid = draws[~_KINDS[kind][0](draws)]
    if invalid.size:
        exact(float(invalid[0]), f"{place}: a draw", kind)
    return Input(exact(estimate, place, kind), partial(_given_draws, draws))


def _given_draws(draws: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The draws in their order, so that those of one fit stay correlated."""
    return np.resize(draws, count)


def checked_cvs(given: Mapping[str, Any] | None, place: str, kinds: Sequence[str]) -> Floats:
    """Return a CV for each kind of rate, with 0 where none is given."""
    given = {} if given is None else given
    check_keys(given, kinds, place)
    for kind, value in given.items():
        if exact(value, f"{place}.{kind}", "amount") > 3:
            raise InputError(f"{place}.{kind} is {value}. Give a CV as a share: 0.15 for 15%.")
    return np.array([float(given.get(kind, 0)) for kind in kinds])


def named_numbers(value: Any) -> tuple[list[str], Floats]:
    """Read what a user's function returned as names and numbers."""
    named = isinstance(value, Mapping | pd.Series)
    try:
        numbers: Any = np.real_if_close(np.ravel(list(dict(value).values()) if named else value))
        if np.iscomplexobj(numbers) or value is None or not numbers.size:
            raise ValueError
        numbers = numbers.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The function returned {value!r:.60}. Return a number, or an array or dict of them."
        ) from None
    if named and len(numbers) == len(value):
        return [str(name) for name in dict(value)], numbers
    if numbers.size == 1:
        return ["value"], numbers
    return [str(n) for n in range(numbers.size)], numbers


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
    """The SD s of the probit that gives a probability this mean m and this SD (Owen 1980).

    The variance is m (1 − m) − 2 T(probit m, a), where T is Owen's function and the slope a is
    1 / sqrt(1 + 2 s²). That is solved for a.
    """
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
