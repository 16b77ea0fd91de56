"""One fitted rate of one group, laid out for a projection: its design rows under mean conditions,
and how those change with the year and the rain."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.fitted.expansion import ExpandedDesign
from estim.arrays import Bools, Floats, Ints, positions
from estim.data.yearly import is_count
from estim.forecast.environment.conditions import SteadyDensity, Weather
from estim.forecast.sources import RateKey
from estim.glmm.formulas import Formula, Lag
from estim.lifecycle import LifeCycle
from estim.messages import InputError, counted, listed, plain_number
from estim.notes import Caution, Note, Phrase, Stages
from estim.recapture.estimates.cases import Cases, describe_rate
from estim.recapture.estimates.conditions import over_years, study_values, usual_values
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.model.rates import Rate
from estim.substages import ExpandedCycle
from estim.vital_rates import TypedRates

_NO_ESTIMATE = (
    "The population cannot be projected, because the model ({model}) gives no estimate for the "
    "{rate}. {advice}"
)
_SHARE_OR_TYPE = (
    "Let it share a formula term with other states, or type its value under [population]."
)
# Only the vital rates can be typed in a forecast.
_SHARE_OR_FIX = "Let it share a formula term with other states, or give it in fixed under [models]."
_CLASSES_ALIKE = "The data do not tell the classes apart: take class out of the vital rates."
_GAP = "The {rate} has no estimate for {years}. Its mean leaves that out, and stands in for it."
_BORROWED = (
    "No animal was seen in {stage} before the last occasion, so its {rate} is borrowed from the "
    "other stages. If it differs from theirs, the forecast is wrong: type its value, with an "
    "error, under [population]."
)
# The formula must give an estimate this far from the typical log rain, which is a factor of 148.
_FURTHEST = 5.0
_EXTREME_TRIALS, _ORDINARY_TRIALS = 40, 60


class CannotProject(InputError):
    """The data were fitted, but the fit does not give every rate that a projection needs."""


class Replay(NamedTuple):
    """How a simulated year changes the design rows. `changes` are those of each study year that can
    be replayed, or of a single one if none need be, and `rain` adds the effect of simulated
    rain."""

    changes: Floats
    rain: "RainEffect | None"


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
        # The shares of the classes are needed only in the stages that daughters join.
        declared = self.cycle.declared
        return sorted(set(range(len(declared.stages))) - set(declared.birth_table[:, 0]))


def needed(fit: Fit, emigrants_lost: bool) -> list[Design]:
    """The designs that a forecast takes from a fit."""
    if not fit.model.projected:
        words = fit.model.setting.histories.about.words
        raise CannotProject(
            f"The population cannot be projected, because {words} give no survival. "
            "That needs several sessions, as in a robust design."
        )
    if not emigrants_lost:
        return fit.model.projected
    if (fidelity := fit.model.designs["fidelity"]).formula.variables & {"age", "cohort"}:
        raise CannotProject(
            f"Emigrants cannot be counted as lost. {fidelity.formula.place} depends on when an "
            "animal was marked, which a stage does not record. Write state in its place."
        )
    return [*fit.model.projected, fidelity]


class RateDesign:
    """One rate of a fit, for one `Target`. A "year" is a study interval, and there is just one if
    the rate is the same in all.

    Attributes
    ----------
    design, cycle, declared, outcome_of
        The design on the stages of `cycle`, which may be expanded; the fit's own design; and the
        outcome of the latter for each of the former.
    study_contexts, mean_contexts
        A context for each year; and the same with the yearly covariates `held` at their means.
    mean, usable
        The mean of the rate over the years; and by year and outcome, whether there is an estimate.
    rows, fixed
        Under mean conditions, the design rows, shaped (year, outcome, coefficient), and each fixed
        value or NaN, shaped (year, outcome). Where a year has no estimate, `mean_row` stands in.
    mean_years
        The years that a mean is taken over. If only held covariates tell them apart, it is one.
    rain_lags, density_lags
        The lags of rain, and of the counts, that can take any value: those that are no class, and
        are not confounded with time.
    origins
        The rows of `Provenance`: whether each column is fitted, fixed or borrowed.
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
        self.held = usual_values(design)
        self.notes = list(self._held_notes(cases))
        self.study_contexts = _of_group(cases, target.levels)
        self.mean_contexts = self.study_contexts.assign(**self.held)
        years = len(self.mean_contexts)
        self.mean, usable = over_years(fit, design, self.mean_contexts, np.zeros(years, dtype=int))
        self.usable = self._checked_usable(usable)

        self.link = design.link_at(self.mean_contexts)[0]
        self.fixed: Floats = self.link.fixed.reshape(self.usable.shape)
        rows = self.link.matrix.reshape(*self.usable.shape, design.size)
        usable = self.usable[..., None]
        self.mean_row: Floats = (rows * usable).sum(axis=0) / usable.sum(axis=0)
        self.rows: Floats = np.where(usable, rows, self.mean_row)

        self.origins = self._origins()
        self.varies = "time" in design.needs.names
        dated = design.dated or len(self.held) < len(design.formula.lags)
        self.mean_years = np.arange(years if dated else 1)
        lags = design.formula.lags if design.size else ()
        free = sorted(lag for lag in lags if lag.column in self.held)
        self.rain_lags = [lag for lag in free if lag.name == "rain"]
        self.density_lags = [lag for lag in free if is_count(lag.name, design.setting.yearly)]
        if any(lag.years < 0 for lag in self.density_lags):
            raise CannotProject(f"{design.formula.place} has a later count, which no future knows.")

    @cached_property
    def in_study(self) -> Prediction:
        """The rate in each study year, with the covariates that it had."""
        return Prediction(self.fit, self.design, self.study_contexts)

    @cached_property
    def study_changes(self) -> Floats:
        return self._changes(self.study_contexts, len(self.rows))[0][0]

    @cached_property
    def replay(self) -> Replay:
        """Density is held at its mean here, since each future has its own."""
        rain_lags = self.rain_lags if self._typical_log_rain is not None else []
        if not (self.varies and (rain_lags or self.density_lags)):
            return Replay(self.study_changes, None)
        held = {lag.column: self.held[lag.column] for lag in self.density_lags}
        contexts = self.study_contexts.assign(**held)
        if len(rain_lags) + len(held) == len(self.design.formula.lags) and not self.design.dated:
            contexts = contexts[:1]
        if self._typical_log_rain is None or not rain_lags:
            return Replay(self._changes(contexts, len(contexts))[0][0], None)
        changes = partial(self._changes, years=len(contexts))
        rain = RainEffect(self.design, self.rain_lags, contexts, self._typical_log_rain, changes)
        return Replay(rain.intercepts, rain)

    def changes_at_rain(self, mm: Floats) -> Floats:
        """By amount and year, the changes in the rows when that much rain falls in every year."""
        changes, known = self._changes_at(self.rain_lags, mm)
        if not known.all():
            raise InputError(
                f"{self.design.formula.place} has no estimate for some of the rain asked "
                f"for ({listed(f'{amount:g}' for amount in mm)} mm). Keep to the range fitted."
            )
        return changes

    def changes_at_density(self, steady: SteadyDensity) -> Floats:
        """The same for some counts. One without an estimate, as beyond the ends of a spline, is
        taken as the nearest that was fitted."""
        lags = [lag for lag in self.density_lags if lag.years == steady.lag]
        animals = np.nan_to_num(steady.animals, nan=self.held[lags[0].column])
        changes, known = self._changes_at(lags, animals)
        if known.all():
            return changes
        fitted = animals.clip(*self.design.range_of(lags[0].column))
        return self._changes_at(lags, np.where(known.all(axis=1), animals, fitted))[0]

    def _changes_at(self, lags: Sequence[Lag], values: Floats) -> tuple[Floats, Bools]:
        years = self.mean_contexts.iloc[np.tile(self.mean_years, len(values))]
        columns = {lag.column: values.repeat(len(self.mean_years)) for lag in lags}
        return self._changes(years.assign(**columns), len(self.mean_years))

    def gaps(self) -> Iterator[tuple[int, str]]:
        """Each study year that lacks an estimate, by position, and the name of what it lacks."""
        if len(self.rows) > 1:
            for year, state in np.argwhere(~self.in_study.usable_states):
                if state not in self.typed_states:
                    yield year, self.name(state)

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
        """A rate is borrowed if the data hold no fate in its stage, which is noted as well."""
        setting, outcomes, rate = self.fit.model.setting, self.declared.outcomes, self.design.rate
        observed = setting.observed_stages()
        typed = self.cycle.stage_of[self.typed_states]
        origins = {}
        for column, outcome in enumerate(np.flatnonzero(outcomes.named)):
            state, key = outcomes.state[outcome], (rate.name, column)
            origins[key] = "fitted to the histories"
            if not rate.projected:
                continue
            if not np.isnan(self.fixed[:, self.outcome_of == outcome]).any():
                origins[key] = "fixed in the models"
            elif not (observed[state] or state in typed or self._has_own_term(state, observed)):
                origins[key] = "borrowed from other stages"
                stage = Stages(setting.cycle.stages[state], "stage", quoted=True)
                self.notes.append(Caution("rate_borrowed", _BORROWED, stage=stage, rate=str(rate)))
        return origins

    def _has_own_term(self, state: int, observed: Bools) -> bool:
        """Whether the rate of a state does not follow from those of the `observed` ones."""
        states = self.declared.outcomes.state[self.outcome_of]
        others = self.mean_row * observed[states, None]
        with_it = others + self.mean_row * (states == state)[:, None]
        return bool(np.linalg.matrix_rank(with_it) > np.linalg.matrix_rank(others))

    def _held_notes(self, cases: Cases) -> Iterator[str]:
        """Say at what values mean conditions hold the covariates."""
        for name, mean in cases.means.items():
            text = "The covariate {name} is held at its mean over the animals, {mean:.6g}."
            yield Note("trait_held", text, name=name, mean=mean)
        formula = self.design.formula
        if formula.variables & {"time", "trend"} or len(self.held) < len(formula.lags):
            text = "For λ, year-by-year {rate} is taken at its mean."
            yield Note("yearly_rate_held", text, rate=str(self.design.rate))
        for lag in sorted(lag for lag in formula.lags if lag.column in self.held):
            years = study_values(self.design.setting, lag.name).index
            if not len(years):
                raise CannotProject(
                    f"The population cannot be projected: no study year has {lag.name}."
                )
            held = "the covariate {name} is held at {mean:.6g}"
            if lag.name == "rain":
                held = "rain is held at {mean:,.1f} mm"
            yield Note(
                "covariate_held",
                "For λ, " + held + ", its mean over {years} ({first:.0f} to {last:.0f}).",
                name=lag.name,
                mean=self.held[lag.column],
                years=counted(len(years), "study year"),
                first=years[0],
                last=years[-1],
            )

    def _checked_usable(self, by_state: Bools) -> Bools:
        """Turn `usable` by year and state into the same by outcome. Note any gap, and refuse a
        state that has no estimate at all. Typed states need none."""
        by_state = by_state.copy()
        by_state[:, self.typed_states] = True
        for state, usable in enumerate(by_state.T):
            if not usable.any():
                rate = self.design.rate
                advice = _SHARE_OR_TYPE if rate.projected else _SHARE_OR_FIX
                if rate.outcome_variable == "class":
                    advice = _CLASSES_ALIKE
                fields = {"model": self.fit.name, "rate": self.name(state), "advice": advice}
                raise CannotProject(Phrase(_NO_ESTIMATE, **fields))
            if not usable.all():
                years = listed(map(plain_number, self.mean_contexts["time"][~usable]))
                self.notes.append(
                    Caution("years_lacking", _GAP, rate=self.name(state), years=years)
                )
        return by_state[:, self.design.outcomes.state]


