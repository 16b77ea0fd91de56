"""The one projection of numbers: whole animals by chance, or their expectation."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, for_kernel, positions
from estim.kernels import kernel
from estim.matrix.density import Feedback
from estim.vital_rates import RateSeries

# A stage is held at this many animals, which keeps the counts exact.
CEILING = 10**14
OFFSPRING = ("poisson", "single", "expected")


class Controls(NamedTuple):
    """What acts on a population beside its rates. `feedback` is by run and `habitat`, a factor on
    its capacity, by step. At the end of each step the animals in `added` arrive or leave, and then
    the `quota`, by run and step, is taken from the stages in their `shares`."""

    feedback: Feedback | None
    habitat: Floats
    added: Floats
    quota: Floats
    shares: Floats


def follow_animals(
    series: RateSeries,
    initial: Floats,
    offspring: str,
    rng: np.random.Generator,
    controls: Controls | None = None,
) -> Floats:
    """The animals by run, occasion and stage, from `initial` on.

    Survival is binomial and moves are multinomial. A parent's daughters are Poisson, or for
    "single" offspring as near to the mean as whole numbers allow: 0.46 means one with that chance.
    "expected" leaves all of that chance out. No stage ever gives up more animals than it holds.
    """
    runs, steps, size = series.survival.shape
    counts = np.empty((steps + 1, size, runs)).swapaxes(1, 2)  # runs lie side by side in memory
    counts[0] = initial
    tables = series.life_cycle.move_table, series.life_cycle.birth_table
    changed = set(positions(controls.added.any(axis=1)) if controls else ())
    taken = positions(controls.shares) if controls else []
    for t in range(steps):
        now, daughters = counts[t], series.daughters[:, t]
        if controls and (feedback := controls.feedback):
            feedback = feedback._replace(capacity=feedback.capacity * controls.habitat[t])
            daughters = daughters * feedback.factor(now @ feedback.counted)[:, None]
        if offspring == "expected":
            parts = now, series.survival[:, t], series.moves[:, t], daughters
            after = _expected(*(for_kernel(part.T) for part in parts), *tables).T
        else:
            arrived = _survivors(series, t, now, rng)
            after = arrived + _young(series, now, arrived, daughters, offspring, rng)
        if controls:
            if t in changed:
                after = (after + controls.added[t]).clip(min=0)
            for stage in taken:
                wanted = controls.quota[:, t] * controls.shares[stage]
                if offspring != "expected":
                    wanted = np.floor(wanted + rng.random(runs))
                after[:, stage] = np.maximum(after[:, stage] - wanted, 0)
        np.minimum(after, CEILING, out=counts[t + 1])
    return counts.swapaxes(0, 1)


@kernel
def _expected(
    now: Floats, survival: Floats, moves: Floats, daughters: Floats, routes: Ints, births: Ints
) -> Floats:
    """By stage, move or birth, and then by run."""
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


def _survivors(series: RateSeries, t: int, now: Floats, rng: np.random.Generator) -> Floats:
    routes, survival = series.life_cycle.move_table, series.survival[:, t]
    left = rng.binomial(now.astype(np.int64), survival.clip(max=1))
    if survival.max() > 1:  # published matrices can have that; the excess is kept as extra animals
        left += rng.poisson(now * (survival - 1).clip(min=0))
    arrived, chance_left = np.zeros(now.shape), np.ones(now.shape)
    for move, (origin, to) in enumerate(routes):
        chance, movers = series.moves[:, t, move], left[:, origin].copy()
        if origin in routes[move + 1 :, 0]:
            share = chance / np.maximum(chance_left[:, origin], 1e-300)
            movers = rng.binomial(movers, share.clip(0, 1))
        arrived[:, to] += movers
        left[:, origin] -= movers
        chance_left[:, origin] -= chance
    return arrived


def _young(
    series: RateSeries,
    now: Floats,
    arrived: Floats,
    daughters: Floats,
    offspring: str,
    rng: np.random.Generator,
) -> Floats:
    into, parent, on_entering = series.life_cycle.birth_table.T
    parents = now[:, parent]
    if on_entering.any():
        parents = np.where(on_entering, arrived[:, parent], parents)
    each = parents * daughters
    if offspring == "single":
        each = parents * np.floor(daughters) + rng.binomial(parents.astype(np.int64), daughters % 1)
    young = each @ np.eye(now.shape[1])[into]
    if offspring == "poisson":
        born = np.unique(into)
        young[:, born] = rng.poisson(young[:, born].clip(max=CEILING))
    return young
