"""Vital rates on a life cycle: the stack that every source of rates hands to the matrix code."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, frozen
from estim.display import Shown
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed

SUM_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class RateStack:
    """Draws of the vital rates. Point values are a stack of one.

    `survival` is shaped (draws, stage) and `transition` (draws, from, to). An animal survives by
    the stage it is in, and then moves.
    """

    life_cycle: LifeCycle
    survival: Floats
    transition: Floats

    def __len__(self) -> int:
        return len(self.survival)

    def matrices(self) -> tuple[Floats, Floats]:
        """The survival and fertility matrices U and F, shaped (draws, to, from)."""
        survivors = (self.survival[:, :, None] * self.transition).swapaxes(1, 2)
        by, on_entering = self.life_cycle.birth_matrices()
        return survivors, by + on_entering @ survivors


class VitalRates(Shown):
    """Survival and transition probabilities typed in, for instance from a paper.

    Parameters
    ----------
    life_cycle
        If it declares no moves, each stage can stay or make the moves given in `transition`.
    survival
        The probability of surviving one time step, for every stage.
    transition
        For each stage with a choice, the probabilities of its moves given survival. One move,
        usually staying, may be left out: it takes the remainder.
    """

    def __init__(
        self,
        life_cycle: LifeCycle,
        *,
        survival: Mapping[Any, float],
        transition: Mapping[Any, Mapping[Any, float]] | None = None,
    ) -> None:
        alive = {str(stage): value for stage, value in survival.items()}
        moving = {
            str(stage): {str(to): value for to, value in row.items()}
            for stage, row in (transition or {}).items()
        }
        cycle = life_cycle.with_default_moves(
            {stage: list(dict.fromkeys([stage, *moving.get(stage, ())])) for stage in alive}
        )
        for name, given in (("survival", alive), ("transition", moving)):
            for stage in given:
                cycle.index(stage, f"Typed {name}")
        if missing := [stage for stage in cycle.stages if stage not in alive]:
            raise InputError(f"Typed survival: stage {listed(missing)} has no value. Add it.")
        values = [probability(alive[s], f'Survival of stage "{s}"') for s in cycle.stages]
        rows = [_transition_row(cycle, stage, moving.get(stage, {})) for stage in cycle.stages]
        self.stack = RateStack(cycle, frozen([values]), frozen([rows]))
        self.origin = "Typed rates"

    @classmethod
    def from_matrices(
        cls,
        stages: list[str],
        survivors: Floats,
        fertility: Floats,
        *,
        origin: str,
        notes: tuple[str, ...] = (),
    ) -> "VitalRates":
        """Split U and F, shaped (to, from), into the vital rates that rebuild them."""
        survival = survivors.sum(axis=0)
        # A stage that nobody outlives stays where it is, with survival 0.
        moved = np.where(survival > 0, survivors, np.eye(len(stages))).T
        cycle = LifeCycle(
            moves={
                s: [stages[to] for to in np.flatnonzero(moved[n])] for n, s in enumerate(stages)
            },
            births=[
                {"by": stages[parent], "into": stages[into], "daughters": fertility[into, parent]}
                for into, parent in np.argwhere(fertility)
            ],
        )
        rates = cls.__new__(cls)
        transition = moved / moved.sum(axis=1, keepdims=True)
        rates.stack = RateStack(cycle, frozen([survival]), frozen([transition]))
        rates.origin, rates.notes = origin, notes
        return rates

    def summary(self) -> pd.DataFrame:
        """Survival, and the probability of moving to each stage, by stage."""
        stages = self.stack.life_cycle.stages
        moves = pd.DataFrame(self.stack.transition[0], columns=[f"to {s}" for s in stages])
        return pd.DataFrame({"stage": stages, "survival": self.stack.survival[0]}).join(moves)

    def headline(self) -> str:
        return self.origin


def probability(value: object, place: str) -> float:
    """Check a typed probability."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{place} is {value!r}. Give a probability from 0 to 1.")
    return float(value)


def _transition_row(cycle: LifeCycle, stage: str, given: Mapping[str, float]) -> Floats:
    place = f'Typed transition from stage "{stage}"'
    allowed = cycle.moves[stage]
    row = np.zeros(len(cycle.stages))
    for to, value in given.items():
        if to not in allowed:
            raise InputError(
                f'{place}: the life cycle has no move to "{to}", only to {listed(allowed)}. '
                "Correct the rate or add the move."
            )
        row[cycle.stages.index(to)] = probability(value, f'{place} to "{to}"')
    remainder = 1 - row.sum()
    left_out = [to for to in allowed if to not in given]
    if abs(remainder) <= SUM_TOLERANCE:
        return row
    if remainder < 0 or not left_out:
        raise InputError(
            f"{place}: the probabilities sum to {row.sum():.6g}. They are conditional on survival "
            "and must sum to 1; leave one move out and it takes the remainder."
        )
    if len(left_out) > 1:
        raise InputError(
            f"{place}: the moves to {listed(left_out)} have no value. Give all but one of them."
        )
    row[cycle.stages.index(left_out[0])] = remainder
    return row
