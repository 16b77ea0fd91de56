"""From a gauge's readings to one amount in mm for each year, month or day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.messages import InputError, counted, listed
from estim.readers.tables.dates import days_in
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.table import Table
from estim.readers.weather import loggers
from estim.readers.weather.amounts import DAILY, MONTHLY, WITHIN_DAY, YEARLY, Amounts
from estim.readers.weather.units import Unit, unit_of

_HIGH_CODES = (99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
# These limits are in mm, for a year, a month and a day. Above the first a run of nines is a code
# for a missing value. The second is the most rain ever measured.
_CODE_ABOVE = (9000, 5000, 900)
_WORLD_RECORDS = (np.inf, 9300, 1825)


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
        amounts = loggers.from_running_totals(table, amounts, cumulative)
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
        amounts = loggers.by_day(table, amounts)
    if resolution >= DAILY:
        amounts = loggers.spread_over_days(table, amounts)
        amounts = loggers.with_dry_days(table, amounts, max_missing)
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
    if len(np.unique(loggers.moments(amounts))) > days and dates.day.all():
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
    amounts = amounts.take(np.argsort(loggers.moments(amounts), kind="stable"))
    moments = loggers.moments(amounts)
    again = np.append(False, np.diff(moments) == 0)
    if not again.any():
        return amounts
    # Two tips of a bucket can share a minute, but a whole download does not repeat by chance.
    if resolution == WITHIN_DAY and not loggers.is_regular(amounts) and again.mean() < 0.25:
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
    seconds: Any = float(loggers.DAY)
    if resolution == WITHIN_DAY:
        seconds = loggers.reading_seconds(amounts)
    elif resolution == MONTHLY:
        seconds = days_in(year, month) * float(loggers.DAY)
    elif resolution == YEARLY:
        seconds = (337.0 + days_in(year, 0 * year + 2)) * loggers.DAY
    if np.any(seconds != unit.per_seconds):
        table.caution(
            "rain_as_rate",
            f'"{amounts.header}" is a rate, and was multiplied by the time that each row covers. '
            "If its rows are totals, rename it.",
        )
    return seconds / unit.per_seconds
