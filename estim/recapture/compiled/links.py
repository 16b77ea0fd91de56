"""Links: coefficients to probabilities, and gradients back.

Every rate is a multinomial logit over a set of options. Survival and resighting are sets of two,
which is the plain logit and gives the complement without the rounding of 1 − p.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.kernels import inner, kernel
from estim.lanes import LaneArray, exp, larger, read_lane, write_lane, zeros


class Link(NamedTuple):
    """The options of many sets, end to end.

    `matrix` has a design row for each option: zeros for a reference. `fixed` is an option's value,
    or NaN if it is free; the free options of a set share what the fixed ones leave. `starts` gives
    each set's first option, and then the total. A row is zero outside the columns in `filled`.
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
    edges = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
    return Link(np.vstack(matrices), np.concatenate(fixed), edges, np.vstack(filled))


@kernel
def probabilities(link: Link, coefficients: Floats) -> Floats:
    point, values = zeros(len(coefficients)), zeros(len(link.fixed))
    write_lane(point, 0, coefficients)
    fill_probabilities(link, point, values)
    result = np.zeros(len(values))
    read_lane(values, 0, result)
    return result


@inner
def fill_probabilities(link: Link, coefficients: LaneArray, values: LaneArray) -> None:
    matrix, fixed, starts, filled = link
    for option_set in range(len(starts) - 1):
        first, stop = starts[option_set], starts[option_set + 1]
        largest, remainder, total = -np.inf, 1.0, 0.0
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                logit = 0.0
                for column in range(filled[option, 0], filled[option, 1]):
                    logit += matrix[option, column] * coefficients[column]
                values[option], largest = logit, larger(logit, largest)
            else:
                remainder -= fixed[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                # The floor keeps a free option from rounding to an impossible one.
                values[option] = exp(larger(values[option] - largest, -200.0))
                total += values[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                values[option] *= remainder / total
            else:
                values[option] = fixed[option]


@inner
def add_gradient(
    link: Link, values: LaneArray, d_values: LaneArray, gradient: LaneArray, curvature: LaneArray
) -> None:
    """Add to `gradient` the derivative by the coefficients, given `d_values`, that by the options.

    For a log-likelihood, value times derivative is the expected number that took an option.
    So the diagonal of the information that complete records would hold comes at no cost, and is
    added to `curvature`.
    """
    matrix, fixed, starts, filled = link
    for option_set in range(len(starts) - 1):
        first, stop = starts[option_set], starts[option_set + 1]
        mass, animals = 0.0, 0.0
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                mass += values[option]
                animals += values[option] * d_values[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]) and filled[option, 0] < filled[option, 1]:
                share = values[option] / mass
                slope = values[option] * d_values[option] - share * animals
                information = animals * share * (1.0 - share)
                for column in range(filled[option, 0], filled[option, 1]):
                    entry = matrix[option, column]
                    gradient[column] += slope * entry
                    curvature[column] += information * entry * entry
