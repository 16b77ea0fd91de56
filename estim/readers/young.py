"""A column of young, which holds their numbers or says yes and no."""

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.readers.tables.numbers import MISSING, NO, YES, distinct_texts, is_number, to_numbers
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table

_MOST_YOUNG = 10**9
_NUMBER_OF_WORD = dict.fromkeys(YES, "1") | dict.fromkeys(NO, "0")


def read_young(table: Table, column: str) -> Floats:
    """The number of young in each row: 1 for yes, 0 for no, and NaN where it is missing."""
    codes, texts = distinct_texts(table.frame[column])
    texts = [_as_number(text) for text in texts]
    unread = np.array([not (is_number(text) or text.lower() in MISSING) for text in texts])
    table.refuse_cells(unread[codes], column, "is not yes, no or a number of young. Correct it.")

    def of_rows(rows: Ints) -> Floats:
        cells = pd.Series(np.array(texts, dtype=object)[codes[rows]])
        return to_numbers(cells, lambda position: table.place(rows[position], column))

    young = table.by_part(of_rows)
    fault = f"is not a whole number from 0 to {_MOST_YOUNG:,}. Correct it."
    table.refuse_cells((young < 0) | (young > _MOST_YOUNG) | (young % 1 > 0), column, fault)
    return young


def says_yes(table: Table, column: str) -> Bools:
    codes, texts = distinct_texts(table.frame[column])
    return np.array([simplify(text) in YES for text in texts])[codes]


def _as_number(text: str) -> str:
    """Yes is 1 and no is 0, unless a question mark says that the observer was not sure."""
    if "?" in text:
        return text
    return _NUMBER_OF_WORD.get(simplify(text), text)
