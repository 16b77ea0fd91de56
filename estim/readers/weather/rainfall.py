"""Reading rainfall: annual totals, or the months or days that make them up."""

import keyword
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.histories import BUILT_IN
from estim.data.yearly import Rainfall
from estim.inference.inputs import exact
from estim.messages import Caution, InputError, announce, choices, counted, listed, whole_number
from estim.readers.tables.dates import days_in, month_label
from estim.readers.tables.grid import Source, on_sheet
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.table import Table, simplify
from estim.readers.weather.gauge import ROLES, Amounts, read_amounts, read_dly

MM_IN = {"mm": 1.0, "0.1 mm": 0.1, "cm": 10.0, "m": 1000.0, "in": 25.4}
_UNIT_SPELLINGS = {
    "0.1 mm": "0_1|tenths",
    "mm": "mm|millimetres|millimeters",
    "cm": "cm",
    "m": "m",
    "in": "in|inch|inches",
}
_HIGH_CODES = (99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999)
# These limits are in mm, for a year, a month and a day. Above the first a run of nines is a code
# for a missing value. The second is the most rain ever measured.
_CODE_ABOVE = (9000, 5000, 900)
_WORLD_RECORDS = (np.inf, 9300, 1825)


class _Months(NamedTuple):
    """By calendar month from `first`, which counts from January of year 0: the rain recorded, the
    days, and how many of those were recorded."""

    first: int
    mm: Floats
    days: Ints
    recorded: Ints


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
    dly_name = None
    if isinstance(source, pd.Series):
        index = "year" if pd.api.types.is_numeric_dtype(source.index) else "date"
        source = pd.DataFrame({index: source.index, "rain": source.to_numpy()})
    elif isinstance(source, str | Path) and Path(source).suffix.lower() == ".dly":
        dly_name = Path(source).name
        source = read_dly(Path(source))
        unit = unit or "0.1 mm"
    table = Table(on_sheet(source, sheet), ROLES, columns, where)
    table.source = dly_name or table.source
    amounts = read_amounts(table, day_first)
    amounts, resolution = _find_resolution(table, amounts)
    amounts = amounts._replace(values=_in_mm(table, amounts, resolution, unit, missing))
    parts = {}
    if resolution:
        months = _by_month(table, amounts, resolution)
        year = (np.arange(12) + year_starts - 1) % 12 + 1
        years, mm = _usable_totals(table, months, year_starts, year, max_missing, "year")
        for season, span in _checked_seasons(seasons).items():
            kind = f'"{season}" season'
            sums = _usable_totals(table, months, year_starts, span, max_missing, kind)
            parts[season] = Rainfall(*sums, table.source)
    elif seasons or year_starts != 1:
        fault = f"{table.source} has annual totals, so seasons and year_starts cannot apply."
        raise InputError(f"{fault} Remove them.")
    else:
        years, mm = _annual(table, amounts)
    usual = np.median(mm)
    if (odd := (mm < usual / 8) | (mm > usual * 8)).any():
        table.caution(
            f"the rain of {listed(years[odd])} is far from the median of "
            f"{usual:,.0f} mm. It was used as it stands; check for a part year or a slip."
        )
    if unit is None and not 30 <= usual <= 7000:
        table.caution(f"a median of {usual:,.4g} mm a year is odd. Check the unit.")
    rainfall = Rainfall(years, mm, table.source, tuple(table.notes), parts)
    announce(rainfall.notes)
    return rainfall


def _find_resolution(table: Table, amounts: Amounts) -> tuple[Amounts, int]:
    """Find whether the amounts are for years (0), months (1) or days (2), and cut the dates to
    match. A full date may stand for its whole month or year."""
    dates = amounts.dates
    resolution = 2
    if len(np.unique(dates.year * 12 + dates.month)) == len(dates.year) or not dates.day.any():
        ends = dates.day == days_in(dates.year, dates.month.clip(min=1))
        regular = np.ptp(dates.day) == 0 or ends.all()
        monthly = np.ptp(dates.month) or (dates.month.any() and "date" not in table.given)
        resolution = int(bool(monthly)) if regular else 2
    dates = dates._replace(month=dates.month * (resolution > 0), day=dates.day * (resolution > 1))
    amounts = amounts._replace(dates=dates)
    if resolution and (vague := dates[resolution] == 0).any():
        place = table.place(amounts.rows[vague.argmax()])
        raise InputError(f"{place}: the date is less exact than the others. Complete it.")
    if (repeated := pd.Index(dates.sort_key).duplicated()).any():
        at = int(repeated.argmax())
        unit = ("year", "month", "day")[resolution]
        when = "-".join(f"{part[at]:02d}" for part in dates[: resolution + 1])
        raise InputError(
            f"{table.place(amounts.rows[at])}: the {unit} {when} appears again. Give one total for "
            f"each {unit}: remove the copy, pick one station with where, or name the month, day or "
            "date column."
        )
    return amounts, resolution


