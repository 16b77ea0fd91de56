"""A descent to the nearest optimum of the deviance.

This is L-BFGS (Nocedal 1980), written out for two reasons. A library's own work between steps
costs more than this likelihood does. And each step is scaled by the information that complete
records would hold, so a rate near 0 or 1 moves as briskly as any other.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats
from estim.kernels import inner, kernel
from estim.recapture.compiled.likelihood import Layout, deviances
from estim.recapture.compiled.links import Link, probabilities, pull_back

_MEMORY, _MOST_STEPS, _MOST_TRIALS = 10, 3000, 30
# The most that one coefficient's step may change a logit.
_STRIDE = 3.0


class Share(NamedTuple):
    """A share of probability: the weighted options `own`, against the weighted options `rivals`."""

    link: Link
    own: Floats
    rivals: Floats


class Tether(NamedTuple):
    """A penalty of `stiffness` times the squared distance of a share's logit from `aim`."""

    share: Share
    aim: float
    stiffness: float


@kernel
def share_logit(share: Share, coefficients: Floats, gradient: Floats) -> float:
    """The logit of a share. Its derivative is added to `gradient`."""
    values = probabilities(share.link, coefficients)
    top, bottom = _dot(share.own, values), _dot(share.rivals, values)
    slopes = np.zeros(len(values))
    _add(slopes, 1.0 / top, share.own)
    _add(slopes, -1.0 / bottom, share.rivals)
    pull_back(share.link, values, slopes, gradient, np.zeros(len(gradient)))
    return np.log(top / bottom)


@kernel
def descend(
    layout: Layout, counts: Floats, reach: Floats, tether: Tether, point: Floats, tolerance: float
) -> float:
    """Move `point` downhill until two steps together gain less than `tolerance`, and return the
    deviance there, with any penalty. `reach` is the most that each coefficient moves a logit."""
    size, cells = len(point), np.zeros(counts.shape[1])
    moves, turns = np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size))
    trial, direction, here = np.zeros((1, size)), np.zeros(size), np.zeros(1 + 2 * size)
    stored, last_gain, length, slope, trials = 0, np.inf, 0.0, 0.0, 0
    here[0] = np.inf
    for _ in range(_MOST_STEPS):
        for j in range(size):
            trial[0, j] = point[j] + length * direction[j]
        there = deviances(layout, trial, counts, cells)[0]
        if tether.stiffness > 0.0:
            _penalise(tether, trial[0], there)
        if not there[0] <= here[0] + 1e-4 * length * slope:
            # Back to the low point of the parabola through what is known, within limits.
            factor = -slope * length / (2.0 * (there[0] - here[0] - slope * length))
            length, trials = length * (min(factor, 0.5) if factor > 0.1 else 0.1), trials + 1
            if trials < _MOST_TRIALS and -slope * length > 1e-3 * tolerance:
                continue
            if stored == 0:
                break
            stored = 0
        else:
            move, turn = moves[stored % _MEMORY], turns[stored % _MEMORY]
            for j in range(size):
                move[j], turn[j] = length * direction[j], there[1 + j] - here[1 + j]
                point[j] = trial[0, j]
            # Where the surface bends the wrong way, what was learnt of it no longer holds.
            stored = stored + 1 if _dot(move, turn) > 0.0 else 0
            gain, here = here[0] - there[0], there
            if not gain + last_gain >= tolerance:
                break
            last_gain = gain
        _aim(here, reach, moves, turns, stored, direction)
        longest = 1e-300
        for j in range(size):
            # A rate with nothing left to gain is at 0 or 1. Carried on, it would cramp the steps.
            spent = (
                here[1 + size + j] + abs(here[1 + j]) * reach[j] < 0.1 * tolerance * reach[j] ** 2
            )
            direction[j] = 0.0 if spent else direction[j]
            longest = max(longest, abs(direction[j]) * reach[j])
        slope, length, trials = min(_dot(direction, here[1:]), 0.0), min(1.0, _STRIDE / longest), 0
    return here[0]


@kernel
def _aim(
    here: Floats, reach: Floats, moves: Floats, turns: Floats, stored: int, direction: Floats
) -> None:
    """The two-loop recursion, around the complete-record curvature."""
    size = len(direction)
    bends, parts, scale = np.zeros(size), np.zeros((2, _MEMORY)), 1.0
    for j in range(size):
        direction[j] = -here[1 + j]
        bends[j] = max(
            here[1 + size + j], abs(here[1 + j]) * reach[j] / _STRIDE, 1e-9 * reach[j] ** 2
        )
    oldest = max(stored - _MEMORY, 0)
    for number in range(stored - 1, oldest - 1, -1):
        k = number % _MEMORY
        parts[0, k] = _dot(moves[k], turns[k])
        parts[1, k] = _dot(moves[k], direction) / parts[0, k]
        _add(direction, -parts[1, k], turns[k])
    if stored:
        k, scale = (stored - 1) % _MEMORY, 0.0
        for j in range(size):
            scale += turns[k, j] ** 2 / bends[j] / parts[0, k]
    for j in range(size):
        direction[j] /= bends[j] * scale
    for number in range(oldest, stored):
        k = number % _MEMORY
        _add(direction, parts[1, k] - _dot(turns[k], direction) / parts[0, k], moves[k])


@kernel
def _penalise(tether: Tether, point: Floats, result: Floats) -> None:
    size = len(point)
    gradient = np.zeros(size)
    distance = share_logit(tether.share, point, gradient) - tether.aim
    result[0] += tether.stiffness * distance**2
    for j in range(size):
        result[1 + j] += 2.0 * tether.stiffness * distance * gradient[j]
        result[1 + size + j] += 2.0 * tether.stiffness * gradient[j] ** 2


@inner
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@inner
def _add(target: Floats, factor: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]
