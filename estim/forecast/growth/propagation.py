"""An interval for any function of the rates and the weather."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import NO_EFFECTS
from estim.forecast.effects.stepping import Course, rates_among
from estim.forecast.environment.conditions import Conditions, MeanConditions, SteadyRain
from estim.forecast.environment.shocks import Shocks
from estim.forecast.growth.response import checked_rain
from estim.forecast.simulator import SIMULATED_DRAWS, Runs, Simulator
from estim.inference.propagation import Propagated, UsersFunction
from estim.messages import InputError, whole_number
from estim.notes import Note
from estim.vital_rates import RateStack

_MOST_YEARS = 1_000_000
_WEATHERS = 200


class Draw:
    """One draw of the model, its coefficients and the rainfall parameters.

    `survival`, `transition` (from, to) and `matrix` (to, from) are NumPy arrays for mean
    conditions, in the order of `stages`. Those are substages if a vital rate has `class` or
    `previous`.
    """

    def __init__(self, simulator: Simulator, number: int, drawn: bool = True) -> None:
        self._simulator, self._number, self._drawn = simulator, number, drawn
        self.stages, self.met_weather = simulator.population.cycle.stages, False

    @property
    def survival(self) -> Floats:
        return self._mean.survival[0]

    @property
    def transition(self) -> Floats:
        return self._mean.transition[0]

    @property
    def matrix(self) -> Floats:
        return self._mean.projections()[0]

    def matrix_at(self, rain: float) -> Floats:
        """The matrix under this much rain in every year."""
        mm = checked_rain(self._simulator.population, rain)[:1]
        return self._under(SteadyRain(mm)).projections()[0]

    def matrix_among(self, animals: Sequence[float]) -> Floats:
        """The matrix under mean conditions among so many females in each of the `stages`, with any
        crowding and shortage of mates."""
        population, draw = self._simulator.population, self._draw
        if np.shape(animals) != (len(self.stages),):
            raise InputError(f"matrix_among needs a number for each of {len(self.stages)} stages.")
        course = Course(
            population.series(draw, MeanConditions(), NO_EFFECTS), draw, MeanConditions()
        )
        rates = rates_among(course, np.array([animals], dtype=float), population.effects)
        return rates.stack().projections()[0]

    @property
    def adult_sex_ratio(self) -> float:
        """The males' share of the mature animals, once it is stable under mean conditions."""
        population = self._simulator.population
        if not population.effects.find(Males):
            raise InputError("This forecast has no males. Give project some.")
        return float(population.adult_sex_ratio(self._draw)[0])

    def matrices(self, years: int) -> Floats:
        """The matrices of this draw's own run of simulated weather, shaped (year, to, from)."""
        return self._simulator.series(self._runs(years)).stack().projections()

    def rain(self, years: int) -> Floats:
        """The simulated rain, in mm, behind `matrices` for the same number of years."""
        if not self._simulator.population.environment.rain:
            raise InputError(
                "This forecast simulates no rain. Give rates that use it, and rainfall."
            )
        return self._simulator.weather(self._runs(years)).rain_before(0)[0]

    @cached_property
    def _mean(self) -> RateStack:
        return self._under(MeanConditions())

    @property
    def _draw(self) -> Ints | None:
        return np.array([self._number]) if self._drawn else None

    def _under(self, conditions: Conditions) -> RateStack:
        return self._simulator.population.series(self._draw, conditions).stack()

    def _runs(self, years: int) -> Runs:
        simulator, self.met_weather = self._simulator, True
        rng = simulator.options.rng("own function", self._number)
        shocks = Shocks.drawn(1, whole_number(years, "years", 1, _MOST_YEARS), rng)
        if self._drawn:
            return simulator.at_draws(np.array([self._number]), shocks)
        return simulator.at_estimates(shocks)


def propagate(
    simulator: Simulator, function: Callable[[Draw], Any], count: int | None
) -> Propagated:
    population = simulator.population
    if not callable(function):
        raise InputError("propagate needs a function of one draw, such as lambda d: d.survival[0].")
    if not (population.draws or population.varies or population.effects.uncertain):
        raise InputError("These rates are exact and constant, so there is nothing to propagate.")
    if count is None:
        count = simulator.simulated_draws or SIMULATED_DRAWS
    count = whole_number(count, "draws", 20, population.draws.count if population.draws else 10**6)
    first = Draw(simulator, 0, drawn=False)
    outputs = UsersFunction(function, first)
    estimate, notes = outputs.at_example, []
    if first.met_weather and population.varies:
        runs = [outputs(Draw(simulator, number, False)) for number in range(min(count, _WEATHERS))]
        estimate = pd.DataFrame(runs).mean().to_numpy(dtype=float)
        words = (
            "The estimate of a number is its mean over {runs} runs of weather, at the estimates."
        )
        notes.append(Note("mean_over_weather", words, runs=len(runs)))
    values = np.array([outputs(Draw(simulator, number)) for number in range(count)])
    return outputs.result(estimate, values, notes)
