"""A table with a header: the column that plays each role, and the rows that are kept."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError, choices, counted, listed
from estim.notes import Caution, Note
from estim.readers.tables.findings import Finding, Review, about_file, quoted, toml
from estim.readers.tables.grid import as_text
from estim.readers.tables.numbers import distinct_texts, is_missing, state_names, to_numbers

NO_HEADER = "(?!)"

# In the index of a table made of several parts, each part starts at a multiple of this.
PART = 100_000_000
Columns = Mapping[str, str | Sequence[str]]
# For each column, a value or a list of values.
Selection = Mapping[str, Any]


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


class Table:
    """The rows of one or more files as categorical text, indexed by their number in the file.

    `roles` are the columns that a reader looks for, and `given` those that have been named or
    found. Whatever is skipped or set aside is added to `notes`.
    """

    def __init__(
        self, frame: pd.DataFrame, source: str, roles: Mapping[str, Role], notes: Iterable[str] = ()
    ) -> None:
        self.frame, self.source, self.roles, self.notes = frame, source, roles, list(notes)
        self.has_header = True
        self.titles: list[str] = []
        self.given: dict[str, str] = {}
        self.review = Review(source, self.notes, None)
        # The name of each file or sheet, and the header of each column there, with its unit.
        self.parts = [source]
        self.headers: list[dict[str, str]] = [{name: name for name in frame.columns}]
        # These columns come from a table of traits, and say nothing about the row's sighting.
        self.joined: set[str] = set()
        # These columns make up a name, and so are never traits that change.
        self.name_parts: list[str] = []
        # By key, such as "leave_out", the values that the user selected in each column.
        self.selected: dict[str, dict[str, list[str]]] = {}
        # The rows that were dropped by "where" or "leave_out", with that key and its column.
        self.dropped: list[tuple[str, str, pd.DataFrame]] = []

    def header_like(self, name: str) -> str | None:
        """The column with a name, in any letter case."""
        if name in self.frame.columns:
            return name
        matches = [header for header in self.frame if letters_of(str(header)) == letters_of(name)]
        return str(matches[0]) if len(matches) == 1 else None

    def column_named(self, name: str) -> str:
        if (header := self.header_like(name)) is None:
            advice = choices(name, self.frame.columns)
            raise InputError(f'{self.source} has no column "{name}". {advice}')
        return header

    def candidates(self, role: str, loosely: bool = False) -> list[str]:
        """The columns that could play a role, by the best of its patterns that fits any."""
        if role in self.given:
            return [self.given[role]]
        patterns = self.roles[role] if loosely else self.roles[role][:2]
        free = [name for name in self.unused() if name not in self.joined or role == "birth_year"]
        return next(filter(None, (fitting(pattern, free) for pattern in patterns)), [])

    def find(self, role: str, loosely: bool = False) -> str | None:
        """The column that plays a role, if any does."""
        matches = self.candidates(role, loosely)
        if len(matches) > 1:
            raise InputError(
                f"{self.source}: the {role} could be in any of the columns {listed(matches)}. "
                f'Say which, as in columns = {{ {role} = "{matches[0]}" }}.'
            )
        if matches:
            self.given[role] = matches[0]
        return self.given.get(role)

    def has(self, role: str, loosely: bool = False) -> bool:
        """Whether any column could play a role, without claiming it."""
        return bool(self.candidates(role, loosely))

    def require(self, role: str) -> str:
        if (name := self.find(role, loosely=True)) is None:
            raise InputError(
                f"{self.source}: no column was recognised as the {role}. Its columns are "
                f'{listed(self.frame.columns, 20)}. Name it with columns = {{ {role} = "..." }}.'
            )
        return name

    def unused(self) -> list[str]:
        return [name for name in self.frame.columns if name not in self.given.values()]

    def formula_names(self) -> dict[str, str]:
        """The unused columns by the names that formulas know them by: "Body mass" is Body_mass."""
        headers = self.unused()
        names = [re.sub(r"\W+", "_", header).strip("_") for header in headers]
        usable = {name for name in names if name.isidentifier() and names.count(name) == 1}
        return {name: header for name, header in zip(names, headers, strict=True) if name in usable}

    def matching(self, pattern: str) -> list[str]:
        """The table's own unused columns whose simplified header fits a pattern."""
        return fitting(pattern, (name for name in self.unused() if name not in self.joined))

    def note(self, code: str, text: str) -> None:
        self.notes.append(about_file(Note, code, self.source, text))

    def caution(self, code: str, text: str) -> None:
        self.notes.append(about_file(Caution, code, self.source, text))

    def doubt(
        self, column: str, values: Sequence[str], text: str, remedy: str, *, serious: bool
    ) -> None:
        """Report a `Finding`."""
        self.review.report(Finding(column, values, text, remedy, serious))

    def line(self, key: str, column: str, values: Sequence[str]) -> str:
        """The line that selects some values, along with those that the key selects already."""
        selected = dict(self.selected.get(key, {}))
        selected[column] = [*dict.fromkeys([*selected.get(column, ()), *values[:40]])]
        return f"{key} = {toml({c: v[0] if len(v) == 1 else v for c, v in selected.items()})}"

    def note_columns(self) -> None:
        read = listed(f'{role} from "{name}"' for role, name in self.given.items())
        self.note("columns_read", f"read {read}.")

    @property
    def part_of_rows(self) -> Ints:
        return np.asarray(self.frame.index // PART)

    def row_labels(self, rows: Any = slice(None)) -> list[str]:
        """Name some rows: "row 3", or in a table of several files "a.csv, row 3"."""
        if len(self.parts) == 1:
            return [f"row {number}" for number in self.frame.index[rows]]
        return [f"{self.parts[n // PART]}, row {n % PART}" for n in self.frame.index[rows]]

    def name_rows(self, rows: Any) -> str:
        """Name the first few of some rows: "rows 3, 4, 9"."""
        numbers = self.frame.index[rows]
        phrases = []
        for part in (parts := np.unique(numbers // PART))[:3]:
            within = numbers[numbers // PART == part] % PART
            of_file = f" of {self.parts[part]}" if len(self.parts) > 1 else ""
            phrases.append(f"{'rows' if len(within) > 1 else 'row'} {listed(within, 5)}{of_file}")
        return "; ".join(phrases) + ("; and others" if len(parts) > 3 else "")

    def place(self, position: int, column: str | None = None) -> str:
        part, row = divmod(int(self.frame.index[position]), PART)
        return f"{self.parts[part]}, row {row}" + (f', column "{column}"' if column else "")

    def refuse_rows(self, wrong: Bools, fault: str, column: str | None = None) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()), column)}: {fault}")

    def refuse_cells(self, wrong: Bools, column: str, fault: str) -> None:
        """Raise an error that quotes the first wrong cell of a column, if there is one."""
        if wrong.any():
            self.refuse_rows(wrong, f'"{self.frame[column].iloc[wrong.argmax()]}" {fault}', column)

    def set_aside(self, rows: Bools | pd.Series, why: str, severity: type[Note] = Caution) -> None:
        """Remove some rows and count them. `why` completes "3 rows ..."."""
        if not (rows := np.asarray(rows)).any():
            return
        if rows.all():
            raise InputError(f"{self.source} has only rows {why}. Check the columns being read.")
        count = counted(int(rows.sum()), "row")
        text = f"set aside {count} {why} ({self.name_rows(rows)})."
        self.notes.append(about_file(severity, "rows_set_aside", self.source, text))
        self.frame = self.frame[~rows]

    def set_aside_missing(self, *columns: str | None) -> None:
        for column in filter(None, columns):
            self.set_aside(is_missing(self.frame[column]), f'with no value for "{column}"')

    def texts(self, column: str, rows: Any) -> list[str]:
        """The distinct texts that some rows have in a column."""
        return distinct_texts(self.frame[column].iloc[rows])[1]

    def distinct_cells(self, columns: Sequence[str]) -> tuple[Ints, list[str]]:
        """The `distinct_texts` of several columns together, read row by row."""
        return distinct_texts(pd.Series(self.frame[list(columns)].to_numpy(dtype=object).ravel()))

    def numbers(self, column: str) -> Floats:
        def of_rows(rows: Ints) -> Floats:
            texts = self.frame[column].iloc[rows]
            return to_numbers(texts, lambda position: self.place(rows[position], column))

        return self.by_part(of_rows)

    def by_part(self, read: Callable[[Ints], Floats]) -> Floats:
        """Read the rows of each file apart, since each may have a decimal mark of its own."""
        rows = np.arange(len(self.frame))
        parts = np.split(rows, np.flatnonzero(np.diff(self.part_of_rows)) + 1)
        return np.concatenate([read(part) for part in parts])

    def whole_numbers(self, column: str, *, least: int, most: int = 10**9) -> Ints:
        values = self.numbers(column)
        valid = (values == np.round(values)) & (least <= values) & (values <= most)
        wanted = f"a whole number from {least:,} to {most:,}"
        self.refuse_cells(~valid, column, f"is not {wanted}. Correct it.")
        return values.astype(np.int64)

    def amounts(self, column: str, *, positive: bool = False, most: float = np.inf) -> Floats:
        values = self.numbers(column)
        if positive:
            valid, wanted = values > 0, "a number above 0"
        else:
            valid = values >= 0
            wanted = "a probability from 0 to 1" if most == 1 else "a number, 0 or more"
        self.refuse_cells(~valid | (values > most), column, f"is not {wanted}. Correct it.")
        return values

    def keep_where(self, name: str, wanted: Any) -> None:
        column = self.column_named(name)
        present = list(self.frame[column].unique())
        # Any letter case will do, unless the column has the value in just that case.
        by_case = {folded(text): text for text in present}
        values = [v if v in present else by_case.get(folded(v), v) for v in as_texts(wanted)]
        for value in values:
            if value not in present:
                raise self._no_row_has(value, column, present)
        self.selected.setdefault("where", {})[column] = values
        keys = set(map(folded, values))
        if others := [text for text in present if text not in values and folded(text) in keys]:
            self.caution(
                "values_left_out", f'"{column}" also has {listed(others)}, which where leaves out.'
            )
        outside = ~self.frame[column].isin(values).to_numpy()
        self.dropped.append(("where", column, self.frame[outside]))
        self.set_aside(outside, f'where "{column}" is not {listed(values)}', Note)

    def leave_out(self, name: str, unwanted: Any) -> None:
        rows = self.select("leave_out", name, unwanted)
        column = self.column_named(name)
        self.dropped.append(("leave_out", column, self.frame[rows]))
        self.set_aside(rows, f'where "{column}" is {listed(as_texts(unwanted))}', Note)

    def select(self, key: str, name: str, wanted: Any) -> Bools:
        """The rows that have one of some values in a column, in any letter case."""
        column, values = self.column_named(name), as_texts(wanted)
        codes, present = distinct_texts(self.frame[column])
        keys = np.array([folded(text) for text in present], dtype=object)
        known = set(keys)
        if absent := [value for value in values if folded(value) not in known]:
            if len(absent) == len(values):
                raise self._no_row_has(absent[0], column, present)
            self.caution(
                "absent_values", f'{key} names {quoted(absent)}, which no row has in "{column}".'
            )
        self.selected.setdefault(key, {})[column] = values
        return np.asarray(pd.Index(keys).isin([folded(value) for value in values]))[codes]

    def _no_row_has(self, value: str, column: str, present: list[str]) -> InputError:
        advice = choices(value, present)
        return InputError(f'{self.source}: no row has "{value}" in "{column}". {advice}')


def as_texts(wanted: Any) -> list[str]:
    """A value or a list of values, as the texts of cells."""
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    return [as_text(value) for value in (wanted if many else [wanted])]


def folded(text: str) -> str:
    """What the spellings of one value share: "Dead" is "dead", and "2.0" is "2"."""
    return state_names([text])[0].casefold() if text.endswith("0") else text.casefold()
