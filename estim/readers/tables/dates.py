"""Dates, with the order of day and month decided from the whole column, or else the file."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError
from estim.readers.tables.numbers import by_text, distinct_texts
from estim.readers.tables.roles import OTHER_EVENTS, Role, mostly, simplify, with_word
from estim.readers.tables.table import Table

DATE_WORDS = r"date|dates|fecha|data|datum"
MONTH = Role(r"month|mon|mo|mois|mes|month_of")
DAY = Role(
    r"day|dd|dy|jour|dia|day_of_month",
    holds=mostly(re.compile(r"([0-2]?[0-9]|3[01])([.,]0+)?").fullmatch),
)
DAY_OF_YEAR = Role(r"doy|[yj]_?day|day_of_(the_)?year|year_day|(julian|ordinal)(_?(day|date))?")
LOOSE_DATE = with_word(
    r"date(of[a-z]*|time)?|(?!birth|hatch|death|lay|up|last|first|end)[a-z]+date|fecha|datum",
    unless=f"{OTHER_EVENTS}|julian|ordinal",
)
_MONTH_NAMES = (
    "january janvier enero janeiro",
    "february fevrier febrero fevereiro",
    "march mars marzo marco",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho",
    "july juillet julio julho",
    "august aout agosto",
    "september septembre septiembre setiembre setembro",
    "october octobre octubre outubro",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro",
)
_TIME_OF_DAY = re.compile(r"(?<=[0-9])(T|,?\s+)[0-9]{1,2}[:h][0-9]{2}.*")
_CLOCK = re.compile(r"(?i)(?<![0-9])([0-9]{1,2})[:h]([0-9]{2})(?::([0-9]{2}))?[.0-9]* ?([ap]\.?m)?")
_SEASON = re.compile(r"([0-9]{4}) *[-/–] *([0-9]{2}|[0-9]{4})")
_FILLERS = ("de", "of", "st", "nd", "rd", "th", "er")


class Dates(NamedTuple):
    """The date of each row. A part that the dates do not give is 0."""

    year: Ints
    month: Ints
    day: Ints

    @property
    def sort_key(self) -> Ints:
        return self.year * 10_000 + self.month * 100 + self.day


def month_number(name: str) -> int | None:
    """Read a month's name or its abbreviation in English, French, Spanish or Portuguese."""
    name = simplify(name)
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if re.search(rf"\b{name}", names)]
    return months[0] if len(months) == 1 and len(name) >= 3 else None


def month_label(months: int) -> str:
    """Write a month, counted from January of year 0, as in 1994-03."""
    return f"{months // 12}-{months % 12 + 1:02d}"


def season_start(text: str) -> int | None:
    """The first year of a label such as 1994/95."""
    match = _SEASON.fullmatch(text)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def year_columns(table: Table) -> dict[str, int]:
    """The columns that are headed by a year or a season, if there are several."""
    years = {}
    for name in table.unused():
        match = re.fullmatch(r"(?i)(?:[xyn]|yr|year|count)?[ ._]?((?:1[89]|20)[0-9]{2})", name)
        if year := int(match[1]) if match else season_start(name):
            years[name] = year
    return years if len(years) > 1 else {}


def name_seasons(table: Table, column: str) -> None:
    """Turn a column of labels such as 1994/95 into their first years."""
    codes, texts = distinct_texts(table.frame[column])
    if all(starts := [season_start(text) for text in texts]):
        table.frame[column] = np.array(list(map(str, starts)), dtype=object)[codes]
        text = f'a season such as "{texts[0]}" is named by its first year.'
        table.note("season_named_by_start", text)


