"""Reading projection matrices."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Bools, Floats
from estim.lifecycle import MOST_STAGES
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note, Stages, announce, joined_list
from estim.readers.tables.grid import Grid, Sheets, Source, read_grids
from estim.readers.tables.numbers import MISSING, is_number, to_numbers
from estim.readers.tables.roles import letters_of
from estim.readers.tables.sources import matching_files
from estim.vital_rates import VitalRates

Fertility = Mapping[Any, Sequence[Any]] | Sequence[str | int]


@checked
def read_matrix(
    source: Source | np.ndarray | Sequence[Any] | Mapping[Any, Any],
    *,
    fertility: Fertility | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> VitalRates:
    """Read a projection matrix, whose columns are the stages at t and rows the stages at t + 1.

    Parameters
    ----------
    source
        A table with or without stage names, or an array. Several matrices, one for each year or
        kind of year, are a pattern such as "years/*.csv", a list, or a dict by name.
    fertility
        Which cells are births: a list of rows, or for each row the columns. By default the whole
        first row. This leaves λ alone, but decides life expectancy, R0 and generation time.
    sheet, separator, encoding
        As for `read_histories`. Several sheets are several matrices, named by their sheets.

    Examples
    --------
    >>> import estim
    >>> rates = estim.read_matrix([[0, 2.0], [0.3, 0.6]])
    >>> round(estim.project(rates).lambda_, 3)
    1.131
    """
    named = _grids(_sources(source), sheet, separator, encoding)
    grids = list(named.values())
    read = [_read_cells(grid) for grid in grids]
    stages, name = read[0][0], grids[0].source
    for grid, (others, _) in zip(grids, read, strict=True):
        if others != stages:
            fault = f"{grid.source} has the stages {listed(others)}, but {name} {listed(stages)}."
            raise InputError(f"{fault} Give all the matrices the same stages in the same order.")
    matrices = np.array([cells for _, cells in read])
    notes = [note for grid in grids for note in grid.notes]
    origin = f"The matrix in {name}"
    if len(grids) > 1:
        name = origin = f"The mean of {len(grids)} matrices ({name} to {grids[-1].source})"
    births = _fertility_cells(fertility, stages, name)
    survivors = np.where(births, 0, matrices)
    if fertility is None:
        text = 'The first row, "{stage}", was read as births, and the rest as survival.'
        notes.append(Note("first_row_is_births", text, stage=stages[0]))
    if fertility is None and (corner := float(matrices[:, 0, 0].mean())) > 0:
        text = (
            'The cell from "{stage}" to itself ({value:.4g}) was counted as births. If it is '
            "survival, list the birth cells with fertility: λ stays the same, but life "
            "expectancy, R0 and generation time change."
        )
        notes.append(Caution("corner_counted_as_births", text, stage=stages[0], value=corner))
    over: list[str] = []
    for stage, total in zip(stages, survivors.sum(axis=1).max(axis=0), strict=True):
        if total > 1 + 1e-9:
            over.append(Stages(stage, "" if over else "stage", quoted=True) + f" ({total:.6g})")
    if over:
        text = (
            "{source}: survival sums to more than 1 in {stages}. Check for rounding, for births "
            "outside the fertility cells, and for a transposed matrix."
        )
        notes.append(Caution("survival_over_one", text, source=name, stages=joined_list(over)))
    announce(notes)
    return VitalRates.from_matrices(
        stages, survivors, matrices - survivors, years=list(named), origin=origin, notes=notes
    )


def _grids(
    sources: dict[str, Source], sheet: Sheets, separator: str | None, encoding: str | None
) -> dict[str, Grid]:
    named = {}
    for name, source in sources.items():
        grids = read_grids(source, sheet, separator, encoding)
        if len(grids) > 1:
            for grid in grids:
                title = str(grid.sheet).rpartition("$")[2]
                key = title if len(sources) == 1 else f"{name} {title}"
                named[key] = replace(grid, source=f"{grid.source} [{title}]")
        elif len(sources) > 1 and isinstance(source, pd.DataFrame):
            named[name] = replace(grids[0], source=f"matrix {name}")
        else:
            named[name] = grids[0]
    return named


def _sources(source: Any) -> dict[str, Source]:
    """Each matrix, by its name."""
    if isinstance(source, str | Path):
        source = matching_files(source)
    if isinstance(source, Sequence | np.ndarray) and len(source):
        if all(isinstance(one, str | Path) for one in source):
            stems = [Path(one).stem for one in source]
            names = stems if len(set(stems)) == len(stems) else map(str, source)
            return dict(zip(names, source, strict=True))
        if isinstance(source[0], pd.DataFrame) or np.ndim(source[0]) == 2:
            source = dict(enumerate(source, 1))
    if isinstance(source, Mapping) and source:
        first = next(iter(source.values()))
        if isinstance(first, str | Path | pd.DataFrame) or np.ndim(first) == 2:
            return {str(name): _as_source(one) for name, one in source.items()}
    return {"1": _as_source(source)}


def _as_source(source: Any) -> Source:
    if isinstance(source, str | Path):
        return source
    try:
        frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame(source)
    except (ValueError, TypeError):
        raise InputError(f"{source!r:.60} is no matrix. Give a file, or rows of numbers.") from None
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.set_axis(range(1, frame.shape[1] + 1), axis=1)
    if frame.shape[0] != frame.shape[1]:
        return frame
    names = frame.columns if isinstance(frame.index, pd.RangeIndex) else frame.index
    return frame.set_axis(pd.Index(names, name="stage"), axis=0)


def _read_cells(grid: Grid) -> tuple[list[str], Floats]:
    too_large = f"{grid.source} has more than {MOST_STAGES} stages. Check that it is a matrix."
    if max(grid.cells.shape) > MOST_STAGES + 10:
        raise InputError(too_large)
    used = np.flatnonzero((grid.cells != "").any().to_numpy())
    rows = grid.cells.to_numpy(dtype=object)[:, used[0] : used[-1] + 1].tolist()
    width = len(rows[0])
    while True:
        if rows[0] == [*(row[0] for row in rows[1:]), ""]:
            rows[0] = ["", *rows[0][:-1]]  # R leaves out the corner cell.
            break
        if len(rows) == 1 or all(rows[0][1:]) or any(map(is_number, rows[0])):
            break
        rows.pop(0)  # This row is a title.
    has_header, has_names = _find_stage_names(rows)
    header, body = rows[0][has_names:], rows[has_header:]
    size = len(body)
    if size != width - has_names:
        fault = f"{grid.source}: the matrix has {size} rows and {width - has_names} columns."
        raise InputError(f"{fault} Give one row and one column for each stage.")
    if size > MOST_STAGES:
        raise InputError(too_large)
    names = [row[0] for row in body] if has_names else None
    # R and pandas number the rows and the columns that have no names.
    if has_header and _are_numbered(header, "V") and (names or header[0] == "V1"):
        header = names or [str(n) for n in range(1, size + 1)]
    elif has_header and names and _are_numbered(names, "") and sorted(names) != sorted(header):
        names = None
    stages = header if has_header else names or [str(n) for n in range(1, size + 1)]
    if names and list(map(_as_r_names_it, names)) == list(map(_as_r_names_it, stages)):
        stages = names
    if not all(stages) or len(set(stages)) < size or (names and sorted(names) != sorted(stages)):
        both = f"the rows ({listed(names or stages)}) and the columns ({listed(stages)})"
        raise InputError(f"{grid.source}: {both} must name each stage once. Correct the names.")
    if names:
        body = [body[names.index(stage)] for stage in stages]

    def place(position: int) -> str:
        to, origin = divmod(position, size)
        return f'{grid.source}, row "{stages[to]}", column "{stages[origin]}"'

    cells = to_numbers(pd.Series([cell for row in body for cell in row[has_names:]]), place)
    if (wrong := ~(cells >= 0)).any():
        fault = "is negative" if cells[wrong.argmax()] < 0 else "is missing. Write 0 for none"
        raise InputError(f"{place(int(wrong.argmax()))}: the value {fault}.")
    return stages, cells.reshape(size, size)


def _are_numbered(names: list[str], prefix: str) -> bool:
    return any(names == [f"{prefix}{n + first}" for n in range(len(names))] for first in (0, 1))


def _as_r_names_it(stage: str) -> str:
    """R turns the header "1" into X1, and "small adult" into small.adult."""
    return re.sub(r"^x(?=[0-9])", "", letters_of(stage))


def _find_stage_names(rows: list[list[str]]) -> tuple[bool, bool]:
    """Return whether the first row, and whether the first column, holds the names of the stages.

    The rules for a table's header do not serve here. Stage names can be numbers, so the shape and
    the corner cell are the evidence.
    """
    top, left = rows[0], [row[0] for row in rows]
    corner = top[0] == "" or _is_word(top[0])
    if len(left) == len(top):
        repeated = left[1:] == top[1:] and len(set(top[1:])) == len(top) - 1
        are_names = repeated or all(map(_is_word, top[1:])) or (not top[0] and _could_name(top[1:]))
        both = len(top) > 1 and corner and are_names
        return both, both
    if corner and any(map(_is_word, top[1:])) and _is_word(left[-1]):
        return True, True
    extra_rows = len(left) - len(top)
    return extra_rows == 1 and _could_name(top), extra_rows == -1 and _could_name(left)


def _is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def _could_name(cells: list[str]) -> bool:
    """Whether cells are stage names: words, or stage numbers in a run."""
    return not any(map(is_number, cells)) or _are_numbered(cells, "")


def _fertility_cells(fertility: Fertility | None, stages: list[str], source: str) -> Bools:
    def position(stage: object) -> int:
        if str(stage) not in stages:
            advice = choices(stage, stages)
            raise InputError(f'{source}: fertility names "{stage}", which is not a stage. {advice}')
        return stages.index(str(stage))

    if not isinstance(fertility, Mapping):
        rows = [fertility] if isinstance(fertility, str) else fertility
        fertility = dict.fromkeys(stages[:1] if rows is None else rows, stages)
    births = np.zeros((len(stages), len(stages)), dtype=bool)
    for into, parents in fertility.items():
        parents = [parents] if isinstance(parents, str) else parents
        births[position(into), [position(parent) for parent in parents]] = True
    return births