def _in_mm(
    table: Table, amounts: Amounts, resolution: int, unit: str | None, missing: Sequence[float]
) -> Floats:
    values = amounts.values
    ghcn = simplify(amounts.header) == "prcp" and table.matching("station")
    if unit is None and ghcn:
        raise InputError(
            f'{table.source} is a GHCN export, whose unit the file does not state. Add unit = "0.1 '
            'mm" if the values are whole numbers, or else "mm" or "in", as it was ordered.'
        )
    mm = values * _mm_per_unit(table, amounts.header, unit)
    high_code = np.isin(values, _HIGH_CODES) & (mm > _CODE_ABOVE[resolution])
    coded = np.isin(values, [*MISSING_CODES, *missing]) | high_code
    if coded.any():
        codes = listed(f"{code:g}" for code in np.unique(values[coded]))
        table.note(f"read {counted(coded.sum(), 'value')} as missing, by the code {codes}.")
    mm = np.where(coded, np.nan, mm)
    too_much = mm > _WORLD_RECORDS[resolution]
    for wrong, fault in ((mm < 0, "is negative"), (too_much, "is more than was ever measured")):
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


def _by_month(table: Table, amounts: Amounts, resolution: int) -> _Months:
    year, month, day = amounts.dates
    known = ~np.isnan(amounts.values)
    lengths = days_in(year, month)
    if (wrong := (day > lengths) & (amounts.values > 0)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{table.place(amounts.rows[at])}: month {month[at]} of {year[at]} has no day "
            f"{day[at]}. Correct it."
        )
    known &= day <= lengths
    first, size = 12 * (year.min() - 2), 12 * (np.ptp(year) + 6)
    at = (12 * year + month - 1 - first)[known]
    every = first + np.arange(size)
    recorded = np.bincount(at, lengths[known] if resolution == 1 else None, size).astype(np.int64)
    mm = np.bincount(at, amounts.values[known], size).astype(float)
    months = _Months(first, mm, days_in(every // 12, every % 12 + 1), recorded)
    whole = pd.DataFrame(np.where(recorded == months.days, months.mm, np.nan).reshape(-1, 12))
    wet = (whole[whole > 0].quantile(0.05) > 10) & ((whole == 0).sum() == 1) & (whole.count() >= 20)
    if (dry := np.flatnonzero(((whole == 0) & wet).to_numpy())).size:
        caution = Caution(
            f"{table.source} has no rain at all in {listed(map(month_label, every[dry]))}, unlike "
            "any other year. It was used as it stands; if it was not measured, empty the cells."
        )
        table.notes.append(caution)
    return months


def _usable_totals(
    table: Table, months: _Months, starts: int, season: Any, max_missing: float, kind: str
) -> tuple[np.ndarray, Floats]:
    """The totals of the `season`'s months, in the order given. Each is named by the rain year in
    which it begins, and a rain year by the calendar year in which it `starts`."""
    offsets = np.cumsum([(season[0] - starts) % 12, *(np.diff(season) % 12)]) + starts - 1
    years = np.arange(months.first // 12, (months.first + len(months.mm)) // 12 - 2)
    at = 12 * years[:, None] + offsets - months.first
    mm, days, recorded = (monthly[at].sum(axis=1) for monthly in months[1:])
    missing = days - recorded
    covered = np.maximum.accumulate(recorded > 0) & np.maximum.accumulate(recorded[::-1] > 0)[::-1]
    usable = (recorded > 0) & (missing <= max_missing * days + 1e-9)
    if not usable.any():
        raise InputError(
            f"{table.source}: every {kind} lacks more than {100 * max_missing:g}% of its days. If "
            "dry days were left out or blank, write them as 0; or else raise max_missing."
        )
    for rows, report, verdict in (
        (covered & ~usable, table.caution, f"left out, as over {100 * max_missing:g}% is missing"),
        (usable & (missing > 0), table.note, "kept, and summed as recorded"),
    ):
        if rows.any():
            pairs = zip(years[rows], missing[rows], strict=True)
            gaps = listed((f"{year} ({count})" for year, count in pairs), 60)
            report(f"{counted(rows.sum(), kind)} with missing days {verdict}: {gaps}.")
    return years[usable], mm[usable].round(9)


def _checked_seasons(given: Mapping[str, Sequence[int]] | None) -> dict[str, list[int]]:
    seasons = {name: np.ravel(months).tolist() for name, months in (given or {}).items()}
    for name, months in seasons.items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in BUILT_IN:
            raise InputError(
                f'"{name}" cannot name a season in formulas. Try one such as wet_rain.'
            )
        numbers = [whole_number(month, f"A month of {name}", 1, 12) for month in months]
        steps = np.diff(numbers) % 12
        if not numbers or not steps.all() or steps.sum() > 11:
            raise InputError(
                f"The season {name} needs its months once each, in order: [11, 12, 1]."
            )
    return seasons


def _mm_per_unit(table: Table, column: str, unit: str | None) -> float:
    if unit is not None and unit not in MM_IN:
        raise InputError(f'{table.source}: "{unit}" is not a unit of rain. {choices(unit, MM_IN)}')
    header = f"_{simplify(column)}_"
    units = (name for name, words in _UNIT_SPELLINGS.items() if re.search(f"_({words})_", header))
    stated = next(units, None)
    if unit and stated and unit != stated:
        table.caution(f'rain was read in {unit}, although its header is "{column}".')
    chosen = unit or stated or "mm"
    if chosen != "mm":
        table.note(f"rain was converted from {chosen} to mm.")
    return MM_IN[chosen]
