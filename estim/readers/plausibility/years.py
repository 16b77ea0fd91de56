"""Times that lie far from the rest, as a mistyped year does."""

import datetime
from collections.abc import Callable

import numpy as np

from estim.arrays import Bools, Ints
from estim.messages import counted, listed
from estim.readers.tables.table import Table

# Shorter gaps, in years, are common where field work was interrupted.
_LEAST_GAP = 5
_LIFETIME = 50


def far_from_the_rest(times: Ints, least_gap: int = _LEAST_GAP) -> Bools:
    """The few rows that a long gap cuts off at either end. The gap is at least three times any
    other, and more than the whole span of the rest if the rows are not very few."""
    values, counts = np.unique(times, return_counts=True)
    running, gaps = counts.cumsum()[:-1], np.diff(values)
    outside = np.minimum(running, len(times) - running)
    cuts = outside <= max(2, 0.05 * len(times))
    inner = gaps[~cuts].max(initial=1)
    span = gaps[~cuts].sum()
    very_few = outside <= max(2, 0.005 * len(times))
    cuts &= (gaps >= max(least_gap, 3 * inner)) & (very_few | (gaps > span))
    if len(times) < 10:
        cuts &= (gaps > _LIFETIME) & (2 * outside < len(times))
    early = cuts & (2 * running < len(times))
    lowest = values[1:][early].max(initial=values[0])
    highest = values[:-1][cuts & ~early].min(initial=values[-1])
    return (times < lowest) | (times > highest)


def check_years(table: Table, column: str, years: Ints, *, serious: bool) -> None:
    far = far_from_the_rest(years)
    # Simulated data can run on into the future, but they do not jump there.
    future = years > datetime.date.today().year
    if 0 < future.mean() < 1 and years[future].min() > years[~future].max() + _LEAST_GAP:
        far |= future
    if not far.any():
        far, serious = far_from_the_rest(years, least_gap=3), False
    is_near = np.diff(np.unique(years)).max(initial=0) < _LIFETIME
    starts_early = len(set(years[far])) > 1 and not far[years.argmax()] and is_near
    if (serious and far.sum() <= 10) or not starts_early:
        report_far(table, column, years, far, str, serious=serious)


def report_far(
    table: Table, column: str, times: Ints, far: Bools, name: Callable[[int], str], *, serious: bool
) -> None:
    if not far.any() or far.all():
        return
    values, rest = table.texts(column, far), times[~far]
    text = f'"{column}" has {listed(map(name, np.unique(times[far])), 5)} in'
    text += f" {counted(far.sum(), 'row')} ({table.name_rows(far)}), far from the rest"
    text += f" ({name(rest.min())} to {name(rest.max())})."
    remedy = table.selecting("If it is a slip that you cannot correct", "leave_out", column, values)
    # A few early rows are more likely a first season, unless they are of one time far before it.
    is_late, stretch = far[times.argmax()], np.ptp(times) / max(int(np.ptp(rest)), 1)
    distinct = len(set(times[far]))
    if is_late:
        is_slip = stretch > 2 or (far.sum() <= 10 and distinct <= 2)
    else:
        is_slip = stretch > 10 or (stretch > 2 and distinct == 1)
    table.doubt(column, values, text, remedy, serious=bool(serious and is_slip))
