"""What every part of a forecast works from, and the running of many simulations in blocks."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estim.arrays import Ints
from estim.forecast.environment.climate import Climate, Environment
from estim.forecast.environment.conditions import UNCHANGED, Scenario, Shocks, Usual, Weather
from estim.forecast.management.pressures import Pressures, natural
from estim.forecast.rates.sources import Mixture, Source, usual_rates
from estim.inference.parallel import Workers, parallel_map
from estim.lifecycle import LifeCycle
from estim.matrix.density import Feedback
from estim.matrix.stochastic import StageVectors
from estim.rainfall.simulation import BURN_IN
from estim.vital_rates import RateSeries, RateStack, VitalRates

Result = TypeVar("Result")
# The numbers that one block of runs may hold. It bounds memory, and fixes the random streams
# whatever the number of workers.
_BLOCK = 1_500_000
_SIMULATED_DRAWS = 1000


class SimulationOptions(NamedTuple):
    draws: int
    uncertainty: str
    run_length: int
    seed: int
    workers: Workers


class Member(NamedTuple):
    """One of the models that are averaged."""

    name: str
    weight: float
    point: Source
    draws: Source


class Runs(NamedTuple):
    """Some simulated futures: for each, a draw of the rates and of the climate, and its shocks.
    `numbers` picks the draws of anything else; it is None at the estimates."""

    source: Source
    draws: Ints
    climate: Climate
    shocks: Shocks
    numbers: Ints | None = None


@dataclass(frozen=True, eq=False)
class Basis:
    """`years` names the study years or given matrices, each with the rates that it lacks.
    `fitted_rain` is the range of rain that the models saw, if any uses it. Forecasts with the same
    `lineage` have the same draws of the coefficients."""

    point: Source
    draws: Source | None
    environment: Environment
    options: SimulationOptions
    origin: str
    notes: tuple[str, ...]
    weather_notes: tuple[str, ...] = ()
    time_unit: str = "time step"
    members: tuple[Member, ...] = ()
    years: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    last_year: int | None = None
    fitted_rain: tuple[float, float] | None = None
    lineage: tuple[Any, ...] = ()
    typed: VitalRates | None = None
    given_pressures: Pressures | None = None

    @cached_property
    def pressures(self) -> Pressures:
        size = len(self.cycle.stages)
        return self.given_pressures or Pressures(np.zeros(size), None, np.ones(size))

    @property
    def step_years(self) -> float | None:
        return (
            self.typed.step_years
            if self.typed
            else {"year": 1.0, "month": 1 / 12}.get(self.time_unit)
        )

    @property
    def step(self) -> float:
        """The length of a step in the unit of `years`, which is the step itself if that is all
        that is known."""
        return self.step_years or 1.0

    def feedback(self, runs: Runs) -> Feedback | None:
        if not self.pressures.density_dependent:
            return None
        return (
            self.pressures.feedback()
            if runs.numbers is None
            else self._feedbacks.take(runs.numbers)
        )

    @cached_property
    def _feedbacks(self) -> Feedback:
        count = len(self.draws) if self.draws else self.options.draws
        return self.pressures.feedback(count, self.rng("feedback"))

    def sample(self, before_hunting: bool = False) -> tuple[RateStack, Feedback]:
        """Mean rates and feedback: the estimates first, and then draws if anything is uncertain."""
        count = self.simulated or _SIMULATED_DRAWS * self.pressures.uncertain
        numbers, parts = np.arange(count), []
        for source, draws in ((self.point, np.zeros(1, int)), (self.draws or self.point, numbers)):
            own = natural(source) if before_hunting else source
            parts += [own.course(draws % len(own), Usual()).stack()] if len(draws) else []
        pairs = zip(self.pressures.feedback()[1:], self._feedbacks.take(numbers)[1:], strict=True)
        return RateStack.joined(parts), Feedback(
            self.pressures.counted, *map(np.concatenate, pairs)
        )

    @property
    def cycle(self) -> LifeCycle:
        return self.point.cycle

    @property
    def simulated(self) -> int:
        """How many draws get a long run each."""
        total = len(self.draws) if self.draws else 0
        return max(min(total, _SIMULATED_DRAWS), total // 10)

    @cached_property
    def frame(self) -> StageVectors:
        return StageVectors.of(usual_rates(self.point).projections()[0])

    @cached_property
    def climates(self) -> Climate:
        return self.environment.draws(max(self.simulated, 1), self.rng("climate"))

    def model_of(self, draws: Ints) -> Ints:
        """Which of `members` each draw comes from. Bootstrap draws are averages, and all get 0."""
        source = natural(self.draws or self.point)
        if isinstance(source, Mixture) and self.options.uncertainty != "bootstrap":
            return source.chosen[draws % len(source)]
        return 0 * draws

    def of_member(self, member: Member) -> "Basis":
        return replace(self, point=member.point, draws=member.draws, members=(member,))

    def rng(self, purpose: str, block: int = 0) -> np.random.Generator:
        """A stream that depends on nothing but the seed, so results do not change with the order
        in which they are asked for."""
        return np.random.default_rng([self.options.seed, zlib.crc32(purpose.encode()), block])

    def at_estimates(self, shocks: Shocks) -> Runs:
        draws = np.zeros(len(shocks.rain), dtype=np.int64)
        return Runs(self.point, draws, self.environment.point(), shocks)

    def at_draws(self, numbers: Ints, shocks: Shocks) -> Runs:
        """Numbers beyond the last draw go round again. Exact rates are their own draws."""
        source = self.draws or self.point
        return Runs(source, numbers % len(source), self.climates.take(numbers), shocks, numbers)

    def weather(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> Weather:
        return self.environment.weather(runs.climate, runs.shocks, scenario, start)

    def course(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> RateSeries:
        course = runs.source.course(runs.draws, self.weather(runs, scenario, start))
        if not scenario.catastrophe_chance:
            return course
        hit = (runs.shocks.catastrophes < scenario.catastrophe_chance)[..., None]
        return course._replace(
            survival=course.survival * np.where(hit, scenario.catastrophe_survival, 1),
            daughters=course.daughters * np.where(hit, scenario.catastrophe_births, 1),
        )

    def share_outside(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> float:
        """How much of the simulated rain lies beyond what the models saw."""
        if not (self.environment.rain and self.fitted_rain):
            return 0.0
        mm = np.exp(self.weather(runs, scenario, start).lagged(0))
        return float(((mm < self.fitted_rain[0]) | (mm > self.fitted_rain[1])).mean())

    def in_blocks(
        self,
        work: Callable[[Ints, np.random.Generator], Result],
        runs: int,
        steps: int,
        purpose: str,
        *,
        by_cell: bool = False,
    ) -> list[Result]:
        """Call `work` with each block of run numbers. `by_cell` says that it holds matrices."""
        size = len(self.cycle.stages)
        width = 8 + (4 * size**2 if by_cell else size + len(self.cycle.move_table))
        each = max(1, _BLOCK // (steps * width + 4 * BURN_IN))
        blocks = np.split(np.arange(runs), range(each, runs, each))
        return parallel_map(
            lambda number: work(blocks[number], self.rng(purpose, number)),
            range(len(blocks)),
            workers=self.options.workers,
            label=purpose,
            resumable=True,
        )
