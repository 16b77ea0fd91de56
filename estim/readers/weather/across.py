"""Tables of rain that have months, days or years across their columns."""

import re

import numpy as np

from estim.arrays import Ints
from estim.messages import InputError, listed
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table
from estim.readers.tables.totals import check_total_column
from estim.readers.weather.amounts import Amounts, read_values


def year_columns(table: Table) -> dict[str, int]:
    """The columns that are headed by a year, if there are several."""
    years = {}
    for name in table.unused():
        match = re.fullmatch(r"(?i)[xy]?((?:1[89]|20)[0-9]{2})", name)
        if year := int(match[1]) if match else dates.season_start(name):
            years[name] = year
    return years if len(years) > 1 else {}


def read_across(table: Table) -> Amounts | None:
    """Read a table that has months, days or years across its columns."""
    months = {name: dates.month_number(name) for name in table.unused()}
    if len(wide := {name: month for name, month in months.items() if month}) > 1:
        return _read_wide(table, wide, "month")
    numbered = {}
    for name in table.unused():
        if match := re.fullmatch(r"(d|day|dia|j|m|x|v|value)?_?([0-9]{1,2})", simplify(name)):
            numbered[name] = int(match[2])
    if len(numbered) in (12, 31):
        return _read_wide(table, numbered, "month" if len(numbered) == 12 else "day")
    years = year_columns(table)
    return _read_years_across(table, years) if years else None


def _read_years_across(table: Table, years: dict[str, int]) -> Amounts:
    """A column for each year, with one row of totals or a row for each month or day."""
    others = [name for name in table.unused() if name not in years]
    if len(table.frame) > 1 and others and not (table.has("month") or table.has("day_of_year")):
        table.given["day_of_year" if len(table.frame) > 360 else "month"] = others[0]
    month = table.find("month")
    day = table.find("day") if month else table.find("day_of_year")
    if not (month or day) and len(table.frame) > 1:
        raise InputError(
            f"{table.source} has a column for each year and several rows. Add a column that names "
            "each row's month, or keep one station's row with where."
        )
    # The months and days are read as those of a leap year.
    table.frame = table.frame.assign(**{" year": "2000"})
    within = dates.from_columns(table, " year", month, day)
    values = read_values(table, list(years), allow_traces=bool(month or day)).ravel()
    rows = np.repeat(np.arange(len(table.frame)), len(years))
    year = np.tile(list(years.values()), len(table.frame))
    when = Dates(year, within.month[rows], within.day[rows])
    if month and not day:
        when = when._replace(year=year + _runs_on(table, within.month, "column")[rows])
    elif day and not month:
        ordinal = table.whole_numbers(day, least=1, most=366)[rows]
        when = dates.from_day_numbers(
            dates.day_numbers(Dates(year, 0 * year, 0 * year)) + ordinal - 1
        )
        # Day 366 of a common year becomes 32 December, which must then be empty.
        past = when.year != year
        when = Dates(year, np.where(past, 12, when.month), np.where(past, 32, when.day))
    table.note(
        "year_columns",
        f"read a column for each year, from {min(years.values())} to {max(years.values())}.",
    )
    return Amounts.of(when, values, rows)


def _runs_on(table: Table, months: Ints, line: str) -> Ints:
    """Months that run in order from another than January make a rain year. Return 1 for those that
    are of the next calendar year."""
    if shifted := months[0] != 1 and len(months) == 12 and (np.diff(months) % 12 == 1).all():
        table.caution(
            "year_runs_on",
            f"each {line} starts in month {months[0]}, and was read as running on into the year "
            "after the one that it names.",
        )
    return (shifted & (months < months[0])).astype(np.int64)


def _read_wide(table: Table, columns: dict[str, int], kind: str) -> Amounts:
    """A column for each month, with a row for each year or day; or a column for each day."""
    size = 12 if kind == "month" else 31
    numbers = np.array(list(columns.values()))
    if sorted(numbers) != list(range(1, size + 1)):
        raise InputError(
            f"{table.source} has columns for the {kind}s {listed(columns, 31)}. Give each of the "
            f"{size} once, or give annual totals."
        )
    if table.find("year") is None and table.frame.columns[0] not in columns:
        table.given["year"] = table.frame.columns[0]
    parts = (table.require("year"), table.require("month") if kind == "day" else None)
    day = table.find("day") if kind == "month" else None
    table.set_aside_missing(day)
    when = dates.from_columns(table, *parts, None)
    table.note("period_columns", f'read a column for each {kind}, by "{parts[0]}".')
    cells = read_values(table, list(columns), allow_traces=True)
    names = (
        when.year
        if kind == "month"
        else list(map(dates.month_label, 12 * when.year + when.month - 1))
    )
    check_total_column(table, np.where(cells < 0, np.nan, cells), list(names))
    values = cells.ravel()
    rows, within = np.repeat(np.arange(len(when.year)), size), np.tile(numbers, len(when.year))
    if kind == "day":
        return Amounts.of(Dates(when.year[rows], when.month[rows], within), values, rows)
    later = np.tile(_runs_on(table, numbers, "row"), len(when.year))
    days = table.whole_numbers(day, least=1, most=31)[rows] if day else 0 * within
    return Amounts.of(Dates(when.year[rows] + later, within, days), values, rows)
