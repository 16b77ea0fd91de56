"""A gauge's table in any layout, as a list of dated readings.

A row holds one reading, or months, days or years run across the columns. NOAA's station files also
have flags, and GHCN-Daily a fixed-width format.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.messages import InputError, listed
from estim.notes import Note
from estim.readers.tables import dates, roles
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import by_text, distinct_texts
from estim.readers.tables.roles import YEAR, Role, simplify, with_word
from estim.readers.tables.stacking import melt
from estim.readers.tables.table import Table
from estim.readers.tables.text import read_text
from estim.readers.tables.totals import check_total_column, roughly
from estim.readers.weather.readings import Amounts, read_values

_RAIN = (
    r"rain|rainfall|rains|precip|precipitations?|prcp|pcp|ppt|pluies?|pluviometrie|lluvias?|chuvas?"
    r"|precipitacion|precipitacao|pluviosidade?|rr|niederschlag|opady?|pioggia"
)
_EXTRA = (
    r"annual|yearly|monthly|daily|totale?s?|sum|amount|en|em|annuelles?|anual|mensual|mensal|diaria"
    r"|mm|millimet[re]{2}s|cm|m|in|inch|inches"
)
_NOT_RAIN = "flags?|attributes|quality|qc|code|days|max|min|intensity|anomaly|duration|period|hours"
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
        rf"(({_EXTRA})_)*({_RAIN})(_({_EXTRA}|0_1|tenths))*|p_mm",
        r"mm|annual|total",
        with_word(rf"{_RAIN}|rainfall\w*|prec|precip[a-z]*|prectot[a-z]*", unless=_NOT_RAIN),
        roles.mostly(re.compile(r"[-−]?[.,]?[0-9]").match),
    ),
    "days": Role(
        r"dapr|period_over_which\w*|(n_|no_|number_)?(of_)?days(_(covered|accumulated|measured))?"
        r"|(accum\w*|period)_days|days_of_accum\w*|n?days_accum\w*|period"
    ),
}
_SUMMARY = re.compile(r"(?i)ann?u[ae]l|ann|year|max(imum)?|min(imum)?|median|s\.?d\.?|st\.? ?dev")
_hold_years = roles.mostly(re.compile(r"(1[89]|20)[0-9]{2}").fullmatch)
_NUMBERED = re.compile(r"(d|day|dia|j|m|x|v|value)?_?([0-9]{1,2})")
_ELEMENTS = ("PRCP", "MDPR", "DAPR")
_LONG_LAYOUT = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG"]
_FLAG_COLUMNS = ("m|measurement", "q|quality")
# A day without a report is written as 0, with the flag I in GSOD and P in GHCN.
_UNREPORTED = ("I", "P")


def read_amounts(table: Table, day_first: bool | None) -> Amounts:
    for column in {table.frame.columns[0], *table.candidates("month")}:
        labels = [text for text in table.texts(column, slice(None)) if _SUMMARY.fullmatch(text)]
        if labels and len(table.frame) > 1 and not table.frame[column].isin(labels).all():
            table.set_aside(table.frame[column].isin(labels), "of summaries", Note)
    _spread_elements(table)
    is_wide = "rain" not in table.given and _melt_across(table)
    # Beside "yyyy" and a column of rain, "mm" is the month.
    is_short = table.matching("yyyy|yy") and table.matching(ROLES["rain"].loose)
    if is_short and not table.has("month") and (mm := table.matching("mm")):
        table.given["month"] = mm[0]
    when = _dates(table, day_first)
    if is_wide:
        when = _running_on(table, when)
    if not table.has("rain", loosely=True):
        free = set(table.unused()) - set(table.matching("|".join(r.usual for r in ROLES.values())))
        if len(numeric := [name for name in free if roles.numbers(table.frame[name])]) == 1:
            table.given["rain"] = numeric[0]
            text = f'"{numeric[0]}", the only column of numbers, was taken as the rain.'
            table.caution("rain_column_guessed", text)
    rain = table.require("rain")
    values = read_values(table, rain, allow_traces=bool(when.month.any()))
    rows, unknown = np.arange(len(values)), np.full(len(values), np.nan)
    amounts = Amounts(when, values, rows, rain, unknown, unknown, np.zeros(len(values)))
    amounts = _with_flags(table, rain, amounts)
    if when.day.all() and len(np.unique(12 * when.year + when.month)) < len(values):
        amounts = _with_days_covered(table, amounts._replace(seconds=_seconds(table, when)))
    table.note_columns()
    return amounts


def _dates(table: Table, day_first: bool | None) -> Dates:
    if table.has("month") and not table.has("day") and table.has("date"):
        column = table.candidates("date")[0]  # "Date" can be the day of the month.
        if all(re.fullmatch("[0-9]{1,2}", text) for text in table.texts(column, slice(50))):
            table.given["day"] = table.given.pop("date", column)
    named = table.given.keys() & {"year", "month", "day", "day_of_year"}
    if not (named or table.has("date") or table.matching(YEAR.usual)):
        # A column called "time", or an index of R or pandas, can hold the dates or the years.
        for name in table.matching("time|day|month|column_1|unnamed_0|index")[::-1]:
            if roles.dates(table.frame[name]) or _hold_years(table.frame[name]):
                table.given["date" if roles.dates(table.frame[name]) else "year"] = name
    by_date = "date" in table.given or not (named or "year" in table.given)
    date = table.find("date", loosely=not table.has("year")) if by_date else None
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


def _seconds(table: Table, when: Dates) -> Floats:
    """The time of day, from a column of its own or from the dates. It counts only if dates
    recur."""
    recur = len(np.unique(when.sort_key)) < len(when.year)
    if not (column := recur and (table.find("time") or table.given.get("date"))):
        return np.full(len(when.year), np.nan)
    seconds = dates.seconds_of_day(table.frame[column])
    if np.isnan(seconds).all() and "time" in table.given:
        table.frame[column] = table.frame[column].str.replace(r"(?i) *(utc|h)$", "", regex=True)
        hours = table.numbers(column)
        if np.nanmax(hours, initial=0) >= 100:  # 1330 is half past one.
            hours = hours // 100 + hours % 100 / 60
        seconds = 3600 * hours
        for minutes in table.matching("min|minutes?")[:1]:
            seconds += 60 * table.numbers(minutes)
    return seconds


def _with_days_covered(table: Table, amounts: Amounts) -> Amounts:
    """GHCN keeps a total over several days in a column of its own, MDPR."""
    values = amounts.values
    for column in table.matching("mdpr"):
        several = amounts._replace(values=read_values(table, column, allow_traces=True))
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
    if np.isinf(by_text(table.frame[column], roughly)).any():
        return False
    days, numbers = table.numbers(column), dates.day_numbers(amounts.dates)
    order = np.argsort(numbers)
    since_last = np.diff(numbers[order]) == days[order][1:]
    return bool((days > 1).mean() < 0.5 or since_last.mean() > 0.5)


def _melt_across(table: Table) -> bool:
    """Give a row to each reading, if months, days or years run across the columns."""
    free = table.unused()
    columns = {name: month for name in free if (month := dates.month_number(name))}
    part = "month"
    if len(columns) < 2:
        numbered = {name: _NUMBERED.fullmatch(simplify(name)) for name in free}
        columns = {name: int(match[2]) for name, match in numbered.items() if match}
        part = {12: "month", 31: "day"}.get(len(columns), "year")
    if part == "year":
        columns = dates.year_columns(table)
    if not columns:
        return False
    if part == "year":
        _find_parts_of_year(table, [name for name in free if name not in columns])
    else:
        size = 12 if part == "month" else 31
        if sorted(columns.values()) != list(range(1, size + 1)):
            fault = f"{table.source} has columns for the {part}s {listed(columns, 12)}."
            raise InputError(f"{fault} Give each of the {size} once, or give annual totals.")
        if not table.has("year") and free[0] not in columns:
            table.given["year"] = free[0]
        year = table.require("year")
        other = table.require("month") if part == "day" else table.find("day")
        table.set_aside_missing(year, other)
        cells = np.column_stack([by_text(table.frame[name], roughly) for name in columns])
        is_known = (cells >= 0) & np.isfinite(cells)
        check_total_column(table, np.where(is_known, cells, np.nan), list(table.frame[year]))
    melt(table, columns, part, "rain")
    if ordinal := table.given.get("day_of_year"):  # A common year leaves day 366 empty, or 0.
        is_common = dates.days_in(table.whole_numbers("year", least=0), np.array(2)) == 28
        is_blank = ~(by_text(table.frame["rain"], roughly) > 0)
        table.frame = table.frame[~((table.numbers(ordinal) == 366) & is_common & is_blank)]
    return True


def _find_parts_of_year(table: Table, others: list[str]) -> None:
    """Under a column for each year, there is one row of totals or a row for each month or day."""
    if len(table.frame) > 1 and others and not (table.has("month") or table.has("day_of_year")):
        table.given["day_of_year" if len(table.frame) > 360 else "month"] = others[0]
    month = table.find("month")
    day = table.find("day" if month else "day_of_year")
    if not (month or day) and len(table.frame) > 1:
        fault = f"{table.source} has a column for each year and several rows."
        raise InputError(f"{fault} Add a column of months, or keep one station's row with where.")
    table.set_aside_missing(month, day)


def _running_on(table: Table, when: Dates) -> Dates:
    """Months that run in order from another than January make a rain year, whose later months are
    of the next calendar year."""
    months = pd.unique(when.month)
    if months[0] == 1 or len(months) != 12 or (np.diff(months) % 12 != 1).any():
        return when
    text = f"each year starts in month {months[0]}, and was read as running on into the next."
    table.caution("year_runs_on", text)
    return when._replace(year=when.year + (when.month < months[0]))


def _with_flags(table: Table, column: str, amounts: Amounts) -> Amounts:
    """Apply the flags beside a column. A day has a measurement flag, a quality flag and a source.
    A month has the number of days that it lacks before those. A year has no quality flag."""
    when = amounts.dates
    if (cells := _flags(table, column)) is None or not when.month.any():
        return amounts
    monthly = len(np.unique(12 * when.year + when.month)) == len(when.year)
    codes, texts = distinct_texts(cells)
    flags = [[*(flag.strip() for flag in text.split(",")), "", "", ""] for text in texts]
    failed = np.array([one[1 + monthly].isalpha() for one in flags])[codes]
    unreported = np.array([one[0] in _UNREPORTED for one in flags])[codes]
    table.tell("failed_quality_checks", failed, "value", "failed the station's quality checks.")
    table.tell("rain_not_reported", unreported, "value", "of days without a report are missing.")
    lacking = np.array([float(one[0]) if monthly and one[0].isdecimal() else 0 for one in flags])
    values = np.where(failed | unreported, np.nan, amounts.values)
    return amounts._replace(values=values, lacking=lacking[codes])


def _flags(table: Table, column: str) -> "pd.Series[str] | None":
    """The flags of a column as NOAA writes them in one cell, with commas between them."""
    name = simplify(column)
    if found := table.matching(rf"{name}_attributes|prcp_flag|flag_prcp"):
        return table.frame[found[0]]
    measured, quality = (table.matching(rf"({kind})_?flag(_{name})?") for kind in _FLAG_COLUMNS)
    if not (measured and quality):
        return None
    return table.frame[measured[0]].astype(str) + "," + table.frame[quality[0]].astype(str)


def _spread_elements(table: Table) -> None:
    """GHCN's long layout has a row for each day and element. Give each element of rain a column."""
    if not table.has_header and table.frame.shape[1] > 5 and "PRCP" in set(table.frame.iloc[:, 2]):
        table.frame = table.frame.iloc[:, :6].set_axis(_LONG_LAYOUT, axis=1)
    element, values = table.matching("element"), table.matching("(data_)?value")
    value = table.given.get("rain") or next(iter(values), None)
    if not (element and value and "PRCP" in set(table.frame[element[0]]) and table.has("date")):
        return
    if (flags := _flags(table, value)) is None:
        return
    table.given["rain"] = value
    keys = [*table.matching("id|station"), table.require("date")]
    rows = table.frame.astype(object).assign(flags=flags)
    rows = rows[rows[element[0]].isin(_ELEMENTS)]
    spread = rows[keys].drop_duplicates()
    for name, of_element in rows.groupby(element[0]):
        cells = of_element.set_index(keys)[[value, "flags"]]
        spread = spread.join(cells.set_axis([name, f"{name}_ATTRIBUTES"], axis=1), on=keys)
    table.frame, table.given["rain"] = spread.fillna(""), "PRCP"
    if not table.frame["PRCP"].str.contains(r"\.0*[1-9]").any():
        for headers in table.headers:
            headers["PRCP"] = "PRCP (0.1 mm)"


def read_dly(path: Path) -> pd.DataFrame:
    """GHCN's fixed-width lines, of a month each, in its long layout."""
    rows = []
    for line in read_text(path)[0].split("\n"):
        for day, at in enumerate(range(21, 269, 8) if line[17:21] in _ELEMENTS else (), 1):
            if (value := line[at : at + 5].strip()) not in ("", "-9999"):
                flags = line[at + 5 : at + 7].ljust(2)
                rows.append([line[:11], f"{line[11:17]}{day:02d}", line[17:21], value, *flags])
    if not any(row[2] == "PRCP" for row in rows):
        raise InputError(f"{path.name} has no PRCP lines. Choose a station that records rain.")
    return pd.DataFrame(rows, columns=_LONG_LAYOUT)
