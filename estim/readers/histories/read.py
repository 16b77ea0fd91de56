"""Reading capture histories: telling the layouts apart, and handing each its own options."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from estim.arguments import checked
from estim.data.first_states import with_first_states
from estim.data.histories import Histories
from estim.messages import InputError, announce
from estim.readers.histories import history_tables
from estim.readers.histories.e_surge import read_headed
from estim.readers.histories.inp import read_inp
from estim.readers.histories.sightings import from_sightings
from estim.readers.plausibility import patterns
from estim.readers.tables.dates import DATE_WORDS, DAY, DAY_OF_YEAR, LOOSE_DATE, MONTH
from estim.readers.tables.findings import Review
from estim.readers.tables.grid import Sheets
from estim.readers.tables.roles import NEVER, YEAR, Role, with_word
from estim.readers.tables.sources import Sources, TableOptions, entries, read_table, select_rows
from estim.readers.tables.stacking import join_traits
from estim.readers.tables.table import Columns, Selection, Table, as_texts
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
        with_word(
            r"(pit|ear)?tag|ring|band|collar|transponder|(animal|individual|bird)_name",
            unless=r"date|year|colou?rs?|size|type|status|lost|loss|mother|father|mate|partner",
        ),
    ),
    "year": YEAR._replace(
        fallback=rf"({_STUDY})_year|year_seen|occasion|ocasion|ocasiao|session|season|saison|temporada|time"
    ),
    "month": MONTH,
    "day": DAY,
    "day_of_year": DAY_OF_YEAR,
    "date": Role(
        rf"{DATE_WORDS}|({DATE_WORDS})_(yyyy|dd|mm|jj)\w+",
        rf"({_STUDY})_?date|date_?(of_?)?({_STUDY}|seen)|date_?time|timestamp|({DATE_WORDS})_d[ea]?_(capture|captura|observation|observacion|observacao)",
        LOOSE_DATE,
    ),
    "session": Role(
        r"((trap|trapping|capture|sampling|primary)_)?(session|occasion)(_(name|id|no|number))?",
        r"(\w+_)?(period|season|trip)|visit|survey|campaign|primary|saison|temporada|sesion|sessao",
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
    "first_state": Role(NEVER),  # This is never guessed.
}
_TIMING = ("first_occasion", "intervals")
_OF_STRINGS = ("occasions", *_TIMING)
_OF_SIGHTINGS = ("occasion", "season", "day_first", "conflicts", "immature_ages", *_TIMING)
_OF_TABLES = (*TableOptions._fields, "traits", "columns.first_state", "columns.animal")
_DATED = {"year", "month", "day", "day_of_year", "date", "session", "state", "birth_year", "bred"}


@checked
def read_histories(
    source: Sources,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    traits: Sources | None = None,
    not_released: Selection | None = None,
    occasion: str | Sequence[str | int] | None = None,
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
    source
        A file or a DataFrame; or a list or a pattern of tables, whose rows are joined. An item of
        the list can be a dict of its `file` and its own `columns`, `where`, `leave_out`, `sheet`,
        `separator` or `encoding`.
    columns
        The headers of `animal`, `year`, `month`, `day`, `day_of_year`, `date`, `session`, `state`,
        `history`, `frequency`, `birth_year` and `bred`, where they are not the usual ones. `animal`
        and `session` can be lists of columns. `first_state` names a column, or a group of a MARK
        file, with the stage at marking: later stages then follow from the life cycle.
    where, leave_out
        Keep, or leave out, the rows with this value or one of these values in each named column.
    sheet, separator, encoding
        The sheets of a workbook or the objects of an R file, by name or pattern; and how a text
        file was saved, if that is misjudged.
    accept
        The findings of the plausibility checks for which the data are right as they are, as each
        finding words it: `["year: 1961"]`.
    traits
        A table with a row for each animal, whose columns are added to that animal's rows.
    not_released
        The values that mark a loss on capture, by column: `{"fate": "died in trap"}`.
    occasion, season, day_first
        For sightings: "year" (the default), "month", "day", "session", or the names of the sessions
        in order; the first and last month or "MM-DD" to keep, which may cross New Year; and the
        order in dates that do not show it.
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
        given. The last two also apply to sessions.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    del given["source"]
    if path := _file_of_strings(source):
        histories = _from_strings(path, given)
    else:
        histories = _from_table(source, given)
    announce(histories.notes)
    return histories


def _arguments(
    given: Mapping[str, Any], kind: str, allowed: Sequence[str], used: Sequence[str]
) -> dict[str, Any]:
    """The `allowed` keys that were given. Any other is refused, unless it has been `used`."""
    for name, value in given.items():
        if name not in (*allowed, *used) and (name, value) != ("occasion", "year"):
            raise InputError(f'"{name}" does not apply to {kind}. Remove it.')
    return {name: given[name] for name in allowed if name in given}


def _file_of_strings(source: Sources) -> Path | None:
    """The path of a MARK or a headed file, which cannot be joined to another."""
    files = entries(source)
    for entry in files:
        if isinstance(path := entry["file"], os.PathLike) and text_layout(Path(path)):
            if len(files) > 1 or len(entry) > 1:
                raise InputError(
                    f"{Path(path).name} is not a table, so it must be the only file, with its keys "
                    "beside it. Paste the histories into one file."
                )
            return Path(path)
    return None


def _from_strings(path: Path, given: dict[str, Any]) -> Histories:
    layout = text_layout(path)
    first_state = given.get("columns", {}).get("first_state")
    used = ["accept", *(["columns"] if first_state and len(given["columns"]) == 1 else [])]
    kind, allowed = f"{path.name}, a {layout} file", [*_OF_STRINGS, "encoding"]
    if layout == "MARK":
        histories = read_inp(
            path, **_arguments(given, kind, [*allowed, "groups", "covariates"], used)
        )
    else:
        histories = read_headed(path, **_arguments(given, kind, allowed, used))
    histories = _plausible(histories, given.get("accept"), "strings")
    return with_first_states(histories, first_state) if first_state else histories


def _from_table(source: Sources, given: dict[str, Any]) -> Histories:
    options = TableOptions(**{key: given.get(key) for key in TableOptions._fields})
    # The columns of these roles may be in the table of traits.
    columns = dict(options.columns or {})
    late = {role: columns.pop(role) for role in ("birth_year", "first_state") if role in columns}
    table = read_table(source, HISTORY_ROLES, options._replace(columns=columns))
    if "traits" in given:
        _add_traits(table, given["traits"], options)
    table.given |= {role: table.column_named(str(name)) for role, name in late.items()}
    keys = given | {f"columns.{role}": True for role in sorted(table.given)}
    of_rows = (*_OF_TABLES, "columns.frequency")
    wide = _occasion_columns(table)
    leave_out = dict(options.leave_out or {})
    cells = leave_out.pop("state", ()) if wide and not table.header_like("state") else ()
    select_rows(table, options.where, leave_out)
    if "history" in table.given:
        kind = f"{table.source}, a table of history strings"
        allowed = _arguments(
            keys, kind, [*_OF_STRINGS, "not_released"], [*of_rows, "columns.history"]
        )
        histories = history_tables.from_history_column(table, **allowed)
        histories = _plausible(histories, options.accept, "strings")
    elif wide:
        kind = f"{table.source}, which has a column for each occasion"
        allowed = _arguments(keys, kind, [*_TIMING, "not_released"], of_rows)
        histories = history_tables.from_occasion_columns(table, wide, as_texts(cells), **allowed)
        histories = _plausible(histories, options.accept, "cells")
    else:
        kind = (
            f"{table.source}, in which each row is one dated sighting, and whose own columns "
            "serve as groups and covariates"
        )
        used = [*_OF_TABLES, *(f"columns.{role}" for role in _DATED)]
        allowed = _arguments(keys, kind, [*_OF_SIGHTINGS, "not_released"], used)
        histories = _plausible(from_sightings(table, **allowed), options.accept, "sightings")
    return with_first_states(histories, "first_state") if "first_state" in late else histories


def _add_traits(table: Table, source: Sources, options: TableOptions) -> None:
    """The animals are named by the headers that the sightings use, if the traits have them too."""
    animal = table.require("animal")
    roles = {"animal": HISTORY_ROLES["animal"]}
    traits = read_table(source, roles, TableOptions(encoding=options.encoding))
    names = table.name_parts or [animal]
    if "animal" not in traits.given and (table.name_parts or traits.header_like(animal)):
        named = TableOptions({"animal": names}, encoding=options.encoding)
        traits = read_table(source, roles, named)
    join_traits(table, traits)


def _occasion_columns(table: Table) -> dict[str, int]:
    """Find any column of history strings. Without one or any dates, find those of the occasions."""
    dated = bool(_DATED & table.given.keys())
    headerless = not (dated or table.has_header or "history" in table.given)
    if headerless and (column := history_tables.unnamed_history(table)):
        table.given["history"] = column
    if "history" in table.given or (not dated and table.find("history")):
        return {}
    if dated or table.has("date") or table.matching(YEAR.usual):
        return {}
    return history_tables.occasion_columns(table)


def _plausible(histories: Histories, accept: Sequence[str] | None, layout: str) -> Histories:
    """Check the patterns of the histories. Their `layout` is "strings", "cells" or "sightings"."""
    review = Review(histories.source, [], accept)
    if layout != "sightings":
        patterns.check_live_dead_pairs(histories, review)
        patterns.check_last_states(histories, review, can_leave_out=layout == "cells")
    patterns.check_third_sightings(histories, review)
    if not review.notes:
        return histories
    return replace(histories, notes=(*histories.notes, *review.notes))


def text_layout(path: Path) -> str | None:
    """Recognise a "MARK" or a "headed" file by its name or by how it opens."""
    start = re.sub(r"(?s)/\*.*?(\*/|\Z)", " ", opening(path)).strip()
    if re.match(r"(?i)(\$?\w+:\S*[ \t]+)*H:", start):
        return "headed"
    marked = re.match(r"(?i)proc |[0-9A-Za-z.]{2,}([ \t]+-?[0-9.]+)+[ \t]*;[ \t]*(\n|\r|\Z)", start)
    # RMark's tables are often saved as .inp. They start with a header, and end no line with ";".
    headed = re.match(r"""(?i)[^\n0-9]*\b(ch|history)\b""", start)
    is_table = headed and not re.search(r"(?m);\s*$", start)
    return "MARK" if marked or (path.suffix.lower() == ".inp" and not is_table) else None
