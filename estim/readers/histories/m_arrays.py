"""M-arrays: for each release, the numbers that were first recaptured on each later occasion.

Each cell becomes a history that holds one release and ends at its recapture, since a recaptured
animal is counted anew in the row of that occasion. Those histories have the likelihood of the array
(Lebreton et al. 1992).
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.encounters import NOT_RECORDED, NOT_SAMPLED, check_size
from estim.data.histories import Histories
from estim.data.traits import SEX, Trait
from estim.messages import InputError, listed
from estim.notes import Note
from estim.readers.histories.history_strings import spaced_times
from estim.readers.tables.dates import season_start
from estim.readers.tables.numbers import MISSING, is_number
from estim.readers.tables.roles import Role, fitting
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.table import Table

ROLES = {
    "time": Role(r"(releas\w*_)?(year|time|occasion)(_(of_)?release\w*)?|cohort|i"),
    "state": Role(r"state|stage"),
    "group": Role(rf"group|site|{SEX}"),
    "released": Role(r"(n_|number_|total_)?(released|releases|marked|ringed|banded)|r_?i?"),
    "never": Role(r"(never|not)(_?(re)?(seen|captured|caught|sighted)(_again)?)?"),
    "recaptured": Role(r"total(_recap\w+)?|recaptured|sum"),
}
# The state of an array that is not named for a stage.
_ONE_STATE = "1"
# An occasion, after any letters; and perhaps the state at recapture, as in "1986:adult".
_OCCASION = re.compile(r"[^0-9]*([0-9]+(?:\.[0-9]+)?)(?::(.+))?")
_LAYOUT = (
    "An m-array has a row for each release, a column for each later occasion, and a column named "
    '"never" or "released".'
)


def read_m_arrays(
    arrays: Mapping[Any, Sources] | Sources,
    options: TableOptions,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Histories:
    """`arrays` are by stage at release; or one table, with one stage or with a column of them."""
    by_stage = arrays if isinstance(arrays, Mapping) else {None: arrays}
    if not by_stage:
        raise InputError('m_arrays is empty. Write, say, { young = "a.csv", adult = "b.csv" }.')
    tables = [open_table(source, ROLES, options) for source in by_stage.values()]
    parts = [_cells(table, stage) for table, stage in zip(tables, by_stage, strict=True)]
    source = listed(dict.fromkeys(table.source for table in tables))
    if (
        len(
            {
                (part["end"].max(), table.given.get("group"))
                for part, table in zip(parts, tables, strict=True)
            }
        )
        > 1
    ):
        raise InputError(
            f"{source}: the m-arrays differ in their last occasion, or in their column of groups. "
            "Give them the same columns."
        )
    cells = pd.concat(parts, ignore_index=True)
    listed_times = np.unique(cells[["start", "end"]].stack().dropna())
    cells = cells[cells["animals"] > 0]
    if cells.empty:
        raise InputError(f"{source}: every count is 0, so no animal was released.")

    times = listed_times
    if intervals is None and not (times % 1).any():  # A year that no column has was not sampled.
        check_size(source, int(times[-1] - times[0]) + 1, 1)
        times = np.arange(times[0], times[-1] + 1)
    is_recaptured, rows = cells["end"].notna().to_numpy(), np.arange(len(cells))
    recaptures = cells[is_recaptured]
    states = list(dict.fromkeys([*cells["stage"], *recaptures["to"]]))
    codes = np.zeros((len(cells), len(times)), dtype=np.int8)
    codes[rows, np.searchsorted(times, cells["start"])] = _coded(cells["stage"], states)
    ends = np.searchsorted(times, recaptures["end"])
    codes[is_recaptured, ends] = _coded(recaptures["to"], states)
    notes = [note for table in tables for note in table.notes]
    if (is_empty := ~codes.any(axis=0)).any():
        codes[:, is_empty] = NOT_SAMPLED
        text = "{source}: nothing was released or recaptured in {times}, so resighting is 0 there."
        empty = listed(f"{time:g}" for time in times[is_empty])
        notes.append(Note("occasions_not_sampled", text, source=source, times=empty))
    if first_occasion is not None or intervals is not None:
        if times[0] >= 1000:
            raise InputError(f"{source} has its own years. Remove first_occasion and intervals.")
        times = spaced_times(len(times), source, first_occasion or 1, intervals)
    traits = []
    if group := tables[0].given.get("group"):
        traits.append(Trait(group, cells["group"].to_numpy(dtype=str)))
    return Histories(
        codes=codes,
        counts=cells["animals"].to_numpy(),
        released=~is_recaptured,
        states=tuple(states),
        times=times,
        labels=cells["label"].tolist(),
        source=source,
        traits=tuple(traits),
        notes=tuple(notes),
        kind="m_arrays",
    )


def _coded(names: "pd.Series[str]", states: list[str]) -> Ints:
    return np.asarray(pd.Index(states).get_indexer(pd.Index(names))) + 1


def _cells(table: Table, stage: Any) -> pd.DataFrame:
    """A row for each cell: its `stage`, `group` and `start`; its `end`, which is NaN for those
    never recaptured, and its state `to` there; its `animals`; and the `label` of its row."""
    first_row = table.frame.iloc[0].astype(str)
    if not table.has_header and fitting(ROLES["never"].usual, first_row):
        # A header of numbered occasions looks like a row of counts.
        names = first_row.mask(first_row == "", table.frame.columns.to_series())
        table.frame, table.has_header = table.frame.iloc[1:].set_axis(names.tolist(), axis=1), True
    for role in ROLES:
        table.find(role)
    first_column = str(table.frame.columns[0])
    if table.has_header and first_column in table.unused() and _names_the_rows(first_column):
        table.given.setdefault("time", first_column)
    columns, starts, ends, destinations = _occasions(table)
    counts = np.column_stack(
        [_counts(table, name, end <= starts) for name, end in zip(columns, ends, strict=True)]
    )
    fault = "has recaptures that are not after its release. Check that its row and columns line up."
    early = (counts * (ends <= starts[:, None])).sum(axis=1) > 0
    table.refuse_rows(early, f"the release of {starts[early.argmax()]:g} {fault}")
    never = _never_recaptured(table, counts.sum(axis=1))

    rows = pd.DataFrame({"start": starts, "stage": _ONE_STATE if stage is None else str(stage)})
    for role, name in (("state", "stage"), ("group", "group")):
        if column := table.given.get(role):
            table.refuse_rows(
                (table.frame[column] == "").to_numpy(), "it is empty. Fill it.", column
            )
            rows[name] = table.frame[column].to_numpy(dtype=str)
    if stage is not None and (rows["stage"] != str(stage)).any():
        raise InputError(f'{table.source} names its own stages. Write m_arrays = "{table.source}".')
    table.refuse_rows(rows.duplicated().to_numpy(), "this release has an earlier row. Merge them.")
    unnamed = _ONE_STATE if (rows["stage"] == _ONE_STATE).all() else NOT_RECORDED
    outcomes = pd.DataFrame({"end": [*ends, np.nan]})
    outcomes["to"] = [name or unnamed for name in (*destinations, None)]
    rows["label"] = table.row_labels()
    if stage is not None:
        rows["label"] += f' of stage "{stage}"'
    cells = rows.merge(outcomes, how="cross")
    return cells.assign(animals=np.column_stack([counts, never]).ravel())


def _names_the_rows(header: str) -> bool:
    """Whether a first column is no occasion. That of R's row names has no header of its own."""
    return header == "column 1" or _occasion(header) is None


