"""One sheet of a workbook, after making sure that it fits in memory."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from estim.messages import Caution, InputError, choices, listed
from estim.readers.tables.text import read_bytes

MOST_SHEET_CELLS, MOST_UNPACKED = 50_000_000, 1_000_000_000
_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)([0-9]+)["'][^>]*(?<!/)>""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def is_workbook(path: Path) -> bool:
    """Judge by the first bytes, since text is often saved as ".xls" and workbooks get renamed."""
    try:
        with path.open("rb") as stream:
            return stream.read(4) in _SIGNATURES
    except OSError:
        return path.suffix.lower() in _SUFFIXES


def read_sheet(path: Path, name: str | None) -> tuple[list[list[Any]], list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook

    data = read_bytes(path)
    try:
        if data.startswith(b"PK"):
            _check_size(zipfile.ZipFile(io.BytesIO(data)), path.name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        sizes = {
            title: sheet.height * sheet.width for title, sheet in sheets.items() if sheet.height
        }
        if name is not None and name not in sizes:
            raise InputError(f'{path.name} has no filled sheet "{name}". {choices(name, sizes)}')
        # A cover sheet is small beside the data.
        chosen = name or next(
            (title for title in sizes if 10 * sizes[title] >= max(sizes.values())), None
        )
        rows = sheets[chosen].to_python(skip_empty_area=False) if chosen else []
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise InputError(
            f"{path.name} is not a readable workbook ({error}). Save it again."
        ) from None
    if name is not None or not (others := [title for title in sizes if title != chosen]):
        return rows, []
    text = f'only the sheet "{chosen}" was read, not {listed(others)}. Choose one with sheet.'
    return rows, [Caution(f"{path.name}: {text}")]


def _check_size(archive: zipfile.ZipFile, source: str) -> None:
    """A sheet is held as a full rectangle, so one stray far cell can exhaust the memory."""
    if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
        raise InputError(f"{source} unpacks to more than 1 GB. Save the sheet as CSV.")
    for name in archive.namelist():
        if name.endswith(".bin") and "worksheets" in name:
            raise InputError(f"{source} is a binary workbook. Save it as .xlsx or CSV.")
        if name == "content.xml" or (name.startswith("xl/") and name.endswith(".xml")):
            with archive.open(name) as stream:
                rows, columns = (_ods_extent if name == "content.xml" else _xlsx_extent)(stream)
            if rows * columns > MOST_SHEET_CELLS:
                raise InputError(
                    f"{source} has a sheet that reaches row {rows:,} and column {columns:,}, and "
                    f"the limit is {MOST_SHEET_CELLS:,} cells. Delete stray cells, or "
                    "save it as CSV."
                )


def _xlsx_extent(stream: IO[bytes]) -> tuple[int, int]:
    rows = 0
    letters = {b"A"}
    tail = b""
    while chunk := stream.read(1 << 22):
        if cells := _FILLED_CELL.findall(tail + chunk):
            names, numbers = zip(*cells, strict=True)
            rows = max(rows, *map(int, set(numbers)))
            letters = letters | set(names)
        tail = chunk[-200:]
    last = max(letters, key=lambda name: (len(name), name))
    return rows, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))


def _ods_extent(stream: IO[bytes]) -> tuple[int, int]:
    row = rows = columns = 0
    for _, element in ElementTree.iterparse(stream):
        if element.tag == f"{_TABLE}table":
            row = 0
        elif element.tag == f"{_TABLE}table-row":
            row = row + int(element.get(f"{_TABLE}number-rows-repeated", 1))
            column = 0
            for cell in element:
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                    rows, columns = max(rows, row), max(columns, column)
            element.clear()
    return rows, columns
