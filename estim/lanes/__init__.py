"""Eight numbers that compiled code treats as one, so that a processor works on all at once (SIMD).

A fit wants its likelihood at many points: one for each start, and two for each coefficient of a
Hessian. Its loops are too short and irregular for a compiler to vectorise, but every point takes
the same path through them, as does every run of a projection. So each has a *lane* of an LLVM
vector, and eight cost little more than one. Lanes never mix, and no result depends on its lane or
on the others.

Lanes have + − * and /, among themselves and with plain numbers. In place of `if` there is
`if_above`. Everything here is for kernels only, and a kernel must work for any `WIDTH`.

`vector` builds the lanes from Numba's private parts. Where those cannot be used, `scalar` gives
the same functions for one lane that is a plain float. Read `scalar` to learn what each does.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from estim import kernels
from estim.arrays import Floats
from estim.kernels import borrowing

Lanes = Any
LaneArray = Any


def _implementation() -> Any:
    if kernels.fast:
        with suppress(Exception):  # Private parts can fail in any way.
            from estim.lanes import vector

            if vector.works():
                return vector
    kernels.fast = False
    from estim.lanes import scalar

    return scalar


_chosen = _implementation()
WIDTH: int = _chosen.WIDTH
zeros, lane, with_lane = _chosen.zeros, _chosen.lane, _chosen.with_lane
read_lane, write_lane = _chosen.read_lane, _chosen.write_lane
load, store = _chosen.load, _chosen.store
if_above, exp, log = _chosen.if_above, _chosen.exp, _chosen.log


@borrowing
def larger(one: Lanes, other: Lanes) -> Lanes:
    """The larger in each lane, which is NaN if `one` is."""
    return if_above(other, one, other, one)


@borrowing
def least(lanes: Lanes) -> float:
    """The smallest number in any lane."""
    smallest = lane(lanes, 0)
    for index in range(1, WIDTH):
        smallest = min(smallest, lane(lanes, index))
    return smallest


@borrowing
def gather(source: Floats, first_row: int, column: int) -> Lanes:
    """One column of the rows from `first_row` on. The last row fills any lanes that are left."""
    last, at = len(source) - 1, np.uint64(column)  # An unsigned index is not checked for its sign.
    lanes = source[np.uint64(last), at]
    if first_row < last:
        for index in range(WIDTH):
            lanes = with_lane(lanes, index, source[np.uint64(min(first_row + index, last)), at])
    return lanes


@borrowing
def scatter(target: Floats, first_row: int, column: int, lanes: Lanes) -> None:
    """The reverse of `gather`."""
    for index in range(WIDTH):
        if first_row + index < len(target):
            target[np.uint64(first_row + index), np.uint64(column)] = lane(lanes, index)
