"""From what a user names, which may be several files or sheets, to one table."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from estim.messages import InputError, check_keys
from estim.readers.tables.findings import Review
from estim.readers.tables.grid import Grid, Sheets, Source, read_grids
from estim.readers.tables.header import read_body
from estim.readers.tables.numbers import is_number
from estim.readers.tables.roles import NO_HEADER, Role, simplify
from estim.readers.tables.stacking import combine_columns, stack
from estim.readers.tables.table import Columns, Selection, Table, as_texts, folded
from estim.readers.tables.totals import set_aside_totals

# A file, a pattern, or a file with keys of its own; or a list of these.
Sources = Source | Mapping[str, Any] | Sequence[Source | Mapping[str, Any]]
MOST_FILES = 2000
_ENTRY_KEYS = ("file", "columns", "where", "leave_out", "sheet", "separator", "encoding")
# These roles can be played by several columns together.
_COMPOUND_ROLES = ("animal", "session", "block", "troop")


class TableOptions(NamedTuple):
    """The keys that every table takes."""

    columns: Columns | None = None
    where: Selection | None = None
    leave_out: Selection | None = None
    sheet: Sheets = None
    separator: str | None = None
    encoding: str | None = None
    accept: str | Sequence[str] | None = None


def open_table(source: Sources, roles: Mapping[str, Role], options: TableOptions) -> Table:
    """Read the table, and keep the rows that `where` and `leave_out` allow."""
    table = read_table(source, roles, options)
    select_rows(table, options.where, options.leave_out)
    return table


def read_table(source: Sources, roles: Mapping[str, Role], options: TableOptions) -> Table:
    """Read and join all the parts. Only the `where` and `leave_out` of single files are applied."""
    check_keys(options.columns or {}, roles, "columns")
    loaded = []
    for entry in entries(source):
        saved = {key: entry.get(key, getattr(options, key)) for key in _ENTRY_KEYS[4:]}
        loaded += [(grid, entry) for grid in read_grids(entry["file"], **saved)]
    names = _part_names([grid for grid, _ in loaded])
    parts, named = [], set()
    for name, (grid, entry) in zip(names, loaded, strict=True):
        its_columns = entry.get("columns") or {}
        check_keys(its_columns, roles, f"{name}: columns")
        part = _as_table(grid, name, roles, options, entry)
        for role, headers in {**(options.columns or {}), **its_columns}.items():
            # Among several files, a header that one lacks is looked for by its role there.
            has_them = all(map(part.header_like, as_texts(headers)))
            if has_them or len(loaded) == 1 or role in its_columns:
                _name_role(part, role, as_texts(headers))
        named |= set(part.given)
        select_rows(part, entry.get("where"), entry.get("leave_out"))
        parts.append(part)
    table = parts[0] if len(parts) == 1 else stack(parts, [grid for grid, _ in loaded])
    for role, headers in (options.columns or {}).items():
        if role not in named:
            _name_role(table, role, as_texts(headers))
    table.review = Review(table.source, table.notes, options.accept)
    table.named = options.columns or {}
    return table


def select_rows(table: Table, where: Selection | None, leave_out: Selection | None) -> None:
    for key, selection in (("where", where), ("leave_out", leave_out)):
        if selection is not None and not isinstance(selection, Mapping):
            raise InputError(f'{key} is {selection!r}. Write, say, {key} = {{ site = "north" }}.')
    for name, unwanted in (leave_out or {}).items():
        table.leave_out(str(name), unwanted)
    for name, wanted in (where or {}).items():
        column = table.column_named(str(name))
        if (lacking := table.parts_without(column)) and column not in table.joined:
            text = f'{table.parts[lacking[0]]} has no column "{column}", so where would empty it.'
            advice = 'Give where to single files, as in { file = "...", where = { ... } },'
            raise InputError(f"{text} {advice} or name the file that has the column as traits.")
        table.keep_where(column, wanted)


def entries(source: Any, folder: Path | None = None) -> list[dict[str, Any]]:
    """Each file with its own keys. Patterns are expanded, and paths are taken from `folder`."""
    found = []
    for one in source if isinstance(source, list | tuple) else [source]:
        entry = dict(one) if isinstance(one, Mapping) else {"file": one}
        check_keys(entry, _ENTRY_KEYS, "A file with keys of its own")
        file = entry.get("file")
        if isinstance(file, pd.DataFrame):
            found.append(entry)
        elif isinstance(file, str | os.PathLike):
            found += [entry | {"file": path} for path in matching_files(file, folder)]
        else:
            raise InputError(f"Cannot read {file!r:.60} as a file. Give paths or DataFrames.")
    if not 0 < len(found) <= MOST_FILES:
        raise InputError(f"There are {len(found):,} files. Give from 1 to {MOST_FILES:,}.")
    return found


def matching_files(pattern: str | os.PathLike[str], folder: Path | None = None) -> list[Path]:
    """The file of that name, or else the files that fit it as a pattern."""
    path = (folder or Path()) / pattern
    if not glob.has_magic(str(pattern)) or os.path.exists(path):  # noqa: PTH110
        return [path]
    fitting = glob.glob(os.fspath(pattern), root_dir=folder)  # noqa: PTH207
    # Excel keeps a file that starts with ~$ beside each workbook that is open.
    paths = [(folder or Path()) / name for name in fitting if not Path(name).name.startswith("~$")]
    if not paths:
        raise InputError(f"{path}: no file fits this pattern. Check the folder and the ending.")
    return sorted(paths)


def _part_names(grids: list[Grid]) -> list[str]:
    """Files are told apart by their names, then by their sheets, then by their place in turn."""
    names = [grid.source for grid in grids]
    shared = {grid.source for grid in grids if grid.sheet and names.count(grid.source) > 1}
    names = [f"{g.source} [{g.sheet}]" if g.source in shared else g.source for g in grids]
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _as_table(
    grid: Grid, name: str, roles: Mapping[str, Role], options: TableOptions, entry: dict[str, Any]
) -> Table:
    named = [*(options.columns or {}).values(), *(entry.get("columns") or {}).values()]
    given = {simplify(header) for headers in named for header in as_texts(headers)}
    patterns = re.compile("|".join(pattern for role in roles.values() for pattern in role[:2]))

    def recognised(row: list[str]) -> int:
        names = (simplify(cell) for cell in row if cell and not is_number(cell))
        return sum(name in given or bool(patterns.fullmatch(name)) for name in names)

    table = read_body(grid, name, roles, recognised)
    table.review = Review(name, table.notes, options.accept)
    selections = (options.where, options.leave_out, entry.get("where"), entry.get("leave_out"))
    values = [v for one in selections if isinstance(one, Mapping) for v in one.values()]
    set_aside_totals(table, {folded(text) for value in values for text in as_texts(value)})
    return table


def _name_role(table: Table, role: str, headers: list[str]) -> None:
    if len(headers) != 1 and not (headers and role in _COMPOUND_ROLES):
        raise InputError(f"{table.source}: columns.{role} is {headers!r}. Give one header.")
    if headers == [""]:  # No column plays this role, whatever its header.
        table.roles = {**table.roles, role: Role(NO_HEADER)}
        return
    columns = [table.column_named(header) for header in headers]
    table.given[role] = columns[0] if len(columns) == 1 else combine_columns(table, columns)
    if role == "animal" and len(columns) > 1:
        table.name_parts = columns
