"""Links: coefficients to probabilities, and gradients back.

Every rate is a multinomial logit over a set of outcomes. Survival and resighting are sets of two,
which is the plain logit and gives the complement without the rounding of 1 − p.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.kernels import borrowing, kernel
from estim.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    exp,
    if_above,
    lane,
    larger,
    read_lane,
    with_lane,
    write_lane,
    zeros,
)

# This floor keeps a free outcome from rounding to an impossible one.
_LEAST_LOGIT = -200.0


class Link(NamedTuple):
    """The outcomes of many sets, end to end.

    `matrix` has a design row for each outcome: zeros for a reference. `fixed` is an outcome's
    value, or NaN if it is free; the free outcomes of a set share what the fixed ones leave.
    `starts` gives each set's first outcome, and then the total. A row is zero outside the columns
    in `filled`.
    """

    matrix: Floats
    fixed: Floats
    starts: Ints
    filled: Ints

    def within(self, part: slice, size: int) -> "Link":
        """The same link, with its coefficients as a part of `size` in all."""
        matrix = np.zeros((len(self.matrix), size))
        matrix[:, part] = self.matrix
        return Link(matrix, self.fixed, self.starts, self.filled + part.start)


def make_link(matrix: Floats, fixed: Floats, starts: Ints) -> Link:
    columns, used = np.arange(matrix.shape[1]), matrix != 0
    first = np.where(used, columns, len(columns)).min(axis=1, initial=len(columns))
    stop = np.where(used, columns + 1, 0).max(axis=1, initial=0)
    return Link(matrix, fixed, starts, np.column_stack([first, stop]))


def join_links(links: Sequence[Link]) -> Link:
    """The sets of several links on the same coefficients, end to end."""
    matrices, fixed, starts, filled = zip(*links, strict=True)
    edges = np.cumsum(np.concatenate([[0], *(each[1:] - each[:-1] for each in starts)]))
    return Link(np.concatenate(matrices), np.concatenate(fixed), edges, np.concatenate(filled))


@kernel
def probabilities(link: Link, coefficients: Floats) -> Floats:
    """The probability of each outcome of the link."""
    point, values = zeros(len(coefficients)), zeros(len(link.fixed))
    write_lane(point, 0, coefficients)
    fill_probabilities(link, point, values)
    result = np.zeros(len(values))
    read_lane(values, 0, result)
    return result


@borrowing
def fill_probabilities(link: Link, coefficients: LaneArray, values: LaneArray) -> None:
    """The softmax of each set's free outcomes, times what its fixed ones leave."""
    _, fixed, starts, _ = link
    for option_set in range(len(starts) - 1):
        first, stop = starts[option_set], starts[option_set + 1]
        if _is_free_pair(fixed, first, stop):
            logit = _logit(link, first, coefficients) - _logit(link, first + 1, coefficients)
            odds = exp(larger(if_above(logit, 0.0, 0.0 - logit, logit), _LEAST_LOGIT))
            likelier = 1.0 / (1.0 + odds)
            values[first] = if_above(logit, 0.0, likelier, odds * likelier)
            values[first + 1] = if_above(logit, 0.0, odds * likelier, likelier)
            continue
        largest, remainder, total = -np.inf, 1.0, 0.0
        for outcome in range(first, stop):
            if np.isnan(fixed[outcome]):
                values[outcome] = _logit(link, outcome, coefficients)
                largest = larger(values[outcome], largest)
            else:
                remainder -= fixed[outcome]
        for outcome in range(first, stop):
            if np.isnan(fixed[outcome]):
                logit = larger(values[outcome] - largest, _LEAST_LOGIT)
                values[outcome] = exp(logit) if stop - first > 1 else 1.0
                total += values[outcome]
        for outcome in range(first, stop):
            if np.isnan(fixed[outcome]):
                values[outcome] *= remainder / total
            else:
                values[outcome] = fixed[outcome]


@borrowing
def _is_free_pair(fixed: Floats, first: int, stop: int) -> bool:
    """Whether a set is the plain logit, which is most sets and has a short cut."""
    return stop - first == 2 and np.isnan(fixed[first]) and np.isnan(fixed[first + 1])


@borrowing
def _logit(link: Link, outcome: int, coefficients: LaneArray) -> Lanes:
    logit = 0.0
    for column in range(np.uint64(link.filled[outcome, 0]), np.uint64(link.filled[outcome, 1])):
        logit += link.matrix[outcome, column] * coefficients[column]
    return logit


@borrowing
def add_gradient(
    link: Link, values: LaneArray, d_values: LaneArray, gradient: LaneArray, curvature: LaneArray
) -> None:
    """Add to `gradient` the derivative by the coefficients, given `d_values`, that by the outcomes.

    For a log-likelihood, value times derivative is the expected number that took an outcome.
    So the diagonal of the complete-data information comes at no cost, and is added to `curvature`.
    """
    _, fixed, starts, _ = link
    for option_set in range(len(starts) - 1):
        first, stop = starts[option_set], starts[option_set + 1]
        if _is_free_pair(fixed, first, stop):
            one, other = values[first], values[first + 1]
            slope = one * other * (d_values[first] - d_values[first + 1])
            information = one * other * (one * d_values[first] + other * d_values[first + 1])
            _add_row(link, first, slope, information, gradient, curvature)
            _add_row(link, first + 1, 0.0 - slope, information, gradient, curvature)
            continue
        mass, animals = 0.0, 0.0
        for outcome in range(first, stop):
            if np.isnan(fixed[outcome]):
                mass += values[outcome]
                animals += values[outcome] * d_values[outcome]
        for outcome in range(first, stop):
            if np.isnan(fixed[outcome]):
                share = values[outcome] / mass
                slope = values[outcome] * d_values[outcome] - share * animals
                _add_row(link, outcome, slope, animals * share * (1.0 - share), gradient, curvature)


@borrowing
def _add_row(
    link: Link,
    outcome: int,
    slope: Lanes,
    information: Lanes,
    gradient: LaneArray,
    curvature: LaneArray,
) -> None:
    """Pass the derivatives by one outcome's logit on to the coefficients."""
    for column in range(np.uint64(link.filled[outcome, 0]), np.uint64(link.filled[outcome, 1])):
        entry = link.matrix[outcome, column]
        gradient[column] += slope * entry
        curvature[column] += information * (entry * entry)


@borrowing
def over_interval(interval: float, alive: Lanes, dead: Lanes) -> tuple[Lanes, Lanes]:
    """S^Δ and 1 − S^Δ for an `interval` Δ, from S and 1 − S for one unit of time."""
    for index in range(WIDTH):
        lives, dies = lane(alive, index), lane(dead, index)
        log_alive = interval * (np.log1p(-dies) if dies < 0.5 else np.log(lives))
        alive = with_lane(alive, index, np.exp(log_alive))
        dead = with_lane(dead, index, -np.expm1(log_alive))
    return alive, dead
