"""The tables that a run reports about its set of models."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estim.inference.parallel import parallel_map
from estim.messages import Caution, listed

if TYPE_CHECKING:
    from estim.recapture.fit import Fit
    from estim.recapture.model_set import ModelSet

_POINTS = 21


class SelectionTables:
    """`predict` gives the values of some covariates. The others get their fitted range."""

    def __init__(
        self, models: "ModelSet", predict: Mapping[str, Sequence[float]], workers: int | None
    ) -> None:
        self.models, self._workers = models, workers
        values = {
            name: np.linspace(*ends, _POINTS) for name, ends in models.fitted_ranges().items()
        }
        self._unused = [name for name in predict if name not in values and "(" not in name]
        frames, self._outside = [], []
        for name, own in (values | dict(predict)).items():
            table = models.predict(**{name: own})
            if name in predict and table["extrapolated"].any():
                self._outside.append(name)
            labels = pd.DataFrame({"covariate": name, "value": table.iloc[:, 0]})
            frames.append(labels.join(table.iloc[:, 1:]))
        self.predictions = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    @cached_property
    def rates(self) -> list[pd.DataFrame | None]:
        """The rates of each model, best first; None for one that did not converge."""
        supported = [fit for fit, _ in self.models.supported()]

        def table(fit: "Fit") -> pd.DataFrame | None:
            if not fit.converged:
                return None
            return fit.rates if fit in supported else fit.quick_rates()

        return parallel_map(table, list(self.models), workers=self._workers, label="Intervals")

    @cached_property
    def summaries(self) -> dict[str, pd.DataFrame]:
        """The tables about the set as a whole, by their keys in results.json."""
        models, tables = self.models, {}
        if tests := models.goodness_of_fit:
            tables["goodness_of_fit"] = tests.table
            tables["goodness_of_fit_by_occasion"] = tests.by_occasion
        return tables | {
            "effects": models.effects,
            "averaged_rates": models.rates,
            "predictions": self.predictions,
            "likelihood_ratio_tests": models.likelihood_ratio_tests,
            "analysis_of_deviance": models.analysis_of_deviance,
            "process_variance": models.process_variance,
        }

    @cached_property
    def notes(self) -> list[str]:
        notes = list(self.models.notes)
        if self._unused:
            notes.append(
                f"No averaged model uses {listed(self._unused)}, so its predictions are flat."
            )
        if self._outside:
            names = listed(self._outside)
            notes.append(
                Caution(f"Some predictions are for values of {names} beyond those fitted.")
            )
        tested = set(self.summaries["analysis_of_deviance"]["rate"])
        for design in self.models.best.solution.model.designs:
            names = listed(lag.column for lag in sorted(design.formula.lags))
            if names and "time" not in design.formula.variables and design.rate not in tested:
                notes.append(
                    f"The best model's {design.rate} follows {names}, and its errors assume that "
                    "nothing else varies between years. For an analysis of deviance, also list a "
                    "formula with time in its place, and one with neither."
                )
        return notes
