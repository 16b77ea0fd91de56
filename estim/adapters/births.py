"""The adapter of fitted births, which give daughters under the same rain as the other rates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from estim.adapters.birth_derivation import with_birth_derivation
from estim.adapters.fitted.year_table import run_cautions, with_year_columns
from estim.adapters.rain import rain_models
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.births.fit import BOUNDARY_SE
from estim.births.model_set import BirthModels
from estim.births.posterior import BirthDraws, BirthSampler, GridSampler, year_posteriors
from estim.data.births import COUNTED_LATER
from estim.data.encounters import SHORT_UNITS
from estim.data.yearly import is_count
from estim.forecast.environment.conditions import (
    Conditions,
    SteadyDensity,
    SteadyRain,
    StudyYears,
    Weather,
)
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel, Replacement
from estim.forecast.provenance import Chains
from estim.forecast.sources import Average, Mixture, RateSource
from estim.glmm.posterior import YearEvidence
from estim.glmm.runs import put_in_runs
from estim.glmm.years import FEWEST_YEARS, YearDraws
from estim.inference.estimates import wide
from estim.inference.parallel import one_thread
from estim.lifecycle import Birth, LifeCycle
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note, Stages
from estim.rainfall.simulation import BURN_IN

_NODES, _WEIGHTS = hermegauss(9)
_MOST_CLASSES, _MOST_ROWS_FOR_RAIN = 8, 100
# Rain is interpolated on this grid, whose unit is the mean rain of the data. It ends at 7.4 times
# that mean, and any wetter year counts as that.
_RAIN_GRID = np.linspace(np.exp(-2), np.exp(1), 201) ** 2


class BirthPredictor:
    """One model's linear predictor for the mothers of one birth of the life cycle.

    Mothers that differ in age or any other covariate but rain are pooled into a few classes of
    like predictors. The effect of rain is tabulated once, and then interpolated.

    Attributes
    ----------
    delay
        The births of a step are those of its first year, or with `on_entering` of the next.
    lags, rain_range
        The lags of rain in the formula, and the least and the most rain that the fit saw in them.
    density_lags
        For each lag of the counts, the steps after which it acts in a future. The count of the year
        of birth is not yet known at the start of a step with `delay`, so that of the start stands
        in.
    series
        The series of year effects that these mothers have.
    """

    def __init__(self, posterior: BirthSampler, birth: Birth) -> None:
        design = posterior.fit.birth_design
        self._births, self._series = design.covariates.births, design.covariates.series
        self._mean, self.delay = posterior.distribution.mean, int(birth.on_entering)
        self.lags = sorted(lag for lag in design.formula.lags if lag.name == "rain")
        of_counts = [
            lag for lag in design.formula.lags if is_count(lag.name, design.covariates.yearly)
        ]
        self.density_lags = {lag: max(lag.years - self.delay, 0) for lag in sorted(of_counts)}
        self._check(posterior, birth)
        by_year = design.frame.drop_duplicates("time")
        self._usual = {lag.column: float(by_year[lag.column].mean()) for lag in self.lags}
        amounts = by_year[list(self._usual)].to_numpy()
        self.rain_range = (float(amounts.min()), float(amounts.max())) if self.lags else (0.0, 0.0)

        self.counts_seen = by_year[[lag.column for lag in self.density_lags]]
        held = self._usual | {str(name): seen.mean() for name, seen in self.counts_seen.items()}

        mothers = self._births.mothers
        if design.varies_by_state or birth.parent in set(design.frame.get("state", ())):
            mothers = np.where(self._births.states == birth.parent, mothers, 0)
        self.series = int(design.series_of_row[mothers.argmax()])
        in_series = design.series_of_row == self.series
        years, effects = self._births.years[in_series], posterior.fit.likelihood.effect[in_series]
        self._effect_of_year = dict(zip(years, effects, strict=True))

        frame, mothers = design.frame[mothers > 0].assign(**held), mothers[mothers > 0]
        rows = design.at(frame, {})
        predictors = rows @ posterior.estimate().coefficients[0]
        self._rows, self._shares = _classes(rows, predictors, mothers)
        variances = np.einsum("ci,ij,cj->c", self._rows, posterior.covariance, self._rows)
        if variances.max() > BOUNDARY_SE**2:
            raise InputError(
                f'In the model ({posterior.fit.name}), the births of stage "{birth.parent}" are at '
                "their least or greatest possible value, and have no error. Type the daughters."
            )

        some = np.unique(np.linspace(0, len(frame) - 1, _MOST_ROWS_FOR_RAIN).astype(int))
        self._design, self._some = design, (frame.iloc[some], rows[some], mothers[some])
        self._changes = [
            self._mean_change(name, mm * _RAIN_GRID) for name, mm in self._usual.items()
        ]

    def _mean_change(self, column: str, values: Floats) -> Floats:
        """The mean change of the mothers' design rows at some values of a covariate, shaped (value,
        coefficient). For NaN it keeps its usual value."""
        frame, rows, mothers = self._some
        repeated = frame.iloc[np.tile(np.arange(len(frame)), len(values))]
        values = np.nan_to_num(values, nan=frame[column].iloc[0])
        changed = self._design.at(repeated, {column: values.repeat(len(frame))})
        return np.average(changed.reshape(len(values), *rows.shape) - rows, axis=1, weights=mothers)

    def rows_of_density(self, conditions: Conditions, starts: Ints) -> Floats:
        """By step, how the counts change the design rows. A future's own numbers act later."""
        changes = np.zeros((1, self._rows.shape[1]))
        for lag, steps in self.density_lags.items():
            if isinstance(conditions, SteadyDensity) and conditions.lag == steps:
                changes = changes + self._mean_change(lag.column, conditions.animals)
            elif isinstance(conditions, StudyYears) and len(starts):
                counted = self._series[lag.name].at(starts + self.delay - lag.years)
                changes = changes + self._mean_change(lag.column, counted)
        return changes

    def young(self, coefficients: Floats, shift: Floats) -> Floats:
        """The young for each mother, with the predictor moved by `shift`. Both are shaped (draw,
        step), and `coefficients` (draw, coefficient)."""
        levels = self._rows @ coefficients.T
        classes = zip(self._shares, levels, strict=True)
        by_class = [share * self._mean(level[:, None] + shift) for share, level in classes]
        return np.sum(by_class, axis=0)

    def effect_of_rain(self, coefficients: Floats, rain: list[Floats]) -> Floats | float:
        """The shift of the predictor, by draw and step. `rain` has the mm of each lag, by draw and
        step, or is empty for the usual amounts."""
        total: Floats | float = 0.0
        for mm, usual, changes in zip(rain, self._usual.values(), self._changes, strict=False):
            place = np.interp(mm / usual, _RAIN_GRID, np.arange(len(_RAIN_GRID)))
            below = np.minimum(place.astype(np.int64), len(_RAIN_GRID) - 2)
            on_grid, runs = coefficients @ changes.T, np.arange(len(coefficients))[:, None]
            low, high = on_grid[runs, below], on_grid[runs, below + 1]
            total = total + low + (place - below) * (high - low)
        return total

    def rain_in(self, weather: Weather) -> list[Floats]:
        """Rain after the last step is not simulated, so that of the last step stands in for it."""
        if not self.lags:
            return []
        assert weather.rain is not None
        steps = BURN_IN + self.delay + np.arange(weather.steps)
        return [weather.rain.take(steps - lag.years, axis=1, mode="clip") for lag in self.lags]

    def in_years(self, starts: Ints) -> tuple[list[Floats], Ints]:
        """For steps that start in these years: the rain of each lag, and the position of the year's
        effect, or −1 if the data lack that year."""
        years = starts + self.delay
        rain = []
        for lag in self.lags:
            recorded = self._series["rain"].at(years - lag.years)
            rain.append(np.nan_to_num(recorded, nan=self._usual[lag.column])[None])
        return rain, np.array([self._effect_of_year.get(year, -1) for year in years])

    def rain_cautions(self, starts: Ints) -> list[str]:
        """Name the years whose rain `in_years` lacks."""
        if not self.lags:
            return []
        years = np.unique([starts + self.delay - lag.years for lag in self.lags]).astype(np.int64)
        lacking = years[np.isnan(self._series["rain"].at(years))]
        if not lacking.size:
            return []
        text = (
            "The births follow rain, and that of {years} is missing. Its mean stands in for it in "
            "those years of the study."
        )
        return [Caution("rain_of_births_missing", text, years=listed(lacking))]

    def linear(self, starts: Ints) -> tuple[Floats, Floats, Ints]:
        """For steps that start in these years: the design rows by step and class of mothers, the
        share of each class, and the position of each year's effect."""
        rain, positions = self.in_years(starts)
        of_rain = np.zeros((self._rows.shape[1], len(starts)))
        of_rain += self.effect_of_rain(np.eye(len(of_rain)), rain)
        of_counts = self.rows_of_density(StudyYears(len(starts)), starts)
        return self._rows + (of_rain.T + of_counts)[:, None], self._shares, positions

    def _check(self, posterior: BirthSampler, birth: Birth) -> None:
        design, states = posterior.fit.birth_design, self._births.states
        formula = design.formula
        if design.varies_by_state and states is not None and birth.parent not in states:
            raise InputError(
                f'{self._births.source} has no mother in stage "{birth.parent}", whose daughters '
                'are "fitted". Add her rows, or type the daughters.'
            )
        columns = {lag.column for lag in self.lags}
        if any(len(columns & used) > 1 for used in formula.uses_by_term()):
            raise InputError(
                f"{formula.place} has a term with the rain of two years, which a forecast of "
                "births cannot use. Give each year a term of its own."
            )


