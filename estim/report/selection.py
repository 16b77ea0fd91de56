"""The tables that a run reports about its set of models."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estim.inference.parallel import Workers, local, parallel_map
from estim.notes import Caution

if TYPE_CHECKING:
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

_POINTS = 21
_MOST_PROFILES = 400


class SelectionTables:
    """`predict` gives the values of some covariates. The others get their fitted range."""

    def __init__(
        self, models: "ModelSet", predict: Mapping[str, Sequence[float]], workers: Workers
    ) -> None:
        self.models = models
        self._workers = workers
        self._prediction_notes: list[str] = []
        self.predictions = self._predict(predict)

    @cached_property
    def rates(self) -> list[pd.DataFrame | None]:
        """The rates of each model, best first; None for one that did not converge."""
        supported = [fit for fit, _ in self.models.supported()]

        def table(fit: "Fit") -> pd.DataFrame | None:
            if not fit.converged:
                return None
            return fit.rates if fit in supported else fit.quick_rates()

        workers = local(self._workers)
        return parallel_map(table, list(self.models), workers=workers, label="Intervals")

    @cached_property
    def summaries(self) -> dict[str, pd.DataFrame]:
        """The tables about the set as a whole, by their keys in results.json."""
        models = self.models
        tables = {}
        if tests := models.goodness_of_fit:
            tables["goodness_of_fit"] = tests.table
            tables["goodness_of_fit_by_occasion"] = tests.by_occasion
        return tables | {
            "effects": models.effects,
            "averaged_rates": models.rates,
            "predictions": self.predictions,
            "likelihood_ratio_tests": models.likelihood_ratio_tests,
            "covariate_tests": models.covariate_tests,
            "analysis_of_deviance": models.analysis_of_deviance,
            "process_variance": models.process_variance,
        }

    @cached_property
    def notes(self) -> list[str]:
        from estim.glmm.covariate_tests import unsupported

        models = self.models
        return [*models.notes, *self._prediction_notes, *unsupported(models.covariate_tests)]

    def _predict(self, asked: Mapping[str, Sequence[float]]) -> pd.DataFrame:
        from estim.recapture.estimates import conditions  # loads the likelihood

        supported, notes = self.models.supported(), self._prediction_notes
        ranges = conditions.fitted_ranges(supported)
        grids = {name: np.linspace(low, high, _POINTS) for name, (low, high) in ranges.items()}
        frames = []
        for name, values in (grids | dict(asked)).items():
            rates = conditions.responses(supported, {name: values}, flat=False)
            if not rates:
                notes.append(
                    f"No model within the cut-off uses {name}, so its predictions are flat."
                )
                rates = conditions.responses(supported, {name: values}, flat=True)
            if name not in asked and sum(rate.profiles_due for rate in rates) > _MOST_PROFILES:
                notes.append(
                    f"Predictions along {name} would need many slow profile intervals, and were "
                    f"left out. To get them, give values: predict = {{ {name} = [...] }}."
                )
                continue
            table = pd.concat([rate.table() for rate in rates], ignore_index=True)
            if table["extrapolated"].any():
                notes.append(Caution(f"Some predictions are for {name} beyond the values fitted."))
            labels = pd.DataFrame({"covariate": name, "value": table.iloc[:, 0]})
            frames.append(labels.join(table.iloc[:, 1:]))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
