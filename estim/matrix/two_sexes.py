"""Births that need both sexes (Caswell 2001, chapter 17).

Males have the stages and the moves of the females, with rates of their own, and a mated female has
as many sons as daughters. Births depend on the ratio of the sexes and not on their number, so the
population still settles to a stable structure and a steady growth.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, for_kernel
from estim.kernels import inner, kernel
from estim.vital_rates import RateSeries

PAIRINGS = ("minimum", "harmonic")
_MOST_ROUNDS, _SETTLED = 20_000, 1e-10


class Pairing(NamedTuple):
    """With F females and M males that breed, and m `mates` for each male, births are multiplied by
    min(1, mM/F), or if `harmonic` by 2mM/(F + mM).

    Animals pair within a pool. `breeders` is the mask of each pool's breeding stages, and `pool_of`
    gives the pool of each birth.
    """

    breeders: Floats
    pool_of: Ints
    mates: float
    harmonic: bool

    def factors(self, females: Floats, males: Floats) -> Floats:
        """By run and birth, from the animals by run and stage."""
        by_pool = (for_kernel(sex @ self.breeders.T) for sex in (females, males))
        return _factors(*by_pool, self.mates, self.harmonic)[:, self.pool_of]

    def through(
        self, females: RateSeries, males: RateSeries, in_sequence: bool
    ) -> tuple[Floats, Floats]:
        """The factors by run, step and birth, and the last structure by run, sex and stage.

        Expected numbers are followed through the steps if those come `in_sequence`, from the stable
        structure of their mean. Otherwise each step goes on until the structure is stable.
        """
        cycle = females.life_cycle
        pairs = (females.survival, males.survival), (females.moves, males.moves)
        survival, moves = (for_kernel(np.stack(np.broadcast_arrays(*pair), 2)) for pair in pairs)
        rates: list[Floats] = [survival, moves, for_kernel(females.daughters)]
        tables = [cycle.move_table, cycle.birth_table]
        structure = np.ones((len(survival), 2, len(cycle.stages)))
        if in_sequence:
            means = [rate.mean(axis=1, keepdims=True) for rate in rates]
            _follow(*means, *tables, self, structure, True)
        factors = _follow(*rates, *tables, self, structure, not in_sequence)
        return factors[..., self.pool_of], structure


@inner
def _factor(females: float, males: float, mates: float, harmonic: bool) -> float:
    offered = mates * males
    if not offered > 0:
        return 0.0
    return 2 * offered / (females + offered) if harmonic else offered / max(females, offered)


@kernel
def _factors(females: Floats, males: Floats, mates: float, harmonic: bool) -> Floats:
    factors = np.empty_like(females)
    for run in range(len(factors)):
        for pool in range(females.shape[1]):
            factors[run, pool] = _factor(females[run, pool], males[run, pool], mates, harmonic)
    return factors


@kernel
def _follow(
    survival: Floats,
    moves: Floats,
    daughters: Floats,
    routes: Ints,
    births: Ints,
    pairing: Pairing,
    structures: Floats,
    settles: bool,
) -> Floats:
    """The factors by run, step and pool. `survival` and `moves` are by run, step, sex and column,
    and the `structures` are changed in place.

    A stable structure is found by power iteration. Each round keeps a part of the old structure, so
    that a periodic life cycle settles too.
    """
    runs, steps, _, stages = survival.shape
    factors = np.zeros((runs, steps, len(pairing.breeders)))
    kept = 0.25 if settles else 0.0
    arrived, after = np.zeros((2, stages)), np.zeros((2, stages))
    for run in range(runs):
        now = structures[run]
        for t in range(steps):
            if settles:
                now[:] = 0.5 / stages
            for _ in range(_MOST_ROUNDS if settles else 1):
                for pool in range(len(pairing.breeders)):
                    females = males = 0.0
                    for s in range(stages):
                        females += pairing.breeders[pool, s] * now[0, s]
                        males += pairing.breeders[pool, s] * now[1, s]
                    factors[run, t, pool] = _factor(females, males, pairing.mates, pairing.harmonic)
                total = 0.0
                for sex in range(2):
                    for s in range(stages):
                        arrived[sex, s] = 0.0
                    for m in range(len(routes)):
                        alive = now[sex, routes[m, 0]] * survival[run, t, sex, routes[m, 0]]
                        arrived[sex, routes[m, 1]] += alive * moves[run, t, sex, m]
                    for s in range(stages):
                        after[sex, s] = arrived[sex, s]
                        total += arrived[sex, s]
                for b in range(len(births)):
                    mothers = arrived[0, births[b, 1]] if births[b, 2] else now[0, births[b, 1]]
                    born = mothers * daughters[run, t, b] * factors[run, t, pairing.pool_of[b]]
                    after[0, births[b, 0]] += born
                    after[1, births[b, 0]] += born
                    total += 2 * born
                if not total > 0:
                    break
                change = 0.0
                for sex in range(2):
                    for s in range(stages):
                        share = kept * now[sex, s] + (1 - kept) * after[sex, s] / total
                        change += abs(share - now[sex, s])
                        now[sex, s] = share if share > 1e-200 else 0.0
                if change < _SETTLED:
                    break
    return factors
