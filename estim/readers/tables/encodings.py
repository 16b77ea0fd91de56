"""Bytes to text: by a byte-order mark, by the encoding given, as UTF-8, or by a guessed code
page."""

import codecs
import re
import unicodedata
from itertools import islice, pairwise

from estim.messages import InputError
from estim.notes import Caution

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


def decode(data: bytes, source: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding was guessed."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if known is None and data[:400].count(0) > len(data[:400]) / 4:
        known = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8"), []
    except LookupError:
        raise InputError(
            f'encoding is "{encoding}", which is not known. Give a name such as "utf-8", '
            '"windows-1252", "windows-1250" or "mac-roman".'
        ) from None
    except UnicodeError as error:
        if known is None:
            return _guess(data, source)
        if known == encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            fault = f"{source}, line {line} is not {encoding} text."
            raise InputError(f"{fault} Correct the encoding, or leave it out.") from None
        raise InputError(
            f"{source} is not text, or is damaged {known} text. Save it again as CSV."
        ) from None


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
    page = _WESTERN if is_mixed and _is_partly_utf8(words) else _code_page(sample, old_mac)
    if page == _WESTERN:
        if not is_mixed:
            mixed = data.decode("ascii", "surrogateescape")
        # The five bytes that Windows-1252 leaves out keep distinct characters.
        text = _STRAY.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(page, "backslashreplace"), mixed
        )
    else:
        text = data.decode(page, "backslashreplace")
    example = re.search(r"[^\W\d]{0,20}[^\x00-\x7f]+[^\W\d]{0,20}", text[:1_000_000])
    note = (
        f"{source} is not all UTF-8, and was read as {page.title()} where it is not"
        + (f', as in "{example[0][:40]}"' if example else "")
        + '. If that looks wrong, name its encoding, as in encoding = "windows-1250".'
    )
    garbled = _oddities(sample, page) and not is_mixed
    return text, [Caution(note) if garbled else note]


def _is_partly_utf8(words: dict[bytes, None]) -> bool:
    return any(not _STRAY.search(word.decode("utf-8", "surrogateescape")) for word in words)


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
        pairs = pairwise(letters)
        count += (
            (len(letters) > 1 and not letters.isalpha())
            or "\ufffd" in letters
            or "HALFWIDTH" in scripts
            or (latin and len(scripts) > 1)
            or any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairs)
            or any(
                a.isupper() and not a.isascii() and b.islower() for a, b in pairwise(letters[1:])
            )
            or (latin and bool(re.search(r"[^\x00-\x7f]{4}", letters)))
        )
    return count
