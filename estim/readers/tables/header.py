"""Finding the header in a grid: below any preamble, and above any row of units."""

import re
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from estim.messages import InputError, counted, listed
from estim.readers.tables.grid import Grid
from estim.readers.tables.numbers import MISSING, is_number
from estim.readers.tables.roles import Role, is_date, simplify
from estim.readers.tables.table import Table

Head = Mapping[int, list[str]]
# How many cells of a row are headers that the reader knows.
Recognised = Callable[[list[str]], int]

_FIGURE = re.compile(r"[-+−]?[.,]?[0-9]")
_UNIT = re.compile(
    r"mm|cm|m|in|inch(es)?|milli\w+|(mm|in)_\w+|g|kg|days?|years?|yr|yy\w*|dd\w*|hh\w*|deg\w*|c"
    r"|ts|rn|tot|avg|smp|utc|count|number|integer|numeric|unitless|dimensionless|date(time)?"
)
_ROW_NUMBERS = ("", "X", "Unnamed: 0", "...1", "rownames")
_MOST_UNIT_ROWS = 3
_NEAR_ROWS = 40


def read_body(grid: Grid, name: str, roles: Mapping[str, Role], recognised: Recognised) -> Table:
    """The rows below the header, under their headers."""
    first, *others = grid.head
    start: int | None = first
    if not (grid.quoted and _lacks_corner(grid.head[first], [grid.head[n] for n in others], True)):
        start = _header_above_figures(grid.head, recognised)
    start, has_header = (start, True) if start is not None else _find_header(grid.head, recognised)
    titles = [" ".join(row) for number, row in grid.head.items() if number < start]
    below = [row for number, row in grid.head.items() if number > start]
    unit_rows = _unit_rows(below) if has_header else []
    frame = grid.cells.iloc[len(titles) + has_header + len(unit_rows) :]
    header = grid.head[start] if has_header else [""] * frame.shape[1]
    if _lacks_corner(header, below[len(unit_rows) :], grid.quoted):
        header = ["", *header]
    filled = [(column != "").to_numpy() for _, column in frame.items()]
    if beyond := [n for n in range(len(header), len(filled)) if filled[n].any()]:
        if not _are_remarks(frame, beyond, grid.separator):
            row = frame.index[min(int(filled[n].argmax()) for n in beyond)]
            text = f"{grid.source}, row {row} has more values than the header has names"
            raise InputError(f"{text} ({len(header)}). Look for a stray separator or comma.")
        header = [*header, *[""] * (len(filled) - len(header))]
    kept = [n for n, name in enumerate(header) if name or filled[n].any()]
    is_free = has_header and len(kept) > 1 and not recognised([header[kept[0]]])
    if is_free and _numbers_the_rows(header[kept[0]], frame[kept[0]]):
        kept = kept[1:]
    repeated = np.logical_and.reduce([frame[n] == header[n] for n in kept]) & has_header
    if repeated.all():
        raise InputError(f"{grid.source} has a header but no rows. Check that it is whole.")
    names = _names(grid.source, header, kept)
    frame = frame[~repeated] if repeated.any() else frame
    table = Table(frame[kept].set_axis(names, axis=1), name, roles, grid.notes)
    table.has_header, table.titles = has_header, titles
    if titles:
        table.note("title_rows", f"skipped {counted(len(titles), 'title row')}.")
    if unit_rows:
        table.note("unit_rows", f"skipped {counted(len(unit_rows), 'row')} of units.")
    if repeated.any():
        table.note("repeated_headers", f"set aside {counted(repeated.sum(), 'repeated header')}.")
    # Between spaces, a short row of units has lost its gaps, so it is matched from the right.
    units = unit_rows[0] if unit_rows else []
    for n, unit in enumerate(units, max(len(header) - len(units), 0)):
        if unit and n in kept:
            table.headers[0][names[kept.index(n)]] += f" ({unit})"
    return table


def _names(source: str, header: list[str], kept: list[int]) -> list[str]:
    names = [" ".join(header[n].split()) or f"column {n + 1}" for n in kept]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        if any(map(is_number, twice)):
            raise InputError(f"{source} has several columns named {listed(twice)}. Keep one.")
        pairs = zip(kept, names, strict=True)
        names = [f"{name} ({n + 1})" if name in twice else name for n, name in pairs]
    return names


