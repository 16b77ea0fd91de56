"""Biographies: spells in which animals were watched, and the births that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.births import Births
from estim.data.traits import Trait

# How a spell ended.
CENSORED, DIED, DISAPPEARED = range(3)
DISAPPEARANCES = ("dead", "censored")
# Ages and times closer than this many years are the same.
TOLERANCE = 1e-9
# Spells that overlap or part by less than this many years, about two days, only touch.
TOUCHING = 0.006


class Pieces(NamedTuple):
    """Spells cut at every birthday and New Year. A piece runs from the age `start` to `stop`, in
    the `year` and at the whole `age`, and `is_last` if it ends its `spell`."""

    spell: Ints
    start: Floats
    stop: Floats
    age: Ints
    year: Ints
    is_last: Bools

    @property
    def exposure(self) -> Floats:
        return self.stop - self.start


class Offspring(NamedTuple):
    """For each birth, the mother's `spell`, her `age`, and 1 for a daughter, 0 for a son or NaN.
    `female` says which spells are those of females."""

    spell: Ints
    age: Floats
    daughter: Floats
    female: Bools


@dataclass(frozen=True, eq=False)
class Biographies:
    """Each array has a value for each spell, which runs from `entry_age` to `exit_age`.

    `born` is the time of birth in calendar years, or None without dates. Without `knows_ages`, ages
    count from an animal's first entry. `age_classes` gives the first age of each stage, unless the
    spells have `states` of their own. It `has_default_classes` if they follow from the youngest
    mother. `disappeared` says what a disappearance counts as. `sex` is 1 for a female, 0 for a
    male, and otherwise NaN.
    """

    animal: Ints
    names: Sequence[str]
    entry_age: Floats
    exit_age: Floats
    end: Ints
    born: Floats | None
    age_classes: Mapping[str, int]
    source: str
    states: np.ndarray | None = None
    knows_ages: bool = True
    disappeared: str | None = None
    traits: tuple[Trait, ...] = ()
    offspring: Offspring | None = None
    notes: tuple[str, ...] = ()
    has_default_classes: bool = False
    sex: Floats | None = None

    @cached_property
    def pieces(self) -> Pieces:
        spell, start, stop = _cut(self.entry_age, self.exit_age, np.zeros(len(self.end)))
        year = np.ones(len(spell), dtype=np.int64)
        if self.born is not None:
            piece, start, stop = _cut(start, stop, self.born[spell])
            spell = spell[piece]
            year = _whole(start + self.born[spell])
        return Pieces(spell, start, stop, _whole(start), year, np.diff(spell, append=-1) != 0)

    @property
    def died(self) -> Bools:
        return (self.end == DIED) | ((self.end == DISAPPEARED) & (self.disappeared == "dead"))

    @cached_property
    def stages(self) -> tuple[tuple[str, ...], Ints]:
        """Their names, and the position of each piece's."""
        if self.states is not None:
            codes, names = pd.factorize(self.states, sort=True)
            return tuple(map(str, names)), codes[self.pieces.spell]
        firsts = list(self.age_classes.values())
        return tuple(self.age_classes), np.searchsorted(firsts, self.pieces.age, side="right") - 1

    def the_other_way(self) -> "Biographies":
        """With disappearances censored if they were deaths, and as deaths if they were censored."""
        return replace(self, disappeared=DISAPPEARANCES[self.disappeared == "dead"])

    def take(self, spells: Ints, **changes: Any) -> "Biographies":
        """Some of the spells, without their offspring."""
        names = ("animal", "entry_age", "exit_age", "end", "born", "states", "sex")
        arrays = {name: getattr(self, name) for name in names}
        taken: dict[str, Any] = {
            name: values[spells] for name, values in arrays.items() if values is not None
        }
        taken["traits"] = tuple(each.take(spells) for each in self.traits)
        return replace(self, offspring=None, **taken | changes)

    def females(self, time: float) -> Bools:
        """The spells of the animals that were known to be females at some `time`, by their sex or
        by their young. If no sex is recorded, those are all the spells."""
        if self.sex is None or not (self.sex == 1).any():
            return np.ones(len(self.animal), dtype=bool)
        is_female = self.sex == 1
        if self.offspring and self.born is not None:
            spell, age = self.offspring.spell, self.offspring.age
            is_female[spell[self.born[spell] + age < time - TOLERANCE]] = True
        return np.isin(self.animal, self.animal[is_female])

    def watched_at(self, time: float, among: Bools) -> tuple[Ints, Ints]:
        """For each animal that was alive and watched at a `time`, in one of the spells `among`:
        that spell, and the position of its stage."""
        assert self.born is not None
        age = time - self.born
        margin = np.where(self.end == CENSORED, TOUCHING, -TOLERANCE)
        is_watched = among & (self.entry_age <= age + TOLERANCE) & (age < self.exit_age + margin)
        spells = np.flatnonzero(is_watched)
        spells = spells[np.diff(self.animal[spells], append=-1) != 0]  # the later of two that touch
        if self.states is not None:
            return spells, np.searchsorted(self.stages[0], self.states[spells])
        firsts = list(self.age_classes.values())
        return spells, np.searchsorted(firsts, _whole(age[spells]), side="right") - 1

    def life_table(self) -> pd.DataFrame:
        pieces = self.pieces
        rows = pd.DataFrame({"age": pieces.age, "years_at_risk": pieces.exposure})
        rows["deaths"] = pieces.is_last & self.died[pieces.spell]
        if self.offspring:
            rows["female_years"] = pieces.exposure * self.offspring.female[pieces.spell]
            rows["young"] = np.bincount(self._piece_of_births(), minlength=len(rows))
        table = rows.groupby("age").sum()
        ages = pd.RangeIndex(table.index.min(), table.index.max() + 1, name="age")
        table = table.reindex(ages, fill_value=0).reset_index()
        table["survival"] = np.exp(-table["deaths"] / table["years_at_risk"])
        table["survivorship"] = table["survival"].cumprod(skipna=False).shift(fill_value=1.0)
        if self.offspring:
            table["birth_rate"] = table["young"] / table["female_years"]
        return table

    def _piece_of_births(self) -> Ints:
        assert self.offspring is not None
        pieces, (spell, age, _, _) = self.pieces, self.offspring
        longest = pieces.stop.max() + 1
        starts = pieces.spell * longest + pieces.start
        return np.searchsorted(starts, spell * longest + age + TOLERANCE, side="right") - 1

    def births(self) -> Births | None:
        """A row for each female, year and stage, in the stages that have any young."""
        if not self.offspring:
            return None
        pieces, (names, stage), mother = self.pieces, self.stages, self._piece_of_births()
        rows = pd.DataFrame({"spell": pieces.spell, "year": pieces.year, "stage": stage})
        rows = rows.assign(mothers=pieces.exposure, age=pieces.age * pieces.exposure)
        for name, each in (("young", None), ("daughters", self.offspring.daughter)):
            rows[name] = np.bincount(mother, each, len(rows))
        rows["unsexed"] = rows["daughters"].isna()
        rows = rows[self.offspring.female[pieces.spell] & np.isin(stage, stage[mother])]
        rows = rows.groupby(["spell", "year", "stage"], as_index=False).sum()
        rows = rows[(rows["mothers"] > 0) | (rows["young"] > 0)]
        spell, exposure = rows["spell"].to_numpy(), rows["mothers"].clip(lower=1 / 365).to_numpy()
        traits = {each.name: each.take(spell) for each in self.traits}
        traits["age"] = Trait("age", (rows["age"] / exposure).round().to_numpy())
        return Births(
            years=rows["year"].to_numpy(),
            young=rows["young"].to_numpy(),
            mothers=exposure,
            daughters=rows["daughters"].mask(rows["unsexed"] > 0).to_numpy(),
            states=np.array(names)[rows["stage"]],
            traits=traits,
            source=self.source,
        )


def default_age_classes(offspring: Offspring | None) -> dict[str, int]:
    """The first age of each stage. Animals are adults from the age of the youngest mother."""
    if offspring is None or (mature := int(offspring.age.min())) == 0:
        return {"1": 0}
    if mature == 1:
        return {"young": 0, "adult": 1}
    return {"infant": 0, "juvenile": 1, "adult": mature}


def _whole(numbers: Floats) -> Ints:
    return np.floor(numbers + TOLERANCE).astype(np.int64)


def _cut(start: Floats, stop: Floats, shift: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut some spans wherever they pass a whole number, once `shift` is added. Returns the span
    that each part came from, and its ends. A span of no length stays one part."""
    first = _whole(start + shift)
    parts = np.maximum(np.ceil(stop + shift - TOLERANCE).astype(np.int64) - first, 1)
    span = np.arange(len(start)).repeat(parts)
    edge = first[span] + np.arange(len(span)) - np.searchsorted(span, span) - shift[span]
    ends = start[span], stop[span]
    return span, edge.clip(*ends), (edge + 1).clip(*ends)
