"""Text, a sheet, an R object or a DataFrame as a grid of trimmed text, not yet interpreted."""

import csv
import datetime
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note
from estim.readers.tables.findings import about_file
from estim.readers.tables.r_data import is_r_data, r_tables, with_local_dates
from estim.readers.tables.text import FilePath, as_lines, file_name, read_bytes
from estim.readers.tables.workbooks import Workbook, is_workbook

MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 20_000_000, 5000, 200_000_000
# Invisible characters are dropped, and hard spaces and wide digits become ordinary ones.
_PLAIN: dict[int, str] = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"), "")
_PLAIN |= {0xA0: " "} | {0xFF10 + digit: str(digit) for digit in range(10)}
_HEAD_ROWS = 200
_LONG_TEXT = 100_000
Rows = Iterable[tuple[int, Sequence[Any]]]
Source = FilePath | pd.DataFrame
Sheets = str | Sequence[str] | None

_USUAL = "\t;,|"
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 400
_LINE = re.compile(r".*\n|.+")


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, by their number in the file. A DataFrame's header is row 0 and
    its rows count from 1. The columns of `cells` are categorical, so that each distinct text is
    dealt with once. `head` has the first rows, each as long as it is in the file.

    `sheet` is the name of the sheet or the R object. `separator` is that of a text file, and
    `quoted` says whether its first two lines both start with a quotation mark, as R's do.
    """

    source: str
    cells: pd.DataFrame
    head: dict[int, list[str]]
    notes: list[str]
    sheet: str | None = None
    separator: str | None = None
    quoted: bool = False


def read_grids(
    source: Source, sheet: Sheets = None, separator: str | None = None, encoding: str | None = None
) -> list[Grid]:
    """The grid of a text file or a DataFrame, or of each sheet or R object that is asked for."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path or a DataFrame.")
    data, name = b"", "the DataFrame"
    if not isinstance(source, pd.DataFrame):
        data, name = read_bytes(Path(source)), file_name(Path(source))
    grids = []
    if is_workbook(data):
        book = Workbook(data, name)
        titles, notes = _choose_sheets(book.sizes, sheet, name, "sheet")
        for title in titles:
            rows = list(enumerate(book.rows(title), 1))
            grids.append(replace(_grid(name, _collect(rows, name), rows, notes), sheet=title))
    elif is_r_data(data):
        frames = r_tables(data, name, encoding)
        sizes = {title: frame.size for title, frame in frames.items()}
        titles, notes = _choose_sheets(sizes, sheet, name, "table")
        for title in titles:
            frame, said = with_local_dates(frames[title])
            zones = [about_file(Note, "no_time_zone", name, text) for text in said]
            grids.append(replace(_from_frame(frame, name), notes=[*notes, *zones], sheet=title))
    elif sheet is not None:
        raise InputError(f"sheet applies to a workbook or an R file, and not to {name}. Remove it.")
    elif isinstance(source, pd.DataFrame):
        frame = source.reset_index(allow_duplicates=True) if any(source.index.names) else source
        grids.append(_from_frame(frame, name))
    else:
        grids.append(_from_text(data, name, separator, encoding))
    return grids


def _choose_sheets(
    sizes: Mapping[str, int], wanted: Sheets, source: str, kind: str
) -> tuple[list[str], list[str]]:
    """Return the titles to read, and a caution if the choice was not the user's."""
    if not sizes:
        raise InputError(f"{source} is empty. Check that it was saved whole.")
    if wanted is None:
        # A cover sheet is small beside the data.
        chosen = next(title for title in sizes if 10 * sizes[title] >= max(sizes.values()))
        if not (others := [title for title in sizes if title != chosen]):
            return [chosen], []
        text = f'only the {kind} "{chosen}" was read, not {listed(others)}.'
        advice = 'Choose one or several with sheet, or all with sheet = "*".'
        return [chosen], [about_file(Caution, "sheet_chosen", source, f"{text} {advice}")]
    titles = []
    for name in map(str, wanted if isinstance(wanted, list | tuple) else [wanted]):
        fitting = [title for title in sizes if name in (title, title.rpartition("$")[2])]
        fitting = fitting or [title for title in sizes if fnmatchcase(title, name)]
        if not fitting:
            raise InputError(f'{source} has no filled {kind} "{name}". {choices(name, sizes)}')
        titles += fitting
    if not titles:
        raise InputError(f"sheet is an empty list. Choose from: {listed(sizes, 20)}.")
    return list(dict.fromkeys(titles)), []


def _from_text(data: bytes, source: str, separator: str | None, encoding: str | None) -> Grid:
    text, notes = as_lines(data, source, encoding)
    text, separator = _separated(text, separator)
    _check_size(source, text.count("\n"), 1)
    cells = _parse_quickly(text, separator, source) if len(text) > _LONG_TEXT else None
    if cells is None:
        cells = _collect(_split_rows(text, separator, source), source)
    grid = _grid(source, cells, _split_rows(text, separator, source), notes)
    quoted = text.startswith('"') and text.startswith('"', text.find("\n") + 1)
    return replace(grid, separator=separator, quoted=quoted)


def as_text(cell: Any) -> str:
    """A cell as a person would have typed it: 3.0 is "3", and a missing value is empty."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:19].replace("T", " ").removesuffix(" 00:00:00")
    is_whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return str(int(cell)) if is_whole and abs(float(cell)) < 1e15 else str(cell)


def categorical(codes: np.ndarray, texts: Sequence[str]) -> pd.Categorical:
    """A column from each row's position among some texts, which need not be distinct."""
    recode, distinct = pd.factorize(np.array(texts, dtype=object))
    return pd.Categorical.from_codes(recode[codes], pd.Index(distinct, dtype=object))


