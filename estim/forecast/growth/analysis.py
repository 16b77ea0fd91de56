"""The deterministic figures of a stack of rates, and the life-table response experiment (LTRE)
that compares two stacks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import TableResult
from estim.inference.estimates import Quantity, quantity, wide
from estim.matrix import lifetime, perturbation
from estim.matrix.growth import asymptotics
from estim.matrix.summing import Summing, by_declared_stage
from estim.messages import InputError, listed
from estim.notes import Caution
from estim.vital_rates import RateStack


class MatrixAnalysis:
    """Every output for a whole stack of rates at once. `values` has a leading draw axis, and is
    by declared stage. The matrices and `long_run` are by substage if the cycle is expanded."""

    def __init__(self, rates: RateStack) -> None:
        survivors, self.fertility = rates.matrices()
        self.matrices = survivors + self.fertility
        self.long_run = long_run = asymptotics(self.matrices)
        self.visits = lifetime.fundamental_matrix(survivors)
        net_rate = lifetime.net_reproductive_rate(self.fertility, self.visits)
        cells = perturbation.cell_sensitivities(long_run)
        by_rate = perturbation.rate_sensitivities(rates, cells)
        self.rate_labels = by_rate.labels
        per_growth = 1 / np.where(long_run.growth > 0, long_run.growth, np.nan)[:, None]
        flat_cells = cells.reshape(len(rates), -1)
        self.values: dict[str, Floats] = {
            "lambda": long_run.growth,
            "net_reproductive_rate": net_rate,
            "generation_time": lifetime.generation_time(self.fertility, net_rate, long_run),
            "damping_ratio": long_run.damping,
            "stable_share": long_run.stable,
            "life_expectancy": self.visits.sum(axis=1),
            "rate": by_rate.value,
            "sensitivity": by_rate.sensitivity,
            "elasticity": by_rate.sensitivity * by_rate.value * per_growth,
            "sensitivity_fertility_held": by_rate.fertility_held,
            "elasticity_fertility_held": by_rate.fertility_held * by_rate.value * per_growth,
            "cell_sensitivity": flat_cells,
            "cell_elasticity": flat_cells * self.matrices.reshape(len(rates), -1) * per_growth,
        }
        self.reproductive, self._summing = long_run.reproductive, None
        if rates.life_cycle.is_expanded:
            self._summing = Summing(rates, long_run.stable)
            self._sum_back(self._summing)

    def by_declared_stage(self, matrices: Floats) -> Floats:
        return self._summing.matrices(matrices) if self._summing else matrices

    def _sum_back(self, summing: Summing) -> None:
        rates = summing.rates()
        self.rate_labels = perturbation.rate_names(rates.life_cycle)
        self.reproductive = summing.means(self.reproductive)
        self.values["rate"] = perturbation.rate_values(rates)
        for name, summed in {
            "stable_share": summing.totals,
            "life_expectancy": summing.means,
            "sensitivity": summing.rate_slopes,
            "elasticity": summing.rate_totals,
            "sensitivity_fertility_held": summing.rate_slopes,
            "elasticity_fertility_held": summing.rate_totals,
            "cell_sensitivity": summing.cell_slopes,
            "cell_elasticity": summing.cell_totals,
        }.items():
            self.values[name] = summed(self.values[name])

    def scale_reproductive_value(self, stage: int) -> None:
        left = self.reproductive
        unit = np.where(left[:, stage] > 0, left[:, stage], np.nan)
        self.values["reproductive_value"] = left / unit[:, None]


def rate_labels(labels: Sequence[tuple[str, str, str | None]]) -> pd.DataFrame:
    return pd.DataFrame(labels, columns=["rate", "state", "to"], dtype=object)


def cell_labels(stages: Sequence[str]) -> pd.DataFrame:
    """The cells of a matrix, row after row."""
    return pd.DataFrame(
        {"state": np.tile(stages, len(stages)), "to": np.repeat(stages, len(stages))}
    )


class Estimated(NamedTuple):
    """Rates at the estimates and by draw. `growth` is their λ, with that of the estimates first."""

    point: RateStack
    draws: RateStack | None
    growth: Floats

    def declared(self) -> "Estimated":
        draws = self.draws and by_declared_stage(self.draws)
        return self._replace(point=by_declared_stage(self.point), draws=draws)

    def take(self, draws: Ints) -> tuple[RateStack, Floats]:
        """The estimates, and then some draws. Exact rates are their own draws."""
        rows = np.append(0, 1 + draws if self.draws else 0 * draws)
        stack = RateStack.joined([self.point, self.draws]) if self.draws else self.point
        return stack.take(rows), self.growth[rows]


class LifeTableResponse(TableResult):
    """`difference` is the second λ less the first."""

    difference: Quantity


def life_table_response(
    first: Estimated, second: Estimated, paired: bool, names: tuple[str, str]
) -> LifeTableResponse:
    """Draws that are not `paired`, because they come from different fits, are shuffled."""
    if first.point.life_cycle != second.point.life_cycle:
        first, second = first.declared(), second.declared()
    cycles = first.point.life_cycle, second.point.life_cycle
    if cycles[0].stages != cycles[1].stages:
        raise InputError(
            f"The stages differ: {listed(cycles[0].stages)} and {listed(cycles[1].stages)}. "
            "Compare populations with the same stages in the same order."
        )
    count = min((len(side.draws) for side in (first, second) if side.draws), default=0)
    order = np.arange(count) if paired else np.random.default_rng(0).permutation(count)
    (one, start), (other, end) = first.take(np.arange(count)), second.take(order)
    if (
        cycles[0].moves != cycles[1].moves
        or cycles[0].birth_table.tolist() != cycles[1].birth_table.tolist()
    ):
        parts = map(np.concatenate, zip(one.matrices(), other.matrices(), strict=True))
        both = RateStack.of_matrices(cycles[0].stages, *parts)
        one, other = both.take(slice(count + 1)), both.take(slice(count + 1, None))
    names_of_rates = ("survival", "transition", "daughters")
    means = ((getattr(one, name) + getattr(other, name)) / 2 for name in names_of_rates)
    midway = RateStack(one.life_cycle, *means)
    cells = perturbation.cell_sensitivities(asymptotics(midway.projections()))
    sensitivities = perturbation.rate_sensitivities(midway, cells).sensitivity
    changes = perturbation.rate_values(other) - perturbation.rate_values(one)
    contributions = changes * sensitivities
    if midway.life_cycle.is_expanded:
        summing = Summing(midway)
        contributions, sensitivities = (
            summing.rate_totals(contributions),
            summing.rate_slopes(sensitivities),
        )
    values = [
        perturbation.rate_values(by_declared_stage(x.take(slice(1))))[0] for x in (one, other)
    ]

    def split(values: Floats) -> tuple[Floats, Floats | None]:
        return values[0], values[1:] if count else None

    table = rate_labels(perturbation.rate_names(midway.life_cycle.declared))
    table = table.assign(first=values[0], second=values[1], sensitivity=sensitivities[0])
    table = table.assign(**wide("contribution", *split(contributions)))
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
