"""Counts of troops and of young: codes and slips among them, and rows that are something else."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.readers.plausibility import words
from estim.readers.tables.findings import quoted
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.roles import ANIMAL, with_word
from estim.readers.tables.table import Table
from estim.readers.tables.totals import check_last_row

_OF_ONE_ANIMAL = with_word("sex|mass|weight", unless="ratio|mean|total")
_NINES = re.compile(r"9{2,}")


def check_troops(table: Table, column: str, sizes: Ints, troops: Ints, maximum: int | None) -> None:
    if animal := animal_column(table):
        of_troop = table.matching(with_word("group|troop|herd|flock|pack|party|date|year"))
        repeats = of_troop and table.frame[[column, *of_troop]].duplicated().mean() > 0.2
        text = f'"{animal}" suggests that a row is one animal, so large troops would count more.'
        serious = bool(repeats or table.matching(_OF_ONE_ANIMAL))
        table.doubt(animal, [], text, "If so, keep one row for each troop.", serious=serious)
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
    text = f'{quoted(texts)} in "{column}" ({table.name_rows(rows)})'
    text += f" is {ratio:,.0f} times the next largest {noun}."
    remedy = table.selecting("If it is a slip or a code for no value", "leave_out", column, texts)
    table.doubt(column, texts, text, remedy, serious=is_code or ratio >= absurd)


def animal_column(table: Table) -> str | None:
    """A column that names single animals: by its header, or as a name beside a sex or a mass."""
    headers = table.unused() if table.matching(_OF_ONE_ANIMAL) else table.matching(ANIMAL.usual)
    return next(iter(ANIMAL.possible(table.frame, headers)), None)


def _check_living_mothers(table: Table, young: Ints) -> None:
    """A female that was dead or not found had no chance to be seen with young."""
    for column in [*filter(None, [table.given.get("state")]), *table.unused()]:
        codes, texts = distinct_texts(table.frame[column])
        with_young = dict(zip(texts, np.bincount(codes, young), strict=True))
        fates = words.not_alive(column, texts) if 1 < len(texts) <= 50 else {}
        values = [text for text in fates if fates[text] >= 0 and not with_young[text]]
        rows = table.frame[column].isin(values).to_numpy()
        if rows.any():
            text = f'{quoted(values)} in "{column}" ({table.name_rows(rows)})'
            text += " would count as living females without young."
            remedy = table.selecting("If she was dead or not seen", "leave_out", column, values)
            is_about_her = any(map(words.means_alive, texts)) or "animal" in table.given
            table.doubt(column, values, text, remedy, serious=is_about_her and rows.mean() > 0.01)


def check_points(table: Table, column: str) -> None:
    pointed = table.frame[column][table.frame[column].str.contains(".", regex=False)]
    if len(pointed) and pointed.str.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}").all():
        text = f'the point in numbers such as "{pointed.iloc[0]}" could be a thousands mark.'
        table.doubt(column, pointed.unique().tolist(), text, "If it is, remove it.", serious=True)
