"""Every deterministic figure for a stack of rates, and intervals from its draws."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.inference.estimates import Quantity, finite, spread
from estim.matrix import lifetime, perturbation
from estim.matrix.growth import asymptotics
from estim.vital_rates import RateStack


class MatrixAnalysis:
    """Every output for a whole stack of rates at once. `values` has a leading draw axis."""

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

    def scale_reproductive_value(self, stage: int) -> None:
        left = self.long_run.reproductive
        unit = np.where(left[:, stage] > 0, left[:, stage], np.nan)
        self.values["reproductive_value"] = left / unit[:, None]


def with_intervals(estimate: Floats, draws: Floats | None) -> dict[str, Floats]:
    """The estimate, standard error and limits, keyed by the suffix of their column names."""
    estimate = finite(estimate)
    se, low, high = (np.nan,) * 3 if draws is None else spread(draws)
    # With a rate at 0 or 1 the draws all lie to one side, and the estimate is itself a limit.
    errors = se, np.minimum(low, estimate), np.maximum(high, estimate)
    columns = (estimate, *(np.where(np.isnan(estimate), np.nan, error) for error in errors))
    return dict(zip(("", "_se", "_low", "_high"), columns, strict=True))


def wide(name: str, estimate: Floats, draws: Floats | None) -> Mapping[str, Floats]:
    """`with_intervals` as the columns name, name_se, name_low and name_high."""
    return {name + suffix: column for suffix, column in with_intervals(estimate, draws).items()}


def long(estimate: Floats, draws: Floats | None) -> Mapping[str, Floats]:
    """`with_intervals` as the columns estimate, se, low and high."""
    return {
        key[1:] or "estimate": column for key, column in with_intervals(estimate, draws).items()
    }


def rate_labels(labels: Sequence[tuple[str, str, str | None]]) -> pd.DataFrame:
    return pd.DataFrame(labels, columns=["rate", "state", "to"], dtype=object)


def cell_labels(stages: Sequence[str]) -> pd.DataFrame:
    """The cells of a matrix, row after row."""
    return pd.DataFrame(
        {"state": np.tile(stages, len(stages)), "to": np.repeat(stages, len(stages))}
    )


def first_and_rest(values: Floats, reason: str | None = None) -> Quantity:
    """The quantity whose estimate is the first value, and whose draws, if any, follow."""
    return quantity(values[0], values[1:] if len(values) > 1 else None, reason)


def quantity(estimate: float, draws: Floats | None, reason: str | None = None) -> Quantity:
    value, se, low, high = map(float, with_intervals(np.array(estimate), draws).values())
    return Quantity(value, se, low, high, reason)
