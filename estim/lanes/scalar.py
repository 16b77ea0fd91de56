"""One lane that is a plain float. This runs on any version of Numba, and without it."""

import numpy as np

from estim.arrays import Floats
from estim.kernels import borrowing, kernel

WIDTH = 1
log = np.log


@kernel
def zeros(*shape: int) -> Floats:
    return np.zeros(shape)


@borrowing
def lane(lanes: float, index: int) -> float:
    return np.float64(lanes)


@borrowing
def with_lane(lanes: float, index: int, number: float) -> float:
    """A copy of `lanes` with `number` in one lane."""
    return np.float64(number)


@borrowing
def read_lane(source: Floats, index: int, target: Floats) -> None:
    """Fill `target` from one lane of the start of `source`."""
    for n in range(target.size):
        target.flat[n] = source.flat[n]


@borrowing
def write_lane(target: Floats, index: int, source: Floats) -> None:
    """Copy `source` into one lane of the start of `target`."""
    for n in range(source.size):
        target.flat[n] = source.flat[n]


@borrowing
def load(source: Floats, first: int, count: int) -> float:
    """Consecutive numbers, from the flat position `first`. If there are only `count` of them, the
    last fills the other lanes."""
    return source.flat[first]


@borrowing
def store(target: Floats, first: int, count: int, lanes: float) -> None:
    """The reverse of `load`."""
    target.flat[first] = lanes


@borrowing
def if_above(value: float, limit: float, then: float, otherwise: float) -> float:
    return np.float64(then if value > limit else otherwise)


@borrowing
def exp(x: float) -> float:
    """Below −708 the result stays at e⁻⁷⁰⁸."""
    return np.exp(if_above(-708.0, x, -708.0, x))
