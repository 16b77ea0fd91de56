"""One fitted rate under mean conditions: what is held, what is averaged, and what is left out."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estim.forecast.rates.normal_draws import profiled
from estim.messages import Caution, InputError, counted, listed, plain_number
from estim.recapture.estimates.cases import Cases, describe_rate
from estim.recapture.estimates.conditions import over_years, study_values, usual_values
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design


class CannotProject(InputError):
    """The data were fitted, but the fit does not give every rate that a projection needs."""


class Typical:
    """`actual` has a context for each study year, or just one if the rate is constant. `contexts`
    are the same with the yearly covariates at their means. `mean` is their mean over the years
    that are `usable`, which is by context and state."""

    def __init__(self, fit: Fit, design: Design, levels: dict[str, Any]) -> None:
        self.design, self.fit = design, fit
        if design.formula.variables & {"age", "cohort"}:
            raise CannotProject(
                f"The population cannot be projected. {design.formula.place} depends on when an "
                "animal was marked, which a stage does not record. Make the age classes states of "
                "the life cycle."
            )
        cases = Cases([design])
        self.actual = cases.frame
        for name in cases.groups:
            self.actual = self.actual[self.actual[name] == levels[name]].reset_index(drop=True)
        self.notes = [
            f"The covariate {name} is held at its mean over the animals, {mean:.6g}."
            for name, mean in cases.means.items()
        ]
        self.held = usual_values(design)
        self._note_held()
        self.contexts: pd.DataFrame = self.actual.assign(**self.held)
        together = np.zeros(len(self.contexts), dtype=int)
        self.mean, self.usable = over_years(fit, design, self.contexts, together)
        self._check_usable(fit.name)

    @cached_property
    def in_study(self) -> Prediction:
        """The options in each study year, with the covariates that it had."""
        return Prediction(self.fit, self.design, self.actual)

    def name(self, state: int, to: int = -1) -> str:
        stages = self.design.setting.cycle.stages
        labels = {"rate": self.design.rate.name, "state": stages[state], "to": [*stages, None][to]}
        return describe_rate(labels, len(stages) == 1)

    def draw_notes(self) -> list[str]:
        options, weak = self.design.outcomes, profiled(self.mean)
        return [
            Caution(
                f"The {self.name(state, to)} is at 0 or 1 or barely estimated, so its draws follow "
                "its profile likelihood. The intervals that rest on it are approximate."
            )
            for state, to in zip(options.state[weak], options.to[weak], strict=True)
        ]

    def _note_held(self) -> None:
        formula = self.design.formula
        if formula.variables & {"time", "trend"} or len(self.held) < len(formula.lags):
            self.notes.append(f"For λ, year-by-year {self.design.rate} is taken at its mean.")
        for lag in sorted(lag for lag in formula.lags if lag.column in self.held):
            years, mean = study_values(self.design.setting, lag.name).index, self.held[lag.column]
            if not len(years):
                raise CannotProject(
                    f"The population cannot be projected: no study year has {lag.name}."
                )
            held = (
                f"rain is held at {mean:,.1f} mm"
                if lag.name == "rain"
                else f"the covariate {lag.name} is held at {mean:.6g}"
            )
            self.notes.append(
                f"For λ, {held}, its mean over {counted(len(years), 'study year')} "
                f"({years[0]:.0f} to {years[-1]:.0f})."
            )

    def _check_usable(self, model: str) -> None:
        for state, usable in enumerate(self.usable.T):
            if not usable.any():
                raise CannotProject(
                    f"The population cannot be projected, because the model ({model}) gives no "
                    f"estimate for the {self.name(state)}. Let it share a formula term with other "
                    "states, or give its value with fixed."
                )
            if not usable.all():
                years = listed(map(plain_number, self.contexts["time"][~usable]))
                self.notes.append(
                    Caution(
                        f"The {self.name(state)} has no estimate for {years}. Its mean leaves that "
                        "out, and stands in for it."
                    )
                )
