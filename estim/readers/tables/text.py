"""Opening a file: the one place where its bytes are read, and where they become text."""

import io
import os
import re
from pathlib import Path

from estim.messages import InputError
from estim.readers.tables.encodings import decode
from estim.readers.tables.formats import refuse_other_formats

FilePath = str | os.PathLike[str]

MOST_BYTES = 2_000_000_000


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
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read ({reason}). Check the path.") from None


def file_name(path: Path) -> str:
    """A file's name as text that can be written out, even if it was not saved as UTF-8."""
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), path.name)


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
    except (OSError, ValueError):
        return ""


def read_text(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text of a file with its lines ended by "\\n", and a note if its encoding was guessed."""
    return as_lines(read_bytes(path), file_name(path), encoding)


def as_lines(data: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    refuse_other_formats(data, source)
    text, notes = decode(data, source, encoding)
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as CSV or as an .xlsx workbook.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{source} is empty. Check that it was saved whole.")
    return text, notes
