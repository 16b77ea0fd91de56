"""Hidden classes and remembered states, as further stages of the projection matrix."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints
from estim.lifecycle import Birth, LifeCycle
from estim.recapture.compiled.links import Link
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.model.rates import Outcomes


class Substage(NamedTuple):
    """A declared stage, with the positions of a class and of the stage before. A newborn has no
    stage before, which is one position past the last. What no vital rate uses stays at 0."""

    stage: int
    hidden_class: int
    previous: int


class ExpandedCycle(LifeCycle):
    """A life cycle whose stages are the `substages` of a declared one, in the order of its stages.

    A daughter's class is drawn by the shares of newly marked animals, whatever her mother's. So
    each declared birth is repeated for every substage of the parent and for every class.
    """

    substages: list[Substage]

    def __init__(self, declared: LifeCycle, classes: int, remembers: bool) -> None:
        size = len(declared.stages)

        def newborn(stage: int, hidden_class: int) -> Substage:
            return Substage(stage, hidden_class, size if remembers else 0)

        def onward(each: Substage) -> list[Substage]:
            previous = each.stage if remembers else 0
            destinations = np.flatnonzero(declared.allowed()[each.stage]).tolist()
            return [Substage(to, each.hidden_class, previous) for to in destinations]

        def name(each: Substage) -> str:
            details = [f"class {each.hidden_class + 1}"] if classes > 1 else []
            if remembers:
                details.append([*(f"from {s}" for s in declared.stages), "new"][each.previous])
            return f"{declared.stages[each.stage]} ({', '.join(details)})"

        # An animal has no stage before if it is newborn, or if no move leads to its stage.
        firsts = {*declared.birth_table[:, 0], *np.flatnonzero(~declared.allowed().any(axis=0))}
        entered = (newborn(*each) for each in product(range(size), range(classes)))
        substages = {to for each in entered for to in onward(each)}
        substages |= {newborn(int(stage), k) for stage, k in product(firsts, range(classes))}
        ordered = sorted(substages)
        births = [
            (number, newborn(int(into), hidden_class), each)
            for number, (into, parent, _) in enumerate(declared.birth_table)
            for each, hidden_class in product(ordered, range(classes))
            if each.stage == parent
        ]
        self._fill(
            {name(each): tuple(map(name, onward(each))) for each in ordered},
            tuple(
                Birth(name(into), name(by), declared.births[n].rate, declared.births[n].on_entering)
                for n, into, by in births
            ),
        )
        shares = [into.stage * classes + into.hidden_class for _, into, _ in births]
        vars(self).update(
            declared=declared,
            substages=ordered,
            stage_of=np.array([each.stage for each in ordered]),
            birth_of=np.array([number for number, _, _ in births], dtype=np.int64),
            share_of=np.array(shares, dtype=np.int64) if classes > 1 else None,
        )

    def references(self) -> list[int]:
        """The counterpart of each declared reference."""
        wanted = np.array(self.declared.references())[self.stage_of]
        return (self.allowed() & (self.stage_of == wanted[:, None])).argmax(axis=1).tolist()


def cycle_for(fits: Sequence[Fit]) -> LifeCycle:
    """The life cycle of some fits, expanded by whatever any of their vital rates depends on."""
    setting = fits[0].model.setting
    hidden = {name for fit in fits for d in fit.model.projected for name in d.contexts.hidden}
    if not hidden:
        return setting.cycle
    classes = setting.records.classes if "class" in hidden else 1
    return ExpandedCycle(setting.cycle, classes, "previous" in hidden)


class ExpandedDesign(Design):
    """The design of a vital rate, whose states are the substages of an expanded cycle. The hidden
    variables are no longer part of a context. `outcome_of` gives the declared one of each outcome.
    """

    def __init__(self, declared: Design, cycle: ExpandedCycle) -> None:
        vars(self).update(vars(declared))
        self.declared, hidden = declared, declared.contexts.hidden
        self.needs = declared.needs._replace(names=declared.needs.names - hidden.keys())
        first, sizes = declared.outcomes.starts[cycle.stage_of], np.diff(declared.outcomes.starts)
        state = np.arange(len(cycle.stages)).repeat(sizes[cycle.stage_of])
        self.outcome_of: Ints = first[state] + np.arange(len(state)) - np.searchsorted(state, state)
        to = cycle.move_table[:, 1] if self.rate.has_moves else np.full(len(state), -1)
        self.outcomes = Outcomes.of(state, to, declared.outcomes.reference[self.outcome_of])
        levels = [{"class": s.hidden_class, "previous": s.previous} for s in cycle.substages]
        variant = np.array([declared.contexts.variant(each) for each in levels])
        self._rows_in_variants = variant[state] * len(declared.outcomes.state) + self.outcome_of
        self._hidden = declared.contexts.frame[list(hidden)][: declared.contexts.variants]

    def range_of(self, column: str) -> tuple[float, float]:
        return self.declared.range_of(column)

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        variants = self.declared.contexts.variants
        frame = contexts.iloc[np.arange(len(contexts)).repeat(variants)].reset_index(drop=True)
        levels = {name: np.tile(self._hidden[name], len(contexts)) for name in self._hidden.columns}
        link, known = self.declared.link_at(frame.assign(**levels))
        width = variants * len(self.declared.outcomes.state)
        rows = (np.arange(len(contexts))[:, None] * width + self._rows_in_variants).ravel()
        fixed = link.fixed[rows].reshape(len(contexts), -1)
        return self._assemble(link.matrix[rows], fixed, known[rows])
