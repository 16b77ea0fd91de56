"""Compiled links: coefficients to probabilities, and gradients back.

Every rate is a multinomial logit over a set of options. Survival and resighting are sets of two,
which is the plain logit and gives the complement without the rounding of 1 − p.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from estim.arrays import Floats, Ints


class Link(NamedTuple):
    """The options of many sets, end to end.

    `matrix` has a design row for each option: zeros for a reference. `fixed` is an option's value,
    or NaN if it is free; the free options of a set share what the fixed ones leave. `starts` gives
    each set's first option, and then the total.
    """

    matrix: Floats
    fixed: Floats
    starts: Ints


@njit(cache=True, error_model="numpy")
def probabilities(link: Link, coefficients: Floats) -> Floats:
    matrix, fixed, starts = link
    values = np.zeros(len(fixed))
    for option in range(len(fixed)):
        for column in range(len(coefficients)):
            values[option] += matrix[option, column] * coefficients[column]
    for group in range(len(starts) - 1):
        first, stop = starts[group], starts[group + 1]
        largest, remainder, total = -np.inf, 1.0, 0.0
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                largest = max(largest, values[option])
            else:
                remainder -= fixed[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                # The floor keeps a free option from rounding to an impossible one.
                values[option] = np.exp(max(values[option] - largest, -200.0))
                total += values[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                values[option] *= remainder / total
            else:
                values[option] = fixed[option]
    return values


@njit(cache=True, error_model="numpy")
def pull_back(link: Link, values: Floats, slopes: Floats, gradient: Floats) -> None:
    """Add to `gradient` the derivative by the coefficients, given `slopes` by the probabilities."""
    matrix, fixed, starts = link
    for group in range(len(starts) - 1):
        first, stop = starts[group], starts[group + 1]
        mass, mean = 0.0, 0.0
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                mass += values[option]
                mean += values[option] * slopes[option]
        for option in range(first, stop):
            if np.isnan(fixed[option]):
                slope = values[option] * (slopes[option] - mean / mass)
                for column in range(len(gradient)):
                    gradient[column] += slope * matrix[option, column]
