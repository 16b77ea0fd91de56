"""The occasion of each sighting: its year, its month, its day, or a named session."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import MOST_OCCASIONS, check_size
from estim.lifecycle import natural_order
from estim.messages import InputError, choices, listed
from estim.notes import Note
from estim.readers.histories.history_strings import spaced_times
from estim.readers.plausibility.years import check_years, far_from_the_rest, report_far
from estim.readers.tables import dates, roles
from estim.readers.tables.dates import Dates
from estim.readers.tables.findings import Choice, Finding, quoted, refusal, toml
from estim.readers.tables.numbers import MISSING, distinct_texts, is_missing, is_number, state_names
from estim.readers.tables.roles import YEAR
from estim.readers.tables.table import Table, as_texts, folded

_MONTH_AND_DAY = re.compile(r"(0?[1-9]|1[0-2])(?:-(0?[1-9]|[12][0-9]|3[01]))?")
_LABELS: dict[str, Any] = {"year": str, "month": dates.month_label, "day": dates.day_label}
_IN_A_YEAR = {"month": 12, "day": 365}
# A name that comes back after so many days, such as "spring", is that of a new session.
_NEW_SESSION = 180
# The usual gap between sessions, in days, from which survival is per month, and per year.
_BY_MONTH, _BY_YEAR = 20, 150
_YEAR_DAYS = 365.25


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
    span = np.unique(when.bins)
    span = span if kind == "day" else np.arange(span[0], span[-1] + 1)
    if len(span) > MOST_OCCASIONS:
        at = int(np.abs(when.bins - np.median(when.bins)).argmax())
        advice = "Correct the year." if kind == "year" else "Correct it, or take longer occasions."
        text = f"{table.place(at, when.column)}: with the {kind} {name(when.bins[at])} the study"
        raise InputError(f"{text} spans {len(span):,} {kind}s, over {MOST_OCCASIONS}. {advice}")
    if len(span) == 1:
        text = f"{table.source} has only one occasion, {name(span[0])}, and survival needs two."
        raise refusal(Finding("", [], text, _shorter_occasions(table, when, kind)))
    times, start = span.astype(float), {}
    if kind != "year":
        text = f"times count {kind}s from 1, which is {name(span[0])}. Survival is per {kind}."
        table.note("time_unit", text)
        times, start = times - span[0] + 1, {f"first_{kind}": int(span[0])}
    names = [name(number) for number in span]
    return Occasions(np.searchsorted(span, when.bins), times, names, kind, start, when.order)


def _shorter_occasions(table: Table, when: RowDates, kind: str) -> list[str | Choice]:
    shorter = ["session"] if len({*table.candidates("session")} - {when.column}) == 1 else []
    if when.order is not None and kind != "day":
        shorter += ["month", "day"] if len(np.unique(when.order // 100)) > 2 else ["day"]
    if not shorter:
        return ["Check the column of dates."]
    return [Choice(f"For {one}s", {"occasion": one}, is_likely=True) for one in shorter]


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
    exempt = table.frame.index.isin(any_season)
    if needs_month:
        if (yearly := (readings[0].month == 0) & (kind == "year" and first <= last)).any():
            exempt |= yearly
            text = f"{table.name_rows(yearly)} have only a year, and count as within the season."
            table.caution("years_within_season", text)
        needs_day = kind == "day" or first % 100 > 1 or last % 100 < 31
        vague = (readings[0].month == 0) | ((readings[0].day == 0) & needs_day)
        fault = "the date is not exact enough for the occasion or the season. Complete it."
        table.refuse_rows(vague & ~yearly, fault, column)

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
        elif first > last:
            numbers = when.year - (100 * when.month + when.day.clip(min=1) < first)
        return np.where(inside(when), numbers, np.iinfo(np.int64).min)

    chosen = dates.unambiguous(table, column, readings, bins)
    kept = inside(chosen)
    table.set_aside(~kept, "outside the season", Note)
    if first > last and kind == "year":
        table.note("season_named_by_start", "a season is named by the year in which it starts.")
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
    if not table.has("year", loosely=True) and any(map(roles.dates, dict(table.frame).values())):
        table.require("date")
    if column := table.find("date", loosely) if by_date else None:
        table.set_aside_missing(column)
        return column, dates.possible_dates(table, column, day_first)
    column = table.require("year")
    month = table.require("month") if needs_month and not has_parts else table.find("month")
    by_ordinal = not month and (needs_month or "day_of_year" in table.given)
    parts = [month, table.find("day_of_year") if by_ordinal else None]
    if month and ("day" in table.given or table.possible("day")):
        parts[1] = table.find("day")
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
        advice = 'Give its first and last month, as in [11, 3], or day, as in ["11-15", "03-31"].'
        raise InputError(f"season is {season!r}. {advice}")
    first = 100 * int(ends[0][1]) + int(ends[0][2] or 1)
    last = 100 * int(ends[1][1]) + int(ends[1][2] or 31)
    return first, last


def has_named_sessions(table: Table) -> bool:
    """Whether the only times in a table are names. Sessions that are numbered count as years do."""
    if table.given.keys() & {"year", "date"} or table.has("date") or table.matching(YEAR.usual):
        return False
    found = table.candidates("session")
    if len(found) != 1 or table.candidates("year") not in ([], found):
        return False
    texts = [text for text in table.texts(found[0], slice(None)) if text.lower() not in MISSING]
    names = [text for text in texts if not (is_number(text) or dates.season_start(text))]
    return 2 * len(names) > len(texts)


def session_occasions(
    table: Table,
    order: Sequence[Any] | None,
    season: Sequence[Any] | None,
    day_first: bool | None,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Occasions:
    """`order` lists the names. Given `intervals` replace those between the sessions' mean dates."""
    column = table.require("session")
    table.set_aside_missing(column)
    days = None
    has_days = table.has("year") and (table.has("day") or table.has("day_of_year"))
    if table.has("date", loosely=True) or has_days or season is not None:
        days = read_dates(table, "day", season, day_first).bins
    elif order is None and all(map(_names_a_month, table.texts(column, slice(None)))):
        days = dates.day_numbers(dates.possible_dates(table, column, day_first)[0])
    elif table.has("year"):
        table.set_aside_missing(table.require("year"))
    codes, names = _named(table, column, order)
    start: dict[str, int] = {}
    if days is None:
        codes, names = _in_order(table, column, codes, names, is_listed=order is not None)
    else:
        codes, names, middles = _by_date(table, column, codes, names, days)
    check_size(table.source, len(names), 1)
    if days is not None and intervals is None and first_occasion is None:
        times, start = dated_times(table, names, middles)
    else:
        times = spaced_times(len(names), table.source, first_occasion, intervals)
        if intervals is None:
            text = "the sessions are taken as evenly spaced. If they are not, give intervals."
            table.note("even_sessions", text)
    pairs = (f"{name} ({time:g})" for name, time in zip(names, times.round(3), strict=True))
    table.note("session_times", f"the sessions and their times are {listed(pairs, 60)}.")
    return Occasions(codes, times, names, "session", start, None if days is None else days + 10**6)


