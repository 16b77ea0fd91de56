"""Cutting lines of text into cells, and finding the separator that does so."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from estim.messages import InputError

_USUAL = "\t;,|"
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 400


def separated(text: str, separator: str | None) -> tuple[str, str]:
    """Return the text, ready to be cut, and its separator: that given, declared or found."""
    if declared := re.match(r"\"?sep=(.)\"?\n", text):
        text = text[declared.end() - 1 :]
    if separator is None:
        separator = declared[1] if declared else _find_separator(text)
    separator = _NAMES.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\n\r' or not separator.isascii():
        raise InputError(
            f'separator is {separator!r}. Give one character, such as ";", or "tab" or "space".'
        )
    if separator == " ":
        text = re.sub(r"(?m)^ *# +|^ +| +$", "", text.replace("\t", " "))
        if " (" in text:  # The unit in "rain (mm)" is not a column.
            text = re.sub(r"(?<=[^\W\d]) (?=\([^()\s]*\))", "\xa0", text)
    return text, separator


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def split_rows(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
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
    sample = (line for line in islice(_lines(text), _SAMPLE_LINES) if line.strip())
    lines = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    later = lines[len(lines) // 2 :] if len(lines) >= 8 else lines
    for some, enough in ((later, 0.7), (later[-8:], 0.95), (lines, 0.4)):
        scores = {separator: _regularity(some, separator) for separator in _USUAL}
        # A comma wins only clearly, because it may be the decimal mark.
        best = max(scores, key=lambda separator: scores[separator] - 0.1 * (separator == ","))
        if scores[best] >= enough:
            return "," if scores[","] >= scores[best] and _is_within_cells(best, lines) else best
        if (
            scores[best] < 0.4
            and _regularity(some, " ") >= max(enough, 0.7)
            and not re.search("[\t;]", lines[0])
        ):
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