def from_columns(table: Table, year: str, month: str | None, day: str | None) -> Dates:
    """Read dates from a column for each part, and set aside the rows that lack a part. Without a
    month, the day is that of the year."""
    table.set_aside_missing(year, month, day)
    name_seasons(table, year)
    years = table.whole_numbers(year, least=0, most=9999)
    months = days = 0 * years
    if month:
        table.frame[month] = table.frame[month].map(lambda text: str(month_number(text) or text))
        months = table.whole_numbers(month, least=1, most=12)
    if month and day:
        days = table.whole_numbers(day, least=1, most=31)
    elif day:
        days = table.whole_numbers(day, least=1, most=366)
        dates = from_day_numbers(day_numbers(Dates(years, 0 * years, 0 * years)) + days - 1)
        table.refuse_cells(dates.year != years, day, "is past the end of its year. Correct it.")
        return dates
    return Dates(years, months, days)


def day_numbers(dates: Dates) -> Ints:
    """Days since 1 January 1970. A part that is not given counts as the first."""
    months = (12 * (dates.year - 1970) + dates.month.clip(min=1) - 1).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64) + dates.day.clip(min=1) - 1


def from_day_numbers(numbers: Ints) -> Dates:
    months = numbers.astype("datetime64[D]").astype("datetime64[M]")
    days = numbers - months.astype("datetime64[D]").astype(np.int64) + 1
    return Dates(months.astype(np.int64) // 12 + 1970, months.astype(np.int64) % 12 + 1, days)


def day_label(number: int) -> str:
    return str(np.datetime64(int(number), "D"))


def seconds_of_day(texts: "pd.Series[str]") -> Floats:
    """The time of day in each cell, or NaN where it has none."""

    def seconds(text: str) -> float:
        if not (clock := _CLOCK.search(text)):
            return np.nan
        hour = int(clock[1]) % 12 + 12 * (clock[4][0] in "pP") if clock[4] else int(clock[1])
        return 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)

    return by_text(texts, seconds, float)


def days_in(years: Ints, months: Ints) -> Ints:
    first = Dates(years, months, 0 * months)
    return day_numbers(first._replace(month=months + 1)) - day_numbers(first)


def possible_dates(table: Table, column: str, day_first: bool | None) -> list[Dates]:
    """Read a column in each order of day, month and year that makes a date of every cell."""
    codes, texts = distinct_texts(table.frame[column])
    days, texts = distinct_texts(pd.Series([_TIME_OF_DAY.sub("", text) for text in texts]))
    codes = days[codes]
    split = [_parts(text) for text in texts]
    short_years = any(len(parts) == 3 and max(map(len, parts)) < 4 for parts in split)
    orders = {None: ["dm", "md"], True: ["dm"], False: ["md"]}[day_first]
    if day_first is None and short_years:
        orders.append("ymd")
    elif all(parts and len(parts[0]) == 4 for parts in split):  # The year comes first.
        orders = orders[:1]
    tried = [tuple(_date(parts, order) for parts in split) for order in orders]
    complete = [dates for dates in dict.fromkeys(tried) if all(dates)]
    if not complete:
        best = min(tried, key=lambda dates: dates.count(None))
        fault = "is not a date like the others. Write every date in one form, such as 1994-03-15."
        if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", texts[best.index(None)]):
            advice = "Format the column as dates, and save it again."
            fault = f"looks like a spreadsheet's day number. {advice}"
        table.refuse_cells(np.array([not date for date in best])[codes], column, fault)
    if len(complete) > 1 and day_first is None and (shown := _order_in_file(table)) is not None:
        complete = [tried[0 if shown else 1]] if all(tried[0 if shown else 1]) else complete
    readings = [Dates(*np.array(dates, dtype=np.int64)[codes].T) for dates in complete]
    if len(readings) == 1 and len(set(tried)) > 1:
        first = ("day", "month", "year")[tried.index(complete[0])]
        table.note("date_order", f'the dates in "{column}" are written {first} first.')
    if short_years:
        span = f"{readings[0].year.min()} to {readings[0].year.max()}"
        table.caution("two_digit_years", f"two-digit years were read as {span}.")
    return readings


def _order_in_file(table: Table) -> bool | None:
    """Whether the day comes first, if the dates of all the columns agree on that and show it."""
    columns = (cells.astype("category").cat.categories for _, cells in table.frame.items())
    lines = "\n".join(map("\n".join, columns))
    found = re.findall(r"(?m)^([0-3]?[0-9])[-/.]([0-3]?[0-9])[-/.][0-9]{4}\b", lines)
    shown = {int(first) > 12 for first, second in found if max(int(first), int(second)) > 12}
    return shown.pop() if len(shown) == 1 else None


