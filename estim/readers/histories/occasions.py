"""The occasion of each sighting: its year, its month or its day."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import MOST_OCCASIONS
from estim.messages import InputError
from estim.readers.plausibility.years import check_years, far_from_the_rest, report_far
from estim.readers.tables import dates
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import is_missing
from estim.readers.tables.roles import YEAR
from estim.readers.tables.table import Table

_MONTH_AND_DAY = re.compile(r"(0?[1-9]|1[0-2])(?:-(0?[1-9]|[12][0-9]|3[01]))?")
_LABELS: dict[str, Callable[[int], str]] = {
    "year": str,
    "month": dates.month_label,
    "day": dates.day_label,
}
_IN_A_YEAR = {"month": 12, "day": 365}


class RowDates(NamedTuple):
    """The year, the month or the day of each row, as a running number.

    `order` rises with the date, if the table shows the order. `column` is the source of the dates.
    """

    bins: Ints
    order: Ints | None
    column: str


class Occasions(NamedTuple):
    """The occasion of each row, counted from 0, and the time and the name of each occasion.

    `kind` is what an occasion is called. `start` holds the `first_month` or the `first_day` of the
    histories, if their times count months or days.
    """

    of_rows: Ints
    times: Floats
    names: list[str]
    kind: str
    start: dict[str, Any]
    order: Ints | None


def calendar_occasions(table: Table, when: RowDates, kind: str) -> Occasions:
    """Every year or month from the first to the last, or every day with a sighting."""
    name = _LABELS[kind]
    span = (
        np.unique(when.bins) if kind == "day" else np.arange(when.bins.min(), when.bins.max() + 1)
    )
    if len(span) > MOST_OCCASIONS:
        at = int(np.abs(when.bins - np.median(when.bins)).argmax())
        advice = "Correct the year." if kind == "year" else "Correct it, or take longer occasions."
        raise InputError(
            f"{table.place(at, when.column)}: with the {kind} {name(when.bins[at])} the study "
            f"spans {len(span):,} {kind}s, and the limit is {MOST_OCCASIONS}. {advice}"
        )
    if len(span) == 1:
        shorter = {"year": '"month", "day" or "session"', "month": '"day" or "session"'}
        advice = f"For shorter ones, write occasion = {shorter[kind]}." if kind in shorter else ""
        raise InputError(
            f"{table.source}: every sighting is of {name(span[0])}, so there is only one occasion, "
            f"and survival needs at least two. {advice or 'Check the column of dates.'}"
        )
    times, start = span.astype(float), {}
    if kind != "year":
        table.note(f"times count {kind}s from 1, which is {name(span[0])}. Survival is per {kind}.")
        times, start = times - span[0] + 1, {f"first_{kind}": int(span[0])}
    names = [name(number) for number in span]
    return Occasions(np.searchsorted(span, when.bins), times, names, kind, start, when.order)


def read_dates(
    table: Table,
    kind: str,
    season: Sequence[Any] | None,
    day_first: bool | None,
    any_season: Sequence[int] = (),
) -> RowDates:
    """Find each row's year, month or day. Set aside rows without a date or outside the season,
    unless their index is in `any_season`, as that of a death is."""
    first, last = _season_limits(season)
    needs_month = kind != "year" or season is not None
    column, readings = _readings(table, needs_month, day_first)
    if needs_month:
        needs_day = kind == "day" or first % 100 > 1 or last % 100 < 31
        vague = (readings[0].month == 0) | ((readings[0].day == 0) & needs_day)
        fault = "the date is not exact enough for the occasion or the season. Complete it."
        table.refuse_rows(vague, fault, column)

    exempt = table.frame.index.isin(any_season)

    def inside(when: Dates) -> Bools:
        day = 100 * when.month.clip(min=1) + when.day.clip(min=1)
        within = (day >= first) & (day <= last) if first <= last else (day >= first) | (day <= last)
        return within | exempt

    def bins(when: Dates) -> Ints:
        numbers = when.year
        if kind == "day":
            numbers = dates.day_numbers(when)
        elif kind == "month":
            numbers = 12 * when.year + when.month - 1
        elif season is not None:
            numbers = when.year - (100 * when.month + when.day.clip(min=1) < first)
        return np.where(inside(when), numbers, np.iinfo(np.int64).min)

    chosen = dates.unambiguous(table, column, readings, bins)
    kept = inside(chosen)
    table.set_aside(~kept, "outside the season", str)
    if first > last and kind == "year":
        table.note("a season is named by the year in which it starts.")
    numbers = bins(chosen)[kept]
    if kind == "year":
        check_years(table, column, numbers, serious=True)
        _compare_with_dates(table, column, chosen.year[kept])
    else:
        # A slip in the year moves a date by a year or more, less the length of the field work.
        far = far_from_the_rest(numbers, least_gap=_IN_A_YEAR[kind] * 2 // 3)
        report_far(table, column, numbers, far, _LABELS[kind], serious=True)
    ordered = len(readings) == 1 and chosen.month.all()
    return RowDates(numbers, chosen.sort_key[kept] if ordered else None, column)


def _readings(table: Table, needs_month: bool, day_first: bool | None) -> tuple[str, list[Dates]]:
    """Return the column that dates the rows, and each way in which it can be read."""
    has_parts = table.has("month") or table.has("day_of_year")
    # A date is better than a column that is only perhaps the year, such as "time" of day.
    wants_date = needs_month or "date" in table.given or not table.matching(YEAR.usual)
    by_date = (wants_date and "year" not in table.given) or (needs_month and not has_parts)
    loosely = not table.has("year") or (needs_month and not has_parts)
    if column := table.find("date", loosely) if by_date else None:
        table.set_aside_missing(column)
        return column, dates.possible_dates(table, column, day_first)
    column = table.require("year")
    month = table.require("month") if needs_month and not has_parts else table.find("month")
    by_ordinal = not month and (needs_month or "day_of_year" in table.given)
    parts = [month, table.find("day_of_year") if by_ordinal else month and table.find("day")]
    if not needs_month and any(part and is_missing(table.frame[part]).any() for part in parts):
        # An optional part is used only if every row has it.
        parts = [month if month and not is_missing(table.frame[month]).any() else None, None]
    return column, [dates.from_columns(table, column, *parts)]


def _compare_with_dates(table: Table, column: str, years: Ints) -> None:
    """A year may name a season that crosses New Year, but no more than that."""
    if column != table.given.get("year") or len(others := table.candidates("date")) != 1:
        return
    written = table.frame[others[0]].str.extract(r"(?<![0-9])((?:1[89]|2[01])[0-9]{2})(?![0-9])")[0]
    differ = np.abs(written.astype(float).to_numpy() - years) > 1
    if years.min() > 1000 and 0 < differ.mean() < 0.2:
        text = f'"{column}" is not the year of "{others[0]}" in {table.name_rows(differ)}.'
        remedy = f'The year was used. Correct it, or write columns = {{ date = "{others[0]}" }}.'
        table.doubt(column, table.texts(column, differ), text, remedy, serious=False)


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
