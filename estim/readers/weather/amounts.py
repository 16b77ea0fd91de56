"""A gauge's readings, whatever their layout was."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.readers.tables.dates import Dates

# What one reading is for.
YEARLY, MONTHLY, DAILY, WITHIN_DAY = range(4)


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
