"""Histories from a table with one row for each sighting."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, positions
from estim.data.histories import MOST_OCCASIONS, NOT_SAMPLED, Histories, check_size
from estim.lifecycle import natural_order
from estim.messages import Caution, InputError, counted, listed, one_of, whole_number
from estim.readers.histories.history_tables import note_similar_names, read_traits
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import MISSING, NO, YES, distinct_texts, is_missing, state_names
from estim.readers.tables.table import YEAR, Table, simplify

OCCASIONS = ("year", "month")
CONFLICTS = ("last", "first", "commonest", "refuse")
_DEAD = ("dead", "died", "mort", "muerto", "morto")
_MONTH_AND_DAY = re.compile(r"(0?[1-9]|1[0-2])(?:-(0?[1-9]|[12][0-9]|3[01]))?")
_DETECTION = (
    r"seen|sighted|resighted|detected|detection|observed|captured|caught|present|alive|dead"
    r"|vu|visto|mort|muerto|morto|presente"
)


class _Occasions(NamedTuple):
    """The occasion of each row: its year, or its month counted from January of year 0.

    `order` rises with the date, if the table shows the order. `column` is the source of the dates.
    """

    bins: Ints
    order: Ints | None
    column: str


def from_sightings(
    table: Table,
    occasion: str = "year",
    season: Sequence[Any] | None = None,
    day_first: bool | None = None,
    conflicts: str = "last",
    immature_ages: int | None = None,
) -> Histories:
    one_of(conflicts, "conflicts", CONFLICTS)
    animal = table.require("animal")
    derived = immature_ages is not None or bool(table.given.keys() & {"birth_year", "bred"})
    if derived and ("state" in table.given or occasion != "year"):
        raise InputError(
            "Stages are derived for years, in place of a state column. Remove one or the other."
        )
    state = None if derived else table.find("state")
    derived |= not state and occasion == "year" and table.has("birth_year") and table.has("bred")
    _refuse_absences(table)
    # "NA" can be an animal's name, so only an empty cell is a missing one.
    table.set_aside(table.frame[animal] == "", f'with no value for "{animal}"')
    table.set_aside_missing(state)
    occasions = _assign_occasions(table, occasion, season, day_first)
    if derived:
        immature = 2 if immature_ages is None else immature_ages
        immature = whole_number(immature, "immature_ages", 1, 40)
        animals = distinct_texts(table.frame[animal])[0]
        stages = _derive_stages(table, animals, occasions.bins, immature)
        table.set_aside(stages == 0, "of newborns, or whose stage the records do not show")
        occasions = _Occasions(occasions.bins[stages > 0], None, occasions.column)
        code, states = _coded(*distinct_texts(pd.Series(stages[stages > 0].astype(str))))
    elif state:
        code, states = _read_states(table, state)
    else:
        code, states = np.ones(len(table.frame), dtype=np.int64), ("1",)
        table.notes.append(f"{table.source} has no state column, so all sightings are one state.")
    animals, names = _animals(table, animal)
    labels = [f'animal "{name}"' for name in names]
    bins = np.arange(occasions.bins.min(), occasions.bins.max() + 1)
    name: Callable[[int], str] = str if occasion == "year" else dates.month_label
    if len(bins) > MOST_OCCASIONS:
        at = int(np.abs(occasions.bins - np.median(occasions.bins)).argmax())
        raise InputError(
            f"{table.place(at, occasions.column)}: with the {occasion} {name(occasions.bins[at])} "
            f"the study spans {len(bins):,} {occasion}s, and the limit is {MOST_OCCASIONS}. "
            "Correct the year."
        )
    check_size(table.source, len(bins), len(states), len(names))
    cell = animals * len(bins) + occasions.bins - bins[0]
    codes = np.zeros((len(names), len(bins)), dtype=np.int8)
    codes.ravel()[cell] = code
    if (clash := codes.ravel()[cell] != code).any():
        cells = np.unique(cell[clash])
        cases = [f"{labels[n // len(bins)]} in {name(bins[n % len(bins)])}" for n in cells]
        rows = np.isin(cell, cells)
        chosen = _resolve_conflicts(table, rows, cell, code, occasions, conflicts, day_first, cases)
        codes.ravel()[cells] = chosen
    if repeats := len(cell) - int(np.count_nonzero(codes)):
        table.note(f"merged {counted(repeats, 'repeated sighting')} within a {occasion}.")
    missed = ~codes.any(axis=0)
    codes[:, missed] = NOT_SAMPLED
    table.note_columns()
    if missed.any():
        caution = Caution(
            f"{table.source} has no sighting in {listed(map(name, bins[missed]))}. Such a "
            f"{occasion} stays as an occasion without field work, on which resighting is 0."
        )
        table.notes.append(caution)
    if occasion == "month":
        table.note(f"times count months from 1, which is {name(bins[0])}. Survival is per month.")
    traits = read_traits(table, animals, labels)
    counts, released = np.ones(len(names), dtype=np.int64), np.ones(len(names), dtype=bool)
    times = (bins if occasion == "year" else bins - bins[0] + 1).astype(float)
    first_month = None if occasion == "year" else int(bins[0])
    notes = tuple(table.notes)
    return Histories(
        codes, counts, released, states, times, labels, table.source, traits, notes, first_month
    )


def _read_states(table: Table, column: str) -> tuple[Ints, tuple[str, ...]]:
    """The state of each row. A slip would become a state of its own, so odd ones are named."""
    rows, texts = distinct_texts(table.frame[column])
    check_size(table.source, 2, len(texts) if len(texts) > 200 else 1)
    is_error = np.array([bool(re.fullmatch(r"#[A-Z/0]+[!?]", text)) for text in texts])
    fault = "is a spreadsheet error. Correct it, or leave the cell empty."
    table.refuse_cells(is_error[rows], column, fault)
    code, states = _coded(rows, state_names(texts))
    note_similar_names(table, "state", states, [simplify(name) for name in states])
    if len(code) >= 20 and (rare := [states[n - 1] for n in positions(np.bincount(code) == 1)]):
        table.caution(f"state {listed(rare)} occurs in one row only. Is it a slip?")
    if "0" in states:
        table.caution('"0" is read as a state. If it means "not seen", remove its rows.')
    if dead := [name for name in states if simplify(name) in _DEAD]:
        raise InputError(
            f'{table.source}: "{dead[0]}" in "{column}" would count as a live sighting, and dead '
            "recoveries are not modelled. Keep the live states with where."
        )
    return code, states


def _coded(rows: Ints, texts: Sequence[str]) -> tuple[Ints, tuple[str, ...]]:
    states = tuple(natural_order(texts))
    return np.array([states.index(text) + 1 for text in texts])[rows], states


def _animals(table: Table, column: str) -> tuple[Ints, list[str]]:
    """Number the animals by name, so that the order of the rows changes nothing."""
    animals, names = distinct_texts(table.frame[column])
    order = sorted(range(len(names)), key=names.__getitem__)
    note_similar_names(table, "animal", names, [name.casefold() for name in names])
    return np.argsort(order)[animals], [names[n] for n in order]


def _refuse_absences(table: Table) -> None:
    """A table that also lists absences or deaths would have them counted as live sightings."""
    for name in table.matching(_DETECTION):
        values = {value.lower() for value in table.frame[name].unique()}
        answers = {simplify(value) for value in values - MISSING}
        if name not in table.filtered and len(values) > 1 and answers <= {"0", "1", *YES, *NO}:
            raise InputError(
                f'{table.source}: every row counts as a live sighting, but the column "{name}" '
                f'suggests that some are not. Keep the sightings with where = {{ {name} = "..." }}'
                ", or rename the column if it means something else."
            )


def _resolve_conflicts(
    table: Table,
    rows: Bools,
    cell: Ints,
    code: Ints,
    occasions: _Occasions,
    rule: str,
    day_first: bool | None,
    cases: list[str],
) -> Ints:
    """The state of each cell in which an animal was seen in several."""
    times = counted(len(cases), "time")
    text = f"{times} an animal was seen in different states within an occasion"
    if rule == "refuse":
        raise InputError(
            f"{table.source}: {text}: {listed(cases, 5)}. Correct them, or choose a rule "
            "with conflicts."
        )
    order = occasions.order
    date = table.find("date") if order is None else None
    if date and date != occasions.column and not is_missing(table.frame[date]).any():
        readings = dates.possible_dates(table, date, day_first)
        if len(readings) == 1:
            order = readings[0].sort_key
    if order is None:
        order = np.arange(len(cell))
        decider = "first row" if rule == "first" else "last row"
    else:
        decider = "earliest date" if rule == "first" else "latest date"
    frame = pd.DataFrame({"cell": cell[rows], "code": code[rows], "order": order[rows], "votes": 0})
    if rule == "commonest":
        frame["votes"] = frame.groupby(["cell", "code"])["order"].transform("size")
        decider = f"commonest, or in a tie the {decider}"
    chosen = frame.sort_values(["votes", "order"], kind="stable").groupby("cell")["code"]
    table.caution(f"{text}, and the {decider} gave its state: {listed(cases, 5)}.")
    return (chosen.first() if rule == "first" else chosen.last()).to_numpy()


def _assign_occasions(
    table: Table, occasion: str, season: Sequence[Any] | None, day_first: bool | None
) -> _Occasions:
    """Find each row's occasion, and set aside the rows without a date or outside the season."""
    one_of(occasion, "occasion", OCCASIONS)
    first, last = _season_limits(season)
    needs_month = occasion == "month" or season is not None
    # A date is better than a column that is only perhaps the year, such as "time" of day.
    wants_date = needs_month or "date" in table.given or not table.matching(YEAR.usual)
    by_date = wants_date and "year" not in table.given
    column = table.find("date") if by_date or (needs_month and not table.find("month")) else None
    if column:
        table.set_aside_missing(column)
        readings = dates.possible_dates(table, column, day_first)
    else:
        column = table.require("year")
        parts = [table.require("month") if needs_month else table.find("month"), table.find("day")]
        if not needs_month:  # An optional part is used only if every row has it.
            parts = [None if p and is_missing(table.frame[p]).any() else p for p in parts]
        readings = [dates.from_columns(table, column, *parts)]
    if needs_month:
        needs_day = first % 100 > 1 or last % 100 < 31
        vague = (readings[0].month == 0) | ((readings[0].day == 0) & needs_day)
        fault = "the date is not exact enough for the occasion or the season. Complete it."
        table.refuse_rows(vague, fault, column)

    def inside(when: Dates) -> Bools:
        day = 100 * when.month.clip(min=1) + when.day.clip(min=1)
        return (day >= first) & (day <= last) if first <= last else (day >= first) | (day <= last)

    def bins(when: Dates) -> Ints:
        numbers = when.year
        if occasion == "month":
            numbers = 12 * when.year + when.month - 1
        elif season is not None:
            numbers = when.year - (100 * when.month + when.day.clip(min=1) < first)
        return np.where(inside(when), numbers, -1)

    chosen = dates.unambiguous(table, column, readings, bins)
    kept = inside(chosen)
    table.set_aside(~kept, "outside the season", str)
    if first > last and occasion == "year":
        table.note("a season is named by the year in which it starts.")
    ordered = len(readings) == 1 and chosen.month.all()
    return _Occasions(bins(chosen)[kept], chosen.sort_key[kept] if ordered else None, column)


