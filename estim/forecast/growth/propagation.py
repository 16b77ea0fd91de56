"""An interval for any function of the rates and the weather."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.environment.conditions import Conditions, MeanConditions, SteadyRain
from estim.forecast.environment.shocks import Shocks
from estim.forecast.growth.response import checked_rain
from estim.forecast.simulator import SIMULATED_DRAWS, Runs, Simulator
from estim.inference.estimates import long
from estim.inference.inputs import named_numbers
from estim.messages import InputError, whole_number
from estim.notes import Caution, Note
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

    def _under(self, conditions: Conditions) -> RateStack:
        draw = np.array([self._number]) if self._drawn else None
        return self._simulator.population.series(draw, conditions).stack()

    def _runs(self, years: int) -> Runs:
        simulator, self.met_weather = self._simulator, True
        rng = simulator.options.rng("own function", self._number)
        shocks = Shocks.drawn(1, whole_number(years, "years", 1, _MOST_YEARS), rng)
        if self._drawn:
            return simulator.at_draws(np.array([self._number]), shocks)
        return simulator.at_estimates(shocks)


class Propagated(TableResult):
    """`table` has a row for each output, and `draws` a column. `plot` takes an `output`."""

    draws: pd.DataFrame


def propagate(
    simulator: Simulator, function: Callable[[Draw], Any], count: int | None
) -> Propagated:
    population = simulator.population
    if not callable(function):
        raise InputError("propagate needs a function of one draw, such as lambda d: d.survival[0].")
    if population.draws is None and not population.varies:
        raise InputError("These rates are exact and constant, so there is nothing to propagate.")
    if count is None:
        count = simulator.simulated_draws or SIMULATED_DRAWS
    count = whole_number(count, "draws", 20, population.draws.count if population.draws else 10**6)
    first = Draw(simulator, 0, drawn=False)
    names, estimate = named_numbers(function(first))
    errors: list[Exception] = []

    def outputs(number: int, drawn: bool) -> Floats:
        try:
            given_names, numbers = named_numbers(function(Draw(simulator, number, drawn)))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            errors.append(error)
            return np.full(len(names), np.nan)
        if given_names != names:
            raise InputError("The function gave other outputs for one draw. Give the same for all.")
        return numbers

    notes = []
    if first.met_weather and population.varies:
        runs = pd.DataFrame([outputs(number, False) for number in range(min(count, _WEATHERS))])
        estimate = runs.mean().to_numpy(dtype=float)
        words = "The estimate is the mean over {runs} runs of weather, at the estimates."
        notes.append(Note("mean_over_weather", words, runs=len(runs)))
    values = np.array([outputs(number, True) for number in range(count)])
    table = pd.DataFrame({"output": names, **long(estimate, values)})
    table["broken"] = (~np.isfinite(values)).sum(axis=0)
    if broken := int((~np.isfinite(values)).any(axis=1).sum()):
        cause = f" The first error was: {errors[0]}." if errors else ""
        words = (
            "The function broke in {broken:,} of {draws:,} draws. Infinite values keep their rank "
            "in the intervals, and undefined ones are left out.{cause}"
        )
        notes.append(Caution("function_broke", words, broken=broken, draws=count, cause=cause))
    result = Propagated(table, f"Intervals from {count:,} draws", "growth.propagated", notes)
    result.draws = pd.DataFrame(values, columns=pd.Index(names))
    return result
