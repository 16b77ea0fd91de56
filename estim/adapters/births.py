"""Fitted births as a source of daughters, under the same rain as the other rates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from estim.adapters.birth_predictor import BirthPredictor
from estim.arrays import Floats, Ints
from estim.births.model_set import BirthModels
from estim.births.year_posterior import BirthDraws, BirthSampler, year_posteriors
from estim.data.encounters import SHORT_UNITS
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears, Weather
from estim.forecast.environment.weather import rain_models
from estim.forecast.environment.year_effects import FEWEST_YEARS
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import Average, Mixture, RateSource, RateSources
from estim.inference.estimates import long
from estim.inference.parallel import one_thread
from estim.lifecycle import LifeCycle
from estim.messages import InputError, counted, listed
from estim.notes import Caution

_NODES, _WEIGHTS = hermegauss(9)
_POSTERIOR_WITHOUT_YEARS = (
    "The posterior of the births has no random years, so its intervals hold only if rain explains "
    'all the variation between years. Sample it with random_years = ["births"].'
)


@runtime_checkable
class BirthPosterior(BirthSampler, Protocol):
    """The posterior of births, whose own class would load the sampler's libraries."""

    models: BirthModels
    notes: tuple[str, ...]


class _ModelOfBirths:
    """The young for each mother under one model, with a column for each fitted birth. `score` is
    the position of its independent year scores, or None without random years."""

    def __init__(
        self,
        predictors: Sequence[BirthPredictor],
        draws: BirthDraws,
        score: int | None,
        study_years: Ints,
    ) -> None:
        self._predictors, self._draws = predictors, draws
        self._score, self._study_years = score, study_years

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        chosen = BirthDraws(*(part[draws] for part in self._draws))
        columns = [self._young(predictor, chosen, conditions) for predictor in self._predictors]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def _young(
        self, predictor: BirthPredictor, draws: BirthDraws, conditions: Conditions
    ) -> Floats:
        coefficients, sds = draws.coefficients, draws.sds[:, [predictor.series]]
        rain: list[Floats] = []
        known = np.zeros((len(sds), 1))  # the year effects that are not averaged over
        if isinstance(conditions, Weather):
            rain = predictor.rain_in(conditions)
            if self._score is not None and conditions.independent_scores is not None:
                known, sds = sds * conditions.independent_scores(self._score), 0 * sds
        elif isinstance(conditions, SteadyRain):
            rain = [conditions.mm[None]] * len(predictor.lags)
        elif isinstance(conditions, StudyYears) and len(self._study_years):
            rain, position = predictor.in_years(self._study_years)
            known, sds = draws.effects[:, position] * (position >= 0), sds * (position < 0)
        shift = known + predictor.effect_of_rain(coefficients, rain)
        if not sds.any():
            return predictor.young(coefficients, shift)
        by_node = [predictor.young(coefficients, shift + node * sds) for node in _NODES]
        return np.average(by_node, axis=0, weights=_WEIGHTS)


class _Daughters:
    """A source of births with the fitted ones in their `columns`. `factors` turn young into
    daughters, by draw. Draws beyond the last go round again."""

    def __init__(
        self, others: RateSource, columns: Sequence[int], young: RateSource, factors: Floats
    ) -> None:
        self._others, self._columns, self._young, self._factors = others, columns, young, factors

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        others, numbers = self._others.values(draws, conditions), draws % len(self._factors)
        fitted = self._young.values(numbers, conditions) * self._factors[numbers, None, None]
        steps = max(others.shape[1], fitted.shape[1])
        values = np.array(np.broadcast_to(others, (len(draws), steps, others.shape[2])))
        values[..., self._columns] = fitted
        return values


@one_thread()
def with_fitted_births(
    population: PopulationModel,
    births: BirthModels | BirthPosterior,
    rainfall: Any,
    with_years: bool,
    options: SimulationOptions,
) -> PopulationModel:
    """The population model with these births wherever the life cycle has `daughters = "fitted"`."""
    cycle, environment = population.cycle.declared, population.environment
    columns = [number for number, birth in enumerate(cycle.births) if birth.is_fitted]
    models = births.models if isinstance(births, BirthPosterior) else births
    check_births(cycle, models, population.time_unit)
    if isinstance(births, BirthPosterior):
        posteriors: Sequence[BirthSampler] = [births]
        weights: Sequence[float] = [1.0]
        notes = _posterior_notes(births, with_years)
        with_years = bool(births.fit.design.formula.random)
    else:
        posteriors, weights = zip(*year_posteriors(models, with_years), strict=True)
        notes = [_refit_note(posteriors, with_years)]
    predictors = [[BirthPredictor(each, cycle.births[n]) for n in columns] for each in posteriors]
    # Forecasts from other records of births have independent errors, and so other draws.
    rng = options.rng(f"births {models.births.young.tolist()}")
    chosen = rng.choice(len(posteriors), options.draws, p=weights)
    counts = np.bincount(chosen, minlength=len(posteriors))
    points = [each.estimate() for each in posteriors]
    draws = [each.draws(count, rng) for each, count in zip(posteriors, counts, strict=True)]
    score = environment.independent_series if with_years else None
    years = np.floor(np.array(list(population.years) if population.members else [])).astype(
        np.int64
    )

    notes += dict.fromkeys(n for each in chain(*predictors) for n in each.rain_cautions(years))

    def sources(of_models: Sequence[BirthDraws]) -> list[RateSource]:
        pairs = zip(predictors, of_models, strict=True)
        return [_ModelOfBirths(of_births, drawn, score, years) for of_births, drawn in pairs]

    estimated, drawn = (
        Average(sources(points), np.array([weights])),
        Mixture(sources(draws), chosen),
    )
    share, rows = models.share, models.births.rows_a_year
    factors = rows * share.draws(options.draws, rng)

    def with_births(others: RateSources, are_draws: bool) -> RateSources:
        young = (drawn, factors) if are_draws else (estimated, np.array([rows * share.estimate]))
        return others.with_source("births", _Daughters(others.by_rate["births"], columns, *young))

    population = replace(
        population.with_draws(options.draws).with_sources(with_births),
        notes=(*population.notes, *notes, *_cautions(cycle, models, with_years)),
    )
    if with_years:
        sd = np.sqrt(np.array(weights) @ np.vstack([point.sds for point in points]) ** 2)
        series, sds = posteriors[0].fit.design.series, np.vstack([each.sds for each in draws])
        population = _with_year_effects(population, series, sd, sds)
    ranges = [first.rain_range for first, *_ in predictors if first.lags]
    return _with_rain(population, ranges[0], rainfall) if ranges else population


