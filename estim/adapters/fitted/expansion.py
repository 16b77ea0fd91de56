"""Hidden classes, remembered stages and years of age, as further stages of the projection
matrix."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, distinct
from estim.lifecycle import Birth, LifeCycle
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


class _Birth(NamedTuple):
    """One part of the `declared` birth. `share` is its column in the rate `class_share`."""

    declared: int
    into: str
    parent: str
    weight: float = 1.0
    share: int | None = None


class ExpandedCycle(LifeCycle):
    """A life cycle whose stages are substages of a declared one, in the order of its stages.
    `levels` has a row for each."""

    levels: pd.DataFrame

    def __init__(
        self, declared: LifeCycle, substages: Sequence[_Substage], births: Sequence[_Birth]
    ) -> None:
        rows = [(part, declared.births[part.declared]) for part in births]
        self._fill(
            {each.name: each.onward for each in substages},
            tuple(
                Birth(part.into, part.parent, whole.rate, whole.on_entering) for part, whole in rows
            ),
        )
        shares = [part.share for part in births if part.share is not None]
        vars(self).update(
            declared=declared,
            levels=pd.DataFrame([each.levels for each in substages]),
            stage_of=np.array([each.stage for each in substages]),
            birth_of=np.array([part.declared for part in births], dtype=np.int64),
            birth_weights=np.array([part.weight for part in births]),
            share_of=np.array(shares) if shares else None,
        )

    def references(self) -> list[int]:
        """The counterpart of each declared reference, or else the only move."""
        wanted = np.array(self.declared.references())[self.stage_of]
        return (self.allowed() * (1 + (self.stage_of == wanted[:, None]))).argmax(axis=1).tolist()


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
    substages = [
        _Substage(
            name(stage, hidden_class, previous),
            stage,
            {"class": str(hidden_class + 1), "previous": (*stages, JUST_MARKED)[previous]},
            tuple(name(to, hidden_class, stage) for to in np.flatnonzero(allowed[stage]).tolist()),
        )
        for (stage, previous), hidden_class in product(
            np.argwhere(arrivals).tolist(), range(classes)
        )
    ]
    births = [
        _Birth(
            number,
            name(into, k, no_stage),
            each.name,
            1.0,
            into * classes + k if classes > 1 else None,
        )
        for number, (into, parent, _) in enumerate(declared.birth_table.tolist())
        for each, k in product(substages, range(classes))
        if each.stage == parent
    ]
    return ExpandedCycle(declared, substages, births)


def _by_age(declared: LifeCycle, setting: ModelData, every_age: bool) -> ExpandedCycle:
    """A Leslie matrix, whose last age holds all that are older. With `every_age`, that is the
    oldest age in the data."""
    lives = setting.histories.biographies
    assert lives is not None
    firsts = declared.first_ages
    last = max(firsts[-1] + 1, int(lives.pieces.age.max()) if every_age else 0)
    ages = range(firsts[0], last + 1)
    stage_of = dict(zip(ages, (np.searchsorted(firsts, ages, "right") - 1).tolist(), strict=True))
    names = {age: f"{declared.stages[stage_of[age]]} (age {age})" for age in ages}
    substages = [
        _Substage(names[age], stage_of[age], {"age": age}, (names[min(age + 1, last)],))
        for age in ages
    ]
    births = []
    for number, (into, parent, on_entering) in enumerate(declared.birth_table.tolist()):
        weights = dict.fromkeys((age for age in ages if stage_of[age] == parent), 1.0)
        if on_entering and declared.births[number].is_fitted and lives.offspring:
            # Births go on all year, so each year of age pays half on the birthday at either end.
            paid = [max(min(age + end, last), ages[1]) for age in weights for end in (0, 1)]
            weights = {age: paid.count(age) / 2 for age in paid}
            if last in weights and parent == stage_of[last]:
                weights[last] = 1.0 + 0.5 * (last == ages[1])
        births += [_Birth(number, names[firsts[into]], names[age], w) for age, w in weights.items()]
    return ExpandedCycle(declared, substages, births)


class ExpandedDesign(Design):
    """The design of a rate whose states are the substages of an expanded cycle. Their variables are
    no longer part of a context. `outcome_of` gives the declared outcome behind each of its own."""

    def __init__(self, declared: Design, cycle: ExpandedCycle) -> None:
        vars(self).update(vars(declared))
        self.declared = declared
        names = [name for name in cycle.levels.columns if name in declared.needs.names]
        names = [name for name in names if name == "age" or name in declared.contexts.hidden]
        self.needs = declared.needs._replace(names=declared.needs.names - set(names))
        first, sizes = declared.outcomes.starts[cycle.stage_of], np.diff(declared.outcomes.starts)
        state = np.arange(len(cycle.stages)).repeat(sizes[cycle.stage_of])
        self.outcome_of: Ints = first[state] + np.arange(len(state)) - np.searchsorted(state, state)
        to = cycle.move_table[:, 1] if self.rate.has_moves else np.full(len(state), -1)
        self.outcomes = Outcomes.of(state, to, declared.outcomes.reference[self.outcome_of])
        columns = {name: cycle.levels[name].to_numpy() for name in names}
        variant, firsts = distinct(list(columns.values()), len(cycle.stages))
        self._variants = len(firsts)
        self._levels = {name: column[firsts] for name, column in columns.items()}
        self._rows_in_variants = variant[state] * len(declared.outcomes.state) + self.outcome_of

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