def _lacks_corner(header: list[str], below: list[list[str]], quoted: bool) -> bool:
    """R's `write.table` names the rows, and writes no header for those names."""
    if not below or any(len(row) != len(header) + 1 for row in below):
        return False
    if all(row[0] == str(n) for n, row in enumerate(below, 1)):
        return True
    return quoted and any(row[-1] for row in below) and len({r[0] for r in below}) == len(below)


def _numbers_the_rows(name: str, column: "pd.Series[str]") -> bool:
    """Whether a first column holds the row numbers of R or pandas. An index of years does not."""
    if name not in _ROW_NUMBERS:
        return False
    texts = column.iloc[:1000].tolist()
    if not all(text.isascii() and text.isdigit() for text in texts):
        return False
    numbers = list(map(int, texts))
    if name:
        return numbers in ([*range(len(numbers))], [*range(1, len(numbers) + 1)])
    return len(set(numbers)) == len(numbers) and not all(1700 < n < 2200 for n in numbers)


def _are_remarks(frame: pd.DataFrame, beyond: list[int], separator: str | None) -> bool:
    """Between spaces, a word after a line's last number is a remark, such as "Provisional"."""
    if separator != " " or beyond[0] == 0:
        return False
    rows = frame[frame[beyond[0]] != ""]
    last = [text for text in rows[beyond[0] - 1].unique() if text.lower() not in MISSING]
    extra = [text for n in beyond for text in rows[n].unique()]
    return all(map(_FIGURE.match, last)) and not any(map(_FIGURE.match, extra))


