"""Reading yearly covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import frozen
from estim.data.yearly import Series, Yearly
from estim.messages import InputError, announce, listed
from estim.readers.tables.dates import name_seasons
from estim.readers.tables.grid import Source, on_sheet
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.table import YEAR, Table


def read_yearly(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
) -> Yearly:
    """Read covariates from a table with one row for each year.

    Every column of numbers beside the year can serve in formulas, also with `lag`. An empty cell
    is a gap, and a formula that needs it is refused.

    Parameters
    ----------
    columns
        The header of `year`, where it is not the usual one.
    where
        Keep the rows with this value in each named column, such as one site's.
    """
    table = Table(on_sheet(source, sheet), {"year": YEAR}, columns, where)
    year = table.require("year")
    table.set_aside_missing(year)
    name_seasons(table, year)
    years = table.whole_numbers(year, least=0, most=9999)
    repeated = pd.Index(years).duplicated()
    fault = f"the year {years[repeated.argmax()]} appears again. Give one row for each year"
    advice = "sum monthly or daily values first, or pick one station with where."
    table.refuse_rows(repeated, f"{fault}: {advice}")
    order = np.argsort(years)
    series, faults = {}, {}
    for name, header in table.formula_names().items():
        try:
            values = table.numbers(header)
        except InputError as fault:
            faults[name] = str(fault)
            continue
        # A covariate can really be −9, so only codes far below its other values are gaps.
        coded = np.isin(values, MISSING_CODES)
        others = np.abs(values[~coded & ~np.isnan(values)])
        if (coded := coded & (values < -3 * others.max(initial=0))).any():
            code, gaps = f"{values[coded][0]:g}", listed(np.sort(years[coded]))
            table.caution(f'{code} in "{header}" was read as a missing-value code, for {gaps}.')
        by_year = np.where(coded, np.nan, values)[order]
        series[name] = Series(frozen(years[order]), frozen(by_year), table.source)
    if not series:
        no_column = f"{table.source} has no column beside the year. Add one."
        raise InputError(next(iter(faults.values()), no_column))
    table.note(f'read {listed(series, 20)} by "{year}".')
    if faults:
        table.note(f"{listed(faults)} cannot be used, not being all numbers.")
    yearly = Yearly(frozen(years[order]), series, faults, table.source, tuple(table.notes))
    announce(yearly.notes)
    return yearly
