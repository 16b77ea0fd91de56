"""Closed sessions, and the robust design: from written histories or from sightings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Ints, positions
from estim.data.encounters import NOT_SAMPLED, Sessions
from estim.data.histories import Histories
from estim.lifecycle import natural_order
from estim.messages import InputError, counted, listed
from estim.notes import Note
from estim.readers.histories.occasions import Occasions, read_dates
from estim.readers.tables.dates import day_label
from estim.readers.tables.grid import categorical
from estim.readers.tables.numbers import distinct_texts, state_names
from estim.readers.tables.table import Table

# The gaps between sessions are at least this many times as long as any within them.
_CLEAR_JUMP = 3


def with_sessions(histories: Histories, kind: str | None) -> Histories:
    """Occasions with the same time are those of one session."""
    times, session = np.unique(histories.times, return_inverse=True)
    if histories.died is not None and len(times) < len(session):
        raise InputError(f"{histories.source}: with deaths, intervals cannot hold 0. Correct it.")
    if kind == "closed" and 1 < len(times) < len(session):
        raise InputError(f"{histories.source}: intervals shows several sessions. Remove kind.")
    if kind == "closed" or len(times) == 1:
        codes = _one_state_a_session(histories, np.zeros_like(session))
        times = histories.times if len(times) > 1 else np.arange(1.0, len(session) + 1, dtype=float)
        return replace(histories, codes=codes, times=times, kind="closed")
    if len(times) == len(session) and kind != "robust":
        return histories
    if len(times) == len(session) or kind not in (None, "robust"):
        text = f'{histories.source}: zeros in intervals and kind = "robust" go together.'
        raise InputError(f"{text} Write a 0 between any two occasions of one session.")
    secondary = Sessions(histories.codes.clip(max=1), session, session)
    codes = secondary.pooled(_one_state_a_session(histories, session))
    return _robust(replace(histories, codes=codes, times=times), secondary)


def settle_occasions(
    table: Table, kind: str | None, occasion: Any, timing: Mapping[str, Any], day_first: bool | None
) -> Any:
    """The `occasion` of a table of sightings, where its kind has another default than years."""
    is_dated = table.has("date", loosely=True) or (table.has("month") and table.has("day"))
    if kind == "robust" and not is_dated and 0 not in timing.get("intervals", ()):
        table.require("secondary")  # Its header could otherwise be taken for that of the sessions.
    if occasion is not None or kind not in ("closed", "robust"):
        return occasion
    if kind == "closed" and is_dated and "session" not in table.given:
        return "day"
    if is_dated and not table.has("session"):
        days = read_dates(table, "day", None, day_first).bins
        session = sessions_of_days(table, days)
        names = [f"from {day_label(day)}" for day in pd.Series(days).groupby(session).min()]
        table.frame = table.frame.assign(sessions=categorical(session, names))
        table.given["session"] = "sessions"
    return "session" if table.has("session") else None


def sessions_of_days(table: Table, days: Ints) -> Ints:
    """The session of each day. Sessions are the runs of dates between the long gaps."""
    gaps = np.diff(distinct := np.unique(days))
    lengths = np.unique(gaps)
    jumps = lengths[1:] / lengths[:-1]
    if not len(jumps) or jumps.max() < _CLEAR_JUMP:
        text = f"{table.source}: the dates do not fall into clear sessions. Add a column session,"
        raise InputError(f'{text} write occasion = "month", or for dated columns give intervals.')
    longest = int(lengths[(jumps >= _CLEAR_JUMP).argmax()])
    text = f"a gap of more than {counted(longest, 'day')} starts a new session."
    table.note("sessions_from_gaps", text)
    return np.searchsorted(distinct[1:][gaps > longest], days, "right")


def secondary_of_rows(table: Table, occasions: Occasions) -> Ints:
    """A number that orders the secondary occasions of a session: from their column, or the date."""
    if occasions.order is not None and "secondary" not in table.given:
        return occasions.order
    codes, texts = distinct_texts(table.frame[table.require("secondary")])
    names = state_names(texts)
    return pd.Index(natural_order(names)).get_indexer(pd.Index(names))[codes]


def with_secondary(primary: Histories, animals: Ints, session: Ints, within: Ints) -> Histories:
    """The last three are by row of the table. A session without sightings gets one occasion."""
    empty = np.setdiff1d(np.arange(primary.occasions), session)
    keys = np.column_stack([np.append(session, empty), np.append(within, 0 * empty)])
    columns, column = np.unique(keys, axis=0, return_inverse=True)
    records = np.zeros((len(primary.counts), len(columns)), dtype=np.int8)
    records[:, np.isin(columns[:, 0], empty)] = NOT_SAMPLED
    records[animals, column.ravel()[: len(animals)]] = 1
    if len(columns) == primary.occasions:
        text = f"{primary.source}: no session has two days or secondary occasions. Remove kind, or"
        raise InputError(text + ' name their column, as in columns = { secondary = "night" }.')
    return _robust(primary, Sessions(records, columns[:, 0], columns[:, 0]))


def _robust(primary: Histories, secondary: Sessions) -> Histories:
    sizes = listed(np.bincount(secondary.session), 40)
    text = "{source} is a robust design, whose sessions have {sizes} occasions."
    note = Note("robust_design", text, source=primary.source, sizes=sizes)
    return replace(primary, kind="robust", secondary=secondary, notes=(*primary.notes, note))


def _one_state_a_session(histories: Histories, session: Ints) -> np.ndarray:
    codes = histories.codes
    firsts = np.unique(session, return_index=True)[1]
    highest = np.maximum.reduceat(codes, firsts, axis=1)[:, session]
    if changed := positions(((codes > 0) & (codes != highest)).any(axis=1)):
        place = f"{histories.source}, {listed((histories.labels[row] for row in changed), 5)}"
        raise InputError(f"{place}: the state changes within a closed session. Give it just one.")
    return codes
