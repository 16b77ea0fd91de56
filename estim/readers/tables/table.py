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
from estim.readers.tables.numbers import is_missing, is_number, to_numbers

_SUMMARY_ROWS = {
    "total",
    "totals",
    "grand_total",
    "sum",
    "mean",
    "average",
    "somme",
    "moyenne",
    "suma",
    "promedio",
    "soma",
    "media",
}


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
        self._roles, given = roles, {key: str(name) for key, name in (columns or {}).items()}
        check_keys(given, roles, f"{self.source}: columns")
        self._load(grid, {simplify(name) for name in given.values()})
        self.given = {role: self.column_named(name) for role, name in given.items()}
        self.filtered: set[str] = set()
        for name, wanted in (where or {}).items():
            self._keep_where(self.column_named(str(name)), wanted)

    def column_named(self, name: str) -> str:
        """The column with a name, in any letter case."""
        headers = list(self.frame.columns)
        found = [h for h in headers if h == name] or [
            h for h in headers if simplify(h).replace("_", "") == simplify(name).replace("_", "")
        ]
        if len(found) != 1:
            raise InputError(f'{self.source} has no column "{name}". {choices(name, headers)}')
        return found[0]

    def find(self, role: str) -> str | None:
        """The column that plays a role, if any does."""
        if role in self.given:
            return self.given[role]
        for pattern in self._roles[role]:
            found = self.matching(pattern)
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: the {role} could be in any of the columns {listed(found)}. "
                    f'Say which, as in columns = {{ {role} = "{found[0]}" }}.'
                )
            if found:
                self.given[role] = found[0]
                return found[0]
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
        pairs = zip(names, headers, strict=True)
        return {
            name: header for name, header in pairs if name.isidentifier() and names.count(name) == 1
        }

    def matching(self, pattern: str) -> list[str]:
        """The unused columns whose simplified header fits a pattern."""
        return [name for name in self.unused() if re.fullmatch(pattern, simplify(name))]

    def note_columns(self) -> None:
        read = listed(f'{role} from "{name}"' for role, name in self.given.items())
        self.notes.append(f"{self.source}: read {read}.")

    def place(self, position: int, column: str | None = None) -> str:
        within = f', column "{column}"' if column else ""
        return f"{self.source}, row {self.frame.index[position]}{within}"

    def set_aside(
        self, rows: "Bools | pd.Series[bool]", why: str, kind: type[str] = Caution
    ) -> None:
        """Remove some rows and count them. `why` completes "3 rows ..."."""
        if not rows.any():
            return
        numbers = self.frame.index[rows]
        if rows.all():
            raise InputError(f"{self.source} has only rows {why}. Check the columns being read.")
        self.notes.append(
            kind(
                f"{self.source}: set aside {counted(numbers.size, 'row')} {why} "
                f"(row{'s' * (numbers.size > 1)} {listed(numbers, 5)})."
            )
        )
        self.frame = self.frame[~rows]

    def set_aside_missing(self, column: str) -> None:
        self.set_aside(is_missing(self.frame[column]), f'with no value for "{column}"')

    def numbers(self, column: str) -> Floats:
        return to_numbers(self.frame[column], lambda position: self.place(position, column))

    def whole_numbers(self, column: str, *, least: int, most: int = 10**9) -> Ints:
        values = self.numbers(column)
        wrong = ~((values == np.round(values)) & (least <= values) & (values <= most))
        if wrong.any():
            position = int(wrong.argmax())
            raise InputError(
                f'{self.place(position, column)}: "{self.frame[column].iloc[position]}" is not '
                f"a whole number from {least:,} to {most:,}. Correct it."
            )
        return values.astype(np.int64)

    def amounts(self, column: str, *, positive: bool = False, most: float = np.inf) -> Floats:
        values = self.numbers(column)
        if (wrong := ~(((values > 0) if positive else (values >= 0)) & (values <= most))).any():
            position = int(wrong.argmax())
            wanted = "a probability from 0 to 1" if most == 1 else "a number, 0 or more"
            raise InputError(
                f'{self.place(position, column)}: "{self.frame[column].iloc[position]}" is not '
                f"{'a number above 0' if positive else wanted}. Correct it."
            )
        return values

    def distinct_years(self, column: str, entry: str) -> Ints:
        years = self.whole_numbers(column, least=0, most=9999)
        if (repeated := pd.Index(years).duplicated()).any():
            position = int(repeated.argmax())
            raise InputError(
                f"{self.place(position)}: the year {years[position]} appears again. Give one "
                f"{entry} for each year: sum monthly or daily values first, or pick one station "
                "with where."
            )
        return years

    def _keep_where(self, column: str, wanted: Any) -> None:
        many = isinstance(wanted, Sequence | set) and not isinstance(wanted, str)
        values = [as_text(value) for value in (wanted if many else [wanted])]
        present = list(self.frame[column].unique())
        # Any letter case will do, unless the column has the value in just that case.
        by_case = {own.casefold(): own for own in present}
        values = [own if own in present else by_case.get(own.casefold(), own) for own in values]
        for value in values:
            if value not in present:
                raise InputError(
                    f'{self.source}: no row has "{value}" in "{column}". {choices(value, present)}'
                )
        self.filtered.add(column)
        if twins := [
            own
            for own in present
            if own not in values and own.casefold() in map(str.casefold, values)
        ]:
            self.notes.append(
                Caution(
                    f'{self.source}: "{column}" also has {listed(twins)}, which where leaves out.'
                )
            )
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
            self.notes.append(f"{self.source}: skipped {counted(titles, 'title row')}.")
        frame = grid.cells.iloc[titles + self.has_header :]
        header = grid.head[start] if self.has_header else [""] * frame.shape[1]
        if frame.empty:
            raise InputError(f"{self.source} has a header but no rows. Check that it is whole.")
        # R writes row names without a header for them.
        below = [row for number, row in grid.head.items() if number > start]
        if (
            all(len(row) == len(header) + 1 and row[0] == str(n) for n, row in enumerate(below, 1))
            and below
        ):
            header = ["", *header]
        filled = {n: (column != "").to_numpy() for n, (_, column) in enumerate(frame.items())}
        if beyond := [
            int(own.argmax()) for n, own in filled.items() if n >= len(header) and own.any()
        ]:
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
            names = [
                f"{name} ({n + 1})" if name in twice else name
                for n, name in zip(kept, names, strict=True)
            ]
        self.frame = frame[kept].set_axis(names, axis=1)
        if self.has_header:
            repeated = np.logical_and.reduce([frame[n] == header[n] for n in kept])
            self.set_aside(repeated, "that repeat the header", str)
        last = self.frame.tail(3)
        firsts = [next(cell for cell in row if cell) for row in last.to_numpy(dtype=object)]
        if footer := [
            n for n, cell in zip(last.index, firsts, strict=True) if simplify(cell) in _SUMMARY_ROWS
        ]:
            self.set_aside(self.frame.index.isin(footer), "of totals at the foot of the table")


