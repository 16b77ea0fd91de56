"""The conditions under which rates are wanted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.shocks import Shocks
from estim.rainfall.simulation import BURN_IN, Parameters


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
    """

    years: Ints
    rain: Floats | None
    shocks: Shocks | None = None
    year_scores: Scores | None = None
    independent_scores: Scores | None = None
    start: int | None = None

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

        runs_only = self._replace(shocks=None, start=None)
        return Weather._make(map(kept, runs_only))._replace(start=self.start)


Conditions = MeanConditions | StudyYears | SteadyRain | Weather


class RainOutlook(NamedTuple):
    """What simulated rain is made from, as an effect can change it.

    Log rain is that of the ARMA `model` under the standard `normals`, plus the `log_shift`. Both
    are by run and step, and begin `BURN_IN` steps early. By step, `is_future` says that the rain is
    not on record, and `years_ahead` is how far it lies beyond both the record and the start.
    """

    model: Parameters
    normals: Floats
    log_shift: Floats | float
    is_future: Bools
    years_ahead: Ints
