"""What all the models of one analysis share: histories, life cycle, rainfall and fixed rates."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.lifecycle import LifeCycle, natural_order
from estim.messages import Caution, InputError, choices, listed, plain_number
from estim.rainfall.series import Rainfall
from estim.recapture.fixed import RATES, read_fixed
from estim.recapture.formulas import Vocabulary
from estim.recapture.histories import BUILT_IN, NEVER, NOT_SAMPLED, Histories


class Options(NamedTuple):
    """The outcomes among which one rate shares out probability, state by state.

    Survival and resighting have two for each state: the event and, as the reference, its
    complement. Transition has the allowed moves. `starts` gives each state's first option.
    """

    state: Ints
    to: Ints
    reference: Bools
    starts: Ints


class Setting:
    """Checks the histories against the life cycle, and knows what formulas may refer to."""

    def __init__(
        self,
        histories: Histories,
        life_cycle: LifeCycle | None = None,
        rainfall: Rainfall | None = None,
        fixed: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        self.histories, self.rainfall = histories, rainfall
        self.cycle = (life_cycle or LifeCycle()).with_default_moves(
            dict.fromkeys(histories.states, histories.states)
        )
        self.allowed = self.cycle.allowed()
        stage = self._stages_of_states()
        cut = histories.segments
        self.segments = cut._replace(
            origin=stage[cut.origin],
            destination=np.where(cut.end == NEVER, NEVER, stage[cut.destination]),
        )
        if (cut.end == NEVER).all():
            raise InputError(
                f"{histories.source}: no animal was seen twice, so survival cannot be estimated. "
                "Check that the column read as the animal holds its mark, not a row number."
            )
        self._check_moves()
        self.traits = {trait.name: trait for trait in histories.traits}
        self.fixed = read_fixed(fixed, self.cycle, histories)
        # Whether each history's animals could be seen at the end of each interval.
        after_marking = np.arange(1, histories.occasions) > histories.first[:, None]
        self.watched = (histories.codes[:, 1:] != NOT_SAMPLED) | ~after_marking
        self.unsampled = ~(self.watched & after_marking).any(axis=0) & after_marking.any(axis=0)

    @property
    def notes(self) -> list[str]:
        unseen = [stage for stage in self.cycle.stages if stage not in self.histories.states]
        if not unseen:
            return []
        return [Caution(f"No animal was ever seen in stage {listed(unseen)} of the life cycle.")]

    def times(self, rate: str) -> Floats:
        """The time that labels a rate in each interval: its end for resighting, else its start."""
        return self.histories.times[1:] if rate == "resighting" else self.histories.times[:-1]

    def options(self, rate: str) -> Options:
        size = len(self.cycle.stages)
        if rate == "transition":
            state, to = np.nonzero(self.allowed)
            reference = to == np.array(self.cycle.references())[state]
        else:
            state, to = np.repeat(np.arange(size), 2), np.full(2 * size, -1)
            reference = np.tile([False, True], size)
        starts = np.searchsorted(state, np.arange(size + 1))
        return Options(np.ascontiguousarray(state), np.ascontiguousarray(to), reference, starts)

    def move_names(self) -> list[str]:
        """The name of each allowed move, in the order of the transition's options."""
        stages = self.cycle.stages
        return [f"{stages[state]}->{stages[to]}" for state, to in np.argwhere(self.allowed)]

    def levels(self, rate: str) -> dict[str, list[Any]]:
        """The values of each categorical variable, in order."""
        levels: dict[str, list[Any]] = {
            name: natural_order(groups) for name, groups in self.histories.groups.items()
        }
        levels["state"] = list(self.cycle.stages)
        levels["time"] = [plain_number(time) for time in self.times(rate)]
        levels["cohort"] = [plain_number(time) for time in self.histories.times[:-1]]
        if rate == "transition":
            levels["move"] = self.move_names()
        return levels

    def vocabulary(self, rate: str) -> Vocabulary:
        refusals = {"Time": '"Time" is not known. Use "time" by occasion or "trend" for a line.'}
        if rate != "transition":
            refusals["move"] = '"move" belongs in transition formulas. Use "state" here.'
        if self.rainfall is None:
            refusals["rain"] = '"rain" needs a rainfall series. Give one beside the histories.'
        refusals |= {name: trait.fault for name, trait in self.traits.items() if trait.fault}
        names = [name for name in (*BUILT_IN, *self.traits) if name not in refusals]
        return Vocabulary(names, self.levels(rate), refusals)

    def default_formulas(self) -> dict[str, str]:
        by_state = "~ state" if len(self.cycle.stages) > 1 else "~ 1"
        return dict(zip(RATES, (by_state, "~ move", by_state), strict=True))

    def describe(self, segment: int) -> str:
        """Say which animal made a segment and what it did, for an error message."""
        cut, histories, stages = self.segments, self.histories, self.cycle.stages
        row, start, origin, end, destination = (int(column[segment]) for column in cut)
        then = (
            "never seen again"
            if end == NEVER
            else f'next seen in state "{stages[destination]}" in {histories.time(end)}'
        )
        return (
            f'{histories.source}, {histories.labels[row]}: in state "{stages[origin]}" in '
            f"{histories.time(start)} and {then}"
        )

    def _stages_of_states(self) -> Ints:
        histories, stages = self.histories, self.cycle.stages
        for code, state in enumerate(histories.states, 1):
            if state not in stages:
                row, occasion = np.argwhere(histories.codes == code)[0]
                raise InputError(
                    f"{histories.source}, {histories.labels[row]}, {histories.time(occasion)}: "
                    f'state "{state}" is not in the life cycle. Correct it, or add it to the '
                    f"moves. {choices(state, stages)}"
                )
        return np.array([stages.index(state) for state in histories.states])

    def _check_moves(self) -> None:
        cut = self.segments
        gap = cut.gap
        reach = [np.eye(len(self.allowed), dtype=bool)]
        for _ in range(gap.max()):
            reach.append(reach[-1] @ self.allowed)
        forbidden = np.flatnonzero((gap > 0) & ~np.array(reach)[gap, cut.origin, cut.destination])
        if forbidden.size:
            others = pd.unique(cut.row[forbidden])[1:]
            also = listed(self.histories.labels[row] for row in others)
            raise InputError(
                f"{self.describe(forbidden[0])}, which the life cycle does not allow. "
                "Correct the record, or add the move to the life cycle."
                + (f" Forbidden moves also occur at {also}." if also else "")
            )
