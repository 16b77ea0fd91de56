"""Life cycles whose stages are split into substages, and the split of stages of known length."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.lifecycle import LifeCycle
from estim.notes import Note


class Substage(NamedTuple):
    """`stage` is the declared one, `levels` are its values of some formulas' variables, and
    `onward` holds the names of the substages that it can move to."""

    name: str
    stage: int
    levels: dict[str, Any]
    onward: tuple[str, ...]


class BirthPart(NamedTuple):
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
        self, declared: LifeCycle, substages: Sequence[Substage], parts: Sequence[BirthPart]
    ) -> None:
        self._declared, self.substages, self.parts = declared, substages, parts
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
        return pd.DataFrame([each.levels for each in self.substages])

    @cached_property
    def stage_of(self) -> Ints:
        return np.array([each.stage for each in self.substages])

    @cached_property
    def birth_of(self) -> Ints:
        return np.array([part.declared for part in self.parts], dtype=np.int64)

    @cached_property
    def birth_weights(self) -> Floats:
        return np.array([part.weight for part in self.parts])

    @cached_property
    def share_of(self) -> Ints | None:
        shares = [part.share for part in self.parts if part.share is not None]
        return np.array(shares) if shares else None

    def note(self) -> Note:
        causes = []
        if self.declared.first_ages:
            causes.append("years of age")
        elif self.declared.lengths:
            causes.append("steps of the stages of known length")
        if "class" in self.levels:
            causes.append("classes or the remembered stages")
        return Note(
            "substages",
            "The matrix has {count} substages, for the {what}. Results are summed back to the "
            "stages, in their stable mix.",
            count=len(self.stages),
            what=", and the ".join(causes),
        )

    def references(self) -> list[int]:
        """The counterpart of each declared reference, or else the only move."""
        wanted = np.array(self.declared.references())[self.stage_of]
        preference = np.where(self.stage_of == wanted[:, None], 2, 1)
        return np.where(self.allowed(), preference, 0).argmax(axis=1).tolist()

    def with_births_between(self, parents: Ints, targets: Ints) -> LifeCycle:
        """Parents that are substages of one stage share its new births."""
        stages, stage_of_parent = np.unique(self.stage_of[parents], return_inverse=True)
        parts = list(self.parts)
        for parent, stage in zip(parents, stage_of_parent, strict=True):
            first = len(self.declared.births) + stage * len(targets)
            for birth, target in enumerate(targets, first):
                parts.append(BirthPart(birth, self.stages[target], self.stages[parent]))
        declared = self.declared.with_births_between(stages, self.stage_of[targets])
        return ExpandedCycle(declared, self.substages, parts)


def with_exact_durations(cycle: LifeCycle) -> LifeCycle:
    """The cycle with a substage for each step of every stage of known length (Kendall et al. 2019).

    An animal enters such a stage by its first substage, and can leave only from its last. Any
    substages that `cycle` has already, such as hidden classes, are each split in this way.
    """
    declared = cycle.declared
    if not declared.lengths:
        return cycle
    whole = cycle if isinstance(cycle, ExpandedCycle) else _unsplit(cycle)
    stage_of = {each.name: each.stage for each in whole.substages}
    steps = {name: _step_names(name, declared, stage) for name, stage in stage_of.items()}

    substages = []
    for each in whole.substages:
        within = [to for to in each.onward if stage_of[to] == each.stage]
        *earlier, last = steps[each.name]
        for step, name in enumerate(earlier):
            onward = tuple(steps[to][step + 1] for to in within)
            substages.append(each._replace(name=name, onward=onward))
        exits = tuple(steps[to][0] for to in each.onward if not (earlier and to in within))
        substages.append(each._replace(name=last, onward=exits))
    parts = []
    for part in whole.parts:
        for mother in steps[part.parent]:
            parts.append(part._replace(into=steps[part.into][0], parent=mother))
    return ExpandedCycle(declared, substages, parts)


def _step_names(name: str, declared: LifeCycle, stage: int) -> list[str]:
    length = declared.lengths.get(declared.stages[stage], 1)
    return [name] if length == 1 else [f"{name} (step {step + 1})" for step in range(length)]


def _unsplit(cycle: LifeCycle) -> ExpandedCycle:
    """The cycle with each stage as its own only substage."""
    moves = enumerate(cycle.moves.items())
    substages = [Substage(name, stage, {}, tuple(onward)) for stage, (name, onward) in moves]
    parts = [BirthPart(n, birth.into, birth.parent) for n, birth in enumerate(cycle.births)]
    return ExpandedCycle(cycle, substages, parts)
