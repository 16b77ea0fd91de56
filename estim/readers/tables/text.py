"""Opening a file: the one place where bytes become text."""

import codecs
import io
import os
import re
from pathlib import Path

from estim.messages import InputError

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
    parts = re.split(r"(/\*|\*/)", text)
    kept = []
    opened = 0
    line = 1
    for part in parts:
        if part == "*/" and not opened:
            raise InputError(
                f'{source}, line {line}: "*/" has no partner. Write comments as /* ... */.'
            )
        if opened or part == "/*":
            opened = 0 if part == "*/" else opened or line
            part = " " + "\n" * part.count("\n")
        kept.append(part)
        line += part.count("\n")
    if opened:
        raise InputError(
            f'{source}, line {opened}: "/*" has no partner. Write comments as /* ... */.'
        )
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
