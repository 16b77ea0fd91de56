"""The roles that columns play, and the headers that they are known by."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

NO_HEADER = "(?!)"


class Role(NamedTuple):
    """Patterns for the simplified headers of a column. `fallback` counts only if `usual` finds
    none. `loose` looks for a word within a header, and counts only for a column that is needed."""

    usual: str
    fallback: str = NO_HEADER
    loose: str = NO_HEADER


def with_word(words: str, unless: str = NO_HEADER) -> str:
    """The pattern of a header that has one of some words, and none of some others."""
    return rf"(?!(\w*_)?({unless})(_|$))(\w*_)?({words})(_\w*)?"


# A year or a date with one of these words is not that of the row.
OTHER_EVENTS = (
    r"birth|born|hatch\w*|death|died|dead|age|last|first|final|entry|entered|exit|depart\w*|day|days|naissance"
    r"|nacimiento|nascimento"
)
YEAR = Role(
    r"year|years|yr|year_of|annees?|an|anos?|anio|jahr|yyyy|rok",
    r"(?!day_)\w+_year|occasion|session|time",
    with_word(r"[a-z]*year(of)?|yr|annee|ano|anio|jahr", unless=OTHER_EVENTS),
)


@lru_cache(maxsize=20_000)
def simplify(header: str) -> str:
    """A header in lower case without accents or punctuation: "Rain (mm)" is "rain_mm"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)
    letters = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", "".join(letters).lower()).strip("_")


def letters_of(header: str) -> str:
    """What two spellings of one header share."""
    return simplify(header).replace("_", "")


def fitting(pattern: str, headers: Iterable[str]) -> list[str]:
    return [header for header in headers if re.fullmatch(pattern, simplify(header))]
