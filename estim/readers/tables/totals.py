"""Rows and columns of totals: known by their label, and checked against what they should sum."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from estim.arrays import Bools, Floats
from estim.messages import InputError, listed
from estim.notes import Note
from estim.readers.tables.numbers import MISSING, by_text, distinct_texts, is_number
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table, folded

_TOTAL = r"(\w+_)?(sub_?)?tota(ls?|le?s?|ux)(_\w+)?|gesamt|razem"
# These can also be names: Soma and Media are animals as well as words for a sum and a mean.
_SUM = r"sum|somme|suma|soma|summe"
_MEAN = r"mean|average|avg|moyenne|promedio|media|mittel"
_ANY_LABEL = re.compile(r"(?i)tota|gesamt|razem|sum|som|mean|av[eg]|moy|promedio|m[eé]dia|mittel")
_TOTAL_COLUMN = r"(annual_|year_)?(totals?|sum)(_\w+)?|annual|ann|anual|annuel|somme|suma|soma"
_FOOT_ROWS = 3
_MOST_LABELLED = 2000


def set_aside_totals(table: Table, spared: Collection[str]) -> None:
    """Remove the rows of totals, subtotals and means. `spared` are labels that the user selects."""
    labels = _labels(table, spared)
    if not labels or len(labels) == len(table.frame):
        return
    values = np.column_stack([by_text(cells, roughly) for _, cells in table.frame.items()])
    is_data = np.ones(len(values), dtype=bool)
    is_data[list(labels)] = False
    right, wrong = np.zeros((2, len(values)), dtype=bool)
    start = 0
    for row, label in sorted(labels.items()):
        above = values[:row][is_data[:row]]
        blocks = [values[start:row], above, values[row + 1 :][is_data[row + 1 :]]]
        start = row + 1
        at_foot = row >= len(values) - _FOOT_ROWS and not is_data[row:].any()
        stands_out = _stands_out(values[row], values[is_data])
        is_total = bool(re.fullmatch(_TOTAL, label))
        is_mean = bool(re.fullmatch(_MEAN, label))
        # A year can equal the mean of the years above it, or the sum of one row, by chance.
        if (is_total or stands_out or label in ("mean", "average")) and any(
            _agrees(values[row], block, is_mean) for block in blocks
        ):
            right[row] = True
        elif (at_foot and (is_total or stands_out)) or (
            re.fullmatch("(grand_|sub_?)?totals?", label) and stands_out
        ):
            wrong[row] = True
    if wrong.any():
        text = f"the total in {table.name_rows(wrong)} is not the sum of the rows above it."
        advice = "Check that no row is missing or mistyped. If it is no total, change its label."
        table.caution("doubtful_total", f"{text} It was set aside. {advice}")
    table.set_aside(right | wrong, "of totals", Note)


def check_last_row(table: Table, columns: Sequence[str], values: Floats) -> None:
    """Doubt a last row that has no label, but is the sum of the rows above it."""
    last, above = values[-1], values[:-1]
    if len(above) < 5 or not np.allclose(last, np.nansum(above, axis=0)):
        return
    if not (last > np.nanmax(above, axis=0)).any():
        return
    column = columns[int(last.argmax())]
    texts = table.texts(column, [-1])
    text = f"the last row ({table.name_rows([-1])}) is the sum of the rows above it."
    remedy = table.selecting("If it is a total", "leave_out", column, texts)
    table.doubt(column, texts, text, remedy, serious=True)


def check_total_column(table: Table, cells: Floats, names: Sequence[object]) -> None:
    """Compare a column of totals with the cells of each row. `names` name the rows."""
    for column in table.matching(_TOTAL_COLUMN):
        try:
            totals = table.numbers(column)
        except InputError:
            continue
        sums = cells.sum(axis=1)
        tolerance = 0.01 * np.abs(totals) + (0.5 if (totals % 1 == 0).all() else 0.1)
        if (wrong := (totals >= 0) & (np.abs(sums - totals) > tolerance)).any():
            at = int(wrong.argmax())
            rows = f"{listed(np.array(names)[wrong], 5)} ({table.name_rows(wrong)})"
            first = f"the first has {totals[at]:g}, and its cells sum to {sums[at]:g}"
            text = f'"{column}" is not the sum of its row for {rows}: {first}.'
            table.doubt(column, [], text, "The cells were used, so check them.", serious=False)


def _labels(table: Table, spared: Collection[str]) -> dict[int, str]:
    """By position, the rows with a cell such as "Total", and its simplified text."""
    labels: dict[int, str] = {}
    for name, column in table.frame.items():
        if not _ANY_LABEL.search("\n".join(column.cat.categories)):
            continue
        codes, texts = distinct_texts(column)
        for code, text in enumerate(texts):
            if not _ANY_LABEL.search(text) or len(text) > 30 or folded(text) in spared:
                continue
            label = simplify(text)
            if re.fullmatch(f"{_TOTAL}|{_SUM}|{_MEAN}", label):
                rows = np.flatnonzero(codes == code)
                # A word that most rows have is a value, as in a column of "total" and "partial".
                is_rare = len(rows) == 1 or 3 * len(rows) <= len(codes)
                if is_rare and not table.review.accepts(str(name), text):
                    labels |= dict.fromkeys(rows.tolist(), label)
    return labels if len(labels) <= _MOST_LABELLED else {}


def roughly(text: str) -> float:
    """A cell as a number. A missing one is NaN, and one with other text is infinite."""
    if not is_number(text):
        return np.nan if text.lower() in MISSING else np.inf
    plain = re.sub(r"[.,](?=.*[.,])|[ '’\u202f]", "", text.replace("−", "-"))
    return float(plain.replace(",", "."))


def _agrees(row: Floats, block: Floats, is_mean: bool) -> bool:
    """Whether most numbers of a row are the sum, the mean or the count of the cells in a block."""
    given = np.isfinite(row)
    if len(block) == 0 or not given.any():
        return len(block) > 0
    cells, row = block[:, given], row[given]
    sums = np.where(np.isfinite(cells), cells, 0).sum(axis=0)
    counts = (~np.isnan(cells)).sum(axis=0)
    expected = sums / np.maximum(counts, 1) if is_mean else sums
    exact = (row % 1 == 0) & (expected % 1 == 0)
    close: Bools = np.abs(row - expected) <= np.where(exact, 0, np.where(row % 1, 0.051, 0.5))
    close |= (row == counts) | ((row == len(block)) & (counts > 0))
    # A subtotal repeats the year or the site that it is for.
    repeats = (cells == row).all(axis=0)
    return bool(close.any() and (close | repeats).all())


def _stands_out(row: Floats, data: Floats) -> bool:
    """Whether a row lacks a cell that every other has, or has a number far above theirs."""
    if (np.isnan(row) & ~np.isnan(data).any(axis=0)).any():
        return True
    largest = np.where(np.isfinite(data), data, -np.inf).max(axis=0)
    numeric = np.isfinite(data).any(axis=0)
    return bool((numeric & np.isfinite(row) & (row > 1.5 * largest)).any())
