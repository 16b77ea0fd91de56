"""Counts of troops and of young: codes and slips among them, and rows that are something else."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import counted
from estim.readers.plausibility import words
from estim.readers.tables.findings import quoted
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.roles import with_word
from estim.readers.tables.table import Table
from estim.readers.tables.totals import check_last_row

ONE_ANIMAL = r"(animal|individual|indiv|ind|bird|tag|ring)(_?(id|no|nr|number|code|name))?"
_ONE_TROOP = with_word("group|troop|herd|flock|pack|party|date|year", unless="size")
_NINES = re.compile(r"9{2,}")


def check_troops(table: Table, column: str, sizes: Ints, troops: Ints, maximum: int | None) -> None:
    _check_rows_are_troops(table, column)
    if numbers_the_rows(table, column) and (troops == 1).all():
        text = f'"{column}" rises from row to row and never repeats, as if it numbered the rows.'
        remedy = 'Name the column of sizes with columns = { size = "..." }.'
        table.doubt(column, [], text, remedy, serious=True)
    if (troops == 1).all():
        check_last_row(table, [column], sizes[:, None].astype(float))
    kept = np.where((troops > 0) & (sizes <= (maximum or np.inf)), sizes, 0)
    # Herds do vary a hundredfold, so only a size that is alone in that is doubted.
    _check_largest(table, column, kept.astype(float), "troop", doubtful=10, absurd=100)


def numbers_the_rows(table: Table, column: str) -> bool:
    numbers = pd.to_numeric(table.frame[column].astype(object), errors="coerce")
    return len(numbers) > 20 and bool((numbers.diff() == 1).mean() > 0.9)


def check_births(table: Table, years: Ints, young: Ints, mothers: Ints) -> None:
    column = table.given["young"]
    _check_largest(table, column, young / mothers, "brood", doubtful=4, absurd=10)
    _check_living_mothers(table, young)
    are_totals = "mothers" in table.given and len(set(years)) > len(years) / 2
    if are_totals and (copies := table.frame.duplicated().to_numpy()).any():
        text = f"some totals repeat an earlier row ({table.name_rows(copies)}), and count twice."
        table.doubt("repeats", [], text, "If they are copies, remove them.", serious=False)


def _check_largest(
    table: Table, column: str, values: Floats, noun: str, *, doubtful: float, absurd: float
) -> None:
    """Doubt the largest value if it is so many times the next, or a run of nines far above it."""
    distinct = np.unique(values)
    if len(values) < 5 or len(distinct) < 2:
        return
    rows = values == distinct[-1]
    texts, ratio = table.texts(column, rows), distinct[-1] / max(distinct[-2], 1)
    is_code = bool(_NINES.fullmatch(texts[0])) and ratio >= 3
    if not is_code and (ratio < doubtful or rows.mean() > 0.2 or distinct[-1] < 10):
        return
    text = (
        f'{quoted(texts)} in "{column}" ({table.name_rows(rows)}) is {ratio:,.0f} times the next '
        f"largest {noun}."
    )
    remedy = (
        "If it is a slip or a code for a missing value, correct it or write "
        f"{table.line('leave_out', column, texts)}."
    )
    table.doubt(column, texts, text, remedy, serious=is_code or ratio >= absurd)


def _check_rows_are_troops(table: Table, size: str) -> None:
    """In a row for each animal, a troop comes once for each member, so large ones count more."""
    for column in table.matching(ONE_ANIMAL)[:1]:
        shared = table.frame[[size, *table.matching(_ONE_TROOP)]]
        repeated = shared.duplicated().mean() if shared.shape[1] > 1 else 0
        if table.frame[column].nunique() < 0.05 * len(table.frame):  # These are not names.
            return
        text = (
            f'it has a column "{column}", so each row may be one animal and not one troop. Large '
            "troops would then be counted once for each member, and the mean size would be too "
            "high."
        )
        remedy = "If so, keep one row for each troop and count."
        table.doubt(column, [], text, remedy, serious=bool(repeated > 0.2))


def _check_living_mothers(table: Table, young: Ints) -> None:
    """A female that was dead or not found had no chance to be seen with young."""
    for column in [*filter(None, [table.given.get("state")]), *table.unused()]:
        codes, texts = distinct_texts(table.frame[column])
        if not 1 < len(texts) <= 50 or words.is_about_others(column):
            continue
        if not words.tells_of_fate(column, texts):
            continue
        with_young = pd.Series(young).groupby(codes).max()
        values = [
            text
            for code, text in enumerate(texts)
            if not with_young[code] and (words.means_death(text) or words.means_absence(text, True))
        ]
        rows = table.frame[column].isin(values).to_numpy()
        if rows.any():
            text = (
                f'{counted(rows.sum(), "row")} with {quoted(values)} in "{column}" '
                f"({table.name_rows(rows)}) would count as living females without young."
            )
            line = table.line("leave_out", column, values)
            remedy = f"If the female was dead or not seen, write {line}."
            is_about_her = any(map(words.means_alive, texts)) or "animal" in table.given
            table.doubt(column, values, text, remedy, serious=is_about_her and rows.mean() > 0.01)