def _names_a_month(text: str) -> bool:
    match = re.fullmatch(r"([^\W\d]+)\W*[0-9]{4}", text)
    return bool(match and dates.month_number(match[1]))


def _named(table: Table, column: str, order: Sequence[Any] | None) -> tuple[Ints, list[str]]:
    """Each row's position among the names, in any letter case."""
    codes, texts = distinct_texts(table.frame[column])
    names = as_texts(order) if order is not None else state_names(texts)
    by_key = {folded(name): name for name in reversed(names)}
    if order is not None and len(by_key) < len(names):
        raise InputError(f"occasion lists a session twice: {listed(names, 30)}. List each once.")
    keys = list(dict.fromkeys(map(folded, names)))
    unknown = np.array([folded(text) not in by_key for text in texts])
    fault = f"is not among the sessions in occasion. {choices(texts[unknown.argmax()], names)}"
    table.refuse_cells(unknown[codes], column, fault)
    return np.array([keys.index(folded(t)) for t in texts])[codes], [by_key[key] for key in keys]


def _in_order(
    table: Table, column: str, codes: Ints, names: list[str], is_listed: bool
) -> tuple[Ints, list[str]]:
    """Without dates, the order is that of the list, or of the numbers in the names."""
    if not is_listed:
        numbers = [re.findall(r"[0-9]+", name) for name in names]
        alike = len({re.sub(r"[0-9]+", "0", name.casefold()) for name in names}) == 1
        # In "2/2019" the first number is not the one that decides.
        if not alike or any(len(found) > 1 and len(found[0]) < len(found[-1]) for found in numbers):
            names = sorted(names, key=lambda name: dates.month_number(name) or 0)
            text = f'{table.source}: nothing shows the order of the sessions in "{column}".'
            raise InputError(f"{text} List them in order, as in occasion = {toml(names[:40])}.")
        ordered = natural_order(names)
        codes, names = np.array([ordered.index(name) for name in names])[codes], ordered
        if len(numbers[0]) == 1 and np.ptp([int(found[0]) for found in numbers]) >= len(names):
            text = f'the numbers of the sessions in "{column}" have gaps.'
            table.caution("session_numbers_skip", f"{text} If time passed, give intervals.")
    if "year" not in table.given:
        return codes, names
    years = dates.from_columns(table, table.given["year"], None, None).year
    if (pd.Series(years).groupby(codes).nunique() > 1).mean() < 0.5:
        return codes, names
    numbered = years * len(names) + codes
    span = range(numbered.min(), numbered.max() + 1)
    check_size(table.source, len(span), 1)
    return numbered - span[0], [f"{names[n % len(names)]} {n // len(names)}" for n in span]


