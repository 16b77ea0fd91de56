"""Capture histories, simulated from given rates."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from estim.arrays import choose
from estim.data.histories import Histories
from estim.recapture.kinds.base import SIMULATED


def simulate_histories(
    states: Sequence[str],
    *,
    marked: ArrayLike,
    survival: ArrayLike,
    transition: ArrayLike,
    resighting: ArrayLike,
    first_occasion: int = 1,
    seed: int,
) -> Histories:
    """Mark animals and follow them: each survives by its state, moves, and may then be seen.

    `marked` gives the newly marked animals by (occasion, state). `survival` and `resighting` are
    by (interval, state) and `transition` by (interval, from, to); a constant rate can leave out
    the first axis. Resighting belongs to the end of its interval.
    """
    numbers = np.asarray(marked)
    occasions, size = numbers.shape
    by_state = (occasions - 1, size)
    alive, seen = (np.broadcast_to(np.asarray(rate), by_state) for rate in (survival, resighting))
    moves = np.broadcast_to(np.asarray(transition), (*by_state, size))
    first, state = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), size)
    animals, rng = len(first), np.random.default_rng(seed)
    codes, living = np.zeros((animals, occasions), dtype=np.int64), np.ones(animals, dtype=bool)
    codes[np.arange(animals), first] = state + 1
    for t in range(occasions - 1):
        dies, goes, shows = rng.random((3, animals))
        living &= (first > t) | (dies < alive[t, state])
        active = living & (first <= t)
        state = np.where(active, choose(moves[t, state], goes), state)
        found = active & (shows < seen[t, state])
        codes[found, t + 1] = state[found] + 1
    return Histories(
        codes=codes.astype(np.int8),
        counts=np.ones(animals, dtype=np.int64),
        released=np.ones(animals, dtype=bool),
        states=tuple(states),
        times=first_occasion + np.arange(occasions, dtype=float),
        labels=[f"animal {number}" for number in range(1, animals + 1)],
        source="simulated histories",
        notes=(SIMULATED,),
    )
