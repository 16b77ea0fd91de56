"""When the spells of biographies start and end, from dates or from ages."""

from copy import copy
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.messages import InputError, counted
from estim.readers.plausibility.years import check_years
from estim.readers.tables import dates
from estim.readers.tables.numbers import is_missing, is_number
from estim.readers.tables.table import Table

_OLDEST_AGE = 150


class Spells(NamedTuple):
    """For each row, in years. `born` is None without dates. Without `knows_ages`, it is the time
    of the animal's first entry."""

    entry_age: Floats
    exit_age: Floats
    born: Floats | None
    knows_ages: bool = True


def calendar_years(when: dates.Dates) -> Floats:
    """Dates as years with a fraction. A year or a month alone stands for its middle."""
    month = np.where(when.month == 0, 7, when.month)
    day = np.where(when.day > 0, when.day, np.where(when.month == 0, 2, 15))
    starts = [dates.day_numbers(dates.Dates(when.year + n, 0 * day, 0 * day)) for n in (0, 1)]
    days = dates.day_numbers(dates.Dates(when.year, month, day))
    return when.year + np.divide(days - starts[0], starts[1] - starts[0])


def read_times(table: Table, role: str, day_first: bool | None) -> Floats | None:
    """The dates of a column in calendar years, and NaN in its empty cells."""
    if (column := table.find(role)) is None:
        return None
    given, filled = ~is_missing(table.frame[column]), copy(table)
    filled.frame, times = table.frame[given], np.full(len(given), np.nan)
    if not given.any():
        return times
    texts = filled.texts(column, slice(None))
    if all(map(is_number, texts)) and not all(text.isdecimal() for text in texts):
        times[given] = filled.numbers(column)
        wrong = (times < 1000) | (times > 3000)
        table.refuse_cells(wrong, column, "is not a date, or a year with a fraction. Correct it.")
    else:
        readings = dates.possible_dates(filled, column, day_first)
        when = dates.unambiguous(filled, column, readings, lambda each: each.sort_key)
        times[given] = calendar_years(when)
        if vague := int((when.month == 0).sum()):
            table.caution(f'"{column}" has {counted(vague, "year")} alone, taken as 2 July.')
    if role != "birth_date":  # The founders of a study can be far older than the rest.
        check_years(filled, column, np.floor(times[given]).astype(np.int64), serious=True)
    return times


def read_spells(
    table: Table, animal: Ints, deaths: Floats | None, day_first: bool | None
) -> Spells:
    """`deaths` are the dates of death, if they have a column of their own."""
    born, entry, exit_ = (
        read_times(table, role, day_first) for role in ("birth_date", "entry_date", "exit_date")
    )
    if deaths is not None:
        exit_ = deaths if exit_ is None else np.where(np.isnan(deaths), exit_, deaths)
    if table.find("exit_age") and (exit_ is None or born is None):
        return _from_ages(table, born, entry)
    if exit_ is None or (born is None and entry is None):
        raise InputError(
            f"{table.source}: biographies need the columns entry_age and exit_age; or exit_date, "
            'with birth_date, entry_date or both. Name them, as in columns = { exit_date = "..." }.'
        )
    if born is None and table.find("entry_age"):
        assert entry is not None
        born = entry - _ages(table, "entry_age")
    if entry is None or born is not None:
        assert born is not None
        fault = "the date of birth is missing. Give an estimate, or leave the animal out."
        table.refuse_rows(np.isnan(born), fault, table.given.get("birth_date"))
        if entry is None and table.find("entry_age"):
            entry = born + _ages(table, "entry_age")
        elif entry is None:
            table.caution(
                "there is no column of entries, so every animal counts from its birth. If some "
                "were born before the study began, survival is too high: name entry_date."
            )
        entry = born if entry is None else _entries_or_births(table, entry, born)
    table.refuse_rows(np.isnan(entry), "the date of entry is missing. Give it.")
    if (open_ended := np.isnan(exit_)).any():
        end = np.nanmax([*entry, *exit_])
        exit_ = np.where(open_ended, end, exit_)
        table.caution(
            f"{counted(open_ended.sum(), 'row')} without an exit ({table.name_rows(open_ended)}) "
            f"were taken as watched until the last date in the table, {end:.2f}."
        )
    if born is not None:
        return Spells(entry - born, exit_ - born, born)
    first = np.full(animal.max() + 1, np.inf)
    np.minimum.at(first, animal, entry)
    return Spells(entry - first[animal], exit_ - first[animal], first[animal], knows_ages=False)


def _from_ages(table: Table, born: Floats | None, entry: Floats | None) -> Spells:
    exit_age = _ages(table, "exit_age")
    if table.find("entry_age"):
        entry_age = _ages(table, "entry_age")
    elif born is not None and entry is not None:
        entry_age = np.nan_to_num(_entries_or_births(table, entry, born) - born)
    else:
        entry_age = np.zeros_like(exit_age)
        table.caution(
            "there is no column of entries, so every animal counts from its birth. If some were "
            "first watched later, survival is too high: name entry_age."
        )
    if born is None and entry is not None:
        born = entry - entry_age
    elif born is None and (exit_age - entry_age).max() < 1.5 and (year := table.find("year")):
        years = table.whole_numbers(year, least=1000, most=9999)
        check_years(table, year, years, serious=True)
        born = years - entry_age
        table.note(f'each row is taken to start with the year in "{year}".')
    if born is not None:
        table.refuse_rows(np.isnan(born), "a date is missing. Give it, or leave the animal out.")
    return Spells(entry_age, exit_age, born)


def _entries_or_births(table: Table, entry: Floats, born: Floats) -> Floats:
    """An animal without an entry was watched from birth, which is doubtful if it was born before
    every entry that is given."""
    blank = np.isnan(entry)
    if not blank.all() and (founders := blank & (born < np.nanmin(entry))).any():
        table.caution(
            f"{counted(founders.sum(), 'row')} without an entry ({table.name_rows(founders)}) "
            "count from a birth that is before every entry in the table. If those animals were "
            "first watched later, survival is too high: give their entries."
        )
    return np.where(blank, born, entry)


def _ages(table: Table, role: str) -> Floats:
    column = table.require(role)
    ages = table.amounts(column)
    table.refuse_cells(ages > _OLDEST_AGE, column, "is not an age in years. Convert the column.")
    return ages
