"""Averaging probabilities over models. Arrays have one row for each model."""

import numpy as np
from scipy.special import logit, ndtr

from estim.arrays import Floats
from estim.inference.estimates import Z95


def unconditional(weights: Floats, estimate: Floats, se: Floats) -> tuple[Floats, Floats]:
    """The weighted mean, and its error with the spread between the models included
    (Burnham and Anderson 2004, equation 4)."""
    mean = (weights * estimate).sum(axis=0)
    return mean, np.sqrt((weights * (se**2 + (estimate - mean) ** 2)).sum(axis=0))


def tail_limits(weights: Floats, estimate: Floats, low: Floats, high: Floats) -> Floats:
    """The limits beyond which the models' weighted tail areas are 2.5% (Turek and Fletcher 2012).

    Each model's tails are normal through its own 95% limits: on the logit scale, or on the arcsine
    scale if they reach 0 or 1. So one model gives back its own limits, whatever their kind.
    """
    inside = (low > 0) & (high < 1)

    def scaled(values: Floats) -> Floats:
        values = values.clip(0, 1)
        return np.where(inside, logit(values.clip(1e-300, 1 - 1e-16)), np.arcsin(np.sqrt(values)))

    centre = scaled(estimate)
    down, up = (np.maximum(np.abs(scaled(limit) - centre), 1e-12) / Z95 for limit in (low, high))
    tails = np.array([0.025, 0.975])[:, None, None]
    below, above = low.min(axis=0) + 0 * tails, high.max(axis=0) + 0 * tails
    for _ in range(45):
        middle = (below + above) / 2
        distance = scaled(middle) - centre
        area = (weights * ndtr(distance / np.where(distance < 0, down, up))).sum(1, keepdims=True)
        below, above = np.where(area < tails, middle, below), np.where(area < tails, above, middle)
    return np.array([below[0, 0], above[1, 0]])
