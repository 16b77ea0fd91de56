"""Reading yearly covariates, and series of future rain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import frozen
from estim.data.yearly import Rainfall, Series, Yearly
from estim.messages import InputError, listed
from estim.notes import announce
from estim.readers.plausibility.years import check_years
from estim.readers.tables.dates import from_columns
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.roles import YEAR
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.stacking import FILE
from estim.readers.tables.table import Columns, Selection


@checked
def read_yearly(
    source: Sources,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
) -> Yearly:
    """Read covariates from a table with one row for each year.

    Every column of numbers beside the year can serve in formulas, also with `lag`. An empty cell
    is a gap, and a formula that needs it is refused.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The header of `year`, where it is not the usual one.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> table = pd.DataFrame({"year": [2001, 2002, 2003], "fruit": [3.1, 0.4, 2.2]})
    >>> list(estim.read_yearly(table).names)
    ['fruit']
    """
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(source, {"year": YEAR}, options)
    if not table.has("year", loosely=True) and (index := table.matching("column_1|unnamed_0")):
        table.given["year"] = index[0]  # R and pandas write an index of years without a header.
    year = table.require("year")
    years = from_columns(table, year, None, None).year
    check_years(table, year, years, serious=False)
    repeated = pd.Index(years).duplicated()
    fault = f"the year {years[repeated.argmax()]} appears again. Give one row for each year"
    advice = "sum monthly or daily values first, or pick one station with where."
    table.refuse_rows(repeated, f"{fault}: {advice}")
    order = np.argsort(years)
    series, faults = {}, {}
    for name, header in table.formula_names().items():
        if name == FILE and len(table.parts) > 1:
            continue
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
            text = f'{code} in "{header}" was read as a missing-value code, for {gaps}.'
            table.caution("missing_value_code", text)
        by_year = np.where(coded, np.nan, values)[order]
        series[name] = Series(frozen(years[order]), frozen(by_year), table.source)
    if not series:
        no_column = f"{table.source} has no column beside the year. Add one."
        raise InputError(next(iter(faults.values()), no_column))
    table.note("columns_read", f'read {listed(series, 20)} by "{year}".')
    if faults:
        table.note("unusable_columns", f"{listed(faults)} cannot be used, not being all numbers.")
    yearly = Yearly(frozen(years[order]), series, faults, table.source, tuple(table.notes))
    announce(yearly.notes)
    return yearly


def read_future_rain(source: Sources | Rainfall | Yearly) -> Yearly:
    """Read one or more series of yearly rain in mm, such as the runs of a climate model. Each is a
    column beside the year, or has its own rows and its name in a column `run` or `model`."""
    if isinstance(source, Yearly):
        return source
    if isinstance(source, Rainfall):
        only = Series(source.years, source.mm, source.source)
        return Yearly(source.years, {"rain": only}, {}, source.source)
    table = open_table(source, {"year": YEAR}, TableOptions())
    label = next(iter(table.matching("run|model|member|gcm|simulation|series")), None)
    selections: dict[str, Any] = {"": None}
    if label:
        selections = {f"{run}: ": {label: run} for run in table.distinct_cells([label])[1]}
    of_runs = {name for name, header in table.formula_names().items() if header == label}
    series = {}
    for run, where in selections.items():
        yearly = read_yearly(source, where=where)
        for name in sorted({*yearly.series, *yearly.faults} - of_runs):
            if name in yearly.faults:
                raise InputError(f"future_rain: {yearly.faults[name]}")
            series[run + name] = yearly.series[name]
    if not series:
        raise InputError(f"future_rain: {table.source} has no column of rain. Add one, in mm.")
    years = np.unique(np.concatenate([one.years for one in series.values()]))
    return Yearly(years, series, {}, table.source)
