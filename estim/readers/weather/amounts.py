"""A gauge's readings, whatever their layout was."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import counted
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import is_number, to_numbers
from estim.readers.tables.table import Table

# What one reading is for.
YEARLY, MONTHLY, DAILY, WITHIN_DAY = range(4)
_TRACES = ("t", "tr", "trace", "traza", "ip")


class Amounts(NamedTuple):
    """Rain in the file's unit, with NaN where it is missing. `rows` are positions in the table,
    and `header` is the column that holds the rain, if one does.

    `seconds` is the time of day, and NaN if there is none. `days` is the number of days that a
    reading covers, and NaN if that is not said. `lacking` is the part of its month or day that a
    reading lacks, in days.
    """

    dates: Dates
    values: Floats
    rows: Ints
    header: str
    seconds: Floats
    days: Floats
    lacking: Floats

    @classmethod
    def of(cls, dates: Dates, values: Floats, rows: Ints, header: str = "") -> "Amounts":
        unknown = np.full(len(values), np.nan)
        return cls(dates, values, rows, header, unknown, unknown, np.zeros(len(values)))

    def take(self, which: Ints | Bools) -> "Amounts":
        return Amounts(
            Dates(*(part[which] for part in self.dates)),
            self.values[which],
            self.rows[which],
            self.header,
            self.seconds[which],
            self.days[which],
            self.lacking[which],
        )


def read_values(table: Table, columns: Sequence[str], allow_traces: bool) -> Floats:
    """The cells of one file share one decimal mark. In a day or a month, a trace counts as 0."""
    codes, texts = table.distinct_cells(columns)
    codes = codes.reshape(-1, len(columns))
    if allow_traces and (traces := [n for n, text in enumerate(texts) if text.lower() in _TRACES]):
        table.note(
            "traces_of_rain",
            f"{counted(np.isin(codes, traces).sum(), 'trace')} of rain counted as 0.",
        )
        texts = ["0" if n in traces else text for n, text in enumerate(texts)]
    if starred := [
        n for n, text in enumerate(texts) if text.endswith("*") and is_number(text[:-1])
    ]:
        table.note(
            "starred_values",
            f"{counted(np.isin(codes, starred).sum(), 'value')} marked * were used.",
        )
        texts = [text[:-1] if n in starred else text for n, text in enumerate(texts)]
    cells = np.array(["" if text.lower() in ("m", "missing") else text for text in texts], object)

    def of_rows(rows: Ints) -> Floats:
        def place(position: int) -> str:
            return table.place(rows[position // len(columns)], columns[position % len(columns)])

        return to_numbers(pd.Series(cells[codes[rows]].ravel()), place)

    return table.by_part(of_rows).reshape(-1, len(columns))
