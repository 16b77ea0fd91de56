"""The arrays behind capture histories, and what follows from them whatever their kind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Floats, Ints, frozen, last_true, positions
from estim.data.biographies import Biographies
from estim.data.births import Births
from estim.data.mark_loss import Retention
from estim.data.traits import Trait
from estim.inference.inputs import TypedRate
from estim.messages import InputError, listed, plain_number

NOT_SEEN = 0
NOT_SAMPLED = -1
# The state of a sighting after marking, until the life cycle shows what it was.
NOT_RECORDED = "(not recorded)"
NEVER = -1
# The trait that histories with age classes have.
MARKED_AT_AGE = "marked_at_age"
# The units of time in which a step is no year.
SHORT_UNITS = ("month", "day")
MOST_OCCASIONS = 500
MOST_STATES = 50
MOST_HISTORY_CELLS = 500_000_000
# The variables that every formula knows, which no group or covariate can stand in for.
BUILT_IN = ("state", "move", "time", "trend", "age", "cohort", "rain")


class Sessions(NamedTuple):
    """`records` has a column for each secondary occasion, with 1 for caught, 0 for not caught and
    −1 for not looked for. Each lies within one `occasion` of the histories, and one `session`. In
    the robust design those two are the same. A closed study is a single session."""

    records: NDArray[np.int8]
    occasion: Ints
    session: Ints

    @property
    def number(self) -> Ints:
        """The place of each secondary occasion in its session, from 1."""
        return np.arange(len(self.session)) - np.searchsorted(self.session, self.session) + 1

    @property
    def first(self) -> Ints:
        """The session in which each history was first caught."""
        return self.session[(self.records > 0).argmax(axis=1)]

    @property
    def times_caught(self) -> Ints:
        """As (histories, sessions)."""
        starts = np.unique(self.session, return_index=True)[1]
        return np.add.reduceat(self.records > 0, starts, axis=1, dtype=np.int64)

    def pooled(self, codes: np.ndarray) -> NDArray[np.int8]:
        """Codes by secondary occasion, as codes by occasion of the histories."""
        firsts = np.unique(self.occasion, return_index=True)[1]
        return np.maximum.reduceat(codes, firsts, axis=1).astype(np.int8)


class Segments(NamedTuple):
    """Histories cut at each sighting: released at `start` in `origin`, next seen at `end` in
    `destination` (both NEVER if not seen again). `last` is the occasion of the segment's last
    sighting of any kind. Occasions and states count from 0."""

    row: Ints
    start: Ints
    origin: Ints
    end: Ints
    destination: Ints
    last: Ints

    @property
    def gap(self) -> Ints:
        """The intervals until the next sighting; 0 if there is none."""
        return np.where(self.end == NEVER, 0, self.end - self.start)


def cut_segments(codes: NDArray[Any], released: Bools, cuts: Bools) -> Segments:
    """Cut histories at the sightings marked in `cuts`, and keep the segments with any risk.

    `codes` and `cuts` are (histories, occasions), and `released` is (histories,).
    """
    occasions = codes.shape[1]
    last_seen = last_true(codes > 0)
    # Positions in the flattened table, in which a segment runs from one cut to the next.
    cells = np.flatnonzero(cuts)
    # An animal is at risk until its last sighting, and after it if it was released in time.
    horizon = np.where(released, occasions - 1, last_seen) + occasions * np.arange(len(codes))
    kept = np.flatnonzero(cells < horizon[cells // occasions])
    here, following = cells[kept], np.append(cells, codes.size)[kept + 1]
    row = here // occasions
    start, end = here - row * occasions, following - row * occasions
    seen_again = end < occasions
    origin, destination = codes.take([here, following], mode="clip").astype(np.int64) - 1
    last = np.where(seen_again, end, last_seen[row])
    end[~seen_again] = destination[~seen_again] = NEVER
    return Segments(*map(frozen, (row, start, origin, end, destination, last)))


@dataclass(frozen=True, eq=False, repr=False)
class Encounters:
    """The fields of `Histories`, which describes them. This is all that a `Kind` sees."""

    codes: NDArray[np.int8]
    counts: Ints
    released: Bools
    states: tuple[str, ...]
    times: Floats
    labels: Sequence[str]
    source: str
    traits: tuple[Trait, ...] = ()
    notes: tuple[str, ...] = ()
    first_month: int | None = None
    first_day: int | None = None
    kind: str = "recaptures"
    died: Ints | None = None
    biographies: Biographies | None = None
    births: Births | None = None
    secondary: Sessions | None = None
    age_classes: Mapping[str, int] | None = None
    mark_loss: TypedRate | None = None

    def __post_init__(self) -> None:
        check_size(self.source, len(self.times), len(self.states))
        dtypes = {"codes": np.int8, "counts": np.int64, "released": bool, "times": float}
        if self.died is not None:
            dtypes["died"] = np.int64
        for name, dtype in dtypes.items():
            object.__setattr__(self, name, frozen(getattr(self, name), dtype))
        object.__setattr__(self, "traits", tuple(map(self._checked, self.traits)))
        object.__setattr__(self, "labels", tuple(self.labels))
        if unseen := positions(self.codes.max(axis=1) <= 0):
            raise InputError(
                f"{self.source}, {listed(self.labels[row] for row in unseen)}: the history has no "
                "sighting. Histories start at first capture, so remove animals never seen."
            )

    @property
    def staged_only_at_marking(self) -> bool:
        """Whether the stage is NOT_RECORDED at every sighting but an animal's first."""
        if NOT_RECORDED not in self.states:
            return False
        is_staged = (self.codes > 0) & (self.codes != self.states.index(NOT_RECORDED) + 1)
        return bool(is_staged.sum(axis=1).max() <= 1)

    @property
    def occasions(self) -> int:
        return len(self.times)

    @cached_property
    def first(self) -> Ints:
        """The occasion of each history's first capture."""
        return frozen((self.codes > 0).argmax(axis=1))

    @cached_property
    def ages_at_marking(self) -> Ints:
        """With `age_classes`, each history's age on its first occasion. Otherwise ages count from
        marking, and so are 0 then."""
        if not self.age_classes:
            return np.zeros(len(self.counts), dtype=np.int64)
        ages = next(trait for trait in self.traits if trait.name == MARKED_AT_AGE)
        return ages.values.astype(np.int64)

    @property
    def cohort_keys(self) -> list[Ints]:
        """What tells apart the histories that differ in age or cohort."""
        return [self.first, self.ages_at_marking] if self.age_classes else [self.first]

    @cached_property
    def retention(self) -> Retention | None:
        return Retention(self.mark_loss, self.time_unit) if self.mark_loss else None

    @cached_property
    def segments(self) -> Segments:
        return cut_segments(self.codes, self.released, self.codes > 0)

    @cached_property
    def sessions(self) -> Sessions:
        """The secondary occasions. Without any, the whole study is one session."""
        if self.secondary:
            return self.secondary
        occasion = np.arange(self.occasions)
        return Sessions(self.codes.clip(max=1), occasion, np.zeros_like(occasion))

    @property
    def is_dated(self) -> bool:
        """False for biographies that give only ages, whose one interval stands for all years."""
        return not self.biographies or self.biographies.born is not None

    @property
    def time_unit(self) -> str:
        """What survival is given for: a year if the times are calendar years."""
        if self.first_month is not None:
            return "month"
        if self.first_day is not None:
            return "day"
        return "year" if self.times[0] >= 1000 or self.biographies else "time step"

    def time(self, occasion: int) -> int | float:
        return plain_number(self.times[occasion])

    def year_of(self, times: Floats) -> Floats:
        """The year whose covariates a time sees."""
        if self.first_day is not None:
            days = np.floor(self.first_day + times - 1).astype(np.int64).astype("datetime64[D]")
            return (days.astype("datetime64[Y]").astype(np.int64) + 1970).astype(float)
        if self.first_month is not None:
            return np.floor((self.first_month + times - 1) / 12)
        return np.floor(times)

    def same_records(self, other: "Encounters") -> bool:
        """Whether the counts, fates, sessions and intervals agree. The codes are not compared,
        since their meaning depends on the life cycle."""
        return all(map(np.array_equal, self._records(), other._records()))

    def _records(self) -> list[Any]:
        records = [self.kind, self.counts, self.released, np.diff(self.times), self.died]
        records += [self.ages_at_marking, repr(self.age_classes), repr(self.mark_loss)]
        if lives := self.biographies:
            records += [lives.entry_age, lives.exit_age, lives.end]
        return [*records, self.sessions.records]

    def _checked(self, trait: Trait) -> Trait:
        fault = trait.fault
        if trait.name in BUILT_IN:
            fault = (
                f'"{trait.name}" has a meaning of its own in formulas, and {self.source} has a '
                "group or column of that name. Rename the latter."
            )
        return Trait(trait.name, frozen(trait.values), fault)


def check_size(source: str, occasions: int, states: int, rows: int = 1) -> None:
    """Refuse data too small to fit, or so large that a column has surely been misread."""
    if occasions < 2:
        raise InputError(
            f"{source}: there is only one occasion, and survival needs at least two. "
            "Check that the right column or file is being read."
        )
    if occasions > MOST_OCCASIONS:
        raise InputError(
            f"{source}: there are {occasions:,} occasions, and the limit is {MOST_OCCASIONS}. "
            "Look for a mistyped year, or pool the occasions."
        )
    if rows * occasions > MOST_HISTORY_CELLS:
        raise InputError(
            f"{source}: {rows:,} histories of {occasions} occasions are over the limit of "
            f"{MOST_HISTORY_CELLS:,} cells. Pool the occasions, or split the data with where."
        )
    if states > MOST_STATES:
        raise InputError(
            f"{source}: there are {states:,} states, and the limit is {MOST_STATES}. "
            "Check that the right column is read as the state, or pool the states."
        )
