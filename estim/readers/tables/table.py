"""A table with a header: finding the header, and the column that plays each role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import Caution, InputError, check_keys, choices, counted, listed
from estim.readers.tables.grid import Grid, Source, as_text, read_grid
from estim.readers.tables.numbers import distinct_texts, is_missing, is_number, to_numbers

_TOTALS = r"totals?|grand_total|sum|mean|average|somme|moyenne|suma|promedio|soma|media"


class Role(NamedTuple):
    """Patterns for the usual headers of a column. `fallback` counts only if `usual` finds none."""

    usual: str
    fallback: str = "(?!)"


YEAR = Role(
    r"year|years|yr|year_of|annees?|an|anos?|anio|jahr|yyyy", r"\w+_year|occasion|session|time"
)


def simplify(header: str) -> str:
    """A header in lower case without accents or punctuation: "Rain (mm)" is "rain_mm"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)
    letters = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", "".join(letters).lower()).strip("_")


class Table:
    """The rows of a table as categorical text, indexed by their number in the file.

    `roles` are the columns that a reader looks for, and `columns` the user's own names for them.
    Whatever is skipped or set aside is added to `notes`.
    """

    frame: pd.DataFrame
    has_header: bool

    def __init__(
        self,
        source: Source,
        roles: Mapping[str, Role],
        columns: Mapping[str, str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        grid = read_grid(source)
        self.source, self.notes = grid.source, list(grid.notes)
        self._roles = roles
        given = {key: str(name) for key, name in (columns or {}).items()}
        check_keys(given, roles, f"{self.source}: columns")
        self._load(grid, {simplify(name) for name in given.values()})
        self.given = {role: self.column_named(name) for role, name in given.items()}
        self.filtered: set[str] = set()
        for name, wanted in (where or {}).items():
            self._keep_where(self.column_named(str(name)), wanted)

    def column_named(self, name: str) -> str:
        """The column with a name, in any letter case."""
        headers = list(self.frame.columns)
        if name in headers:
            return name
        letters = simplify(name).replace("_", "")
        matches = [header for header in headers if simplify(header).replace("_", "") == letters]
        if len(matches) != 1:
            raise InputError(f'{self.source} has no column "{name}". {choices(name, headers)}')
        return matches[0]

    def find(self, role: str) -> str | None:
        """The column that plays a role, if any does."""
        if role in self.given:
            return self.given[role]
        for pattern in self._roles[role]:
            matches = self.matching(pattern)
            if len(matches) > 1:
                raise InputError(
                    f"{self.source}: the {role} could be in any of the columns {listed(matches)}. "
                    f'Say which, as in columns = {{ {role} = "{matches[0]}" }}.'
                )
            if matches:
                self.given[role] = matches[0]
                return matches[0]
        return None

    def has(self, role: str) -> bool:
        """Whether any column could play a role, without claiming it."""
        return role in self.given or any(map(self.matching, self._roles[role]))

    def require(self, role: str) -> str:
        if (name := self.find(role)) is None:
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
        """The unused columns whose simplified header fits a pattern."""
        return [name for name in self.unused() if re.fullmatch(pattern, simplify(name))]

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")

    def caution(self, text: str) -> None:
        self.notes.append(Caution(f"{self.source}: {text}"))

    def note_columns(self) -> None:
        read = listed(f'{role} from "{name}"' for role, name in self.given.items())
        self.note(f"read {read}.")

    def place(self, position: int, column: str | None = None) -> str:
        within = f', column "{column}"' if column else ""
        return f"{self.source}, row {self.frame.index[position]}{within}"

    def refuse_rows(self, wrong: Bools, fault: str, column: str | None = None) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()), column)}: {fault}")

    def refuse_cells(self, wrong: Bools, column: str, fault: str) -> None:
        """Raise an error that quotes the first wrong cell of a column, if there is one."""
        if wrong.any():
            self.refuse_rows(wrong, f'"{self.frame[column].iloc[wrong.argmax()]}" {fault}', column)

    def set_aside(self, rows: Bools | pd.Series, why: str, kind: type[str] = Caution) -> None:
        """Remove some rows and count them. `why` completes "3 rows ..."."""
        if not rows.any():
            return
        numbers = self.frame.index[rows]
        if rows.all():
            raise InputError(f"{self.source} has only rows {why}. Check the columns being read.")
        which = f"{'rows' if numbers.size > 1 else 'row'} {listed(numbers, 5)}"
        text = f"{self.source}: set aside {counted(numbers.size, 'row')} {why} ({which})."
        self.notes.append(kind(text))
        self.frame = self.frame[~rows]

    def set_aside_missing(self, *columns: str | None) -> None:
        for column in filter(None, columns):
            self.set_aside(is_missing(self.frame[column]), f'with no value for "{column}"')

    def distinct_cells(self, columns: Sequence[str]) -> tuple[Ints, list[str]]:
        """The `distinct_texts` of several columns together, read row by row."""
        return distinct_texts(pd.Series(self.frame[list(columns)].to_numpy(dtype=object).ravel()))

    def numbers(self, column: str) -> Floats:
        return to_numbers(self.frame[column], lambda position: self.place(position, column))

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

    def _keep_where(self, column: str, wanted: Any) -> None:
        many = isinstance(wanted, Sequence | set) and not isinstance(wanted, str)
        values = [as_text(value) for value in (wanted if many else [wanted])]
        present = list(self.frame[column].unique())
        # Any letter case will do, unless the column has the value in just that case.
        by_case = {text.casefold(): text for text in present}
        values = [v if v in present else by_case.get(v.casefold(), v) for v in values]
        for value in values:
            if value not in present:
                advice = choices(value, present)
                raise InputError(f'{self.source}: no row has "{value}" in "{column}". {advice}')
        self.filtered.add(column)
        folded = {value.casefold() for value in values}
        if others := [text for text in present if text not in values and text.casefold() in folded]:
            self.caution(f'"{column}" also has {listed(others)}, which where leaves out.')
        outside = ~self.frame[column].isin(values)
        self.set_aside(outside, f'where "{column}" is not {listed(values)}', str)

    def _load(self, grid: Grid, given: set[str]) -> None:
        """Find the header, and make the rows below it the frame."""
        patterns = "|".join(pattern for role in self._roles.values() for pattern in role)

        def recognised(row: list[str]) -> int:
            names = (simplify(cell) for cell in row if cell and not is_number(cell))
            return sum(name in given or bool(re.fullmatch(patterns, name)) for name in names)

        start, self.has_header = _find_header(grid.head, recognised)
        if titles := sum(number < start for number in grid.head):
            self.note(f"skipped {counted(titles, 'title row')}.")
        frame = grid.cells.iloc[titles + self.has_header :]
        header = grid.head[start] if self.has_header else [""] * frame.shape[1]
        if frame.empty:
            raise InputError(f"{self.source} has a header but no rows. Check that it is whole.")
        # R numbers the rows, and writes no header for those numbers.
        below = [row for number, row in grid.head.items() if number > start]
        wider = all(len(row) == len(header) + 1 for row in below)
        if below and wider and all(row[0] == str(n) for n, row in enumerate(below, 1)):
            header = ["", *header]
        filled = [(column != "").to_numpy() for _, column in frame.items()]
        if beyond := [int(cells.argmax()) for cells in filled[len(header) :] if cells.any()]:
            raise InputError(
                f"{self.source}, row {frame.index[min(beyond)]} has more values than the header "
                f"has names ({len(header)}). Look for a stray separator or a decimal comma."
            )
        kept = [n for n, name in enumerate(header) if name or filled[n].any()]
        names = [" ".join(header[n].split()) or f"column {n + 1}" for n in kept]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            if recognised(twice) or any(map(is_number, twice)):
                raise InputError(
                    f"{self.source} has several columns named {listed(twice)}. Rename or "
                    "remove all but one."
                )
            pairs = zip(kept, names, strict=True)
            names = [f"{name} ({n + 1})" if name in twice else name for n, name in pairs]
        self.frame = frame[kept].set_axis(names, axis=1)
        if self.has_header:
            repeated = np.logical_and.reduce([frame[n] == header[n] for n in kept])
            self.set_aside(repeated, "that repeat the header", str)
        footer = []
        for number, row in self.frame.tail(3).iterrows():
            if re.fullmatch(_TOTALS, simplify(next(cell for cell in row if cell))):
                footer.append(number)
        self.set_aside(self.frame.index.isin(footer), "of totals at the foot of the table")


