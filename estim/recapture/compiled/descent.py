"""A descent to the nearest optimum of the deviance.

This is L-BFGS (Nocedal 1980), written out for two reasons. A library's own work between steps
costs more than this likelihood does. And each step is scaled by the information that complete
records would hold, so a rate near 0 or 1 moves as briskly as any other.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.kernels import inner, kernel
from estim.lanes import WIDTH, LaneArray, lane, read_lane, write_lane, zeros
from estim.recapture.compiled.likelihood import Layout, evaluate, make_work
from estim.recapture.compiled.links import (
    Link,
    fill_probabilities,
    join_links,
    probabilities,
    pull_back,
)

_MEMORY, _MOST_STEPS, _MOST_TRIALS = 10, 3000, 30
# The most that one coefficient's step may change a logit.
_STRIDE = 3.0


class Share(NamedTuple):
    """A share of probability: the weighted options `own`, against the weighted options `rivals`."""

    link: Link
    own: Floats
    rivals: Floats

    def logit(self, coefficients: Floats) -> float:
        values = probabilities(self.link, coefficients)
        return math.log((self.own @ values) / (self.rivals @ values))


class ProfilePenalty(NamedTuple):
    """For each descent, a penalty of `stiffness` times the squared distance of a share's logit from
    its aim. `shares` holds them all end to end, and `sets` says where the sets of each begin."""

    shares: Share
    sets: Ints
    aims: Floats
    stiffness: float

    @classmethod
    def of(
        cls, shares: Sequence[Share], aims: Sequence[float], stiffness: float
    ) -> "ProfilePenalty":
        links, own, rivals = zip(*shares, strict=True)
        sets = np.cumsum([0, *(len(link.starts) - 1 for link in links)])
        joined = Share(join_links(links), np.concatenate(own), np.concatenate(rivals))
        return cls(joined, sets, np.array(aims, dtype=float), stiffness)


class _Walk(NamedTuple):
    """One descent. `here` and `there` are the results at its point and at its trial point, `moves`
    and `turns` its last steps and changes of gradient, and `pace` holds the numbers named below."""

    here: Floats
    there: Floats
    direction: Floats
    moves: Floats
    turns: Floats
    pace: Floats
    spare: Floats


_STORED, _GAIN, _LENGTH, _SLOPE, _TRIALS, _STEPS = range(6)


@kernel
def descend(
    layout: Layout,
    counts: Floats,
    reach: Floats,
    penalty: ProfilePenalty,
    points: Floats,
    tolerance: float,
) -> Floats:
    """Move each row of `points` downhill until two steps together gain less than `tolerance`, and
    return the deviances there, with any penalty. `reach` is the most that each coefficient moves a
    logit. Each lane takes up the next point when it has finished one."""
    (count, size), work = points.shape, make_work(layout, counts)
    results, memory = np.zeros((2, WIDTH, 1 + 2 * size)), np.zeros((2, WIDTH, _MEMORY, size))
    directions, paces = np.zeros((WIDTH, size)), np.zeros((WIDTH, 6))
    spare, shares = np.zeros(size + 2 * _MEMORY), zeros(4, max(len(penalty.shares.own), size))
    ends, rows, begun, busy = np.zeros(count), np.full(WIDTH, -1), 0, 0
    while busy or begun < count:
        for index in range(WIDTH):
            if rows[index] < 0 and begun < count:
                rows[index], begun, busy = begun, begun + 1, busy + 1
                for name in range(paces.shape[1]):
                    paces[index, name] = 0.0
                results[0, index, 0] = paces[index, _GAIN] = np.inf
                write_lane(work.point, index, points[rows[index]])
        evaluate(layout, work)
        for index in range(WIDTH):
            if rows[index] < 0:
                continue
            here, there, point = results[0, index], results[1, index], points[rows[index]]
            moves, turns = memory[0, index], memory[1, index]
            walk = _Walk(here, there, directions[index], moves, turns, paces[index], spare)
            read_lane(work.result, index, there)
            if penalty.stiffness > 0.0:
                _penalise(penalty, rows[index], work.point, index, there, shares)
            if _step(walk, point, reach, tolerance):
                for j in range(size):
                    spare[j] = point[j] + walk.pace[_LENGTH] * walk.direction[j]
                write_lane(work.point, index, spare[:size])
            else:
                ends[rows[index]], rows[index], busy = here[0], -1, busy - 1
    return ends


@inner
def _step(walk: _Walk, point: Floats, reach: Floats, tolerance: float) -> bool:
    """Accept or refuse the trial point, and choose the next. Returns whether there is one."""
    here, there, direction, moves, turns, pace, _ = walk
    size, stored, length, slope = len(point), int(pace[_STORED]), pace[_LENGTH], pace[_SLOPE]
    pace[_STEPS] += 1
    if not there[0] <= here[0] + 1e-4 * length * slope:
        # Back to the low point of the parabola through what is known, within limits.
        factor = -slope * length / (2.0 * (there[0] - here[0] - slope * length))
        pace[_LENGTH] *= min(factor, 0.5) if factor > 0.1 else 0.1
        pace[_TRIALS] += 1
        if pace[_TRIALS] < _MOST_TRIALS and -slope * pace[_LENGTH] > 1e-3 * tolerance:
            return True
        if stored == 0:
            return False
        stored = 0
    else:
        move, turn, gain = moves[stored % _MEMORY], turns[stored % _MEMORY], here[0] - there[0]
        for j in range(size if length else 0):
            move[j], turn[j] = length * direction[j], there[1 + j] - here[1 + j]
            point[j] += move[j]
        # Where the surface bends the wrong way, what was learnt of it no longer holds.
        stored = stored + 1 if length and _dot(move, turn) > 0.0 else 0
        for j in range(len(here)):
            here[j] = there[j]
        if not gain + pace[_GAIN] >= tolerance:
            return False
        pace[_GAIN] = gain
    _aim(walk, reach, stored)
    longest = 1e-300
    for j in range(size):
        # A rate with nothing left to gain is at 0 or 1. Carried on, it would cramp the steps.
        spent = here[1 + size + j] + abs(here[1 + j]) * reach[j] < 0.1 * tolerance * reach[j] ** 2
        direction[j] = 0.0 if spent else direction[j]
        longest = max(longest, abs(direction[j]) * reach[j])
    pace[_STORED], pace[_TRIALS] = stored, 0
    pace[_SLOPE], pace[_LENGTH] = min(_dot(direction, here[1:]), 0.0), min(1.0, _STRIDE / longest)
    return pace[_STEPS] < _MOST_STEPS


@inner
def _aim(walk: _Walk, reach: Floats, stored: int) -> None:
    """The two-loop recursion, around the complete-record curvature."""
    here, _, direction, moves, turns, _, spare = walk
    size, scale = len(direction), 1.0
    bends, overlaps, parts = spare[:size], spare[size : size + _MEMORY], spare[size + _MEMORY :]
    for j in range(size):
        direction[j] = -here[1 + j]
        bends[j] = max(
            here[1 + size + j], abs(here[1 + j]) * reach[j] / _STRIDE, 1e-9 * reach[j] ** 2
        )
    oldest = max(stored - _MEMORY, 0)
    for number in range(stored - 1, oldest - 1, -1):
        k = number % _MEMORY
        overlaps[k] = _dot(moves[k], turns[k])
        parts[k] = _dot(moves[k], direction) / overlaps[k]
        _add(direction, -parts[k], turns[k])
    if stored:
        k, scale = (stored - 1) % _MEMORY, 0.0
        for j in range(size):
            scale += turns[k, j] ** 2 / bends[j] / overlaps[k]
    for j in range(size):
        direction[j] /= bends[j] * scale
    for number in range(oldest, stored):
        k = number % _MEMORY
        _add(direction, parts[k] - _dot(turns[k], direction) / overlaps[k], moves[k])


@inner
def _penalise(
    penalty: ProfilePenalty,
    row: int,
    point: LaneArray,
    index: int,
    result: Floats,
    spare: LaneArray,
) -> None:
    """Add to `result` the penalty of one descent, whose trial is in the lane `index`."""
    (matrix, fixed, starts, filled), own, rivals = penalty.shares
    link = Link(matrix, fixed, starts[penalty.sets[row] : penalty.sets[row + 1] + 1], filled)
    values, slopes, gradient, top, bottom = spare[0], spare[1], spare[2], 0.0, 0.0
    fill_probabilities(link, point, values)
    for option in range(link.starts[0], link.starts[-1]):
        top += own[option] * lane(values[option], index)
        bottom += rivals[option] * lane(values[option], index)
    for option in range(link.starts[0], link.starts[-1]):
        slopes[option] = own[option] / top - rivals[option] / bottom
    for j in range(len(point)):
        gradient[j] = 0.0
    pull_back(link, values, slopes, gradient, spare[3])
    distance = np.log(top / bottom) - penalty.aims[row]
    result[0] += penalty.stiffness * distance**2
    for j in range(len(point)):
        result[1 + j] += 2.0 * penalty.stiffness * distance * lane(gradient[j], index)
        result[1 + len(point) + j] += 2.0 * penalty.stiffness * lane(gradient[j], index) ** 2


@partial(inner, fastmath={"reassoc", "contract"})
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@inner
def _add(target: Floats, factor: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]
