"""The deterministic figures of many draws of constant rates (Caswell 2001)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.inference.parallel import parallel_map
from estim.lifecycle import LifeCycle
from estim.matrix import lifetime, perturbation
from estim.matrix.growth import asymptotics
from estim.matrix.summing import Summing
from estim.vital_rates import RateSeries, RateStack

# By name, an array whose first axis is the draws.
Figures = dict[str, Floats]


def figures_of(rates: RateStack) -> Figures:
    """Every figure of each draw, by declared stage.

    - One number: lambda, net_reproductive_rate, generation_time and damping_ratio.
    - By stage: stable_share w, life_expectancy, and left_eigenvector v, scaled so that vᵀw = 1. The
      sensitivity of λ to the cell aᵢⱼ is then vᵢwⱼ. reproductive_value is v at any scale.
    - By vital rate, in the order of `rate_names`: rate, sensitivity and elasticity, and the last
      two again with _fertility_held.
    - By cell among the `possible_cells`, row after row: cell_elasticity.
    """
    survivors, fertility = rates.matrices()
    matrices = survivors + fertility
    long_run = asymptotics(matrices)
    visits = lifetime.fundamental_matrix(survivors)
    net_rate = lifetime.net_reproductive_rate(fertility, visits)
    cells = perturbation.cell_sensitivities(long_run)
    by_rate = perturbation.rate_sensitivities(rates, cells)
    per_growth = 1 / np.where(long_run.growth > 0, long_run.growth, np.nan)[:, None]
    figures = {
        "lambda": long_run.growth,
        "net_reproductive_rate": net_rate,
        "generation_time": lifetime.generation_time(fertility, net_rate, long_run),
        "damping_ratio": long_run.damping,
        "stable_share": long_run.stable,
        "reproductive_value": long_run.reproductive,
        "left_eigenvector": perturbation.scaled_left_eigenvector(long_run),
        "life_expectancy": visits.sum(axis=1),
        "rate": by_rate.value,
        "sensitivity": by_rate.sensitivity,
        "elasticity": by_rate.sensitivity * by_rate.value * per_growth,
        "sensitivity_fertility_held": by_rate.fertility_held,
        "elasticity_fertility_held": by_rate.fertility_held * by_rate.value * per_growth,
        "cell_elasticity": (cells * matrices).reshape(len(rates), -1) * per_growth,
    }
    if rates.life_cycle.is_expanded:
        figures |= _summed_back(figures, Summing(rates, long_run.stable))
    is_possible = possible_cells(rates.life_cycle).ravel()
    return figures | {"cell_elasticity": figures["cell_elasticity"][:, is_possible]}


def figures_in_blocks(draws: RateSeries, workers: int | None) -> Figures:
    """`figures_of` each run of a series of one step, with only a block of matrices in memory."""
    parts = parallel_map(
        lambda block: figures_of(block.stack()), draws.blocks(), workers=workers, label="Growth"
    )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _summed_back(figures: Figures, summing: Summing) -> Figures:
    ways = {
        "stable_share": summing.totals,
        "reproductive_value": summing.means,
        "left_eigenvector": summing.means,
        "life_expectancy": summing.means,
        "sensitivity": summing.rate_slopes,
        "elasticity": summing.rate_totals,
        "sensitivity_fertility_held": summing.rate_slopes,
        "elasticity_fertility_held": summing.rate_totals,
        "cell_elasticity": summing.cell_totals,
    }
    summed = {name: way(figures[name]) for name, way in ways.items()}
    return summed | {"rate": perturbation.rate_values(summing.rates())}


def possible_cells(cycle: LifeCycle) -> Bools:
    """The cells of the declared matrix, shaped (to, from), that a move or a birth can fill."""
    stages, births = len(cycle.stages), len(cycle.birth_table)
    moves = cycle.allowed()[None].astype(float)
    all_ones = RateStack(cycle, np.ones((1, stages)), moves, np.ones((1, births)))
    to, origin = np.nonzero(all_ones.projections()[0])
    possible = np.zeros((len(cycle.declared.stages),) * 2, dtype=bool)
    possible[cycle.stage_of[to], cycle.stage_of[origin]] = True
    return possible


class CellRow(NamedTuple):
    """The derivatives of λ by the cells in one row of the matrix, shaped (draw, column)."""

    sensitivity: Floats
    elasticity: Floats

    @classmethod
    def of(cls, figures: Figures, possible: Bools, row: int) -> "CellRow":
        sensitivity = figures["left_eigenvector"][:, row, None] * figures["stable_share"]
        elasticity = np.where(np.isnan(sensitivity), np.nan, 0.0)
        in_row = np.nonzero(possible)[0] == row
        elasticity[:, possible[row]] = figures["cell_elasticity"][:, in_row]
        return cls(sensitivity, elasticity)


def rate_labels(labels: Sequence[tuple[str, str, str | None]]) -> pd.DataFrame:
    return pd.DataFrame(labels, columns=["rate", "state", "to"], dtype=object)


def cell_labels(stages: Sequence[str]) -> pd.DataFrame:
    """The cells of a matrix, row after row."""
    return pd.DataFrame(
        {"state": np.tile(stages, len(stages)), "to": np.repeat(stages, len(stages))}
    )
