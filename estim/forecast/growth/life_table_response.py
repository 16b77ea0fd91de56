"""The life-table response experiment (LTRE) of Caswell (1989): which vital rates explain the
difference between two values of λ."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.display import TableResult
from estim.forecast.growth.analysis import rate_labels
from estim.inference.estimates import Quantity, first_and_rest, wide
from estim.matrix import perturbation
from estim.matrix.growth import asymptotics
from estim.matrix.summing import Summing, declared_draws
from estim.messages import InputError, listed
from estim.notes import Caution, Note
from estim.vital_rates import RateSeries, RateStack


class Side(NamedTuple):
    """One of the two that are compared. Its `rates`, a series of one step, and its λ, `growth`, are
    at the estimates in the first run and then for each draw. `when` gives its rain or its year."""

    name: str
    rates: RateSeries
    growth: Floats
    when: str = ""

    def take(self, draws: Ints) -> "Side":
        """The estimates, and then some draws. Exact rates are their own draws."""
        is_exact = len(self.growth) == 1
        runs = np.append(0, np.zeros_like(draws) if is_exact else 1 + draws)
        return self._replace(rates=self.rates.take(runs), growth=self.growth[runs])

    def __str__(self) -> str:
        return f"{self.growth[0]:.4f} {self.when}".strip()


class LifeTableResponse(TableResult):
    """`difference` is the second λ less the first."""

    difference: Quantity


def life_table_response(first: Side, second: Side, paired: bool) -> LifeTableResponse:
    """A rate's contribution is its difference times the sensitivity of λ to it, midway between the
    two. Draws that are not `paired`, because they come from different fits, are shuffled."""
    draws = [len(side.growth) - 1 for side in (first, second)]
    count = min(draws) or max(draws)
    order = np.arange(count) if paired else np.random.default_rng(0).permutation(count)
    first, second = first.take(np.arange(count)), second.take(order)
    one, other = _on_one_life_cycle(first.rates, second.rates)
    blocks = zip(one.blocks(), other.blocks(), strict=True)
    parts = [_contributions(before.stack(), after.stack()) for before, after in blocks]
    contributions, sensitivities = (np.concatenate(each) for each in zip(*parts, strict=True))

    table = rate_labels(perturbation.rate_names(one.life_cycle.declared))
    for column, rates in (("first", one), ("second", other)):
        table[column] = perturbation.rate_values(declared_draws(rates.take(slice(1))))[0]
    table["sensitivity"] = sensitivities[0]
    by_draw = contributions[1:] if count else None
    table = table.assign(**wide("contribution", contributions[0], by_draw))

    difference, total = first_and_rest(second.growth - first.growth), contributions[0].sum()
    words = "First: {first}. Second: {second}."
    notes = [Note("sides_compared", words, first=first.name, second=second.name)]
    if not abs(total - difference.estimate) <= 0.05 * np.abs(contributions[0]).sum() + 1e-12:
        words = (
            "The contributions sum to {total:.4f}, not to the difference of {difference:.4f}: the "
            "rates differ too much for a linear account."
        )
        notes.append(Caution("not_linear", words, total=total, difference=difference.estimate))
    headline = f"λ goes from {first} to {second}, a difference of {difference}"
    result = LifeTableResponse(table, headline, "growth.contributions", notes)
    result.difference = difference
    return result


def _on_one_life_cycle(first: RateSeries, second: RateSeries) -> tuple[RateSeries, RateSeries]:
    """Life cycles that differ are summed back to their declared stages. If those still differ in
    their moves or births, both get the life cycle of their matrices together."""
    if first.life_cycle == second.life_cycle:
        return first, second
    one, other = declared_draws(first), declared_draws(second)
    cycle, other_cycle = one.life_cycle, other.life_cycle
    if cycle.stages != other_cycle.stages:
        raise InputError(
            f"The stages differ: {listed(cycle.stages)} and {listed(other_cycle.stages)}. "
            "Compare populations with the same stages in the same order."
        )
    same_births = np.array_equal(cycle.birth_table, other_cycle.birth_table)
    if cycle.moves != other_cycle.moves or not same_births:
        parts = map(np.concatenate, zip(one.matrices(), other.matrices(), strict=True))
        both = RateStack.of_matrices(cycle.stages, *parts)
        one, other = both.take(slice(len(one))), both.take(slice(len(one), None))
    return one.series(), other.series()


def _contributions(one: RateStack, other: RateStack) -> tuple[Floats, Floats]:
    """By draw and declared rate: the contribution, and the sensitivity midway."""
    midway = RateStack(
        one.life_cycle,
        (one.survival + other.survival) / 2,
        (one.transition + other.transition) / 2,
        (one.daughters + other.daughters) / 2,
    )
    long_run = asymptotics(midway.projections())
    cells = perturbation.cell_sensitivities(long_run)
    sensitivities = perturbation.rate_sensitivities(midway, cells).sensitivity
    changes = perturbation.rate_values(other) - perturbation.rate_values(one)
    if not midway.life_cycle.is_expanded:
        return changes * sensitivities, sensitivities
    summing = Summing(midway, long_run.stable)
    return summing.rate_totals(changes * sensitivities), summing.rate_slopes(sensitivities)
