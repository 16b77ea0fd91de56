"""From a gauge's readings to one amount in mm for each year, month or day.

Readings within days, running totals and totals over several days all become one amount a day.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError, choices, counted, listed
from estim.notes import Caution
from estim.readers.tables.dates import Dates, day_label, day_numbers, days_in, from_day_numbers
from estim.readers.tables.findings import Choice, Finding, refusal
from estim.readers.tables.numbers import MISSING_CODES
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table

# What one reading is for.
YEARLY, MONTHLY, DAILY, WITHIN_DAY = range(4)
_BY_READING = ("values", "rows", "seconds", "days", "lacking")
_TRACES = ("t", "tr", "trace", "traza", "ip")

MM_IN = {"mm": 1.0, "0.1 mm": 0.1, "cm": 10.0, "m": 1000.0, "in": 25.4}
# NOAA writes these with 0, 1 and 2 decimals.
_GHCN_UNITS = ("0.1 mm", "mm", "in")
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
_HIGH_CODES = (99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
# These limits are in mm, for a year, a month and a day. Above the first a run of nines is a code
# for a missing value. The second is the most rain ever measured.
_CODE_ABOVE = (9000, 5000, 900)
_WORLD_RECORDS = (np.inf, 9300, 1825)

DAY = 86_400
MOST_DAYS_COVERED = 366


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


def read_values(table: Table, column: str, allow_traces: bool) -> Floats:
    """In a day or a month, a trace counts as 0."""
    cells = table.frame[column]
    traces = cells.str.lower().isin(_TRACES) & allow_traces
    starred = cells.str.fullmatch(r".*[0-9]\*")
    table.tell("traces_of_rain", traces, "trace", "of rain counted as 0.")
    table.tell("starred_values", starred, "value", "marked * were used.")
    plain = cells.str.replace(r"(?i)(?<=[0-9])\*$|^m(issing)?$", "", regex=True)
    table.frame[column] = plain.mask(traces, "0")
    return table.numbers(column)


class Unit(NamedTuple):
    """The mm in one unit of each reading, whether the user or the file stated that, and the seconds
    that the unit is for if it is a rate."""

    mm: Floats
    is_given: bool
    is_stated: bool
    per_seconds: int | None


def unit_of(table: Table, amounts: Amounts, unit: str | None) -> Unit:
    given = None if unit is None else (unit, _given(table, unit))
    headers = [names.get(amounts.header, amounts.header) for names in table.headers]
    if table.matching("frshtt") and simplify(headers[0]) == "prcp":  # GSOD is in inches.
        headers = [f"{header} (in)" for header in headers]
    if given is None and simplify(headers[0]) == "prcp" and table.matching("station"):
        decimals = sum(int(np.any(np.round(amounts.values * n, 6) % 1 > 0)) for n in (1, 10))
        units = sorted(_GHCN_UNITS, key=lambda one: one != _GHCN_UNITS[decimals])
        others = [Choice(f"If it is in {one}", {"unit": one}, True) for one in units]
        text = f"{table.source} is a GHCN export, whose unit the file does not state."
        raise refusal(Finding("", [], text, others))
    elsewhere = None if given or all(map(_stated, headers)) else _stated_elsewhere(table)
    stated = {header: _stated(header) or elsewhere for header in headers}
    used = {header: given or in_file or ("mm", 1.0) for header, in_file in stated.items()}
    for header, (name, size) in used.items():
        if (in_file := stated[header]) and not np.isclose(size, in_file[1]):
            text = f'rain was read in {unit}, although its header is "{header}".'
            table.caution("unit_overrides_header", text)
        if size != 1:
            table.note("unit_converted", f"rain was converted from {name} to mm.")
    factors = np.array([used[header][1] for header in headers])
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
        text = f"{table.source} names several units: {listed(sorted(name for name, _ in units))}."
        raise InputError(f'{text} Give all the rain in one, and name it, as in unit = "mm".')
    return units.pop() if units else None


def check_unit(table: Table, unit: Unit, usual: float) -> None:
    """Doubt a unit that makes the `usual` rain of a year absurd."""
    converted = bool((unit.mm != 1).any())
    is_known = unit.is_given or unit.is_stated
    least = _VERY_DRY if is_known else _COULD_BE_INCHES
    if usual > _ABSURD or (usual > _VERY_WET and not unit.is_given):
        serious = usual > (_ABSURD if is_known else _COULD_BE_TENTHS) or converted
        fault = "more than the wettest places have" if usual > _ABSURD else "very wet"
        likely = "0.1 mm"
    elif usual < (3 if unit.is_given else least):
        serious, fault = False, "that of a desert"
        likely = "m" if usual < 5 else "in"
    else:
        return
    amount = f"{usual:,.0f}" if usual >= 10 else f"{usual:.2g}"
    text = f"the rain comes to a median of {amount} mm a year, which is {fault}."
    other = Choice("If the unit is wrong", {"unit": "mm" if converted else likely})
    table.doubt("unit", [], text, other, serious=serious)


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
    values = _without_codes(table, amounts, stated, limits, missing, cumulative)
    amounts = amounts._replace(values=values)
    if resolution >= DAILY or cumulative:
        amounts = _from_running_totals(table, amounts, cumulative)
    mm = amounts.values * stated.mm * _durations(table, amounts, resolution, stated)
    too_much = mm > _WORLD_RECORDS[limits] * np.sqrt(np.fmax(amounts.days, 1))
    for wrong, fault in ((mm < 0, "is negative"), (too_much, "is more than was ever measured")):
        codes = [int(n) if n % 1 == 0 else n for n in np.unique(written[wrong]).tolist()]
        as_codes, at = Choice("If it is a code", {"missing": [*missing, *codes]}), wrong.argmax()
        fault = f"the rain in {amounts.dates.year[at]}, {written[at]:g}, {fault}."
        _refuse(table, amounts, wrong, f"{fault} Correct it or the unit.", as_codes)
        mm[wrong] = np.nan
    if np.isnan(mm).all():
        raise InputError(f"{table.source} has no rain at all. Check the columns being read.")
    amounts = amounts._replace(values=mm)
    if resolution == WITHIN_DAY:
        amounts = _by_day(table, amounts)
    if resolution >= DAILY:
        amounts = _spread_over_days(table, amounts)
        amounts = _with_dry_days(table, amounts, max_missing)
    return amounts, limits, stated


def _refuse(table: Table, amounts: Amounts, wrong: Bools, fault: str, *remedies: Choice) -> None:
    """The error waits for the other findings of the file."""
    table.hold_rows(amounts.rows[wrong], fault, amounts.header, *remedies)


def _on_real_days(table: Table, amounts: Amounts) -> Amounts:
    """A table with 31 days for every month may leave those that do not exist empty, or 0."""
    year, month, day = amounts.dates
    beyond = day > days_in(year, month.clip(min=1))
    wrong = beyond & (amounts.values > 0) & ~np.isin(amounts.values, _HIGH_CODES)
    fault = "month {1} of {0} has no day {2}.".format(*np.array(amounts.dates)[:, wrong.argmax()])
    _refuse(table, amounts, wrong, f"{fault} Correct it.")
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
    year, month, day = dates
    dates = Dates(year, month * (resolution >= MONTHLY), day * (resolution >= DAILY))
    vague = (dates[resolution] == 0) & (resolution != YEARLY)
    _refuse(table, amounts, vague, "the date is less exact than the others. Complete it.")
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
        text = "have the time of another, and were added."
        table.tell("simultaneous_readings", again, "reading", text, Caution)
        return amounts
    copies = pd.DataFrame({"when": moments, "rain": amounts.values}).duplicated().to_numpy()
    # One hour of the night occurs twice when summer time ends.
    clock_change = (amounts.seconds <= 3 * 3600) & (again.mean() < 0.001)
    if (clash := again & ~copies & ~clock_change).any():
        at = int(clash.argmax())
        unit = ("year", "month", "day", "time")[resolution]
        when = "-".join(f"{part[at]:02d}" for part in amounts.dates[: resolution + 1])
        stations = list(table.series_among(moments, amounts.rows).values())
        fault = f"the {unit} {when} appears again, with other rain than in "
        fault += f"{table.name_rows([amounts.rows[at - 1]])}. Give one total for each {unit}"
        fault += "." if stations else ", pick one station with where, or name the column of times."
        _refuse(table, amounts, clash, fault, *stations)
        return amounts.take(~again)
    if copies.any():
        rows = table.name_rows(np.unique(amounts.rows[copies]))
        text = f"{counted(copies.sum(), 'reading')} with the date and the rain of an earlier one"
        table.caution("copied_readings", f"set aside {text} ({rows}).")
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
    codes = listed(f"{code:g}" for code in np.unique(values[coded]))
    table.tell("missing_value_code", coded, "value", f"were read as missing, by the code {codes}.")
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
        text = f'"{amounts.header}" is a rate, and was multiplied by the time that each row covers.'
        table.caution("rain_as_rate", f"{text} If its rows are totals, rename it.")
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
            text = f'{table.source}: "{amounts.header}" hardly ever falls, like a running total.'
            is_total = Choice("If it is one", {"cumulative": True}, is_likely=True)
            is_not = Choice("If each row has only its own rain", {"cumulative": False})
            raise refusal(Finding("", [], text, [is_total, is_not]))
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
    text = "the readings are running totals, so the rain is their increase, and 0 for the first."
    table.note("running_totals", f"{text} They start again {counted(resets.sum(), 'time')}.")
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
    totals = np.bincount(of_day, np.nan_to_num(amounts.values)).astype(float)
    table.tell("readings_summed", len(days), "reading", "were summed by the date of each.")
    totals[readings == 0] = np.nan
    return daily._replace(values=totals, lacking=1 - readings / expected)


def _spread_over_days(table: Table, amounts: Amounts) -> Amounts:
    """Share a total over several days evenly among those of them that have no value."""
    totals = np.flatnonzero((amounts.days > 1) & ~np.isnan(amounts.values))
    if not len(totals):
        return amounts
    wrong = (amounts.days > MOST_DAYS_COVERED) | ((amounts.days > 1) & (amounts.days % 1 > 0))
    wrong &= ~np.isnan(amounts.values)
    fault = f"a reading cannot cover {amounts.days[wrong.argmax()]:g} days. Correct it."
    _refuse(table, amounts, wrong, fault)
    ends = day_numbers(amounts.dates)[totals]
    filled = _every_day(amounts, int((ends - amounts.days[totals] + 1).min()))
    start, values = day_numbers(filled.dates)[0], filled.values
    for end, count in zip(ends - start, amounts.days[totals].astype(int), strict=True):
        covered = np.arange(end - count + 1, end + 1)
        open_days = covered[np.isnan(values[covered]) | (covered == end)]
        values[open_days] = values[end] / len(open_days)
    text = "covering several days were shared evenly among them."
    table.tell("readings_shared", len(totals), "reading", text)
    return filled


def _with_dry_days(table: Table, amounts: Amounts, max_missing: float) -> Amounts:
    """A list of the wet days alone looks like a record that is mostly missing."""
    days = day_numbers(amounts.dates)
    listed_share = len(days) / (np.ptp(days) + 1)
    if (amounts.values == 0).mean() > 0.05 or listed_share > 0.9 or len(days) < 10:
        return amounts
    if listed_share >= 1 - max_missing and not table.review.accepts("dry days"):
        return amounts
    text = f"only {listed_share:.0%} of the days from {day_label(days.min())} to"
    text += f" {day_label(days.max())} have a row, and hardly any is dry. The others may have been."
    remedy = "If the gauge did not work on all, give the days that it did, with 0 for the dry ones."
    table.doubt("dry days", [], text, remedy, serious=True)
    filled = _every_day(amounts, days.min())
    in_listed_years = np.isin(filled.dates.year, amounts.dates.year)
    absent = ~np.isin(day_numbers(filled.dates), days) & in_listed_years
    return filled._replace(values=np.where(absent, 0, filled.values))


def _every_day(amounts: Amounts, start: int) -> Amounts:
    """The readings with a missing one added for each day without any, from `start` or before."""
    days = day_numbers(amounts.dates)
    every = np.arange(min(start, days.min()), days.max() + 1)
    at = np.searchsorted(days, every)
    filled, present = amounts.take(at), days[at] == every
    values, lacking = np.where(present, filled.values, np.nan), filled.lacking * present
    return filled._replace(dates=from_day_numbers(every), values=values, lacking=lacking)