def _figure_columns(rows: list[list[str]]) -> list[int]:
    """The columns in which most of the last rows have a number or a date. Rows without any do not
    count, since a short table can have a longer preamble."""
    later = rows[len(rows) // 2 :][-_NEAR_ROWS:]
    figures = [[n for n, cell in enumerate(row) if _FIGURE.match(cell)] for row in later]
    width = Counter(map(len, later[-5:])).most_common(1)[0][0] if later else 0
    figures = [
        places for places, row in zip(figures, later, strict=True) if places and len(row) == width
    ]
    counts = Counter(n for places in figures for n in places)
    return [n for n, count in counts.items() if count > 0.6 * len(figures)]


def _unit_rows(below: list[list[str]]) -> list[list[str]]:
    figures = _figure_columns(below)
    rows = []
    for row in below[: min(_MOST_UNIT_ROWS, len(below) - 1)]:
        cells = [row[n] for n in figures if n < len(row)]
        is_rule = all(re.fullmatch(r"[-=_]{3,}", cell) for cell in row if cell)
        has_unit = any(_UNIT.fullmatch(simplify(cell)) for cell in cells)
        has_figure = any(is_number(cell) or re.match(r"[0-9]+[-/]", cell) for cell in row)
        if has_figure or not (has_unit or is_rule):
            break
        rows.append(row)
    return rows


def _header_above_figures(head: Head, recognised: Recognised) -> int | None:
    """The row of words that stands above the first run of rows with figures, or above their units.
    A preamble can hold anything, so only the rows near that run are candidates."""
    numbers, rows = list(head), list(head.values())
    figures, filled = _figure_columns(rows), [sum(map(bool, row)) for row in rows]
    given = [[row[n] for n in figures if n < len(row)] for row in rows]
    given = [[cell for cell in cells if cell.lower() not in MISSING] for cells in given]
    has_words = [not all(map(_FIGURE.match, cells)) for cells in given]
    is_data = [2 * len(cells) > len(figures) and not has_words[n] for n, cells in enumerate(given)]
    for first, row in enumerate(rows):
        if _are_years(row):
            return numbers[first]
        if not all(is_data[first : first + 3]):
            continue
        top = first  # The first rows of data may lack most of their figures.
        while top and not has_words[top - 1] and filled[top - 1] > 1:
            top -= 1
        if top == 0 or any(_counts_columns(rows[n], rows[n + 1 :]) for n in (top, first)):
            return None
        ranks, least = {}, max(len(figures) - 1, min(filled[first], 2))
        for n in range(max(top - 1 - _MOST_UNIT_ROWS, 0), top):
            known, is_words = recognised(rows[n]), not any(map(_is_value, rows[n]))
            # Below a preamble of another shape, a header needs no known word.
            is_first = n > 0 and len(rows[n - 1]) != len(row) == len(rows[n]) > 1
            is_next = len(_unit_rows(rows[n + 1 :])) == top - n - 1
            if is_words and is_next and filled[n] >= least and (known or is_first):
                ranks[n] = (len(rows[n]) == len(row), known / filled[n] > 0.3, known, -n)
        if ranks:
            return numbers[max(ranks, key=ranks.__getitem__)]
    return None


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(is_date(cell))


def _are_years(row: list[str]) -> bool:
    numbers = [cell for cell in row if is_number(cell)]
    years = len(numbers) > 2 and all(re.fullmatch(r"(18|19|20|21)\d\d", cell) for cell in numbers)
    return years and sorted(set(numbers)) in (numbers, numbers[::-1])


def _counts_columns(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row numbers the columns: 1, 2, 3, or from 0 as pandas does; or by numbers that
    rise, such as days of the season, above cells of one character."""
    numbers = [cell for cell in row if is_number(cell)]
    if not any(numbers == [str(n + first) for n in range(len(numbers))] for first in (0, 1)):
        pairs = (pair for other in below for pair in zip(row, other, strict=False))
        cells = {cell for header, cell in pairs if header in numbers}
        rise = all(map(str.isdecimal, numbers)) and (np.diff(list(map(float, numbers))) > 0).all()
        are_codes = all(len(cell) < 2 or cell.lower() in MISSING for cell in cells)
        return bool(rise and cells and are_codes and len(set(numbers) - cells) > 2)
    if numbers and row == ["", *numbers] and all(other[0] for other in below):
        return True
    if len(numbers) < 3:
        return False
    last = row.index(numbers[-1])
    unmatched = all(other[last : last + 1] != [numbers[-1]] for other in below)
    named = len(numbers) < sum(map(bool, row))
    if numbers[0] == "1" and named:
        return True
    return unmatched and all(
        len(cell) < 2 for o in below for cell in o[last : last + 1] if cell.isdigit()
    )


def _find_header(head: Head, recognised: Recognised) -> tuple[int, bool]:
    """Return the number of the first row below any titles, and whether that row is a header."""
    top = list(head)[:_NEAR_ROWS]
    filled = {number: sum(map(bool, head[number])) for number in top}
    if _counts_columns(head[top[0]], [head[number] for number in top[1:]]):
        return top[0], True
    usual = Counter(filled.values()).most_common(1)[0][0]
    full = [number for number in top if filled[number] >= usual]
    # The header is above the first row that holds a number, unless it holds numbers itself.
    candidates = [n for n in top[: top.index(full[0])] if filled[n] > 1] + full[:1]
    for number in full[1:]:
        if any(map(_is_value, head[number])):
            break
        candidates.append(number)
    # R and pandas leave the corner of the header empty.
    cornered = [n for n in candidates[:1] + top[:1] if not head[n][0] and filled[n] == usual - 1]
    likely = cornered[0] if cornered and not any(map(is_number, head[cornered[0]])) else full[0]
    start = max([*candidates, likely], key=lambda n: (recognised(head[n]), n == likely))
    row = head[start]
    below = [head[number] for number in top if number > start]
    if _are_years(row) or _counts_columns(row, below):
        return start, True
    # A word such as "Female" can be a header or a value. A value recurs, and sits beside numbers.
    numbers = [cell for cell in row if is_number(cell)]
    pairs = (pair for other in below if other != row for pair in zip(row, other, strict=False))
    recurs = any(cell and cell == lower for cell, lower in pairs)
    if numbers and (recurs or any(re.match(r"0[0-9]", cell) for cell in numbers)):
        return start, False
    return start, bool(recognised(row)) or not (numbers or recurs)
