"""Reading capture histories: telling the layouts apart, and handing each its own options."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from estim.arguments import checked
from estim.data.histories import Histories
from estim.data.kinds import KINDS, KINDS_OF_FILES, InSessions, WithDeaths
from estim.data.mark_loss import checked_loss
from estim.messages import InputError, listed, one_of
from estim.notes import Caution, Note, announce
from estim.readers.histories import biographies, death_tables, history_tables
from estim.readers.histories.ages import IN_A_YEAR, Ages
from estim.readers.histories.closed import with_sessions
from estim.readers.histories.fates import Fates, from_codes, noted
from estim.readers.histories.history_strings import read_headed
from estim.readers.histories.inp import read_inp
from estim.readers.histories.m_arrays import read_m_arrays
from estim.readers.histories.occasion_columns import (
    are_ticks,
    header_runs,
    is_m_array,
    named_occasions,
    occasion_columns,
)
from estim.readers.histories.sightings import from_sightings
from estim.readers.histories.stages import with_first_states
from estim.readers.plausibility import patterns
from estim.readers.tables import roles
from estim.readers.tables.dates import DATE_WORDS, DAY, DAY_OF_YEAR, LOOSE_DATE, MONTH
from estim.readers.tables.findings import Finding, Review
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import MISSING
from estim.readers.tables.roles import NO_HEADER, YEAR, Role, with_word
from estim.readers.tables.sources import Sources, TableOptions, entries, read_table, select_rows
from estim.readers.tables.stacking import join_traits
from estim.readers.tables.table import Columns, Selection, Table, as_texts
from estim.readers.tables.text import opening

# The usual headers of a table of histories, in English, French, Spanish and Portuguese.
_STUDY = r"study|census|survey|sighting|capture|obs|observation"
HISTORY_ROLES = {
    "animal": roles.ANIMAL,
    "year": YEAR._replace(
        fallback=rf"({_STUDY})_year|year_seen|occasion|ocasion|ocasiao|session|season|saison|temporada|time"
    ),
    "month": MONTH,
    "day": DAY,
    "day_of_year": DAY_OF_YEAR,
    "date": Role(
        rf"{DATE_WORDS}|({DATE_WORDS})_(yyyy|dd|mm|jj)\w+",
        rf"({_STUDY})_?date|date_?(of_?)?({_STUDY}|seen)|date_?(and_)?time|timestamp|({DATE_WORDS})_d[ea]?_(capture|captura|observation|observacion|observacao)",
        rf"{LOOSE_DATE}|day|time|when|index|column_1",
        roles.dates,
    ),
    "session": Role(
        r"((trap|trapping|capture|sampling|primary)_)?(session|occasion)(_(name|id|no|number))?",
        r"(\w+_)?(period|season|trip)|visit|survey|campaign|primary|saison|temporada|sesion|sessao",
    ),
    "state": Role(r"(life_)?(state|stage)|stratum|strata|stade|etat|estado|estadio|estagio|etapa"),
    "history": Role(r"ch|((cap|capture|enc|encounter)_?)?hist(ory|ories|oire|oria|orico)?"),
    "frequency": Role(
        r"freq|frequency|frequence|frecuencia|frequencia",
        holds=roles.whole_numbers,
        perhaps=r"count|n|number|animals|effectif|column_[0-9]+",
    ),
    "birth_year": Role(
        r"birth_year|year_of_birth|year_born|yob|born|annee_(de_)?naissance|ano_(de_)?nas?cimi?ento"
    ),
    "bred": Role(
        r"bred|breeding|reproduced|gave_birth|infant|offspring|reproduction|reproduccion|reproducao|cria"
    ),
    "first_state": Role(NO_HEADER),  # This is never guessed.
    "occasions": Role(NO_HEADER),
    **death_tables.ROLES,
    # This is looked for only in a robust design.
    "secondary": Role(r"secondary(_\w+)?|(trap_)?night|replicate", r"occasion|visit|day"),
    # This is looked for only if the kind has deaths.
    "fate": Role(
        r"fate|(deployment_)?(depart|departure|exit|end)_(type|reason|status)",
        r"status|statut|outcome|event|destino",
        with_word("fate|status|outcome"),
    ),
}
_BIOGRAPHY_ROLES = {
    **{role: HISTORY_ROLES[role] for role in ("animal", "state", "fate")},
    "year": Role(YEAR.usual),
    **biographies.ROLES,
}
_TIMING = "first_occasion intervals"
_OF_TABLES = " ".join([*TableOptions._fields, "traits", "columns.first_state", "columns.animal"])
_OF_ROWS = f"{_OF_TABLES} columns.frequency columns.history columns.occasions kind fates"
_IN_TRAITS = ("birth_year", "first_state", "death_date")
_DATED = {"year", "month", "day", "day_of_year", "date", "session", "state", "birth_year", "bred"}


@checked
def read_histories(
    source: Sources | None = None,
    *,
    m_arrays: Mapping[Any, Sources] | Sources | None = None,
    kind: str | None = None,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    traits: Sources | None = None,
    not_released: Selection | None = None,
    fates: Fates | None = None,
    age_classes: Mapping[str, int] | None = None,
    marked_at_age: Any = None,
    mark_loss: Any = None,
    disappeared: str | None = None,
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
    time_unit: str | None = None,
) -> Histories:
    """Read capture histories from a table, a MARK `.inp` file or E-SURGE's headed format.

    A table (text, workbook or DataFrame) has one row for each sighting, one column for each
    occasion, or a column of history strings; or, with deaths, a row for each animal with its date
    of death, or for each interval with the number at risk. Its other columns can serve in formulas
    as groups and individual covariates.

    Parameters
    ----------
    source
        A file or a DataFrame; or a list or a pattern of tables, whose rows are joined. An item of
        the list can be a dict of its `file` and its own `columns`, `where`, `leave_out`, `sheet`,
        `separator` or `encoding`.
    m_arrays
        In place of `source`, the table of an m-array for each stage at release, as in
        `{"young": "young.csv", "adult": "adult.csv"}`; or one table. It has a row for each release,
        a column for each later occasion, and a column `never` or `released`.
    kind
        "recaptures" (the default), "known_fate", "recoveries", "live_dead", "biographies",
        "closed" or "robust". With deaths, history strings are MARK's live-dead pairs, and sightings
        have a column `fate`. Zeros in `intervals` also make a robust design.
    columns
        The headers of `animal`, `year`, `month`, `day`, `day_of_year`, `date`, `session`, `state`,
        `history`, `frequency`, `birth_year` and `bred`, where they are not the usual ones. `animal`
        and `session` can be lists of columns. `first_state` names a column, or a group of a MARK
        file, with the stage at marking: later stages then follow from the life cycle. Biographies
        have `entry_age` and `exit_age`, or `birth_date`, `entry_date` and `exit_date`; `fate`,
        `died` or `death_date`; and for births `mother` and `sex`. `duration` can replace the exit.
        `occasions` lists the columns of occasions, with "a:d" for a run of them. Recoveries can
        have a `death_date`, and known fates the counts `at_risk` and `deaths`.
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
    fates
        The words or codes for "alive", "dead", "removed" and "not_found", where they are not the
        usual ones: `{"dead": ["M", "shot"]}`.
    age_classes, marked_at_age
        The first age of each stage, as in `{"young": 0, "adult": 5}`. Marked animals then need a
        column `birth_year`, or their age at marking: one number, a column of ages or classes, or
        the codes of a column, as in `{"age": {"J": 0, "A": "adult"}}`. An animal of unknown age is
        in the last class.
    mark_loss
        The yearly chance that an animal loses its mark: a number, or an `estimate` with its `se`.
        Every survival is corrected for it.
    disappeared
        For biographies: whether an animal that disappeared counts as "dead" or "censored".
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
    time_unit
        "days", "weeks", "months" or "years": the unit of numbered occasions, or of the ages and
        durations of biographies, which are then converted to years.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> sightings = pd.DataFrame({"animal": ["a", "a", "b", "b"], "year": [2001, 2003, 2002, 2003]})
    >>> histories = estim.read_histories(sightings)
    >>> histories.animals, histories.occasions
    (2, 3)
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if (source is None) == (m_arrays is None):
        raise InputError("Give either a file of histories or m_arrays, and not both.")
    given.pop("source", None)
    given.pop("mark_loss", None)
    if kind is not None:
        one_of(kind, "kind", KINDS_OF_FILES)
    ages = None if kind == "biographies" else _take_ages(given)
    if source is None:
        histories = _from_m_arrays(given.pop("m_arrays"), given)
    elif kind == "biographies":
        histories = _from_biographies(source, given)
    elif path := _file_of_strings(source):
        histories = _from_strings(path, given)
    elif kind == "m_arrays":
        histories = _from_m_arrays(source, given)
    else:
        histories = _from_table(source, given, ages)
    if time_unit and kind != "biographies":
        histories = _in_years(histories, time_unit, first_occasion)
    if ages:
        histories = ages.applied(histories)
    if mark_loss is not None:
        histories.about.require("mark_loss")
        histories = replace(histories, mark_loss=checked_loss(mark_loss))
    if accept and histories.births:
        histories = replace(histories, births=histories.births.accepting(accept))
    announce(histories.notes)
    return histories


