"""The sheets of a workbook as rows of cells, with the cells that hold a spreadsheet error."""

import io
import posixpath
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import IO, Any
from xml.etree import ElementTree

from estim.messages import InputError

MOST_SHEET_CELLS, MOST_UNPACKED = 50_000_000, 1_000_000_000
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)([0-9]+)["'][^>]*(?<!/)>""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_KIND = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_RELATION = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
# The records of an .xls file that start a sheet, hold an error, and hold a formula that gave one.
_XLS_SHEET = re.compile(rb"\x09\x08\x10\x00\x00\x06\x10\x00")
_XLS_ERROR = re.compile(
    rb"(?s)\x05\x02\x08\x00(....)..(.)\x01|\x06\x00..(....)..\x02\x00(.)\x00\x00\x00\xff\xff"
)
_XLS_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_XLS_CODES[42] = "#N/A"

# A row and a column, both counted from 0, and the error that the cell shows.
ErrorCell = tuple[int, int, str]


def is_workbook(data: bytes) -> bool:
    """Judge by the first bytes, since text is often saved as ".xls" and workbooks get renamed."""
    return data.startswith(_SIGNATURES)


class Workbook:
    def __init__(self, data: bytes, source: str) -> None:
        from python_calamine import CalamineWorkbook

        self._data, self._source = data, source
        with self._reading():
            self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
            if self._archive:
                _check_contents(self._archive, source)
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            self._sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}

    @property
    def sizes(self) -> dict[str, int]:
        """The number of cells in each sheet that has any."""
        return {title: one.height * one.width for title, one in self._sheets.items() if one.height}

    def rows(self, title: str) -> list[list[Any]]:
        """Calamine gives an error as an empty cell, which would be read as "not seen"."""
        with self._reading():
            rows: list[list[Any]] = self._sheets[title].to_python(skip_empty_area=False)
            for row, column, error in self._errors(title):
                if row < len(rows) and column < len(rows[row]) and rows[row][column] == "":
                    rows[row][column] = error
        return rows

    def _errors(self, title: str) -> Iterator[ErrorCell]:
        if self._archive is None:
            return _xls_errors(self._data, list(self._sheets).index(title), len(self._sheets))
        if "content.xml" in self._archive.namelist():
            return _ods_errors(self._archive.read("content.xml"), title)
        return _xlsx_errors(self._archive, title)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        from python_calamine import CalamineError

        try:
            yield
        except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
            fault = f"{self._source} is not a readable workbook ({error})."
            raise InputError(f"{fault} Save it again.") from None


def _xlsx_errors(archive: zipfile.ZipFile, title: str) -> Iterator[ErrorCell]:
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    target = next(targets.get(s.get(_RELATION), "") for s in sheets if s.get("name") == title)
    name = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    xml = archive.read(name) if name in archive.namelist() else b""
    if not re.search(rb""" t=["']e["']""", xml):
        return
    for _, cell in ElementTree.iterparse(io.BytesIO(xml)):
        if cell.get("t") == "e" and (at := re.fullmatch(r"([A-Z]+)([0-9]+)", cell.get("r", ""))):
            error = cell.findtext("{*}v") or "#N/A"
            yield int(at[2]) - 1, _column_number(at[1].encode()) - 1, error
        elif cell.tag.endswith("}row"):
            cell.clear()


def _ods_errors(xml: bytes, title: str) -> Iterator[ErrorCell]:
    if b'value-type="error"' not in xml:
        return
    for name, rows, columns, cell in _ods_cells(io.BytesIO(xml)):
        if name == title and cell.get(_ODS_KIND) == "error":
            yield from product(rows, columns, ["".join(cell.itertext())])


def _ods_cells(stream: IO[bytes]) -> Iterator[tuple[str | None, range, range, Any]]:
    """Each filled cell, after its sheet and the rows and columns over which it is repeated."""
    title, rows = None, range(0)
    for event, element in ElementTree.iterparse(stream, ("start", "end")):
        if element.tag == f"{_TABLE}table" and event == "start":
            title, rows = element.get(f"{_TABLE}name"), range(0)
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            height = int(element.get(f"{_TABLE}number-rows-repeated", 1))
            rows, columns = range(rows.stop, rows.stop + height), range(0)
            for cell in element:
                width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                columns = range(columns.stop, columns.stop + width)
                if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                    yield title, rows, columns, cell
            element.clear()


def _xls_errors(data: bytes, number: int, sheets: int) -> Iterator[ErrorCell]:
    """Spreadsheets write the sheets of an .xls file one after another."""
    starts = [match.start() for match in _XLS_SHEET.finditer(data)]
    if len(starts) == sheets:
        for match in _XLS_ERROR.finditer(data, starts[number], [*starts, len(data)][number + 1]):
            place, code = filter(None, match.groups())
            if code[0] in _XLS_CODES:
                row, column = struct.unpack("<HH", place)
                yield row, column, _XLS_CODES[code[0]]


def _check_contents(archive: zipfile.ZipFile, source: str) -> None:
    """A sheet is held as a full rectangle, so one stray far cell can exhaust the memory."""
    names = archive.namelist()
    if "word/document.xml" in names:
        raise InputError(f"{source} is a Word document. Copy its table into a workbook.")
    if "content.xml" not in names and not any(name.startswith("xl/workbook") for name in names):
        raise InputError(f"{source} is a zip archive, not a workbook. Unpack it first.")
    if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
        raise InputError(f"{source} unpacks to more than 1 GB. Save the sheet as CSV.")
    for name in names:
        if name.endswith(".bin") and "worksheets" in name:
            raise InputError(f"{source} is a binary workbook. Save it as .xlsx or CSV.")
        if name == "content.xml" or (name.startswith("xl/") and name.endswith(".xml")):
            with archive.open(name) as stream:
                rows, columns = (_ods_extent if name == "content.xml" else _xlsx_extent)(stream)
            if rows * columns > MOST_SHEET_CELLS:
                raise InputError(
                    f"{source} has a sheet that reaches row {rows:,} and column {columns:,}, and "
                    f"the limit is {MOST_SHEET_CELLS:,} cells. Delete stray cells, or save as CSV."
                )


def _xlsx_extent(stream: IO[bytes]) -> tuple[int, int]:
    rows, letters, tail = 0, {b"A"}, b""
    while chunk := stream.read(1 << 22):
        if cells := _FILLED_CELL.findall(tail + chunk):
            names, numbers = map(set, zip(*cells, strict=True))
            rows, letters = max(rows, *map(int, numbers)), letters | names
        tail = chunk[-200:]
    return rows, max(map(_column_number, letters))


def _ods_extent(stream: IO[bytes]) -> tuple[int, int]:
    ends = [(0, 0), *((rows.stop, columns.stop) for _, rows, columns, _ in _ods_cells(stream))]
    return max(row for row, _ in ends), max(column for _, column in ends)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
