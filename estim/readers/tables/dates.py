"""Dates, with the order of day and month decided from the whole column."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estim.arrays import Ints
from estim.messages import Caution, InputError
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.table import Role, Table, simplify

DATE_WORDS = r"date|dates|fecha|data|datum"
MONTH = Role(r"month|mon|mo|mois|mes|month_of")
DAY = Role(r"day|dd|jour|dia|day_of_month")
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
_SEASON = re.compile(r"([0-9]{4}) *[-/–] *([0-9]{2}|[0-9]{4})")
_FILLERS = ("de", "of", "st", "nd", "rd", "th", "er")


class Dates(NamedTuple):
    """By row. A part that the dates do not give is 0."""

    year: Ints
    month: Ints
    day: Ints

    @property
    def rising(self) -> Ints:
        return self.year * 10_000 + self.month * 100 + self.day


def month_number(name: str) -> int | None:
    """From a name or its abbreviation in English, French, Spanish or Portuguese."""
    name = simplify(name)
    found = [
        n
        for n, own in enumerate(_MONTH_NAMES, 1)
        if any(word.startswith(name) for word in own.split())
    ]
    return found[0] if len(found) == 1 and len(name) >= 3 else None


def season_start(text: str) -> int | None:
    """The first year of a label such as 1994/95."""
    found = _SEASON.fullmatch(text)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def name_seasons(table: Table, column: str) -> None:
    """Turn a column of labels such as 1994/95 into their first years."""
    codes, texts = distinct_texts(table.frame[column])
    if all(starts := [season_start(text) for text in texts]):
        table.frame[column] = np.array(list(map(str, starts)), dtype=object)[codes]
        table.notes.append(
            f'{table.source}: a season such as "{texts[0]}" is named by its first year.'
        )


def from_columns(table: Table, year: str, month: str | None, day: str | None) -> Dates:
    name_seasons(table, year)
    years = table.whole_numbers(year, least=0, most=9999)
    months = days = 0 * years
    if month:
        codes, texts = distinct_texts(table.frame[month])
        named = [str(month_number(text) or text) for text in texts]
        table.frame[month] = np.array(named, dtype=object)[codes]
        months = table.whole_numbers(month, least=1, most=12)
    if month and day:
        days = table.whole_numbers(day, least=1, most=31)
    return Dates(years, months, days)


def days_in(years: Ints, months: Ints) -> Ints:
    first = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    following = first + np.timedelta64(1, "M")
    return (following.astype("datetime64[D]") - first.astype("datetime64[D]")).astype(np.int64)


def readings(table: Table, column: str, day_first: bool | None) -> list[Dates]:
    """Each way of reading a column that makes a date of every cell."""
    codes, texts = distinct_texts(table.frame[column])
    parts = [_parts(text) for text in texts]
    short = any(len(own) == 3 and max(map(len, own)) < 4 for own in parts)
    orders = {None: ("dm", "md", *["ymd"] * short), True: ("dm",), False: ("md",)}[day_first]
    tried = [[_date(own, order) for own in parts] for order in orders]
    if not (whole := list(dict.fromkeys(tuple(own) for own in tried if all(own)))):
        code = min(tried, key=lambda own: own.count(None)).index(None)
        if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", texts[code]):
            raise InputError(
                f'{table.place(int((codes == code).argmax()), column)}: "{texts[code]}" looks like '
                "a spreadsheet's day number. Format the column as dates, and save it again."
            )
        raise InputError(
            f'{table.place(int((codes == code).argmax()), column)}: "{texts[code]}" is not a date '
            "like the others. Write every date in one form, such as 1994-03-15."
        )
    found = [Dates(*np.array(own, dtype=np.int64)[codes].T) for own in whole]
    if len(found) == 1 and day_first is None and tried[0] != tried[1]:
        first = "day" if all(tried[0]) else "month" if all(tried[1]) else "year"
        table.notes.append(f'{table.source}: the dates in "{column}" are written {first} first.')
    if short:
        span = f"{found[0].year.min()} to {found[0].year.max()}"
        table.notes.append(Caution(f"{table.source}: two-digit years were read as {span}."))
    return found


def settled(table: Table, column: str, found: list[Dates], use: Callable[[Dates], Ints]) -> Dates:
    """The one reading, or any if they come to the same for this use."""
    for other in found[1:]:
        if (differs := use(other) != use(found[0])).any():
            position = int(differs.argmax())
            raise InputError(
                f'{table.place(position, column)}: "{table.frame[column].iloc[position]}" could '
                "have the day or the month first, and no other date shows which. Add day_first = "
                "true, or day_first = false."
            )
    return found[0]


def _parts(text: str) -> list[str]:
    parts = re.findall(r"[0-9]+|[^\W\d_]+", _TIME_OF_DAY.sub("", text))
    if len(parts) == 1 and len(parts[0]) in (6, 8) and parts[0].isdigit():
        return list(filter(None, (parts[0][:4], parts[0][4:6], parts[0][6:])))
    # A named month is marked, since its place in the date is then certain.
    named = [f"m{n}" if (n := not own.isdigit() and month_number(own)) else own for own in parts]
    return [own for own in named if own.lower() not in _FILLERS]


def _date(parts: list[str], order: str) -> tuple[int, int, int] | None:
    if not 0 < len(parts) <= 3 or not all(re.fullmatch(r"m?[0-9]{1,4}", own) for own in parts):
        return None
    year_first = len(parts[0]) == 4 or (order == "ymd" and not any(own[0] == "m" for own in parts))
    year, rest = (parts[0], parts[1:]) if year_first else (parts[-1], parts[:-1])
    month_first = year_first or order == "md"
    if named := [n for n, own in enumerate(rest) if own[0] == "m"]:
        month_first = named == [0]
    numbers = [int(own.lstrip("m")) for own in (rest if month_first else rest[::-1])]
    if (
        not year.isdigit()
        or len(named) > 1
        or not (len(year) == 4 or (len(year) == 2 and len(rest) == 2))
    ):
        return None
    full = int(year)
    if len(year) == 2:
        full += 2000 if 2000 + full <= datetime.date.today().year else 1900
    try:
        datetime.date(full, *[*numbers, 1, 1][:2])
    except ValueError:
        return None
    return full, *[*numbers, 0, 0][:2]  # type: ignore[return-value]