def _find_header(
    rows: Mapping[int, list[str]], recognised: Callable[[list[str]], int]
) -> tuple[int, bool]:
    """The number of the header's row and True, or else that of the first row of data."""
    top = list(rows)
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    usual = Counter(filled.values()).most_common(1)[0][0]
    full = [number for number in top if filled[number] >= usual]
    # The header is above the first row that holds a number, unless it holds numbers itself.
    above = [n for n in top[: top.index(full[0])] if filled[n] > 1] + full[:1]
    for number in full[1:]:
        if any(map(is_number, rows[number])):
            break
        above.append(number)
    start = max(above, key=lambda number: (recognised(rows[number]), number == full[0]))
    row, below = rows[start], [rows[number] for number in top if number > start]
    numbers = [cell for cell in row if is_number(cell)]
    years = len(numbers) > 2 and all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in numbers)
    counting = len(numbers) > 2 and numbers == [str(n + 1) for n in range(len(numbers))]
    if (years and numbers == sorted(set(numbers))) or (counting and len(numbers) < filled[start]):
        return start, True
    # A word such as "Female" can be a header or a value. A value recurs, and sits beside numbers.
    pairs = (pair for other in below if other != row for pair in zip(row, other, strict=False))
    recurs = any(cell and cell == own for cell, own in pairs)
    if numbers and (recurs or any(re.match(r"0[0-9]", cell) for cell in numbers)):
        return start, False
    return start, bool(recognised(row)) or not (numbers or recurs)
