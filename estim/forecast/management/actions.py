"""What a manager does to a population, and when: harvest, releases, removals and habitat."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats
from estim.forecast.management.pressures import stage_mask
from estim.forecast.population import PopulationModel
from estim.inference.inputs import exact
from estim.lifecycle import LifeCycle
from estim.messages import InputError, check_keys, whole_number

Rows = Sequence[Mapping[str, Any]]


class Calendar(NamedTuple):
    """The years of a forecast. Without a `start` they count from 0."""

    start: int | None
    steps: int
    step: float

    @property
    def times(self) -> np.ndarray:
        times = (self.start or 0) + self.step * np.arange(self.steps + 1)
        return times.astype(int) if self.step % 1 == 0 else times.round(2)

    def occasion(self, year: Any, place: str) -> int:
        """The first count at or after a year."""
        first, last = self.times[[0, -1]]
        try:
            if isinstance(year, str):
                year = float(year)
        except ValueError:
            pass
        if not isinstance(year, Real) or not first <= float(year) <= last:
            raise InputError(
                f"{place}: the year {year} is not in the forecast, which runs from {first:g} to "
                f"{last:g}. Correct it, or change start or years."
            )
        return math.ceil((float(year) - first) / self.step - 1e-9)


class Management(NamedTuple):
    """By step: `added` animals of each stage, and the `habitat` as a factor on capacity. `quota` is
    for a year, and is taken in its `shares` in every step from `first` on."""

    added: Floats
    habitat: Floats
    shares: Floats
    quota: float
    first: int

    @property
    def active(self) -> bool:
        return bool(self.quota or self.added.any())

    @classmethod
    def checked(
        cls,
        population: PopulationModel,
        calendar: Calendar,
        harvest: Mapping[str, Any] | None = None,
        releases: Rows | None = None,
        removals: Rows | None = None,
        habitat: Mapping[Any, float] | None = None,
    ) -> "Management":
        added = _schedule(population, calendar, releases, "releases")
        added -= _schedule(population, calendar, removals, "removals")
        factors = _habitat(population, calendar, habitat)
        if harvest is None:
            return cls(added, factors, 0 * added[0], 0.0, 0)
        check_keys(harvest, ("stage", "age", "quota", "start"), "harvest")
        if (mask := _stages(population.cycle, harvest, "harvest")) is None:
            if population.pressures.pattern is None:
                raise InputError("harvest does not say which animals are taken. Add stage or age.")
            mask = population.pressures.pattern
        shares = mask * population.stage_vectors.structure
        first = calendar.occasion(harvest["start"], "harvest.start") if "start" in harvest else 0
        quota = exact(harvest.get("quota", 0), "harvest.quota", "amount")
        return cls(added, factors, shares / shares.sum(), quota, max(first - 1, 0))


def _stages(cycle: LifeCycle, row: Mapping[str, Any], place: str) -> Floats | None:
    named = [row[key] for key in ("stage", "age") if key in row]
    if len(named) > 1:
        raise InputError(f"{place} has both stage and age, which mean the same. Keep one.")
    return stage_mask(cycle, named[0], place) if named else None


def _schedule(
    population: PopulationModel, calendar: Calendar, rows: Rows | None, name: str
) -> Floats:
    animals = np.zeros((calendar.steps, len(population.cycle.stages)))
    for number, row in enumerate([rows] if isinstance(rows, Mapping) else rows or (), 1):
        place = f"{name}[{number}]"
        check_keys(row, ("year", "until", "stage", "age", "animals"), place)
        stage = _stages(population.cycle.declared, row, place)
        if stage is None or stage.sum() > 1 or not {"year", "animals"} <= set(row):
            raise InputError(f"{place} needs a year, one stage or age, and the animals.")
        count = whole_number(row["animals"], f"{place}.animals", 0, 10**12)
        if calendar.occasion(row["year"], place) == 0:
            raise InputError(f"{place} is in the first year. Count those animals in initial.")
        last = row.get("until", row["year"])
        if calendar.occasion(last, f"{place}.until") == 0 or float(last) < float(row["year"]):
            raise InputError(f"{place}: until is before year. Correct it.")
        arriving = population.spread(count * stage, whole=True)
        for year in np.arange(float(row["year"]), float(last) + 1e-9):
            animals[calendar.occasion(year, place) - 1] += arriving
    return animals


def _habitat(
    population: PopulationModel, calendar: Calendar, changes: Mapping[Any, float] | None
) -> Floats:
    factors = np.ones(calendar.steps)
    if changes is None:
        return factors
    if not population.pressures.regulation or not isinstance(changes, Mapping):
        raise InputError(
            "habitat gives the capacity from a year on, as in { 28 = 12 }, and so needs regulation."
        )
    for step, year in sorted((calendar.occasion(year, "habitat"), year) for year in changes):
        capacity = exact(changes[year], f"habitat in {year}", "positive")
        factors[step:] = capacity / population.pressures.regulation["capacity"].estimate
    return factors
