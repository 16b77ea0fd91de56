"""Typed rates, with their errors and their variation by year, in place of another source's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, Weather
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import RateSource, RateSources
from estim.inference.inputs import TypedRate, probability_in_years
from estim.lifecycle import LifeCycle
from estim.vital_rates import TypedRates


class Replaced:
    """A source with typed values in some columns. `means` are theirs, by draw. `scores` gives the
    year score of each that varies. All three are by declared column, which `columns` gives for each
    of the source's. For moves, `origins` gives the stage that each column leaves:
    the other moves of that stage share what is left, in the proportions that they had."""

    def __init__(
        self,
        source: RateSource,
        typed: Mapping[int, TypedRate],
        means: Mapping[int, Floats],
        scores: Mapping[int, int],
        columns: Ints,
        origins: Ints | None,
    ) -> None:
        self._source, self._typed, self._origins = source, typed, origins
        self._means, self._scores, self._columns = means, scores, columns

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        others = self._source.values(draws, conditions)
        year_scores = conditions.independent_scores if isinstance(conditions, Weather) else None
        steps = conditions.steps if self._scores and year_scores is not None else others.shape[1]
        values = np.array(np.broadcast_to(others, (len(draws), steps, others.shape[2])))
        for column, rate in self._typed.items():
            means = self._means[column].take(draws, mode="wrap")[:, None]
            if column in self._scores and year_scores is not None:
                means = rate.in_years(means, year_scores(self._scores[column]))
            values[..., self._columns == column] = means[..., None]
        return values if self._origins is None else self._summing_to_one(values, self._origins)

    def _summing_to_one(self, moves: Floats, origins: Ints) -> Floats:
        is_typed = np.isin(self._columns, list(self._typed))
        for stage in np.unique(origins[is_typed]):
            typed, rest = (origins == stage) & is_typed, (origins == stage) & ~is_typed
            taken = moves[..., typed].sum(axis=-1, keepdims=True)
            shares = np.nan_to_num(moves[..., rest]) + 1e-300
            moves[..., typed] /= np.maximum(taken, 1)
            shares /= shares.sum(axis=-1, keepdims=True)
            moves[..., rest] = (1 - taken).clip(min=0) * shares
        return moves


def replaced(
    sources: RateSources,
    typed: TypedRates,
    options: SimulationOptions | None,
    given: Mapping[tuple[Any, ...], Floats] | None = None,
) -> RateSources:
    """The sources with the typed rates in them: as draws, or without `options` as estimates. The
    values of any rate and column can be `given` instead."""
    by_rate, varying = dict(sources.by_rate), typed.varying
    for name, rates in typed.by_rate.items():
        means = {
            # Another typed value has an independent error, and so other draws.
            column: rate.value.draws(options.draws, options.rng(f"{name} {rate.declared}", column))
            if options
            else np.array([rate.value.estimate])
            for column, rate in rates.items()
        }
        means |= {
            column: values for (rate, column), values in (given or {}).items() if rate == name
        }
        scores = {column: score for score, (rate, column) in enumerate(varying) if rate == name}
        origins = sources.cycle.move_table[:, 0] if name == "transition" else None
        if rates:
            columns = _declared_columns(sources.cycle, name)
            by_rate[name] = Replaced(by_rate[name], rates, means, scores, columns, origins)
    return replace(sources, by_rate=by_rate)


def _declared_columns(cycle: LifeCycle, rate: str) -> Ints:
    """For each column of a source, its position in the declared life cycle."""
    if rate == "births":
        return cycle.declared.birth_of
    if rate == "survival":
        return cycle.stage_of
    numbers = cycle.declared.allowed().cumsum().reshape(len(cycle.declared.stages), -1) - 1
    return numbers[*cycle.stage_of[cycle.move_table.T]]


def with_typed_rates(
    population: PopulationModel, typed: TypedRates, options: SimulationOptions
) -> PopulationModel:
    if typed.have_errors:
        population = population.with_draws(options.draws)
    population = population.with_sources(
        lambda sources, are_draws: replaced(sources, typed, options if are_draws else None)
    )
    notes, weather_notes = population.notes, population.weather_notes
    if typed.have_errors:
        notes += ("The errors of typed rates are taken as independent of all others.",)
    if typed.varying:
        weather_notes += (
            "Each typed rate with an SD between years varies by itself. If such rates have their "
            "bad years together, the risk is greater than is shown.",
        )
    return replace(
        population,
        environment=replace(population.environment, independent_series=len(typed.varying)),
        typed_rates=typed,
        notes=notes,
        weather_notes=weather_notes,
    )


class _VaryingSurvival(NamedTuple):
    """A source whose stages have their good and bad steps together. At the survival `means`, each
    has one of the `sds` between steps."""

    source: RateSource
    means: Floats
    sds: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        values = self.source.values(draws, conditions)
        if not isinstance(conditions, Weather) or conditions.independent_scores is None:
            return values
        scores = conditions.independent_scores(0)
        stages = zip(np.moveaxis(values, 2, 0), self.means, self.sds, strict=True)
        return np.stack([probability_in_years(*stage, scores) for stage in stages], axis=2)


def with_varying_survival(population: PopulationModel, cvs: Sequence[float]) -> PopulationModel:
    means = population.mean_rates().survival[0]
    sds = np.minimum(means * cvs, 0.95 * np.sqrt(means * (1 - means)))

    def varying(sources: RateSources, _: bool) -> RateSources:
        survival = _VaryingSurvival(sources.by_rate["survival"], means, sds)
        return sources.with_source("survival", survival)

    environment = replace(population.environment, independent_series=1)
    return replace(population.with_sources(varying), environment=environment)
