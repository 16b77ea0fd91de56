"""Changes to the vital rates. Each acts on top of a draw's own rate in each year, so the rain, the
good and bad years and the error of that rate all stay."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from estim.arrays import Bools, Floats, Ints, distinct
from estim.forecast.effects.effect import Effect, Parameter, Scope, numbered_rows
from estim.forecast.environment.conditions import (
    Calendar,
    Conditions,
    StudyYears,
    calendar_of,
    window_of,
)
from estim.lifecycle import LifeCycle, masked_stages
from estim.messages import InputError, check_keys, in_prose, one_of, percentage
from estim.notes import Note, Phrase, Stages
from estim.vital_rates import RateSeries, by_step

# The ways to give the size of a change, with the kind of number that each takes.
WAYS = {"add": "signed", "factor": "amount", "deaths_factor": "amount"}


class _Rate(NamedTuple):
    """A rate that can be changed: its `field` in a `RateSeries`, and the `most` that it can be."""

    field: str
    most: float


_RATES = {
    "survival": _Rate("survival", 1),
    "transition": _Rate("moves", 1),
    "births": _Rate("daughters", np.inf),
    "growth": _Rate("survival", np.inf),  # This is the one rate of a forecast from counts.
}


class Change(NamedTuple):
    """One row of `changes`.

    Attributes
    ----------
    place, rate, way, size
        What a message calls the row; its rate; and which of `WAYS` gives its size.
    columns
        The columns of the rate that it changes: substages, moves or births.
    start, until
        The first and the last year in which a step begins under it, or None for no limit.
    """

    place: str
    rate: str
    way: str
    size: Parameter
    columns: Bools
    start: float | None = None
    until: float | None = None

    @classmethod
    def checked(cls, row: Any, place: str, scope: Scope) -> Self:
        check_keys(row, ("rate", "stage", "to", "start", "until", *WAYS), place)
        ways = [way for way in WAYS if way in row]
        if "rate" not in row or len(ways) != 1:
            raise InputError(
                f"{place} needs a rate, and just one of {in_prose(WAYS)}, as in "
                '{ rate = "survival", add = 0.05 }.'
            )
        rate, (way,) = one_of(row["rate"], f"{place}.rate", scope.rates), ways
        if way == "deaths_factor" and rate != "survival":
            raise InputError(f"{place}: deaths_factor is for survival only. Use add or factor.")
        columns = _columns(scope, row, place)
        size = scope.parameter(row[way], f"{place}.{way}", WAYS[way], f"{rate} {way} {columns}")
        if way == "add" and abs(size.estimate) > _RATES[rate].most:
            raise InputError(f"{place}.add is {size.estimate:g}. Give a share: 0.05 for 5 points.")
        for key in ("start", "until"):
            if not isinstance(row.get(key, 0), Real):
                raise InputError(f"{place}.{key} is {row[key]!r}. Give a year.")
        if row.get("until", np.inf) < row.get("start", -np.inf):
            raise InputError(f"{place}: until is before start. Correct it.")
        return cls(place, rate, way, size, columns, row.get("start"), row.get("until"))

    def subject(self, cycle: LifeCycle) -> Phrase:
        """What is changed, as in "the deaths of stage adult"."""
        noun = "deaths" if self.way == "deaths_factor" else self.rate
        if self.rate == "transition":
            origins, destinations = (
                _stages(cycle, end[self.columns]) for end in cycle.move_table.T
            )
            return Phrase("the move from {a} to {b}", a=Stages(origins), b=Stages(destinations))
        owners = cycle.birth_table[:, 1] if self.rate == "births" else np.arange(len(cycle.stages))
        stages = _stages(cycle, owners[self.columns])
        if self.columns.all():
            return Phrase("the {noun}", noun=noun)
        return Phrase("the {noun} of {stages}", noun=noun, stages=Stages(stages, "stage"))

    def steps(self, conditions: Conditions) -> Bools:
        """Whether it acts in each step, or with one value in all of them. In the long run only a
        change that lasts does, and the years of the study stay as they were."""
        calendar = calendar_of(conditions)
        if calendar is None or (self.start is None and self.until is None):
            return np.array([self.until is None and not isinstance(conditions, StudyYears)])
        return self.steps_of(calendar)[window_of(conditions)]

    def steps_of(self, calendar: Calendar) -> Bools:
        begins = calendar.times[:-1]
        start = -np.inf if self.start is None else self.start
        return (begins >= start) & (begins < (np.inf if self.until is None else self.until + 1))

    def applied(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> tuple[RateSeries, float]:
        """The changed series, and the share of the changed rates that had to be held at a limit.

        The rate that a user names can be the sum of several columns, such as a mother's daughters
        of each hidden class. Those keep their proportions.
        """
        (field, most), cycle = _RATES[self.rate], series.life_cycle
        acts, whole = self.steps(conditions), getattr(series, field)
        if not acts.any():
            return series, 0.0
        values = np.array(by_step(whole) if len(acts) == 1 else whole)
        size, held = self.size.at(draws)[:, None], []
        for columns, weight in _parts(cycle, self.rate, self.columns):
            old = values[..., columns].sum(axis=2)
            wanted = old + acts * self._difference(old, size, weight)
            # A published matrix can have a survival above 1, which stays.
            new = wanted.clip(0, np.maximum(old, most))
            held.append(np.mean((np.abs(new - wanted) > 1e-12)[:, acts if len(acts) > 1 else ...]))
            _set_total(values, columns, old, new)
            if field == "moves":  # The other moves of the stage share what is left.
                origins = cycle.move_table[:, 0]
                others = np.flatnonzero((origins == origins[columns[0]]) & ~self.columns)
                left = values[..., others].sum(axis=2)
                _set_total(values, others, left, (left + old - new).clip(min=0))
        changed: dict[str, Any] = {field: np.broadcast_to(values, whole.shape)}
        return series._replace(**changed), float(np.mean(held))

    def _difference(self, rate: Floats, size: Floats, weight: float) -> Floats:
        if self.way == "add":
            return size * weight
        if self.way == "factor":
            return rate * (size - 1)
        return (1 - rate).clip(min=0) * (1 - size)


@dataclass(frozen=True, eq=False)
class Changes(Effect):
    """The `rows` act one after another, each on the rates that those before it have left."""

    keys = ("changes",)

    rows: tuple[Change, ...]

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        rows = numbered_rows(given["changes"], "changes")
        return (
            cls(tuple(Change.checked(row, place, scope) for place, row in rows)) if rows else None
        )

    def check_years(self, calendar: Calendar) -> None:
        for change in self.rows:
            for key in ("start", "until"):
                if (year := getattr(change, key)) is not None:
                    calendar.occasion(year, f"{change.place}.{key}")
            if not change.steps_of(calendar).any():
                raise InputError(
                    f"{change.place}: no step of the forecast begins in its years. Move start, or "
                    "give more years."
                )

    def before_its_years(self) -> "Changes | None":
        rows = tuple(change for change in self.rows if change.start is None)
        return Changes(rows) if rows else None

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        for change in self.rows:
            series = change.applied(series, draws, conditions)[0]
        return series

    def notes(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> Iterator[Note]:
        """How often each change would take a rate past its limits."""
        for change in self.rows:
            series, share = change.applied(series, draws, conditions)
            if share:
                yield Note(
                    "change_held",
                    "{place} would take {rate} past {limits} in {share} of the {cases}, and is "
                    "held there.",
                    place=change.place,
                    rate=change.rate,
                    limits="0 or 1" if _RATES[change.rate].most == 1 else "0",
                    share="all" if share == 1 else percentage(share),
                    cases="rates that it changes in the " + _cases(conditions),
                )

    def described(self, per: str) -> str:
        return f"the changed {in_prose(dict.fromkeys(change.rate for change in self.rows))}"

    @property
    def is_uncertain(self) -> bool:
        return any(change.size.is_uncertain for change in self.rows)

    @property
    def any_lasts(self) -> bool:
        """Whether any of them acts in the long run."""
        return any(change.until is None for change in self.rows)


def _stages(cycle: LifeCycle, substages: Ints) -> list[str]:
    return masked_stages(cycle, np.isin(np.arange(len(cycle.stages)), substages).astype(float))


def _cases(conditions: Conditions) -> str:
    return "simulated years" if calendar_of(conditions) else "draws of the mean rates"


def _columns(scope: Scope, row: Mapping[str, Any], place: str) -> Bools:
    """The columns of its rate that a row names by `stage` and `to`."""
    rate, cycle, every = row["rate"], scope.cycle, scope.cycle.declared.stages
    named = scope.mask(row.get("stage", every), f"{place}.stage") > 0
    reached = scope.mask(row.get("to", every), f"{place}.to") > 0
    if _RATES[rate].field == "survival":
        if "to" in row:
            raise InputError(f"{place}: to is for a transition, or for births. Remove it.")
        return named
    if rate == "births":
        into, parents = cycle.birth_table[:, :2].T
        columns = named[parents] & reached[into] & cycle.own_births
        lack = "no such births. Name the mothers with stage, and the young with to"
    else:
        if "to" not in row:
            raise InputError(f"{place}: a transition needs to, the stage that it leads to. Add it.")
        origins, destinations = cycle.move_table.T
        has_others = np.isin(origins, origins[~reached[destinations]])
        columns = named[origins] & reached[destinations] & has_others
        lack = "no such move, from a stage that also has another. Correct stage or to"
    if not columns.any():
        raise InputError(f"{place}: the life cycle has {lack}.")
    return columns


def _parts(cycle: LifeCycle, rate: str, named: Bools) -> Iterator[tuple[Ints, float]]:
    """For each substage that a change reaches, the columns whose sum is its rate, and the multiple
    of the declared rate that this sum is."""
    columns = np.flatnonzero(named)
    owners, weights = [columns], np.ones(len(named))
    if rate == "transition":
        owners = [cycle.move_table[columns, 0]]
    elif rate == "births":  # These are by the parent, and by whether they are paid on entering.
        owners, weights = list(cycle.birth_table[columns, 1:].T), cycle.birth_weights
    part_of, firsts = distinct(owners, len(columns))
    for part, first in enumerate(firsts):
        yield columns[part_of == part], weights[columns[first]]


def _set_total(values: Floats, columns: Ints, old: Floats, new: Floats) -> None:
    """Scale some columns from their `old` sum to the `new` one, in even shares if all are 0."""
    if len(columns) == 1:
        values[..., columns[0]] = new
        return
    shares = np.full((*old.shape, len(columns)), 1 / len(columns))
    np.divide(values[..., columns], old[..., None], out=shares, where=old[..., None] > 0)
    values[..., columns] += (new - old)[..., None] * shares
