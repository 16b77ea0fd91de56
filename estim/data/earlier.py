"""Data as they stood at the end of an earlier year, for a hindcast.

Dropping the later records is not enough. A reader also derives things from the whole file, such as
the stages of biographies or the size of a troop that was missed, and those are derived again.
"""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from estim.arrays import Bools, last_true
from estim.data.biographies import (
    CENSORED,
    TOLERANCE,
    Biographies,
    Offspring,
    default_age_classes,
)
from estim.data.births import Births
from estim.data.counts import Counts, troop_totals
from estim.data.encounters import NEVER, NOT_SEEN, Sessions
from estim.data.histories import Histories, histories_of
from estim.data.yearly import Rainfall, Series, Yearly
from estim.messages import InputError

FEWEST_OCCASIONS = 4


@singledispatch
def until(data: Any, year: int) -> Any:
    """The data without anything that was recorded after a calendar `year`."""
    raise TypeError(f"{type(data).__name__} has no earlier form.")


@until.register
def _counts(counts: Counts, year: int) -> Counts:
    totals, by_troop = counts.totals[counts.years <= year], counts.by_troop
    if by_troop is not None:
        by_troop = by_troop[: len(totals)]
        totals = troop_totals(by_troop)
    _require(np.isfinite(totals), counts.source, year)
    kept = slice(np.flatnonzero(np.isfinite(totals))[-1] + 1)
    by_troop = None if by_troop is None else by_troop[kept]
    return Counts(counts.years[kept], totals[kept], counts.source, by_troop=by_troop)


@until.register
def _rainfall(rainfall: Rainfall, year: int) -> Rainfall:
    kept = _require(rainfall.years <= year, rainfall.source, year)
    seasons = {name: until(season, year) for name, season in rainfall.seasons.items()}
    return Rainfall(rainfall.years[kept], rainfall.mm[kept], rainfall.source, seasons=seasons)


@until.register
def _yearly(yearly: Yearly, year: int) -> Yearly:
    kept = _require(yearly.years <= year, yearly.source, year)
    series = {
        name: Series(each.years[kept], each.values[kept], each.source)
        for name, each in yearly.series.items()
    }
    return replace(yearly, years=yearly.years[kept], series=series)


@until.register
def _births(births: Births, year: int) -> Births:
    return births.take(_require(births.years <= year, births.source, year))


@until.register
def _histories(histories: Histories, year: int) -> Histories:
    if histories.biographies:
        return histories_of(until(histories.biographies, year))
    if histories.time_unit == "time step":
        raise InputError(
            f"{histories.source}: the occasions have no calendar years, so the later ones cannot "
            "be told. Add first_occasion to [histories]."
        )
    occasions = int((histories.year_of(histories.times) <= year).sum())
    if occasions < FEWEST_OCCASIONS:
        raise InputError(
            f"{histories.source} has {occasions} occasions up to {year}, and "
            f"{FEWEST_OCCASIONS} are needed."
        )
    codes = np.array(histories.codes[:, :occasions])
    if "resighting" not in histories.about.rates:
        # The last occasion only ends an interval, so no animal enters on it.
        codes[codes[:, -2] <= 0, -1] = NOT_SEEN
    rows = np.flatnonzero((codes > 0).any(axis=1))
    present = np.unique(codes[codes > 0])
    codes = np.where(codes > 0, np.searchsorted(present, codes) + 1, codes)
    is_seen_later = last_true(histories.codes > 0) >= occasions
    died, secondary = histories.died, histories.secondary
    if died is not None:
        died = np.where(died < occasions - 1, died, NEVER)[rows]
    if secondary:
        within = secondary.occasion < occasions
        records = secondary.records[rows][:, within]
        secondary = Sessions(records, secondary.occasion[within], secondary.session[within])
    return replace(
        histories,
        codes=codes[rows],
        counts=histories.counts[rows],
        released=(histories.released | is_seen_later)[rows],
        states=tuple(histories.states[code - 1] for code in present),
        times=histories.times[:occasions],
        labels=[histories.labels[row] for row in rows.tolist()],
        traits=tuple(trait.take(rows) for trait in histories.traits),
        died=died,
        secondary=secondary,
        births=histories.births and _births_of_those_seen(histories.births, year),
    )


def _births_of_those_seen(births: Births, year: int) -> Births | None:
    """Histories give the births of the stages that have had any young."""
    kept = births.years <= year
    has_young = kept & (births.young > 0)
    if births.states is not None:
        kept &= np.isin(births.states, births.states[has_young])
    return births.take(kept) if has_young.any() else None


@until.register
def _biographies(lives: Biographies, year: int) -> Biographies:
    """An animal that was still watched at the end of the year is censored then."""
    if lives.born is None:
        raise InputError(f"{lives.source} has ages but no dates, so it has no years. Add dates.")
    age_at_end = year + 1 - lives.born
    kept = np.flatnonzero(_require(lives.entry_age < age_at_end - TOLERANCE, lives.source, year))
    outlasts = lives.exit_age > age_at_end + TOLERANCE
    numbers, animal = np.unique(lives.animal[kept], return_inverse=True)
    earlier = lives.take(
        kept,
        animal=animal,
        names=[lives.names[number] for number in numbers],
        exit_age=np.minimum(lives.exit_age, age_at_end)[kept],
        end=np.where(outlasts, CENSORED, lives.end)[kept],
    )
    if lives.offspring:
        spell, age, daughter, _ = lives.offspring
        born = (age < age_at_end[spell] - TOLERANCE) & np.isin(spell, kept)
        if born.any():
            females = lives.females(year + 1)[kept]
            mothers = np.searchsorted(kept, spell[born])
            offspring = Offspring(mothers, age[born], daughter[born], females)
            earlier = replace(earlier, offspring=offspring)
    if lives.has_default_classes:
        earlier = replace(earlier, age_classes=default_age_classes(earlier.offspring))
    return earlier


def _require(kept: Bools, source: str, year: int) -> Bools:
    if not kept.any():
        raise InputError(f"{source} has nothing up to {year}.")
    return kept
