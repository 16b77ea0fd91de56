"""The conditions under which rates are wanted, and the scenarios that change simulated ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

from estim.arrays import Floats, Ints
from estim.messages import InputError, check_keys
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


# The standard normal numbers of one series of year effects, by run and step.
Scores = Callable[[int], Floats]


class Weather(NamedTuple):
    """Simulated years, by run and step. One row can serve all runs.

    `years` is the position of the study year that is replayed. `rain` is in mm, and begins
    `BURN_IN` steps early. `factors` multiply births, infants' survival and that of the rest.
    `year_scores` are the standard normal numbers behind random year effects, and
    `independent_scores` those behind fitted births and typed rates, which vary by themselves.
    """

    years: Ints
    rain: Floats | None
    factors: Floats | None = None
    year_scores: Scores | None = None
    independent_scores: Scores | None = None

    @property
    def steps(self) -> int:
        return self.years.shape[1]

    def rain_before(self, lag: int) -> Floats:
        """The rain `lag` years before each step."""
        assert self.rain is not None
        return self.rain[:, BURN_IN - lag : BURN_IN - lag + self.steps]

    def take(self, runs: Ints) -> "Weather":
        """Some of the runs, in their order."""

        def kept(part: Any) -> Any:
            if callable(part):
                return lambda series: kept(part(series))
            return part if part is None or len(part) in (1, len(runs)) else part[runs]

        return Weather._make(map(kept, self))


Conditions = MeanConditions | StudyYears | SteadyRain | Weather


@dataclass(frozen=True)
class Scenario:
    """A change to the future. The defaults change nothing."""

    mean_factor: float = 1.0
    variance_factor: float = 1.0
    trend: float = 0.0
    autocorrelation: float | None = None
    drought_chance: float = 0.0
    drought_factor: float = 1.0
    catastrophe_chance: float = 0.0
    catastrophe_survival: float = 1.0
    catastrophe_births: float = 1.0

    @classmethod
    def checked(cls, name: str, changes: Mapping[str, Any]) -> "Scenario":
        place = f'Scenario "{name}"'
        if not isinstance(changes, Mapping) or not changes:
            raise InputError(f"{place} changes nothing. Write, say, {{ mean_factor = 0.8 }}.")
        check_keys(changes, _LIMITS, place)
        for key, value in changes.items():
            least, most = _LIMITS[key]
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(
                    f"{place}: {key} is {value!r}. Give a number from {least} to {most}."
                )
        for chance, effects in _EVENTS.items():
            if (chance in changes) != any(effect in changes for effect in effects):
                raise InputError(f"{place} needs both {chance} and {' or '.join(effects)}.")
        return cls(**{key: float(value) for key, value in changes.items()})

    @property
    def changes_rain(self) -> bool:
        names = [field.name for field in fields(self) if not field.name.startswith("catastrophe")]
        return any(getattr(self, name) != getattr(UNCHANGED, name) for name in names)


UNCHANGED = Scenario()
_LIMITS = {
    "mean_factor": (0.05, 20),
    "variance_factor": (0, 25),
    "trend": (-0.1, 0.1),
    "autocorrelation": (-0.95, 0.95),
    "drought_chance": (0, 1),
    "drought_factor": (0.01, 1),
    "catastrophe_chance": (0, 1),
    "catastrophe_survival": (0, 1),
    "catastrophe_births": (0, 1),
}
_EVENTS: dict[str, Sequence[str]] = {
    "drought_chance": ["drought_factor"],
    "catastrophe_chance": ["catastrophe_survival", "catastrophe_births"],
}
