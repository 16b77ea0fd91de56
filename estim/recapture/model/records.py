"""How true states show in the histories: some are never seen, and some codes hide which it was."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Bools, Floats
from estim.data.encounters import NOT_RECORDED, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.inference.inputs import exact
from estim.lifecycle import LifeCycle
from estim.messages import InputError, choices, counted
from estim.notes import Note, Stages, joined_list

Uncertain = Mapping[Any, Sequence[Any] | Mapping[Any, float]]
_EXAMPLE = (
    'Write uncertain = { U = ["4", "5"] } to estimate the assignment probabilities, or '
    "{ U = { 4 = 0.5, 5 = 0.5 } } to give them."
)


class Records:
    """The histories in terms of the life cycle.

    `outcomes` names the stages and then the uncertain codes, and `codes` is the histories' table
    with positions in that list, counted from 1. `weights[outcome]` gives each stage's weight under
    a sighting: 1 for the stage itself, the assignment probabilities given for a code, or 1 for
    each stage that a code may hide when its probabilities are `estimated`. A stage that
    was not recorded has a weight of 1 for every stage that can be seen.
    """

    def __init__(
        self,
        histories: Histories,
        life_cycle: LifeCycle,
        uncertain: Uncertain | None,
        unobservable: Sequence[Any],
        transients: bool,
        classes: int,
    ) -> None:
        self.histories, self.transients, self.classes = histories, bool(transients), classes
        if not isinstance(uncertain or {}, Mapping):
            raise InputError(f"uncertain is {uncertain!r}. {_EXAMPLE}")
        meanings = {str(code): states for code, states in (uncertain or {}).items()}
        hidden = [unobservable] if isinstance(unobservable, str | int) else unobservable
        known = [state for state in histories.states if state not in (*meanings, NOT_RECORDED)]
        if not known:
            raise InputError(f"{histories.source}: every state is listed as uncertain. {_EXAMPLE}")
        default = list(dict.fromkeys([*known, *map(str, hidden)]))
        self.cycle = life_cycle.with_default_moves(dict.fromkeys(default, default))
        stages = self.cycle.stages
        self.unobservable: Bools = np.zeros(len(stages), dtype=bool)
        self.unobservable[[self.cycle.index(state, "unobservable") for state in hidden]] = True
        rows = [self._weights(code, states) for code, states in meanings.items()]
        if NOT_RECORDED in histories.states:
            meanings[NOT_RECORDED] = {}
            rows.append((~self.unobservable).astype(float))
        self.outcomes = (*stages, *meanings)
        self.weights: Floats = np.vstack([np.eye(len(stages)), *rows])
        self.estimated: Bools = np.zeros(len(self.outcomes), dtype=bool)
        self.estimated[len(stages) :] = [not isinstance(s, Mapping) for s in meanings.values()]
        self.codes, self.skipped = self.translate(histories)

    @property
    def notes(self) -> list[str]:
        uncertain = range(len(self.cycle.stages), len(self.outcomes))
        notes: list[str] = [self._code_note(outcome) for outcome in uncertain]
        if self.transients:
            notes.append(self._transients_note())
        if self.classes > 1:
            notes.append(
                Note(
                    "hidden_classes",
                    "Each animal belongs for life to one of {classes} hidden classes. They are "
                    "numbered in rising order of the first rate whose formula has class.",
                    classes=self.classes,
                )
            )
        if self.skipped.any():
            counts = self.histories.counts
            notes.append(
                Note(
                    "uncertain_at_marking",
                    "{animals} had an uncertain state when first seen. Each counts from its first "
                    "sighting in a known state, which leaves out {sightings}.",
                    animals=counted(int(counts @ (self.skipped > 0)), "animal"),
                    sightings=counted(int(counts @ self.skipped), "sighting"),
                )
            )
        return notes

    def translate(self, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
        """The codes of some histories, and how many sightings each loses at its start.

        An estimated code says nothing of the state at first capture, so a history counts from its
        first sighting of another kind.
        """
        histories = with_later_states(histories, self.cycle)
        outcome = np.zeros(len(histories.states) + 2, dtype=np.int16)
        outcome[-1] = -1
        for code, state in enumerate(histories.states, 1):
            if state not in self.outcomes:
                fault = (
                    "is not in the life cycle. Correct it, add it to the moves, or list it as "
                    f"uncertain. {choices(state, self.outcomes)}"
                )
            elif state in np.array(self.cycle.stages)[self.unobservable]:
                fault = "was seen, but is listed as unobservable. Correct one of the two."
            else:
                outcome[code] = self.outcomes.index(state) + 1
                continue
            if code in histories.codes:
                row, occasion = np.argwhere(histories.codes == code)[0]
                raise InputError(
                    f"{histories.source}, {histories.labels[row]}, {histories.time(occasion)}: "
                    f'state "{state}" {fault}'
                )
        codes = outcome[histories.codes]
        placed = np.maximum.accumulate(
            (codes > 0) & ~self.estimated[np.maximum(codes - 1, 0)], axis=1
        )
        skipped = (codes > 0) & ~placed
        codes[skipped] = NOT_SEEN
        return codes, skipped.sum(axis=1)

    def _code_note(self, outcome: int) -> Note:
        histories, code = self.histories, self.outcomes[outcome]
        has_code = histories.codes == histories.states.index(code) + 1
        cells = int(histories.counts @ has_code.sum(axis=1))
        sightings = counted(cells, "sighting")
        if code == NOT_RECORDED:
            return histories.about.unrecorded_note(cells)
        pairs = zip(self.cycle.stages, self.weights[outcome], strict=True)
        weights = {stage: weight for stage, weight in pairs if weight}
        states: str = Stages(weights, "states")
        how = "estimated"
        if not self.estimated[outcome]:
            shares: list[str] = []
            for stage, weight in weights.items():
                shares.append(Stages(stage, "" if shares else "states") + f" ({weight:g})")
            states, how = joined_list(shares), "taken as known"
        return Note(
            "uncertain_code",
            'The code "{code}" ({sightings}) stands for one of the {states}, with assignment '
            "probabilities {how}.",
            code=code,
            sightings=sightings,
            states=states,
            how=how,
        )

    def _transients_note(self) -> Note:
        text = (
            "Transience is the share of newly marked animals that are passing through, and are "
            "never seen again. Survival is that of the residents."
        )
        born = np.array(self.cycle.stages)[~self.cycle.allowed().any(axis=0)]
        if born.size:
            text += " Animals marked in {born} are taken as born here."
        return Note("transients", text, born=Stages(born, "stage"))

    def _weights(self, code: str, states: Any) -> Floats:
        place, histories = f'The uncertain code "{code}"', self.histories
        if code in self.cycle.stages:
            raise InputError(
                f"{place} is also a stage of the life cycle. Remove it from the moves."
            )
        if code not in histories.states:
            raise InputError(
                f'{place} is not in {histories.source}. A cell such as "?" or "NA" is read as '
                f'missing, so use a code such as "U". {choices(code, histories.states)}'
            )
        if not isinstance(states, Mapping | Sequence) or isinstance(states, str) or not states:
            raise InputError(f"{place} needs the states that it may hide. {_EXAMPLE}")
        given = states if isinstance(states, Mapping) else dict.fromkeys(states, 1.0)
        weights = np.zeros(len(self.cycle.stages))
        for state, value in given.items():
            weights[self.cycle.index(state, place)] = exact(
                value, f'{place}, state "{state}"', "probability"
            )
        if weights[self.unobservable].any():
            raise InputError(f"{place} lists a state that is unobservable. Remove it.")
        if isinstance(states, Mapping) and not math.isclose(weights.sum(), 1, abs_tol=0.011):
            raise InputError(
                f"{place}: its probabilities sum to {weights.sum():.6g}. Make them sum to 1."
            )
        return weights / weights.sum() if isinstance(states, Mapping) else weights


def with_later_states(histories: Histories, cycle: LifeCycle | None) -> Histories:
    """Fill in the state of each sighting at which the life cycle leaves an animal no choice."""
    if NOT_RECORDED not in histories.states:
        return histories
    if cycle is None or not cycle.stages:
        if not histories.staged_only_at_marking:
            return histories
        raise InputError(
            f"{histories.source} gives only the stage at marking, so later stages must follow from "
            'the life cycle. Add its moves, as in { young = ["adult"], adult = ["adult"] }.'
        )
    unknown = histories.codes == histories.states.index(NOT_RECORDED) + 1
    states = (*cycle.stages, NOT_RECORDED)
    # By old code, the new one. NOT_SEEN stays first, and NOT_SAMPLED last.
    recoded, place = [NOT_SEEN], histories.source
    if histories.staged_only_at_marking:
        place += ", the stage at marking"
    for state in histories.states:
        if state == NOT_RECORDED:
            recoded.append(len(states))
        else:
            recoded.append(cycle.index(state, place) + 1)
    codes = np.array([*recoded, NOT_SAMPLED])[histories.codes]
    # By steps since marking and stage at marking: the only stage within reach, or NOT_RECORDED.
    reachable, settled = np.eye(len(cycle.stages), dtype=bool), []
    for _ in range(histories.occasions):
        has_no_choice = reachable.sum(axis=1) == 1
        settled.append(np.where(has_no_choice, reachable.argmax(axis=1) + 1, len(states)))
        reachable = reachable @ cycle.allowed()
    row, occasion = np.nonzero(unknown)
    first = histories.first[row]
    codes[row, occasion] = filled = np.array(settled)[occasion - first, codes[row, first] - 1]
    known = int(histories.counts[row] @ (filled < len(states)))
    note = Note(
        "stages_from_life_cycle",
        "The stage at {sightings} follows from the life cycle.",
        sightings=counted(known, "later sighting"),
    )
    used = [code for code in range(1, len(states) + 1) if code in codes]
    renumbered = np.zeros(len(states) + 2, dtype=np.int8)
    renumbered[[*used, NOT_SAMPLED]] = [*range(1, len(used) + 1), NOT_SAMPLED]
    return replace(
        histories,
        codes=renumbered[codes],
        states=tuple(states[code - 1] for code in used),
        notes=(*histories.notes, note) if known else histories.notes,
    )
