"""Simulated capture histories."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from estim.recapture.histories import Histories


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
    rng = np.random.default_rng(seed)
    numbers = np.asarray(marked)
    occasions, size = numbers.shape
    alive = np.broadcast_to(np.asarray(survival), (occasions - 1, size))
    seen = np.broadcast_to(np.asarray(resighting), (occasions - 1, size))
    ladder = np.broadcast_to(np.asarray(transition), (occasions - 1, size, size)).cumsum(axis=2)

    first, state = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), size)
    animals = len(first)
    codes = np.zeros((animals, occasions), dtype=np.int8)
    codes[np.arange(animals), first] = state + 1
    living = np.ones(animals, dtype=bool)
    for t in range(occasions - 1):
        dies, moves, shows = rng.random((3, animals))
        living &= (first > t) | (dies < alive[t, state])
        active = living & (first <= t)
        rungs = ladder[t, state]
        state = np.where(active, (moves[:, None] * rungs[:, -1:] >= rungs).sum(axis=1), state)
        found = active & (shows < seen[t, state])
        codes[found, t + 1] = state[found] + 1
    return Histories(
        codes=codes,
        counts=np.ones(animals, dtype=np.int64),
        released=np.ones(animals, dtype=bool),
        states=tuple(states),
        times=first_occasion + np.arange(occasions, dtype=float),
        labels=[f"animal {number}" for number in range(1, animals + 1)],
        source="simulated histories",
        notes=("These histories are simulated.",),
    )
