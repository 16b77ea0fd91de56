"""Array types, and small operations on arrays that every layer uses."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# `distinct` numbers rows by a code, and renumbers them before that code would exceed this.
_DENSE = 1 << 20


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
    """`np.linalg.eigh`, with the same sign for each eigenvector on every machine.

    Rounding can flip a sign, and with it the draws along that vector.
    """
    values, vectors = np.linalg.eigh(matrix)
    direction = np.log(np.arange(matrix.shape[-1]) + np.pi)  # No design is orthogonal to this.
    return values, vectors * np.where(direction @ vectors < 0, -1, 1)[..., None, :]


def bracket(
    reached: Callable[[Floats], Bools], low: Floats, high: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Halve, for each element, the limits between which a condition turns from false to true."""
    for _ in range(steps):
        middle = (low + high) / 2
        above = reached(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low, high


def bisect(
    reached: Callable[[Floats], Bools], low: Floats, high: Floats, steps: int = 58
) -> Floats:
    """Find, for each element, where a condition turns from false to true between two limits."""
    low, high = bracket(reached, low, high, steps)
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


def distinct(columns: Sequence[NDArray[Any]], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns, in sorted order. Returns each row's number, and
    the first row with each number."""
    number, size = np.zeros(rows, dtype=np.int64), 1
    if not rows:
        return number, number
    for column in columns:
        code, span = _coded(column)
        if size * span > _DENSE:
            number, size = _renumbered(number, size)
        number, size = number * span + code, size * span
    number, size = _renumbered(number, size)
    firsts = np.zeros(size, dtype=np.int64)
    firsts[number[::-1]] = np.arange(rows)[::-1]
    return number, firsts


def _coded(column: NDArray[Any]) -> tuple[Ints, int]:
    """A code from 0 up for each value, in sorted order, and the number of possible codes."""
    if column.dtype.kind in "bi":
        least, span = int(column.min()), int(column.max()) - int(column.min()) + 1
        if span <= 1000:  # Small whole numbers are their own codes, which saves sorting.
            return column.astype(np.int64) - least, span
    values, code = np.unique(column, return_inverse=True)
    return code, len(values)


def _renumbered(number: Ints, size: int) -> tuple[Ints, int]:
    """The same order, without the numbers that no row has."""
    if size > max(4 * len(number), 1000):
        values, number = np.unique(number, return_inverse=True)
        return number, len(values)
    present = np.zeros(size, dtype=bool)
    present[number] = True
    return (present.cumsum() - 1)[number], int(present.sum())


def one_value_each(owners: Ints, codes: Ints, size: int) -> tuple[Ints, Bools]:
    """For each of `size` owners, a code from its rows, and whether they have several. A code of −1
    is missing, and is given to an owner that has no other."""
    known, chosen = codes >= 0, np.full(size, -1)
    chosen[owners[known]] = codes[known]
    return chosen, np.bincount(owners[known & (chosen[owners] != codes)], minlength=size) > 0