def _classes(rows: Floats, predictors: Floats, mothers: Ints | Floats) -> tuple[Floats, Floats]:
    """The mean design row of each class of like predictors, and its share of the mothers."""
    values, group = np.unique(predictors.round(9), return_inverse=True)
    if len(values) > _MOST_CLASSES:
        inner_edges = np.linspace(values[0], values[-1], _MOST_CLASSES + 1)[1:-1]
        group = np.unique(np.digitize(predictors, inner_edges), return_inverse=True)[1]
    totals = np.bincount(group, mothers)
    sums = np.array([np.bincount(group, mothers * column) for column in rows.T]).T
    return sums / totals[:, None], totals / totals.sum()


@runtime_checkable
class BirthPosterior(BirthSampler, Protocol):
    """The posterior of births, whose own class would load the sampler's libraries."""

    models: BirthModels
    notes: tuple[str, ...]
    shape: tuple[int, int]

    def in_order(self, order: Ints) -> "BirthPosterior": ...


class _Young(NamedTuple):
    """The young for each mother of one birth, under one model. `score` is the position of its
    independent year scores, or None without random years."""

    predictor: BirthPredictor
    draws: BirthDraws
    score: int | None
    study_years: Ints

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        """Year effects that the conditions do not give are integrated out, by Gauss–Hermite
        quadrature."""
        predictor, coefficients = self.predictor, self.draws.coefficients[draws]
        sds = self.draws.sds[draws][:, [predictor.series]]
        rain: list[Floats] = []
        known = np.zeros((len(sds), 1))  # By draw and step, the year effects that are given.
        if isinstance(conditions, Weather):
            rain = predictor.rain_in(conditions)
            if self.score is not None and conditions.independent_scores is not None:
                years = _years_of(self.draws).of_series(predictor.series, np.eye(1))
                known = future_effects(years, draws, conditions, self.score, predictor.delay)
                sds = np.zeros_like(sds)
        elif isinstance(conditions, SteadyRain):
            rain = [conditions.mm[None]] * len(predictor.lags)
        elif isinstance(conditions, StudyYears) and len(self.study_years):
            rain, position = predictor.in_years(self.study_years)
            known = np.where(position >= 0, self.draws.effects[draws][:, position], 0)
            sds = np.where(position >= 0, 0, sds)
        shift = known + predictor.effect_of_rain(coefficients, rain)
        if predictor.density_lags:
            shift = shift + coefficients @ predictor.rows_of_density(conditions, self.study_years).T
        if not sds.any():
            return predictor.young(coefficients, shift)[..., None]
        by_node = [predictor.young(coefficients, shift + node * sds) for node in _NODES]
        return np.average(by_node, axis=0, weights=_WEIGHTS)[..., None]


