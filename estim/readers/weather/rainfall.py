"""Reading rainfall: annual totals, or the months or days that make them up."""

import keyword
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.data.encounters import BUILT_IN
from estim.data.yearly import Rainfall
from estim.inference.inputs import exact
from estim.messages import InputError, listed, whole_number
from estim.notes import Caution, Note, announce
from estim.readers.plausibility.years import check_years
from estim.readers.tables.dates import days_in, month_label
from estim.readers.tables.grid import Sheets
from estim.readers.tables.sources import Sources, TableOptions, entries, open_table
from estim.readers.tables.table import Columns, Selection, Table
from estim.readers.weather.gauge import ROLES, read_amounts, read_dly
from estim.readers.weather.readings import MONTHLY, YEARLY, Amounts, check_unit, in_mm


class _Months(NamedTuple):
    """By calendar month from `first`, which counts from January of year 0: the rain recorded, the
    days, and how many of those were recorded."""

    first: int
    mm: Floats
    days: Ints
    recorded: Floats


@checked
def read_rainfall(
    source: Sources | pd.Series,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    unit: str | None = None,
    cumulative: bool | None = None,
    day_first: bool | None = None,
    missing: Sequence[float] = (),
    max_missing: float = 0.05,
    year_starts: int = 1,
    seasons: Mapping[str, Sequence[int]] | None = None,
) -> Rainfall:
    """Read rain from a table, or from a Series indexed by year or date.

    A row can be a year, a month, a day or a logger's reading. Months, days or years can also run
    across the columns.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The headers of `year`, `month`, `day`, `day_of_year`, `date`, `time` and `rain`, where they
        are not the usual ones; and of `days`, the number of days that a reading covers.
    unit
        "mm", "cm", "m", "in", or a part of one such as "0.1 mm". By default the unit in the header,
        or else mm. Rain is always held and reported in mm.
    cumulative
        Whether the readings are running totals. It is asked for if they seem to be.
    day_first
        Needed only if the dates do not show it.
    missing, max_missing
        Codes for a missing value, beside the usual ones; and the share of its days that a year may
        lack. A year that lacks more is left out.
    year_starts
        The first month of the rain year, which is named by the calendar year that it starts in.
    seasons
        Totals to serve in formulas, each with its months in order: `{"wet": [11, 12, 1, 2, 3]}`.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> rain = estim.read_rainfall(pd.DataFrame({"year": [2001, 2002], "rain": [610, 480]}))
    >>> rain.mm.tolist()
    [610.0, 480.0]
    """
    exact(max_missing, "max_missing", "probability")
    whole_number(year_starts, "year_starts", 1, 12)
    dly_name = None
    if isinstance(source, pd.Series):
        index = "year" if pd.api.types.is_numeric_dtype(source.index) else "date"
        source = pd.DataFrame({index: source.index, "rain": source.to_numpy()})
    elif len(files := entries(source)) == 1 and str(files[0]["file"]).lower().endswith(".dly"):
        dly_name = Path(files[0]["file"]).name
        source = read_dly(Path(files[0]["file"]))
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(source, ROLES, options)
    if dly_name:
        table.source = table.review.source = table.parts[0] = dly_name
    amounts = read_amounts(table, day_first)
    dated_by = table.given.get("date") or table.given["year"]
    with table.review:
        check_years(table, dated_by, amounts.dates.year, serious=False)
        amounts, resolution, stated = in_mm(table, amounts, unit, missing, cumulative, max_missing)
    parts = {}
    if resolution != YEARLY:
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
        known, every = ~np.isnan(amounts.values), amounts.dates.year
        years, mm = every[known], amounts.values[known]
        if gaps := listed(np.setdiff1d(np.arange(every[0], every[-1] + 1), years)):
            text = "{source} has no rain for {years}."
            table.notes.append(Caution("rain_gaps", text, source=table.source, years=gaps))
    usual = float(np.median(mm))
    check_unit(table, stated, usual)
    if (odd := (mm < usual / 8) | (mm > usual * 8)).any():
        text = f"the rain of {listed(years[odd])} is far from the median of {usual:,.0f} mm."
        remedy = "It was used as it stands; check for a part year, a slip or a change of unit."
        table.doubt("rain", list(map(str, years[odd])), text, remedy, serious=False)
    rainfall = Rainfall(years, mm, table.source, tuple(table.notes), parts)
    announce(rainfall.notes)
    return rainfall


def _by_month(table: Table, amounts: Amounts, resolution: int) -> _Months:
    year, month, _ = amounts.dates
    known = ~np.isnan(amounts.values)
    lengths = days_in(year, month) if resolution == MONTHLY else 1
    first, size = 12 * (year.min() - 2), 12 * (np.ptp(year) + 6)
    at = (12 * year + month - 1 - first)[known]
    every = first + np.arange(size)
    recorded = np.bincount(at, (lengths - amounts.lacking)[known], size).astype(float).round(6)
    mm = np.bincount(at, amounts.values[known], size).astype(float)
    months = _Months(first, mm, days_in(every // 12, every % 12 + 1), recorded)
    whole = pd.DataFrame(np.where(recorded == months.days, months.mm, np.nan).reshape(-1, 12))
    wet = (whole[whole > 0].quantile(0.05) > 10) & ((whole == 0).sum() == 1) & (whole.count() >= 20)
    if (dry := np.flatnonzero(((whole == 0) & wet).to_numpy())).size:
        text = f"{listed(map(month_label, every[dry]))} had no rain at all, unlike any other year."
        advice = "It was used as it stands; if it was not measured, empty the cells."
        table.caution("rainless_months", f"{text} {advice}")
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
        text = f"{table.source}: every {kind} lacks more than {100 * max_missing:g}% of its days."
        raise InputError(f"{text} Write 0 for dry days that have no value, or raise max_missing.")
    for rows, severity, verdict in (
        (covered & ~usable, Caution, f"left out, as over {100 * max_missing:g}% is missing"),
        (usable & (missing > 0), Note, "kept, and summed as recorded"),
    ):
        pairs = zip(years[rows], missing[rows], strict=True)
        gaps = listed((f"{year} ({count:.3g})" for year, count in pairs), 28)
        table.tell("missing_days", rows, kind, f"with missing days {verdict}: {gaps}.", severity)
    return years[usable], mm[usable].round(9)


def _checked_seasons(given: Mapping[str, Sequence[int]] | None) -> dict[str, list[int]]:
    seasons = {name: np.ravel(months).tolist() for name, months in (given or {}).items()}
    for name, months in seasons.items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in BUILT_IN:
            raise InputError(f'"{name}" cannot name a season in formulas. Try, say, wet_rain.')
        numbers = [whole_number(month, f"A month of {name}", 1, 12) for month in months]
        steps = np.diff(numbers) % 12
        if not numbers or not steps.all() or steps.sum() > 11:
            raise InputError(f"The season {name} needs each month once, in order: [11, 12, 1].")
    return seasons
