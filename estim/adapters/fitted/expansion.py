"""Hidden classes, remembered stages and years of age, as further stages of the projection
matrix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, distinct, positions
from estim.lifecycle import LifeCycle
from estim.recapture.compiled.links import Link
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import JUST_MARKED, ModelData
from estim.recapture.model.rates import Outcomes


class _Substage(NamedTuple):
    """`stage` is the declared one, `levels` are its values of some formulas' variables, and
    `onward` holds the names of the substages that it can move to."""

    name: str
    stage: int
    levels: dict[str, Any]
    onward: tuple[str, ...]


class _BirthPart(NamedTuple):
    """One part of the `declared` birth, which pays `weight` times its daughters. `share` is its
    column in the rate `class_share`."""

    declared: int
    into: str
    parent: str
    weight: float = 1.0
    share: int | None = None


class ExpandedCycle(LifeCycle):
    """A life cycle whose stages are substages of a declared one, in the order of its stages."""

    def __init__(
        self, declared: LifeCycle, substages: Sequence[_Substage], parts: Sequence[_BirthPart]
    ) -> None:
        self._declared, self._substages, self._parts = declared, substages, parts
        births = [
            replace(declared.births[part.declared], into=part.into, parent=part.parent)
            for part in parts
        ]
        self._fill({each.name: each.onward for each in substages}, tuple(births))

    @cached_property
    def declared(self) -> LifeCycle:
        return self._declared

    @cached_property
    def levels(self) -> pd.DataFrame:
        """By substage, its values of the formulas' variables."""
        return pd.DataFrame([each.levels for each in self._substages])

    @cached_property
    def stage_of(self) -> Ints:
        return np.array([each.stage for each in self._substages])

    @cached_property
    def birth_of(self) -> Ints:
        return np.array([part.declared for part in self._parts], dtype=np.int64)

    @cached_property
    def birth_weights(self) -> Floats:
        return np.array([part.weight for part in self._parts])

    @cached_property
    def share_of(self) -> Ints | None:
        shares = [part.share for part in self._parts if part.share is not None]
        return np.array(shares) if shares else None

    def references(self) -> list[int]:
        """The counterpart of each declared reference, or else the only move."""
        wanted = np.array(self.declared.references())[self.stage_of]
        preference = np.where(self.stage_of == wanted[:, None], 2, 1)
        return np.where(self.allowed(), preference, 0).argmax(axis=1).tolist()

    def with_births_between(self, parents: Ints, targets: Ints) -> LifeCycle:
        """Parents that are substages of one stage share its new births."""
        stages, stage_of_parent = np.unique(self.stage_of[parents], return_inverse=True)
        parts = list(self._parts)
        for parent, stage in zip(parents, stage_of_parent, strict=True):
            first = len(self.declared.births) + stage * len(targets)
            for birth, target in enumerate(targets, first):
                parts.append(_BirthPart(birth, self.stages[target], self.stages[parent]))
        declared = self.declared.with_births_between(stages, self.stage_of[targets])
        return ExpandedCycle(declared, self._substages, parts)


def cycle_for(designs: Sequence[Design], declared: LifeCycle) -> LifeCycle:
    """The life cycle, expanded by whatever any of the designs of vital rates depends on."""
    setting = designs[0].setting
    if declared.first_ages:
        every_age = any("age" in design.formula.variables for design in designs)
        return _by_age(declared, setting, every_age)
    if hidden := {name for design in designs for name in design.contexts.hidden}:
        classes = setting.records.classes if "class" in hidden else 1
        return _by_hidden(declared, classes, "previous" in hidden)
    return declared


def _by_hidden(declared: LifeCycle, classes: int, remembers: bool) -> ExpandedCycle:
    """A daughter's class is drawn by the shares of newly marked animals, whatever her mother's. So
    each declared birth is repeated for every substage of the parent and for every class."""
    stages, allowed, no_stage = declared.stages, declared.allowed(), len(declared.stages)

    def name(stage: int, hidden_class: int, previous: int) -> str:
        details = [f"class {hidden_class + 1}"] if classes > 1 else []
        if remembers:
            details.append("new" if previous == no_stage else f"from {stages[previous]}")
        return f"{stages[stage]} ({', '.join(details)})"

    # An animal has no stage before if it is newborn, or if no move leads to its stage.
    is_entered = np.isin(np.arange(no_stage), declared.birth_table[:, 0]) | ~allowed.any(axis=0)
    arrivals = np.vstack([allowed & remembers, is_entered | (not remembers)]).T
    substages = []
    for (stage, previous), k in product(np.argwhere(arrivals).tolist(), range(classes)):
        levels = {"class": str(k + 1), "previous": (*stages, JUST_MARKED)[previous]}
        onward = tuple(name(to, k, stage) for to in positions(allowed[stage]))
        substages.append(_Substage(name(stage, k, previous), stage, levels, onward))
    parts = []
    for birth, (into, parent, _) in enumerate(declared.birth_table.tolist()):
        for mother, k in product(substages, range(classes)):
            if mother.stage == parent:
                share = into * classes + k if classes > 1 else None
                parts.append(_BirthPart(birth, name(into, k, no_stage), mother.name, share=share))
    return ExpandedCycle(declared, substages, parts)