def _of_group(cases: Cases, levels: dict[str, Any]) -> pd.DataFrame:
    """The contexts of one group."""
    contexts = cases.frame
    for name in cases.groups:
        if name not in levels:
            place = cases.design.formula.place
            raise CannotProject(f"{place} differs by {name}. Name one with group.")
        contexts = contexts[contexts[name] == levels[name]].reset_index(drop=True)
    return contexts


class RainEffect:
    """How simulated rain changes a rate's design rows, exactly and for any number of lags.

    Building the whole design for millions of simulated years would be slow. But a design row is
    linear in its *features*: for each term, the product of those of its factors that use rain. So
    only the features are computed for simulated rain, and the linear map is solved for once, on a
    few amounts. In the year y of `contexts`, the change in the rows is `intercepts[y]`, plus each
    feature times `directions[y, feature]`.

    `changes_of` gives the true changes by trial and year, and whether the fit has an estimate
    there. If it lacks one for some rain, `limits` holds the range of each lag that was fitted.
    """

    def __init__(
        self,
        design: Design,
        lags: Sequence[Lag],
        contexts: pd.DataFrame,
        typical_log_rain: float,
        changes_of: Callable[[pd.DataFrame], tuple[Floats, Bools]],
    ) -> None:
        self._design, self._lags, self._contexts = design, lags, contexts
        self._terms = _rain_factors(design.formula, lags)
        self.limits: Floats | None = None
        self.notes: list[str] = []

        def at(mm: Floats) -> tuple[Floats, Bools]:
            frame = contexts.iloc[np.tile(np.arange(len(contexts)), len(mm))]
            rain = {lag.column: mm[:, n].repeat(len(contexts)) for n, lag in enumerate(lags)}
            return changes_of(frame.assign(**rain))

        fitted = np.array([design.range_of(lag.column) for lag in lags])
        trials, extremes = self._trials(fitted, typical_log_rain)
        changes, known = at(np.vstack([trials, extremes]))
        if not known.all():
            self.limits, trials = fitted, trials.clip(*fitted.T)
            changes, known = at(trials)
            text = (
                "{place} has no estimate for some amounts of rain, so simulated rain is held "
                "within the range that was fitted."
            )
            self.notes.append(Caution("rain_held_in_range", text, place=design.formula.place))
        intercepts, directions = [], []
        for year in range(len(contexts)):
            kept = np.flatnonzero(known[: len(trials), year])
            rain = {lag.column: trials[kept, n] for n, lag in enumerate(lags)}
            features = np.column_stack(self._features(rain, np.full(len(kept), year)))
            intercept, slopes = _linear_map(features, changes[kept, year])
            intercepts.append(intercept)
            directions.append(slopes)
        self.intercepts, self.directions = np.array(intercepts), np.array(directions)

    def features(self, weather: Weather, years: Ints) -> list[Floats]:
        """Each feature by run and step. `years` are the positions of the contexts replayed."""
        rain = {lag.column: weather.rain_before(lag.years) for lag in self._lags}
        if self.limits is not None:
            rain = {
                name: rain[name].clip(*ends) for name, ends in zip(rain, self.limits, strict=True)
            }
        return self._features(rain, years)

    def _trials(self, fitted: Floats, typical_log_rain: float) -> tuple[Floats, Floats]:
        """Amounts by trial and lag: those of the study with others near them, and extreme ones."""
        rng, count = np.random.default_rng(0), len(self._lags)
        study = self._design.contexts.frame[[lag.column for lag in self._lags]].dropna()
        ordinary = rng.uniform(
            fitted[:, 0] / 2, fitted[:, 1] * 2, (_ORDINARY_TRIALS + 4 * count, count)
        )
        extremes = rng.uniform(-_FURTHEST, _FURTHEST, (_EXTREME_TRIALS, count))
        extremes[:2] = [[-_FURTHEST], [_FURTHEST]]
        return np.vstack([study.drop_duplicates(), ordinary]), np.exp(typical_log_rain + extremes)

    def _features(self, rain: Mapping[str, Floats], years: Ints) -> list[Floats]:
        features = []
        for factors in self._terms:
            columns = [list(self._columns(factor, rain, years)) for factor in factors]
            features += [reduce(np.multiply, combination) for combination in product(*columns)]
        return features

    def _columns(self, factor: str, rain: Mapping[str, Floats], years: Ints) -> Iterator[Floats]:
        """The columns of one factor. One that also uses the state, the move or a hidden
        variable has them for each."""
        if factor in rain:
            yield rain[factor]
            return
        design, names = self._design, self._design.formula.uses[factor]
        of_outcome = sorted(names & {"state", "move", "class", "previous"} - set(self._contexts))
        values: dict[str, Any] = {
            name: rain[name] if name in rain else self._contexts[name].to_numpy()[years]
            for name in names.difference(of_outcome)
        }
        arrays = np.broadcast_arrays(*values.values())
        flat = {name: array.ravel() for name, array in zip(values, arrays, strict=True)}
        for levels in product(*(design.setting.levels(design.rate)[name] for name in of_outcome)):
            variables = flat | dict(zip(of_outcome, levels, strict=True))
            for column in design.basis.factor_columns(factor, variables):
                yield column.reshape(arrays[0].shape)


