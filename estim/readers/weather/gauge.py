"""A gauge's table in any layout, as one amount for each year, month or day."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError, counted, listed
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import MISSING, is_number, to_numbers
from estim.readers.tables.table import YEAR, Role, Table, simplify
from estim.readers.tables.text import read_text

_RAIN = (
    r"rain|rainfall|rains|precip|precipitations?|prcp|ppt|pluies?|pluviometrie|lluvias?|chuvas?"
    r"|precipitacion|precipitacao|pluviosidade?|rr"
)
_EXTRA = (
    r"annual|yearly|monthly|daily|totale?s?|sum|amount|en|em|annuelles?|anual|mensual|mensal|diaria"
    r"|mm|millimet[re]{2}s|cm|m|in|inch|inches"
)
ROLES = {
    "year": YEAR,
    "month": dates.MONTH,
    "day": dates.DAY,
    "date": Role(rf"({dates.DATE_WORDS})(_\w+)?", r"\w+_date|datetime|timestamp|year_month"),
    "rain": Role(rf"(({_EXTRA})_)*({_RAIN})(_({_EXTRA}|0_1|tenths))*", r"mm|annual|total"),
}
_TRACES = ("t", "tr", "trace", "traza", "ip")


class Amounts(NamedTuple):
    """Rain in the file's unit, with NaN where it is missing. `rows` are positions in the table,
    and `header` is the header that may state the unit."""

    dates: Dates
    values: Floats
    rows: Ints
    header: str


def read_amounts(table: Table, day_first: bool | None) -> Amounts:
    if "rain" not in table.given:
        months = {name: dates.month_number(name) for name in table.unused()}
        if len(wide := {name: month for name, month in months.items() if month}) > 1:
            return _read_wide(table, wide, "month")
        numbered = {}
        for name in table.unused():
            if match := re.fullmatch(r"(d|day|dia|j|m|x|value)?_?([0-9]{1,2})", simplify(name)):
                numbered[name] = int(match[2])
        if len(numbered) in (12, 31):
            return _read_wide(table, numbered, "month" if len(numbered) == 12 else "day")
    when = _dates(table, day_first)
    if table.find("rain") is None:
        _guess_rain_column(table)
    rain = table.require("rain")
    table.note_columns()
    values = _values(table, [rain], allow_traces=bool(when.month.any()))[:, 0]
    for column in table.matching(rf"{simplify(rain)}_attributes"):
        if (failed := table.frame[column].str.match(r"[^,]*,[A-Z]").to_numpy(dtype=bool)).any():
            values[failed] = np.nan
            table.note(f"{counted(failed.sum(), 'value')} failed the station's quality checks.")
    return Amounts(when, values, np.arange(len(values)), rain)


def read_dly(path: Path) -> pd.DataFrame:
    """GHCN-Daily's fixed-width file. A value with a quality flag is missing."""
    rows = [
        [line[11:15], line[15:17]]
        + [line[at : at + 5] if line[at + 6 : at + 7] in " " else "" for at in range(21, 269, 8)]
        for line in read_text(path)[0].split("\n")
        if line[17:21] == "PRCP"
    ]
    if not rows:
        raise InputError(f"{path.name} has no PRCP lines. Choose a station that records rain.")
    return pd.DataFrame(rows, columns=["year", "month", *(f"day {n}" for n in range(1, 32))])


def _dates(table: Table, day_first: bool | None) -> Dates:
    named = table.given.keys() & {"year", "month", "day"}
    date = table.find("date") if "date" in table.given or not named else None
    if date is None:
        year = table.require("year")
        return dates.from_columns(table, year, table.find("month"), table.find("day"))
    table.set_aside_missing(date)
    readings = dates.possible_dates(table, date, day_first)
    monthly = [reading for reading in readings if np.ptp(reading.day) == 0]
    if len(readings) > 1 and len(monthly) == 1:
        table.note("the dates were read as one for each month.")
        readings = monthly
    return dates.unambiguous(table, date, readings, lambda reading: reading.sort_key)


def _guess_rain_column(table: Table) -> None:
    """With no usual header, a lone column of numbers is the rain."""
    numeric = []
    for name in table.unused():
        has_role = any(re.fullmatch(role.usual, simplify(name)) for role in ROLES.values())
        texts = [text for text in table.frame[name].unique() if text.lower() not in MISSING]
        if not has_role and 2 * sum(map(is_number, texts)) > len(texts):
            numeric.append(name)
    if len(numeric) == 1:
        table.given["rain"] = numeric[0]
        table.caution(f'"{numeric[0]}", the only column of numbers, was taken as the rain.')


def _read_wide(table: Table, columns: dict[str, int], kind: str) -> Amounts:
    """A row for each year with a column for each month, or for each month with one for each day."""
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
    when = dates.from_columns(table, *parts, None)
    table.note(f'read a column for each {kind}, by "{parts[0]}".')
    values = _values(table, list(columns), allow_traces=True).ravel()
    rows, within = np.repeat(np.arange(len(when.year)), size), np.tile(numbers, len(when.year))
    if kind == "day":
        return Amounts(Dates(when.year[rows], when.month[rows], within), values, rows, "")
    # Months that run in order from another than January make a rain year.
    if shifted := numbers[0] != 1 and (np.diff(numbers) % 12 == 1).all():
        table.caution(
            f"each row starts in {next(iter(columns))}, and was read as "
            "running on into the year after the one that it names."
        )
    later = shifted & (within < numbers[0])
    return Amounts(Dates(when.year[rows] + later, within, 0 * within), values, rows, "")


def _values(table: Table, columns: Sequence[str], allow_traces: bool) -> Floats:
    """All the cells share one decimal mark. In a day or a month, a trace counts as 0."""
    codes, texts = table.distinct_cells(columns)
    if allow_traces and (traces := [n for n, text in enumerate(texts) if text.lower() in _TRACES]):
        table.note(f"{counted(np.isin(codes, traces).sum(), 'trace')} of rain counted as 0.")
        texts = ["0" if n in traces else text for n, text in enumerate(texts)]

    def place(code: int) -> str:
        row, column = divmod(int((codes == code).argmax()), len(columns))
        return table.place(row, columns[column])

    cells = pd.Series(["" if text.lower() in ("m", "missing") else text for text in texts])
    return to_numbers(cells, place)[codes].reshape(-1, len(columns))
