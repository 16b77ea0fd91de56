"""Guessing what a file holds, from its layout and its headers."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from estim.messages import EstimWarning, InputError
from estim.readers import births, counts, life_table, troops
from estim.readers.histories.biographies import ROLES as BIOGRAPHY_ROLES
from estim.readers.histories.death_tables import has_numbers_at_risk
from estim.readers.histories.history_tables import unnamed_history
from estim.readers.histories.occasion_columns import is_m_array, occasion_columns
from estim.readers.histories.read import HISTORY_ROLES, read_histories, text_layout
from estim.readers.plausibility.counts import animal_column, numbers_the_rows
from estim.readers.plausibility.patterns import kind_of_pairs
from estim.readers.plausibility.words import DEAD, NOT_FOUND, meaning
from estim.readers.tables.dates import month_number, year_columns
from estim.readers.tables.numbers import by_text, distinct_texts, is_number
from estim.readers.tables.roles import ANIMAL, Role, dates, numbers, repeat, with_word
from estim.readers.tables.sources import TableOptions, open_table
from estim.readers.tables.table import Table
from estim.readers.tables.totals import roughly
from estim.readers.weather import gauge

_DATE = HISTORY_ROLES["date"]
_ROLES: dict[str, Role] = {
    **HISTORY_ROLES,
    "date": _DATE._replace(fallback=f"{_DATE.fallback}|{gauge.ROLES['date'].usual}|year_month"),
    "rain": gauge.ROLES["rain"]._replace(fallback="mm"),
    "size": troops.ROLES["size"],
    **{name: counts.ROLES[name] for name in ("count", "troop")},
    **{name: life_table.ROLES[name] for name in ("age", "births")},
    **{name: births.ROLES[name] for name in ("young", "mothers")},
}
_STARTS = ("birth_date", "entry_date", "entry_age", "duration")
_ENDS = ("exit_date", "death_date", "exit_age", "duration")
# If the user names one of these columns, that settles the kind.
_KIND_OF_ROLE = {"young": "births", "rain": "rainfall", "size": "troops"}
_KIND_OF_ROLE |= dict.fromkeys(("animal", "history"), "histories")


def kind_of(path: Path, options: dict[str, Any]) -> str | None:
    """The name of a reader; "traits" for a table of animals without dates; or else None."""
    columns = options.get("columns")
    for role, kind in _KIND_OF_ROLE.items():
        if isinstance(columns, dict) and role in columns:
            return kind
    if text_layout(path) or "kind" in options:
        return "histories"
    if path.suffix.lower() == ".dly":
        return "rainfall"
    table = _opened(path, options)
    has = table.has
    dated = has("year", loosely=True) or has("date", loosely=True) or has("session")
    marked = bool(table.matching(ANIMAL.usual))
    if is_biographies(table) or has_numbers_at_risk(table) or is_m_array(table):
        return "histories"
    if _is_rain(table, dated, marked):
        return "rainfall"
    if has("history"):
        return "histories"
    has_schedule = has("births") or table.matching(r"(survival|births)_\w+")
    if has("age") and has_schedule and not (dated or marked):
        return "life_table"
    if _is_troops(table):
        return "troops"
    return _kind_with_dates(table) if dated else _kind_without_dates(table)


def _opened(path: Path, options: dict[str, Any]) -> Table:
    saved = {key: options.get(key) for key in ("sheet", "separator", "encoding")}
    return open_table(path, _ROLES, TableOptions(**saved))


def _kind_with_dates(table: Table) -> str | None:
    if _is_births(table):
        return "births"
    years = table.candidates("year", loosely=True)[:1]
    counted = [name for name in table.possible("count") if not numbers_the_rows(table, name)]
    is_yearly = years and not table.has("date") and table.frame[years[0]].is_unique
    is_series = is_yearly and counted and not animal_column(table)  # Its "id" numbers the rows.
    if table.has("animal", loosely=True) and not is_series:
        return "histories"
    if is_yearly:
        return "counts" if table.matching(_ROLES["count"].usual) else "yearly"
    keys = [*years, *table.candidates("troop")[:1]]
    is_census = table.matching(_ROLES["count"].usual) and not table.has("date")
    if counted and len(keys) == 2 and (is_census or not table.frame[keys].duplicated().any()):
        return "counts"
    keys = [*table.candidates("date")[:1], *table.candidates("troop")[:1]]
    if counted and table.has("date") and not table.frame[keys].duplicated().any():
        return "counts"  # Several troops would be met on one day.
    if _sizes(table):
        return "troops"
    if any(repeat(table.frame[name]) for name in table.possible("animal")):
        return "histories"
    if years and table.matching(_ROLES["count"].usual):
        return "counts"
    if years and table.possible("young"):
        return "births"
    return "rainfall" if _is_lone_series(table) else None


def _is_lone_series(table: Table) -> bool:
    """Whether days or months have one column of numbers, which comes near 0 as rain does."""
    times = [name for role in ("year", "month", "day", "date") for name in table.candidates(role)]
    values = [name for name in table.unused() if name not in times and numbers(table.frame[name])]
    if len(values) != 1 or not times or table.frame[times].duplicated().any():
        return False
    amounts = by_text(table.frame[values[0]], roughly)
    return bool(0 <= np.nanmin(amounts) <= np.nanmedian(amounts) / 4)


def _kind_without_dates(table: Table) -> str | None:
    rows, width = table.frame.shape
    if (years := year_columns(table)) and _hold_counts(table, list(years)):
        return "counts"
    if table.has("animal") and _has_occasions(table):
        return "histories"
    if marks := table.matching(ANIMAL.usual):
        has_dates = any(dates(table.frame[name]) for name in table.unused())
        return "histories" if has_dates and not table.frame[marks[0]].is_unique else "traits"
    if _sizes(table) or (width == 1 and not unnamed_history(table)):
        return "troops"
    is_square = 0 <= width - rows <= 1 and not table.has("animal")
    if is_square and all(numbers(table.frame[name]) for name in table.frame.columns[-rows:]):
        return "matrix"
    if _has_occasions(table) or (not table.has_header and unnamed_history(table)):
        return "histories"
    if table.has("animal", loosely=True):
        return "traits"
    return "troops" if table.has("size", loosely=True) else None


def _has_occasions(table: Table) -> bool:
    try:
        return bool(occasion_columns(table))
    except InputError:  # It has several sets, which the reader will ask about.
        return True


def _hold_counts(table: Table, columns: list[str]) -> bool:
    """States are few, and most animals are not seen in most years."""
    codes, texts = table.distinct_cells(columns)
    is_varied = sum(map(is_number, texts)) >= min(8, len(columns) + 1)
    zeros = (np.array(texts)[codes] == "0").mean()
    return is_varied and zeros < 0.5 and not table.matching(ANIMAL.usual)


def _sizes(table: Table) -> list[str]:
    """Counts with many zeros are not the sizes of troops."""
    found = [name for name in table.candidates("size") if not numbers_the_rows(table, name)]
    found = [name for name in found if numbers(table.frame[name])]
    return [name for name in found if (table.frame[name] == "0").mean() < 0.02]


def _is_troops(table: Table) -> bool:
    """A row for each animal can give the size of its group, but a group can have an "id" too.
    "nombre" is a name in Spanish, and a number in French."""
    if table.has("year", loosely=True) and _is_births(table):
        return False
    if table.matching(_ROLES["size"].usual):
        return bool(_sizes(table)) and not animal_column(table)
    return bool(_sizes(table)) and _sizes(table) == table.candidates("animal")


def guess_history_kind(path: Path, options: dict[str, Any]) -> str | None:
    """The `kind` of a file of histories that seems to hold deaths."""
    if not text_layout(path):
        table = _opened(path, options)
        if is_biographies(table):
            return "biographies"
        if is_m_array(table):
            return "m_arrays"
        if not table.has("history"):
            return _kind_of_fates(table)
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", EstimWarning)
        return kind_of_pairs(read_histories(path, accept=["pairs"], **options))
    return None


def holds_m_array(path: Path) -> bool:
    return not text_layout(path) and is_m_array(_opened(path, {}))


def is_biographies(table: Table) -> bool:
    """A table of sightings can repeat an animal's first and last dates beside that of the row."""
    found = {
        name: role.best(table.frame, table.unused(), loosely=True)
        for name, role in BIOGRAPHY_ROLES.items()
    }
    starts = {column for role in _STARTS for column in found[role]}
    others = {*table.candidates("date")} - starts - {*found["exit_date"], *found["death_date"]}
    animals = table.candidates("animal", loosely=True)
    spell = [*animals[:1], *found["exit_date"], *found["death_date"], *found["exit_age"]]
    is_repeated = animals and table.frame[spell].duplicated().mean() > 0.1
    has_fates = found["died"] or found["death_date"] or table.has("fate", loosely=True)
    return bool(starts and any(map(found.get, _ENDS)) and has_fates and not (others or is_repeated))


