"""Simulated futures of a population over a given number of years."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.actions import Harvest
from estim.forecast.effects.effect import Effect
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import Effects, effect_keys
from estim.forecast.effects.stepping import Course, follow_animals
from estim.forecast.environment.conditions import Calendar
from estim.forecast.environment.shocks import Shocks
from estim.forecast.management.initial import Initial, checked_start
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Runs, Simulator
from estim.matrix.animals import MOST_ANIMALS, OFFSPRING
from estim.messages import (
    InputError,
    check_keys,
    counted,
    one_of,
    plain_number,
    rounded_number,
    whole_number,
)
from estim.notes import Caution, Note

DEFAULT_YEARS, DEFAULT_RUNS = 50, 5000
# The name of the whole population among its totals.
ALL = "all"
Threshold = float | Mapping[str, float]
_MOST_YEARS, _MOST_SIZES = 5000, 50_000_000
_NESTED_DRAWS = 200


class FutureSettings(NamedTuple):
    """What all the futures of one call share.

    Attributes
    ----------
    initial, stage_of
        The animals by substage, and the declared stage of each substage.
    given
        Whether the animals were given. If not, `initial` is only a stage structure.
    thresholds
        That of quasi-extinction, for `ALL` the animals and for each named total.
    effects, actions
        All that act; and those of them that the population does not always have.
    starts
        If the animals are uncertain, a row of them for each draw.
    per_draw
        How many futures in a row share one draw. With 0 they are all at the estimates.
    from_estimates
        Whether the initial animals are "estimated".
    """

    initial: Floats
    stage_of: Ints
    given: bool
    calendar: Calendar
    thresholds: Mapping[str, float]
    runs: int
    offspring: str
    effects: Effects
    actions: tuple[Effect, ...]
    notes: tuple[str, ...]
    starts: Floats | None = None
    per_draw: int = 1
    from_estimates: bool = False

    @classmethod
    def checked(
        cls,
        simulator: Simulator,
        initial: Initial | None,
        years: int = DEFAULT_YEARS,
        threshold: Threshold = 1,
        runs: int = DEFAULT_RUNS,
        offspring: str = "poisson",
        start: int | None = None,
        parameter_draws: bool = True,
        **effects: Any,
    ) -> "FutureSettings":
        """The settings from the arguments of `Forecast.risk`."""
        population = simulator.population
        years = whole_number(years, "years", 1, _MOST_YEARS)
        steps = math.ceil(years / population.time.step - 1e-9)
        initial, offspring = population.settings_of_futures(initial, offspring, parameter_draws)
        offspring = one_of(offspring, "offspring", OFFSPRING)
        animals, starts, year, notes = checked_start(simulator, initial, offspring != "expected")
        if start is None:
            start = population.time.last_year if year is None else year
        elif year not in (None, whole_number(start, "start", 0, 9999)):
            raise InputError(f"The estimated animals are those of {year}. Remove start.")
        calendar = Calendar(start, steps, population.time.step)
        settings = cls(
            initial=animals,
            stage_of=population.cycle.stage_of,
            given=initial is not None,
            calendar=calendar,
            thresholds=_thresholds(threshold, population),
            runs=whole_number(runs, "runs", 100, _MOST_SIZES // steps),
            offspring=offspring,
            effects=population.effects,
            actions=(),
            notes=(*notes, *_calendar_notes(population, calendar, years)),
            starts=starts,
            per_draw=int(parameter_draws),
            from_estimates=isinstance(initial, str),
        )
        if settings.given and animals.sum() < settings.threshold:
            words = (
                "The {animals} initial animals are already below the threshold of {threshold:g}. "
                "Lower the threshold."
            )
            fields = {"animals": rounded_number(animals.sum()), "threshold": settings.threshold}
            below = Caution("starts_below_threshold", words, **fields)
            below = population.start_below_threshold(below, settings.from_estimates)
            settings = settings._replace(notes=(*settings.notes, below))
        planned = {key: value for key, value in effects.items() if value is not None}
        if population.effects.find(Males):  # Their actions need the years of the future.
            planned.setdefault("males", {})
        return settings.under(simulator, planned, "A future")

    def under(self, simulator: Simulator, keys: Mapping[str, Any], place: str) -> "FutureSettings":
        """The same futures, with the effects of some keys in place of any that they had."""
        check_keys(keys, effect_keys(), place)
        effects = self.effects.with_keys(keys, simulator.scope(self.calendar))
        for effect in effects:
            effect.check_years(self.calendar)
        if effects.need_numbers and not self.given:
            raise InputError("What happens here depends on the number of animals. Add initial.")
        actions = [effect for effect in effects if effect not in simulator.population.effects]
        actions.sort(key=lambda effect: (not isinstance(effect, Harvest), not effect.needs_numbers))
        return self._replace(effects=effects, actions=tuple(actions))

    def check_risk(self, risk: float) -> None:
        """Refuse a risk to aim at that so many futures cannot show."""
        if not 10 / self.runs <= risk < 1:
            raise InputError(
                f"risk is {risk}. Give one below 1 and above 10 in {self.runs:,} runs."
            )

    def nested(self, per_draw: int) -> "FutureSettings":
        """Many futures for each of a few draws, which tell the risk that each draw has."""
        return self._replace(runs=_NESTED_DRAWS * per_draw, per_draw=per_draw)

    def are_uncertain(self, population: PopulationModel) -> bool:
        """Whether the draws differ in their rates, their effects or their start."""
        differ = population.draws or self.effects.uncertain or self.starts is not None
        return bool(self.per_draw and differ)

    @property
    def whole(self) -> bool:
        """Whether animals are counted whole, each with its own chances of death and birth."""
        return self.given and self.offspring != "expected"

    @property
    def threshold(self) -> float:
        return self.thresholds[ALL]

    @property
    def fate(self) -> str:
        """Quasi-extinction in words, as in "falling below 50"."""
        return "dying out" if self.threshold <= 1 else f"falling below {self.threshold:g}"

    @property
    def steps(self) -> int:
        return self.calendar.steps

    @property
    def start(self) -> int | None:
        return self.calendar.start

    @property
    def quota(self) -> float:
        """The animals that are harvested in a year."""
        harvest = self.effects.find(Harvest)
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

    def runs_of(self, simulator: Simulator, block: Ints, rng: np.random.Generator) -> Runs:
        """The futures with some numbers. Each has its own weather."""
        shocks = Shocks.drawn(len(block), self.steps, rng)
        if not self.per_draw:
            return simulator.at_estimates(shocks)
        return simulator.at_draws(block // self.per_draw, shocks)

    def course(self, simulator: Simulator, runs: Runs, effects: Effects | None = None) -> Course:
        """The rates that some futures get from the sources, in the rain of their effects."""
        of_rain = self.effects if effects is None else effects
        rates, weather = simulator.unaffected(runs, of_rain, self.calendar)
        return Course(rates, runs.draws, weather)

    def follow(
        self, course: Course, effects: Effects, rng: np.random.Generator, with_males: bool = False
    ) -> Floats:
        """The females by run, occasion and substage. Any males can come too, as further stages."""
        initial = self.initial
        if self.starts is not None and course.draws is not None:
            initial = self.starts[course.draws % len(self.starts)]
        offspring = self.offspring if self.whole else "expected"
        animals = follow_animals(course, initial, self.steps, effects, offspring, rng)
        return animals if with_males else animals[..., : len(self.initial)]


def futures(
    simulator: Simulator,
    settings: FutureSettings,
    options: Sequence[Effects] = (),
    masks: Floats | None = None,
) -> Floats:
    """The numbers of animals, shaped (option, mask, run, occasion).

    Each of the `options` is a whole list of effects, by default that of the settings. `masks` has a
    row of substages for each sum that is wanted, by default that of all the females. Rows of twice
    that length also weigh the males. A run has the same draw, weather and demographic luck under
    every option, and in every call.
    """
    options = options or [settings.effects]
    weights = np.ones((1, len(settings.initial))) if masks is None else masks
    with_males = weights.shape[1] > len(settings.initial)

    def work(block: Ints, rng: np.random.Generator) -> Floats:
        runs, luck = settings.runs_of(simulator, block, rng), rng.integers(1 << 62)
        numbers = np.empty((len(options), len(weights), len(block), settings.steps + 1))
        by_rain: dict[Effects, Course] = {}
        for sums, effects in zip(numbers, options, strict=True):
            if effects.of_rain not in by_rain:
                by_rain[effects.of_rain] = settings.course(simulator, runs, effects)
            course = by_rain[effects.of_rain]
            animals = settings.follow(course, effects, np.random.default_rng(luck), with_males)
            sums[:] = (weights @ animals.transpose(1, 2, 0)).transpose(1, 2, 0)
        return numbers

    blocks = simulator.in_blocks(work, settings.runs, settings.steps, "Futures")
    return np.concatenate(blocks, axis=2)


def _thresholds(given: Threshold, population: PopulationModel) -> dict[str, float]:
    """One number serves every total. In a table, those that are left out have 1."""
    names = [ALL, *population.totals_of_both_sexes]
    if isinstance(given, Mapping):
        check_keys(given, names, "threshold")
    thresholds: dict[str, Any] = {}
    for name in names:
        value = given.get(name, 1) if isinstance(given, Mapping) else given
        if not isinstance(value, Real) or not 0 < float(value) < MOST_ANIMALS:
            raise InputError(f"threshold is {given!r}. Give a number of animals above 0.")
        thresholds[name] = value
    return thresholds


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
