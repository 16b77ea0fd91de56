"""A gauge's table in any layout, as a list of dated readings.

A row holds one reading, or months, days or years run across the columns. NOAA's station files also
have flags, and GHCN-Daily a fixed-width format.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError, counted, listed
from estim.notes import Note
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number, to_numbers
from estim.readers.tables.roles import YEAR, Role, simplify, with_word
from estim.readers.tables.table import Table
from estim.readers.tables.text import read_text
from estim.readers.tables.totals import check_total_column
from estim.readers.weather.amounts import Amounts, read_values

_RAIN = (
    r"rain|rainfall|rains|precip|precipitations?|prcp|ppt|pluies?|pluviometrie|lluvias?|chuvas?"
    r"|precipitacion|precipitacao|pluviosidade?|rr|niederschlag|opady?|pioggia"
)
_EXTRA = (
    r"annual|yearly|monthly|daily|totale?s?|sum|amount|en|em|annuelles?|anual|mensual|mensal|diaria"
    r"|mm|millimet[re]{2}s|cm|m|in|inch|inches"
)
_NOT_RAIN = (
    r"flags?|attributes|quality|qc|code|days|max|min|intensity|anomaly|duration|period|hours"
)
ROLES = {
    "year": YEAR,
    "month": dates.MONTH,
    "day": dates.DAY,
    "day_of_year": dates.DAY_OF_YEAR,
    "date": Role(
        rf"({dates.DATE_WORDS})(_(?!quality|source|flag|type)\w+)?",
        r"(?!julian|ordinal)\w+_date|datetime\w*|time_?stamp\w*|year_month",
        dates.LOOSE_DATE,
    ),
    "time": Role(r"(time|hour|hr|hhmm|heure|hora)(_(of_day|utc|gmt\w*|lst|local|hh\w*))?"),
    "rain": Role(
        rf"(({_EXTRA})_)*({_RAIN})(_({_EXTRA}|0_1|tenths))*",
        r"mm|annual|total",
        with_word(rf"{_RAIN}|rainfall\w*|prec|precip[a-z]*|prectot[a-z]*", unless=_NOT_RAIN),
    ),
    "days": Role(
        r"dapr|period_over_which\w*|(n_|no_|number_)?(of_)?days(_(covered|accumulated|measured))?"
        r"|(accum\w*|period)_days|days_of_accum\w*|n?days_accum\w*|period"
    ),
}
_SUMMARY = re.compile(r"(?i)ann?u[ae]l|ann|year|max(imum)?|min(imum)?|median|s\.?d\.?|st\.? ?dev")
_LOOKS_LIKE_A_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}|[0-9]{4}-[0-9]{2}$")


_ELEMENTS = ("PRCP", "MDPR", "DAPR")


def read_amounts(table: Table, day_first: bool | None) -> Amounts:
    for column in {table.frame.columns[0], *table.candidates("month")}:
        labels = [text for text in table.texts(column, slice(None)) if _SUMMARY.fullmatch(text)]
        if labels and len(table.frame) > 1 and not table.frame[column].isin(labels).all():
            table.set_aside(table.frame[column].isin(labels), "of summaries", Note)
    if "rain" not in table.given and (wide := _read_across(table)):
        return wide
    # Beside "yyyy" and a column of rain, "mm" is the month.
    is_short = table.matching("yyyy|yy") and table.matching(ROLES["rain"].loose)
    if is_short and not table.has("month") and (mm := table.matching("mm")):
        table.given["month"] = mm[0]
    when = _dates(table, day_first)
    if table.find("rain") is None and table.find("rain", loosely=True) is None:
        _guess_rain_column(table)
    rain = table.require("rain")
    values = read_values(table, [rain], allow_traces=bool(when.month.any()))[:, 0]
    amounts = _with_flags(table, rain, Amounts.of(when, values, np.arange(len(values)), rain))
    if when.day.all() and len(np.unique(12 * when.year + when.month)) < len(values):
        amounts = _with_days_covered(table, amounts._replace(seconds=_seconds(table, when)))
    table.note_columns()
    return amounts


def _dates(table: Table, day_first: bool | None) -> Dates:
    named = table.given.keys() & {"year", "month", "day", "day_of_year"}
    date = table.find("date") if "date" in table.given or not named else None
    if date is None and not named and not table.matching(YEAR.usual):
        date = _unnamed_dates(table) or table.find("date", loosely=not table.has("year"))
    if date is None:
        year, month = table.require("year"), table.find("month")
        day = table.find("day") if month else table.find("day_of_year") or table.find("day")
        return dates.from_columns(table, year, month, day)
    table.set_aside_missing(date)
    readings = dates.possible_dates(table, date, day_first)
    monthly = [reading for reading in readings if np.ptp(reading.day) == 0]
    if len(readings) > 1 and len(monthly) == 1:
        table.note("monthly_dates", "the dates were read as one for each month.")
        readings = monthly
    return dates.unambiguous(table, date, readings, lambda reading: reading.sort_key)


def _unnamed_dates(table: Table) -> str | None:
    """A column called "time", or an index of R or pandas, can hold the dates or the years."""
    for name in table.matching("time|day|month|column_1|unnamed_0|index"):
        first = str(table.frame[name].iloc[0])
        if _LOOKS_LIKE_A_DATE.match(first) or re.fullmatch(r"(1[89]|20)[0-9]{2}", first):
            if len(first) == 4:
                table.given["year"] = name
                return None
            table.given["date"] = name
            return name
    return None


def _seconds(table: Table, when: Dates) -> Floats:
    """The time of day, from a column of its own or from the dates. It counts only if dates
    recur."""
    if len(np.unique(when.sort_key)) == len(when.year):
        return np.full(len(when.year), np.nan)
    if (column := table.find("time")) is None:
        date = table.given.get("date")
        return dates.seconds_of_day(table.frame[date]) if date else np.full(len(when.year), np.nan)
    seconds = dates.seconds_of_day(table.frame[column])
    if np.isnan(seconds).all():
        codes, texts = distinct_texts(table.frame[column])
        bare = pd.Series([re.sub(r"(?i) *(utc|h)$", "", text) for text in texts])
        hours = to_numbers(bare, lambda code: table.place(int((codes == code).argmax()), column))
        if np.nanmax(hours, initial=0) >= 100:  # 1330 is half past one.
            hours = hours // 100 + hours % 100 / 60
        seconds = 3600 * hours[codes]
        for minutes in table.matching("min|minutes?")[:1]:
            seconds += 60 * table.numbers(minutes)
    return seconds


def _with_days_covered(table: Table, amounts: Amounts) -> Amounts:
    """GHCN keeps a total over several days in a column of its own, MDPR."""
    values = amounts.values
    for column in table.matching("mdpr"):
        several = amounts._replace(values=read_values(table, [column], allow_traces=True)[:, 0])
        totals = _with_flags(table, column, several).values
        values = np.where(totals >= 0, totals + np.nan_to_num(values).clip(min=0), values)
    for column in table.candidates("days"):
        if "days" in table.given or _counts_days_covered(table, column, amounts):
            table.given["days"] = column
            return amounts._replace(values=values, days=table.numbers(column))
    return amounts._replace(values=values)


def _counts_days_covered(table: Table, column: str, amounts: Amounts) -> bool:
    """A column called "days" may only number them. One of days covered is mostly 1 or empty, or
    else mostly the days since the reading before."""
    texts = table.texts(column, slice(None))
    if not all(is_number(text) or text.lower() in MISSING for text in texts):
        return False
    days, numbers = table.numbers(column), dates.day_numbers(amounts.dates)
    order = np.argsort(numbers)
    return bool(
        (days > 1).mean() < 0.5 or (np.diff(numbers[order]) == days[order][1:]).mean() > 0.5
    )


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
        table.caution(
            "rain_column_guessed",
            f'"{numeric[0]}", the only column of numbers, was taken as the rain.',
        )


def year_columns(table: Table) -> dict[str, int]:
    """The columns that are headed by a year, if there are several."""
    years = {}
    for name in table.unused():
        match = re.fullmatch(r"(?i)[xy]?((?:1[89]|20)[0-9]{2})", name)
        if year := int(match[1]) if match else dates.season_start(name):
            years[name] = year
    return years if len(years) > 1 else {}


def _read_across(table: Table) -> Amounts | None:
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


def _with_flags(table: Table, column: str, amounts: Amounts) -> Amounts:
    """Apply the flags beside a column. A day has a measurement flag, a quality flag and a source.
    A month has the number of days that it lacks before those. A year has no quality flag."""
    when = amounts.dates
    if not (found := table.matching(rf"{simplify(column)}_attributes")) or not when.month.any():
        return amounts
    monthly = len(np.unique(12 * when.year + when.month)) == len(when.year)
    codes, texts = distinct_texts(table.frame[found[0]])
    flags = [[*(flag.strip() for flag in text.split(",")), "", "", ""] for text in texts]
    failed = np.array([one[1 + monthly].isalpha() for one in flags])[codes]
    if failed.any():
        table.note(
            "failed_quality_checks",
            f"{counted(failed.sum(), 'value')} failed the station's quality checks.",
        )
    lacking = np.array([float(one[0]) if monthly and one[0].isdecimal() else 0 for one in flags])
    return amounts._replace(values=np.where(failed, np.nan, amounts.values), lacking=lacking[codes])


def read_dly(path: Path) -> pd.DataFrame:
    """The rain, and the totals over several days. A value with a quality flag is missing."""
    days: dict[tuple[str, str, int], dict[str, str]] = {}
    for line in read_text(path)[0].split("\n"):
        if line[17:21] in _ELEMENTS:
            for day, at in enumerate(range(21, 269, 8), 1):
                value = line[at : at + 5].strip()
                if value not in ("", "-9999") and line[at + 6 : at + 7] in " ":
                    days.setdefault((line[11:15], line[15:17], day), {})[line[17:21]] = value
    if not days:
        raise InputError(f"{path.name} has no PRCP lines. Choose a station that records rain.")
    rows = [[*date, *(values.get(name, "") for name in _ELEMENTS)] for date, values in days.items()]
    return pd.DataFrame(rows, columns=["year", "month", "day", *_ELEMENTS])
