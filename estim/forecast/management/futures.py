"""Simulated futures of a population over a given number of years."""

import math
import pickle
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, rounded_keeping_total
from estim.forecast.environment.conditions import UNCHANGED, Scenario
from estim.forecast.environment.weather import Shocks
from estim.forecast.management.actions import Calendar, Management
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Runs, Simulator
from estim.inference.inputs import lognormal
from estim.matrix.animals import CEILING, OFFSPRING, Controls, follow_animals
from estim.matrix.stochastic import StageVectors, log_growth
from estim.messages import InputError, counted, one_of, plain_number, whole_number
from estim.vital_rates import RateSeries

ESTIMATED = "estimated"
Initial = Mapping[Any, float] | float | str
DEFAULT_YEARS, DEFAULT_RUNS = 50, 5000
_MOST_YEARS, _MOST_SIZES = 5000, 50_000_000


class FutureSettings(NamedTuple):
    """`initial` is by stage, or by substage if `stage_of` repeats a stage. Unless it was `given`,
    it is only a stage structure. If it is estimated, it is the median of the `starts`, which have a
    row for each draw of the rates."""

    initial: Floats
    stage_of: Ints
    given: bool
    calendar: Calendar
    threshold: float
    runs: int
    offspring: str
    management: Management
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
        **actions: Any,
    ) -> "FutureSettings":
        years = whole_number(years, "years", 1, _MOST_YEARS)
        steps = math.ceil(years / population.step - 1e-9)
        runs = whole_number(runs, "runs", 100, _MOST_SIZES // steps)
        if not isinstance(threshold, Real) or not 0 < float(threshold) < CEILING:
            raise InputError(f"threshold is {threshold!r}. Give a number of animals above 0.")
        one_of(offspring, "offspring", OFFSPRING)
        notes: list[str] = []
        starts = None
        if isinstance(initial, str) and initial == ESTIMATED:
            numbers, year, cautions = population.starting_numbers
            if start is not None and start != year:
                raise InputError(f"The estimated animals are those of {year}. Remove start.")
            starts, start = _by_substage(population, numbers, offspring != "expected"), year
            initial = dict(
                zip(
                    population.cycle.declared.stages,
                    np.median(numbers, axis=0).round(),
                    strict=True,
                )
            )
            low, high = np.quantile(numbers.sum(axis=1), [0.025, 0.975])
            notes += [
                "Each future starts from its own estimate of the animals, 95% of them from "
                f"{low:,.0f} to {high:,.0f}.",
                *cautions,
            ]
        start = population.last_year if start is None else whole_number(start, "start", 0, 9999)
        calendar = Calendar(start, steps, population.step)
        management = Management.checked(population, calendar, **actions)
        if initial is None and (management.active or population.pressures.density_dependent):
            raise InputError("What happens here depends on the number of animals. Add initial.")
        animals = _animals(population, initial, offspring != "expected", notes)
        if initial is not None and animals.sum() < threshold:
            raise InputError(
                f"The {animals.sum():,.0f} initial animals are already below the threshold of "
                f"{threshold:g}. Lower the threshold."
            )
        if abs(steps * population.step - years) > 1e-6:
            notes.append(
                f"The forecast runs for {steps * population.step:.4g} years, to end on a step."
            )
        if population.environment.rain:
            record = population.environment.rain[0][0].observed
            notes.append(
                f"The forecast starts in {start}. It uses the recorded rain up to "
                f"{record.years[-1]}, and simulates onward from there."
                if record
                else "Rain starts from the stationary state of its model."
            )
        given = initial is not None
        simulation = calendar, threshold, runs, offspring, management
        return cls(animals, population.cycle.stage_of, given, *simulation, (*notes,), starts)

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

    def span(self, population: PopulationModel) -> str:
        """As in "50 years"."""
        length = round(self.steps * population.step)
        return counted(length, population.calendar_unit)

    def summary(self) -> dict[str, Any]:
        names = ("threshold", "runs", "offspring", "start")
        years = plain_number(self.steps * self.calendar.step)
        initial = np.bincount(self.stage_of, self.initial).tolist()
        fields = {"initial": initial, "years": years, "quota": self.management.quota}
        return fields | {name: getattr(self, name) for name in names}

    def start_of(self, runs: Runs) -> Floats:
        """The initial animals, by run if they are estimated."""
        if self.starts is None or runs.numbers is None:
            return self.initial
        return self.starts[runs.numbers % len(self.starts)]

    def controls(self, simulator: Simulator, runs: Runs) -> Controls | None:
        population = simulator.population
        plan = self.management
        if not (plan.active or population.pressures.density_dependent):
            return None
        quota: Any = plan.quota * population.step * (np.arange(self.steps) >= plan.first)[None]
        if variation := population.environment.harvest_cv:
            quota = quota * lognormal(variation, runs.shocks.scores()[..., -1])
        return Controls(simulator.feedback(runs), plan.habitat, plan.added, quota, plan.shares)

    def sizes(
        self,
        runs: Runs,
        series: RateSeries,
        controls: Controls | None,
        rng: np.random.Generator,
        demographic_chance: bool = True,
    ) -> Floats:
        """By run and occasion, the animals: whole ones, with `demographic_chance`, or expected
        ones."""
        offspring = self.offspring if demographic_chance and self.whole else "expected"
        if controls is None and offspring == "expected" and self.starts is None:
            steps = log_growth(series, StageVectors(self.initial, np.ones(len(self.initial))))
            growth = np.pad(steps, [(0, 0), (1, 0)]).cumsum(axis=1)
            return self.initial.sum() * np.exp(growth.clip(max=600))
        return follow_animals(series, self.start_of(runs), offspring, rng, controls).sum(axis=2)


def futures(
    simulator: Simulator,
    settings: FutureSettings,
    scenario: Scenario = UNCHANGED,
    *,
    drawn: bool = True,
) -> tuple[Floats, float]:
    """The sizes of each run, and the share of rain outside the range fitted. Each run has its own
    weather and, if `drawn`, its own draw of the model, its coefficients and the climate."""

    def work(block: Ints, rng: np.random.Generator) -> tuple[Floats, float]:
        shocks = Shocks.drawn(len(block), settings.steps, rng)
        runs: Runs = simulator.at_draws(block, shocks) if drawn else simulator.at_estimates(shocks)
        outside = 0.0 if block[0] else simulator.share_extrapolated(runs, scenario, settings.start)
        series = simulator.series(runs, scenario, settings.start)
        return settings.sizes(runs, series, settings.controls(simulator, runs), rng), outside

    def simulate() -> tuple[Floats, float]:
        parts = simulator.in_blocks(work, settings.runs, settings.steps, "Futures")
        return np.vstack([sizes for sizes, _ in parts]), parts[0][1]

    return simulator.once("futures", simulate, pickle.dumps((settings, scenario, drawn)))


def _by_substage(population: PopulationModel, numbers: Floats, rounded: bool) -> Floats:
    stage_of = population.cycle.stage_of
    shared = numbers[:, stage_of] * population.spread(np.ones(numbers.shape[1]), whole=False)
    return np.diff(shared.cumsum(axis=1).round(), axis=1, prepend=0) if rounded else shared


def _animals(
    population: PopulationModel, initial: Initial | None, rounded: bool, notes: list[str]
) -> Floats:
    stable = population.stage_vectors.structure / population.stage_vectors.structure.sum()
    if initial is None:
        return stable
    given = initial.values() if isinstance(initial, Mapping) else [initial]
    if (
        not all(isinstance(n, Real) and 0 <= float(n) <= 1e12 for n in given)
        or sum(map(float, given)) < 1
    ):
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
        notes.append("The initial animals are spread over the stages by their stable shares.")
    if rounded and any(float(number) % 1 for number in given):
        notes.append("The initial numbers were rounded to whole animals, keeping their total.")
    return population.spread(rounded_keeping_total(animals) if rounded else animals, rounded)
