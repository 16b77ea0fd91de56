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

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import NOT_RECORDED, NOT_SAMPLED, check_size
from estim.data.histories import Histories
from estim.data.traits import SEX, Trait
from estim.messages import InputError, listed
from estim.notes import Note
from estim.readers.histories.history_strings import spaced_times
from estim.readers.histories.traits import read_stages
from estim.readers.tables.dates import season_start
from estim.readers.tables.findings import quoted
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
# Among so many recaptures, some would come on the occasion after their release.
_TELLING_RECAPTURES = 10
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
    source = listed(dict.fromkeys(table.source for table in tables))
    cells = _cells_of_all(tables, list(by_stage), source)
    times = np.unique(cells[["start", "end"]].stack().dropna())
    if intervals is None and not (times % 1).any():  # A year that no column has was not sampled.
        check_size(source, int(times[-1] - times[0]) + 1, 1)
        times = np.arange(times[0], times[-1] + 1)
    cells = cells[cells["animals"] > 0]
    if cells.empty:
        raise InputError(f"{source}: every count is 0, so no animal was released.")

    is_recaptured = cells["end"].notna().to_numpy()
    recaptures = cells[is_recaptured]
    states = list(dict.fromkeys([*cells["stage"], *recaptures["to"]]))
    starts, ends = np.searchsorted(times, cells["start"]), np.searchsorted(times, recaptures["end"])
    codes = np.zeros((len(cells), len(times)), dtype=np.int8)
    codes[np.arange(len(cells)), starts] = _coded(cells["stage"], states)
    codes[is_recaptured, ends] = _coded(recaptures["to"], states)
    if "time" not in tables[0].given:
        _check_alignment(tables[0], ends - starts[is_recaptured], recaptures["animals"].sum())
    notes = [note for table in tables for note in table.notes]
    if (is_empty := ~codes.any(axis=0)).any():
        codes[:, is_empty] = NOT_SAMPLED
        text = "{source}: nothing was released or recaptured in {times}, so resighting is 0 there."
        empty = listed(f"{time:g}" for time in times[is_empty])
        notes.append(Note("occasions_not_sampled", text, source=source, times=empty))
    if first_occasion is not None or intervals is not None:
        if times[0] >= 1000:
            raise InputError(f"{source} has its own years. Remove first_occasion and intervals.")
        steps = np.diff(times).tolist() if intervals is None else intervals
        times = spaced_times(len(times), source, first_occasion, steps)
    group = tables[0].given.get("group")
    return Histories(
        codes=codes,
        counts=cells["animals"].to_numpy(),
        released=~is_recaptured,
        states=tuple(states),
        times=times,
        labels=cells["label"].tolist(),
        source=source,
        traits=(Trait(group, cells["group"].to_numpy(dtype=str)),) if group else (),
        notes=tuple(notes),
        kind="m_arrays",
    )


def _cells_of_all(tables: list[Table], stages: list[Any], source: str) -> pd.DataFrame:
    """The `_cells` of each stage's table, with a state `to` for every recapture."""
    parts = [_cells(table, stage) for table, stage in zip(tables, stages, strict=True)]
    last_occasions = {part["end"].max() for part in parts}
    if len(last_occasions) > 1 or len({table.given.get("group") for table in tables}) > 1:
        raise InputError(
            f"{source}: the m-arrays differ in their last occasion, or in their column of groups. "
            "Give them the same columns."
        )
    cells = pd.concat(parts, ignore_index=True)
    has_one_state = (cells["stage"] == _ONE_STATE).all()
    return cells.fillna({"to": _ONE_STATE if has_one_state else NOT_RECORDED})


def _check_alignment(table: Table, gaps: Ints, recaptures: int) -> None:
    """Undated rows take the first column as the occasion after the first release. If it is that of
    the release itself, all the `gaps` from release to recapture are one occasion too long."""
    if recaptures >= _TELLING_RECAPTURES and gaps.min() > 1:
        text = "no animal is recaptured on the occasion after its release, so the rows and the"
        remedy = 'Date the rows in a column "release_year".'
        table.doubt("diagonal", [], f"{text} columns may not line up.", remedy, serious=True)


def _coded(names: "pd.Series[str]", states: list[str]) -> Ints:
    return np.asarray(pd.Index(states).get_indexer(pd.Index(names))) + 1


def _cells(table: Table, stage: Any) -> pd.DataFrame:
    """A row for each cell: its `stage`, `group` and `start`; its `end`, which is NaN for those
    never recaptured, and any state `to` there; its `animals`; and the `label` of its row."""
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
            _require_filled(table, column)
            rows[name] = read_stages(table, column, name)
    if stage is not None and (rows["stage"] != str(stage)).any():
        raise InputError(f'{table.source} names its own stages. Write m_arrays = "{table.source}".')
    table.refuse_rows(rows.duplicated().to_numpy(), "this release has an earlier row. Merge them.")
    fault = "the stage at release is not known. Write it, or give the histories themselves."
    table.refuse_rows((rows["stage"] == NOT_RECORDED).to_numpy(), fault)
    outcomes = pd.DataFrame({"end": [*ends, np.nan], "to": [*destinations, ""]})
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
    if not headers:
        raise InputError(f"{table.source} has no column of recaptures. {_LAYOUT}")
    ends, starts = np.array([time for time, _ in headers]), None
    if column := table.given.get("time"):
        times = [_occasion(text) for text in table.frame[column]]
        table.refuse_cells(np.array([not each for each in times]), column, "is no occasion.")
        starts = np.array([each[0] for each in times if each])
    _refuse_repeats(table, columns, starts)
    if not table.given.keys() & {"never", "released"}:
        if len(columns) != size + 1 or ends[0] > 1:
            raise InputError(f"{table.source} does not say how many were released. {_LAYOUT}")
        table.given["never"] = columns.pop()
        table.note("last_column_never", "its last column is read as those never recaptured.")
        starts = np.arange(1.0, size + 1) if starts is None else starts
        usual_step = np.quantile(np.diff(starts), 0.5, method="lower") if size > 1 else 1
        return columns, starts, np.append(starts[1:], starts[-1] + usual_step), [None] * size
    if starts is None:
        if len(columns) != size or (np.diff(ends) != 1).any():
            raise InputError(f'{table.source} does not date its rows. Add a column "release_year".')
        starts = np.append(ends[0] - 1, ends[:-1])
    return columns, starts, ends, [state for _, state in headers]


def _refuse_repeats(table: Table, columns: list[str], starts: Floats | None) -> None:
    """Two columns of one occasion need their states. R calls the second "X2002.1"."""
    earlier: dict[Any, str] = {}
    for name in columns:
        occasion = _occasion(name)
        is_release = occasion and starts is not None and occasion[0] in starts
        if name.removesuffix(".1") in earlier.values() and not is_release:
            occasion = _occasion(name.removesuffix(".1"))
        if occasion in earlier:
            text = f"{table.source}: {quoted([earlier[occasion], name])} are of one occasion."
            raise InputError(f'{text} Merge them, or name their states as in "2002:adult".')
        earlier[occasion] = name


def _require_filled(table: Table, column: str) -> None:
    table.refuse_rows((table.frame[column] == "").to_numpy(), "it is empty. Fill it.", column)


def _counts(table: Table, column: str, is_impossible: Bools | bool = False) -> Ints:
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
            _require_filled(table, column)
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
