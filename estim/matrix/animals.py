"""Populations of whole animals, each of which lives, moves and breeds by chance."""

import numpy as np

from estim.arrays import Ints
from estim.vital_rates import Course

# A stage is held at this many animals, which keeps the counts within 64 bits.
CEILING = 10**14
OFFSPRING = ("poisson", "single")


def follow_animals(course: Course, initial: Ints, offspring: str, rng: np.random.Generator) -> Ints:
    """The animals by run, occasion and stage, from `initial` on.

    Survival is binomial and moves are multinomial. A parent's daughters are Poisson, or for
    "single" offspring as near to the mean as whole numbers allow: 0.46 means one with that chance.
    """
    cycle, (runs, steps, size) = course.life_cycle, course.survival.shape
    counts = np.zeros((runs, steps + 1, size), dtype=np.int64)
    counts[:, 0] = initial
    for t in range(steps):
        now, survival = counts[:, t], course.survival[:, t]
        # Published matrices can have survival above 1. The excess is kept as extra animals.
        left = rng.binomial(now, survival.clip(max=1)) + rng.poisson(
            now * (survival - 1).clip(min=0)
        )
        arrived, chance_left = np.zeros_like(now), np.ones(now.shape)
        for move, (origin, to) in enumerate(cycle.move_table):
            chance, movers = course.moves[:, t, move], left[:, origin].copy()
            if origin in cycle.move_table[move + 1 :, 0]:
                share = chance / np.maximum(chance_left[:, origin], 1e-300)
                movers = rng.binomial(movers, share.clip(0, 1))
            arrived[:, to] += movers
            left[:, origin] -= movers
            chance_left[:, origin] -= chance
        counts[:, t + 1] = arrived
        for birth, (into, parent, on_entering) in enumerate(cycle.birth_table):
            parents, each = (
                (arrived if on_entering else now)[:, parent],
                course.daughters[:, t, birth],
            )
            if offspring == "poisson":
                counts[:, t + 1, into] += rng.poisson(np.minimum(parents * each, CEILING))
            else:
                sure = np.minimum(parents * np.floor(each), CEILING).astype(np.int64)
                counts[:, t + 1, into] += sure + rng.binomial(parents, each % 1)
        np.minimum(counts[:, t + 1], CEILING, out=counts[:, t + 1])
    return counts
