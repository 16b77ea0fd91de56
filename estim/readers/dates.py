"""Dates, with their format decided from the whole column."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Ints
from estim.messages import InputError
from estim.readers.table import Table

_FORMATS = (
    *("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
)
_TIME_OF_DAY = re.compile(r"[T ]\s*[0-9]{1,2}:[0-9]{2}.*")


def read_dates(table: Table, column: str) -> tuple[Ints, Ints | None]:
    """The year of each row, and a number that rises with its date.

    The second is None when the column does not show whether the day or the month comes first.
    The year is certain either way.
    """
    codes, texts = pd.factorize(table.frame[column])
    tidy = pd.Series([re.sub(r"[\s/.,-]+", " ", _TIME_OF_DAY.sub("", text)) for text in texts])
    has_year = tidy.str.contains(r"\b(?:[0-9]{4}|[0-9]{8})\b")
    if tidy.str.fullmatch(r"[0-9]{4}").all():
        return np.array(tidy, dtype=np.int64)[codes], None
    readings = [pd.to_datetime(tidy.where(has_year), format=f, errors="coerce") for f in _FORMATS]
    whole = [dates for dates in readings if dates.notna().all()]
    if not whole:
        closest = min(readings, key=lambda dates: dates.isna().sum())
        position = int(np.argmax(closest.isna().to_numpy()[codes]))
        raise InputError(
            f'{table.place(position, column)}: "{texts[codes[position]]}" is not a date like the '
            "others. Write every date in one form with a four-digit year, such as 1994-03-15."
        )
    dates = whole[0]
    years = np.array(dates.dt.year, dtype=np.int64)[codes]
    if not all(other.equals(dates) for other in whole):
        return years, None
    return years, np.array(dates.rank(method="dense"), dtype=np.int64)[codes]
