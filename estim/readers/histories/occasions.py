"""From the date of each sighting to its occasion."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Ints
from estim.messages import InputError, one_of
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import is_missing
from estim.readers.tables.table import YEAR, Table

OCCASIONS = ("year", "month")


class Binned(NamedTuple):
    """By row: the year, or the month counted from January of year 0; and a number that rises with
    the date, if the table shows the order. `column` names the source of the dates."""

    bins: Ints
    rising: Ints | None
    column: str


def bin_sightings(
    table: Table, occasion: str, season: Sequence[Any] | None, day_first: bool | None
) -> Binned:
    """Also sets aside the rows without a date, and those outside the season."""
    one_of(occasion, "occasion", OCCASIONS)
    finer, (first, last) = occasion == "month" or season is not None, _limits(season)
    # A date is better than a column that is only perhaps the year, such as "time" of day.
    by_date = "year" not in table.given and (
        finer or "date" in table.given or not table.matching(YEAR.usual)
    )
    date = table.find("date") if by_date or (finer and not table.find("month")) else None
    if date:
        table.set_aside_missing(date)
        found = dates.readings(table, date, day_first)
    else:
        parts = (
            table.require("year"),
            table.require("month") if finer else table.find("month"),
            table.find("day"),
        )
        usable = [
            own if own and (finer or not is_missing(table.frame[own]).any()) else None
            for own in parts[1:]
        ]
        for column in filter(None, (parts[0], *usable)):
            table.set_aside_missing(column)
        found = [dates.from_columns(table, parts[0], *usable)]
    column = date or table.require("year")
    if (
        finer
        and (
            vague := (found[0].month == 0)
            | ((found[0].day == 0) & (first % 100 > 1 or last % 100 < 31))
        ).any()
    ):
        raise InputError(
            f"{table.place(int(vague.argmax()), column)}: the date is not exact enough for "
            "the occasion or the season. Complete it."
        )

    def inside(own: Dates) -> Bools:
        day = 100 * own.month.clip(min=1) + own.day.clip(min=1)
        return (day >= first) & (day <= last) if first <= last else (day >= first) | (day <= last)

    def bins(own: Dates) -> Ints:
        years = own.year - (100 * own.month + own.day.clip(min=1) < first) * (season is not None)
        return np.where(
            inside(own), years if occasion == "year" else 12 * own.year + own.month - 1, -1
        )

    chosen = dates.settled(table, column, found, bins)
    kept = inside(chosen)
    table.set_aside(~kept, "outside the season", str)
    if first > last and occasion == "year":
        table.notes.append(f"{table.source}: a season is named by the year in which it starts.")
    ordered = len(found) == 1 and chosen.month.all()
    return Binned(bins(chosen)[kept], chosen.rising[kept] if ordered else None, column)


def _limits(season: Sequence[Any] | None) -> tuple[int, int]:
    """The first and last day of a season, as 100 × month + day."""
    if season is None:
        return 101, 1231
    pair = [] if isinstance(season, str | int) else list(season)
    found = [
        re.fullmatch(r"(0?[1-9]|1[0-2])(?:-(0?[1-9]|[12][0-9]|3[01]))?", str(own)) for own in pair
    ]
    if len(found) != 2 or not found[0] or not found[1]:
        raise InputError(
            f"season is {season!r}. Give its first and last month, as in [11, 3], or day, as "
            'in ["11-15", "03-31"].'
        )
    return 100 * int(found[0][1]) + int(found[0][2] or 1), 100 * int(found[1][1]) + int(
        found[1][2] or 31
    )
