"""The conditions under which rates are wanted."""

import math
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.shocks import Shocks
from estim.messages import InputError
from estim.rainfall.simulation import BURN_IN, Parameters


class Calendar(NamedTuple):
    """The `steps` of a forecast, of `step` years each. Without a `start`, years count from 0."""

    start: int | None
    steps: int
    step: float

    @property
    def times(self) -> np.ndarray:
        """The year of each count, the initial one included."""
        times = (self.start or 0) + self.step * np.arange(self.steps + 1)
        return times.astype(int) if self.step % 1 == 0 else times.round(2)

    def occasion(self, year: Any, place: str) -> int:
        """The first count at or after a year. A key of a TOML table gives the year as text."""
        first, last = self.times[[0, -1]]
        if isinstance(year, str):
            with suppress(ValueError):
                year = float(year)
        if not isinstance(year, Real) or not first <= float(year) <= last:
            raise InputError(
                f"{place}: the year {year} is not in the forecast, which runs from {first:g} to "
                f"{last:g}. Correct it, or change start or years."
            )
        return math.ceil((float(year) - first) / self.step - 1e-9)


class MeanConditions:
    """One step, at mean rain and with year-by-year rates at their mean."""

    steps = 1


class StudyYears(NamedTuple):
    """One step for each year of the study, as it was."""

    steps: int


class SteadyRain(NamedTuple):
    """One step for each amount, which falls in that year and in all before it."""

    mm: Floats

    @property
    def steps(self) -> int:
        return len(self.mm)


class SteadyDensity(NamedTuple):
    """One step for each number of `animals` that was counted `lag` steps before, in a year that is
    otherwise average. For NaN the count is held at its mean, as under mean conditions."""

    animals: Floats
    lag: int

    @property
    def steps(self) -> int:
        return len(self.animals)


# The standard normal numbers of one series of year effects, by run and step.
Scores = Callable[[int], Floats]


class Weather(NamedTuple):
    """Simulated years, by run and step. One row can serve all runs.

    `years` is the position of the study year that is replayed. `rain` is in mm, and begins
    `BURN_IN` steps early. `shocks` are the random numbers that effects read, and sources do not.
    `year_scores` are the standard normal numbers behind random year effects, and
    `independent_scores` those behind fitted births and typed rates, which vary by themselves.
    Both are independent from year to year, and each draw puts them into runs of its own. Those go
    on from the years before the `start`, which is the calendar year of the first step, if any.
    The futures of a forecast have its `calendar`, and the long run has none. An effect that is
    given only some steps of the rates finds them in the `window`.
    """

    years: Ints
    rain: Floats | None
    shocks: Shocks | None = None
    year_scores: Scores | None = None
    independent_scores: Scores | None = None
    start: int | None = None
    calendar: Calendar | None = None
    window: slice = slice(None)

    @property
    def steps(self) -> int:
        return self.years.shape[1]

    def rain_before(self, lag: int) -> Floats:
        """The rain `lag` years before each step. Rain after the last step is not simulated, so
        with a negative `lag` that of the last step stands in for it."""
        assert self.rain is not None
        rain = self.rain if lag >= 0 else np.pad(self.rain, [(0, 0), (0, -lag)], mode="edge")
        return rain[:, BURN_IN - lag : BURN_IN - lag + self.steps]

    def take(self, runs: Ints) -> "Weather":
        """Some of the runs, in their order, as a source needs them."""

        def kept(part: Any) -> Any:
            if callable(part):
                return lambda series: kept(part(series))
            return part if part is None or len(part) in (1, len(runs)) else part[runs]

        return self._replace(
            years=kept(self.years),
            rain=kept(self.rain),
            shocks=None,
            year_scores=kept(self.year_scores),
            independent_scores=kept(self.independent_scores),
        )


Conditions = MeanConditions | StudyYears | SteadyRain | SteadyDensity | Weather


def shocks_of(conditions: Conditions) -> Shocks | None:
    """The random numbers of simulated years, or None under any other conditions."""
    return conditions.shocks if isinstance(conditions, Weather) else None


def window_of(conditions: Conditions) -> slice:
    return conditions.window if isinstance(conditions, Weather) else slice(None)


def calendar_of(conditions: Conditions) -> Calendar | None:
    """The calendar of a forecast's futures, or None under any other conditions."""
    return conditions.calendar if isinstance(conditions, Weather) else None


class RainOutlook(NamedTuple):
    """What simulated rain is made from, as an effect can change it.

    Log rain is that of the ARMA `model` under the standard `normals`, plus the `log_shift`. Both
    are by run and step, and begin `BURN_IN` steps early. By step, `is_future` says that the rain is
    not on record, and `years_ahead` is how far it lies beyond both the record and the start.
    Where a `given` log rain is not NaN, it takes the place of the model's.
    """

    model: Parameters
    normals: Floats
    log_shift: Floats | float
    is_future: Bools
    years_ahead: Ints
    given: Floats | None = None
