"""Multimodel inference: information criteria, Akaike weights and model averaging.

See Burnham and Anderson (2002). The arrays that are averaged have one row for each model.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, ndtr

from estim.arrays import Bools, Floats, bracket
from estim.display import Shown
from estim.inference.estimates import Z95
from estim.messages import InputError, counted
from estim.notes import announce

Member = TypeVar("Member")

# Models this far or further behind the best are left out of averages (Lawler et al. 2009).
DEFAULT_CUT_OFF = 10.0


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


def weights_within(scores: ArrayLike, cut_off: float) -> Floats:
    """Akaike weights that are 0 from the cut-off on, and rescaled to sum to 1."""
    delta, weights = akaike_weights(scores)
    weights = np.where(delta < cut_off, weights, 0.0)
    return weights / weights.sum()


class Ranked(Shown, Generic[Member]):
    """Models, best first, to index or loop over. Those whose score is NaN come last.

    A slice, a list of ranks or a mask gives a set of those models, and `+` joins two sets that
    were fitted to the same data. Either is weighted afresh.
    """

    def __init__(self, members: Sequence[Member], scores: Sequence[float]) -> None:
        order = np.argsort(scores, kind="stable")
        self._members = tuple(members[index] for index in order)
        self._delta, self._weight = akaike_weights(np.array(scores)[order])

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Member]:
        return iter(self._members)

    @overload
    def __getitem__(self, ranks: int) -> Member: ...

    @overload
    def __getitem__(self, ranks: slice | Sequence[int]) -> Self: ...

    def __getitem__(self, ranks: Any) -> Any:
        if isinstance(ranks, Integral):
            return self._members[int(ranks)]
        try:
            kept = np.unique(np.arange(len(self))[ranks])
        except (IndexError, TypeError):
            kept = np.zeros(0, dtype=int)
        if not len(kept):
            raise InputError(
                f"{ranks!r:.60} picks none of the {counted(len(self), 'model')}, or one that is "
                "not there. Give ranks counted from 0, a slice, or True or False for each."
            )
        part = self._part([self._members[rank] for rank in kept])
        announce(note for note in part.notes if note not in self.notes)
        return part

    def __add__(self, other: Self) -> Self:
        """The models of both sets. One that is in both counts once."""
        if type(other) is not type(self):
            raise InputError(
                f"Cannot join a {type(self).__name__} with a {type(other).__name__}. Give two sets "
                "of one kind; models[:1] is the set of the best alone."
            )
        try:
            whole = self._joined(other)
        except InputError:  # The data of the other may have columns that these lack.
            whole = other._joined(self)
        announce(note for note in whole.notes if note not in (*self.notes, *other.notes))
        return whole

    @abstractmethod
    def _part(self, members: list[Member]) -> Self:
        """The set of some of these members."""

    @abstractmethod
    def _joined(self, other: Self) -> Self:
        """The set of all the members of both, on the data of this one."""


def unconditional(weights: Floats, estimate: Floats, se: Floats) -> tuple[Floats, Floats]:
    """The weighted mean, and its error with the spread between the models included
    (Burnham and Anderson 2004, equation 4)."""
    mean = (weights * estimate).sum(axis=0)
    return mean, np.sqrt((weights * (se**2 + (estimate - mean) ** 2)).sum(axis=0))


def tail_limits(weights: Floats, estimate: Floats, low: Floats, high: Floats) -> Floats:
    """The limits beyond which the models' weighted tail areas are 2.5% (Turek and Fletcher 2012).

    Each model's tails are normal through its own 95% limits: on the logit scale, or on the arcsine
    scale if they reach 0 or 1. So one model gives back its own limits, whatever their kind. The
    arguments are (models, rates), and the result is (2, rates): the low and the high limits.
    """
    inside = (low > 0) & (high < 1)

    def scaled(values: Floats) -> Floats:
        values = values.clip(0, 1)
        return np.where(inside, logit(values.clip(1e-300, 1 - 1e-16)), np.arcsin(np.sqrt(values)))

    centre = scaled(estimate)
    down, up = (np.maximum(np.abs(scaled(limit) - centre), 1e-12) / Z95 for limit in (low, high))
    tails = np.array([0.025, 0.975])[:, None, None]

    def is_past(limits: Floats) -> Bools:
        distance = scaled(limits) - centre  # (2, models, rates)
        areas = weights * ndtr(distance / np.where(distance < 0, down, up))
        return ~(areas.sum(axis=1, keepdims=True) < tails)

    shape = (2, 1, estimate.shape[1])
    least, most = np.broadcast_to(low.min(axis=0), shape), np.broadcast_to(high.max(axis=0), shape)
    below, above = bracket(is_past, least, most, steps=45)
    return np.array([below[0, 0], above[1, 0]])
