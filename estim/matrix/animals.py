"""One step of a population: of whole animals by chance, or of their expectation.

Every array has a row for each run. Animals and survival are by stage, moves by row of the life
cycle's `move_table`, and daughters by row of its `birth_table`.
"""

import numpy as np

from estim.arrays import Floats, Ints, for_kernel
from estim.kernels import kernel
from estim.lifecycle import LifeCycle

# A stage is held at this many animals, which keeps the counts exact.
MOST_ANIMALS = 10**14
OFFSPRING = ("poisson", "single", "expected")


def animals_after_step(
    cycle: LifeCycle,
    animals: Floats,
    survival: Floats,
    moves: Floats,
    daughters: Floats,
    offspring: str,
    rng: np.random.Generator,
) -> Floats:
    """A step of a multitype branching process (Caswell 2001, chapter 15).

    Survival is binomial and moves are multinomial. A parent's daughters are Poisson, or for
    "single" `offspring` as near to the mean as whole numbers allow: 0.46 means one with that
    chance. "expected" leaves all of that chance out.
    """
    if offspring == "expected":
        by_column = (for_kernel(part.T) for part in (animals, survival, moves, daughters))
        return _expected(*by_column, cycle.move_table, cycle.birth_table).T
    arrived = _moved(cycle, _survivors(animals, survival, rng), moves, rng)
    return arrived + _young(cycle, animals, arrived, daughters, offspring, rng)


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
        into, parent, on_entering = births[birth, 0], births[birth, 1], births[birth, 2]
        parents = arrived[parent] if on_entering else now[parent]
        for run in range(runs):
            after[into, run] += parents[run] * daughters[birth, run]
    return after


def _survivors(animals: Floats, survival: Floats, rng: np.random.Generator) -> Ints:
    """A published matrix can have a survival above 1. The excess is kept, as Poisson extras."""
    survivors = rng.binomial(animals.astype(np.int64), survival.clip(max=1))
    if survival.max() > 1:
        survivors += rng.poisson(animals * (survival - 1).clip(min=0))
    return survivors


def _moved(cycle: LifeCycle, survivors: Ints, moves: Floats, rng: np.random.Generator) -> Floats:
    """The survivors by the stage that they arrive in. A multinomial is drawn as a chain of
    binomials, each on the animals that have not yet moved, and the last move takes the rest."""
    routes, waiting = cycle.move_table, survivors.copy()
    arrived, chance_left = np.zeros(waiting.shape), np.ones(waiting.shape)
    for move, (origin, to) in enumerate(routes):
        movers = waiting[:, origin].copy()
        is_last_move = origin not in routes[move + 1 :, 0]
        if not is_last_move:
            share = moves[:, move] / np.maximum(chance_left[:, origin], 1e-300)
            movers = rng.binomial(movers, share.clip(0, 1))
        arrived[:, to] += movers
        waiting[:, origin] -= movers
        chance_left[:, origin] -= moves[:, move]
    return arrived


def _young(
    cycle: LifeCycle,
    before: Floats,
    arrived: Floats,
    daughters: Floats,
    offspring: str,
    rng: np.random.Generator,
) -> Floats:
    """The daughters by the stage that they are born into. Their parents are those counted `before`
    the step, or for births on entering a stage those that have `arrived` in it."""
    into, parent, on_entering = cycle.birth_table.T
    parents = before[:, parent]
    if on_entering.any():
        parents = np.where(on_entering, arrived[:, parent], parents)
    if offspring == "single":
        certain = parents * np.floor(daughters)
        by_birth = certain + rng.binomial(parents.astype(np.int64), daughters % 1)
    else:
        by_birth = parents * daughters
    young = by_birth @ np.eye(before.shape[1])[into]
    if offspring == "poisson":
        born = np.unique(into)
        young[:, born] = rng.poisson(young[:, born].clip(max=MOST_ANIMALS))
    return young
