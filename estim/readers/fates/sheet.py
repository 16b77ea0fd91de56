"""A column of fates in a table of sightings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.encounters import NEVER
from estim.data.histories import Histories
from estim.data.kinds import KINDS, WithDeaths
from estim.messages import counted
from estim.notes import Caution
from estim.readers.fates.deaths import from_checks, with_closing_occasion, with_deaths
from estim.readers.fates.vocabulary import (
    ALIVE,
    DEAD,
    NOT_FOUND,
    REMOVED,
    Fates,
    choose_a_kind,
    read_fates,
)
from estim.readers.histories.occasions import Occasions
from estim.readers.histories.traits import losses_on_capture
from estim.readers.plausibility.evidence import Sightings
from estim.readers.tables.table import Selection, Table

# With this many deaths, it tells something that none shares an occasion with a live record.
_TELLING_DEATHS = 5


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
        if count := int((dropped == fate).sum()):
            table.caution(
                f"{counted(count, 'row')} of animals {what} were among those set aside, so those "
                f"animals count as {result}."
            )


def check_order(table: Table, sightings: Sightings, fates: Ints) -> None:
    """Refuse a second death, a sighting after a death, and a death without a marking."""
    dead, live = fates == DEAD, is_live(fates)
    order = np.lexsort((np.arange(len(fates)), sightings.times))
    again = np.zeros(len(fates), dtype=bool)
    again[order[dead[order]]] = pd.Series(sightings.animals[order[dead[order]]]).duplicated()
    death = -sightings.greatest(-sightings.times, dead)[sightings.animals]
    marked = np.bincount(sightings.animals, live)[sightings.animals] > 0
    removed = np.bincount(sightings.animals, fates == REMOVED)[sightings.animals] > 0
    for wrong, fault in (
        (again, "dies a second time. Keep the first row that says so"),
        (live & (sightings.times > death), "is seen alive after its death. Correct the row"),
        (dead & ~marked, "is dead, but was never seen alive. Add its marking, or leave it out"),
        (dead & removed, "was removed, but is found dead too. Keep one of the two"),
    ):  # fmt: skip
        if wrong.any():
            name = sightings.names[sightings.animals[wrong.argmax()]]
            table.refuse_rows(wrong, f'animal "{name}" {fault}.')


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
        note = f"set aside {counted(len(dead), 'row')} of animals that were dead or not found."
        return _noted(live, note) if len(dead) else live
    if kind == "known_fate":
        searches = (others.fates == NOT_FOUND) & (rows >= 0)
        not_found = np.zeros(live.codes.shape, dtype=bool)
        not_found[rows[searches], others.occasions[searches]] = True
        return from_checks(live, found, not_found)

    is_dead = found != NEVER
    shared = is_dead & (found == last_true(live.codes > 0))
    early = np.zeros(len(names), dtype=bool)
    if others.early is not None:
        early[rows[dead]] = others.early[dead]
        note = "a death belongs to the interval that starts with the field work before it."
    elif shared.any() or is_dead.sum() < _TELLING_DEATHS:
        note = "a death belongs to the interval that starts on the occasion of its row."
    else:
        early = is_dead
        note = Caution(
            "no death is on the occasion of the animal's last live record, so each was taken to "
            "have happened in the interval before its row. If that is wrong, give dates."
        )
    died = found - (early & ~shared)
    if (died == live.occasions - 1).any():
        live = _noted(
            with_closing_occasion(live),
            "there are deaths after the last occasion. If reports had not all come in, give "
            "that interval a recovery of its own, or leave those rows out.",
        )
    return with_deaths(_noted(live, note), kind, died)


def _noted(histories: Histories, text: str) -> Histories:
    return replace(histories, notes=(*histories.notes, type(text)(f"{histories.source}: {text}")))
