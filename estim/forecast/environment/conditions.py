"""The conditions under which rates are wanted: mean, chosen, or simulated year after year."""

from typing import NamedTuple

from estim.arrays import Floats, Ints
from estim.rainfall.simulation import BURN_IN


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


class Weather(NamedTuple):
    """Simulated years, by run and step. One row can serve all runs.

    `years` is the position of the study year that is replayed. `rain` is in mm, and begins
    `BURN_IN` steps early. `factors` multiply births, infants' survival and that of the rest.
    `year_scores` are the standard normal numbers behind random year effects.
    """

    years: Ints
    rain: Floats | None
    factors: Floats | None = None
    year_scores: Floats | None = None

    @property
    def steps(self) -> int:
        return self.years.shape[1]

    def rain_before(self, lag: int) -> Floats:
        """The rain `lag` years before each step."""
        assert self.rain is not None
        return self.rain[:, BURN_IN - lag : BURN_IN - lag + self.steps]

    def take(self, runs: Ints) -> "Weather":
        """Some of the runs, in their order."""
        return Weather._make(
            part if part is None or len(part) in (1, len(runs)) else part[runs] for part in self
        )


Conditions = MeanConditions | StudyYears | SteadyRain | Weather
