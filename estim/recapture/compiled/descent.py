"""A descent to the nearest optimum of the deviance.

This is L-BFGS (Nocedal 1980), written out for two reasons. A library's overhead between steps
costs more than this likelihood does. And each step is scaled by the complete-data
information, so a rate near 0 or 1 moves as fast as any other.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, LaneArray, lane, read_lane, write_lane, zeros
from estim.recapture.compiled.likelihood import Layout, evaluate, make_workspace
from estim.recapture.compiled.links import (
    Link,
    add_gradient,
    fill_probabilities,
    join_links,
    probabilities,
)

_MEMORY, _MOST_EVALUATIONS, _MOST_TRIALS = 10, 3000, 30
# The most that one coefficient's step may change a logit.
_LONGEST_STEP = 3.0


class Share(NamedTuple):
    """A share of probability: the outcomes weighted by `chosen`, against those by `others`."""

    link: Link
    chosen: Floats
    others: Floats

    def logit(self, coefficients: Floats) -> float:
        values = probabilities(self.link, coefficients)
        return math.log((self.chosen @ values) / (self.others @ values))


class ProfilePenalty(NamedTuple):
    """For each descent, a penalty of `stiffness` times the squared distance of a share's logit from
    its target. `shares` holds them end to end, and `sets` says where the sets of each begin."""

    shares: Share
    sets: Ints
    targets: Floats
    stiffness: float

    @classmethod
    def of(
        cls, shares: Sequence[Share], targets: Sequence[float], stiffness: float
    ) -> "ProfilePenalty":
        links, chosen, others = zip(*shares, strict=True)
        sets = np.cumsum([0, *(len(link.starts) - 1 for link in links)])
        joined = Share(join_links(links), np.concatenate(chosen), np.concatenate(others))
        return cls(joined, sets, np.array(targets, dtype=float), stiffness)


class _Descent(NamedTuple):
    """The state of one descent.

    `current` and `trial` are the `Workspace.result` at its point and at its trial point. `steps`
    and `gradient_changes` are the pairs that L-BFGS remembers, and `products` their inner products.
    `status` holds the numbers below.
    """

    current: Floats
    trial: Floats
    direction: Floats
    steps: Floats
    gradient_changes: Floats
    products: Floats
    status: Floats
    scratch: Floats


# The pairs stored, the last fall in deviance, the step length, the slope along the direction, the
# trials in this line search, and the evaluations in all.
_STORED, _GAIN, _LENGTH, _SLOPE, _TRIALS, _EVALUATIONS = range(6)


@kernel
def descend(
    layout: Layout,
    counts: Floats,
    scales: Floats,
    coupling: Floats,
    penalty: ProfilePenalty,
    points: Floats,
    tolerance: float,
) -> tuple[Floats, int]:
    """Move each of the `points` (n, K) downhill, in place. Returns the n deviances there, and the
    number of evaluations that they took.

    A descent ends when two steps together gain less than `tolerance`. The deviances include any
    penalty. `scales` (K) is the most that a unit of each coefficient changes a logit.
    `coupling` is (K, K), as from `Model.coupling`, or empty. Each lane takes up the next point when
    it has finished one.
    """
    count, size = points.shape
    work = make_workspace(layout, counts)
    results, memory = np.zeros((2, WIDTH, 1 + 2 * size)), np.zeros((2, WIDTH, _MEMORY, size))
    directions, statuses = np.zeros((WIDTH, size)), np.zeros((WIDTH, 6))
    products, scratch = np.zeros((WIDTH, _MEMORY)), np.zeros(2 * size + _MEMORY)
    penalty_scratch = zeros(4, max(len(penalty.shares.chosen), size))
    deviances = np.zeros(count)
    rows = np.full(WIDTH, -1)  # The row of `points` in each lane, or −1 if the lane is idle.
    begun = finished = evaluations = 0
    while finished < count:
        for index in range(WIDTH):
            if rows[index] < 0 and begun < count:
                rows[index] = begun
                begun += 1
                statuses[index] = 0.0
                results[0, index, 0] = statuses[index, _GAIN] = np.inf
                write_lane(work.point, index, points[rows[index]])
        evaluate(layout, work)
        for index in range(WIDTH):
            row = rows[index]
            if row < 0:
                continue
            current, trial = results[0, index], results[1, index]
            steps, changes = memory[0, index], memory[1, index]
            direction, status = directions[index], statuses[index]
            read_lane(work.result, index, trial)
            if penalty.stiffness > 0.0:
                _penalise(penalty, row, work.point, index, trial, penalty_scratch)
            descent = _Descent(
                current, trial, direction, steps, changes, products[index], status, scratch
            )
            if _advance(descent, points[row], scales, coupling, tolerance):
                for j in range(size):
                    scratch[j] = points[row, j] + status[_LENGTH] * direction[j]
                write_lane(work.point, index, scratch[:size])
            else:
                deviances[row] = current[0]
                rows[index] = -1
                finished += 1
                evaluations += int(status[_EVALUATIONS])
    return deviances, evaluations


@borrowing
def _advance(
    descent: _Descent, point: Floats, scales: Floats, coupling: Floats, tolerance: float
) -> bool:
    """Accept the trial point if it meets Armijo's condition, and choose the next trial. Returns
    whether there is one."""
    current, trial, status = descent.current, descent.trial, descent.status
    status[_EVALUATIONS] += 1
    if trial[0] <= current[0] + 1e-4 * status[_LENGTH] * status[_SLOPE]:
        gain = current[0] - trial[0]
        _accept(descent, point)
        if not gain + status[_GAIN] >= tolerance:
            return False
        status[_GAIN] = gain
    elif _backtrack(descent, tolerance):
        return True
    elif status[_STORED] == 0:
        return False
    else:
        status[_STORED] = 0  # The line search failed, so start again without the stored pairs.
    _find_direction(descent, scales, coupling, int(status[_STORED]))
    _begin_line_search(descent, scales, tolerance)
    return status[_EVALUATIONS] < _MOST_EVALUATIONS


@borrowing
def _accept(descent: _Descent, point: Floats) -> None:
    """Move to the trial point, and remember the step and the change in the gradient."""
    current, trial, status = descent.current, descent.trial, descent.status
    length, slot = status[_LENGTH], int(status[_STORED]) % _MEMORY
    step, change = descent.steps[slot], descent.gradient_changes[slot]
    descent.products[slot] = 0.0
    if length:  # It is 0 at the start.
        for j in range(len(point)):
            step[j], change[j] = length * descent.direction[j], trial[1 + j] - current[1 + j]
            point[j] += step[j]
        descent.products[slot] = _dot(step, change)
    if descent.products[slot] > 0.0:
        status[_STORED] += 1
    else:  # Negative curvature along the step makes the stored pairs useless.
        status[_STORED] = 0
    for j in range(len(current)):
        current[j] = trial[j]


@borrowing
def _backtrack(descent: _Descent, tolerance: float) -> bool:
    """Shorten the step to the minimum of the interpolating parabola, but to between a tenth and a
    half. Returns whether that step is worth a trial."""
    status = descent.status
    length, slope = status[_LENGTH], status[_SLOPE]
    factor = -slope * length / (2.0 * (descent.trial[0] - descent.current[0] - slope * length))
    status[_LENGTH] *= min(factor, 0.5) if factor > 0.1 else 0.1
    status[_TRIALS] += 1
    return status[_TRIALS] < _MOST_TRIALS and -slope * status[_LENGTH] > 1e-3 * tolerance


@borrowing
def _begin_line_search(descent: _Descent, scales: Floats, tolerance: float) -> None:
    """Set the slope along the direction, and the length of the first trial step."""
    direction, status, size = descent.direction, descent.status, len(scales)
    gradient, information = descent.current[1 : 1 + size], descent.current[1 + size :]
    longest = 1e-300
    for j in range(size):
        # A rate with nothing left to gain is at 0 or 1. Moving it on would shorten every step.
        if information[j] + abs(gradient[j]) * scales[j] < 0.1 * tolerance * scales[j] ** 2:
            direction[j] = 0.0
        longest = max(longest, abs(direction[j]) * scales[j])
    status[_TRIALS] = 0
    status[_SLOPE] = min(_dot(direction, gradient), 0.0)
    status[_LENGTH] = min(1.0, _LONGEST_STEP / longest)


@partial(borrowing, fastmath={"reassoc", "contract", "arcp"})
def _find_direction(descent: _Descent, scales: Floats, coupling: Floats, stored: int) -> None:
    """Nocedal's two-loop recursion. Its first inverse Hessian is C / √(d d'), where d is the
    diagonal of the complete-data information, and C the `coupling` or else a multiple of I."""
    current, _, direction, steps, changes, products, _, scratch = descent
    size = len(direction)
    curvature, scaled, alphas = scratch[:size], scratch[size : 2 * size], scratch[2 * size :]
    for j in range(size):
        direction[j] = -current[1 + j]
        floor = abs(direction[j]) * scales[j] / _LONGEST_STEP
        curvature[j] = max(current[1 + size + j], floor, 1e-9 * scales[j] ** 2)
    oldest = max(stored - _MEMORY, 0)
    for number in range(stored - 1, oldest - 1, -1):
        k = number % _MEMORY
        alphas[k] = _dot(steps[k], direction) / products[k]
        _add(direction, -alphas[k], changes[k])
    if len(coupling):
        for j in range(size):
            curvature[j] = math.sqrt(curvature[j])
            scaled[j] = direction[j] / curvature[j]
        for j in range(size):
            direction[j] = _dot(coupling[j], scaled) / curvature[j]
    else:
        factor = 1.0
        if stored:
            k, factor = (stored - 1) % _MEMORY, 0.0
            for j in range(size):
                factor += changes[k, j] ** 2 / curvature[j]
            factor /= products[k]
        for j in range(size):
            direction[j] /= curvature[j] * factor
    for number in range(oldest, stored):
        k = number % _MEMORY
        _add(direction, alphas[k] - _dot(changes[k], direction) / products[k], steps[k])


@borrowing
def _penalise(
    penalty: ProfilePenalty,
    row: int,
    point: LaneArray,
    index: int,
    result: Floats,
    scratch: LaneArray,
) -> None:
    """Add to `result` the penalty of one descent, whose trial is in the lane `index`."""
    (matrix, fixed, starts, filled), chosen, others = penalty.shares
    link = Link(matrix, fixed, starts[penalty.sets[row] : penalty.sets[row + 1] + 1], filled)
    values, d_values, gradient = scratch[0], scratch[1], scratch[2]
    top = bottom = 0.0
    first, stop = len(point), 0  # The share depends on no coefficient outside these.
    fill_probabilities(link, point, values)
    for outcome in range(link.starts[0], link.starts[-1]):
        top += chosen[outcome] * lane(values[outcome], index)
        bottom += others[outcome] * lane(values[outcome], index)
        if filled[outcome, 0] < filled[outcome, 1]:
            first, stop = min(first, filled[outcome, 0]), max(stop, filled[outcome, 1])
    for outcome in range(link.starts[0], link.starts[-1]):
        d_values[outcome] = chosen[outcome] / top - others[outcome] / bottom
    for j in range(first, stop):
        gradient[j] = 0.0
    add_gradient(link, values, d_values, gradient, scratch[3])
    distance = np.log(top / bottom) - penalty.targets[row]
    result[0] += penalty.stiffness * distance**2
    for j in range(first, stop):
        result[1 + j] += 2.0 * penalty.stiffness * distance * lane(gradient[j], index)
        result[1 + len(point) + j] += 2.0 * penalty.stiffness * lane(gradient[j], index) ** 2


@partial(borrowing, fastmath={"reassoc", "contract"})
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@borrowing
def _add(target: Floats, factor: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]
