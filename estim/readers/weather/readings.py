"""From a gauge's readings to one amount in mm for each year, month or day.

Readings within days, running totals and totals over several days all become one amount a day.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError, counted, listed
from estim.readers.tables.dates import day_label, day_numbers, days_in, from_day_numbers
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.table import Table
from estim.readers.weather.amounts import DAILY, MONTHLY, WITHIN_DAY, YEARLY, Amounts, Unit, unit_of

_HIGH_CODES = (99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
# These limits are in mm, for a year, a month and a day. Above the first a run of nines is a code
# for a missing value. The second is the most rain ever measured.
_CODE_ABOVE = (9000, 5000, 900)
_WORLD_RECORDS = (np.inf, 9300, 1825)

DAY = 86_400
MOST_DAYS_COVERED = 366


def in_mm(
    table: Table,
    amounts: Amounts,
    unit: str | None,
    missing: Sequence[float],
    cumulative: bool | None,
    max_missing: float,
) -> tuple[Amounts, int, Unit]:
    """Return the amounts in order, whether they are YEARLY, MONTHLY or DAILY, and their unit."""
    amounts, resolution = _find_resolution(table, _on_real_days(table, amounts))
    amounts = _without_repeats(table, amounts, resolution)
    stated = unit_of(table, amounts, unit)
    limits = min(resolution, DAILY)
    written = amounts.values
    amounts = amounts._replace(
        values=_without_codes(table, amounts, stated, limits, missing, cumulative)
    )
    if resolution >= DAILY or cumulative:
        amounts = _from_running_totals(table, amounts, cumulative)
    mm = amounts.values * stated.mm * _durations(table, amounts, resolution, stated)
    too_much = mm > _WORLD_RECORDS[limits] * np.sqrt(np.fmax(amounts.days, 1))
    for wrong, fault in ((mm < 0, "is negative"), (too_much, "is more than was ever measured")):
        if wrong.any():
            at = int(wrong.argmax())
            raise InputError(
                f"{table.place(amounts.rows[at], amounts.header)}: the rain in "
                f"{amounts.dates.year[at]}, {written[at]:g}, {fault}. Correct it or the unit, or "
                f"if it is a code add missing = [{written[at]:g}]."
            )
    if np.isnan(mm).all():
        raise InputError(f"{table.source} has no rain at all. Check the columns being read.")
    amounts = amounts._replace(values=mm)
    if resolution == WITHIN_DAY:
        amounts = _by_day(table, amounts)
    if resolution >= DAILY:
        amounts = _spread_over_days(table, amounts)
        amounts = _with_dry_days(table, amounts, max_missing)
    return amounts, limits, stated


def _on_real_days(table: Table, amounts: Amounts) -> Amounts:
    """A table with 31 days for every month may leave those that do not exist empty, or 0."""
    year, month, day = amounts.dates
    beyond = day > days_in(year, month.clip(min=1))
    if (wrong := beyond & (amounts.values > 0) & ~np.isin(amounts.values, _HIGH_CODES)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{table.place(amounts.rows[at])}: month {month[at]} of {year[at]} has no day "
            f"{day[at]}. Correct it."
        )
    return amounts.take(~beyond) if beyond.any() and not beyond.all() else amounts


def _find_resolution(table: Table, amounts: Amounts) -> tuple[Amounts, int]:
    """Find what a reading is for, and cut the dates to match. A full date may stand for its whole
    month or year."""
    dates = amounts.dates
    days = len(np.unique(dates.sort_key))
    if len(np.unique(_moments(amounts))) > days and dates.day.all():
        return amounts, WITHIN_DAY
    resolution = DAILY
    if len(np.unique(dates.year * 12 + dates.month)) == days or not dates.day.any():
        ends = dates.day == days_in(dates.year, dates.month.clip(min=1))
        regular = np.ptp(dates.day) == 0 or ends.all()
        monthly = np.ptp(dates.month) or (dates.month.any() and "date" not in table.given)
        resolution = (MONTHLY if monthly else YEARLY) if regular else DAILY
    dates = dates._replace(
        month=dates.month * (resolution >= MONTHLY), day=dates.day * (resolution >= DAILY)
    )
    if resolution != YEARLY and (vague := dates[resolution] == 0).any():
        place = table.place(amounts.rows[vague.argmax()])
        raise InputError(f"{place}: the date is less exact than the others. Complete it.")
    return amounts._replace(dates=dates, seconds=amounts.seconds * np.nan), resolution


def _without_repeats(table: Table, amounts: Amounts, resolution: int) -> Amounts:
    """Put the readings in order, and keep one of those that overlapping downloads have repeated."""
    amounts = amounts.take(np.argsort(_moments(amounts), kind="stable"))
    moments = _moments(amounts)
    again = np.append(False, np.diff(moments) == 0)
    if not again.any():
        return amounts
    # Two tips of a bucket can share a minute, but a whole download does not repeat by chance.
    if resolution == WITHIN_DAY and not _is_regular(amounts) and again.mean() < 0.25:
        table.caution(
            "simultaneous_readings",
            f"{counted(again.sum(), 'reading')} have the time of another, and were added.",
        )
        return amounts
    copies = pd.DataFrame({"when": moments, "rain": amounts.values}).duplicated().to_numpy()
    # One hour of the night occurs twice when summer time ends.
    clock_change = (amounts.seconds <= 3 * 3600) & (again.mean() < 0.001)
    if (clash := again & ~copies & ~clock_change).any():
        at = int(clash.argmax())
        unit = ("year", "month", "day", "time")[resolution]
        when = "-".join(f"{part[at]:02d}" for part in amounts.dates[: resolution + 1])
        raise InputError(
            f"{table.place(amounts.rows[at])}: the {unit} {when} appears again, with other rain "
            f"than in {table.name_rows([amounts.rows[at - 1]])}. Give one total for each {unit}: "
            "remove the wrong one, pick one station with where, or name the month, day, date or "
            "time column."
        )
    if copies.any():
        rows = table.name_rows(np.unique(amounts.rows[copies]))
        table.caution(
            "copied_readings",
            f"set aside {counted(copies.sum(), 'reading')} with the date and the rain of an "
            f"earlier one ({rows}).",
        )
    return amounts.take(~copies)


def _without_codes(
    table: Table,
    amounts: Amounts,
    unit: Unit,
    resolution: int,
    missing: Sequence[float],
    cumulative: bool | None,
) -> Floats:
    values = amounts.values
    high = np.isin(values, _HIGH_CODES) & (values * unit.mm > _CODE_ABOVE[resolution])
    if cumulative:  # A running total passes through 999 on its way up.
        high &= values > 9000
    coded = np.isin(values, [*MISSING_CODES, -6999, -7999, *missing]) | high
    if coded.any():
        codes = listed(f"{code:g}" for code in np.unique(values[coded]))
        table.note(
            "missing_value_code",
            f"read {counted(coded.sum(), 'value')} as missing, by the code {codes}.",
        )
    return np.where(coded, np.nan, values)


def _durations(table: Table, amounts: Amounts, resolution: int, unit: Unit) -> Floats | float:
    """What a rate such as mm/day must be multiplied by, to give the rain of each reading."""
    if unit.per_seconds is None:
        return 1.0
    year, month, _ = amounts.dates
    seconds: Any = float(DAY)
    if resolution == WITHIN_DAY:
        seconds = _reading_seconds(amounts)
    elif resolution == MONTHLY:
        seconds = days_in(year, month) * float(DAY)
    elif resolution == YEARLY:
        seconds = (337.0 + days_in(year, 0 * year + 2)) * DAY
    if np.any(seconds != unit.per_seconds):
        table.caution(
            "rain_as_rate",
            f'"{amounts.header}" is a rate, and was multiplied by the time that each row covers. '
            "If its rows are totals, rename it.",
        )
    return seconds / unit.per_seconds


def _moments(amounts: Amounts) -> Ints:
    """The time of each reading, in seconds."""
    return day_numbers(amounts.dates) * DAY + np.nan_to_num(amounts.seconds).astype(np.int64)


def _is_regular(amounts: Amounts) -> bool:
    """Whether readings are taken by the clock, and not at each tip of a bucket."""
    steps = np.diff(np.unique(_moments(amounts)))
    return len(steps) < 3 or max((steps[n:] == steps[:-n]).mean() for n in (1, 2)) >= 0.5


def _from_running_totals(table: Table, amounts: Amounts, cumulative: bool | None) -> Amounts:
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


def _reading_seconds(amounts: Amounts) -> Floats:
    """The usual time between readings in the month of each, since loggers get reprogrammed."""
    steps = pd.Series(np.diff(_moments(amounts), prepend=0), dtype=float).where(lambda s: s > 0)
    steps.iloc[0] = np.nan
    by_month = steps.groupby(12 * amounts.dates.year + amounts.dates.month).transform("median")
    return by_month.fillna(steps.median()).clip(upper=DAY).to_numpy()


def _by_day(table: Table, amounts: Amounts) -> Amounts:
    """Sum the readings of each date. A day lacks the share of its usual readings that it lacks."""
    days = day_numbers(amounts.dates)
    _, first, of_day = np.unique(days, return_index=True, return_inverse=True)
    known = ~np.isnan(amounts.values)
    readings, rows = np.bincount(of_day, known), pd.Series(np.bincount(of_day))
    daily = amounts.take(first)
    expected = rows.to_numpy()
    if _is_regular(amounts):
        usual = rows.groupby(12 * daily.dates.year + daily.dates.month).transform("median")
        by_clock = np.round(DAY / _reading_seconds(amounts)[first])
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


def _spread_over_days(table: Table, amounts: Amounts) -> Amounts:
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


def _with_dry_days(table: Table, amounts: Amounts, max_missing: float) -> Amounts:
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