def _arguments(given: Mapping[str, Any], what: str, allowed: str, used: str) -> dict[str, Any]:
    """The `allowed` keys that were given. Any other is refused, unless it has been `used`."""
    for name, value in given.items():
        is_default = (name, value) == ("occasion", "year")
        if name not in f"{allowed} {used} time_unit".split() and not is_default:
            raise InputError(f'"{name}" does not apply to {what}. Remove it.')
    return {name: given[name] for name in allowed.split() if name in given}


def _take_ages(given: dict[str, Any]) -> Ages | None:
    """Remove from the keys those that give age classes."""
    if not given.keys() & {"age_classes", "marked_at_age"}:
        return None
    columns = dict(given.pop("columns", {}))
    birth_year = columns.pop("birth_year", None)
    if columns:
        given["columns"] = columns
    if "immature_ages" in given:
        raise InputError("age_classes and immature_ages both give the stages. Remove one.")
    return Ages(given.pop("age_classes", {}), given.pop("marked_at_age", None), birth_year)


def _from_m_arrays(arrays: Any, given: dict[str, Any]) -> Histories:
    options = TableOptions(**{key: given.get(key) for key in TableOptions._fields})
    used = " ".join(TableOptions._fields) + (" kind" if given.get("kind") == "m_arrays" else "")
    return read_m_arrays(arrays, options, **_arguments(given, "m-arrays", _TIMING, used))


