"""Reading rainfall: annual totals, or the months or days that make them up."""

import keyword
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.data.histories import BUILT_IN
from estim.data.rainfall import Rainfall
from estim.inference.inputs import exact
from estim.messages import Caution, InputError, announce, choices, counted, listed, whole_number
from estim.rainfall.totals import Months, totals
from estim.readers.tables.dates import days_in
from estim.readers.tables.grid import Source, on_sheet
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.table import Table, simplify
from estim.readers.weather.gauge import ROLES, Amounts, read_amounts, read_dly

MM_IN = {"mm": 1.0, "0.1 mm": 0.1, "cm": 10.0, "m": 1000.0, "in": 25.4}
_HIGH_CODES = (99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999)
# By year, month and day: more mm than this in a row of nines is a code. Beyond the last, the most
# ever measured, it is a slip.
_CODE_ABOVE, _RECORDS = (9000, 5000, 900), (np.inf, 9300, 1825)


def read_rainfall(
    source: Source | pd.Series,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[float] = (),
    max_missing: float = 0.05,
    year_starts: int = 1,
    seasons: Mapping[str, Sequence[int]] | None = None,
) -> Rainfall:
    """Read annual, monthly or daily rain from a table, or from a Series indexed by year or date.

    Parameters
    ----------
    columns
        The headers of `year`, `month`, `day`, `date` and `rain`, where they are not the usual ones.
    where, sheet
        Keep the rows with this value in each named column, such as one station's; and the sheet of
        a workbook.
    unit
        "mm", "0.1 mm", "cm", "m" or "in". By default the unit in the header, or else mm.
        Rain is always held and reported in mm.
    day_first
        Needed only if the dates do not show it.
    missing, max_missing
        Codes for a missing value, beside the usual ones; and the share of its days that a year may
        lack. A year that lacks more is left out.
    year_starts
        The first month of the rain year, which is named by the calendar year that it starts in.
    seasons
        Totals to serve in formulas, each with its months in order: `{"wet": [11, 12, 1, 2, 3]}`.
    """
    exact(max_missing, "max_missing", "probability")
    whole_number(year_starts, "year_starts", 1, 12)
    name = None
    if isinstance(source, pd.Series):
        index = "year" if pd.api.types.is_numeric_dtype(source.index) else "date"
        source = pd.DataFrame({index: source.index, "rain": source.to_numpy()})
    elif isinstance(source, str | Path) and Path(source).suffix.lower() == ".dly":
        name, source, unit = Path(source).name, read_dly(Path(source)), unit or "0.1 mm"
    table = Table(on_sheet(source, sheet), ROLES, columns, where)
    table.source = name or table.source
    amounts = read_amounts(table, day_first)
    amounts, grain = _with_grain(table, amounts)
    amounts = amounts._replace(values=_in_mm(table, amounts, grain, unit, missing))
    parts = {}
    if grain:
        months = _by_month(table, amounts, grain)
        years, mm = _usable(
            table,
            months,
            year_starts,
            (np.arange(12) + year_starts - 1) % 12 + 1,
            max_missing,
            "year",
        )
        for season, own in _checked_seasons(seasons).items():
            found = _usable(table, months, year_starts, own, max_missing, f'"{season}" season')
            parts[season] = Rainfall(*found, table.source)
    elif seasons or year_starts != 1:
        raise InputError(
            f"{table.source} has annual totals, so seasons and year_starts cannot apply. "
            "Remove them."
        )
    else:
        years, mm = _annual(table, amounts)
    usual = np.median(mm)
    if (odd := (mm < usual / 8) | (mm > usual * 8)).any():
        table.notes.append(
            Caution(
                f"{table.source}: the rain of {listed(years[odd])} is far from the median of "
                f"{usual:,.0f} mm. It was used as it stands; check for a part year or a slip."
            )
        )
    if unit is None and not 30 <= usual <= 7000:
        table.notes.append(
            Caution(f"{table.source}: a median of {usual:,.4g} mm a year is odd. Check the unit.")
        )
    rainfall = Rainfall(years, mm, table.source, tuple(table.notes), parts)
    announce(rainfall.notes)
    return rainfall


