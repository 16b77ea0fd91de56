"""Named sessions as occasions: their order and their spacing, from dates where there are any."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.encounters import check_size
from estim.lifecycle import natural_order
from estim.messages import InputError, choices, listed
from estim.readers.histories.history_strings import spaced_times
from estim.readers.histories.occasions import Occasions, read_dates
from estim.readers.tables import dates
from estim.readers.tables.findings import quoted, toml
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number, state_names
from estim.readers.tables.roles import YEAR
from estim.readers.tables.table import Table, as_texts, folded

# A name that comes back after so many days, such as "spring", is that of a new session.
_NEW_SESSION = 180
# The usual gap between sessions, in days, from which survival is per month, and per year.
_BY_MONTH, _BY_YEAR = 20, 150
_YEAR_DAYS = 365.25


def has_named_sessions(table: Table) -> bool:
    """Whether the only times in a table are names. Sessions that are numbered count as years do."""
    if table.given.keys() & {"year", "date"} or table.has("date") or table.matching(YEAR.usual):
        return False
    if len(found := table.candidates("session")) != 1 or table.candidates("year") not in (
        [],
        found,
    ):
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
            table.note("the sessions are taken as evenly spaced. If they are not, give intervals.")
    pairs = (f"{name} ({time:g})" for name, time in zip(names, times.round(3), strict=True))
    table.note(f"the sessions and their times are {listed(pairs, 60)}.")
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
    if unknown.any():
        advice = choices(texts[unknown.argmax()], names)
        table.refuse_cells(
            unknown[codes], column, f"is not among the sessions in occasion. {advice}"
        )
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
            raise InputError(
                f'{table.source} has no dates, and the names in "{column}" do not show the order '
                f"of the sessions. List them in order, as in occasion = {toml(names[:40])}."
            )
        ordered = natural_order(names)
        codes, names = np.array([ordered.index(name) for name in names])[codes], ordered
        if len(numbers[0]) == 1 and np.ptp([int(found[0]) for found in numbers]) >= len(names):
            table.caution(
                f'the numbers of the sessions in "{column}" have gaps. If time passed in those, '
                "give the intervals between the sessions."
            )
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
    overlaps = sessions["first"].to_numpy()[1:] < sessions["last"].to_numpy()[:-1]
    if overlaps.any():
        at = int(overlaps.argmax())
        text = (
            f"the sessions {quoted(labels[at : at + 2])} overlap: the first runs to "
            f"{dates.day_label(sessions['last'].iloc[at])}, and the second starts on "
            f"{dates.day_label(sessions['first'].iloc[at + 1])}."
        )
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
        raise InputError(
            f"{table.source}: the sessions {pair} have the same date. Give them one name."
        )
    table.note(f"the occasions are spaced by their dates, and survival is per {unit}.")
    return times, start
