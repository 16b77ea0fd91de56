"""Array types, and small operations on arrays that every layer uses."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def positions(mask: ArrayLike) -> list[int]:
    """Where a mask is true, as plain integers."""
    return np.flatnonzero(mask).tolist()


def last_true(mask: Bools) -> Ints:
    """The last true column of each row."""
    return mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)


def look_up(keys: Ints, values: Floats, wanted: ArrayLike) -> Floats:
    """The values of some of the rising `keys`; NaN for a key that is not there."""
    position = np.searchsorted(keys, np.asarray(wanted)).clip(max=len(keys) - 1)
    return np.where(keys[position] == wanted, values[position], np.nan)


def frozen(values: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """A read-only copy."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def for_kernel(values: Floats) -> Floats:
    """Floats in C order that can be written to, since a kernel is compiled anew for any other."""
    ready = values.flags.carray and values.dtype == np.float64
    return values if ready else np.array(values, dtype=float, order="C")


def signed_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of symmetric matrices. Rounding can turn a vector round, and
    with it the draws along it, so each is made to point the same way on every machine."""
    values, vectors = np.linalg.eigh(matrix)
    direction = np.log(np.arange(matrix.shape[-1]) + np.pi)  # No design is orthogonal to this.
    return values, vectors * np.where(direction @ vectors < 0, -1, 1)[..., None, :]


def bisect(
    reached: Callable[[Floats], Bools], low: Floats, high: Floats, steps: int = 58
) -> Floats:
    """Find, for each draw, where a condition turns from false to true between two limits."""
    for _ in range(steps):
        middle = (low + high) / 2
        above = reached(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def choose(chances: Floats, uniform: Floats) -> Ints:
    """For each row, a column at random in proportion to its chances, from one uniform number."""
    cumulative = list(accumulate(chances.T))
    return np.sum(uniform * cumulative[-1] > cumulative, axis=0)


def rounded_keeping_total(numbers: Floats) -> Floats:
    """Whole numbers. Those with the largest remainders are rounded up."""
    whole = np.floor(numbers)
    whole[np.argsort(whole - numbers, kind="stable")[: round((numbers - whole).sum())]] += 1
    return whole
