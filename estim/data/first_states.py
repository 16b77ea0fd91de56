"""Histories that record an animal's stage only when it is marked."""

from dataclasses import replace

import numpy as np

from estim.data.histories import NOT_RECORDED, Histories
from estim.lifecycle import LifeCycle, natural_order
from estim.messages import InputError, choices, counted, listed, plain_number


def with_first_states(histories: Histories, name: str) -> Histories:
    """Take each animal's first state from the trait with this name, and hide its later ones."""
    traits = {trait.name: trait for trait in histories.traits}
    if name not in traits:
        advice = choices(name, traits) if traits else "Declare it in groups or covariates."
        raise InputError(
            f'{histories.source}: first_state names "{name}", which is not there. {advice}'
        )
    if len(histories.states) > 1:
        raise InputError(
            f"{histories.source} already records a state at every sighting "
            f"({listed(histories.states)}). Remove first_state."
        )
    trait = traits.pop(name)
    values, rows = np.unique(trait.values, return_inverse=True)
    names = [str(value if trait.is_group else plain_number(value)) for value in values]
    states = (*natural_order(names), NOT_RECORDED)
    codes = np.where(histories.codes > 0, len(states), histories.codes)
    first_codes = np.array([states.index(name) + 1 for name in names])
    codes[np.arange(len(codes)), histories.first] = first_codes[rows]
    return replace(histories, codes=codes, states=states, traits=tuple(traits.values()))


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
