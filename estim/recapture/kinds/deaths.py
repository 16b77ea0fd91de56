"""The check of fit of the kinds that record deaths: are they where the model expects them?

Observed and expected deaths are compared by the statistic of Freeman and Tukey (1950), whose
distribution comes from refitting simulated studies (Brooks, Catchpole and Morgan 2000).
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Floats, Ints
from estim.data.histories import Histories
from estim.inference.parallel import parallel_map
from estim.messages import InputError
from estim.recapture.goodness.components import REPLICATES, freeman_tukey, rescaled
from estim.recapture.goodness.result import GoodnessOfFit, ModelTest
from estim.recapture.kinds.base import FitToCheck, KindData
from estim.recapture.model.design import setting_of
from estim.recapture.model.edge_chances import FittedRates


class DeathTable(NamedTuple):
    """The deaths in the cells of one `test`, and the `meaning` of its failure."""

    test: str
    meaning: str
    observed: Floats
    expected: Floats

    @property
    def distance(self) -> float:
        return freeman_tukey(self.observed, self.expected)


class DeathData(KindData):
    def tests_of_fit(self, fit: FitToCheck, by: Sequence[str]) -> list[ModelTest]:
        tables = self._death_tables(fit.rates, self.histories, by)
        simulated = self._simulated_distances(fit, by, REPLICATES, len(tables))
        return [
            ModelTest(table.test, table.meaning, rescaled(table.distance, distances))
            for table, distances in zip(tables, simulated.T, strict=True)
        ]

    def bootstrap(
        self, fit: FitToCheck, tests: GoodnessOfFit, replicates: int
    ) -> tuple[float, Floats]:
        tables = self._death_tables(fit.rates, self.histories, tests.by)
        simulated = self._simulated_distances(fit, tests.by, replicates, len(tables))
        return sum(table.distance for table in tables), simulated.sum(axis=1)

    @abstractmethod
    def _death_tables(
        self, rates: FittedRates, data: Histories, by: Sequence[str]
    ) -> list[DeathTable]:
        """The tables of the real or of simulated histories, with cells for the groups in `by`."""

    def _simulated_distances(
        self, fit: FitToCheck, by: Sequence[str], replicates: int, tests: int
    ) -> Floats:
        """The statistic after a refit, as (studies, tests). A study without a fit is left out."""

        def distances(stream: np.random.SeedSequence) -> list[float]:
            study = self.simulate(fit.rates, np.random.default_rng(stream))
            try:
                rates, study = fit.refit(study)
                refitted = setting_of(rates.designs)
                assert isinstance(refitted, DeathData)
                return [table.distance for table in refitted._death_tables(rates, study, by)]
            except InputError:
                return []

        streams = np.random.SeedSequence(fit.seed).spawn(replicates)
        rows = parallel_map(distances, streams, workers=fit.workers, label="Checking deaths")
        return np.reshape([row for row in rows if row], (-1, tests))


def deaths_by_interval(data: Histories) -> Ints:
    """As (histories, intervals)."""
    assert data.died is not None
    return np.where(data.died[:, None] == np.arange(data.occasions - 1), data.counts[:, None], 0)


def group_columns(data: Histories, by: Sequence[str]) -> list[NDArray[Any]]:
    return [trait.values for trait in data.traits if trait.name in by]
