"""Yearly and seasonal totals from daily or monthly rain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints


class Months(NamedTuple):
    """By calendar month from `first`, which counts from January of year 0: the rain recorded, the
    days, and how many of those were recorded."""

    first: int
    mm: Floats
    days: Ints
    recorded: Ints


class Totals(NamedTuple):
    years: Ints
    mm: Floats
    missing_days: Ints
    usable: Bools


def totals(months: Months, starts: int, season: Sequence[int], max_missing: float) -> Totals:
    """The totals of the `season`'s months, in the order given. Each is named by the rain year in
    which it begins, and a rain year by the calendar year in which it `starts`."""
    offsets = np.cumsum([(season[0] - starts) % 12, *(np.diff(season) % 12)]) + starts - 1
    years = np.arange(months.first // 12, (months.first + len(months.mm)) // 12 - 2)
    at = 12 * years[:, None] + offsets - months.first
    mm, days, recorded = (monthly[at].sum(axis=1) for monthly in months[1:])
    kept = np.maximum.accumulate(recorded > 0) & np.maximum.accumulate(recorded[::-1] > 0)[::-1]
    usable = (recorded > 0) & (days - recorded <= max_missing * days + 1e-9)
    return Totals(years[kept], mm[kept].round(9), (days - recorded)[kept], usable[kept])
