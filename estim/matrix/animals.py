"""One step of a population: of whole animals by chance, or of their expectation.

Every array has a row for each run. Animals and survival are by stage, moves by row of the life
cycle's `move_table`, and daughters by row of its `birth_table`.
"""

import math
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, for_kernel
from estim.kernels import inner, kernel
from estim.lifecycle import LifeCycle

# A stage is held at this many animals, which keeps the counts exact.
MOST_ANIMALS = 10**14
OFFSPRING = ("poisson", "single", "expected")
# A count with a larger mean than this comes from a series expansion, and not from a search.
_LARGE_MEAN = 20.0


class Routes(NamedTuple):
    """The `move_table` and the `birth_table` of a life cycle."""

    moves: Ints
    births: Ints

    @classmethod
    def of(cls, cycle: LifeCycle, with_males: bool = False) -> "Routes":
        """Males have a second copy of the stages and the moves, and each birth also gives sons."""
        moves, births, stages = cycle.move_table, cycle.birth_table, len(cycle.stages)
        if not with_males:
            return cls(moves, births)
        sons = births + np.array([stages, 0, 0])
        return cls(np.vstack([moves, moves + stages]), np.vstack([births, sons]))


def animals_after_step(
    routes: Routes,
    animals: Floats,
    survival: Floats,
    moves: Floats,
    daughters: Floats,
    offspring: str,
    rng: np.random.Generator | None,
) -> Floats:
    """A step of a multitype branching process (Caswell 2001, chapter 15).

    Survival is binomial and moves are multinomial. A parent's daughters are Poisson, or for
    "single" `offspring` as near to the mean as whole numbers allow: 0.46 means one with that
    chance. "expected" leaves all of that chance out.

    Each count is the quantile of its distribution at one normal score. So the same `rng` gives the
    same luck under other rates, and a higher survival never leaves fewer survivors.
    """
    by_column = [for_kernel(part.T) for part in (animals, survival, moves, daughters)]
    if offspring == "expected" or rng is None:
        return _expected(*by_column, *routes).T
    scores = rng.standard_normal((len(routes.moves) + len(routes.births), len(animals)))
    return _by_chance(*by_column, *routes, scores, offspring == "single").T


@kernel
def _expected(
    now: Floats, survival: Floats, moves: Floats, daughters: Floats, routes: Ints, births: Ints
) -> Floats:
    """The product of each run's matrix and its animals. Here each array has a column for a run."""
    arrived, runs = np.zeros(now.shape), now.shape[1]
    for move in range(len(routes)):
        origin, to = routes[move, 0], routes[move, 1]
        for run in range(runs):
            arrived[to, run] += now[origin, run] * survival[origin, run] * moves[move, run]
    after = arrived.copy()
    for birth in range(len(births)):
        into, parents = births[birth, 0], _parents(births[birth], now, arrived)
        for run in range(runs):
            after[into, run] += parents[run] * daughters[birth, run]
    return after


@kernel
def _by_chance(
    now: Floats,
    survival: Floats,
    moves: Floats,
    daughters: Floats,
    routes: Ints,
    births: Ints,
    scores: Floats,
    single: bool,
) -> Floats:
    """Whole animals after a step. Each array has a column for a run.

    A multinomial is a chain of binomials, each on the survivors that have not yet moved, and the
    last move takes the rest. So a stage needs one of the `scores` for each of its moves: the first
    decides survival. The scores of the births follow.
    """
    arrived, runs = np.zeros(now.shape), now.shape[1]
    waiting, chance_left = np.zeros(runs), np.zeros(runs)
    for move in range(len(routes)):
        origin, to = routes[move, 0], routes[move, 1]
        is_first = move == 0 or routes[move - 1, 0] != origin
        is_last = move == len(routes) - 1 or routes[move + 1, 0] != origin
        for run in range(runs):
            if is_first:
                waiting[run] = _successes(
                    now[origin, run], survival[origin, run], scores[move, run]
                )
                chance_left[run] = 1.0
            movers = waiting[run]
            if not is_last:
                share = min(moves[move, run] / max(chance_left[run], 1e-300), 1.0)
                movers = _successes(movers, share, scores[move + 1, run])
            arrived[to, run] += movers
            waiting[run] -= movers
            chance_left[run] -= moves[move, run]
    after = arrived.copy()
    for birth in range(len(births)):
        into, parents = births[birth, 0], _parents(births[birth], now, arrived)
        for run in range(runs):
            mean, score = daughters[birth, run], scores[len(routes) + birth, run]
            if single:
                certain = np.floor(mean)
                born = parents[run] * certain + _successes(parents[run], mean - certain, score)
            else:
                born = _count(parents[run] * mean, 0.0, score)
            after[into, run] += born
    return after


@inner
def _parents(birth: Ints, now: Floats, arrived: Floats) -> Floats:
    """By run, the animals that a row of the `birth_table` is paid for."""
    parent, on_entering = birth[1], birth[2]
    return arrived[parent] if on_entering else now[parent]


@inner
def _successes(trials: float, chance: float, score: float) -> float:
    """The binomial quantile at a normal score. A published matrix can have a survival above 1, and
    the excess is then kept, as Poisson extras."""
    if chance >= 1:
        return trials + _count(trials * (chance - 1), 0.0, score)
    if chance > 0.5:
        return trials - min(_count(trials * (1 - chance), 1 - chance, -score), trials)
    return min(_count(trials * chance, chance, score), trials)


@inner
def _count(mean: float, p: float, z: float) -> float:
    """The quantile, at the normal score z, of the binomial with this mean and a chance p of at most
    a half. For p = 0 it is the Poisson.

    A small mean is inverted exactly, by summing the probabilities from 0 upwards. A large one has
    the Cornish–Fisher expansion to second order (Giles 2016), which is out by one animal at under
    0.3% of the scores.
    """
    q = 1 - p
    if not mean > 0:
        return 0.0
    if mean > _LARGE_MEAN:
        sd = math.sqrt(mean * q)
        first = (2 + 2 * p + (q - p) * z * z) / 6
        second = ((14 * p * q - 2) * z - (1 + 2 * p * q) * z * z * z) / (72 * sd)
        return max(np.floor(mean + sd * z + first + second), 0.0)
    wanted = math.erfc(-z / math.sqrt(2)) / 2
    probability = math.exp(mean / p * math.log1p(-p) if p > 1e-12 else -mean)
    count, below = 0.0, probability
    while below < wanted and probability > 1e-18:
        probability *= (mean - count * p) / ((count + 1) * q)
        count += 1
        below += probability
    return count
