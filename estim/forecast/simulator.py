"""Running a population model: its random numbers, its weather, and many runs in blocks."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estim.arrays import Ints
from estim.forecast.environment.conditions import UNCHANGED, Scenario, Weather
from estim.forecast.environment.weather import Climate, Shocks
from estim.forecast.population import PopulationModel
from estim.forecast.sources import RateSources
from estim.inference.parallel import Workers, parallel_map
from estim.matrix.density import Feedback
from estim.rainfall.simulation import BURN_IN
from estim.vital_rates import RateSeries, RateStack

Result = TypeVar("Result")
# The numbers that one block of runs may hold. It bounds memory, and fixes the random streams
# whatever the number of workers.
_BLOCK = 1_500_000
_SIMULATED_DRAWS = 1000
# The widest of `lanes`. It is fixed here, so that a checkpoint has the same blocks on any machine.
_LANES = 8


class SimulationOptions(NamedTuple):
    draws: int
    run_length: int
    seed: int
    workers: Workers

    def rng(self, purpose: str, block: int = 0) -> np.random.Generator:
        """A stream that depends on nothing but the seed, so that results do not change with the
        order in which they are asked for."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), block])


class Runs(NamedTuple):
    """Some simulated futures: for each, a draw of the rates and of the climate, and its shocks.
    `numbers` picks the draws of anything else; it is None at the estimates."""

    sources: RateSources
    draws: Ints
    climate: Climate
    shocks: Shocks
    numbers: Ints | None = None


@dataclass(frozen=True, eq=False)
class Simulator:
    population: PopulationModel
    options: SimulationOptions
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, simulate: Callable[[], Result], given: bytes = b"") -> Result:
        """Several tables rest on the same runs, which are simulated only for the first. A `key`
        keeps one result, which is replaced if it was `given` other settings."""
        known = self._remembered.get(key)
        if known is None or known[0] != given:
            known = self._remembered[key] = given, simulate()
        return known[1]

    @property
    def simulated_draws(self) -> int:
        """How many of the draws get a long run each."""
        total = self.population.draws.count if self.population.draws else 0
        return max(min(total, _SIMULATED_DRAWS), total // 10)

    def at_estimates(self, shocks: Shocks) -> Runs:
        draws = np.zeros(len(shocks.rain), dtype=np.int64)
        return Runs(self.population.estimates, draws, self.population.environment.point(), shocks)

    def at_draws(self, numbers: Ints, shocks: Shocks) -> Runs:
        """Numbers beyond the last draw go round again. Exact rates are their own draws."""
        sources = self.population.draws or self.population.estimates
        return Runs(sources, numbers % sources.count, self._climates.take(numbers), shocks, numbers)

    def weather(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> Weather:
        return self.population.environment.weather(runs.climate, runs.shocks, scenario, start)

    def series(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> RateSeries:
        """The vital rates of some runs, step by step."""
        series = self.population.series(
            runs.sources, runs.draws, self.weather(runs, scenario, start)
        )
        if not scenario.catastrophe_chance:
            return series
        hit = (runs.shocks.catastrophes < scenario.catastrophe_chance)[..., None]
        return series._replace(
            survival=series.survival * np.where(hit, scenario.catastrophe_survival, 1),
            daughters=series.daughters * np.where(hit, scenario.catastrophe_births, 1),
        )

    def share_extrapolated(
        self, runs: Runs, scenario: Scenario = UNCHANGED, start: int | None = None
    ) -> float:
        """How much of the simulated rain lies beyond what the models saw."""
        if not (self.population.environment.rain and self.population.fitted_rain):
            return 0.0
        mm = self.weather(runs, scenario, start).rain_before(0)
        return float(self.population.is_extrapolated(mm).mean())

    def feedback(self, runs: Runs) -> Feedback | None:
        """The density dependence of some runs."""
        if not self.population.pressures.density_dependent:
            return None
        if runs.numbers is None:
            return self.population.pressures.feedback()
        return self._feedbacks.take(runs.numbers)

    def mean_sample(self, hunted: bool = True) -> tuple[RateStack, Feedback]:
        """Mean rates and feedback: the estimates first, and then draws if anything is uncertain."""
        population, pressures = self.population, self.population.pressures
        numbers = np.arange(
            self.simulated_draws or (_SIMULATED_DRAWS if pressures.uncertain else 0)
        )
        stacks = [population.mean_rates(hunted=hunted)]
        if len(numbers):
            stacks.append(population.mean_rates(numbers, hunted))
        pairs = zip(pressures.feedback()[1:], self._feedbacks.take(numbers)[1:], strict=True)
        return RateStack.joined(stacks), Feedback(pressures.counted, *map(np.concatenate, pairs))

    def in_blocks(
        self,
        work: Callable[[Ints, np.random.Generator], Result],
        runs: int,
        steps: int,
        purpose: str,
        *,
        by_cell: bool = False,
        fill_lanes: bool = False,
    ) -> list[Result]:
        """Call `work` with each block of run numbers. `by_cell` says that it holds matrices.
        Work that uses no random numbers of its own may have larger blocks, to `fill_lanes`."""
        cycle = self.population.cycle
        stages = len(cycle.stages)
        numbers_per_step = 8 + (4 * stages**2 if by_cell else stages + len(cycle.move_table))
        block_size = _BLOCK // (steps * numbers_per_step + 4 * BURN_IN)
        block_size = max(1, block_size + (-block_size % _LANES if fill_lanes else 0))
        blocks = np.split(np.arange(runs), range(block_size, runs, block_size))
        return parallel_map(
            lambda number: work(blocks[number], self.options.rng(purpose, number)),
            range(len(blocks)),
            workers=self.options.workers,
            label=purpose,
            resumable=True,
        )

    @cached_property
    def _climates(self) -> Climate:
        count = max(self.simulated_draws, 1)
        return self.population.environment.draws(count, self.options.rng("climate"))

    @cached_property
    def _feedbacks(self) -> Feedback:
        draws = self.population.draws
        count = draws.count if draws else self.options.draws
        return self.population.pressures.feedback(count, self.options.rng("feedback"))
