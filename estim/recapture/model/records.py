"""How true states show in the histories: some are never seen, and some codes hide which it was."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Bools, Floats
from estim.data.encounters import NOT_RECORDED, NOT_SEEN
from estim.data.histories import Histories
from estim.inference.inputs import exact
from estim.lifecycle import FITTED, LifeCycle
from estim.messages import InputError, choices, counted, listed, whole_number
from estim.notes import Caution

Uncertain = Mapping[Any, Sequence[Any] | Mapping[Any, float]]

MOST_CLASSES = 5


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
        life_cycle: LifeCycle | None,
        uncertain: Uncertain | None,
        unobservable: Sequence[Any],
        transients: bool = False,
        classes: int = 1,
    ) -> None:
        self.transients = bool(transients)
        self.classes = whole_number(classes, "classes", 1, MOST_CLASSES)
        if not isinstance(uncertain or {}, Mapping):
            raise InputError(f"uncertain is {uncertain!r}. {_EXAMPLE}")
        self._histories, self.kind = histories, histories.about
        if self.kind.followed and (uncertain or unobservable or transients or classes > 1):
            raise InputError(
                f"{histories.source} holds {self.kind.words}, in which nothing is hidden. Remove "
                "uncertain, unobservable, transients and classes."
            )
        if self.kind.has_sessions and (uncertain or transients):
            raise InputError("Closed sessions cannot have uncertain or transients. Remove them.")
        if transients and not self.kind.has_resightings:
            raise InputError("Transients show only in resightings. Remove transients.")
        meanings = {str(code): states for code, states in (uncertain or {}).items()}
        hidden = [unobservable] if isinstance(unobservable, str | int) else unobservable
        known = [state for state in histories.states if state not in meanings]
        if not known:
            raise InputError(f"{histories.source}: every state is listed as uncertain. {_EXAMPLE}")
        default = list(dict.fromkeys([*known, *map(str, hidden)]))
        self.cycle = _cycle_of_ages(histories, life_cycle or LifeCycle()).with_default_moves(
            dict.fromkeys(default, default)
        )
        stages = self.cycle.stages
        self.unobservable: Bools = np.zeros(len(stages), dtype=bool)
        self.unobservable[[self.cycle.index(state, "unobservable") for state in hidden]] = True
        rows = [self._weights(code, states) for code, states in meanings.items()]
        if NOT_RECORDED in histories.states and (self.kind.followed or self.kind.has_sessions):
            raise InputError(
                f"{histories.source}: the life cycle leaves a choice of later stages, and "
                f"models of {self.kind.words} need them all. Record the stage at every sighting."
            )
        if NOT_RECORDED in histories.states:
            meanings[NOT_RECORDED] = {}
            rows.append((~self.unobservable).astype(float))
        self.outcomes = (*stages, *meanings)
        self.weights: Floats = np.vstack([np.eye(len(stages)), *rows])
        self.estimated: Bools = np.array(
            [False] * len(stages)
            + [not isinstance(states, Mapping) for states in meanings.values()]
        )
        self.codes, self.skipped = self.translate(histories)

    @property
    def notes(self) -> list[str]:
        histories, stages, notes = self._histories, self.cycle.stages, []
        for code, weights, estimated in zip(
            self.outcomes, self.weights, self.estimated, strict=True
        ):
            if code in stages:
                continue
            total = histories.counts @ (histories.codes == histories.states.index(code) + 1).sum(1)
            if code == NOT_RECORDED:
                notes.append(
                    f"At {counted(int(total), 'sighting')} the life cycle allows several stages. "
                    "The likelihood sums over them, and the moves show only through survival."
                )
                continue
            shares = (
                stage + ("" if estimated else f" ({weight:g})")
                for stage, weight in zip(stages, weights, strict=True)
                if weight
            )
            notes.append(
                f'The code "{code}" ({counted(int(total), "sighting")}) stands for one of the '
                f"states {listed(shares)}, with assignment probabilities "
                + ("estimated." if estimated else "taken as known.")
            )
        if self.transients:
            notes.append(self._transients_note())
        if self.classes > 1:
            notes.append(
                f"Each animal belongs for life to one of {self.classes} hidden classes. They are "
                "numbered in rising order of the first rate whose formula has class."
            )
        if self.skipped.any():
            notes.append(
                f"{counted(int(histories.counts @ (self.skipped > 0)), 'animal')} had an uncertain "
                "state when first seen. Each counts from its first sighting in a known state, "
                f"which leaves out {counted(int(histories.counts @ self.skipped), 'sighting')}."
            )
        unseen = np.array(stages)[~np.isin(stages, histories.states) & ~self.unobservable]
        if unseen.size and NOT_RECORDED not in histories.states and self.kind.has_resightings:
            notes.append(
                Caution(
                    f"No animal was ever seen in stage {listed(unseen)} of the life cycle. If none "
                    "could have been, list the stage as unobservable."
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

    def _transients_note(self) -> str:
        note = (
            "Transience is the share of newly marked animals that are passing through, and are "
            "never seen again. Survival is that of the residents."
        )
        if born := list(np.array(self.cycle.stages)[~self.cycle.allowed().any(axis=0)]):
            note += f" Animals marked in stage {listed(born)} are taken as born here."
        return note

    def _weights(self, code: str, states: Any) -> Floats:
        place, histories = f'The uncertain code "{code}"', self._histories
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
        raise InputError(
            f"{histories.source} gives only the stage at marking, so later stages must follow from "
            'the life cycle. Add its moves, as in { young = ["adult"], adult = ["adult"] }.'
        )
    unknown = histories.codes == histories.states.index(NOT_RECORDED) + 1
    place = f"{histories.source}, the stage at marking"
    # By old code, the new one. NOT_SEEN stays first, and NOT_SAMPLED last.
    states = (*cycle.stages, NOT_RECORDED)
    stages = [
        len(cycle.stages) if s == NOT_RECORDED else cycle.index(s, place) for s in histories.states
    ]
    codes = np.array([0, *(stage + 1 for stage in stages), -1])[histories.codes]
    reachable, settled = np.eye(len(cycle.stages), dtype=bool), []
    for _ in range(histories.occasions):
        settled.append(
            np.where(reachable.sum(axis=1) == 1, reachable.argmax(axis=1) + 1, len(states))
        )
        reachable = reachable @ cycle.allowed()
    row, occasion = np.nonzero(unknown)
    first = histories.first[row]
    codes[row, occasion] = filled = np.array(settled)[occasion - first, codes[row, first] - 1]
    known = int(histories.counts[row] @ (filled < len(states)))
    note = f"The stage at {counted(known, 'later sighting')} follows from the life cycle."
    used = [code for code in range(1, len(states) + 1) if code in codes]
    renumbered = np.zeros(len(states) + 2, dtype=np.int8)
    renumbered[[*used, -1]] = [*range(1, len(used) + 1), -1]
    return replace(
        histories,
        codes=renumbered[codes],
        states=tuple(states[code - 1] for code in used),
        notes=(*histories.notes, note) if known else histories.notes,
    )


def _cycle_of_ages(histories: Histories, cycle: LifeCycle) -> LifeCycle:
    """Biographies give the moves, and if they name mothers the births too."""
    lives, births = histories.biographies, histories.births
    if not (lives and lives.states is None and lives.knows_ages):
        return cycle
    (first, age), *_ = lives.age_classes.items()
    if births and births.states is not None and not cycle.births and age == 0:
        mothers = [stage for stage in lives.age_classes if stage in births.states]
        rows = [{"on_entering": stage, "into": first, "daughters": FITTED} for stage in mothers]
        cycle = LifeCycle(moves=cycle.moves or None, births=rows)
    return cycle.by_age(lives.age_classes)


_EXAMPLE = (
    'Write uncertain = { U = ["4", "5"] } to estimate the assignment probabilities, or '
    "{ U = { 4 = 0.5, 5 = 0.5 } } to give them."
)
