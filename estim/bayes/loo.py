"""The likelihood of each animal, and leave-one-out cross-validation (Vehtari et al. 2017)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import logsumexp

from estim.arrays import Floats, distinct
from estim.bayes.sampling import quiet
from estim.display import Plotted, Shown
from estim.inference.arviz_containers import arviz, bundle
from estim.messages import counted
from estim.notes import Caution
from estim.recapture.compiled.likelihood import deviances
from estim.recapture.likelihood import Model

_RELIABLE_K = 0.7


class Pointwise:
    """The log-likelihood of each animal, which is a sum over the cells of the tally that it uses.

    Animals that use the same cells are of one kind. `values` is by chain, draw and kind, and `kind`
    gives that of each animal.
    """

    def __init__(self, model: Model, coefficients: Floats, shape: tuple[int, int]) -> None:
        histories, tally = model.setting.histories, model.tally
        self._labels, self._counts, animal_of_row = histories.about.distinct_animals()
        rows = animal_of_row[tally.rows]
        size = (len(self._counts), model.counts.shape[1])
        uses = sparse.csr_array((np.full(len(rows), tally.amounts), (rows, tally.cell)), size)
        # Histories that use the same cells get the same random sum.
        kind, firsts = distinct([uses @ np.random.default_rng(0).random(size[1])], size[0])
        self.kind, uses = np.repeat(kind, self._counts), uses[firsts]
        logs, values = np.zeros(size[1]), np.zeros((len(coefficients), len(firsts)))
        for draw, point in enumerate(coefficients):
            deviances(model.layout, np.array([point]), model.counts, logs)
            values[draw] = uses @ logs
        self.values = values.reshape(*shape, -1)

    @property
    def animals(self) -> list[str]:
        """Their names. Those that share a label are numbered."""
        names = pd.Series(np.repeat(self._labels, self._counts))
        numbers = names.groupby(names).cumcount() + 1
        return names.mask(names.duplicated(keep=False), names + ", " + numbers.astype(str)).tolist()

    def by_animal(self) -> xr.DataArray:
        coords = {"chain": range(len(self.values)), "draw": range(self.values.shape[1])}
        return xr.DataArray(self.values[..., self.kind], coords | {"animal": self.animals})


class Loo(Shown, Plotted):
    """`table` has a row for each animal.

    Attributes
    ----------
    elpd, se, effective_parameters
        The summed log density of each animal given the others, its error, and how far it falls
        short of the fit to all of them.
    """

    drawn_by = "bayes.pareto"

    def __init__(self, pointwise: Pointwise) -> None:
        values = pointwise.values
        varies = np.ptp(values, axis=(0, 1)) > 1e-10
        elpd, shapes = values[0, 0].copy(), np.zeros(len(varies))
        data = xr.Dataset({"history": (("chain", "draw", "kind"), values[..., varies])})
        with quiet():
            groups = bundle({"posterior": data.mean("kind"), "log_likelihood": data})
            result = arviz().loo(groups, pointwise=True)
        elpd[varies] = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
        shapes[varies] = result.pareto_k
        fitted = logsumexp(values, axis=(0, 1)) - np.log(values[..., 0].size)
        each = pointwise.kind
        self.table = pd.DataFrame(
            {"animal": pointwise.animals, "elpd": elpd[each], "pareto_k": shapes[each]}
        )
        self.elpd, self.se = float(elpd[each].sum()), float(np.sqrt(len(each) * elpd[each].var()))
        self.effective_parameters = float((fitted - elpd)[each].sum())
        self.doubtful = int((shapes[each] > _RELIABLE_K).sum())
        if self.doubtful:
            text = (
                "LOO is unreliable for {animals}, on which the posterior rests heavily (Pareto k "
                "above {limit})."
            )
            animals = counted(self.doubtful, "animal")
            self.notes = (Caution("loo_unreliable", text, animals=animals, limit=_RELIABLE_K),)

    def summary(self) -> pd.DataFrame:
        """The totals."""
        names = ("elpd", "se", "effective_parameters", "doubtful")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def headline(self) -> str:
        return f"Leaving out each of {counted(len(self.table), 'animal')}"
