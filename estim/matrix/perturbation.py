"""Derivatives of λ by matrix cells and by vital rates (Lawler et al. 2009, equation 12)."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats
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
    return (
        left[:, :, None] * right[:, None, :] / np.where(overlap > 0, overlap, np.nan)[:, None, None]
    )


def rate_sensitivities(rates: RateStack, cells: Floats) -> RateSensitivities:
    """The derivatives of λ by survival, by each move but the reference, and by births.

    The reference move takes up any change in another move. Births paid on entering a stage change
    with survival and moves; `fertility_held` leaves that effect out, as Lawler's Table 3 does.
    """
    cycle = rates.life_cycle
    stages, references = cycle.stages, np.array(cycle.references())
    origin, to = np.nonzero(cycle.allowed() & (np.arange(len(stages)) != references[:, None]))

    def chain(by_cell_of_u: Floats) -> list[Floats]:
        change = by_cell_of_u[:, to, origin] - by_cell_of_u[:, references[origin], origin]
        by_survival = np.einsum("dij,dji->dj", by_cell_of_u, rates.transition)
        return [by_survival, rates.survival[:, origin] * change]

    labels: list[tuple[str, str, str | None]] = [("survival", stage, None) for stage in stages]
    labels += [("transition", stages[r], stages[s]) for r, s in zip(origin, to, strict=True)]
    values, by_births = [rates.survival, rates.transition[:, origin, to]], []
    for birth in cycle.births:
        into, parent = stages.index(birth.into), stages.index(birth.parent)
        labels.append(("births", birth.parent, birth.into))
        values.append(np.full(len(rates), birth.daughters))
        entering = rates.survival * rates.transition[:, :, parent]
        by_births.append(
            (cells[:, into] * entering).sum(axis=1) if birth.on_entering else cells[:, into, parent]
        )
    on_entering = cycle.birth_matrices()[1]
    return RateSensitivities(
        labels,
        np.column_stack(values),
        np.column_stack(chain(cells + on_entering.T @ cells) + by_births),
        np.column_stack(chain(cells) + by_births),
    )
