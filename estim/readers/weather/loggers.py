"""From readings within days, running totals and totals over several days to one amount a day."""

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError, counted
from estim.readers.tables.dates import day_label, day_numbers, from_day_numbers
from estim.readers.tables.table import Table
from estim.readers.weather.amounts import Amounts

DAY = 86_400
MOST_DAYS_COVERED = 366


def moments(amounts: Amounts) -> Ints:
    """The time of each reading, in seconds."""
    return day_numbers(amounts.dates) * DAY + np.nan_to_num(amounts.seconds).astype(np.int64)


def is_regular(amounts: Amounts) -> bool:
    """Whether readings are taken by the clock, and not at each tip of a bucket."""
    steps = np.diff(np.unique(moments(amounts)))
    return len(steps) < 3 or max((steps[n:] == steps[:-n]).mean() for n in (1, 2)) >= 0.5


def from_running_totals(table: Table, amounts: Amounts, cumulative: bool | None) -> Amounts:
    """The rain since the reading before, if the readings are running totals. They are in order."""
    known = np.flatnonzero(~np.isnan(amounts.values))
    values = amounts.values[known]
    steps = np.diff(values)
    if cumulative is None:
        after_rain = steps[values[:-1] > 0]
        kept, level = (after_rain >= 0).sum(), (after_rain == 0).sum()
        rises = kept - level >= max(5, (after_rain < 0).sum() / 2)
        share = 0.88 if level >= 0.2 * len(after_rain) else 0.99
        if len(after_rain) >= 30 and rises and kept >= share * len(after_rain):
            raise InputError(
                f'{table.source}: "{amounts.header}" hardly ever falls, as if it were a running '
                "total. If it is, write cumulative = true. If each row has only its own rain, "
                "write cumulative = false."
            )
    if not cumulative or not len(known):
        return amounts
    # A small fall is evaporation from a weighing gauge. A large one is a counter starting again.
    resets = values[1:] < 0.5 * values[:-1]
    new_day = np.diff(day_numbers(amounts.dates)[known]) > 0
    if not new_day.all() and resets.sum() > new_day.sum() / 20 and new_day[resets].mean() > 0.9:
        resets |= new_day
    runs = np.append(0, resets.cumsum())
    highest = pd.Series(values).groupby(runs).cummax().to_numpy()
    rain = np.full(len(amounts.values), np.nan)
    rain[known] = np.append(0, np.where(resets, values[1:], np.diff(highest)))
    table.note(
        "running_totals",
        "the readings are running totals, so the rain is their increase. They start again "
        f"{counted(resets.sum(), 'time')}, and the first reading counts as 0.",
    )
    return amounts._replace(values=rain)


def reading_seconds(amounts: Amounts) -> Floats:
    """The usual time between readings in the month of each, since loggers get reprogrammed."""
    steps = pd.Series(np.diff(moments(amounts), prepend=0), dtype=float).where(lambda s: s > 0)
    steps.iloc[0] = np.nan
    by_month = steps.groupby(12 * amounts.dates.year + amounts.dates.month).transform("median")
    return by_month.fillna(steps.median()).clip(upper=DAY).to_numpy()


def by_day(table: Table, amounts: Amounts) -> Amounts:
    """Sum the readings of each date. A day lacks the share of its usual readings that it lacks."""
    days = day_numbers(amounts.dates)
    _, first, of_day = np.unique(days, return_index=True, return_inverse=True)
    known = ~np.isnan(amounts.values)
    readings, rows = np.bincount(of_day, known), pd.Series(np.bincount(of_day))
    daily = amounts.take(first)
    expected = rows.to_numpy()
    if is_regular(amounts):
        usual = rows.groupby(12 * daily.dates.year + daily.dates.month).transform("median")
        by_clock = np.round(DAY / reading_seconds(amounts)[first])
        # Readings by hand at 7 and 17 have no one step, but they have a usual number.
        expected = np.maximum(expected, np.where(by_clock > 4, by_clock, usual))
    totals = np.bincount(of_day, np.nan_to_num(amounts.values))
    table.note(
        "readings_summed",
        f"summed {counted(len(days), 'reading')} by the date on which each was taken.",
    )
    return daily._replace(
        values=np.where(readings > 0, totals, np.nan), lacking=1 - readings / expected
    )


def spread_over_days(table: Table, amounts: Amounts) -> Amounts:
    """Share a total over several days evenly among those of them that have no value."""
    totals = np.flatnonzero((amounts.days > 1) & ~np.isnan(amounts.values))
    if not len(totals):
        return amounts
    if (wrong := (amounts.days > MOST_DAYS_COVERED) | (amounts.days % 1 > 0))[totals].any():
        at = totals[wrong[totals].argmax()]
        raise InputError(
            f"{table.place(amounts.rows[at])}: a reading cannot cover {amounts.days[at]:g} days. "
            "Correct it."
        )
    ends = day_numbers(amounts.dates)[totals]
    filled = _every_day(amounts, int((ends - amounts.days[totals] + 1).min()))
    start, values = day_numbers(filled.dates)[0], filled.values
    for end, count in zip(ends - start, amounts.days[totals].astype(int), strict=True):
        covered = np.arange(end - count + 1, end + 1)
        open_days = covered[np.isnan(values[covered]) | (covered == end)]
        values[open_days] = values[end] / len(open_days)
    table.note(
        "readings_shared",
        f"{counted(len(totals), 'reading')} covering several days were shared evenly among them.",
    )
    return filled


def with_dry_days(table: Table, amounts: Amounts, max_missing: float) -> Amounts:
    """A list of the wet days alone looks like a record that is mostly missing."""
    days = day_numbers(amounts.dates)
    listed_share = len(days) / (np.ptp(days) + 1)
    if (amounts.values == 0).mean() > 0.05 or listed_share > 0.9 or len(days) < 10:
        return amounts
    if listed_share >= 1 - max_missing and not table.review.accepts("dry days"):
        return amounts
    text = (
        f"only {listed_share:.0%} of the days from {day_label(days.min())} to "
        f"{day_label(days.max())} have a row, and hardly any is dry. The others can be read as "
        "dry, but only if the gauge was working on all of them."
    )
    remedy = "If it was not, give the days that it worked, with 0 for the dry ones."
    table.doubt("dry days", [], text, remedy, serious=True)
    filled = _every_day(amounts, days.min())
    absent = ~np.isin(day_numbers(filled.dates), days) & np.isin(
        filled.dates.year, amounts.dates.year
    )
    return filled._replace(values=np.where(absent, 0, filled.values))


def _every_day(amounts: Amounts, start: int) -> Amounts:
    """The readings with a missing one added for each day without any, from `start` or before."""
    days = day_numbers(amounts.dates)
    every = np.arange(min(start, days.min()), days.max() + 1)
    at = np.searchsorted(days, every)
    filled, present = amounts.take(at), days[at] == every
    return filled._replace(
        dates=from_day_numbers(every),
        values=np.where(present, filled.values, np.nan),
        lacking=filled.lacking * present,
    )
