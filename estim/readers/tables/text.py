"""Opening a file: the one place where bytes become text, or the cells of a workbook's sheet."""

import codecs
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from estim.messages import Caution, InputError, choices, listed

FilePath = str | os.PathLike[str]

MOST_BYTES = 2_000_000_000
_STRAY = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MOST_SHEET_CELLS, MOST_UNPACKED = 50_000_000, 1_000_000_000
_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)([0-9]+)["'][^>]*(?<!/)>""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is not an ordinary file. Save its contents in one.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(
                f"{path.name} is over the limit of 2 GB. Keep only the columns needed."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None


def without_comments(text: str, source: str) -> str:
    """Text without its /* comments */, which may span lines. The lines keep their numbers."""
    advice = "Write comments as /* ... */."
    kept = []
    opened = 0
    line = 1
    for part in re.split(r"(/\*|\*/)", text):
        if part == "*/" and not opened:
            raise InputError(f'{source}, line {line}: "*/" has no partner. {advice}')
        if opened or part == "/*":
            opened = 0 if part == "*/" else opened or line
            part = " " + "\n" * part.count("\n")
        kept.append(part)
        line += part.count("\n")
    if opened:
        raise InputError(f'{source}, line {opened}: "/*" has no partner. {advice}')
    return "".join(kept)


def opening(path: Path) -> str:
    """The ASCII characters with which a file starts, in any encoding."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as stream:
            return stream.read(20_000).replace(b"\0", b"").decode("ascii", "ignore")
    except OSError:
        return ""


def read_text(path: Path) -> tuple[str, list[str]]:
    """The text of a file with its lines ended by "\\n", and a note if its encoding was guessed."""
    data = read_bytes(path)
    notes = []
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path.name} is damaged {encoding} text. Save it again.") from None
        # Lines pasted into a UTF-8 file must not make a second animal of an accented name.
        mixed = data.decode("utf-8", "surrogateescape")
        strays = len(_STRAY.findall(mixed))
        if len(mixed) - len(mixed.encode("ascii", "ignore")) < 2 * strays:
            mixed = data.decode("ascii", "surrogateescape")
        # The five bytes that Windows-1252 leaves out keep distinct characters.
        text = _STRAY.sub(
            lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "backslashreplace"), mixed
        )
        notes.append(
            f"{path.name} is not all UTF-8, and was read as Windows-1252 where it is not. "
            "If accented names look wrong, save it as UTF-8."
        )
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file. Save it as CSV or as an .xlsx workbook.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{path.name} is empty. Check that it was saved whole.")
    return text, notes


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
        sizes = {title: one.height * one.width for title, one in sheets.items() if one.height}
        if name is not None and name not in sizes:
            raise InputError(f'{path.name} has no filled sheet "{name}". {choices(name, sizes)}')
        # A cover sheet is small beside the data.
        large = (title for title in sizes if 10 * sizes[title] >= max(sizes.values()))
        chosen = name or next(large, None)
        rows = sheets[chosen].to_python(skip_empty_area=False) if chosen else []
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        fault = f"{path.name} is not a readable workbook ({error})."
        raise InputError(f"{fault} Save it again.") from None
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
