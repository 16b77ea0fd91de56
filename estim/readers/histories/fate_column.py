"""A column of fates in a table of sightings, or of frequent checks of collars."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.biographies import CENSORED, DIED, Biographies
from estim.data.encounters import NEVER, NOT_SAMPLED
from estim.data.histories import Histories, histories_of
from estim.data.kinds import KINDS, WithDeaths
from estim.messages import InputError, counted
from estim.notes import Caution, Note
from estim.readers.histories.biographies import calendar_years
from estim.readers.histories.fates import (
    UNTIMED,
    Fates,
    choose_a_kind,
    from_checks,
    noted,
    read_fates,
    with_deaths,
)
from estim.readers.histories.occasions import Occasions
from estim.readers.histories.traits import losses_on_capture, read_traits
from estim.readers.plausibility.evidence import Sightings
from estim.readers.plausibility.words import ALIVE, DEAD, NOT_FOUND, REMOVED
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import state_names
from estim.readers.tables.table import Selection, Table

# With this many deaths, it tells something that none shares an occasion with a live record.
_TELLING_DEATHS = 5
# From this many dates for each animal and year, whole years would waste what the dates say.
_FREQUENT = 2


class OtherRows(NamedTuple):
    """The rows that are no live sightings: each one's animal, occasion and fate. A death is `early`
    if it came before the field work of its occasion, and that is None without dates."""

    names: pd.Index
    occasions: Ints
    fates: Ints
    early: Bools | None


def is_live(fates: Ints) -> Bools:
    return (fates == ALIVE) | (fates == REMOVED)


def fates_of_rows(
    table: Table, kind: str | None, words: Fates | None, not_released: Selection | None
) -> "pd.Series[int]":
    """By the index of the rows. Without a column of fates, every row is a live sighting."""
    lost = losses_on_capture(table, not_released)
    fates = np.where(lost, REMOVED, ALIVE)
    if "fate" in table.given or words or (kind and issubclass(KINDS[kind], WithDeaths)):
        column = table.require("fate")
        fates = read_fates(table, column, words, lost)
        if kind is None and (fates == DEAD).any():
            raise choose_a_kind(table.place(int((fates == DEAD).argmax()), column))
    return pd.Series(fates, table.frame.index, dtype=int)


def of_rows(table: Table, by_index: "pd.Series[int]") -> Ints:
    """The fates of the rows that the table still has."""
    return np.array(by_index[table.frame.index], dtype=np.int64)


def note_dropped(table: Table, fates: "pd.Series[int]") -> None:
    """Count the losses and the deaths among the rows that have been set aside."""
    dropped = fates.drop(table.frame.index)
    for fate, what, result in (
        (REMOVED, "not released", "released after their last sighting that was kept"),
        (DEAD, "found dead", "never found dead"),
    ):
        text = f"of animals {what} were among those set aside, so those animals count as {result}."
        table.tell("fates_set_aside", dropped == fate, "row", text, Caution)


def check_order(table: Table, sightings: Sightings, fates: Ints) -> None:
    """Refuse a second death, a sighting after a death, and a death without a marking."""
    dead, live = fates == DEAD, is_live(fates)
    death = -sightings.greatest(-sightings.times, dead)[sightings.animals]
    is_first = dead & (sightings.times == death)
    again = dead & (~is_first | pd.Index(np.where(is_first, sightings.animals, -1)).duplicated())
    marked = np.bincount(sightings.animals, live)[sightings.animals] > 0
    removed = np.bincount(sightings.animals, fates == REMOVED)[sightings.animals] > 0
    late, refuse = live & (sightings.times > death), table.refuse_animals
    with table.review:
        refuse(again, "dies a second time. Keep the first row that says so")
        refuse(late, "is seen alive after its death. Correct the row")
        refuse(dead & ~marked, "is dead, but was never seen alive. Add its marking or drop it")
        refuse(dead & removed, "was removed, but is found dead too. Keep one of the two")


def take_out(
    table: Table, occasions: Occasions, sightings: Sightings, by_index: "pd.Series[int]"
) -> tuple[Occasions, OtherRows]:
    """Leave the live rows in the table, and return their occasions and the other rows."""
    fates = of_rows(table, by_index)
    check_order(table, sightings, fates)
    live, early = is_live(fates), None
    if occasions.order is not None:
        early = (occasions.order < _usual_dates(occasions, occasions.order, live))[~live]
    names = pd.Index(sightings.names)[sightings.animals[~live]]
    others = OtherRows(names, occasions.of_rows[~live], fates[~live], early)
    table.frame = table.frame[live]
    order = None if occasions.order is None else occasions.order[live]
    return occasions._replace(of_rows=occasions.of_rows[live], order=order), others


def _usual_dates(occasions: Occasions, dates: Ints, live: Bools) -> Floats:
    """By row, the median date of its occasion's field work, as YYYYMMDD. A year without any, such
    as one after the ringing has ended, takes the day of the other years."""
    medians = pd.Series(dates[live]).groupby(occasions.of_rows[live]).median()
    usual = medians.reindex(occasions.of_rows).to_numpy()
    if occasions.kind != "year":
        return usual
    new_year = 10_000 * occasions.times[occasions.of_rows]
    return np.where(np.isnan(usual), new_year + np.median((dates - new_year)[live]), usual)


def add_fates(live: Histories, names: list[str], others: OtherRows, kind: str) -> Histories:
    """`names` are those of the rows of the `live` histories."""
    rows, dead = pd.Index(names).get_indexer(others.names), others.fates == DEAD
    found = np.full(len(names), NEVER)
    found[rows[dead]] = others.occasions[dead]
    if not issubclass(KINDS[kind], WithDeaths):
        text = f"set aside {counted(len(dead), 'row')} of animals that were dead or not found."
        return noted(live, Note, "deaths_set_aside", text) if len(dead) else live
    if kind == "known_fate":
        searches = (others.fates == NOT_FOUND) & (rows >= 0)
        not_found = np.zeros(live.codes.shape, dtype=bool)
        not_found[rows[searches], others.occasions[searches]] = True
        return from_checks(live, found, not_found)

    is_dead = found != NEVER
    shared = is_dead & (found == last_true(live.codes > 0))
    early, severity = np.zeros(len(names), dtype=bool), Note
    if others.early is not None:
        early[rows[dead]] = others.early[dead]
        text = "a death belongs to the interval that starts with the field work before it."
    elif shared.any() or is_dead.sum() < _TELLING_DEATHS:
        text = "a death belongs to the interval that starts on the occasion of its row."
    else:
        early, severity = is_dead, Caution
        text = (
            "no death is on the occasion of the animal's last live record, so each was taken to "
            "have happened in the interval before its row. If that is wrong, give dates."
        )
    died = np.where(early & ~shared, found - 1, found)
    if (died == live.occasions - 1).any():
        late = (
            "there are deaths after the last occasion. If reports had not all come in, give that "
            "interval a recovery of its own, or leave those rows out."
        )
        # One more occasion, without field work, ends the last interval.
        codes = np.pad(live.codes, [(0, 0), (0, 1)], constant_values=NOT_SAMPLED)
        times = np.append(live.times, live.times[-1] + np.median(np.diff(live.times)))
        live = noted(replace(live, codes=codes, times=times), Note, "deaths_after_study", late)
    return with_deaths(noted(live, severity, "interval_of_deaths", text), kind, died)


def are_frequent(sightings: Sightings) -> bool:
    dates = np.unique(np.column_stack([sightings.animals, sightings.times]), axis=0)
    return len(dates) >= _FREQUENT * sightings.records


def from_dated_checks(
    table: Table, sightings: Sightings, dates: Ints, by_index: "pd.Series[int]", column: str | None
) -> Histories:
    """An animal is at risk from one check to the next, if neither failed. A death is put midway
    (Mayfield 1975). `dates` are sort keys, `by_index` are the fates, and `column` has any
    states."""
    note_dropped(table, by_index)
    fates = of_rows(table, by_index)
    check_order(table, sightings, fates)
    times = calendar_years(Dates(dates // 10_000, dates // 100 % 100, dates % 100))
    states = None if column is None else np.array(state_names(list(table.frame[column])))
    table.note_columns()
    traits = read_traits(table, sightings.animals, [f'animal "{n}"' for n in sightings.names])
    order = np.lexsort((fates, times, sightings.animals))
    start, stop = order[:-1], order[1:]
    known = (fates[start] == ALIVE) & (fates[stop] != NOT_FOUND)
    known &= sightings.animals[start] == sightings.animals[stop]
    if not known.any():
        raise InputError(f"{table.source}: no animal was checked twice in a row. Check the fates.")
    start, stop = start[known], stop[known]
    died = fates[stop] == DEAD
    untimed = (fates == DEAD).sum() - died.sum()
    table.tell("untimed_deaths", untimed, "animal", f"{UNTIMED}.", Caution)
    text = "checks several times a year were read as biographies, with each death put midway."
    table.note("checks_as_biographies", f'{text} For fixed intervals, write occasion = "month".')
    ends = np.where(died, (times[start] + times[stop]) / 2, times[stop])
    # Spells that follow each other in one state are joined.
    state = np.zeros(len(fates)) if states is None else states
    opens = np.append(True, (start[1:] != stop[:-1]) | (state[start[1:]] != state[start[:-1]]))
    closes, first = np.roll(opens, -1), start[opens]
    followed, places, animal = np.unique(
        sightings.animals[first], return_index=True, return_inverse=True
    )
    entered = times[first][places][animal]
    lives = Biographies(
        animal=animal,
        names=[sightings.names[number] for number in followed],
        entry_age=times[first] - entered,
        exit_age=ends[closes] - entered,
        end=np.where(died[closes], DIED, CENSORED),
        born=entered,
        age_classes={"1": 0},
        source=table.source,
        states=None if states is None else states[first],
        knows_ages=False,
        traits=tuple(each.take(followed[animal]) for each in traits),
        notes=tuple(table.notes),
    )
    return histories_of(lives)
