"""The headers of a table with a column for each occasion: which they are, and their times."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Ints
from estim.messages import InputError
from estim.readers.histories.closed import sessions_of_days
from estim.readers.histories.history_strings import spaced_times
from estim.readers.histories.occasions import dated_times
from estim.readers.plausibility.years import far_from_the_rest
from estim.readers.tables.dates import dated_headers, season_start
from estim.readers.tables.findings import Choice, Finding, quoted, refusal
from estim.readers.tables.numbers import MISSING, state_names
from estim.readers.tables.table import Table

# Words and a number; and perhaps a second number, as in "s2_night3".
_NUMBERED = re.compile(r"([^0-9]*?)[ ._]?([0-9]{1,5})(?:([^0-9]+)([0-9]{1,2}))?")
_ORDINALS = re.compile("first second third( fourth( fifth( sixth( seventh( eighth)?)?)?)?)?")
_TICKS = {"0", "1", "true", "false", *MISSING}


def occasion_columns(table: Table) -> dict[str, int]:
    """The number of each column, in order. They are the longest run that is headed by dates, years
    or numbers; or else any that hold only 0 and 1."""
    if not table.has_header:
        return _counted(_unnamed_occasions(table))
    runs = header_runs(table.matching(".*"))
    # Masses can be headed by their years too, but they are not codes.
    long = [run for run in runs if 2 * len(run) > len(runs[0])]
    runs = [run for run in long if len(table.distinct_cells(list(run))[1]) <= 12] or runs
    if runs and (block := _wider_block(table, [*runs[0]])):
        text = f"some animals are seen only in {quoted([n for n in block if n not in runs[0]])},"
        raise _question(table, f"{text} which may be occasions too.", [block, [*runs[0]]])
    if len(runs) > 1 and len(runs[0]) == len(runs[1]):
        text = f"the occasions could be {quoted([*runs[0]], 2)}, or {quoted([*runs[1]], 2)}."
        raise _question(table, text, [list(run) for run in runs[:2]])
    if runs or any(table.has(role, loosely=True) for role in ("date", "year", "session")):
        return runs[0] if runs else {}
    names = max(_blocks_of_ticks(table), key=len, default=[])
    sightings = _sightings(table, names)
    are_histories = len(names) > 2 and (sightings > 0).mean() > 0.9 and sightings.max() > 1
    return _counted(names) if are_histories else {}


def _blocks_of_ticks(table: Table) -> list[list[str]]:
    counts = [*table.candidates("frequency"), *table.possible("frequency")]
    ticks = groupby(table.unused(), lambda name: name not in counts and are_ticks(table, [name]))
    return [list(run) for is_tick, run in ticks if is_tick]


def _sightings(table: Table, names: list[str]) -> "pd.Series[int]":
    return table.frame[names].isin(["1", "1.0", "TRUE", "True"]).sum(axis=1)


def _wider_block(table: Table, run: list[str]) -> list[str]:
    """The ticks around a run, if they show the animals that the run does not."""
    if (unseen := _sightings(table, run) == 0).sum() < max(3, 0.02 * len(unseen)):
        return []
    block = next((names for names in _blocks_of_ticks(table) if {*run} < {*names}), [])
    return block if (_sightings(table, block)[unseen] > 0).mean() > 0.9 else []


def named_occasions(table: Table, headers: Sequence[str]) -> dict[str, int]:
    """The columns that the user names, in that order. "a:d" stands for those from a to d."""
    names, every = [], list(table.frame.columns)
    for header in headers:
        ends = [header] if table.header_like(header) else header.split(":", 1)
        places = [every.index(table.column_named(end.strip())) for end in ends]
        names += every[places[0] : places[-1] + 1]
    if len(set(names)) < max(len(names), 2):
        raise InputError(f"{table.source}: columns.occasions needs two or more, each named once.")
    return next((run for run in header_runs(names) if list(run) == names), _counted(names))


def are_ticks(table: Table, names: list[str]) -> bool:
    return {text.lower() for text in state_names(table.distinct_cells(names)[1])} <= _TICKS


def _counted(names: Sequence[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(names, 1)}


def header_runs(headers: list[str]) -> list[dict[str, int]]:
    """The sets of headers that have one form, the largest first."""
    days = dated_headers(headers)
    runs: dict[Any, dict[str, int]] = {"dates": _counted(sorted(days, key=days.__getitem__))}
    for name in headers:
        if year := season_start(name):
            runs.setdefault("seasons", {})[name] = year
        elif (match := _NUMBERED.fullmatch(name.lower())) and match[1] != "column":
            number = 100 * int(match[2]) + int(match[4]) if match[4] else int(match[2])
            runs.setdefault((match[1], match[3]), {})[name] = number
    letters = [form for form in runs if re.fullmatch("[a-z]", form[0]) and form[1] is None]
    if len(letters) > 2 and "abcdefghijklmnopqrstuvwxyz".startswith("".join(f[0] for f in letters)):
        # Letters from A on name the sessions, as in B3.
        by_session = enumerate(map(runs.pop, letters), 1)
        runs["lettered"] = {name: 100 * n + run[name] for n, run in by_session for name in run}
    found = [run for form, run in runs.items() if form == "dates" or run.keys() - days.keys()]
    ordered = [dict(sorted(run.items(), key=lambda pair: pair[1])) for run in found if len(run) > 1]
    return sorted(ordered, key=len, reverse=True)


def _question(table: Table, text: str, runs: list[list[str]]) -> InputError:
    choices = []
    for names in runs:
        span = [f"{names[0]}:{names[-1]}"]
        is_span = list(table.frame.loc[:, names[0] : names[-1]]) == names
        columns = {**table.named, "occasions": span if is_span else names}
        is_likely = {*names} >= {*runs[-1]} and names is runs[0]
        choices.append(Choice(f"For {len(names)} in this order", {"columns": columns}, is_likely))
    return refusal(Finding("", [], f"{table.source}: {text}", choices))


def _unnamed_occasions(table: Table) -> list[str]:
    """Without a header, the occasions are the columns of one-character codes, up to the last that
    has a 0. A lone last column with further codes could be a frequency or a group."""
    codes = {name: set(state_names(table.texts(name, slice(None)))) for name in table.unused()}
    short = [name for name in codes if all(len(code) == 1 or code == "NA" for code in codes[name])]
    coded = [name for name in short if not len(codes[name]) == len(table.frame) > 3]  # row numbers
    binary = [name for name in coded if codes[name] <= {"0", "1", ".", "NA"}]
    with_states = [name for name in coded if name not in binary and "0" in codes[name]]
    if len(with_states) >= 2:
        known = set().union(*(codes[name] for name in (*with_states, *binary)))
        coded = [name for name in coded if codes[name] <= known]
        last = max(coded.index(name) for name in coded if "0" in codes[name])
        return coded[: last + 1] if last >= 2 else []
    return binary if len(binary) > 2 and "0" in codes[binary[-1]] else []


def column_times(
    table: Table, columns: dict[str, int], kind: str | None, timing: dict[str, Any]
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the number of each column's occasion, in which a gap is an occasion without field
    work; the `first_occasion` and the `intervals`; and the `start`, as `Occasions` has it."""
    names, numbers = list(columns), np.array(list(columns.values()))
    in_turn = np.arange(1, len(names) + 1)
    start: dict[str, Any] = {}
    if not np.diff(numbers).all():
        twice = quoted(names[np.diff(numbers).argmin() :][:2])
        raise InputError(f"{table.source}: {twice} are of one occasion. Merge them.")
    is_guess = table.has_header and "occasions" not in table.named and not header_runs(names)
    if is_guess and not _ORDINALS.fullmatch(" ".join(names).lower()):
        raise _question(table, f"{quoted(names)} hold only 0 and 1, as occasions do.", [names])
    if len(days := dated_headers(names)) == len(names):
        if not timing:
            dates = np.array([days[name] for name in names])
            session = sessions_of_days(table, dates) if kind == "robust" else in_turn - 1
            middles = np.bincount(session, dates) / np.bincount(session)
            times, start = dated_times(table, names, middles)
            timing = {"first_occasion": times[0], "intervals": np.diff(times[session])}
        elif "intervals" not in timing:
            text = "with first_occasion, the dates in the headers are taken as one step apart."
            table.caution("dated_headers_ignored", f"{text} Remove it, or give intervals too.")
    elif (of_columns := _sessions(table, columns, kind, timing)) is not None:
        numbers, (labels, session) = in_turn, np.unique(of_columns, return_inverse=True)
        intervals = timing.get("intervals", np.diff(labels) if kind == "robust" else None)
        if intervals is not None and len(intervals) == len(labels) - 1:
            times = spaced_times(len(labels), table.source, labels[0], intervals)[session]
            timing = {"first_occasion": times[0]} | timing | {"intervals": np.diff(times)}
    elif numbers[0] >= 1000:
        _check_years(table, names, numbers, timing)
    elif len(timing.get("intervals", ())) == len(names) - 1:
        numbers = numbers[0] - 1 + in_turn
    numbers = numbers + (names[0] == "0")  # pandas numbers unnamed columns from 0.
    return numbers, {"first_occasion": int(numbers[0])} | timing, start


