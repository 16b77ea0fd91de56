"""Fitted births as a source of daughters, under the same rain as the other rates."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from estim.adapters.birth_predictor import BirthPredictor
from estim.adapters.rain import rain_models
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.births.model_set import BirthModels
from estim.births.posterior import BirthDraws, BirthSampler, year_posteriors
from estim.data.encounters import SHORT_UNITS
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears, Weather
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel, Replacement
from estim.forecast.sources import Average, Mixture, RateSource
from estim.glmm.years import FEWEST_YEARS
from estim.inference.estimates import long
from estim.inference.parallel import one_thread
from estim.lifecycle import LifeCycle
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note, Stages

_NODES, _WEIGHTS = hermegauss(9)


@runtime_checkable
class BirthPosterior(BirthSampler, Protocol):
    """The posterior of births, whose own class would load the sampler's libraries."""

    models: BirthModels
    notes: tuple[str, ...]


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
                known = sds * conditions.independent_scores(self.score)
                sds = np.zeros_like(sds)
        elif isinstance(conditions, SteadyRain):
            rain = [conditions.mm[None]] * len(predictor.lags)
        elif isinstance(conditions, StudyYears) and len(self.study_years):
            rain, position = predictor.in_years(self.study_years)
            known = np.where(position >= 0, self.draws.effects[draws][:, position], 0)
            sds = np.where(position >= 0, 0, sds)
        shift = known + predictor.effect_of_rain(coefficients, rain)
        if not sds.any():
            return predictor.young(coefficients, shift)[..., None]
        by_node = [predictor.young(coefficients, shift + node * sds) for node in _NODES]
        return np.average(by_node, axis=0, weights=_WEIGHTS)[..., None]


class _Daughters(NamedTuple):
    """`factors` turn the `young` into daughters, by draw. Draws beyond the last go round again."""

    young: RateSource
    factors: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        numbers = draws % len(self.factors)
        return self.young.values(numbers, conditions) * self.factors[numbers, None, None]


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
        with_years = bool(births.fit.design.formula.random)
    else:
        posteriors, weights = zip(*year_posteriors(models, with_years), strict=True)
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
    counts = np.bincount(chosen, minlength=len(posteriors))
    points = [each.estimate() for each in posteriors]
    draws = [each.draws(count, rng) for each, count in zip(posteriors, counts, strict=True)]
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
        sd = np.sqrt(np.array(weights) @ np.vstack([point.sds for point in points]) ** 2)
        series, sds = posteriors[0].fit.design.series, np.vstack([each.sds for each in draws])
        population = _with_year_effects(population, series, sd, sds)
    ranges = [predictor.rain_range for predictor in by_model_and_birth if predictor.lags]
    return _with_rain(population, ranges[0], request.rainfall) if ranges else population


def _with_year_effects(
    population: PopulationModel, names: Sequence[str], sd: Floats, draws: Floats
) -> PopulationModel:
    labels = [("births", name if len(names) > 1 else "all", None) for name in names]
    rows = rate_labels(labels).assign(**long(sd, draws))
    table = pd.concat([population.provenance.year_sds, rows], ignore_index=True)
    series = population.environment.independent_series + 1
    note = Note(
        "birth_years_independent",
        "Births have good and bad years of their own. Apart from rain, these are independent of "
        "those of survival. If the two go together, the risk is greater than is shown.",
    )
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
        "than rain. The forecast uses {models}.",
        how="with random years in place of" if with_years else "without",
        models=listed(each.fit.name for each in posteriors),
    )


def _posterior_notes(posterior: BirthPosterior, years_wanted: bool) -> Iterator[str]:
    formula = posterior.fit.design.formula
    yield from (note for note in posterior.notes if isinstance(note, Caution))
    text = "Births are drawn from the posterior of the model ({model})."
    yield Note("births_from_posterior", text, model=posterior.fit.name)
    if years_wanted and not formula.random:
        yield Caution(
            "birth_posterior_without_years",
            "The posterior of the births has no random years, so its intervals hold only if rain "
            'explains all the variation between years. Sample it with random_years = ["births"].',
        )
    covariates = {lag.name for lag in formula.lags} - {"rain"}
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
    if not all(birth.on_entering for birth in fitted):
        yield Caution(
            "fitted_births_with_by",
            "Fitted births with by must count the young that are alive one step later. If they "
            "were counted soon after birth, their first year's survival is left out: write "
            "on_entering, into a stage for the first year.",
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
