"""Running a population model: its random numbers, its weather, and many runs in blocks."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estim.arrays import Ints
from estim.forecast.effects.ordered import NO_EFFECTS, Effects
from estim.forecast.environment.conditions import Weather
from estim.forecast.environment.shocks import Shocks
from estim.forecast.environment.weather import Climate
from estim.forecast.population import PopulationModel
from estim.inference.parallel import Workers, parallel_map
from estim.rainfall.simulation import BURN_IN
from estim.vital_rates import RateSeries

Result = TypeVar("Result")
# The numbers that one block of runs may hold. It bounds memory, and fixes the random streams
# whatever the number of workers.
_BLOCK = 1_500_000
SIMULATED_DRAWS = 1000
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
    """Some simulated futures. `draws` numbers the draw of the rates and effects in each, and is
    None at the estimates. One row of the `climate` or of the `shocks` can serve them all."""

    draws: Ints | None
    climate: Climate
    shocks: Shocks


@dataclass(frozen=True, eq=False)
class Simulator:
    """Wherever a method takes a `scenario`, those effects act along with the population's own. A
    `start` is the calendar year of the first step, from which recorded rain is used."""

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
        return max(min(total, SIMULATED_DRAWS), total // 10)

    def at_estimates(self, shocks: Shocks) -> Runs:
        return Runs(None, self.population.environment.point(), shocks)

    def at_draws(self, draws: Ints, shocks: Shocks) -> Runs:
        return Runs(draws, self._climates.take(draws), shocks)

    def weather(
        self, runs: Runs, scenario: Effects = NO_EFFECTS, start: int | None = None
    ) -> Weather:
        on_rain = self.population.effects.plus(scenario).on_rain
        return self.population.environment.weather(runs.climate, runs.shocks, on_rain, start)

    def series(
        self, runs: Runs, scenario: Effects = NO_EFFECTS, start: int | None = None
    ) -> RateSeries:
        """The vital rates of some runs, step by step."""
        return self.population.series(runs.draws, self.weather(runs, scenario, start), scenario)

    def share_extrapolated(
        self, runs: Runs, scenario: Effects = NO_EFFECTS, start: int | None = None
    ) -> float:
        """How much of the simulated rain lies beyond what the models saw."""
        if not (self.population.environment.rain and self.population.environment.fitted_rain):
            return 0.0
        mm = self.weather(runs, scenario, start).rain_before(0)
        return float(self.population.environment.is_extrapolated(mm).mean())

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
        """Call `work` with each block of run numbers and that block's own random stream, on the
        workers. `by_cell` says that it holds matrices. Work that uses no random numbers of its own
        may have larger blocks, to `fill_lanes`."""
        cycle = self.population.cycle
        stages = len(cycle.stages)
        rates_per_step = 4 * stages**2 if by_cell else stages + len(cycle.move_table)
        block_size = _BLOCK // (steps * (8 + rates_per_step) + 4 * BURN_IN)
        if fill_lanes:
            block_size += -block_size % _LANES
        block_size = max(block_size, 1)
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
