"""Simulated futures of a population over a given number of years."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.basis import Basis, Runs
from estim.forecast.weather import UNCHANGED, Scenario, Shocks
from estim.matrix.animals import CEILING, OFFSPRING, follow_animals
from estim.matrix.stochastic import Frame, log_growth
from estim.messages import InputError, choices, whole_number
from estim.vital_rates import Course

Initial = Mapping[Any, float] | float
DEFAULT_YEARS, DEFAULT_RUNS = 50, 5000
_MOST_YEARS, _MOST_SIZES = 5000, 50_000_000


class Outlook(NamedTuple):
    """`initial` is by stage. Unless it counts `whole` animals, it is only a stage structure.
    `start` is the year in which they are counted, if the years have names."""

    initial: Floats
    whole: bool
    years: int
    threshold: float
    runs: int
    offspring: str
    start: int | None
    notes: tuple[str, ...]

    @classmethod
    def checked(
        cls,
        basis: Basis,
        initial: Initial | None,
        years: int = DEFAULT_YEARS,
        threshold: float = 1,
        runs: int = DEFAULT_RUNS,
        offspring: str = "poisson",
        start: int | None = None,
    ) -> "Outlook":
        years = whole_number(years, "years", 1, _MOST_YEARS)
        runs = whole_number(runs, "runs", 100, _MOST_SIZES // years)
        if not isinstance(threshold, Real) or not 0 < float(threshold) < CEILING:
            raise InputError(f"threshold is {threshold!r}. Give a number of animals above 0.")
        if offspring not in OFFSPRING:
            raise InputError(f'offspring is "{offspring}". {choices(offspring, OFFSPRING)}')
        start = basis.last_year if start is None else whole_number(start, "start", 0, 9999)
        notes: list[str] = []
        animals = _animals(basis, initial, notes)
        if initial is not None and animals.sum() < threshold:
            raise InputError(
                f"The {animals.sum():,.0f} initial animals are already below the threshold of "
                f"{threshold:g}. Lower the threshold."
            )
        if basis.environment.rain:
            record = basis.environment.rain[0][0].observed
            notes.append(
                f"The forecast starts in {start}. It uses the recorded rain up to "
                f"{record.years[-1]}, and simulates onward from there."
                if record
                else "Rain starts from the stationary state of its model."
            )
        return cls(
            animals, initial is not None, years, threshold, runs, offspring, start, (*notes,)
        )

    def settings(self) -> dict[str, Any]:
        names = ("years", "threshold", "runs", "offspring", "start")
        return {"initial": self.initial.tolist()} | {name: getattr(self, name) for name in names}

    def log_sizes(self, course: Course) -> Floats:
        """By run and occasion, the log of the expected number of animals over the initial one."""
        steps = log_growth(course, Frame(self.initial, np.ones(len(self.initial))))
        return np.pad(steps, [(0, 0), (1, 0)]).cumsum(axis=1)

    def sizes(self, course: Course, rng: np.random.Generator) -> Floats:
        """By run and occasion, the animals: whole ones with their own luck, or expected ones."""
        if not self.whole:
            return self.initial.sum() * np.exp(self.log_sizes(course).clip(max=600))
        counts = follow_animals(course, self.initial.astype(np.int64), self.offspring, rng)
        return counts.sum(axis=2).astype(float)


def futures(
    basis: Basis, outlook: Outlook, scenario: Scenario = UNCHANGED, *, drawn: bool = True
) -> tuple[Floats, float]:
    """The sizes of each run, and the share of rain outside the range fitted. Each run has its own
    weather and, if `drawn`, its own draw of the model, its coefficients and the climate."""

    def work(block: Ints, rng: np.random.Generator) -> tuple[Floats, float]:
        shocks = Shocks.drawn(len(block), outlook.years, rng)
        runs: Runs = basis.at_draws(block, shocks) if drawn else basis.at_estimates(shocks)
        outside = 0.0 if block[0] else basis.share_outside(runs, scenario, outlook.start)
        return outlook.sizes(basis.course(runs, scenario, outlook.start), rng), outside

    parts = basis.in_blocks(work, outlook.runs, outlook.years, "Futures")
    return np.vstack([sizes for sizes, _ in parts]), parts[0][1]


def _animals(basis: Basis, initial: Initial | None, notes: list[str]) -> Floats:
    stable = basis.frame.structure / basis.frame.structure.sum()
    if initial is None:
        return stable
    given = initial.values() if isinstance(initial, Mapping) else [initial]
    if not all(isinstance(n, Real) and 0 <= float(n) <= 1e12 for n in given) or sum(given) < 1:
        raise InputError(
            f"initial is {initial!r}. Give the number of animals, 1 or more, in all or by stage."
        )
    if isinstance(initial, Mapping):
        animals = np.zeros(len(stable))
        for stage, number in initial.items():
            animals[basis.cycle.index(stage, "initial")] = number
    else:
        animals = initial * stable
        notes.append("The initial animals are spread over the stages by their stable shares.")
    whole = np.floor(animals)
    whole[np.argsort(whole - animals, kind="stable")[: round((animals - whole).sum())]] += 1
    if any(number % 1 for number in given):
        notes.append("The initial numbers were rounded to whole animals, keeping their total.")
    return whole
