"""NOAA's station files: the flags of its exports, and GHCN-Daily's fixed-width format."""

from pathlib import Path

import numpy as np
import pandas as pd

from estim.messages import InputError, counted
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table
from estim.readers.tables.text import read_text
from estim.readers.weather.amounts import Amounts

_ELEMENTS = ("PRCP", "MDPR", "DAPR")


def with_flags(table: Table, column: str, amounts: Amounts) -> Amounts:
    """Apply the flags beside a column. A day has a measurement flag, a quality flag and a source.
    A month has the number of days that it lacks before those. A year has no quality flag."""
    when = amounts.dates
    if not (found := table.matching(rf"{simplify(column)}_attributes")) or not when.month.any():
        return amounts
    monthly = len(np.unique(12 * when.year + when.month)) == len(when.year)
    codes, texts = distinct_texts(table.frame[found[0]])
    flags = [[*(flag.strip() for flag in text.split(",")), "", "", ""] for text in texts]
    failed = np.array([one[1 + monthly].isalpha() for one in flags])[codes]
    if failed.any():
        table.note(
            "failed_quality_checks",
            f"{counted(failed.sum(), 'value')} failed the station's quality checks.",
        )
    lacking = np.array([float(one[0]) if monthly and one[0].isdecimal() else 0 for one in flags])
    return amounts._replace(values=np.where(failed, np.nan, amounts.values), lacking=lacking[codes])


def read_dly(path: Path) -> pd.DataFrame:
    """The rain, and the totals over several days. A value with a quality flag is missing."""
    days: dict[tuple[str, str, int], dict[str, str]] = {}
    for line in read_text(path)[0].split("\n"):
        if line[17:21] in _ELEMENTS:
            for day, at in enumerate(range(21, 269, 8), 1):
                value = line[at : at + 5].strip()
                if value not in ("", "-9999") and line[at + 6 : at + 7] in " ":
                    days.setdefault((line[11:15], line[15:17], day), {})[line[17:21]] = value
    if not days:
        raise InputError(f"{path.name} has no PRCP lines. Choose a station that records rain.")
    rows = [[*date, *(values.get(name, "") for name in _ELEMENTS)] for date, values in days.items()]
    return pd.DataFrame(rows, columns=["year", "month", "day", *_ELEMENTS])
