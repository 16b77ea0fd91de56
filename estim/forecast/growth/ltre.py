"""Life-table response: the difference between two growth rates, rate by rate (Caswell 1989)."""

import numpy as np

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.growth.analysis import quantity, rate_labels, wide
from estim.inference.estimates import Quantity
from estim.matrix import perturbation
from estim.matrix.growth import asymptotics
from estim.messages import Caution, InputError, listed
from estim.vital_rates import RateStack

Estimated = tuple[RateStack, RateStack | None]


class LifeTableResponse(TableResult):
    """`difference` is the second λ less the first."""

    difference: Quantity


def life_table_response(
    first: Estimated, second: Estimated, paired: bool, names: tuple[str, str]
) -> LifeTableResponse:
    """Draws that are not `paired`, because they come from different fits, are shuffled."""
    cycles = first[0].life_cycle, second[0].life_cycle
    if cycles[0].stages != cycles[1].stages:
        raise InputError(
            f"The stages differ: {listed(cycles[0].stages)} and {listed(cycles[1].stages)}. "
            "Compare populations with the same stages in the same order."
        )
    count = min((len(draws) for _, draws in (first, second) if draws), default=0)
    order = np.arange(count) if paired else np.random.default_rng(0).permutation(count)
    # The estimates go in front of the draws, so that all share one life cycle.
    one, other = (
        RateStack.joined([point, draws.take(rows) if draws else point.take(0 * rows)])
        for (point, draws), rows in ((first, np.arange(count)), (second, order))
    )
    if (
        cycles[0].moves != cycles[1].moves
        or cycles[0].birth_table.tolist() != cycles[1].birth_table.tolist()
    ):
        parts = map(np.concatenate, zip(one.matrices(), other.matrices(), strict=True))
        both = RateStack.of_matrices(cycles[0].stages, *parts)
        one, other = both.take(slice(count + 1)), both.take(slice(count + 1, None))
    midway = RateStack(
        one.life_cycle,
        (one.survival + other.survival) / 2,
        (one.transition + other.transition) / 2,
        (one.daughters + other.daughters) / 2,
    )
    (start, before), (end, after), (_, slopes) = map(_growth, (one, other, midway))
    contributions = (after.value - before.value) * slopes.sensitivity

    def split(values: Floats) -> tuple[Floats, Floats | None]:
        return values[0], values[1:] if count else None

    table = rate_labels(slopes.labels).assign(
        first=before.value[0],
        second=after.value[0],
        sensitivity=slopes.sensitivity[0],
        **wide("contribution", *split(contributions)),
    )
    difference = quantity(end[0] - start[0], split(end - start)[1])
    notes = [f"First: {names[0]}. Second: {names[1]}."]
    if (
        not abs(contributions[0].sum() - difference.estimate)
        <= 0.05 * np.abs(contributions[0]).sum() + 1e-12
    ):
        notes.append(
            Caution(
                f"The contributions sum to {contributions[0].sum():.4f}, not to the difference of "
                f"{difference.estimate:.4f}: the rates differ too much for a linear account."
            )
        )
    headline = f"λ goes from {start[0]:.4f} to {end[0]:.4f}, a difference of {difference}"
    result = LifeTableResponse(table, headline, "growth.contributions", notes)
    result.difference = difference
    return result


def _growth(rates: RateStack) -> tuple[Floats, perturbation.RateSensitivities]:
    long_run = asymptotics(rates.projections())
    cells = perturbation.cell_sensitivities(long_run)
    return long_run.growth, perturbation.rate_sensitivities(rates, cells)
