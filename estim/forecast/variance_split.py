"""Where the variance of a forecast comes from, and so what is worth measuring next."""

import math
from dataclasses import replace
from itertools import permutations, product
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import TableResult
from estim.forecast.effects.bad_years import Variation
from estim.forecast.effects.ordered import Effects
from estim.forecast.environment.shocks import Shocks
from estim.forecast.management.futures import FutureSettings
from estim.forecast.simulator import Simulator
from estim.life_history.ages import AgeSchedule
from estim.matrix.growth import growth_rates
from estim.matrix.perturbation import rate_names, rate_values
from estim.matrix.stochastic import log_growth
from estim.matrix.summing import declared_draws
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.vital_rates import RateSeries

DEFAULT_RUNS = 2000
_DRAWS, _STEPS = 2000, 200
# A population that has died out counts as this many animals, so that it has a logarithm.
_GONE = 0.5


def variance_split(simulator: Simulator, settings: FutureSettings) -> TableResult:
    """Split the variance of log N in the last year of the futures, by Shapley effects.

    There are four inputs: the draw of the rates, that of the climate, the weather, and the year
    effects. Demographic chance is what whole animals add to the expected numbers.
    """
    population, environment = simulator.population, simulator.population.environment
    least = _GONE if settings.given else 1e-300
    weather_alone = replace(environment, year_series=0, independent_series=0)
    actions = Effects(settings.actions)
    effects = population.effects.plus(actions)
    has_weather = weather_alone.varies or effects.vary or effects.find(Variation) is not None
    has_years = environment.year_series or environment.independent_series
    shape = (2, 2, 2, 2 if has_years else 1)

    def work(block: Ints, rng: np.random.Generator) -> Floats:
        """The end of each run for every mixture of two draws of rates, climate, weather and year
        effects; and then for the last of them again, with whole animals."""
        shocks = [Shocks.drawn(len(block), settings.steps, rng) for _ in range(2)]
        rates, climates = (rng.integers(1 << 30, size=(2, len(block))) for _ in range(2))
        ends = np.zeros((*shape, len(block)))
        for climate, weather in product(range(2), repeat=2):
            if not has_weather and (climate or weather):
                ends[:, climate, weather] = ends[:, 0, 0]
                continue
            runs = simulator.at_draws(climates[climate], shocks[weather])
            conditions = simulator.weather(runs, actions, settings.start)
            for years, rate in product(range(shape[-1]), range(2)):
                conditions = environment.with_years(conditions, shocks[years])
                drawn = runs._replace(draws=rates[rate])
                series = population.series(drawn.draws, conditions, actions)
                sizes = settings.sizes(drawn, series, effects, rng, demographic_chance=False)[:, -1]
                ends[rate, climate, weather, years] = sizes
        if settings.whole:
            sizes = settings.sizes(drawn, series, effects, rng)[:, -1]
        return np.log(np.vstack([ends.reshape(-1, len(block)), sizes]).clip(min=least))

    blocks = simulator.in_blocks(work, settings.runs, settings.steps, "Splitting the variance")
    expected, whole = np.split(np.hstack(blocks), [-1])
    of_rates, of_climate, of_weather, of_years = shapley(expected.reshape(*shape, -1))
    rows: list[tuple] = []
    if effects.uncertain:
        name = "rates, regulation and mating" if population.draws else "regulation and mating"
        rows.append((name, None, None, None, of_rates))
    elif settings.starts is not None:
        rows.append(("rates and initial numbers", None, None, None, of_rates))
    elif population.draws:
        rows += [(*labels, of_rates * share) for *labels, share in _rate_shares(simulator)]
    climate = {"rainfall parameters": environment.rain, "sample of years": environment.sampled}
    climate_name = " and ".join(name for name in climate if climate[name])
    for name, present, variance in (
        (climate_name, climate_name and population.draws, of_climate),
        ("weather", has_weather, of_weather),
        ("year effects", has_years, of_years),
        ("demographic chance", settings.whole, np.mean((whole - expected[-1]) ** 2)),
    ):
        if present:
            rows.append((name, None, None, None, variance))
    if not rows:
        raise InputError(
            "These rates are exact and constant. Give initial, for demographic chance."
        )
    table = pd.DataFrame(rows, columns=["source", "rate", "state", "to", "variance"], dtype=object)
    table = table.astype({"variance": float})
    total = table["variance"].sum()
    notes = []
    if not settings.whole:
        text = "Demographic chance is left out: it needs whole animals."
        notes.append(Note("no_demographic_chance", text))
    if (gone := (whole <= math.log(least) + 1e-9).mean()) > 0.05:
        text = (
            "{gone:.0%} of futures die out, and count as half an animal. That blurs the split of "
            "the variance: try fewer years."
        )
        notes.append(Caution("split_blurred", text, gone=float(gone)))
    headline = f"The variance of log N after {settings.span(population)} is {total:.3g}"
    table["share"] = table["variance"] / (total or np.nan)
    return TableResult(table, headline, "forecast.variance_split", notes)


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


