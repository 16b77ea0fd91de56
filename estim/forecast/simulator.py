"""Running a population model: its random numbers, its weather, and many runs in blocks."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estim.arrays import Ints
from estim.data.yearly import Yearly
from estim.forecast.effects.effect import Scope
from estim.forecast.effects.ordered import NO_EFFECTS, Effects
from estim.forecast.environment.conditions import Calendar, Weather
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
    """A forecast opens no file itself, so `project` hands it `read_future_rain`."""

    draws: int
    run_length: int
    seed: int
    workers: Workers
    read_future_rain: Callable[[Any], Yearly] | None = None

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
    """Wherever a method takes `effects`, those act in place of the population's own. With a
    `calendar` the runs are futures, which go on from the recorded rain."""

    population: PopulationModel
    options: SimulationOptions
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, simulate: Callable[[], Result]) -> Result:
        """Several tables rest on the same runs, which are simulated only for the first."""
        if key not in self._remembered:
            self._remembered[key] = simulate()
        return self._remembered[key]

    def scope(self, calendar: Calendar) -> Scope:
        """What an effect on this population is checked against."""
        population = self.population
        return Scope(
            cycle=population.cycle,
            calendar=calendar,
            environment=population.environment,
            survival=population.undisturbed().declared_rates().survival[0],
            hunted=population.usually_hunted,
            rates=population.changeable_rates,
            totals=population.totals,
            stable=population.before_changes.stage_vectors.structure,
            spread=partial(population.spread, whole=True),
            baseline=population.effects,
            draws=population.draws.count if population.draws else self.options.draws,
            rng=self.options.rng,
            read_future_rain=self.options.read_future_rain,
        )

    @property
    def simulated_draws(self) -> int:
        """How many of the draws get a long run each."""
        total = self.population.draws.count if self.population.draws else 0
        return max(min(total, SIMULATED_DRAWS), total // 10)

    def draws_under(self, effects: Effects) -> int:
        """`simulated_draws`, of which exact rates have some too if the effects are uncertain."""
        return self.simulated_draws or (SIMULATED_DRAWS if effects.uncertain else 0)

    def at_estimates(self, shocks: Shocks) -> Runs:
        return Runs(None, self.population.environment.point(), shocks)

    def at_draws(self, draws: Ints, shocks: Shocks) -> Runs:
        return Runs(draws, self._climates.take(draws), shocks)

    def weather(
        self, runs: Runs, effects: Effects | None = None, calendar: Calendar | None = None
    ) -> Weather:
        on_rain = (self.population.effects if effects is None else effects).on_rain
        start = calendar.start if calendar else None
        weather = self.population.environment.weather(runs.climate, runs.shocks, on_rain, start)
        return weather._replace(calendar=calendar)

    def series(
        self, runs: Runs, effects: Effects | None = None, calendar: Calendar | None = None
    ) -> RateSeries:
        """The vital rates of some runs, step by step."""
        return self.population.series(runs.draws, self.weather(runs, effects, calendar), effects)

    def unaffected(
        self, runs: Runs, effects: Effects, calendar: Calendar | None = None
    ) -> tuple[RateSeries, Weather]:
        """The rates as the sources give them in the rain of some effects, and that weather."""
        weather = self.weather(runs, effects, calendar)
        return self.population.series(runs.draws, weather, NO_EFFECTS), weather

    def share_extrapolated(self, weather: Weather) -> float:
        """How much of the simulated rain lies beyond what the models saw."""
        environment = self.population.environment
        if not (environment.rain and environment.fitted_rain):
            return 0.0
        return float(environment.is_extrapolated(weather.rain_before(0)).mean())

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