def _columns(*names: str) -> str:
    return " ".join(f"columns.{name}" for name in names)


def _file_of_strings(source: Sources) -> Path | None:
    """The path of a MARK or a headed file, which cannot be joined to another."""
    files = entries(source)
    for entry in files:
        if isinstance(path := entry["file"], os.PathLike) and text_layout(Path(path)):
            if len(files) > 1 or len(entry) > 1:
                text = f"{Path(path).name} is not a table, so it must be the only file, with its"
                raise InputError(f"{text} keys beside it. Paste the histories into one file.")
            return Path(path)
    return None


def _from_strings(path: Path, given: dict[str, Any]) -> Histories:
    layout = text_layout(path)
    first_state = given.get("columns", {}).get("first_state")
    used = "accept kind fates" + (" columns" if first_state and len(given["columns"]) == 1 else "")
    what, allowed = f"{path.name}, a {layout} file", f"occasions {_TIMING} encoding"
    if layout == "MARK":
        kind = None if "fates" in given else given.get("kind")
        arguments = _arguments(given, what, f"{allowed} groups covariates", used)
        histories = read_inp(path, kind=kind, **arguments)
    else:
        histories = read_headed(path, **_arguments(given, what, allowed, used))
    histories = _finished(histories, given, "strings")
    return with_first_states(histories, first_state) if first_state else histories