def _sessions(
    table: Table, columns: dict[str, int], kind: str | None, timing: dict[str, Any]
) -> Ints | None:
    """The session of each column, if the headers number sessions and the nights within them, as
    "s2_n3" and "c23" do. Unless the user says that they are closed, that is a question."""
    numbers, first = np.array(list(columns.values())), next(iter(columns))
    has_two = numbers[0] > 100 and str(numbers[0]) not in first
    for base in (100, 10):
        session, night = np.divmod(numbers, base)
        from_one = (night == pd.Series(night).groupby(session).cumcount() + 1).all()
        are_years = numbers[0] > 1800 and numbers[-1] < 2200
        if has_two or (from_one and not are_years and 1 < len(set(session)) < len(session) - 1):
            break
    else:
        return None
    if kind in ("robust", "closed") or "intervals" in timing:
        return session
    text = f"the headers {quoted(list(columns))} seem to number sessions and their nights."
    robust = Choice("If each session is closed", {"kind": "robust"}, is_likely=kind is None)
    table.doubt("sessions", [], text, robust, serious=True)
    return session if has_two else None


def _check_years(table: Table, names: list[str], years: Ints, timing: dict[str, Any]) -> None:
    if timing:
        fault = f'"{next(iter(timing))}" does not apply to {table.source}'
        raise InputError(f"{fault}, whose columns carry their years. Remove it.")
    # Each column stands for many rows, so one far column is already few.
    far = far_from_the_rest(np.append(np.repeat(years[1:-1], 10), years[[0, -1]]))[-2:]
    if far.any() and len(names) > 3 and np.diff(years).max() > len(years):
        odd = [name for name, is_far in zip((names[0], names[-1]), far, strict=True) if is_far]
        text = f"the column {quoted(odd)} is far from the other years."
        table.doubt("year", odd, text, "If it is a slip, correct the header.", serious=True)


def is_m_array(table: Table) -> bool:
    """Whether the table is a triangle of counts, with about a row for each column."""
    if not 4 <= (rows := len(table.frame)) <= table.frame.shape[1] + 1:
        return False
    runs = header_runs(table.matching(".*")) or [_counted(table.unused())]
    codes, texts = table.distinct_cells(list(runs[0]))
    texts = ["0" if text.lower() in MISSING else text for text in state_names(texts)]
    if len(runs[0]) < rows - 1 or not all(map(str.isdecimal, texts)) or len(set(texts)) < 5:
        return False
    filled = (np.array(texts) != "0")[codes].reshape(rows, -1)
    # With several stages, a year has several rows, and the triangle has steps.
    return not np.tril(filled, -1 - rows // 8).any()
