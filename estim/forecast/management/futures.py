"""Simulated futures of a population over a given number of years."""

import math
import pickle
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, rounded_keeping_total
from estim.forecast.effects.actions import Harvest
from estim.forecast.effects.effect import Calendar, Effect, Scope, find
from estim.forecast.effects.ordered import (
    ACTIONS,
    NO_EFFECTS,
    Effects,
    checked_effects,
    follow_animals,
)
from estim.forecast.environment.shocks import Shocks
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Runs, Simulator
from estim.matrix.animals import MOST_ANIMALS, OFFSPRING
from estim.matrix.stochastic import StageVectors, log_growth
from estim.messages import InputError, counted, one_of, plain_number, whole_number
from estim.notes import Note
from estim.vital_rates import RateSeries

ESTIMATED = "estimated"
Initial = Mapping[Any, float] | float | str
DEFAULT_YEARS, DEFAULT_RUNS = 50, 5000
_MOST_YEARS, _MOST_SIZES = 5000, 50_000_000


class FutureSettings(NamedTuple):
    """What all the futures of one call share.

    Attributes
    ----------
    initial, stage_of
        The animals by substage, and the declared stage of each substage.
    given
        Whether the animals were given. If not, `initial` is only a stage structure.
    actions
        The effects of the manager, in the order in which a headline names them.
    starts
        If the animals are estimated, a row of them for each draw. `initial` is then their median.
    """

    initial: Floats
    stage_of: Ints
    given: bool
    calendar: Calendar
    threshold: float
    runs: int
    offspring: str
    actions: tuple[Effect, ...]
    notes: tuple[str, ...]
    starts: Floats | None = None

    @classmethod
    def checked(
        cls,
        population: PopulationModel,
        initial: Initial | None,
        years: int = DEFAULT_YEARS,
        threshold: float = 1,
        runs: int = DEFAULT_RUNS,
        offspring: str = "poisson",
        start: int | None = None,
        **given_actions: Any,
    ) -> "FutureSettings":
        """The settings from the arguments of `Forecast.risk`."""
        years = whole_number(years, "years", 1, _MOST_YEARS)
        steps = math.ceil(years / population.time.step - 1e-9)
        runs = whole_number(runs, "runs", 100, _MOST_SIZES // steps)
        if not isinstance(threshold, Real) or not 0 < float(threshold) < MOST_ANIMALS:
            raise InputError(f"threshold is {threshold!r}. Give a number of animals above 0.")
        rounded = one_of(offspring, "offspring", OFFSPRING) != "expected"
        notes: list[str] = []
        starts = None
        if isinstance(initial, str) and initial == ESTIMATED:
            initial, starts, start = _estimated_start(population, start, rounded, notes)
        start = (
            population.time.last_year if start is None else whole_number(start, "start", 0, 9999)
        )
        calendar = Calendar(start, steps, population.time.step)
        planned = {key: value for key, value in given_actions.items() if value is not None}
        actions = checked_effects(planned, ACTIONS, scope_of(population, calendar))
        if initial is None and population.effects.plus(actions).need_numbers:
            raise InputError("What happens here depends on the number of animals. Add initial.")
        animals = _initial_animals(population, initial, rounded, notes)
        if initial is not None and animals.sum() < threshold:
            raise InputError(
                f"The {animals.sum():,.0f} initial animals are already below the threshold of "
                f"{threshold:g}. Lower the threshold."
            )
        notes += _calendar_notes(population, calendar, years)
        return cls(
            initial=animals,
            stage_of=population.cycle.stage_of,
            given=initial is not None,
            calendar=calendar,
            threshold=threshold,
            runs=runs,
            offspring=offspring,
            actions=actions,
            notes=tuple(notes),
            starts=starts,
        )

    @property
    def whole(self) -> bool:
        """Whether animals are counted whole, each with its own chances of death and birth."""
        return self.given and self.offspring != "expected"

    @property
    def steps(self) -> int:
        return self.calendar.steps

    @property
    def start(self) -> int | None:
        return self.calendar.start

    @property
    def quota(self) -> float:
        """The animals that are harvested in a year."""
        harvest = find(Harvest, self.actions)
        return harvest.quota if harvest else 0.0

    def span(self, population: PopulationModel) -> str:
        """As in "50 years"."""
        length = round(self.steps * population.time.step)
        return counted(length, population.time.calendar_unit)

    def summary(self) -> dict[str, Any]:
        return {
            "initial": np.bincount(self.stage_of, self.initial).tolist(),
            "years": plain_number(self.steps * self.calendar.step),
            "quota": self.quota,
            "threshold": self.threshold,
            "runs": self.runs,
            "offspring": self.offspring,
            "start": self.start,
        }

    def start_of(self, runs: Runs) -> Floats:
        """The initial animals, by run if they are estimated."""
        if self.starts is None or runs.draws is None:
            return self.initial
        return self.starts[runs.draws % len(self.starts)]

    def sizes(
        self,
        runs: Runs,
        series: RateSeries,
        effects: Effects,
        rng: np.random.Generator,
        demographic_chance: bool = True,
    ) -> Floats:
        """The number of animals by run and occasion: whole ones, with `demographic_chance`, or
        expected ones. `effects` are all that act, the population's own included."""
        offspring = self.offspring if demographic_chance and self.whole else "expected"
        if not effects.need_numbers:
            effects = NO_EFFECTS  # They have all acted on the series.
        if not effects and offspring == "expected" and self.starts is None:
            by_step = log_growth(series, StageVectors(self.initial, np.ones(len(self.initial))))
            growth = np.pad(by_step, [(0, 0), (1, 0)]).cumsum(axis=1)
            return self.initial.sum() * np.exp(growth.clip(max=600))
        initial = self.start_of(runs)
        counts = follow_animals(series, initial, offspring, rng, effects, runs.draws, runs.shocks)
        return counts.sum(axis=2)


def scope_of(population: PopulationModel, calendar: Calendar, place: str = "") -> Scope:
    """What an effect on these futures is checked against."""
    stable, spread = population.stage_vectors.structure, partial(population.spread, whole=True)
    return Scope(population.cycle, calendar, stable, spread, population.effects, place)


def futures(
    simulator: Simulator,
    settings: FutureSettings,
    scenario: Effects = NO_EFFECTS,
    *,
    drawn: bool = True,
) -> tuple[Floats, float]:
    """The sizes by run and occasion, and the share of rain outside the range fitted. Each run has
    its own weather and, if `drawn`, its own draw of the model, its coefficients and the climate."""
    added = Effects(settings.actions).plus(scenario)
    effects = simulator.population.effects.plus(added)

    def work(block: Ints, rng: np.random.Generator) -> tuple[Floats, float]:
        shocks = Shocks.drawn(len(block), settings.steps, rng)
        runs = simulator.at_draws(block, shocks) if drawn else simulator.at_estimates(shocks)
        outside = 0.0
        if block[0] == 0:  # The first block is sample enough.
            outside = simulator.share_extrapolated(runs, added, settings.start)
        series = simulator.series(runs, added, settings.start)
        return settings.sizes(runs, series, effects, rng), outside

    def simulate() -> tuple[Floats, float]:
        blocks = simulator.in_blocks(work, settings.runs, settings.steps, "Futures")
        return np.vstack([sizes for sizes, _ in blocks]), blocks[0][1]

    return simulator.once("futures", simulate, pickle.dumps((settings, scenario, drawn)))


def _estimated_start(
    population: PopulationModel, start: int | None, rounded: bool, notes: list[str]
) -> tuple[dict[str, float], Floats, int | None]:
    """The median animals by declared stage, each draw's by substage, and their year."""
    numbers, year, cautions = population.starting_numbers
    if start is not None and start != year:
        raise InputError(f"The estimated animals are those of {year}. Remove start.")
    within_stage = population.spread(np.ones(numbers.shape[1]), whole=False)
    starts = numbers[:, population.cycle.stage_of] * within_stage
    if rounded:  # Rounding the running totals keeps each draw's total.
        starts = np.diff(starts.cumsum(axis=1).round(), axis=1, prepend=0)
    low, high = np.quantile(numbers.sum(axis=1), [0.025, 0.975])
    words = (
        "Each future starts from its own estimate of the animals, 95% of them from {low:,.0f} to "
        "{high:,.0f}."
    )
    notes += [Note("estimated_start", words, low=low, high=high), *cautions]
    medians = np.median(numbers, axis=0).round()
    return dict(zip(population.cycle.declared.stages, medians, strict=True)), starts, year


def _initial_animals(
    population: PopulationModel, initial: Initial | None, rounded: bool, notes: list[str]
) -> Floats:
    """The animals by substage, or for None the stable shares."""
    stable = population.stage_vectors.structure / population.stage_vectors.structure.sum()
    if initial is None:
        return stable
    given: list[Any] = list(initial.values()) if isinstance(initial, Mapping) else [initial]
    are_numbers = all(isinstance(number, Real) and 0 <= float(number) <= 1e12 for number in given)
    if not are_numbers or sum(given) < 1:
        raise InputError(
            f"initial is {initial!r}. Give the number of animals, 1 or more, in all or by stage; "
            'or "estimated".'
        )
    declared = population.cycle.declared
    if isinstance(initial, Mapping):
        animals: Floats = np.zeros(len(declared.stages))
        for stage, number in initial.items():
            animals[declared.index(stage, "initial")] = number
    else:
        animals = np.bincount(population.cycle.stage_of, float(initial) * stable).astype(float)
        words = "The initial animals are spread over the stages by their stable shares."
        notes.append(Note("stable_start", words))
    if rounded:
        animals = rounded_keeping_total(animals)
        if any(float(number) % 1 for number in given):
            words = "The initial numbers were rounded to whole animals, keeping their total."
            notes.append(Note("rounded_start", words))
    return population.spread(animals, rounded)


def _calendar_notes(population: PopulationModel, calendar: Calendar, years: int) -> list[str]:
    notes: list[str] = []
    length = calendar.steps * calendar.step
    if abs(length - years) > 1e-6:
        words = "The forecast runs for {years:.4g} years, to end on a step."
        notes.append(Note("lengthened_forecast", words, years=length))
    if not population.environment.rain:
        return notes
    if record := population.environment.rain[0][0].observed:
        words = (
            "The forecast starts in {start}. It uses the recorded rain up to {last}, and simulates "
            "onward from there."
        )
        notes.append(Note("recorded_rain", words, start=calendar.start, last=record.years[-1]))
    else:
        notes.append(Note("stationary_rain", "Rain starts from the stationary state of its model."))
    return notes
