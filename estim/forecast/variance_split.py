"""Where the variance of a forecast comes from, and so what is worth measuring next."""

import math
from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import TableResult
from estim.forecast.effects.bad_years import Variation
from estim.forecast.effects.density import Ceiling
from estim.forecast.effects.effect import Limit
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import NO_EFFECTS
from estim.forecast.effects.stepping import Course
from estim.forecast.environment.shocks import Shocks
from estim.forecast.management.futures import FutureSettings
from estim.forecast.simulator import Simulator
from estim.life_history.ages import AgeSchedule
from estim.matrix.growth import growth_of_runs
from estim.matrix.perturbation import rate_names, rate_values
from estim.matrix.stochastic import StageVectors, log_growth
from estim.matrix.summing import declared_draws
from estim.messages import InputError
from estim.notes import Note
from estim.vital_rates import RateSeries

DEFAULT_RUNS = 2000
_DRAWS, _STEPS = 2000, 200
# A population that has died out counts as this many animals, so that it has a logarithm.
_GONE = 0.5


class _Row(NamedTuple):
    source: str
    variance: float
    rate: str | None = None
    state: str | None = None
    to: str | None = None


def variance_split(simulator: Simulator, settings: FutureSettings) -> TableResult:
    """Split the variance of log N, in the last year of the futures, into Shapley effects.

    The four inputs are the rates, the climate, the weather and the year effects. Demographic chance
    is the mean square by which whole animals depart from expected ones.
    """
    if not settings.per_draw:
        raise InputError("variance_split needs the draws of the rates. Remove parameter_draws.")
    population, environment = simulator.population, simulator.population.environment
    effects = settings.effects
    weather_alone = replace(environment, year_series=0, independent_series=0)
    has_weather = weather_alone.varies or effects.vary or effects.find(Variation) is not None
    has_years = environment.year_series or environment.independent_series
    least = _GONE if settings.given else 1e-300
    shape = (2, 2, 2, 2 if has_years else 1)

    def work(block: Ints, rng: np.random.Generator) -> Floats:
        """By run, in columns: the final log N for every mixture of two draws of each input, and
        then that of the last mixture again, with whole animals."""
        shocks = [Shocks.drawn(len(block), settings.steps, rng) for _ in range(2)]
        rates, climates = (rng.integers(1 << 30, size=(2, len(block))) for _ in range(2))
        ends = np.zeros((*shape, len(block)))
        for climate, weather in product(range(2), repeat=2):
            if not has_weather and (climate, weather) != (0, 0):
                ends[:, climate, weather] = ends[:, 0, 0]
                continue
            runs = simulator.at_draws(climates[climate], shocks[weather])
            conditions = simulator.weather(runs, effects, settings.calendar)
            for years, rate in product(range(shape[-1]), range(2)):
                conditions = environment.with_years(conditions, shocks[years])
                runs = runs._replace(draws=rates[rate])
                series = population.series(runs.draws, conditions, NO_EFFECTS)
                course = Course(series, runs.draws, conditions)
                sizes = _expected_sizes(settings, course, rng)
                ends[rate, climate, weather, years] = sizes
        if settings.whole:
            sizes = settings.follow(course, effects, rng)[:, -1].sum(axis=1)
        return np.log(np.vstack([ends.reshape(-1, len(block)), sizes]).clip(min=least))

    blocks = simulator.in_blocks(work, settings.runs, settings.steps, "Splitting the variance")
    expected, whole = np.split(np.hstack(blocks), [-1])
    of_rates, of_climate, of_weather, of_years = shapley(expected.reshape(*shape, -1))
    rows = _rows_of_rates(simulator, settings, of_rates)
    climate = {"rainfall parameters": environment.rain, "sample of years": environment.sampled}
    if population.draws and any(climate.values()):
        rows.append(_Row(" and ".join(name for name in climate if climate[name]), of_climate))
    if has_weather:
        rows.append(_Row("weather", of_weather))
    if has_years:
        rows.append(_Row("year effects", of_years))
    notes = []
    if settings.whole:
        rows.append(_Row("demographic chance", np.mean((whole - expected[-1]) ** 2)))
    else:
        words = "Demographic chance is left out: it needs whole animals."
        notes.append(Note("no_demographic_chance", words))
    if not rows:
        raise InputError(
            "These rates are exact and constant. Give initial, for demographic chance."
        )
    if (gone := (whole <= math.log(least) + 1e-9).mean()) > 0.05:
        words = (
            "{share:.0%} of futures die out, and count as half an animal. That blurs the split of "
            "the variance: try fewer years."
        )
        notes.append(Note("extinctions_blur_variance", words, share=gone))
    table = pd.DataFrame(rows, dtype=object)[["source", "rate", "state", "to", "variance"]]
    table = table.astype({"variance": float})
    total = table["variance"].sum()
    table["share"] = table["variance"] / (total or np.nan)
    headline = f"The variance of log N after {settings.span(population)} is {total:.3g}"
    return TableResult(table, headline, "forecast.variance_split", notes)