def dated_headers(headers: list[str]) -> dict[str, int]:
    """The headers that are dates, or a month and a year, with their day numbers. The order of day
    and month is the one that makes dates of them all, and then the one that puts them in order."""
    if len([name for name in headers if season_start(name)]) > 1:  # "2001-02" can be a season.
        return {}
    readings: list[dict[str, int]] = [{}, {}]
    for name in headers:
        parts = _parts(_TIME_OF_DAY.sub("", re.sub("^[Xx](?=[0-9])", "", name)))
        # "2001.2" is more likely a second session than February.
        is_exact = len(parts) > 2 or (len(parts) == 2 and min(map(len, parts)) > 1)
        for days, order in zip(readings, ("dm", "md"), strict=True):
            if is_exact and (date := _date(parts, order)):
                days[name] = int(day_numbers(Dates(*np.array([date]).T))[0])
    most = max(map(len, readings), default=0)
    complete = [days for days in readings if len(days) == most > 1]
    rising = [days for days in complete if sorted(days.values()) == list(days.values())] or complete
    if any(days != rising[0] for days in rising):
        fault = f'Headers such as "{next(iter(rising[0]))}" could have the day or the month first.'
        raise InputError(f"{fault} Write them as in 1994-03-15.")
    return rising[0] if rising else {}


def unambiguous(
    table: Table, column: str, readings: list[Dates], use: Callable[[Dates], Ints]
) -> Dates:
    """Return the first reading, provided that `use` gives the same result for all of them."""
    fault = "could have the day or the month first, and no other date shows which."
    advice = "Add day_first = true, or day_first = false."
    for other in readings[1:]:
        table.refuse_cells(use(other) != use(readings[0]), column, f"{fault} {advice}")
    return readings[0]


def _parts(text: str) -> list[str]:
    parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"^([0-9]{4,8})\.0$", r"\1", text))
    if len(parts) == 1 and re.fullmatch(r"(19|20)[0-9]{2}[0-3][0-9]{2}", parts[0]):
        day = np.datetime64(f"{parts[0][:4]}-01-01") + np.timedelta64(int(parts[0][4:]) - 1, "D")
        return str(day).split("-") if str(day)[:4] == parts[0][:4] else parts
    if len(parts) == 1 and len(parts[0]) in (6, 8) and parts[0].isdigit():
        return list(filter(None, (parts[0][:4], parts[0][4:6], parts[0][6:])))
    # A named month is marked, since its place in the date is then certain.
    months = [None if part.isdigit() else month_number(part) for part in parts]
    named = [f"m{month}" if month else part for part, month in zip(parts, months, strict=True)]
    return [part for part in named if part.lower() not in _FILLERS]


def _date(parts: list[str], order: str) -> tuple[int, int, int] | None:
    if not 0 < len(parts) <= 3 or not all(re.fullmatch(r"m?[0-9]{1,4}", part) for part in parts):
        return None
    year_first = len(parts[0]) == 4 or (order == "ymd" and "m" not in "".join(parts))
    year, rest = (parts[0], parts[1:]) if year_first else (parts[-1], parts[:-1])
    named = [n for n, part in enumerate(rest) if part[0] == "m"]
    is_year = year.isdigit() and (len(year) == 4 or len(year) == len(rest) == 2)
    if not is_year or len(named) > 1:
        return None
    month_first = named == [0] if named else (year_first or order == "md")
    numbers = [int(part.lstrip("m")) for part in (rest if month_first else rest[::-1])]
    full = int(year)
    if len(year) == 2:
        full += 2000 if 2000 + full <= datetime.date.today().year else 1900
    try:
        datetime.date(full, *[*numbers, 1, 1][:2])
    except ValueError:
        return None
    month, day, *_ = *numbers, 0, 0
    return full, month, day
