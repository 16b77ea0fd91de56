"""Derivatives of λ by matrix cells and by vital rates (Lawler et al. 2009, equation 12)."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.lifecycle import LifeCycle
from estim.matrix.growth import Asymptotics
from estim.vital_rates import RateStack


class RateSensitivities(NamedTuple):
    """`labels` holds (rate, state, to) for each column of the arrays, which are by draw."""

    labels: list[tuple[str, str, str | None]]
    value: Floats
    sensitivity: Floats
    fertility_held: Floats


def cell_sensitivities(long_run: Asymptotics) -> Floats:
    """∂λ/∂aᵢⱼ = vᵢwⱼ / vᵀw. NaN where λ is a repeated root and has no derivative."""
    left, right = long_run.reproductive, long_run.stable
    overlap = np.einsum("di,di->d", left, right)
    overlap = np.where(overlap > 0, overlap, np.nan)
    return left[:, :, None] * right[:, None, :] / overlap[:, None, None]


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
    others = np.arange(len(cycle.stages)) != np.array(cycle.references())[:, None]
    return np.nonzero(cycle.allowed() & others & (not cycle.first_ages))


def rate_sensitivities(rates: RateStack, cells: Floats) -> RateSensitivities:
    """The derivatives of λ by survival, by each move but the reference, and by births.

    The reference move takes up any change in another move. Births paid on entering a stage change
    with survival and moves; `fertility_held` leaves that effect out, as Lawler's Table 3 does.
    """
    cycle = rates.life_cycle
    references = np.array(cycle.references())
    origin, to = _free_moves(cycle)

    def chain(by_cell_of_u: Floats) -> list[Floats]:
        change = by_cell_of_u[:, to, origin] - by_cell_of_u[:, references[origin], origin]
        by_survival = np.einsum("dij,dji->dj", by_cell_of_u, rates.transition)
        return [by_survival, rates.survival[:, origin] * change]

    by_births = []
    for birth, (into, parent, _) in zip(cycle.births, cycle.birth_table, strict=True):
        entering = rates.survival * rates.transition[:, :, parent]
        by_births.append(
            (cells[:, into] * entering).sum(axis=1) if birth.on_entering else cells[:, into, parent]
        )
    with_young = cells.copy()
    for number, (into, parent, on_entering) in enumerate(cycle.birth_table):
        if on_entering:
            with_young[:, parent] += rates.daughters[:, number, None] * cells[:, into]
    total = np.column_stack(chain(with_young) + by_births)
    fertility_held = np.column_stack(chain(cells) + by_births)
    return RateSensitivities(rate_names(cycle), rate_values(rates), total, fertility_held)
