"""One fitted rate of one group, laid out for a projection: its design rows under mean conditions,
and how those change with the year and the rain."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.fitted.expansion import ExpandedCycle, ExpandedDesign
from estim.adapters.fitted.rain_effect import RainEffect
from estim.arrays import Bools, Floats, positions
from estim.forecast.sources import RateKey
from estim.lifecycle import LifeCycle
from estim.messages import InputError, counted, listed, plain_number
from estim.notes import Caution, Stages
from estim.recapture.estimates.cases import Cases, describe_rate
from estim.recapture.estimates.conditions import over_years, study_values, usual_values
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.model.rates import Rate
from estim.vital_rates import TypedRates

_BORROWED = (
    "No animal was seen in {stage} before the last occasion, so its {rate} is borrowed from the "
    "other stages. If it differs from theirs, the forecast is wrong: type its value, with an "
    "error, under [population]."
)


class CannotProject(InputError):
    """The data were fitted, but the fit does not give every rate that a projection needs."""


class Replay(NamedTuple):
    """How a simulated year changes the design rows. `changes` are those of each study year that can
    be replayed, or of a single one if none need be, and `rain` adds the effect of simulated
    rain."""

    changes: Floats
    rain: RainEffect | None


class Target(NamedTuple):
    """What a fit is projected for. `levels` are those of the group. `typical_log_rain` is the mean
    of the rainfall model, or None if rain is not simulated. `typed` rates need no estimate. `cycle`
    is the life cycle, expanded by any hidden variables."""

    levels: dict[str, Any]
    typical_log_rain: float | None
    typed: TypedRates
    cycle: LifeCycle
    emigrants_lost: bool = False

    def settled(self, rate: Rate) -> list[int]:
        """The declared stages in which the forecast needs no estimate of a rate."""
        if rate.projected:
            return self.typed.settled(rate.name)
        if rate.outcome_variable != "class":
            return []
        declared = self.cycle.declared
        return sorted(set(range(len(declared.stages))) - set(declared.birth_table[:, 0]))


def needed(fit: Fit, emigrants_lost: bool) -> list[Design]:
    """The designs that a forecast takes from a fit."""
    if not emigrants_lost:
        return fit.model.projected
    if (fidelity := fit.model.designs["fidelity"]).formula.variables & {"age", "cohort"}:
        raise CannotProject(
            f"Emigrants cannot be counted as lost. {fidelity.formula.place} depends on when an "
            "animal was marked, which a stage does not record. Write state in its place."
        )
    return [*fit.model.projected, fidelity]


class RateDesign:
    """One rate of a fit, for one `Target`.

    Attributes
    ----------
    design, cycle, declared, outcome_of
        The design on the stages of `cycle`, which may be expanded; the fit's own design; and the
        outcome of the latter for each of the former.
    study_contexts, mean_contexts
        A context for each study year, or just one if the rate is constant; and the same with the
        yearly covariates `held` at their means.
    mean, usable
        The mean of the rate over the years; and by year and outcome, whether there is an estimate.
    origins
        The rows of `Provenance`: whether each column is fitted, fixed or borrowed.
    rows, fixed
        By year and outcome, the design row and the fixed value (or NaN) under mean conditions.
        Where a year has no estimate, the mean row of the others stands in.
    """

    def __init__(self, fit: Fit, design: Design, target: Target) -> None:
        self.declared, self.cycle = design, target.cycle.declared
        self.outcome_of = np.arange(len(design.outcomes.state))
        if isinstance(target.cycle, ExpandedCycle) and design.rate.outcome_variable != "class":
            design, self.cycle = ExpandedDesign(design, target.cycle), target.cycle
            self.outcome_of = design.outcome_of
        self.fit, self.design, self._typical_log_rain = fit, design, target.typical_log_rain
        self.typed_states = positions(np.isin(self.cycle.stage_of, target.settled(design.rate)))
        cases = Cases([design])
        contexts = cases.frame
        for name in cases.groups:
            if name not in target.levels:
                raise CannotProject(
                    f"{design.formula.place} differs by {name}. Name one with group."
                )
            contexts = contexts[contexts[name] == target.levels[name]].reset_index(drop=True)
        self.notes = [
            f"The covariate {name} is held at its mean over the animals, {mean:.6g}."
            for name, mean in cases.means.items()
        ]
        self.held = usual_values(design)
        self._note_held()
        self.study_contexts, self.mean_contexts = contexts, contexts.assign(**self.held)
        one_case = np.zeros(len(contexts), dtype=int)
        self.mean, usable_states = over_years(fit, design, self.mean_contexts, one_case)
        usable_states = usable_states.copy()
        usable_states[:, self.typed_states] = True
        self._check_usable(usable_states)
        self.usable: Bools = usable_states[:, design.outcomes.state]
        self.link = link = design.link_at(self.mean_contexts)[0]
        self.fixed: Floats = link.fixed.reshape(self.usable.shape)
        rows, usable = link.matrix.reshape(*self.usable.shape, design.size), self.usable[..., None]
        self.mean_row: Floats = (rows * usable).sum(axis=0) / usable.sum(axis=0)
        self.rows: Floats = np.where(usable, rows, self.mean_row)
        self.origins = self._origins()
        self.varies = "time" in design.needs.names
        # If only held covariates tell the years apart, one year stands for all.
        dated = design.dated or len(self.held) < len(design.formula.lags)
        self.mean_years = np.arange(len(contexts) if dated else 1)
        # Rain can take any value only if it is no class, and does not stand beside a time effect.
        lags = design.formula.lags if design.size else ()
        self.rain_lags = sorted(
            lag for lag in lags if lag.name == "rain" and lag.column in self.held
        )

    @cached_property
    def in_study(self) -> Prediction:
        """The rate in each study year, with the covariates that it had."""
        return Prediction(self.fit, self.design, self.study_contexts)

    @cached_property
    def study_changes(self) -> Floats:
        return self._changes(self.study_contexts, len(self.rows))[0][0]

    @cached_property
    def replay(self) -> Replay:
        if not (self.varies and self.rain_lags and self._typical_log_rain is not None):
            return Replay(self.study_changes, None)
        only_rain = len(self.rain_lags) == len(self.design.formula.lags) and not self.design.dated
        contexts = self.study_contexts[:1] if only_rain else self.study_contexts
        changes = partial(self._changes, years=len(contexts))
        rain = RainEffect(self.design, self.rain_lags, contexts, self._typical_log_rain, changes)
        return Replay(rain.intercepts, rain)

    def changes_at_rain(self, mm: Floats) -> Floats:
        """By amount and year, the changes in the rows when that much rain falls in every year."""
        years = self.mean_contexts.iloc[np.tile(self.mean_years, len(mm))]
        rain = {lag.column: mm.repeat(len(self.mean_years)) for lag in self.rain_lags}
        changes, known = self._changes(years.assign(**rain), len(self.mean_years))
        if not known.all():
            raise InputError(
                f"{self.design.formula.place} has no estimate for some of the rain asked "
                f"for ({listed(f'{amount:g}' for amount in mm)} mm). Keep to the range fitted."
            )
        return changes

    def name(self, state: int, to: int = -1) -> str:
        stages, rate = self.cycle.stages, self.design.rate
        destination = stages[to] if rate.has_moves and to >= 0 else None
        labels = {"rate": rate.name, "state": stages[state], "to": destination}
        return describe_rate(labels, len(stages) == 1)

    def _changes(self, contexts: pd.DataFrame, years: int) -> tuple[Floats, Bools]:
        """The design rows of contexts that go through the first `years` again and again, less the
        rows of mean conditions; and whether the fit has an estimate there. Both are by repeat and
        year. A row without an estimate is left unchanged."""
        link, known = self.design.link_at(contexts)
        usable = self.usable[:years]
        known = known.reshape(-1, *usable.shape)
        changes = link.matrix.reshape(*known.shape, self.design.size) - self.rows[:years]
        return changes * (known & usable)[..., None], np.asarray((known | ~usable).all(axis=2))

    def _origins(self) -> dict[RateKey, str]:
        """A rate is borrowed if no animal was released in its stage, which is noted as well."""
        setting, outcomes, rate = self.design.setting, self.declared.outcomes, self.design.rate
        # The last column of the codes starts no interval.
        seen = np.unique(setting.records.codes[:, :-1])
        released = (setting.records.weights[seen[seen > 0] - 1] > 0).any(axis=0)
        typed = self.cycle.stage_of[self.typed_states]
        origins = {}
        for column, outcome in enumerate(np.flatnonzero(outcomes.named)):
            state, key = outcomes.state[outcome], (rate.name, column)
            origins[key] = "fitted to the histories"
            if not rate.projected:
                continue
            if not np.isnan(self.fixed[:, self.outcome_of == outcome]).any():
                origins[key] = "fixed in the models"
            elif not (released[state] or state in typed or self._has_own_term(state)):
                origins[key] = "borrowed from other stages"
                stage = Stages(setting.cycle.stages[state], "stage", quoted=True)
                self.notes.append(Caution("rate_borrowed", _BORROWED, stage=stage, rate=str(rate)))
        return origins

    def _has_own_term(self, state: int) -> bool:
        """Whether the rate of a state does not follow from those of the others."""
        others = self.mean_row * (self.declared.outcomes.state[self.outcome_of] != state)[:, None]
        return bool(np.linalg.matrix_rank(self.mean_row) > np.linalg.matrix_rank(others))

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
            if lag.name == "rain":
                held = f"rain is held at {mean:,.1f} mm"
            else:
                held = f"the covariate {lag.name} is held at {mean:.6g}"
            self.notes.append(
                f"For λ, {held}, its mean over {counted(len(years), 'study year')} "
                f"({years[0]:.0f} to {years[-1]:.0f})."
            )

    def _check_usable(self, usable_states: Bools) -> None:
        for state, usable in enumerate(usable_states.T):
            if not usable.any():
                raise CannotProject(
                    f"The population cannot be projected, because the model ({self.fit.name}) "
                    f"gives no estimate for the {self.name(state)}. Let it share a formula term "
                    "with other states, or type its value under [population]."
                )
            if not usable.all():
                years = listed(map(plain_number, self.mean_contexts["time"][~usable]))
                gap = f"The {self.name(state)} has no estimate for {years}."
                self.notes.append(Caution(f"{gap} Its mean leaves that out, and stands in for it."))
