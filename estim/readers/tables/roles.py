"""The role of a column, weighed from its header and from what it holds."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.readers.tables.numbers import MISSING, is_missing, is_number

NO_HEADER = "(?!)"
# Whether the cells of a column could be those of a role.
Holds = Callable[["pd.Series[str]"], bool]

# With fewer rows, the cells cannot show that a column holds no names.
_FEW_ROWS = 20
_YEAR = re.compile(r"(1[6-9]|2[01])[0-9]{2}([.,]0+| *[-/–] *[0-9]{2}|[-/–][0-9]{4})?")
is_date = re.compile(
    r"([0-9]{1,4}[-/. ]+([0-3]?[0-9]|[^\W\d]{3,9})[-/., ]+([0-9]{1,2}|[0-9]{4})"
    r"|(19|20)[0-9]{2}-?[01][0-9](-?[0-3][0-9])?"
    r"|[0-9]{1,2}[^\W\d]{3}[0-9]{2,4}|[^\W\d]{3,9}[-. ]+([0-9]{1,2},? )?[0-9]{4})([T ].*)?"
).fullmatch
_COPY = re.compile(r" \([0-9]+\)$")
is_whole = re.compile(r"[-−]?[0-9]+([.,]0+)?").fullmatch


def mostly(test: Callable[[str], object]) -> Holds:
    """Whether most of the values in a column pass a test. The others may be slips."""

    def holds(cells: "pd.Series[str]") -> bool:
        values = np.asarray(cells.unique()[:200], dtype=object)
        passed = [bool(test(text)) for text in values if text.lower() not in MISSING]
        return 2 * sum(passed) > len(passed)

    return holds


numbers = mostly(is_number)
whole_numbers = mostly(is_whole)
dates = mostly(is_date)
_fractions = mostly(lambda text: is_number(text) and not is_whole(text))


def anything(cells: "pd.Series[str]") -> bool:
    return True


def names(cells: "pd.Series[str]") -> bool:
    """A name is no measurement or date. Many rows have one, and names outnumber stages."""
    is_other = cells.nunique() < 5 or filled(cells) < 0.3 or _fractions(cells) or dates(cells)
    return len(cells) < _FEW_ROWS or not is_other


def repeat(cells: "pd.Series[str]") -> bool:
    return len(cells) < _FEW_ROWS or bool(cells[~is_missing(cells)].duplicated().any())


def filled(cells: "pd.Series[str]") -> float:
    """The share of the rows that have a value. In a long table it is that of an even sample."""
    return float(1 - is_missing(cells.iloc[:: 1 + len(cells) // 5000]).mean())


class Role(NamedTuple):
    """How the column of a role is known: by patterns of its simplified header, and by its cells.

    `usual` headers are the best, then `fallback` ones. `loose` looks for a word within a header,
    and counts only for a column that is needed. A header that fits `perhaps` is never taken, but is
    asked about. At each step, only columns that pass `holds` count.
    """

    usual: str
    fallback: str = NO_HEADER
    loose: str = NO_HEADER
    holds: Holds = anything
    perhaps: str = NO_HEADER

    def best(self, frame: pd.DataFrame, headers: list[str], loosely: bool) -> list[str]:
        """The columns with the best header among those that hold the role. If none does, a usual
        header still counts, so that its reader can name the cell that is wrong. Among equal
        headers, a column with many gaps gives way to a full one."""
        for pattern in (self.usual, self.fallback, self.loose if loosely else NO_HEADER):
            if found := [name for name in fitting(pattern, headers) if self.holds(frame[name])]:
                shares = [filled(frame[name]) for name in found] if found[1:] else [1.0]
                return [name for at, name in enumerate(found) if shares[at] >= 0.8 * max(shares)]
        return fitting(self.usual, headers)

    def possible(self, frame: pd.DataFrame, headers: list[str]) -> list[str]:
        """The columns that hold the role and have any of its headers, the best first."""
        patterns = (self.usual, self.fallback, self.loose, self.perhaps)
        found = dict.fromkeys(name for pattern in patterns for name in fitting(pattern, headers))
        return [name for name in found if self.holds(frame[name])]

    def agree(self, first: "pd.Series[str]", second: "pd.Series[str]") -> bool:
        """Whether two columns give one answer. Names need only tell nearly the same rows apart."""
        if self.holds is names:
            pairs = len(pd.DataFrame({"first": first, "second": second}).drop_duplicates())
            return pairs <= 1.02 * min(first.nunique(), second.nunique())
        return np.array_equal(first.to_numpy(), second.to_numpy())


def with_word(words: str, unless: str = NO_HEADER) -> str:
    """The pattern of a header that has one of some words, and none of some others."""
    return rf"(?!(\w*_)?({unless})(_|$))(\w*_)?({words})(_\w*)?"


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
    """The headers that fit a pattern, without the number that tells two of one name apart."""
    return [name for name in headers if re.fullmatch(pattern, simplify(_COPY.sub("", name)))]


# A year or a date with one of these words is not that of the row.
OTHER_EVENTS = (
    r"birth|born|hatch\w*|death|died|dead|age|last|first|final|entry|entered|exit|depart\w*|day|days"
    r"|next|previous|prev|naissance|nacimiento|nascimento"
)
YEAR = Role(
    r"year|years|yr|year_of|annees?|an|anos?|anio|jahr|yyyy|rok",
    r"(?!day_)\w+_year|occasion|session|time",
    with_word(r"[a-z]*year(of)?|yr|annee|ano|anio|jahr", unless=f"{OTHER_EVENTS}|[0-9]+"),
    mostly(lambda text: _YEAR.fullmatch(text) or re.fullmatch(r"[0-4]?[0-9]{1,2}([.,]0+)?", text)),
)

_ID = r"id|no|nr|num|number|code|name|numero|codigo"
_ANIMAL = (
    r"animal|individual|indiv|ind|bird|female|tag|ring|band|individu|individuo|bague|anillo|anilha"
    r"|femelle|hembra|femea"
)
_MARK = r"(pit|ear)?tag|pit|ring|band|collar|transponder|(micro)?chip|marca"
# A mark, a name or a number with one of these words is not that of the row's animal.
_NOT_ANIMAL = (
    r"date|year|size|type|status|lost|loss|mother|father|mom|dam|sire|mate|partner|site|plot|grid"
    r"|trap|net|nest|box|station|location|colony|group|territory|survey|visit|session|event|sample"
    r"|record|row|obs|observer|observation|species|common|scientific|photo|capture|study|project"
    r"|brood|litter|pair|family|plate|transect|days|age|mass|weight|length|freq\w*|count"
)
ANY_NAME = with_word(r"\w+", unless=_NOT_ANIMAL)
ANIMAL = Role(
    rf"({_ANIMAL})(_?({_ID}))?|({_ID})_(d[eoua]l?_)?({_ANIMAL})",
    rf"(unique_?)?id|id_({_ID})|name|mark|collar(_?({_ID}))?|nom|nombre|nome|identifiant|identificador",
    rf"(?={with_word(_MARK, unless=f'{_NOT_ANIMAL}|colou?rs?')})(\w*_)?({_MARK})(_({_ID}))?",
    names,
    with_word(rf"[a-z]*id|name|code|toes?|flag|{_MARK}|{_ANIMAL}", unless=_NOT_ANIMAL),
)