def _from_table(source: Sources, given: dict[str, Any], ages: Ages | None) -> Histories:
    options = TableOptions(**{key: given.get(key) for key in TableOptions._fields})
    # The columns of these roles may be in the table of traits.
    columns = dict(options.columns or {})
    late = {role: columns.pop(role) for role in _IN_TRAITS if role in columns}
    lists = {role: as_texts(columns.pop(role)) for role in columns.keys() & {"occasions", "deaths"}}
    table = read_table(source, HISTORY_ROLES, options._replace(columns=columns))
    if "traits" in given:
        _add_traits(table, given["traits"], options)
    table.given |= {role: table.column_named(str(name)) for role, name in late.items()}
    table.named, kind = options.columns or {}, given.get("kind")
    keys = given | {f"columns.{role}": True for role in sorted({*table.given, *lists})}
    if "history" not in table.given and is_m_array(table):
        text = "this looks like an m-array or a matrix of recoveries, and not like histories."
        advice = (
            f'In place of file, write m_arrays = {{ adult = "{table.source}" }}, with a file for '
            "each stage at release. A matrix of recoveries is read only from a MARK file."
        )
        table.doubt("m-array", [], text, advice, serious=True)
    if kind in (None, "known_fate") and death_tables.has_numbers_at_risk(table):
        select_rows(table, options.where, options.leave_out)
        used = _columns("at_risk", "deaths", "year", "month", "day", "date", "session")
        used += " kind " + " ".join(TableOptions._fields)
        allowed = _arguments(keys, "a table of numbers at risk", "occasion day_first", used)
        return death_tables.from_numbers_at_risk(table, lists.get("deaths", []), **allowed)
    wide = named_occasions(table, lists["occasions"]) if "occasions" in lists else _wide(table)
    if ages:
        ages.claim_columns(table)
    leave_out = dict(options.leave_out or {})
    cells = leave_out.pop("state", ()) if wide and not table.header_like("state") else ()
    select_rows(table, options.where, leave_out)
    if "history" in table.given:
        pairs_of = given["kind"] if _has_deaths(given) and "fates" not in given else None
        what = f"{table.source}, a table of history strings"
        allowed = _arguments(keys, what, f"occasions {_TIMING} not_released", _OF_ROWS)
        histories = history_tables.from_history_column(table, pairs_of=pairs_of, **allowed)
        histories = _finished(histories, given, "strings")
    elif wide:
        what = f"{table.source}, which has a column for each occasion"
        allowed = _arguments(keys, what, f"{_TIMING} not_released kind", _OF_ROWS)
        allowed["has_fates"] = "fates" in given or _has_deaths(given)
        histories = history_tables.from_occasion_columns(table, wide, as_texts(cells), **allowed)
        histories = _finished(histories, given, "cells")
    else:
        what = f"{table.source}, whose rows are dated sightings with their own groups"
        used = f"{_OF_TABLES} {_columns('fate', 'death_date', 'secondary', *_DATED)}"
        own = f"occasion season day_first conflicts immature_ages {_TIMING} not_released kind fates"
        death_tables.add_rows_of_deaths(table, kind)
        with table.review:
            histories = from_sightings(table, ages=ages, **_arguments(keys, what, own, used))
        has_third_rows = table.frame[table.given["animal"]].value_counts().max() > 2
        histories = _finished(histories, given, "sightings", has_third_rows)
    return with_first_states(histories, "first_state") if "first_state" in late else histories