def _expected_sizes(settings: FutureSettings, course: Course, rng: np.random.Generator) -> Floats:
    """By run, the last number of animals without demographic chance."""
    effects = settings.effects
    if effects.need_numbers or effects.find(Males) or settings.starts is not None:
        expected = settings._replace(offspring="expected")
        return expected.follow(course, effects, rng)[:, -1].sum(axis=1)
    series = effects.on_rates(*course)
    growth = log_growth(series, StageVectors(settings.initial, np.ones(len(settings.initial))))
    return settings.initial.sum() * np.exp(growth.sum(axis=1).clip(max=600))


def shapley(outputs: Floats) -> Floats:
    """Each input's Shapley effect (Owen 2014), from outputs shaped (2, ..., 2, run): one axis for
    two independent draws of each input. Interactions are shared evenly, so the effects add up."""
    inputs = outputs.ndim - 1

    def left(axes: tuple[int, ...]) -> float:
        """The variance that remains when all other inputs are known."""
        return float(np.mean((outputs - np.flip(outputs, axes)) ** 2) / 2)

    effects = np.zeros(inputs)
    for order in permutations(range(inputs)):
        effects[list(order)] += np.diff([left(order[:n]) for n in range(inputs + 1)])
    return effects / math.factorial(inputs)


def _rows_of_rates(simulator: Simulator, settings: FutureSettings, variance: float) -> list[_Row]:
    """The `variance` that the draws give, shared among model choice and the rates if it can be.

    Within models, growth is regressed on the rates. A rate's share is its coefficient times its
    covariance with growth (Pratt's measure), which divides covariances between rates evenly.
    """
    population = simulator.population
    if uncertain := [effect for effect in settings.effects if effect.is_uncertain]:
        name = "changes and catastrophes"
        if any(isinstance(effect, Limit) for effect in uncertain):
            name = "regulation and mating"
        if any(isinstance(effect, Ceiling) for effect in uncertain):
            name = "limits on numbers"
        return [_Row(f"rates, {name}" if population.draws else name, variance)]
    if population.draws and settings.effects.find(Males):
        return [_Row("rates of both sexes", variance)]
    if settings.effects.find(FittedDensity):
        return [_Row("rates and their response to density", variance)]
    if settings.starts is not None:
        return [_Row("rates and initial numbers", variance)]
    if not population.draws:
        return []
    sample = pd.DataFrame(_growth_and_rates(simulator, min(population.draws.count, _DRAWS)))
    models = population.ensemble.member_of(np.arange(len(sample)))
    within = (sample - sample.groupby(models).transform("mean")).to_numpy()
    growth, varies = within[:, 0], within[:, 1:].std(axis=0) > 1e-12
    rates = np.where(varies, within[:, 1:], 0)
    parts = np.linalg.lstsq(rates, growth)[0] * (rates.T @ growth)
    labels = rate_names(population.cycle.declared)
    if isinstance(population.provenance.typed, AgeSchedule):
        # Ages can share one error, and then cannot be told apart.
        in_kind = np.array([label[0] for label in labels]) == np.array([["survival"], ["births"]])
        parts, varies = in_kind @ parts, in_kind @ varies
        labels = [("survival", "", None), ("births", "", None)]
    shares = parts.clip(min=0) / (parts.clip(min=0).sum() or 1)
    total = sample[0].var(ddof=0)
    within_models = growth.var() / total if total > 0 else 1.0
    rows = [
        _Row("coefficients", variance * within_models * shares[rate], *labels[rate])
        for rate in np.flatnonzero(varies)
    ]
    if len(population.ensemble.members) > 1 and population.ensemble.chosen is not None:
        rows.append(_Row("model choice", variance * (1 - within_models)))
    return rows


def _growth_and_rates(simulator: Simulator, draws: int) -> Floats:
    """By draw: the mean log growth over one run of weather, and then the mean of each rate."""
    population = simulator.population
    steps = _STEPS if population.varies else 1
    shocks = Shocks.drawn(1, steps, simulator.options.rng("shares"))
    weather = simulator.weather(simulator.at_estimates(shocks))

    def work(block: Ints, _: np.random.Generator) -> Floats:
        series = population.series(block, weather)
        means = RateSeries(series.life_cycle, *(x.mean(axis=1, keepdims=True) for x in series[1:]))
        if population.varies:
            growth = log_growth(series, population.stage_vectors).clip(min=-700).mean(axis=1)
        else:
            growth = np.log(growth_of_runs(series).clip(min=1e-300))
        return np.column_stack([growth, rate_values(declared_draws(means))])

    return np.vstack(simulator.in_blocks(work, draws, steps, "Shares of the rates"))