def _by_age(declared: LifeCycle, setting: ModelData, every_age: bool) -> ExpandedCycle:
    """A Leslie matrix, whose last age holds all that are older. With `every_age`, that is the
    oldest age in the data."""
    oldest = int(setting.histories.about.row_variables()["age"].max())
    firsts = declared.first_ages
    last = max(firsts[-1] + 1, oldest if every_age else 0)
    ages = range(firsts[0], last + 1)
    stage_of = dict(zip(ages, (np.searchsorted(firsts, ages, "right") - 1).tolist(), strict=True))
    names = {age: f"{declared.stages[stage_of[age]]} (age {age})" for age in ages}
    substages = [
        _Substage(names[age], stage_of[age], {"age": age}, (names[min(age + 1, last)],))
        for age in ages
    ]
    parts = []
    for birth, (into, parent, on_entering) in enumerate(declared.birth_table.tolist()):
        mothers = [age for age in ages if stage_of[age] == parent]
        weights = dict.fromkeys(mothers, 1.0)
        if on_entering and declared.births[birth].is_fitted and setting.histories.births:
            weights = _birth_flow_weights(mothers, ages)
        for age, weight in weights.items():
            parts.append(_BirthPart(birth, names[firsts[into]], names[age], weight))
    return ExpandedCycle(declared, substages, parts)


def _birth_flow_weights(mothers: Sequence[int], ages: range) -> dict[int, float]:
    """By the age entered, the multiple of a year's daughters that is paid on entering it.

    Births go on all year, so each year of age pays half on the birthday at either end. No
    animal enters the first age, and the last is entered again every year.
    """
    second, last = ages[1], ages[-1]
    birthdays = [max(min(age + end, last), second) for age in mothers for end in (0, 1)]
    weights = {age: birthdays.count(age) / 2 for age in birthdays}
    if last in mothers:
        weights[last] = 1.5 if last == second else 1.0
    return weights


class ExpandedDesign(Design):
    """The design of a rate whose states are the substages of an expanded cycle. Their variables are
    no longer part of a context. `outcome_of` gives the declared outcome behind each of its own."""

    def __init__(self, declared: Design, cycle: ExpandedCycle) -> None:
        self.declared, self.setting, self.rate = declared, declared.setting, declared.rate
        self.formula, self.basis = declared.formula, declared.basis
        self.contexts, self.column_scale = declared.contexts, declared.column_scale
        of_substages = {"age", *declared.contexts.hidden} & declared.needs.names
        names = [name for name in cycle.levels.columns if name in of_substages]
        self.needs = declared.needs._replace(names=declared.needs.names - set(names))

        # Each substage has a copy of the outcomes of its stage.
        starts = declared.outcomes.starts
        state = np.arange(len(cycle.stages)).repeat(np.diff(starts)[cycle.stage_of])
        within_state = np.arange(len(state)) - np.searchsorted(state, state)
        self.outcome_of: Ints = starts[cycle.stage_of][state] + within_state
        to = cycle.move_table[:, 1] if self.rate.has_moves else np.full(len(state), -1)
        self.outcomes = Outcomes.of(state, to, declared.outcomes.reference[self.outcome_of])

        # A variant is one combination of the levels that the formula uses. The declared design is
        # evaluated in each, and every outcome takes its row from the variant of its substage.
        columns = {name: cycle.levels[name].to_numpy() for name in names}
        variant, firsts = distinct(list(columns.values()), len(cycle.stages))
        self._variants = len(firsts)
        self._levels = {name: column[firsts] for name, column in columns.items()}
        self._rows_in_variants = variant[state] * len(declared.outcomes.state) + self.outcome_of

    @property
    def dated(self) -> bool:
        return self.declared.dated

    def range_of(self, column: str) -> tuple[float, float]:
        return self.declared.range_of(column)

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        frame = contexts.iloc[np.arange(len(contexts)).repeat(self._variants)]
        levels = {name: np.tile(column, len(contexts)) for name, column in self._levels.items()}
        link, known = self.declared.link_at(frame.reset_index(drop=True).assign(**levels))
        width = self._variants * len(self.declared.outcomes.state)
        rows = (np.arange(len(contexts))[:, None] * width + self._rows_in_variants).ravel()
        fixed = link.fixed[rows].reshape(len(contexts), -1)
        return self._assemble(link.matrix[rows], fixed, known[rows])
