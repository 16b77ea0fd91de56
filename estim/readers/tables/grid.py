"""A text table, a workbook or a DataFrame as a grid of trimmed text, before any interpretation."""

import csv
import datetime
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.messages import InputError
from estim.readers.tables.text import FilePath, is_workbook, read_sheet, read_text

MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 20_000_000, 5000, 200_000_000
_DELIMITERS = "\t;,|"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_HEAD_ROWS = 40
_BATCH_ROWS = 20_000
_LONG_TEXT = 100_000
Rows = Iterable[tuple[int, Sequence[Any]]]


class Sheet(NamedTuple):
    path: FilePath
    name: str


Source = FilePath | pd.DataFrame | Sheet


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, by their number in the file. A DataFrame's header is row 0 and
    its rows count from 1. The columns of `cells` are categorical, so that each distinct text is
    dealt with once. `head` has the first rows, each as long as it is in the file."""

    source: str
    cells: pd.DataFrame
    head: dict[int, list[str]]
    notes: list[str]


def on_sheet(source: Any, sheet: str | None) -> Any:
    if sheet is None:
        return source
    if not isinstance(source, str | Path) or not is_workbook(Path(source)):
        raise InputError("sheet applies to a workbook only. Remove it.")
    return Sheet(source, str(sheet))


def read_grid(source: Source) -> Grid:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source.reset_index() if any(source.index.names) else source)
    name, sheet = source if isinstance(source, Sheet) else (source, None)
    try:
        path = Path(name)
    except TypeError:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a file's path or a DataFrame."
        ) from None
    if is_workbook(path):
        rows, notes = read_sheet(path, sheet)
        return _grid(path.name, _collect(enumerate(rows, 1), path.name), enumerate(rows, 1), notes)
    text, notes = read_text(path)
    if declared := re.match(r"\"?sep=(.)\"?\n", text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    _check_size(path.name, text.count("\n"), 1)
    cells = _parse_quickly(text, delimiter, path.name) if len(text) > _LONG_TEXT else None
    if cells is None:
        cells = _collect(_split(text, delimiter, path.name), path.name)
    return _grid(path.name, cells, _split(text, delimiter, path.name), notes)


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
    is_whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return str(int(cell)) if is_whole and abs(float(cell)) < 1e15 else str(cell)


def _column(codes: np.ndarray, distinct: Iterable[Any]) -> pd.Categorical:
    """Build a column from each row's position in `distinct`, where −1 is an empty cell."""
    recode, texts = pd.factorize(np.array([*map(as_text, distinct), ""], dtype=object))
    return pd.Categorical.from_codes(recode[codes], pd.Index(texts, dtype=object))


def _grid(source: str, cells: pd.DataFrame, rows: Rows, notes: list[str]) -> Grid:
    filled = np.zeros(len(cells), dtype=bool)
    for _, column in cells.items():
        filled |= (column != "").to_numpy()
    if not filled.any():
        raise InputError(f"{source} is empty. Check that it was saved whole.")
    texts = ((number, [as_text(cell) for cell in row]) for number, row in rows)
    head = dict(islice((row for row in texts if any(row[1])), _HEAD_ROWS))
    return Grid(source, cells if filled.all() else cells[filled], head, notes)


def _check_size(source: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{source} is too large: the limits are {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns "
            f"and {MOST_CELLS:,} cells. Keep only the rows and columns that are needed."
        )


def _from_frame(frame: pd.DataFrame) -> Grid:
    _check_size("the DataFrame", *frame.shape)
    columns = {}
    for number, (name, column) in enumerate(frame.items()):
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # cells such as lists
            codes, distinct = pd.factorize(column.map(str))
        columns[number] = _column(np.append(len(distinct), codes), [*distinct, name])
    rows = [list(frame.columns), *frame[: 10 * _HEAD_ROWS].to_numpy(dtype=object).tolist()]
    return _grid("the DataFrame", pd.DataFrame(columns), enumerate(rows), [])


def _collect(rows: Rows, source: str) -> pd.DataFrame:
    """Turn rows into columns, a batch at a time, so that memory grows only with distinct texts."""

    def encode(column: Sequence[Any], codes: dict[str, int]) -> np.ndarray:
        texts = (cell if type(cell) is str else as_text(cell) for cell in column)
        return np.array([codes.setdefault(text, len(codes)) for text in texts], np.int32)

    known: list[dict[str, int]] = []  # For each column, this holds the code of each text.
    batches = []
    numbers = []
    rows = iter(rows)
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines, cells = zip(*batch, strict=True)
        numbers.append(np.array(lines))
        known += [{} for _ in range(max(map(len, cells)) - len(known))]
        _check_size(source, lines[-1], len(known))
        batches.append(list(map(encode, zip_longest(*cells, fillvalue=""), known)))
    columns = {}
    for n, codes in enumerate(known):
        pairs = zip(batches, numbers, strict=True)
        parts = [coded[n] if n < len(coded) else np.full(len(at), -1) for coded, at in pairs]
        columns[n] = _column(np.concatenate(parts), codes)
    return pd.DataFrame(columns, np.concatenate(numbers) if numbers else None)


def _parse_quickly(text: str, delimiter: str, source: str) -> pd.DataFrame | None:
    """Parse with pandas. Return None for ragged rows and multi-line cells, which lose their row."""
    width = max(len(row) for _, row in islice(_split(text, delimiter, source), 300))
    lines = text.count("\n") + (not text.endswith("\n"))
    _check_size(source, lines, width)
    try:
        raw = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    if len(raw) != lines:
        return None
    columns = {n: _column(*pd.factorize(column.to_numpy())) for n, column in raw.items()}
    return pd.DataFrame(columns, pd.RangeIndex(1, lines + 1))


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quote left open swallows the rows after it, which would vanish in silence.
            if reader.line_num > line:
                swallowed = (part for cell in row for part in cell.split("\n")[1:])
                if any(part.count(delimiter) >= max(len(row) - 1, 1) for part in swallowed):
                    raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Check the quotation marks.") from None


def _find_delimiter(text: str) -> str:
    """The delimiter that cuts the most lines into one number of fields."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in islice(_lines(text), 300) if line.strip()]

    def regularity(delimiter: str) -> float:
        widths = Counter(len(line.split(None if delimiter == " " else delimiter)) for line in lines)
        del widths[1]
        # Rows cut short still count for something: they hold the delimiter.
        return (max(widths.values(), default=0) + widths.total()) / (2 * len(lines) or 1)

    scores = {delimiter: regularity(delimiter) for delimiter in _DELIMITERS}
    # A comma wins only clearly, because it may be the decimal mark.
    best = max(scores, key=lambda delimiter: scores[delimiter] - 0.1 * (delimiter == ","))
    if scores[best] >= 0.4:
        return best
    return " " if regularity(" ") >= 0.7 else ","