def _with_grain(table: Table, amounts: Amounts) -> tuple[Amounts, int]:
    """The grain is 0 for years, 1 for months and 2 for days. A date may stand for a whole one."""
    found, grain = amounts.dates, 2
    if len(np.unique(found.year * 12 + found.month)) == len(found.year) or not found.day.any():
        ends = found.day == days_in(found.year, found.month.clip(min=1))
        regular = np.ptp(found.day) == 0 or ends.all()
        monthly = np.ptp(found.month) or (found.month.any() and "date" not in table.given)
        grain = int(bool(monthly)) if regular else 2
    found = found._replace(month=found.month * (grain > 0), day=found.day * (grain > 1))
    amounts = amounts._replace(dates=found)
    if grain and (vague := found[grain] == 0).any():
        raise InputError(
            f"{table.place(amounts.rows[vague.argmax()])}: the date is less exact than the "
            "others. Complete it."
        )
    if (repeated := pd.Index(found.rising).duplicated()).any():
        at, unit = int(repeated.argmax()), ("year", "month", "day")[grain]
        when = "-".join(f"{part[at]:02d}" for part in found[: grain + 1])
        raise InputError(
            f"{table.place(amounts.rows[at])}: the {unit} {when} appears again. Give one total for "
            f"each {unit}: remove the copy, pick one station with where, or name the month, day or "
            "date column."
        )
    return amounts, grain


def _in_mm(
    table: Table, amounts: Amounts, grain: int, unit: str | None, missing: Sequence[float]
) -> Floats:
    values, ghcn = amounts.values, simplify(amounts.header) == "prcp" and table.matching("station")
    if unit is None and ghcn:
        raise InputError(
            f'{table.source} is a GHCN export, whose unit the file does not state. Add unit = "0.1 '
            'mm" if the values are whole numbers, or else "mm" or "in", as it was ordered.'
        )
    mm = values * _scale(table, amounts.header, unit)
    coded = np.isin(values, [*MISSING_CODES, *missing]) | (
        np.isin(values, _HIGH_CODES) & (mm > _CODE_ABOVE[grain])
    )
    if coded.any():
        codes = listed(f"{code:g}" for code in np.unique(values[coded]))
        table.notes.append(
            f"{table.source}: read {counted(coded.sum(), 'value')} as missing, by the code {codes}."
        )
    mm = np.where(coded, np.nan, mm)
    for wrong, fault in (
        (mm < 0, "is negative"),
        (mm > _RECORDS[grain], "is more than was ever measured"),
    ):
        if wrong.any():
            at = int(wrong.argmax())
            raise InputError(
                f"{table.place(amounts.rows[at], amounts.header)}: the rain in "
                f"{amounts.dates.year[at]}, {values[at]:g}, {fault}. Correct it or the unit, or if "
                f"it is a code add missing = [{values[at]:g}]."
            )
    if np.isnan(mm).all():
        raise InputError(f"{table.source} has no rain at all. Check the columns being read.")
    return mm


def _annual(table: Table, amounts: Amounts) -> tuple[np.ndarray, np.ndarray]:
    known = pd.Series(amounts.values, amounts.dates.year).sort_index()
    span = np.arange(known.index[0], known.index[-1] + 1)
    known = known.dropna()
    if (gaps := np.setdiff1d(span, known.index)).size:
        table.notes.append(Caution(f"{table.source} has no rain for {listed(gaps)}."))
    return known.index.to_numpy(), known.to_numpy(dtype=float)


