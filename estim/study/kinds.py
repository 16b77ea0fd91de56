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
from estim.readers.histories.occasion_columns import are_ticks, is_m_array, occasion_columns
from estim.readers.histories.read import HISTORY_ROLES, read_histories, text_layout
from estim.readers.plausibility.counts import animal_column, numbers_the_rows
from estim.readers.plausibility.patterns import kind_of_pairs
from estim.readers.plausibility.words import DEAD, NOT_FOUND, meaning
from estim.readers.tables.dates import month_number, year_columns
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number
from estim.readers.tables.roles import Role, with_word
from estim.readers.tables.sources import TableOptions, open_table
from estim.readers.tables.table import Table
from estim.readers.weather import gauge

_DATE = HISTORY_ROLES["date"]
_ROLES = {
    **HISTORY_ROLES,
    "date": Role(*map("|".join, zip(_DATE[:3], gauge.ROLES["date"][:3], strict=True))),
    "rain": gauge.ROLES["rain"]._replace(fallback="mm"),
    "size": troops.ROLES["size"],
    **{name: life_table.ROLES[name] for name in ("age", "births")},
    **{name: births.ROLES[name] for name in ("young", "mothers")},
}
_STARTS, _ENDS = (
    ("birth_date", "entry_date", "entry_age", "duration"),
    ("exit_date", "death_date", "exit_age", "duration"),
)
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
    saved = {key: options.get(key) for key in ("sheet", "separator", "encoding")}
    table = open_table(path, _ROLES, TableOptions(**saved))
    has = table.has
    rows, width = table.frame.shape
    dated = has("year", loosely=True) or has("date", loosely=True) or has("session")
    marked = bool(table.matching(_ROLES["animal"].usual))
    if is_biographies(table) or has_numbers_at_risk(table) or is_m_array(table):
        return "histories"
    if _is_rain(table, dated, marked):
        return "rainfall"
    if has("history"):
        return "histories"
    if not (dated or marked) and (across := list(year_columns(table))):
        return (
            "histories"
            if len(table.distinct_cells(across)[1]) < 8 < rows or are_ticks(table, across)
            else "counts"
        )
    has_schedule = has("births") or table.matching(r"(survival|births)_\w+")
    if has("age") and has_schedule and not (dated or marked):
        return "life_table"
    if dated and _is_births(table):
        return "births"
    # A row for each animal can give the size of its group, but a group can have an "id" too.
    is_troop = table.matching(_ROLES["size"].usual) and not animal_column(table)
    # "nombre" is a name in Spanish, and a number in French.
    sizes = [name for name in table.candidates("size") if _holds_numbers(table, name)]
    sizes = [name for name in sizes if not numbers_the_rows(table, name)]
    is_troop = is_troop or (sizes and sizes == table.candidates("animal"))
    if has("animal", loosely=True) and dated and not is_troop:
        return "histories"
    if not dated and has("animal") and occasion_columns(table):
        return "histories"
    if marked and not is_troop:
        return "traits"
    years = table.candidates("year")
    if len(years) == 1 and not has("date") and table.frame[years[0]].is_unique and not is_troop:
        return "counts" if table.matching(counts.ROLES["count"].usual) else "yearly"
    if sizes or (width == 1 and not unnamed_history(table)):
        return "troops"
    if 0 <= width - rows <= 1 and not (dated or has("animal")):
        return "matrix"
    if not dated and (occasion_columns(table) or (not table.has_header and unnamed_history(table))):
        return "histories"
    if has("animal", loosely=True) and not dated:
        return "traits"
    return "troops" if table.matching(_ROLES["size"].loose) else None


def guess_history_kind(path: Path, options: dict[str, Any]) -> str | None:
    """The `kind` of a file of histories that seems to hold deaths."""
    if not text_layout(path):
        saved = {key: options.get(key) for key in ("sheet", "separator", "encoding")}
        table = open_table(path, _ROLES, TableOptions(**saved))
        if is_biographies(table):
            return "biographies"
        if not table.has("history"):
            return _kind_of_fates(table)
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", EstimWarning)
        return kind_of_pairs(read_histories(path, accept=["pairs"], **options))
    return None


def is_biographies(table: Table) -> bool:
    ends = any(table.matching(BIOGRAPHY_ROLES[role].usual) for role in _ENDS)
    starts = any(table.matching(BIOGRAPHY_ROLES[role].usual) for role in _STARTS)
    # A table of sightings can repeat an animal's dates of birth and death beside that of the row.
    is_dated = any(map(table.matching, HISTORY_ROLES["date"][:2]))
    return ends and starts and not is_dated and _has_fates(table)


def _has_fates(table: Table) -> bool:
    said = any(table.matching(BIOGRAPHY_ROLES[role].usual) for role in ("died", "death_date"))
    return said or table.has("fate", loosely=True)


def _kind_of_fates(table: Table) -> str | None:
    """Collars and failed searches point to known fates. The data cannot prove it."""
    if len(table.candidates("fate")) != 1 or len(table.candidates("animal", loosely=True)) != 1:
        return None
    codes, texts = distinct_texts(table.frame[table.candidates("fate")[0]])
    fates = np.array([meaning(text) for text in texts])[codes]
    animals = table.frame[table.candidates("animal", loosely=True)[0]]
    if not (fates == DEAD).any():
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
    dated = dated or bool(table.matching("column_1"))
    return table.has("rain", loosely=True) and dated and not marked and not table.has("young")


def _is_births(table: Table) -> bool:
    """Sightings can have a column of young too, but then beside stages or birth years."""
    found = table.matching(_ROLES["young"].usual)
    if not found or table.has("birth_year") or table.matching("arrivals?|immigra\\w+|loss(es)?"):
        return False
    if table.has("mothers"):
        return _holds_numbers(table, found[0])
    years = table.candidates("year")
    if years and table.frame[years[0]].is_unique and not table.matching(_ROLES["mothers"].loose):
        return False  # Without their mothers, yearly totals can only be a covariate.
    marks = table.matching(r"(animal|individual|tag|ring|band)(_\w+)?")
    return _holds_numbers(table, found[0]) and not marks


def _holds_numbers(table: Table, column: str) -> bool:
    texts = table.texts(column, slice(1000))
    return all(is_number(text) or text.lower() in MISSING for text in texts)
