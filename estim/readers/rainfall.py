"""Reading annual rainfall."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.messages import Caution, InputError, announce, choices, listed
from estim.rainfall.series import Rainfall
from estim.readers.grid import Source
from estim.readers.numbers import MISSING_CODES
from estim.readers.table import YEAR, Role, Table, simplify

_RAIN = r"rain|rainfall|precip|precipitation|prcp|ppt|pluie|lluvia|chuva|precipitacion|precipitacao"
_EXTRA = r"annual|yearly|total|sum|mm|cm|m|in|inch|inches"
ROLES = {
    "year": YEAR,
    "rain": Role(rf"(({_EXTRA})_)*({_RAIN})(_({_EXTRA}|0_1|tenths))*", r"mm|annual|total"),
}
MM_IN = {"mm": 1.0, "0.1 mm": 0.1, "cm": 10.0, "m": 1000.0, "in": 25.4}


def read_rainfall(
    source: Source | pd.Series,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    unit: str | None = None,
) -> Rainfall:
    """Read annual rainfall from a table with one row for each year, or a Series indexed by year.

    Parameters
    ----------
    columns
        The headers of `year` and `rain`, where they are not the usual ones.
    where
        Keep the rows with this value in each named column, such as one station's.
    unit
        "mm", "0.1 mm", "cm", "m" or "in". By default the unit in the header, or else mm.
        Rain is always held and reported in mm.
    """
    if isinstance(source, pd.Series):
        source = pd.DataFrame({"year": source.index, "rain": source.to_numpy()})
    table = Table(source, ROLES, columns, where)
    if table.matching(r"date(_\w+)?|month|jan|january") and not (
        table.find("year") and table.find("rain")
    ):
        raise InputError(
            f"{table.source} looks like monthly or daily rain, but annual totals are needed. "
            "Give a table with a year column and a rain column, one row for each year."
        )
    year, rain = table.require("year"), table.require("rain")
    table.note_columns()
    scale = _scale(table, rain, unit)
    table.set_aside_missing(year)
    # Checked before empty rows go, or one month with a value could pass for its year.
    table.distinct_years(year, "total")
    table.set_aside_missing(rain)
    table.set_aside(np.isin(table.numbers(rain), MISSING_CODES), "with a missing-value code")
    years, mm = table.whole_numbers(year, least=0), table.numbers(rain) * scale
    if (mm < 0).any():
        position = int((mm < 0).argmax())
        raise InputError(
            f"{table.place(position, rain)}: the rain of {years[position]} is negative. "
            "Correct it, or leave the cell empty if it is missing."
        )
    order = np.argsort(years)
    years, mm = years[order], mm[order]
    if (gaps := np.setdiff1d(np.arange(years[0], years[-1]), years)).size:
        table.notes.append(Caution(f"{table.source} has no rain for {listed(gaps)}."))
    usual = np.median(mm)
    if (odd := (mm < usual / 8) | (mm > usual * 8)).any():
        table.notes.append(
            Caution(
                f"{table.source}: the rain of {listed(years[odd])} is far from the median of "
                f"{usual:,.0f} mm. It was used as it stands; check for a part year or a slip."
            )
        )
    rainfall = Rainfall(years, mm, table.source, tuple(table.notes))
    announce(rainfall.notes)
    return rainfall


def _scale(table: Table, column: str, unit: str | None) -> float:
    if unit is not None and unit not in MM_IN:
        raise InputError(f'{table.source}: "{unit}" is not a unit of rain. {choices(unit, MM_IN)}')
    name = f"_{simplify(column)}_"
    spellings = {
        "0.1 mm": ("0_1", "tenths"),
        "mm": ("mm",),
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
