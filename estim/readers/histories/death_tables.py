"""Two layouts of deaths: a date of death beside an animal's row, and the numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.encounters import NEVER, check_size
from estim.data.histories import Histories
from estim.notes import Caution
from estim.readers.histories import occasions
from estim.readers.histories.fates import with_deaths
from estim.readers.histories.inp import COUNTS_OF_FATES
from estim.readers.histories.traits import read_traits
from estim.readers.plausibility.words import DEAD, meaning, means_alive, means_death
from estim.readers.tables import roles
from estim.readers.tables.findings import Choice, Finding, quoted, refusal
from estim.readers.tables.numbers import by_text, is_missing
from estim.readers.tables.roles import YEAR, Role, with_word
from estim.readers.tables.stacking import date_from_parts
from estim.readers.tables.table import PART, Table

_WHEN, _NUMBER = "date|year|yr", "((n|no|num|number|total)_?(of_)?)?"
_DIED, _FOUND = "death|died|dead|mort|mortality", "recovery|recovered|found|finding|shot|harvest"
_DEATHS = "deaths?|died|dead|morts?|mortality|mortalities"
ROLES = {
    "death_date": Role(
        rf"({_DIED})_?({_WHEN})|({_WHEN})_?(of_|found_)?({_DIED})|dod",
        rf"({_FOUND})_?({_WHEN})|({_WHEN})_?(of_)?({_FOUND})",
    ),
    "at_risk": Role(
        rf"{_NUMBER}((collars|animals)_)?at_?risk|n_?risk",
        rf"start_total|{_NUMBER}(collars|collared|monitored|radio_?(marked|tagged))",
        holds=roles.whole_numbers,
    ),
    "deaths": Role(
        rf"{_NUMBER}({_DEATHS})(_total)?|n_events?", loose=with_word(_DEATHS), holds=roles.numbers
    ),
}


def add_rows_of_deaths(table: Table, kind: str | None) -> None:
    """Give each date of death a row of its own, as a table of sightings with fates has."""
    animals = table.candidates("animal", loosely=True)
    is_once = not animals or table.frame[animals[0]].is_unique
    is_named = "death_date" in table.given
    if not (is_named or table.has("death_date")) or "fate" in table.given:
        columns = table.unused() if kind == "recoveries" else []
        dated = [name for name in columns if roles.dates(table.frame[name])]
        if is_once and dated[1:] and not table.has("fate", loosely=True):
            dated.sort(key={name: roles.filled(table.frame[name]) for name in dated}.__getitem__)
            raise table.question("death_date", "no column was recognised as the death.", dated)
        return
    if kind is None and (is_once or is_named):
        text = f'{table.source} has dates of death, in "{table.require("death_date")}".'
        is_ringing = not table.matching(with_word("collar|radio|transmitter|vhf|gps"))
        if_reported = {"kind": "recoveries" if is_once else "live_dead"}
        choices = [
            Choice("If only some deaths are reported", if_reported, is_likely=is_ringing),
            Choice("If every death is found", {"kind": "biographies"}),
        ]
        raise refusal(Finding("", [], text, choices))
    if kind not in ("recoveries", "live_dead") or (table.has("fate") and not (is_once or is_named)):
        return
    death = table.require("death_date")
    is_dead = ~is_missing(table.frame[death]) & (table.frame[death] != "0").to_numpy()
    for column in table.unused() if is_once else ():
        texts = table.texts(column, slice(None))
        if len(texts) <= 50 and any(means_death(text, True) for text in texts):
            wrong = is_dead & by_text(table.frame[column], means_alive)
            if column in table.candidates("fate"):
                wrong = is_dead != (by_text(table.frame[column], meaning) == DEAD)
            fault = f'does not agree with "{death}". Give a date to each death, and to no other.'
            table.refuse_cells(wrong, column, fault)
    if is_once and is_dead.all() and len(is_dead) >= 10:
        text = f'every animal has a date in "{death}", so survival would be that of the dead alone.'
        table.doubt(death, [], text, "Add those that were never reported.", serious=True)
    if not is_dead.any():
        table.caution("empty_fates", f'"{death}" is empty, so no animal dies. Is the file whole?')
    if not animals:
        table.frame = table.frame.assign(animal=table.row_labels())
    is_dated = "year" not in table.given and table.has("date", not table.matching(YEAR.usual))
    if not is_dated and roles.dates(table.frame[death]):
        date_from_parts(table, keep=False)  # A column of dates may hold bare years.
    when = table.require("date" if is_dated or "date" in table.given else "year")
    of_marking = [name for role in ("date", "month", "day") for name in table.candidates(role)]
    dead = table.frame[is_dead].drop_duplicates([*(animals or ["animal"])[:1], death])
    cells: dict[str, Any] = dict.fromkeys(of_marking, "") | {when: dead[death], death: "dead"}
    dead = dead.assign(**cells)
    live = table.frame[~(is_dead & is_missing(table.frame[when]))].assign(**{death: "alive"})
    rows = pd.concat([live, dead.set_axis(dead.index + len(table.parts) * PART)])
    table.frame = rows.astype("category")
    table.parts = [*table.parts, *(f"{part} [{death}]" for part in table.parts)]
    table.headers = [names | {death: death, when: when} for names in table.headers * 2]
    table.given["fate"] = table.given.pop("death_date")
    table.joined.discard(death)


def has_numbers_at_risk(table: Table) -> bool:
    has_both = table.has("at_risk") and table.has("deaths", loosely=True)
    return "at_risk" in table.given or (has_both and not table.has("animal"))


def from_numbers_at_risk(
    table: Table, deaths: list[str], occasion: Any = None, day_first: bool | None = None
) -> Histories:
    """Known fates from a row for each interval and group. `deaths` are any headers that the user
    gave for them, whose counts are added."""
    at_risk = table.require("at_risk")
    deaths = [table.column_named(name) for name in deaths] or table.candidates("deaths", True)
    if len(deaths) > 1 and "deaths" not in table.named:
        text = f"{table.source}: the deaths could be in any of {quoted(deaths)}."
        every = Choice("To add them up", {"columns": {**table.named, "deaths": deaths}}, True)
        raise refusal(Finding("", [], text, [every, *(table.naming("deaths", n) for n in deaths)]))
    deaths = deaths or [table.require("deaths")]
    table.given["deaths"] = deaths[0]
    table.set_aside_missing(at_risk, *deaths)
    when = _occasions(table, occasion, day_first)
    watched = table.whole_numbers(at_risk, least=0)
    died = np.sum([table.whole_numbers(name, least=0) for name in deaths], axis=0)
    table.refuse_cells(died > watched, at_risk, "is fewer than the deaths. Correct the row.")
    table.refuse_rows(np.array([not watched.any()]), "no row has any animal. Check it.", at_risk)
    table.note_columns()
    table.frame = table.frame.drop(columns=deaths)
    groups = [name for name in table.unused() if not roles.numbers(table.frame[name])]
    if (again := table.frame[groups].assign(at=when.of_rows).duplicated().to_numpy()).any():
        text = f"{table.name_rows(again)} are of the same {when.kind} as an earlier row."
        by_day = Choice("If they are later intervals", {"occasion": "day"}, is_likely=True)
        remedy = by_day if "date" in table.given else "Name their groups in a column of text."
        table.doubt("repeats", [], text, remedy, serious=True)

    # Each row becomes a history for its survivors, and one for its dead.
    times, interval = _intervals(when.times[when.of_rows])
    is_dead, row = np.nonzero([watched - died, died])
    check_size(table.source, len(times), 1, len(row))
    labels = table.row_labels()
    traits = read_traits(table, np.arange(len(labels)), labels)
    caution = Caution("mark_summary", COUNTS_OF_FATES, source=table.source)
    live = Histories(
        codes=np.eye(len(times), dtype=np.int8)[interval[row]],
        counts=np.where(is_dead, died[row], (watched - died)[row]),
        released=np.ones(len(row), dtype=bool),
        states=("1",),
        times=times,
        labels=table.row_labels(row),
        source=table.source,
        traits=tuple(trait.take(row) for trait in traits),
        notes=(*table.notes, caution),
        **when.start,
    )
    return with_deaths(live, "known_fate", np.where(is_dead, interval[row], NEVER))


def _occasions(table: Table, occasion: Any, day_first: bool | None) -> occasions.Occasions:
    """By default, an interval is the shortest period that has a column."""
    periods = table.matching(r"(week|interval|period|quarter|season|session|occasion|time)(_\w+)?")
    if occasion is None and (table.has("month") or table.has("date")):
        occasion = "month"
    elif occasion is None:
        occasion = "session" if periods or "session" in table.given else "year"
    if occasion in ("year", "month", "day"):
        dates = occasions.read_dates(table, occasion, None, day_first)
        return occasions.calendar_occasions(table, dates, occasion)
    if periods:
        table.given.setdefault("session", periods[0])
    order = None if isinstance(occasion, str) else occasion
    return occasions.session_occasions(table, order, None, day_first)


def _intervals(starts: Floats) -> tuple[Floats, Ints]:
    """The times that bound the intervals, and the interval of each row. One ends where the next
    starts; but the last, and one before a pause, have the usual length."""
    distinct = np.unique(starts)
    usual = np.quantile(np.diff(distinct), 0.5, method="lower") if len(distinct) > 1 else 1
    before_pause = np.diff(distinct, append=np.inf) > 1.5 * usual
    times = np.union1d(distinct, distinct[before_pause] + usual)
    return times, np.searchsorted(times, starts)
