"""A gauge's amounts, whatever their layout was, and their unit: given, or stated by a header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError, choices, counted, listed
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import to_numbers
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table

# What one reading is for.
YEARLY, MONTHLY, DAILY, WITHIN_DAY = range(4)
_BY_READING = ("values", "rows", "seconds", "days", "lacking")
_TRACES = ("t", "tr", "trace", "traza", "ip")

MM_IN = {"mm": 1.0, "0.1 mm": 0.1, "cm": 10.0, "m": 1000.0, "in": 25.4}
_END = r"(?![^\W_]|[ _.]+(?!per[ _]|day|hr?\b)[^\W_])"
# "in" and "m" are also a word and an altitude: "Rain in Kirindy", "Rain at 900 m".
_SPELLINGS = {
    "mm": r"mm|millim[eè]t[re]{2}s?|mil[ií]metros",
    "cm": r"cm|centimet[re]{2}s?",
    "in": rf"inch(?:es)?|pulgadas|in{_END}",
    "m": rf"met[re]{{2}}s|(?<![0-9][ _])(?<![0-9/])m{_END}",
}
_FRACTIONS = {"tenths": 0.1, "1/10": 0.1, "hundredths": 0.01, "1/100": 0.01}
_FRACTION = r"(tenths|hundredths|1/100?|0[.,_][0-9]+)[ _]?(?:of[ _](?:an?[ _])?)?"
_RATE = r"(?:mm|cm|in|inch|inches)(?:[ _]?/[ _]?|[ _]per[ _]|[ _.])(day|d|hour|hr|h)(?![a-z])"
_UNIT_IN_TITLE = re.compile(
    r"(?i)(?:[(\[]|\bin +|\bunits? *[:=]? *)((?:(?:tenths|hundredths) of (?:an? )?|0\.0?1 ?)?"
    r"(?:mm|cm|inch(?:es)?|(?:milli|centi)met[re]{2}s|in(?=[)\]])))\b"
)
# In mm a year. The wettest places on Earth have about 12,000, and few animals are studied where
# there is under 30.
_ABSURD, _COULD_BE_TENTHS, _VERY_WET = 13_000, 10_000, 7000
_COULD_BE_INCHES, _VERY_DRY = 100, 30


class Amounts(NamedTuple):
    """Rain in the file's unit, with NaN where it is missing. `rows` are positions in the table,
    and `header` is the column that holds the rain.

    `seconds` is the time of day, and NaN if there is none. `days` is the number of days that a
    reading covers, and NaN if that is not said. `lacking` is the part of its month or day that a
    reading lacks, in days.
    """

    dates: Dates
    values: Floats
    rows: Ints
    header: str
    seconds: Floats
    days: Floats
    lacking: Floats

    def take(self, which: Ints | Bools) -> "Amounts":
        arrays = {name: part[which] for name, part in self._asdict().items() if name in _BY_READING}
        return self._replace(dates=Dates(*(part[which] for part in self.dates)), **arrays)


def read_values(
    table: Table, columns: Sequence[str], allow_traces: bool, quietly: bool = False
) -> Floats:
    """The cells of one file share one decimal mark. In a day or a month, a trace counts as 0."""
    codes, texts = table.distinct_cells(columns)
    codes, cells = codes.reshape(-1, len(columns)), pd.Series(texts, dtype=object)
    traces = cells.str.lower().isin(_TRACES) & allow_traces
    starred = cells.str.fullmatch(r".*[0-9]\*")
    for code, which, noun, what in (
        ("traces_of_rain", traces, "trace", "of rain counted as 0"),
        ("starred_values", starred, "value", "marked * were used"),
    ):
        if which.any() and not quietly:
            table.note(code, f"{counted(which.to_numpy()[codes].sum(), noun)} {what}.")
    cells = cells.mask(traces, "0").mask(starred, cells.str[:-1])
    cells = cells.mask(cells.str.lower().isin(("m", "missing")), "")

    def of_rows(rows: Ints) -> Floats:
        def place(position: int) -> str:
            return table.place(rows[position // len(columns)], columns[position % len(columns)])

        return to_numbers(cells.take(codes[rows].ravel()), place)

    return table.by_part(of_rows).reshape(-1, len(columns))


class Unit(NamedTuple):
    """The mm in one unit of each reading, whether the user or the file stated that, and the seconds
    that the unit is for if it is a rate."""

    mm: Floats
    is_given: bool
    is_stated: bool
    per_seconds: int | None


def unit_of(table: Table, amounts: Amounts, unit: str | None) -> Unit:
    given = None if unit is None else _given(table, unit)
    headers = [names.get(amounts.header, amounts.header) for names in table.headers]
    if table.matching("frshtt") and simplify(headers[0]) == "prcp":  # GSOD is in inches.
        headers = [f"{header} (in)" for header in headers]
    if given is None and simplify(headers[0]) == "prcp" and table.matching("station"):
        raise InputError(
            f'{table.source} is a GHCN export, whose unit the file does not state. Add unit = "0.1 '
            'mm" if the values are whole numbers, or else "mm" or "in", as it was ordered.'
        )
    elsewhere = None if given or all(map(_stated, headers)) else _stated_elsewhere(table)
    stated = {header: _stated(header) or elsewhere for header in headers}
    for header, in_header in stated.items():
        if given and in_header and not np.isclose(given, in_header[1]):
            table.caution(
                "unit_overrides_header",
                f'rain was read in {unit}, although its header is "{header}".',
            )
        elif not given and in_header and in_header[1] != 1:
            table.note("unit_converted", f"rain was converted from {in_header[0]} to mm.")
    if given and given != 1:
        table.note("unit_converted", f"rain was converted from {unit} to mm.")
    factors = np.array([given or (stated[header] or ("mm", 1.0))[1] for header in headers])
    rate = re.search(_RATE, headers[0].lower())
    per_seconds = rate and (86_400 if rate[1][0] == "d" else 3600)
    by_reading = factors[table.part_of_rows[amounts.rows]]
    return Unit(by_reading, given is not None, all(stated.values()), per_seconds)


def _given(table: Table, unit: str) -> float:
    """A unit, or the size of a bucket's tip, such as "0.2 mm"."""
    match = re.fullmatch(r"([0-9]*\.?[0-9]+)? ?(mm|cm|m|in)", unit)
    if not match or not (size := float(match[1] or 1)):
        raise InputError(f'{table.source}: "{unit}" is not a unit of rain. {choices(unit, MM_IN)}')
    return size * MM_IN[match[2]]