def _rate_shares(
    simulator: Simulator,
) -> list[tuple[str, str | None, str | None, str | None, float]]:
    """The shares of model choice and of each rate in the variance that the draws give growth.

    Within models, growth is regressed on each rate's mean over one run of weather. A rate's share
    is its coefficient times its covariance with the fit, which divides covariances evenly.
    """
    population = simulator.population
    source, cycle = population.draws, population.cycle.declared
    assert source is not None
    steps = _STEPS if population.varies else 1
    weather = simulator.weather(
        simulator.at_estimates(Shocks.drawn(1, steps, simulator.options.rng("shares")))
    )

    def work(block: Ints, _: np.random.Generator) -> Floats:
        series = population.series(block, weather)
        by_rate = (rate.mean(axis=1, keepdims=True) for rate in series[1:])
        means = RateSeries(series.life_cycle, *by_rate)
        values = rate_values(declared_draws(means))
        if steps == 1:
            rates = [growth_rates(each.stack().projections()) for each in means.blocks()]
            growth = np.log(np.concatenate(rates).clip(min=1e-300))
        else:
            growth = log_growth(series, population.stage_vectors).clip(min=-700).mean(axis=1)
        return np.column_stack([growth, values])

    count = min(source.count, _DRAWS)
    sample = pd.DataFrame(np.vstack(simulator.in_blocks(work, count, steps, "Shares of the rates")))
    total = sample[0].to_numpy().var()
    by_model = sample.groupby(population.ensemble.member_of(np.arange(count)))
    within = (sample - by_model.transform("mean")).to_numpy()
    growth, rates = within[:, 0], within[:, 1:]
    rates = np.where(rates.std(axis=0) > 1e-12, rates, 0)
    slopes = np.linalg.lstsq(rates, growth)[0]
    parts, labels, spans = slopes * (rates.T @ growth), rate_names(cycle), np.ptp(rates, axis=0)
    if isinstance(population.provenance.evidence, AgeSchedule):
        # Ages can share one error, and then cannot be told apart. So each rate is summed over them.
        of_rate = np.array([label[0] for label in labels]) == np.array([["survival"], ["births"]])
        parts, spans = of_rate @ parts, of_rate @ spans
        labels = [("survival", "", None), ("births", "", None)]
    parts = parts.clip(min=0)
    within_models = growth.var() / total if total > 0 else 1.0
    shares: list[tuple[Any, ...]] = []
    for label, part, span in zip(labels, parts, spans, strict=True):
        if span > 0:
            shares.append(("coefficients", *label, within_models * part / (parts.sum() or 1)))
    if len(population.ensemble.members) > 1 and population.ensemble.chosen is not None:
        shares.append(("model choice", None, None, None, 1 - within_models))
    return shares