def _with_year_effects(
    population: PopulationModel, names: Sequence[str], sd: Floats, draws: Floats
) -> PopulationModel:
    labels = [("births", name if len(names) > 1 else "all", None) for name in names]
    rows = rate_labels(labels).assign(**long(sd, draws))
    series = population.environment.independent_series + 1
    note = (
        "Births have good and bad years of their own. Apart from rain, these are independent of "
        "those of survival. If the two go together, the risk is greater than is shown."
    )
    return replace(
        population,
        environment=replace(population.environment, independent_series=series),
        year_effects=pd.concat([population.year_effects, rows], ignore_index=True),
        weather_notes=(*population.weather_notes, note),
    )


def _with_rain(
    population: PopulationModel, fitted: tuple[float, float], rainfall: Any
) -> PopulationModel:
    notes: list[str] = []
    rain = population.environment.rain or (rain_models(rainfall, notes) if rainfall else ())
    if not rain:
        raise InputError(
            "The births follow rain, so the forecast needs a rainfall model. Give the result of "
            "fit_arma as rainfall."
        )
    least, most = population.fitted_rain or fitted
    return replace(
        population,
        environment=replace(population.environment, rain=rain),
        fitted_rain=(max(least, fitted[0]), min(most, fitted[1])),
        weather_notes=(*notes, *population.weather_notes),
    )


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
    years = "with random years in place of" if with_years else "without"
    return (
        f"Births are refitted {years} any effect of time, of a trend or of a yearly covariate "
        f"other than rain. The forecast uses {listed(each.fit.name for each in posteriors)}."
    )


def _posterior_notes(posterior: BirthPosterior, years_wanted: bool) -> list[str]:
    formula = posterior.fit.design.formula
    notes: list[str] = [note for note in posterior.notes if isinstance(note, Caution)]
    notes.append(f"Births are drawn from the posterior of the model ({posterior.fit.name}).")
    if years_wanted and not formula.random:
        notes.append(Caution(_POSTERIOR_WITHOUT_YEARS))
    others = {lag.name for lag in formula.lags} - {"rain"} | formula.variables & {"time", "trend"}
    if others:
        notes.append(
            Caution(
                f"Births are averaged over the {listed(sorted(others))} that the study had, so the "
                "forecast leaves out the variation between years that this explains."
            )
        )
    return notes


def _cautions(cycle: LifeCycle, models: BirthModels, with_years: bool) -> list[str]:
    notes: list[str] = []
    if with_years and (count := len(np.unique(models.births.years))) < FEWEST_YEARS:
        notes.append(
            Caution(
                f"With only {counted(count, 'year')} of births, the data are too few to tell how "
                "much years differ. The intervals rest largely on the prior of that SD."
            )
        )
    fitted = [birth for birth in cycle.births if birth.is_fitted]
    if models.best.likelihood.distribution.is_truncated:
        notes.append(
            Caution(
                "The births are for each brood, so the forecast gives a brood to every animal in "
                f"stage {listed(birth.parent for birth in fitted)}. If some have none, it is too "
                "high."
            )
        )
    if not all(birth.on_entering for birth in fitted):
        notes.append(
            Caution(
                "Fitted births with by must count the young that are alive one step later. If they "
                "were counted soon after birth, their first year's survival is left out: write "
                "on_entering, into a stage for the first year."
            )
        )
    if (states := models.births.states) is not None:
        breeding = set(states[models.births.young > 0].tolist())
        if unused := sorted(breeding - {birth.parent for birth in cycle.births}):
            notes.append(
                Caution(
                    f"Mothers in stage {listed(unused)} had young, but the life cycle gives that "
                    "stage no births. Add them."
                )
            )
    return notes
