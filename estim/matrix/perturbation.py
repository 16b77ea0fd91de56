"""Derivatives of λ by matrix cells and by vital rates (Lawler et al. 2009, equation 12)."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.lifecycle import LifeCycle
from estim.matrix.growth import Asymptotics
from estim.vital_rates import RateStack


class RateSensitivities(NamedTuple):
    """Arrays by draw and rate, in the order of `rate_names`."""

    value: Floats
    sensitivity: Floats
    fertility_held: Floats


def scaled_left_eigenvector(long_run: Asymptotics) -> Floats:
    """v / vᵀw, shaped (draw, stage), where v and w are the left and right eigenvectors. It is NaN
    where λ is a repeated root, and so has no derivative."""
    overlap = np.einsum("di,di->d", long_run.reproductive, long_run.stable)
    return long_run.reproductive / np.where(overlap > 0, overlap, np.nan)[:, None]


def cell_sensitivities(long_run: Asymptotics) -> Floats:
    """∂λ/∂aᵢⱼ = vᵢwⱼ / vᵀw, shaped (draw, to, from)."""
    return scaled_left_eigenvector(long_run)[:, :, None] * long_run.stable[:, None, :]


def rate_names(cycle: LifeCycle) -> list[tuple[str, str, str | None]]:
    """The (rate, state, to) of survival, of each move but the reference, and of each birth."""
    stages = cycle.stages
    moves = zip(*_free_moves(cycle), strict=True)
    return [
        *(("survival", stage, None) for stage in stages),
        *(("transition", stages[origin], stages[to]) for origin, to in moves),
        *(("births", birth.parent, birth.into) for birth in cycle.births),
    ]


def rate_values(rates: RateStack) -> Floats:
    """By draw, the rates of `rate_names`."""
    origin, to = _free_moves(rates.life_cycle)
    return np.column_stack([rates.survival, rates.transition[:, origin, to], rates.daughters])


def _free_moves(cycle: LifeCycle) -> tuple[Ints, ...]:
    """The origins and destinations of the moves that are rates: all but each stage's reference
    move. Growing older is no rate, so a stage of known length has its first exit as the reference.
    """
    is_reference = np.arange(len(cycle.stages)) == np.array(cycle.references())[:, None]
    is_free = cycle.allowed() & ~is_reference
    if cycle.first_ages:
        is_free[:] = False
    for stage in cycle.move_table[cycle.timed_stays, 0]:
        is_free[stage, is_free[stage].argmax()] = False
    return np.nonzero(is_free)


def rate_sensitivities(rates: RateStack, cells: Floats) -> RateSensitivities:
    """The derivatives of λ by survival, by each move but the reference, and by births, from those
    by the `cells`, shaped (draw, to, from), through the chain rule.

    The reference move takes up any change in another move. Births paid on entering a stage change
    with survival and moves; `fertility_held` leaves that effect out, as Lawler's Table 3 does.
    """
    cycle = rates.life_cycle
    references = np.array(cycle.references())
    origin, to = _free_moves(cycle)

    def by_survival_and_moves(by_cell_of_u: Floats) -> list[Floats]:
        """U has the cells uᵢⱼ = survivalⱼ · transitionⱼᵢ."""
        by_survival = np.einsum("dij,dji->dj", by_cell_of_u, rates.transition)
        against_reference = (
            by_cell_of_u[:, to, origin] - by_cell_of_u[:, references[origin], origin]
        )
        return [by_survival, rates.survival[:, origin] * against_reference]

    by_births, with_young = [], cells.copy()
    for birth, (into, parent, on_entering) in enumerate(cycle.birth_table):
        if on_entering:
            entering = rates.survival * rates.transition[:, :, parent]
            by_births.append((cells[:, into] * entering).sum(axis=1))
            with_young[:, parent] += rates.daughters[:, birth, None] * cells[:, into]
        else:
            by_births.append(cells[:, into, parent])
    total = np.column_stack(by_survival_and_moves(with_young) + by_births)
    fertility_held = np.column_stack(by_survival_and_moves(cells) + by_births)
    return RateSensitivities(rate_values(rates), total, fertility_held)
