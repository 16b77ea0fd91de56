"""A gauge's table in any layout, as a list of dated readings."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number, to_numbers
from estim.readers.tables.roles import YEAR, Role, simplify, with_word
from estim.readers.tables.table import Table
from estim.readers.weather.across import read_across
from estim.readers.weather.amounts import Amounts, read_values
from estim.readers.weather.noaa import with_flags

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


def read_amounts(table: Table, day_first: bool | None) -> Amounts:
    for column in {table.frame.columns[0], *table.candidates("month")}:
        labels = [text for text in table.texts(column, slice(None)) if _SUMMARY.fullmatch(text)]
        if labels and len(table.frame) > 1 and not table.frame[column].isin(labels).all():
            table.set_aside(table.frame[column].isin(labels), "of summaries", str)
    if "rain" not in table.given and (wide := read_across(table)):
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
    amounts = with_flags(table, rain, Amounts.of(when, values, np.arange(len(values)), rain))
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
        totals = with_flags(table, column, several).values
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
