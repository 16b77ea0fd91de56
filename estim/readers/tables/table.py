"""A table with a header: the column that plays each role, and the rows that are kept."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError, choices, counted, listed
from estim.notes import Caution, Note
from estim.readers.tables import numbers
from estim.readers.tables.findings import Choice, Finding, Review, about_file, quoted, refusal
from estim.readers.tables.grid import as_text
from estim.readers.tables.numbers import distinct_texts, is_missing, state_names
from estim.readers.tables.roles import Role, anything, dates, fitting, letters_of

# In the index of a table made of several parts, each part starts at a multiple of this.
PART = 100_000_000
_OF_TRAITS = ("birth_year", "year_of_birth", "death_date")
Columns = Mapping[str, str | Sequence[str]]
# For each column, a value or a list of values.
Selection = Mapping[str, Any]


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
        # The `columns` that the user wrote.
        self.named: Columns = {}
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
        """The best columns for a role. Of several that would give one answer, only the first."""
        if role in self.given:
            return [self.given[role]]
        found = self.roles[role].best(self.frame, self._free(role), loosely)
        return [*found[:1], *self._rivals(role, found[0], found[1:])] if found else []

    def possible(self, role: str) -> list[str]:
        """The unused columns that could play a role, however weak their headers, the best first."""
        found = self.roles[role].possible(self.frame, self._free(role))
        return self._rivals(role, self.given[role], found) if role in self.given else found

    def _free(self, role: str) -> list[str]:
        return [name for name in self.unused() if name not in self.joined or role in _OF_TRAITS]

    def _rivals(self, role: str, chosen: str, others: list[str]) -> list[str]:
        agree = self.roles[role].agree
        return [name for name in others if not agree(self.frame[chosen], self.frame[name])]

    def has(self, role: str, loosely: bool = False) -> bool:
        """Whether any column could play a role, without claiming it."""
        return bool(self.candidates(role, loosely))

    def find(self, role: str, loosely: bool = False) -> str | None:
        """The column that plays a role, if any does. A contest is a question for the user."""
        found = self.candidates(role, loosely)
        if len(found) > 1:
            raise self.question(role, f"the {role} could be in any of {quoted(found)}.", found)
        if found:
            self.given[role] = found[0]
        return self.given.get(role)

    def require(self, role: str) -> str:
        if name := self.find(role, loosely=True):
            return name
        text = f"no column was recognised as the {role}, among {quoted(self.unused(), 12)}."
        found, holds = self.possible(role), self.roles[role].holds
        is_likely = len(found) == 1
        if not found and holds is not anything:
            has_role = fitting("|".join(one.usual for one in self.roles.values()), self.unused())
            found = [n for n in self._free(role) if n not in has_role and holds(self.frame[n])]
            is_likely = len(found) == 1 and holds is dates  # Little else looks like a date.
        raise self.question(role, text, found, is_likely)

    def question(
        self, role: str, text: str, columns: list[str], is_likely: bool = False
    ) -> InputError:
        """The error that asks which of some columns, the likeliest first, plays a role."""
        remedies: list[str | Choice] = [self.naming(role, name, is_likely) for name in columns]
        remedies = remedies or [f'Name it with columns = {{ {role} = "..." }}.']
        return refusal(Finding("", [], f"{self.source}: {text}", remedies))

    def naming(self, role: str, column: str, is_likely: bool = False) -> Choice:
        columns = {**self.named, role: column}
        return Choice(f'If "{column}" gives the {role}', {"columns": columns}, is_likely)

    def doubt_unused(
        self, role: str, found: list[str], reading: str, *, serious: bool, is_likely: bool = False
    ) -> None:
        """Name the columns that could play a role which none has. `reading` is what holds now."""
        if found:
            text = f"{quoted(found)} may give the {role}, but was not used. {reading}"
            remedies = [self.naming(role, name, is_likely) for name in found]
            self.doubt(found[0], [], text, *remedies, serious=serious)

    def unused(self) -> list[str]:
        return [name for name in self.frame.columns if name not in self.given.values()]

    def about_rows(self) -> list[str]:
        """The unused columns that can say something of a single row."""
        return [name for name in self.unused() if name not in (*self.joined, *self.name_parts)]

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

    def tell(self, code: str, found: Any, noun: str, text: str, kind: type[Note] = Note) -> None:
        """Say how many were `found`, which is a count or a mask, if any were: "3 values ..."."""
        if count := int(np.sum(found)):
            self.notes.append(about_file(kind, code, self.source, f"{counted(count, noun)} {text}"))

    def doubt(
        self, column: str, values: Sequence[str], text: str, *remedies: str | Choice, serious: bool
    ) -> None:
        """Report a `Finding`."""
        self.review.report(Finding(column, values, text, remedies, serious))

    def selecting(
        self, condition: str, key: str, column: str, values: Sequence[str], is_likely: bool = False
    ) -> Choice:
        """The choice to select some values, along with those that the key selects already."""
        selected = dict(self.selected.get(key, {}))
        selected[column] = [*dict.fromkeys([*selected.get(column, ()), *values])]
        selection = {name: some[0] if len(some) == 1 else some for name, some in selected.items()}
        return Choice(condition, {key: selection}, is_likely)

    def note_columns(self) -> None:
        """Say which column played each role, and which others could have."""
        read = listed(f'{role} from "{name}"' for role, name in self.given.items())
        self.note("columns_read", f"read {read}.")
        for role, name in self.given.items():
            is_guess = name in self.frame and role not in (*self.named, "year", "date")
            others = self.possible(role) if is_guess else []
            if others := fitting("|".join(self.roles[role][:3]), others):
                text = f"{self.source}: {quoted(others)} could also give the {role}."
                finding = Finding("", [], text, [self.naming(role, other) for other in others])
                self.notes.append(Note("columns_unused", "{text}", text=text, finding=finding))

    @property
    def part_of_rows(self) -> Ints:
        return np.asarray(self.frame.index // PART)

    def parts_without(self, column: str) -> list[int]:
        """The files that lack a column which others have."""
        lacking = [part for part, headers in enumerate(self.headers) if column not in headers]
        return lacking if len(lacking) < len(self.headers) else []

    def row_labels(self, rows: Any = slice(None)) -> list[str]:
        """Name some rows: "row 3", or in a table of several files "a.csv, row 3"."""
        if len(self.parts) == 1:
            return [f"row {number}" for number in self.frame.index[rows]]
        return [f"{self.parts[n // PART]}, row {n % PART}" for n in self.frame.index[rows]]

    def name_rows(self, rows: Any) -> str:
        """Name the first few of some rows: "rows 3, 4, 9"."""
        labels = self.frame.index[rows].unique()
        phrases = []
        for part in (parts := np.unique(labels // PART))[:3]:
            within = labels[labels // PART == part] % PART
            of_file = f" of {self.parts[part]}" if len(self.parts) > 1 else ""
            phrases.append(f"{'rows' if len(within) > 1 else 'row'} {listed(within, 5)}{of_file}")
        return "; ".join(phrases) + ("; and others" if len(parts) > 3 else "")

    def place(self, position: int, column: str | None = None) -> str:
        part, row = divmod(int(self.frame.index[position]), PART)
        if f"{column} header" in self.frame:  # Its cells were in several columns of the file.
            column = self.frame[f"{column} header"].iloc[position]
        return f"{self.parts[part]}, row {row}" + (f', column "{column}"' if column else "")

    def refuse_rows(self, wrong: Bools, fault: str, column: str | None = None) -> None:
        """Raise an error that names the wrong rows, if there are any."""
        if wrong.any():
            raise refusal(self._wrong_rows(wrong, fault, column, None))

    def refuse_cells(self, wrong: Bools, column: str, fault: str) -> None:
        """Raise an error that quotes the wrong cells of a column, if there are any."""
        if wrong.any():
            first = quoted([self.frame[column].iloc[wrong.argmax()]])
            finding = self._wrong_rows(wrong, f"{first} {fault}", column, column)
            if wrong.mean() < 0.02:
                values, is_likely = self.texts(column, wrong), wrong.mean() < 0.002
                choice = self.selecting("To do without", "leave_out", column, values, is_likely)
                finding = finding._replace(remedies=[choice])
            raise refusal(finding)

    def hold_rows(self, wrong: Any, fault: str, column: str | None, *remedies: Choice) -> None:
        """Refuse some rows, given as a mask or as positions. Within `with table.review:` the error
        waits, and the caller goes on."""
        if len(self.frame.index[wrong]):
            finding = self._wrong_rows(wrong, fault, column, column or self.given.get("animal"))
            self.review.refuse(finding._replace(remedies=remedies))

    def refuse_animals(self, wrong: Bools, fault: str) -> None:
        column = self.given.get("animal")
        if wrong.any():
            who = f'animal "{self.frame[column].iloc[wrong.argmax()]}"' if column else "the animal"
            self.hold_rows(wrong, f"{who} {fault}.", None)

    def series_among(self, times: Ints, rows: Any = slice(None)) -> dict[str, Choice]:
        """The columns, such as a station or a colony, within which hardly any of the `times` of
        some rows is repeated. Each has the choice that keeps its commonest value."""
        found, cells = {}, self.frame.iloc[rows]
        repeats = pd.Index(times).duplicated().sum()
        for name in self.unused():
            left = cells[[name]].assign(at=times).duplicated().sum()
            if left < 0.02 * repeats and cells[name].nunique() <= len(cells) / 4:
                commonest = [cells[name].mode()[0]]
                found[name] = self.selecting(f'To keep one "{name}"', "where", name, commonest)
        return found

    def _wrong_rows(self, rows: Any, fault: str, column: str | None, shown: Any) -> Finding:
        """The first row with its fault, and then the others with their cells in `shown`."""
        first, *others = np.arange(len(self.frame))[rows].tolist()
        text, labels = f"{self.place(first, column)}: {fault}", self.row_labels(others)
        if shown:
            pairs = zip(labels, self.frame[shown].iloc[others], strict=True)
            labels = [f"{label} ({quoted([cell])})" for label, cell in pairs]
        most = 4 if len("".join(labels[:5])) < 150 else 1
        text += f" The same goes for {listed(labels, most)}." if labels else ""
        rest = f"Those are {', '.join(labels[most:])}." if len(labels) > most + 1 else ""
        return Finding("", [], text, rest=rest)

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
            if lacking := self.parts_without(column):
                text = f'{self.parts[lacking[0]]} has no column "{column}", which its rows need.'
                raise InputError(f"{text} Add the column, or leave the file out.")
            self.set_aside(is_missing(self.frame[column]), f'with no value for "{column}"')

    def texts(self, column: str, rows: Any) -> list[str]:
        """The distinct texts that some rows have in a column."""
        return distinct_texts(self.frame[column].iloc[rows])[1]

    def distinct_cells(self, columns: Sequence[str]) -> tuple[Ints, list[str]]:
        """The `distinct_texts` of several columns together, read row by row."""
        return distinct_texts(pd.Series(self.frame[list(columns)].to_numpy(dtype=object).ravel()))

    def numbers(self, column: str, cells: "pd.Series[str] | None" = None) -> Floats:
        """The rows of each file are read apart, since each may have a decimal mark of its own."""
        texts = self.frame[column] if cells is None else cells

        def of_rows(rows: Ints) -> Floats:
            return numbers.to_numbers(texts.iloc[rows], lambda at: self.place(rows[at], column))

        parts = np.split(np.arange(len(texts)), np.flatnonzero(np.diff(self.part_of_rows)) + 1)
        try:
            return np.concatenate([of_rows(part) for part in parts])
        except InputError:  # That names one cell, and there may be more.
            wrong = ~numbers.by_text(texts, numbers.is_number) & ~is_missing(texts)
            self.refuse_cells(wrong, column, "is not a number. Correct it, or leave it empty.")
            raise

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
            self.caution("values_left_out", f'where leaves out {listed(others)} in "{column}".')
        outside = ~self.frame[column].isin(values).to_numpy()
        self.dropped.append(("where", column, self.frame[outside]))
        self.set_aside(outside, f'where "{column}" is not {listed(values)}', Note)

    def leave_out(self, name: str, unwanted: Any) -> None:
        rows, column = self.select("leave_out", name, unwanted), self.column_named(name)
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
            self.caution("absent_values", f'{key}: no row has {quoted(absent)} in "{column}".')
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
