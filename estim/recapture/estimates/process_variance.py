"""How much a year-by-year rate really varies, once sampling error is taken out."""

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import chdtri

from estim.arrays import Floats, Ints
from estim.inference.estimates import Z95
from estim.recapture.estimates.cases import Cases
from estim.recapture.estimates.prediction import Prediction, Solution
from estim.recapture.estimates.rate_table import retention_of
from estim.recapture.model.design import Design

FEWEST_YEARS = 3
_SERIES = ["rate", "state", "to", "group", "age", "cohort"]
_NUMBERS = ["mean", "mean_se", "total_variance", "process_variance", "process_sd", "low", "high"]


def variance_components(estimates: Floats, covariance: Floats) -> dict[str, float]:
    """Burnham and White's (2002) moment estimator, with `low` and `high` for the process SD.

    The process variance σ² is that at which the generalised residual sum of squares, under the
    covariance σ²I + W, equals its degrees of freedom. The limits put chi-square quantiles there.
    The `estimates` are by year, and W is their sampling `covariance`.
    """
    roots, vectors = np.linalg.eigh(covariance)
    values, ones, df = estimates @ vectors, vectors.sum(axis=0), len(estimates) - 1

    def fit(variance: float) -> tuple[float, float, float]:
        """The residual sum of squares, the mean and its information. Along the eigenvectors of W
        the estimates are independent."""
        weights = 1 / np.maximum(variance + roots, 1e-14)
        information = weights @ ones**2
        mean = weights @ (ones * values) / information
        return weights @ (values - mean * ones) ** 2, mean, information

    def solve(target: float) -> float:
        if fit(0)[0] <= target:
            return 0.0
        # No set of probabilities has a variance above 1/4.
        if fit(0.25)[0] >= target:
            return 0.25
        return scipy.optimize.brentq(lambda variance: fit(variance)[0] - target, 0, 0.25)

    variance, low, high = (solve(target) for target in (df, *chdtri(df, [0.025, 0.975])))
    _, mean, information = fit(variance)
    sds = np.sqrt([variance, low, high])
    figures = (mean, information**-0.5, estimates.var(ddof=1), variance, *sds)
    return dict(zip(_NUMBERS, map(float, figures), strict=True))


def process_variance(fit: Solution, *designs: Design) -> pd.DataFrame:
    """A row for each rate of some designs that is free in every year."""
    rows: list[dict[Any, Any]] = []
    for design in designs:
        # The rates of random years are shrunk, and their SD is in the fit's `year_effects`.
        if "time" not in design.formula.variables or design.formula.random or not design.size:
            continue
        (labels, _, positions), prediction = Cases.of(design).shown, fit.reported(design)
        free = np.isin(prediction.status[positions], ("estimated", "boundary"))
        # Staying is the remainder of the other moves.
        labels = labels[free & (labels["state"] != labels["to"])]
        for _, series in labels.groupby(_SERIES, dropna=False, sort=False):
            years = positions[series.index]
            slopes = prediction.gradient[years]
            if np.linalg.matrix_rank(slopes, 1e-9 * np.abs(slopes).max()) == len(years):
                rows.append(series[_SERIES].iloc[0].to_dict() | _components(prediction, years))
    counts = dict.fromkeys(("years", "boundaries"), int)
    table = pd.DataFrame(rows, columns=[*_SERIES, *counts, *_NUMBERS, "reason"], dtype=object)
    return table.astype(counts | dict.fromkeys(_NUMBERS, float))


def _components(prediction: Prediction, rows: Ints) -> dict[str, Any]:
    share, span = prediction.share[rows], prediction.span[rows]
    edge = prediction.status[rows] == "boundary"
    counts = {"years": len(rows), "boundaries": int(edge.sum())}
    if len(rows) - edge.sum() < FEWEST_YEARS:
        reason = f"Fewer than {FEWEST_YEARS} years have an estimate away from 0 and 1."
        return counts | dict.fromkeys(_NUMBERS, math.nan) | {"reason": reason}
    slopes = (span * share * (1 - share) * ~edge)[:, None] * prediction.gradient[rows]
    spread = slopes @ prediction.fit.covariance_root[prediction.part]
    covariance = spread @ spread.T
    # An estimate of 0 or 1 is not exact, though it has no error of its own.
    low, high = prediction.profile_limits(rows[edge])
    covariance[edge, edge] = (span[edge] * (high - low) / Z95) ** 2
    values = prediction.value(prediction.share)[rows]
    if retention := retention_of(prediction.design):
        values, covariance = values / retention.estimate, covariance / retention.estimate**2
    row = counts | variance_components(values, covariance)
    if retention:  # Its error is the same in all years, so it adds only to that of their mean.
        row["mean_se"] = math.hypot(row["mean_se"], row["mean"] * retention.cv)
    if not row["high"]:
        reason = "The years differ less than their errors imply, which gives no upper limit."
        return row | {"high": math.nan, "reason": reason}
    return row | {"reason": "Some years are at 0 or 1, so this is rough." if edge.any() else None}