def future_effects(
    years: YearDraws, draws: Ints, weather: Weather, score: int, delay: int = 0
) -> Floats:
    """By draw and step, the effects of one series whose own scores are the independent ones
    numbered `score`. Its years lie `delay` after those in which the steps start."""
    assert weather.independent_scores is not None
    slopes = years.slopes(draws)[..., 0]
    new = slopes[:, 1:] * weather.independent_scores(score)
    if weather.year_scores is not None and slopes[:, 0].any():
        new += slopes[:, :1] * weather.year_scores(0)
    start = None if weather.start is None else weather.start + delay
    autocorrelation, spread, means = years.memory(draws, start)
    new[:, 0] = (slopes * means).sum(axis=1) + spread * new[:, 0]
    put_in_runs(new[..., None], autocorrelation)
    return new


def _years_of(draws: BirthDraws) -> YearDraws:
    """Draws that do not say otherwise have independent years."""
    unknown = np.zeros((len(draws.sds), 0, draws.sds.shape[1]))
    return draws.years or YearDraws.of(draws.sds, np.zeros_like(draws.sds), unknown)


class _Daughters(NamedTuple):
    """`factors` turn the `young` into daughters, by draw. Draws beyond the last go round again."""

    young: RateSource
    factors: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        numbers = draws % len(self.factors)
        return self.young.values(numbers, conditions) * self.factors[numbers, None, None]


