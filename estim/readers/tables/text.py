"""Opening a file: the one place where its bytes are read, and where they become text.

A format that is not a table is named, so that it is not refused as damaged text. Text is decoded by
its byte-order mark, by the encoding given, as UTF-8, or else by a guessed code page.
"""

import codecs
import io
import os
import re
import unicodedata
from itertools import islice, pairwise
from pathlib import Path

from estim.messages import InputError
from estim.notes import Caution, Note

FilePath = str | os.PathLike[str]

MOST_BYTES = 2_000_000_000

_EXPORT = "Export the table as CSV."
_UNPACK = "Unpack it first."
_BY_OPENING = {
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"....Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"[\x03\x30\x83\x8b\xf5][^\0][\x01-\x0c][\x01-\x1f]...\0": ("a dBase table", _EXPORT),
    rb"PAR1[\x00-\x1f]": ("a Parquet file", _EXPORT),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("a NetCDF or HDF5 file", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": ("a Stata file", _EXPORT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _EXPORT),
    rb"MATLAB [57]\.": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"\0\0\x27\x0a": ("a shapefile", "Export its table of attributes as CSV."),
    rb"%PDF-": ("a PDF document", "Copy its table into a workbook."),
    rb"\{\\rtf": ("a rich-text document", "Save it as plain text."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a picture", "Type its table in."),
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("compressed", _UNPACK),
    rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html|table)": (
        "a web page",
        "Download the data themselves, or open it in a spreadsheet and save it as CSV.",
    ),
    rb"(\xef\xbb\xbf)?\s*<\?xml": ("an XML file", _EXPORT),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': ("a JSON file", _EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Download the file itself."),
}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN, _MAC = "windows-1252", "mac-roman"
_OTHER_CODE_PAGES = (
    *(_MAC, "windows-1250", "iso-8859-2", "cp850", "windows-1251", "windows-1253"),
    *("cp932", "gb18030", "cp949", "big5"),
)
_STRAY = re.compile("[\udc80-\udcff]")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_MOST_WORDS = 300
# These signs can stand beside a letter in any language.
_PUNCTUATION = "’‘“”„«»–—…·°ºªµ²´±×€†\xa0"


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is not an ordinary file. Save its contents in one.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path.name} is over the limit of 2 GB. Keep only what is needed.")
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
    text = re.sub(r"(?s)/\*.*?(\*/|\Z)", _blanked, text)
    if stray := re.search(r"/\*|\*/", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise InputError(f'{source}, line {line}: "{stray[0]}" has no partner. Write /* ... */.')
    return text


def _blanked(comment: re.Match[str]) -> str:
    return " " + "\n" * comment[0].count("\n") if comment[1] else comment[0]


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
    for pattern, (name, advice) in _BY_OPENING.items():
        if re.match(pattern, data[:400], re.DOTALL):
            raise InputError(f"{source} is {name}, which estim does not read. {advice}")
    text, notes = decode(data, source, encoding)
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as CSV or as an .xlsx workbook.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{source} is empty. Check that it was saved whole.")
    return text, notes


def decode(data: bytes, source: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding was guessed."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if known is None and data[:400].count(0) > len(data[:400]) / 4:
        known = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8"), []
    except LookupError:
        advice = 'Give a name such as "utf-8", "windows-1252", "windows-1250" or "mac-roman".'
        raise InputError(f'encoding is "{encoding}", which is not known. {advice}') from None
    except UnicodeError as error:
        if known is None:
            return _guess(data, source)
        if known == encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            fault = f"{source}, line {line} is not {encoding} text."
            raise InputError(f"{fault} Correct the encoding, or leave it out.") from None
        raise InputError(f"{source} is not text, or is damaged {known}. Save it as CSV.") from None


def _guess(data: bytes, source: str) -> tuple[str, list[str]]:
    # Lines pasted into a UTF-8 file must not make a second animal of an accented name.
    mixed = data.decode("utf-8", "surrogateescape")
    is_mixed = len(mixed) - len(mixed.encode("ascii", "ignore")) >= 2 * len(_STRAY.findall(mixed))
    accents = islice(re.finditer(rb"[\x80-\xff]+", data), 10 * _MOST_WORDS)
    words = {
        word[0]: None
        for accent in accents
        for word in _WORD.finditer(data, max(accent.start() - 30, 0), accent.end() + 30)
        if word.start() <= accent.start() < word.end()
    }
    sample = b" ".join(list(words)[:_MOST_WORDS])
    old_mac = b"\r" in data and b"\n" not in data
    has_utf8 = any(not _STRAY.search(word.decode("utf-8", "surrogateescape")) for word in words)
    page = _WESTERN if is_mixed and has_utf8 else _code_page(sample, old_mac)

    def in_page(raw: bytes) -> str:
        return raw.decode(page, "backslashreplace")  # Bytes that the page lacks stay distinct.

    if page == _WESTERN and is_mixed:
        text = _STRAY.sub(lambda byte: in_page(byte[0].encode("utf-8", "surrogateescape")), mixed)
    else:
        text = in_page(data)
    example = re.search(r"[^\W\d]{0,20}[^\x00-\x7f]+[^\W\d]{0,20}", text[:1_000_000])
    template = "{source} is not all UTF-8, and was read as {encoding} where it is not"
    if example:
        template += ', as in "{example}"'
    template += '. If that looks wrong, name its encoding, as in encoding = "windows-1250".'
    severity = Caution if _oddities(sample, page) and not is_mixed else Note
    fields = {"source": source, "encoding": page.title(), "example": example and example[0][:40]}
    return text, [severity("encoding_guessed", template, **fields)]


def _code_page(sample: bytes, old_mac: bool) -> str:
    """Windows-1252 is by far the commonest, and stands unless it garbles some word. A few names are
    too little for a statistical guess, so that only ranks the pages that garble the fewest."""
    if old_mac and re.search(rb"[\x80-\x9f]", sample) and not _oddities(sample, _MAC):
        return _MAC
    if not (western := _oddities(sample, _WESTERN)):
        return _WESTERN
    from charset_normalizer import from_bytes

    oddities = {page: _oddities(sample, page) for page in _OTHER_CODE_PAGES}
    if (fewest := min(oddities.values())) >= western:
        return _WESTERN
    pages = {codecs.lookup(page).name: page for page in oddities if oddities[page] == fewest}
    best = from_bytes(sample, cp_isolation=list(pages)).best()
    first = next(iter(pages.values()))
    return pages.get(codecs.lookup(best.encoding).name, first) if best and best.coherence else first


def _oddities(sample: bytes, page: str) -> int:
    """Count the words that no language would write so."""
    count = 0
    for word in sample.decode(page, "replace").split(" "):
        letters = word.strip("¿¡£").translate(dict.fromkeys(map(ord, _PUNCTUATION)))
        if len(letters) <= 2 and letters.endswith("³"):  # cubic metres
            continue
        scripts = {unicodedata.name(letter, "?").split()[0] for letter in letters}
        latin = "LATIN" in scripts
        pairs = list(pairwise(letters))
        count += (
            (len(letters) > 1 and not letters.isalpha())
            or "\ufffd" in letters
            or "HALFWIDTH" in scripts
            or (latin and len(scripts) > 1)
            or any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairs)
            or any(a.isupper() and not a.isascii() and b.islower() for a, b in pairs[1:])
            or (latin and bool(re.search(r"[^\x00-\x7f]{4}", letters)))
        )
    return count