def _by_date(
    table: Table, column: str, codes: Ints, names: list[str], days: Ints
) -> tuple[Ints, list[str], Floats]:
    """Return each row's session, and the names and the mean dates of the sessions in order."""
    rows = pd.DataFrame({"name": codes, "day": days}).sort_values(["name", "day"])
    is_new = rows["name"].diff() != 0
    returns = ~is_new & (rows["day"].diff() > _NEW_SESSION)
    recurring = 2 * rows["name"][returns].nunique() >= rows["name"].nunique()
    rows["session"] = (is_new | (returns & recurring)).cumsum()
    sessions = rows.groupby("session").agg(
        name=("name", "first"), first=("day", "min"), last=("day", "max"), middle=("day", "mean")
    )
    sessions = sessions.sort_values("middle")
    labels = [names[code] for code in sessions["name"]]
    if recurring:
        starts = dates.from_day_numbers(sessions["first"].to_numpy()).year
        labels = [f"{label} {year}" for label, year in zip(labels, starts, strict=True)]
    firsts, lasts = sessions["first"].to_numpy()[1:], sessions["last"].to_numpy()[:-1]
    if (overlaps := firsts < lasts).any():
        at = int(overlaps.argmax())
        start, end = dates.day_label(firsts[at]), dates.day_label(lasts[at])
        text = f"the sessions {quoted(labels[at : at + 2])} overlap, from {start} to {end}."
        remedy = "Check their dates. Sessions of different sites need a where, or common names."
        table.doubt(column, [], text, remedy, serious=bool(overlaps.mean() > 0.25))
    of_rows = sessions.index.get_indexer(pd.Index(rows["session"].sort_index()))
    return of_rows, labels, sessions["middle"].to_numpy()


def dated_times(table: Table, names: list[str], middles: Floats) -> tuple[Floats, dict[str, int]]:
    """The times in the unit that is nearest to the usual gap, so that survival is of a usual
    size."""
    usual = np.median(np.diff(middles))
    times: Any
    when = dates.from_day_numbers(np.floor(middles).astype(np.int64))
    if usual >= _BY_YEAR:
        unit, start = "year", {}
        new_year = dates.day_numbers(when._replace(month=0 * when.month, day=0 * when.day))
        times = when.year + np.minimum((middles - new_year) / _YEAR_DAYS, 0.999).round(3)
    elif usual >= _BY_MONTH:
        unit, start = "month", {"first_month": int(12 * when.year[0] + when.month[0] - 1)}
        times = (1 + 12 * (middles - middles[0] + when.day[0] - 1) / _YEAR_DAYS).round(2)
        if (when.day == 1).all():  # These name whole months.
            times = (12 * when.year + when.month - start["first_month"]).astype(float)
    else:
        unit, start = "day", {"first_day": int(middles[0] // 1)}
        times = (1 + middles - middles[0] // 1).round(1)
    if (same := np.diff(times) <= 0).any():
        pair = quoted(names[same.argmax() : same.argmax() + 2])
        raise InputError(f"{table.source}: the sessions {pair} have one date. Give them one name.")
    table.note("time_unit", f"the occasions are spaced by their dates, and survival is per {unit}.")
    return times, start