@one_thread()
def evidence_on_years(request: Request, cycle: LifeCycle) -> YearEvidence | None:
    """What the best model of fitted births tells of the good and bad steps of a life cycle, for
    other rates to be sampled beside."""
    births = request.births
    if not (isinstance(births, BirthModels) and any(birth.is_fitted for birth in cycle.births)):
        return None
    evidence = year_posteriors(births, True, request.rainfall is not None)[0][0].evidence
    return evidence._replace(years=evidence.years - birth_delay(cycle))


def birth_delay(cycle: LifeCycle) -> int:
    """The years from the start of a step to its births. If births differ, the first decides."""
    return next(int(birth.on_entering) for birth in cycle.births if birth.is_fitted)


@one_thread()
def with_fitted_births(
    population: PopulationModel, births: BirthModels | BirthPosterior, request: Request
) -> PopulationModel:
    """The population model with these births wherever the life cycle has `daughters = "fitted"`."""
    cycle, options, with_years = population.cycle.declared, request.options, request.with_years
    models = births.models if isinstance(births, BirthPosterior) else births
    check_births(cycle, models, population.time.unit)
    if isinstance(births, BirthPosterior):
        posteriors: Sequence[BirthSampler] = [births]
        weights: Sequence[float] = [1.0]
        notes = list(_posterior_notes(births, with_years))
        with_years = bool(births.fit.birth_design.formula.random)
    else:
        weighted = year_posteriors(models, with_years, request.rainfall is not None)
        posteriors, weights = zip(*weighted, strict=True)
        notes = [_refit_note(posteriors, with_years)]
    # By fitted birth, the predictor of each model.
    predictors = {
        column: [BirthPredictor(posterior, birth) for posterior in posteriors]
        for column, birth in enumerate(cycle.births)
        if birth.is_fitted
    }

    # Forecasts from other records of births have independent errors, and so other draws.
    rng = options.rng(f"births {models.births.young.tolist()}")
    chosen = rng.choice(len(posteriors), options.draws, p=weights)
    if isinstance(births, BirthPosterior) and population.provenance.chains is None:
        order = np.resize(rng.permutation(np.prod(births.shape)), options.draws)
        posteriors = [births.in_order(order)]
        population = population.with_provenance(chains=Chains(births.shape, order))
    common = population.environment.common_years
    joined = None
    if common and common.first_year is not None and common.joined is not None:
        joined = common._replace(first_year=common.first_year + birth_delay(cycle))
    points, draws = [], []
    for number, posterior in enumerate(posteriors):
        own = np.flatnonzero(chosen == number)
        if with_years and isinstance(posterior, GridSampler):
            point, drawn = posterior.with_years(joined and joined.with_draws(own), len(own), rng)
        else:
            point, drawn = posterior.estimate(), posterior.draws(len(own), rng)
        points.append(point)
        draws.append(drawn)
    factor = models.births.rows_a_year * np.array([models.share.estimate])
    factors = models.births.rows_a_year * models.share.draws(options.draws, rng)

    score = population.environment.independent_series if with_years else None
    # The names of given matrices are no years.
    years = list(population.time.years) if population.ensemble.members else []
    starts = np.floor(np.array(years)).astype(np.int64)
    young = partial(_Young, score=score, study_years=starts)
    rates = {}
    for column, by_model in predictors.items():
        rates["births", column] = Replacement(
            _Daughters(Average(list(map(young, by_model, points)), np.array([weights])), factor),
            _Daughters(Mixture(list(map(young, by_model, draws)), chosen), factors),
            "fitted to the births",
        )
    by_model_and_birth = list(chain(*zip(*predictors.values(), strict=True)))
    notes += dict.fromkeys(n for each in by_model_and_birth for n in each.rain_cautions(starts))
    population = population.with_draws(options.draws).with_rates(rates)
    population = population.with_notes(*notes, *_cautions(cycle, models, with_years))

    if with_years:
        estimates = np.vstack([_year_figures(point) for point in points])
        by_draw = np.zeros((options.draws, *estimates.shape[1:]))
        by_draw[np.argsort(chosen, kind="stable")] = np.vstack([*map(_year_figures, draws)])
        estimate = np.average(estimates, axis=0, weights=weights)[None]
        figures = np.vstack([estimate, by_draw]).swapaxes(0, 1)
        population = _with_year_effects(population, posteriors[0].fit.birth_design.series, *figures)
    population = with_birth_derivation(population, models, posteriors, weights, with_years)
    environment = population.environment
    for predictor in by_model_and_birth:
        for lag, steps in predictor.density_lags.items():
            seen = predictor.counts_seen[lag.column]
            environment = environment.with_density((seen.min(), seen.max()), steps)
    population = replace(population, environment=environment)
    ranges = [predictor.rain_range for predictor in by_model_and_birth if predictor.lags]
    return _with_rain(population, ranges[0], request.rainfall) if ranges else population