def _from_biographies(source: Sources, given: dict[str, Any]) -> Histories:
    options = TableOptions(**{key: given.get(key) for key in TableOptions._fields})
    table = read_table(source, _BIOGRAPHY_ROLES, options)
    if "traits" in given:
        _add_traits(table, given["traits"], options)
        table.joined = set()  # Dates of birth, mothers and sexes are often in that table.
    select_rows(table, options.where, options.leave_out)
    keys = "age_classes fates disappeared day_first time_unit"
    allowed = _arguments(given, "biographies", keys, f"{_OF_TABLES} kind")
    return biographies.from_biographies(table, **allowed)


def _has_deaths(given: Mapping[str, Any]) -> bool:
    return issubclass(KINDS[given.get("kind", "recaptures")], WithDeaths)


def _add_traits(table: Table, source: Sources, options: TableOptions) -> None:
    """The animals are named by the headers that the sightings use, if the traits have them too."""
    animal = table.require("animal")
    of_traits = {"animal": roles.ANIMAL}
    traits = read_table(source, of_traits, TableOptions(encoding=options.encoding))
    names = table.name_parts or [animal]
    if "animal" not in traits.given and (table.name_parts or traits.header_like(animal)):
        named = TableOptions({"animal": names}, encoding=options.encoding)
        traits = read_table(source, of_traits, named)
    join_traits(table, traits)


def _wide(table: Table) -> dict[str, int]:
    """Find any column of history strings. Without one or any dates, find those of the occasions."""
    dated = bool(_DATED & table.given.keys())
    headerless = not (dated or table.has_header or "history" in table.given)
    if headerless and (column := history_tables.unnamed_history(table)):
        table.given["history"] = column
    if "history" in table.given or (not dated and table.find("history")):
        return {}
    if not (dated or table.has("date") or table.matching(YEAR.usual)):
        return occasion_columns(table)
    # Beside a row of ticks for each animal, a date is that of its marking.
    if dated or not all(table.frame[name].is_unique for name in table.candidates("animal", True)):
        return {}
    ticks = [name for name in table.unused() if are_ticks(table, [name])]
    found = occasion_columns(table) if any(len(run) > 2 for run in header_runs(ticks)) else {}
    return found if set(found) <= set(ticks) else {}


def _in_years(histories: Histories, unit: str, first_occasion: float | None) -> Histories:
    per_year = IN_A_YEAR[one_of(unit, "time_unit", IN_A_YEAR)]
    if histories.time_unit != "time step" and first_occasion is None:
        raise InputError(f"{histories.source} has dates or years of its own. Remove time_unit.")
    times = histories.times[0] + (histories.times - histories.times[0]) / per_year
    text = f"its times were converted from {unit}, so survival is for a year."
    return noted(replace(histories, times=times.round(9)), Note, "time_unit", text)


def _finished(
    histories: Histories, given: Mapping[str, Any], layout: str, has_third_rows: bool = False
) -> Histories:
    """Read any codes of fates, and check the patterns of live recaptures. The `layout` is
    "strings", "cells" or "sightings"."""
    is_coded = "fates" in given or (_has_deaths(given) and histories.died is None)
    if is_coded and layout != "sightings":
        histories = from_codes(histories, given.get("kind"), given.get("fates"))
    if not isinstance(histories.about, InSessions):
        histories = with_sessions(histories, given.get("kind"))
    if vague := [state for state in histories.states if state.lower() in MISSING]:
        text = f"{listed(vague)} was read as a state, and so as a sighting."
        text += " If it is none, write 0 for not seen, or a dot for not looked for."
        histories = noted(histories, Caution, "missing_as_state", text)
    review = Review(histories.source, list(histories.notes), given.get("accept"))
    findings: list[Finding] = []
    if histories.kind == "recaptures" and layout != "sightings":
        findings += patterns.doubt_pairs(histories)
        findings += patterns.doubt_states(histories, can_leave_out=layout == "cells")
    if histories.kind == "recaptures" and not has_third_rows:
        findings += patterns.doubt_second_records(histories)
    for finding in findings:
        review.report(finding)
    return replace(histories, notes=tuple(review.notes)) if findings else histories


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