def _find_header(
    rows: Mapping[int, list[str]], recognised: Callable[[list[str]], int]
) -> tuple[int, bool]:
    """Return the number of the first row below any titles, and whether that row is a header."""
    top = list(rows)
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    usual = Counter(filled.values()).most_common(1)[0][0]
    full = [number for number in top if filled[number] >= usual]
    # The header is above the first row that holds a number, unless it holds numbers itself.
    candidates = [n for n in top[: top.index(full[0])] if filled[n] > 1] + full[:1]
    for number in full[1:]:
        if any(map(is_number, rows[number])):
            break
        candidates.append(number)
    start = max(candidates, key=lambda number: (recognised(rows[number]), number == full[0]))
    row = rows[start]
    below = [rows[number] for number in top if number > start]
    numbers = [cell for cell in row if is_number(cell)]
    years = len(numbers) > 2 and all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in numbers)
    counting = len(numbers) > 2 and numbers == [str(n + 1) for n in range(len(numbers))]
    if (years and numbers == sorted(set(numbers))) or (counting and len(numbers) < filled[start]):
        return start, True
    # A word such as "Female" can be a header or a value. A value recurs, and sits beside numbers.
    pairs = (pair for other in below if other != row for pair in zip(row, other, strict=False))
    recurs = any(cell and cell == lower for cell, lower in pairs)
    if numbers and (recurs or any(re.match(r"0[0-9]", cell) for cell in numbers)):
        return start, False
    return start, bool(recognised(row)) or not (numbers or recurs)
