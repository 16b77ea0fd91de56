"""The figures of an expanded life cycle, summed back to its declared stages.

The substages of a stage are weighted by their stable shares. A matrix summed in this way keeps its
λ and its stable structure.
"""

import numpy as np

from estim.arrays import Floats
from estim.matrix.growth import asymptotics
from estim.matrix.perturbation import rate_names
from estim.vital_rates import RateSeries, RateStack


class Summing:
    """Every array has a leading axis for the draws of the `rates`, or any other if there is one
    draw. `within` is each substage's share of its stage."""

    def __init__(self, rates: RateStack, stable: Floats | None = None) -> None:
        self._rates, self._cycle = rates, rates.life_cycle
        self._firsts = np.flatnonzero(np.diff(self._cycle.stage_of, prepend=-1))
        # How many times each declared birth is paid in all. Its shares by class make one.
        cycle, classes = self._cycle, 1.0
        if cycle.share_of is not None:
            classes = len(set(cycle.share_of)) / len(set(cycle.declared.birth_table[:, 0]))
        self._multiples = np.bincount(cycle.birth_of, cycle.birth_weights) / classes
        stable = asymptotics(rates.projections()).stable if stable is None else stable
        # The small addition gives equal weights within a stage that is empty in the long run.
        stable = np.nan_to_num(stable) + 1e-15
        self.within: Floats = stable / self.totals(stable)[:, self._cycle.stage_of]
        # Moves count by their survivors.
        survivors = (rates.survival + 1e-200) * self.within
        self._of_survivors = survivors / self.totals(survivors)[:, self._cycle.stage_of]

    def totals(self, values: Floats, axis: int = -1) -> Floats:
        return np.add.reduceat(values, self._firsts, axis=axis)

    def means(self, values: Floats) -> Floats:
        return self.totals(values * self.within)

    def matrices(self, matrices: Floats) -> Floats:
        """What an animal of each stage, in its stable mix, contributes to each."""
        return self.totals(self.totals(matrices * self.within[:, None]), axis=1)

    def cell_totals(self, flat: Floats) -> Floats:
        """For elasticities, which are by cell, row after row."""
        cells = flat.reshape(len(flat), len(self._cycle.stages), -1)
        return self.totals(self.totals(cells), axis=1).reshape(len(flat), -1)

    def cell_slopes(self, flat: Floats) -> Floats:
        """For sensitivities: what is added to a stage joins it in its stable mix."""
        return self.cell_totals(flat * self.within.repeat(len(self._cycle.stages), axis=1))

    def rate_totals(self, values: Floats) -> Floats:
        """For elasticities, which are in the order of `rate_names`."""
        cycle, declared = self._cycle, self._cycle.declared
        stage = {
            name: declared.stages[n] for name, n in zip(cycle.stages, cycle.stage_of, strict=True)
        }
        names, births = rate_names(declared), len(cycle.births)
        others = rate_names(cycle)[: values.shape[1] - births]
        owners = [names.index((rate, stage[at], to and stage[to])) for rate, at, to in others]
        owners += (len(names) - len(declared.births) + cycle.birth_of).tolist()
        return values @ np.eye(len(names))[owners]

    def rate_slopes(self, slopes: Floats) -> Floats:
        """For sensitivities: a rate changes by as much in every substage, and more daughters are
        shared among the classes as the others are."""
        births, daughters = self._cycle.birth_of, self._rates.daughters + 1e-300
        shares = daughters / self._daughters(daughters)[:, births]
        others = np.ones((len(shares), slopes.shape[1] - len(births)))
        return self.rate_totals(slopes * np.hstack([others, shares]))

    def rate_means(self, values: Floats) -> Floats:
        """For the rates themselves, in the order of `rate_names`."""
        cycle = self._cycle
        origins = [
            cycle.stages.index(at) for rate, at, _ in rate_names(cycle) if rate == "transition"
        ]
        of_births = np.tile(1 / self._multiples[cycle.birth_of], (len(self.within), 1))
        weights = np.hstack([self.within, self._of_survivors[:, origins], of_births])
        return self.rate_totals(values * weights)

    def rates(self) -> RateStack:
        """The mean rates of each declared stage."""
        rates = self._rates
        moves = self.totals(self.totals(self._of_survivors[..., None] * rates.transition), axis=1)
        daughters = self._daughters(rates.daughters)
        return RateStack(self._cycle.declared, self.means(rates.survival), moves, daughters)

    def _daughters(self, daughters: Floats) -> Floats:
        return daughters @ np.eye(len(self._multiples))[self._cycle.birth_of] / self._multiples


def by_declared_stage(rates: RateStack) -> RateStack:
    return Summing(rates).rates() if rates.life_cycle.is_expanded else rates


def declared_draws(draws: RateSeries) -> RateStack:
    """Each run of a series of one step, as a draw of the rates of the declared stages."""
    return RateStack.joined([by_declared_stage(block.stack()) for block in draws.blocks()])