def _season_limits(season: Sequence[Any] | None) -> tuple[int, int]:
    """The first and last day of a season, as 100 × month + day."""
    if season is None:
        return 101, 1231
    pair = [] if isinstance(season, str | int) else list(season)
    ends = [_MONTH_AND_DAY.fullmatch(str(end)) for end in pair]
    if len(ends) != 2 or not ends[0] or not ends[1]:
        raise InputError(
            f"season is {season!r}. Give its first and last month, as in [11, 3], or day, as "
            'in ["11-15", "03-31"].'
        )
    first = 100 * int(ends[0][1]) + int(ends[0][2] or 1)
    last = 100 * int(ends[1][1]) + int(ends[1][2] or 31)
    return first, last


def _derive_stages(table: Table, animals: Ints, years: Ints, immature: int) -> Ints:
    """Return the stage of each row, or 0 where the records do not show it.

    The stages are the ages up to `immature`, and then "has not bred", "bred this year" and "has
    bred, but not this year" (Lawler et al. 2009).
    """
    column = table.require("birth_year")
    births = pd.Series(table.numbers(column)).groupby(animals)
    several = births.transform("nunique").to_numpy() > 1
    table.refuse_rows(several, "this animal has several birth years. Correct them.", column)
    age = years - births.transform("first").to_numpy()
    answers = pd.Series(_yes_or_no(table, table.require("bred")))
    bred = answers.groupby([animals, years]).transform("max").to_numpy()
    fault = "the animal was seen before its birth year, or that is not a whole year."
    table.refuse_rows((age < 0) | (age % 1 > 0), f"{fault} Check the row.")
    fault = f"the animal bred at an age of {immature} or less. Lower immature_ages if it can."
    table.refuse_rows((bred == 1) & (age <= immature), f"{fault} Check the row.")

    def earliest(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(animals).transform("min").to_numpy()

    first_bred = earliest(np.where(bred == 1, years, np.inf))
    least_age = np.where(np.isnan(age), years - earliest(years), age)
    grown = (least_age > immature) & (bred == 0)
    young = (age >= 1) & (age <= immature)
    cases = [bred == 1, (bred == 0) & (years > first_bred), grown, young]
    numbers: list[Any] = [immature + 2, immature + 3, immature + 1, np.nan_to_num(age)]
    stages = np.select(cases, numbers, 0).astype(np.int64)
    table.note(
        f"stages were derived. 1 to {immature} are ages; {immature + 1} has not "
        f"bred, {immature + 2} bred this year, and {immature + 3} has bred but not this year."
    )
    rows = pd.DataFrame({"animal": animals, "year": years, "age": age})
    rows = rows[stages == immature + 1].drop_duplicates()
    watched = rows.sort_values("year").groupby("animal").cumcount() + 1
    if unseen := rows["animal"][~(rows["age"] - immature <= watched.reindex(rows.index))].nunique():
        table.caution(
            f"{counted(unseen, 'animal')} counted as not having bred went "
            "unrecorded in some adult years, and may have bred then."
        )
    return stages


def _yes_or_no(table: Table, column: str) -> np.ndarray:
    """Read a column as 1 for yes, 0 for no and NaN for missing. A count of young is a yes."""
    codes, texts = distinct_texts(table.frame[column])
    values = []
    for code, text in enumerate(texts):
        if text.lower() in MISSING:
            values.append(np.nan)
        elif text.isdecimal() or simplify(text) in (*YES, *NO):
            values.append(float(int(text) > 0 if text.isdecimal() else simplify(text) in YES))
        else:
            fault = "is not yes, no or a number of young. Correct it."
            table.refuse_cells(codes == code, column, fault)
    if any(text.isdecimal() and int(text) > 1 for text in texts):
        table.note(
            f'"{column}" counts young, and the stages use only whether there were any. To fit the '
            "counts, name this file under [births] too."
        )
    return np.array(values)[codes]
