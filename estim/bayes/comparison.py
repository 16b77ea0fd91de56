"""Posteriors ranked by LOO, and stacked (Yao et al. 2018)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.bayes.posterior import Posterior
from estim.display import Plotted
from estim.inference.criteria import Ranked
from estim.messages import InputError, counted, listed
from estim.notes import Note
from estim.recapture.comparison import same_data
from estim.recapture.draws import Sample

_LEAST_WEIGHT = 0.001
_WITHIN_YEARS = "LOO asks how well another animal of the same years is predicted, not another year."


class PosteriorSet(Ranked[Posterior], Plotted):
    """Posteriors, best first, as returned by `estim.compare_posteriors`. `project` takes the set,
    and draws from each by its stacking weight."""

    drawn_by = "bayes.comparison"

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        if not posteriors or not all(isinstance(posterior, Posterior) for posterior in posteriors):
            raise InputError("Give a list of posteriors of multistate models, from fit_posterior.")
        settings = [posterior.fit.model.setting for posterior in posteriors]
        if not all(same_data(settings[0], setting) for setting in settings):
            raise InputError(
                "The posteriors differ in their histories, life cycle or fixed rates, so they "
                "cannot be compared. Sample models from one call of fit_models."
            )
        super().__init__(posteriors, [-posterior.loo.elpd for posterior in posteriors])
        terms = np.array([posterior.loo.table["elpd"] for posterior in self])
        self._weight, self._gaps = _stacking(terms), terms[0] - terms
        notes: list[str] = []
        for posterior in self:
            notes += filter(None, [posterior.alarm, *posterior.loo.notes])
        if any(posterior.years.rates for posterior in self):
            notes.append(Note("loo_within_years", _WITHIN_YEARS))
        self.notes = tuple(dict.fromkeys(notes))

    @property
    def best(self) -> Posterior:
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model: its LOO, its gap behind the best, its weight and its checks."""
        names = pd.DataFrame(
            {"model": posterior.fit.name, "random_years": listed(posterior.years.rates) or None}
            for posterior in self
        )
        gap_se = np.sqrt(self._gaps.shape[1] * self._gaps.var(axis=1))
        totals = pd.concat([posterior.loo.summary() for posterior in self], ignore_index=True)
        table = names.join(totals).assign(gap=self._gaps.sum(axis=1), gap_se=gap_se)
        table["weight"] = self._weight
        table["max_r_hat"] = [posterior.max_r_hat for posterior in self]
        return table.assign(divergences=[posterior.divergences for posterior in self])

    def samples(self) -> list[tuple[Sample, float]]:
        kept = np.where(self._weight >= _LEAST_WEIGHT, self._weight, 0)
        pairs = zip(self, (kept / kept.sum()).tolist(), strict=True)
        return [(posterior.samples()[0][0], weight) for posterior, weight in pairs if weight]

    def _part(self, members: list[Posterior]) -> "PosteriorSet":
        return PosteriorSet(members)

    def _joined(self, other: "PosteriorSet") -> "PosteriorSet":
        return PosteriorSet(list(dict.fromkeys([*self, *other])))

    def summary(self) -> pd.DataFrame:
        """`table`, without its empty columns."""
        return self.table.dropna(axis=1, how="all")

    def headline(self) -> str:
        return f"{counted(len(self), 'posterior')}, ranked by leaving out one animal at a time"


def _stacking(terms: Floats) -> Floats:
    """The weights of the mixture with the best summed log density, by EM over the distinct animals.
    `terms` are each model's LOO log densities, by model and animal."""
    kinds, counts = np.unique(terms, axis=1, return_counts=True)
    densities, weights = np.exp(kinds - kinds.max(axis=0)), np.full(len(terms), 1 / len(terms))
    for _ in range(200_000):
        factors = densities @ (counts / (weights @ densities)) / counts.sum()
        if (factors.max() - 1) * counts.sum() < 1e-5:  # a bound on what is left to gain
            break
        weights *= factors
    return weights
