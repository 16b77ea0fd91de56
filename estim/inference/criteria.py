"""Multimodel inference: information criteria, Akaike weights and model averaging.

See Burnham and Anderson (2002). The arrays that are averaged have one row for each model.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, ndtr

from estim.arrays import Bools, Floats, bracket
from estim.display import Shown
from estim.inference.estimates import Z95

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
    """Models, best first, to index or loop over. Those whose score is NaN come last."""

    def __init__(self, members: Sequence[Member], scores: Sequence[float]) -> None:
        order = np.argsort(scores, kind="stable")
        self._members = tuple(members[index] for index in order)
        self._delta, self._weight = akaike_weights(np.array(scores)[order])

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Member]:
        return iter(self._members)

    def __getitem__(self, rank: int) -> Member:
        return self._members[rank]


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