def _year_figures(draws: BirthDraws) -> Floats:
    """Shaped (draw, 3, series): the variance between years, the correlation with the common factor,
    and the autocorrelation."""
    years = _years_of(draws)
    figures = np.broadcast_arrays(years.sds**2, years.shared, years.autocorrelation[:, None])
    return np.stack(figures, axis=1)[years.rows]


def _with_year_effects(
    population: PopulationModel,
    names: Sequence[str],
    variances: Floats,
    shared: Floats,
    autocorrelation: Floats,
) -> PopulationModel:
    """With the rows of the births in the table of year effects, and the other rates' correlations
    with them. The arrays are by series, for the estimate and then for each draw."""
    labels = [("births", name if len(names) > 1 else "all", None) for name in names]
    sds, others = np.sqrt(variances), population.provenance.year_sds
    rows = with_year_columns(rate_labels(labels), sds[0], sds[1:], autocorrelation[:, 0])
    common = population.environment.common_years
    if common and others is not None and shared.any():
        of_others = common.with_draws(np.arange(len(shared) - 1)).shared
        correlations = of_others * shared.mean(axis=1, keepdims=True)
        others = others.assign(**wide("correlation_with_births", correlations[0], correlations[1:]))
        note = Note(
            "birth_years_shared",
            "Births can share their good and bad years with the other fitted rates. Each draw has "
            "its own correlation between them, as far as the data tell it.",
        )
    else:
        population = population.with_notes(*run_cautions(autocorrelation[:, 0]))
        note = Note(
            "birth_years_independent",
            "Births have good and bad years of their own. Apart from rain, these are independent "
            "of those of survival. If the two go together, the risk is greater than is shown.",
        )
    table = pd.concat([others, rows], ignore_index=True)
    series = population.environment.independent_series + 1
    population = population.with_environment(independent_series=series)
    return population.with_provenance(year_sds=table).with_notes(weather=[note])


