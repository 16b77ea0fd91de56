"""All combinations of some formulas, fitted to one data set and ranked."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, product

import numpy as np
import pandas as pd

from estim.inference.ranking import Ranked
from estim.messages import Caution, InputError, choices, counted
from estim.recapture.design import Design
from estim.recapture.fit import Fit
from estim.recapture.model import Model
from estim.recapture.setting import Setting

CRITERIA = ("AIC", "AICc")
# Models this far from the best are left out of averages (Lawler et al. 2009).
CUT_OFF = 10.0


class ModelSet(Ranked[Fit]):
    """Fitted models, best first, as returned by `estim.fit_models`. Index it or loop over it."""

    def __init__(self, setting: Setting, fits: Sequence[Fit], criterion: str) -> None:
        scores = [getattr(fit, criterion.lower()) for fit in fits]
        if np.isnan(scores).all():
            raise InputError(
                f"No model can be ranked by {criterion}: each failed to converge or has too many "
                f"parameters for {counted(setting.histories.releases, 'release')}. Simplify them."
            )
        super().__init__(fits, scores)
        self.setting, self.criterion = setting, criterion

    @property
    def best(self) -> Fit:
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model, with its formulas, fit and Akaike weight."""
        before = ("survival", "transition", "resighting", "neg2loglik", "parameters", "aic", "aicc")
        after = ("converged", "starts", "starts_agreeing")
        table = pd.DataFrame({n: [getattr(fit, n) for fit in self] for n in (*before, *after)})
        table.insert(len(before), "delta", self._delta)
        table.insert(len(before) + 1, "weight", self._weight)
        return table

    def supported(self) -> list[tuple[Fit, float]]:
        """The models within the cut-off, with their weights rescaled to sum to 1."""
        weights = self._weight[self._delta < CUT_OFF]
        return list(zip(self, (weights / weights.sum()).tolist(), strict=False))

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        notes = list(self.setting.notes)
        prefix = "Best model. " if len(self) > 1 else ""
        notes += [type(note)(prefix + note) for note in self.best.notes]
        for fit, delta in zip(self, self._delta, strict=True):
            if not fit.converged:
                notes += fit.notes
            elif np.isnan(delta):
                notes.append(
                    Caution(f"The model ({fit.name}) has too many parameters for AICc: no weight.")
                )
        twins = [
            f"({one.name}) and ({other.name})"
            for one, other in pairwise(self)
            if one.parameters == other.parameters and abs(one.aic - other.aic) < 1e-6
        ]
        if twins:
            notes.append(
                Caution(
                    f"The models {twins[0]} fit exactly alike. If their formulas are one model "
                    "written in two ways, remove one: it is counted twice in the weights."
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`."""
        columns = ["survival", "transition", "resighting", "parameters", self.criterion.lower()]
        return self.table[[*columns, "delta", "weight"]].dropna(axis=1, how="all")

    def headline(self) -> str:
        return f"{counted(len(self), 'model')}, ranked by {self.criterion}"


def fit_model_set(
    setting: Setting, formulas: dict[str, str | Sequence[str] | None], criterion: str, seed: int
) -> ModelSet:
    """Fit every combination of the formulas given for each rate."""
    by_lower = {name.lower(): name for name in CRITERIA}
    if str(criterion).lower() not in by_lower:
        raise InputError(
            f'The criterion "{criterion}" is not known. {choices(criterion, CRITERIA)}'
        )
    designs = [
        _designs(setting, rate, default if formulas[rate] is None else formulas[rate] or [])
        for rate, default in setting.default_formulas().items()
    ]
    named = formulas["transition"] is not None or any(design.size for design in designs[1])
    # Smaller models go first, so that larger ones can start from them.
    combinations = sorted(product(*designs), key=lambda three: sum(d.size for d in three))
    fits: dict[tuple[Design, ...], Fit] = {}
    for three in combinations:
        neighbours = [fit for other, fit in fits.items() if len(set(other) & set(three)) == 2]
        transition = three[1].formula.text if named else None
        fits[three] = Fit(Model(*three), transition, np.random.default_rng(seed), neighbours)
    return ModelSet(setting, list(fits.values()), by_lower[criterion.lower()])


def _designs(setting: Setting, rate: str, given: str | Sequence[str]) -> list[Design]:
    texts = [given] if isinstance(given, str) else list(given)
    if not texts:
        raise InputError(f'The list of {rate} formulas is empty. Give one, such as "~ 1".')
    return [Design(setting, rate, text) for text in texts]