def _stated(header: str) -> tuple[str, float] | None:
    """The name and the size in mm of the unit in a header."""
    header = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()
    for name, words in _SPELLINGS.items():
        if match := re.search(rf"(?<![^\W\d_])(?:{_FRACTION})?(?:{words})(?![^\W_])", header):
            if not match[1]:
                return name, MM_IN[name]
            size = _FRACTIONS.get(match[1]) or float(re.sub("[,_]", ".", match[1]))
            return f"{size:g} {name}", size * MM_IN[name]
    return ("0.1 mm", 0.1) if re.search(r"tenths|(?<![0-9])0[._]1(?![0-9])", header) else None


def _stated_elsewhere(table: Table) -> tuple[str, float] | None:
    """The unit in a column of units, or in a title that speaks of rain or of units."""
    texts = [text for name in table.matching("units?") for text in table.texts(name, slice(None))]
    titles = (title for title in table.titles if re.search("(?i)rain|precip|unit", title))
    texts += [match[1] for title in titles for match in _UNIT_IN_TITLE.finditer(title)]
    units = set(filter(None, map(_stated, texts)))
    if len(units) > 1:
        raise InputError(
            f"{table.source} names several units: {listed(sorted(name for name, _ in units))}. Say "
            'which is that of the rain, as in unit = "mm", and give all rows in it.'
        )
    return units.pop() if units else None


def check_unit(table: Table, unit: Unit, usual: float) -> None:
    """Doubt a unit that makes the `usual` rain of a year absurd."""
    converted = bool((unit.mm != 1).any())
    is_known = unit.is_given or unit.is_stated
    least = _VERY_DRY if is_known else _COULD_BE_INCHES
    if unit.is_given:
        least = 3
    if usual > _ABSURD or (usual > _VERY_WET and not unit.is_given):
        serious = usual > (_ABSURD if is_known else _COULD_BE_TENTHS) or converted
        fault = "more than the wettest places have" if usual > _ABSURD else "very wet"
        likely = "0.1 mm"
    elif usual < least:
        serious, fault = False, "that of a desert"
        likely = "m" if usual < 5 else "in"
    else:
        return
    if converted:
        likely = "mm"
    amount = f"{usual:,.0f}" if usual >= 10 else f"{usual:.2g}"
    text = f"the rain comes to a median of {amount} mm a year, which is {fault}."
    table.doubt(
        "unit", [], text, f'Check the unit, and write, say, unit = "{likely}".', serious=serious
    )