def _with_rain(
    population: PopulationModel, fitted: tuple[float, float], rainfall: Any
) -> PopulationModel:
    """Simulate rain, if no other rate asked for it, and narrow the range of it that was fitted."""
    rain = population.environment.rain
    if rainfall and not rain:
        rain, notes = rain_models(rainfall)
        others = population.provenance.weather_notes
        population = population.with_provenance(weather_notes=(*notes, *others))
    if not rain:
        raise InputError(
            "The births follow rain, so the forecast needs a rainfall model. Give the result of "
            "fit_arma as rainfall."
        )
    least, most = population.environment.fitted_rain or fitted
    shared = max(least, fitted[0]), min(most, fitted[1])
    return population.with_environment(rain=rain, fitted_rain=shared)


def check_births(cycle: LifeCycle, models: BirthModels, time_unit: str) -> None:
    if not isinstance(models, BirthModels):
        raise InputError(f"births is a {type(models).__name__}. Give the result of fit_births.")
    if not any(birth.is_fitted for birth in cycle.births):
        raise InputError(
            'The fitted births are not used. Write daughters = "fitted" in the life cycle.'
        )
    if time_unit in SHORT_UNITS:
        raise InputError(
            f"Births are fitted by year, but the steps are {time_unit}s. Type the daughters."
        )
    if (states := models.births.states) is not None:
        for state in np.unique(states):
            cycle.index(state, f"{models.births.source}, the stage of a mother")


def _refit_note(posteriors: Sequence[BirthSampler], with_years: bool) -> str:
    return Note(
        "births_refitted",
        "Births are refitted {how} any effect of time, of a trend or of a yearly covariate other "
        "than rain or density. The forecast uses {models}.",
        how="with random years in place of" if with_years else "without",
        models=listed(each.fit.name for each in posteriors),
    )


def _posterior_notes(posterior: BirthPosterior, years_wanted: bool) -> Iterator[str]:
    formula = posterior.fit.birth_design.formula
    yield from (note for note in posterior.notes if isinstance(note, Caution))
    text = "Births are drawn from the posterior of the model ({model})."
    yield Note("births_from_posterior", text, model=posterior.fit.name)
    if years_wanted and not formula.random:
        yield Caution(
            "birth_posterior_without_years",
            "The posterior of the births has no random years, so its intervals hold only if rain "
            'explains all the variation between years. Sample it with random_years = ["births"].',
        )
    yearly = posterior.fit.birth_design.covariates.yearly
    covariates = {lag.name for lag in formula.lags if not is_count(lag.name, yearly)} - {"rain"}
    if averaged_over := covariates | (formula.variables & {"time", "trend"}):
        yield Caution(
            "births_averaged_over_years",
            "Births are averaged over the {variables} that the study had, so the forecast leaves "
            "out the variation between years that this explains.",
            variables=listed(sorted(averaged_over)),
        )


def _cautions(cycle: LifeCycle, models: BirthModels, with_years: bool) -> Iterator[str]:
    if with_years and (count := len(np.unique(models.births.years))) < FEWEST_YEARS:
        yield Caution(
            "few_birth_years",
            "With only {years} of births, the data are too few to tell how much years differ. The "
            "intervals rest largely on the prior of that SD.",
            years=counted(count, "year"),
        )
    fitted = [birth for birth in cycle.births if birth.is_fitted]
    if models.best.likelihood.distribution.is_truncated:
        yield Caution(
            "brood_for_every_animal",
            "The births are for each brood, so the forecast gives a brood to every animal in "
            "{stages}. If some have none, it is too high.",
            stages=Stages([birth.parent for birth in fitted], "stage"),
        )
    if not (models.births.are_counted_later or all(birth.on_entering for birth in fitted)):
        yield Caution(
            "fitted_births_with_by",
            "Fitted births with by must count the young that are alive one step later. If they "
            "were counted soon after birth, their first year's survival is left out: write "
            "on_entering, into a stage for the first year. If they were counted a step later, add "
            'accept = ["{entry}"] where the births are read, as under [births].',
            entry=COUNTED_LATER,
        )
    if (states := models.births.states) is not None:
        breeding = set(states[models.births.young > 0].tolist())
        if unused := sorted(breeding - {birth.parent for birth in cycle.births}):
            yield Caution(
                "mothers_without_births",
                "Mothers in {stages} had young, but the life cycle gives that stage no births. "
                "Add them.",
                stages=Stages(unused, "stage"),
            )