def _column(codes: np.ndarray, distinct: Iterable[Any]) -> pd.Categorical:
    """Build a column from each row's position in `distinct`, where −1 is an empty cell."""
    return categorical(codes, [*map(as_text, distinct), ""])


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


def _from_frame(frame: pd.DataFrame, source: str) -> Grid:
    _check_size(source, *frame.shape)
    columns = {}
    for number, (name, column) in enumerate(frame.items()):
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # cells such as lists
            codes, distinct = pd.factorize(column.map(str))
        columns[number] = _column(np.append(len(distinct), codes), [*distinct, name])
    rows = [list(frame.columns), *frame[: 2 * _HEAD_ROWS].to_numpy(dtype=object).tolist()]
    # The labels 0, 1, 2 that pandas gives to unnamed columns are no header.
    unnamed = int(isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0)
    return _grid(source, pd.DataFrame(columns)[unnamed:], list(enumerate(rows))[unnamed:], [])


def _collect(rows: Rows, source: str) -> pd.DataFrame:
    """Turn rows of any lengths into columns."""
    by_number = dict(rows)
    _check_size(source, len(by_number), max(map(len, by_number.values()), default=0))
    columns = {}
    for number, cells in enumerate(zip_longest(*by_number.values(), fillvalue="")):
        texts = [cell if type(cell) is str else as_text(cell) for cell in cells]
        columns[number] = _column(*pd.factorize(np.array(texts, dtype=object)))
    return pd.DataFrame(columns, list(by_number))


def _parse_quickly(text: str, separator: str, source: str) -> pd.DataFrame | None:
    """Parse with pandas. Return None for ragged rows and multi-line cells, which lose their row."""
    width = max(len(row) for _, row in islice(_split_rows(text, separator, source), 300))
    lines = text.count("\n") + (not text.endswith("\n"))
    _check_size(source, lines, width)
    as_typed: Any = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
    layout: Any = {"sep": separator, "names": range(width), "skipinitialspace": True}
    try:
        raw = pd.read_csv(io.BytesIO(text.encode()), header=None, **layout, **as_typed)
    except ValueError:
        return None
    if len(raw) != lines:
        return None
    columns = {n: _column(*pd.factorize(column.to_numpy())) for n, column in raw.items()}
    return pd.DataFrame(columns, pd.RangeIndex(1, lines + 1))


def _separated(text: str, separator: str | None) -> tuple[str, str]:
    """Return the text, ready to be cut, and its separator: that given, declared or found."""
    if declared := re.match(r"\"?sep=(.)\"?\n", text):
        text = text[declared.end() - 1 :]
    if separator is None:
        separator = declared[1] if declared else _find_separator(text)
    separator = _NAMES.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\n\r' or not separator.isascii():
        raise InputError(f'separator is {separator!r}. Give one character, "tab" or "space".')
    if separator == " ":
        text = re.sub(r"(?m)^ *# +|^ +| +$", "", text.replace("\t", " "))
        if " (" in text:  # The unit in "rain (mm)" is not a column.
            text = re.sub(r"(?<=[^\W\d]) (?=\([^()\s]*\))", "\xa0", text)
    return text, separator


def _split_rows(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line[0] for line in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quote left open swallows the rows after it, which would vanish in silence.
            if reader.line_num > line:
                swallowed = (part for cell in row for part in cell.split("\n")[1:])
                if any(part.count(separator) >= max(len(row) - 1, 1) for part in swallowed):
                    raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Check the quotation marks.") from None


def _find_separator(text: str) -> str:
    """The separator that cuts the most lines into one number of fields. The later lines are tried
    first, since the earlier ones may be a preamble."""
    sample = (line[0] for line in islice(_LINE.finditer(text), _SAMPLE_LINES) if line[0].strip())
    lines = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    later = lines[len(lines) // 2 :] if len(lines) >= 8 else lines
    for some, enough in ((later, 0.7), (later[-8:], 0.95), (lines, 0.4)):
        scores = {separator: _regularity(some, separator) for separator in _USUAL}
        # A comma wins only clearly, because it may be the decimal mark.
        best = max(scores, key=lambda separator: scores[separator] - 0.1 * (separator == ","))
        if scores[best] >= enough:
            return "," if scores[","] >= scores[best] and _is_within_cells(best, lines) else best
        is_spaced = _regularity(some, " ") >= max(enough, 0.7) and not re.search("[\t;]", lines[0])
        if scores[best] < 0.4 and is_spaced:
            return " "
    return " " if _regularity(lines, " ") >= 0.7 else ","


def _regularity(lines: list[str], separator: str) -> float:
    widths = Counter(len(line.split(None if separator == " " else separator)) for line in lines)
    del widths[1]
    # Rows cut short still count for something: they hold the separator.
    return (max(widths.values(), default=0) + widths.total()) / (2 * len(lines) or 1)


def _is_within_cells(mark: str, lines: list[str]) -> bool:
    """Whether a mark that most rows have, such as the bar in the colour rings GX|RM, is missing
    from a header that is cut by commas as the rows are."""
    first = next(number for number, line in enumerate(lines) if mark in line)
    if first == 0 or lines[first - 1].count(",") != lines[first].count(","):
        return False
    return "," in lines[first] and bool(re.search("[0-9]", lines[first]))