def _occasion(text: str) -> tuple[float, str | None] | None:
    if year := season_start(text):
        return year, None
    found = _OCCASION.fullmatch(text)
    return (float(found[1]), found[2]) if found else None


def _occasions(table: Table) -> tuple[list[str], Floats, Floats, list[str | None]]:
    """The columns of recaptures, the time of each row's release, and each column's time and any
    state. A bare matrix, whose columns are only numbered, ends with those never recaptured."""
    columns, size = table.unused(), len(table.frame)
    headers = [found for found in map(_occasion, columns) if found]
    if others := [name for name in columns if not _occasion(name)]:
        raise InputError(f'{table.source}: the column "{others[0]}" is no occasion. {_LAYOUT}')
    if len(headers) < 1:
        raise InputError(f"{table.source} has no column of recaptures. {_LAYOUT}")
    ends, starts = np.array([time for time, _ in headers]), None
    if column := table.given.get("time"):
        times = [_occasion(text) for text in table.frame[column]]
        table.refuse_cells(np.array([not each for each in times]), column, "is no occasion.")
        starts = np.array([each[0] for each in times if each])
    if not table.given.keys() & {"never", "released"}:
        if len(columns) != size + 1 or ends[0] > 1:
            raise InputError(f"{table.source} does not say how many were released. {_LAYOUT}")
        table.given["never"] = columns.pop()
        table.note("last_column_never", "its last column is read as those never recaptured.")
        starts = np.arange(1.0, size + 1) if starts is None else starts
        return columns, starts, np.append(starts[1:], starts[-1] + 1), [None] * size
    if starts is None:
        if len(columns) != size:
            raise InputError(f'{table.source} does not date its rows. Add a column "release_year".')
        starts = np.append(ends[0] - 1, ends[:-1])
    return columns, starts, ends, [state for _, state in headers]


def _counts(table: Table, column: str, is_impossible: Any = False) -> Ints:
    """An empty cell is 0. So is a dash or NA, in a row where no recapture is possible."""
    cells = table.frame[column].astype(str)
    is_blank = (cells == "") | (cells.str.lower().isin([*MISSING, "–"]) & is_impossible)
    cells = cells.mask(is_blank, "0")
    fault = "is not a whole number of animals. Correct it."
    table.refuse_cells(~cells.map(is_number).to_numpy(dtype=bool), column, fault)
    counts = table.numbers(column, cells)
    table.refuse_cells(~((counts >= 0) & (counts <= 1e9) & (counts % 1 == 0)), column, fault)
    return counts.astype(np.int64)


def _never_recaptured(table: Table, recaptured: Ints) -> Ints:
    """From its own column or from the releases. Any totals must agree with the row."""
    totals = {}
    for role in ("never", "released", "recaptured"):
        if column := table.given.get(role):
            table.refuse_rows(
                (table.frame[column] == "").to_numpy(), "it is empty. Fill it.", column
            )
            totals[role] = _counts(table, column)
    never = totals["never"] if "never" in totals else totals["released"] - recaptured
    fault = "it has more recaptures than releases. Count only each release's first recapture."
    table.refuse_rows(never < 0, fault)
    fault = "is not the sum of its row. Correct one."
    if "released" in totals:
        table.refuse_cells(totals["released"] != recaptured + never, table.given["released"], fault)
    if "recaptured" in totals:  # A "total" may include those never recaptured.
        wrong = (totals["recaptured"] != recaptured) & (totals["recaptured"] != recaptured + never)
        table.refuse_cells(wrong, table.given["recaptured"], fault)
    return never