def _by_month(table: Table, amounts: Amounts, grain: int) -> Months:
    year, month, day = amounts.dates
    known, lengths = ~np.isnan(amounts.values), days_in(year, month)
    if (wrong := (day > lengths) & (amounts.values > 0)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{table.place(amounts.rows[at])}: month {month[at]} of {year[at]} has no day "
            f"{day[at]}. Correct it."
        )
    known &= day <= lengths
    first, size = 12 * (year.min() - 2), 12 * (np.ptp(year) + 6)
    at, every = (12 * year + month - 1 - first)[known], first + np.arange(size)
    recorded = np.bincount(at, lengths[known] if grain == 1 else None, size).astype(np.int64)
    months = Months(
        first,
        np.bincount(at, amounts.values[known], size).astype(float),
        days_in(every // 12, every % 12 + 1),
        recorded,
    )
    whole = pd.DataFrame(np.where(recorded == months.days, months.mm, np.nan).reshape(-1, 12))
    wet = (whole[whole > 0].quantile(0.05) > 10) & ((whole == 0).sum() == 1) & (whole.count() >= 20)
    if (dry := np.flatnonzero(((whole == 0) & wet).to_numpy())).size:
        table.notes.append(
            Caution(
                f"{table.source} has no rain at all in "
                f"{listed(f'{n // 12}-{n % 12 + 1:02d}' for n in every[dry])}, unlike any other "
                "year. It was used as it stands; if it was not measured, empty the cells."
            )
        )
    return months


def _usable(
    table: Table, months: Months, starts: int, season: Any, max_missing: float, kind: str
) -> tuple[np.ndarray, Floats]:
    found = totals(months, starts, season, max_missing)
    if not found.usable.any():
        raise InputError(
            f"{table.source}: every {kind} lacks more than {100 * max_missing:g}% of its days. If "
            "dry days were left out or blank, write them as 0; or else raise max_missing."
        )
    for rows, level, verdict in (
        (~found.usable, Caution, f"left out, as over {100 * max_missing:g}% is missing"),
        (found.usable & (found.missing_days > 0), str, "kept, and summed as recorded"),
    ):
        if rows.any():
            pairs = zip(found.years[rows], found.missing_days[rows], strict=True)
            gaps = listed((f"{year} ({days})" for year, days in pairs), 60)
            table.notes.append(
                level(
                    f"{table.source}: {counted(rows.sum(), kind)} with missing days "
                    f"{verdict}: {gaps}."
                )
            )
    return found.years[found.usable], found.mm[found.usable]


def _checked_seasons(seasons: Mapping[str, Sequence[int]] | None) -> Mapping[str, Sequence[int]]:
    for name, months in (seasons or {}).items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in BUILT_IN:
            raise InputError(
                f'"{name}" cannot name a season in formulas. Try one such as wet_rain.'
            )
        numbers = [
            whole_number(own, f"A month of {name}", 1, 12) for own in np.ravel(months).tolist()
        ]
        steps = np.diff(numbers) % 12
        if not numbers or not steps.all() or steps.sum() > 11:
            raise InputError(
                f"The season {name} needs its months once each, in order: [11, 12, 1]."
            )
    return {name: np.ravel(months).tolist() for name, months in (seasons or {}).items()}


def _scale(table: Table, column: str, unit: str | None) -> float:
    if unit is not None and unit not in MM_IN:
        raise InputError(f'{table.source}: "{unit}" is not a unit of rain. {choices(unit, MM_IN)}')
    name = f"_{simplify(column)}_"
    spellings = {
        "0.1 mm": ("0_1", "tenths"),
        "mm": ("mm", "millimetres", "millimeters"),
        "cm": ("cm",),
        "m": ("m",),
        "in": ("in", "inch", "inches"),
    }
    stated = next(
        (u for u, words in spellings.items() if any(f"_{w}_" in name for w in words)), None
    )
    if unit and stated and unit != stated:
        table.notes.append(
            Caution(f'{table.source}: rain was read in {unit}, although its header is "{column}".')
        )
    chosen = unit or stated or "mm"
    if chosen != "mm":
        table.notes.append(f"{table.source}: rain was converted from {chosen} to mm.")
    return MM_IN[chosen]