def _rain_factors(formula: Formula, lags: Sequence[Lag]) -> list[tuple[str, ...]]:
    """For each term that uses rain, those of its factors that do. No such tuple comes twice."""
    columns = {lag.column for lag in lags}
    with_rain = {factor for factor, names in formula.uses.items() if columns & names}
    terms = []
    for term in formula.terms:
        factors = tuple(factor.expr for factor in term.factors if factor.expr in with_rain)
        if factors and factors not in terms:
            terms.append(factors)
    return terms


def _linear_map(features: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """The intercept and the slopes with which the features give the changes, by least squares.

    `features` are shaped (trial, feature) and `changes` (trial, outcome, coefficient). The fit is
    exact. A feature that does not vary gets the slope 0.
    """
    centre, scale = features.mean(axis=0), np.maximum(features.std(axis=0), 1e-300)
    varies = scale > 1e-12 * np.abs(centre)
    flat = changes.reshape(len(changes), -1)
    standardised = (features - centre) / scale * varies
    slopes = np.linalg.lstsq(standardised, flat - flat.mean(axis=0), rcond=1e-11)[0]
    slopes = slopes * (varies / scale)[:, None]
    intercept = flat.mean(axis=0) - centre @ slopes
    return intercept.reshape(changes.shape[1:]), slopes.reshape(len(slopes), *changes.shape[1:])
