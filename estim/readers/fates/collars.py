"""Dated checks of collars, many times a year, as spells at risk."""

import numpy as np
import pandas as pd

from estim.arrays import Ints
from estim.data.biographies import CENSORED, DIED, Biographies
from estim.data.histories import Histories, histories_of
from estim.messages import InputError, counted
from estim.readers.fates.sheet import check_order, note_dropped, of_rows
from estim.readers.fates.spells import calendar_years
from estim.readers.fates.vocabulary import ALIVE, DEAD, NOT_FOUND
from estim.readers.histories.traits import read_traits
from estim.readers.plausibility.evidence import Sightings
from estim.readers.tables.dates import Dates
from estim.readers.tables.numbers import state_names
from estim.readers.tables.table import Table

# From this many dates for each animal and year, whole years would waste what the dates say.
_FREQUENT = 2


def are_frequent(sightings: Sightings) -> bool:
    dates = np.unique(np.column_stack([sightings.animals, sightings.times]), axis=0)
    return len(dates) >= _FREQUENT * len(np.unique(sightings.cells))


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
    if untimed := int((fates == DEAD).sum() - died.sum()):
        table.caution(
            f"{counted(untimed, 'animal')} died after a failed search, when the fates of the "
            "living are not known either. Each is censored at its last live check."
        )
    table.note(
        "animals were checked several times a year, so they are read as biographies: each is at "
        "risk from one check to the next unless a search failed, and a death is put midway. For "
        'fixed intervals, write occasion = "month".'
    )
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
        traits=tuple(each._replace(values=each.values[followed[animal]]) for each in traits),
        notes=tuple(table.notes),
    )
    return histories_of(lives)