def _kind_of_fates(table: Table) -> str | None:
    """Collars and failed searches point to known fates. The data cannot prove it."""
    if len(table.candidates("fate")) != 1 or len(table.candidates("animal", loosely=True)) != 1:
        return None
    codes, texts = distinct_texts(table.frame[table.candidates("fate")[0]])
    fates = np.array([meaning(text) for text in texts])[codes]
    animals = table.frame[table.candidates("animal", loosely=True)[0]]
    if not (fates == DEAD).any() or not animals[fates == DEAD].is_unique:
        return None
    if "released" in map(str.lower, texts):  # The others died in the trap or in the hand.
        return None
    if animals[fates != DEAD].is_unique:
        return "recoveries"
    collars = table.matching(with_word("collar|radio|transmitter|signal|vhf|gps"))
    return "known_fate" if collars or (fates == NOT_FOUND).any() else "live_dead"


def _is_rain(table: Table, dated: bool, marked: bool) -> bool:
    if sum(1 for name in table.frame.columns if month_number(name)) >= 12:
        return True
    if year_columns(table) and not table.has("animal"):
        labels = table.texts(table.frame.columns[0], slice(None))
        return table.has("month") or sum(1 for label in labels if month_number(label)) >= 12
    is_yearly = any(table.frame[name].is_unique for name in table.candidates("year"))
    if is_yearly and not table.has("rain") and table.frame.shape[1] > 6:
        return False  # Its rain is one covariate among many.
    dated = dated or bool(table.matching("column_1"))
    return table.has("rain", loosely=True) and dated and not marked and not table.has("young")


def _is_births(table: Table) -> bool:
    """Sightings can have a column of young too, but then beside stages or birth years."""
    found = table.matching(_ROLES["young"].usual)
    if not found and table.matching(_ROLES["mothers"].loose) and not table.has("count"):
        found = table.candidates("young", loosely=True)
    if not found or table.has("birth_year") or table.matching("arrivals?|immigra\\w+|loss(es)?"):
        return False
    if table.has("mothers"):
        return numbers(table.frame[found[0]])
    years = table.candidates("year")
    if years and table.frame[years[0]].is_unique and not table.matching(_ROLES["mothers"].loose):
        return False  # Without their mothers, yearly totals can only be a covariate.
    marks = table.matching(r"(animal|individual|tag|ring|band)(_\w+)?")
    return numbers(table.frame[found[0]]) and not marks
