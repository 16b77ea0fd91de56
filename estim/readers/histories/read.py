"""Reading capture histories: telling the layouts apart, and handing each its own options."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from estim.data.first_states import with_first_states
from estim.data.histories import Histories
from estim.messages import InputError, announce
from estim.readers.histories import history_tables
from estim.readers.histories.e_surge import read_headed
from estim.readers.histories.inp import read_inp
from estim.readers.histories.sightings import from_sightings
from estim.readers.tables.dates import DATE_WORDS, DAY, MONTH
from estim.readers.tables.grid import Source, on_sheet
from estim.readers.tables.table import YEAR, Role, Table
from estim.readers.tables.text import opening

# The usual headers of a table of histories, in English, French, Spanish and Portuguese.
_ID = r"id|no|nr|number|code|numero|codigo"
_ANIMAL = (
    r"animal|individual|indiv|ind|bird|female|tag|ring|band|collar"
    r"|individu|individuo|bague|anillo|anilha|femelle|hembra|femea"
)
_STUDY = r"study|census|survey|sighting|capture|obs|observation"
HISTORY_ROLES = {
    "animal": Role(
        rf"({_ANIMAL})(_?({_ID}))?|({_ID})_(d[eoua]l?_)?({_ANIMAL})",
        r"id|name|mark|nom|nombre|nome|identifiant|identificador",
    ),
    "year": YEAR._replace(
        fallback=rf"({_STUDY})_year|year_seen|occasion|ocasion|ocasiao|session|season|saison|temporada|time"
    ),
    "month": MONTH,
    "day": DAY,
    "date": Role(
        rf"{DATE_WORDS}|({DATE_WORDS})_(yyyy|dd|mm|jj)\w+",
        rf"({_STUDY})_date|date_seen|date_?time|timestamp|({DATE_WORDS})_d[ea]?_(capture|captura|observation|observacion|observacao)",
    ),
    "state": Role(r"(life_)?(state|stage)|stratum|strata|stade|etat|estado|estadio|estagio|etapa"),
    "history": Role(r"ch|((capture|encounter)_)?histor(y|ies)|histoire|historia|historico"),
    "frequency": Role(r"freq|frequency|frequence|frecuencia|frequencia"),
    "birth_year": Role(
        r"birth_year|year_of_birth|year_born|yob|born|annee_(de_)?naissance|ano_(de_)?nas?cimi?ento"
    ),
    "bred": Role(
        r"bred|breeding|reproduced|gave_birth|infant|offspring|reproduction|reproduccion|reproducao|cria"
    ),
    "first_state": Role("(?!)"),  # This is never guessed.
}
_TIMING = ("first_occasion", "intervals")
_OF_STRINGS = ("occasions", *_TIMING)
_OF_SIGHTINGS = ("occasion", "season", "day_first", "conflicts", "immature_ages")
_DATED = {"year", "month", "day", "date", "state", "birth_year", "bred"}


def read_histories(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    occasion: str | None = None,
    season: Sequence[int | str] | None = None,
    day_first: bool | None = None,
    conflicts: str | None = None,
    immature_ages: int | None = None,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    occasions: int | None = None,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Histories:
    """Read capture histories from a table, a MARK `.inp` file or E-SURGE's headed format.

    A table (text, workbook or DataFrame) has one row for each sighting, one column for each
    occasion, or a column of history strings. Its other columns can serve in formulas as groups and
    individual covariates.

    Parameters
    ----------
    columns
        The headers of `animal`, `year`, `month`, `day`, `date`, `state`, `history`, `frequency`,
        `birth_year` and `bred`, where they are not the usual ones. `first_state` names a column, or
        a group of a MARK file, with the stage at marking: later stages then follow from the life
        cycle.
    where, sheet
        Keep the rows with this value, or one of these values, in each named column; and the sheet
        of a workbook.
    occasion, season, day_first
        For sightings: "year" (the default) or "month"; the first and last month or "MM-DD" to keep,
        which may cross New Year; and the order in dates that do not show it.
    conflicts
        The state of an animal seen in several within an occasion: "last" (the default), "first",
        "commonest" or "refuse".
    immature_ages
        Derive stages from `birth_year` and `bred`, with a stage for each age up to this; 2 by
        default.
    groups, covariates
        For `.inp`: each grouping variable, with its level in each frequency column; and the names
        of the columns after the frequencies.
    occasions, first_occasion, intervals
        For history strings: their length, to put back lost leading zeros; the time of the first
        occasion (default 1); and the times between occasions (default 1), in which survival is
        given.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    given.pop("source", None)
    if given.get("occasion") == "year":
        del given["occasion"]

    def options(kind: str, *allowed: str, used: Sequence[str] = ()) -> dict[str, Any]:
        for name in given:
            if name not in (*allowed, *used):
                raise InputError(f'"{name}" does not apply to {kind}. Remove it.')
        return {name: given[name] for name in allowed if name in given}

    if isinstance(source, str | Path) and (layout := text_layout(path := Path(source))):
        kind = f"{path.name}, a {layout} file"
        if columns and set(columns) == {"first_state"}:
            del given["columns"]
        first_state = (columns or {}).get("first_state")
        if layout == "MARK":
            histories = read_inp(path, **options(kind, "groups", "covariates", *_OF_STRINGS))
        else:
            histories = read_headed(path, **options(kind, *_OF_STRINGS))
    else:
        table = Table(on_sheet(source, sheet), HISTORY_ROLES, columns, where)
        used = ("columns", "where", "sheet", "columns.first_state")
        first_state = "first_state" if "first_state" in table.given else None
        named = sorted(table.given)
        given |= {f"columns.{role}": True for role in named}
        of_rows = (*used, "columns.animal", "columns.frequency")
        dated = bool(_DATED & {*named})
        headerless = not (dated or table.has_header or "history" in named)
        if headerless and (column := history_tables.unnamed_history(table)):
            table.given["history"] = column
        has_dates = dated or table.has("date") or table.matching(HISTORY_ROLES["year"].usual)
        if "history" in table.given or (not dated and table.find("history")):
            kind = f"{table.source}, a table of history strings"
            allowed = options(kind, *_OF_STRINGS, used=(*of_rows, "columns.history"))
            histories = history_tables.from_history_column(table, **allowed)
        elif not has_dates and (wide := history_tables.occasion_columns(table)):
            kind = f"{table.source}, which has a column for each occasion"
            allowed = options(kind, *_TIMING, used=of_rows)
            histories = history_tables.from_occasion_columns(table, wide, **allowed)
        else:
            kind = (
                f"{table.source}, in which each row is one dated sighting, and whose own columns "
                "serve as groups and covariates"
            )
            roles = [f"columns.{role}" for role in (*_DATED, "animal")]
            histories = from_sightings(table, **options(kind, *_OF_SIGHTINGS, used=(*used, *roles)))
    if first_state:
        histories = with_first_states(histories, first_state)
    announce(histories.notes)
    return histories


def text_layout(path: Path) -> str | None:
    """Recognise a "MARK" or a "headed" file by its name or by how it opens."""
    start = re.sub(r"(?s)/\*.*?(\*/|\Z)", " ", opening(path)).strip()
    if re.match(r"(?i)(\$?\w+:\S*[ \t]+)*H:", start):
        return "headed"
    marked = re.match(r"(?i)proc |[0-9A-Za-z.]{2,}([ \t]+-?[0-9.]+)+[ \t]*;[ \t]*(\n|\r|\Z)", start)
    return "MARK" if marked or path.suffix.lower() == ".inp" else None
