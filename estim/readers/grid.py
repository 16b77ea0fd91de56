"""A text table, a workbook or a DataFrame as a grid of trimmed text, before any interpretation."""

import csv
import datetime
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estim.messages import Caution, InputError, listed
from estim.readers.text import FilePath, read_bytes, read_text

Source = FilePath | pd.DataFrame

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_DELIMITERS = "\t;,|"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, by their number in the file. A DataFrame's header is row 0 and
    its rows count from 1."""

    source: str
    rows: dict[int, list[str]]
    notes: list[str]


def read_grid(source: Source) -> Grid:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        cells = [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]
        return _grid("the DataFrame", dict(enumerate(cells)), [])
    try:
        path = Path(source)
    except TypeError:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a file's path or a DataFrame."
        ) from None
    if path.suffix.lower() in WORKBOOKS:
        return _read_workbook(path)
    text, notes = read_text(path)
    return _grid(path.name, _split(text, path.name), notes)


def _grid(source: str, rows: dict[int, list[Any]], notes: list[str]) -> Grid:
    texts = {number: [as_text(cell) for cell in row] for number, row in rows.items()}
    filled = {number: row for number, row in texts.items() if any(row)}
    if not filled:
        raise InputError(f"{source} is empty. Check that it was saved whole.")
    return Grid(source, filled, notes)


def as_text(cell: Any) -> str:
    """A cell as a person would have typed it: 3.0 is "3", and a missing value is empty."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\xa0", " ")
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    if (
        isinstance(cell, float | np.floating)
        and float(cell).is_integer()
        and abs(float(cell)) < 1e15
    ):
        return str(int(cell))
    return str(cell)


def _read_workbook(path: Path) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(path)))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except CalamineError as error:
        raise InputError(
            f"{path.name} is not a readable workbook ({error}). Save it again."
        ) from None
    used = [name for name, sheet in sheets.items() if sheet.height]
    notes: list[str] = []
    if len(used) > 1:
        notes.append(
            Caution(f'{path.name}: only the sheet "{used[0]}" was read, not {listed(used[1:])}.')
        )
    rows = sheets[used[0]].to_python(skip_empty_area=False) if used else []
    return _grid(path.name, dict(enumerate(rows, 1)), notes)


def _split(text: str, name: str) -> dict[int, list[str]]:
    if declared := re.match(r"\"?sep=(.)\"?\n", text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            # A quote left open swallows the rows after it, which would vanish in silence.
            swallowed = (cell.split("\n")[1:] for cell in row if "\n" in cell)
            if any(part.count(delimiter) >= max(len(row) - 1, 1) for p in swallowed for part in p):
                raise csv.Error("a quotation mark is not closed")
            rows[line], line = row, reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Check the quotation marks.") from None
    return rows


def _find_delimiter(text: str) -> str:
    """The delimiter that cuts the most lines into one number of fields."""
    lines = [line for line in text.split("\n", 300)[:300] if line.strip()]

    def regularity(delimiter: str) -> float:
        unquoted = (re.sub(r'"[^"]*"', "x", line) for line in lines)
        if delimiter == " ":
            widths = Counter(len(line.split()) for line in unquoted)
        else:
            widths = Counter(line.count(delimiter) + 1 for line in unquoted)
        del widths[1]
        # Rows cut short still count for something: they hold the delimiter.
        return (max(widths.values(), default=0) + widths.total()) / (2 * len(lines))

    scores = {delimiter: regularity(delimiter) for delimiter in _DELIMITERS}
    # A comma wins only clearly, because it may be the decimal mark.
    best = max(scores, key=lambda delimiter: scores[delimiter] - 0.1 * (delimiter == ","))
    if scores[best] >= 0.4:
        return best
    return " " if regularity(" ") >= 0.7 else ","
