"""Hidden classes, remembered stages and years of age, as further stages of the projection
matrix."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, distinct, positions
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed
from estim.recapture.compiled.links import Link
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import JUST_MARKED, ModelData
from estim.recapture.model.rates import Outcomes
from estim.substages import BirthPart, ExpandedCycle, Substage, with_exact_durations


def cycle_for(designs: Sequence[Design], declared: LifeCycle) -> LifeCycle:
    """The life cycle, expanded by whatever any of the designs of vital rates depends on."""
    setting = designs[0].setting
    hidden = {name for design in designs for name in design.contexts.hidden}
    every_age = any("age" in design.formula.variables for design in designs)
    if declared.first_ages and (every_age or setting.histories.about.births_all_year):
        if hidden:
            raise InputError(
                f"A forecast cannot follow both age and {listed(sorted(hidden))} in the vital "
                "rates. Write state in place of age."
            )
        return _by_age(declared, setting, every_age)
    if hidden:
        classes = setting.records.classes if "class" in hidden else 1
        return with_exact_durations(_by_hidden(declared, classes, "previous" in hidden))
    return with_exact_durations(declared)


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
        substages.append(Substage(name(stage, k, previous), stage, levels, onward))
    parts = []
    for birth, (into, parent, _) in enumerate(declared.birth_table.tolist()):
        for mother, k in product(substages, range(classes)):
            if mother.stage == parent:
                share = into * classes + k if classes > 1 else None
                parts.append(BirthPart(birth, name(into, k, no_stage), mother.name, share=share))
    return ExpandedCycle(declared, substages, parts)


def _by_age(declared: LifeCycle, setting: ModelData, every_age: bool) -> ExpandedCycle:
    """A Leslie matrix, whose last age holds all that are older. With `every_age`, that is the
    oldest age in the data."""
    about = setting.histories.about
    firsts = declared.first_ages
    last = max(firsts[-1] + 1, about.oldest_age() if every_age else 0)
    ages = range(firsts[0], last + 1)
    stage_of = dict(zip(ages, declared.stage_at(np.array(ages)).tolist(), strict=True))
    names = {age: f"{declared.stages[stage_of[age]]} (age {age})" for age in ages}
    substages = [
        Substage(names[age], stage_of[age], {"age": age}, (names[min(age + 1, last)],))
        for age in ages
    ]
    parts = []
    for birth, (into, parent, on_entering) in enumerate(declared.birth_table.tolist()):
        mothers = [age for age in ages if stage_of[age] == parent]
        weights = dict.fromkeys(mothers, 1.0)
        flows = about.births_all_year and setting.histories.births
        if on_entering and declared.births[birth].is_fitted and flows:
            weights = _birth_flow_weights(mothers, ages)
        for age, weight in weights.items():
            parts.append(BirthPart(birth, names[firsts[into]], names[age], weight))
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

        # Each substage has a copy of the outcomes of its stage, or of the moves that it can make.
        if self.rate.has_moves:
            state, to = cycle.move_table.T
            self.outcome_of: Ints = cycle.move_of
            self.outcomes = Outcomes.of(state, to, to == np.array(cycle.references())[state])
        else:
            state, is_complement = np.divmod(np.arange(2 * len(cycle.stages)), 2)
            self.outcome_of = 2 * cycle.stage_of[state] + is_complement
            self.outcomes = Outcomes.of(state, np.full(len(state), -1), is_complement == 1)
        choices = np.diff(self.outcomes.starts)[state]
        self._is_certain = choices == 1
        # These are the several exits of a stage of known length, without its staying.
        every = np.diff(declared.outcomes.starts)[cycle.stage_of[state]]
        self._is_exit = (choices > 1) & (choices < every)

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
        if (fixed[:, self._is_exit] > 0).any():
            raise InputError(
                "A move out of a stage with a duration is fixed. Remove that row of fixed, and "
                "type the share of the leavers that make the move, as transition."
            )
        fixed[:, self._is_certain] = 1
        is_free = ~np.tile(self._is_certain, len(contexts))
        return self._assemble(link.matrix[rows] * is_free[:, None], fixed, known[rows] | ~is_free)
