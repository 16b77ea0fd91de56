"""The likelihood of counts given the vital rates, by the Kalman filter (Besbeas et al. 2002).

The numbers by stage are taken as normal, with the mean and the variance that demographic chance
gives them. In one year, with the mean numbers m:

    U holds the chances of surviving and moving, and G the immigrants for each counted animal;
    B holds the daughters of each animal that arrives in a stage, and F those of each that starts;
    W = U + G, R = BW + F and A = W + R, so that the mean becomes Am;
    the arrivals have the covariance C = diag(Wm) − U diag(m) Uᵀ, and the young are Poisson;
    so the covariance P becomes APAᵀ + (I + B)C(I + B)ᵀ + diag(Rm).

A count has the variance (cv × its mean)² + ¼. The gradient runs these steps backwards.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, signed_eigh
from estim.kernels import kernel

U, G, B, F = range(4)


class Filtered(NamedTuple):
    """By year: the `means` and `covariances` before its count is known and after, and the `errors`
    of the counts in units of their SDs. `slopes` and `cv_slope` are the gradient."""

    log_likelihood: float
    slopes: Floats
    cv_slope: float
    means: Floats
    covariances: Floats
    errors: Floats


@kernel
def kalman_filter(
    matrices: Floats, counted: Floats, counts: Floats, cv: float, mean: Floats, covariance: Floats
) -> Filtered:
    """`matrices` holds U, G, B and F for each step, and `counts` is NaN in a year without one."""
    years, size = len(counts), len(mean)
    means, covariances = np.zeros((years, 2, size)), np.zeros((years, 2, size, size))
    errors, variances, total = np.full(years, np.nan), np.ones(years), 0.0
    for t in range(years):
        means[t, 0], covariances[t, 0] = mean, covariance
        if not np.isnan(counts[t]):
            expected, gain = counted @ mean, covariance @ counted
            variances[t] = counted @ gain + (cv * expected) ** 2 + 0.25
            errors[t] = counts[t] - expected
            total -= (np.log(variances[t]) + errors[t] ** 2 / variances[t]) / 2
            mean = mean + gain * (errors[t] / variances[t])
            covariance = covariance - np.outer(gain, gain / variances[t])
        means[t, 1], covariances[t, 1] = mean, covariance
        if t < years - 1:
            alive, _, young, step, keep, arrivals = _parts(matrices[t], mean)
            covariance = (
                step @ covariance @ step.T + keep @ arrivals @ keep.T + np.diag(young @ alive)
            )
            mean = step @ mean

    slopes, cv_slope = np.zeros(matrices.shape), 0.0
    d_mean, d_covariance = np.zeros(size), np.zeros((size, size))
    for t in range(years - 1, -1, -1):
        if t < years - 1:
            d_mean, d_covariance = _step_back(
                matrices[t], means[t, 1], covariances[t, 1], d_mean, d_covariance, slopes[t]
            )
        if not np.isnan(counts[t]):
            expected, gain = counted @ means[t, 0], covariances[t, 0] @ counted
            ratio, pulled = errors[t] / variances[t], d_covariance @ gain / variances[t]
            along = d_mean @ gain / variances[t]
            d_variance = (gain @ pulled - 0.5) / variances[t] + ratio * (ratio / 2 - along)
            d_gain = d_mean * ratio - 2 * pulled + d_variance * counted
            cv_slope += 2 * d_variance * cv * expected**2
            d_mean = d_mean + (ratio - along + 2 * d_variance * cv**2 * expected) * counted
            half = np.outer(d_gain, counted / 2)
            d_covariance = d_covariance + half + half.T
    return Filtered(total, slopes, cv_slope, means, covariances, errors / np.sqrt(variances))


@kernel
def _parts(matrices: Floats, mean: Floats) -> tuple[Floats, ...]:
    """The numbers without any below 0, and W, R, A, I + B and C."""
    alive, arriving = np.maximum(mean, 0.0), matrices[U] + matrices[G]
    young = matrices[B] @ arriving + matrices[F]
    arrivals = np.diag(arriving @ alive) - (matrices[U] * alive) @ matrices[U].T
    return alive, arriving, young, arriving + young, np.eye(len(mean)) + matrices[B], arrivals


@kernel
def _step_back(
    matrices: Floats,
    mean: Floats,
    covariance: Floats,
    d_mean: Floats,
    d_covariance: Floats,
    slopes: Floats,
) -> tuple[Floats, Floats]:
    """From the derivatives by next year's mean and covariance to those by this year's. Those by the
    `matrices` are left in `slopes`."""
    alive, arriving, young, step, keep, arrivals = _parts(matrices, mean)
    d_step = np.outer(d_mean, mean) + 2 * d_covariance @ step @ covariance
    d_arrivals = keep.T @ d_covariance @ keep
    of_young, of_arrivals, spread = (
        np.diag(d_covariance),
        np.diag(d_arrivals),
        d_arrivals @ matrices[U],
    )
    slopes[F] = d_step + np.outer(of_young, alive)
    slopes[B] = 2 * d_covariance @ keep @ arrivals + slopes[F] @ arriving.T
    slopes[G] = d_step + np.outer(of_arrivals, alive) + matrices[B].T @ slopes[F]
    slopes[U] = slopes[G] - 2 * spread * alive
    d_alive = of_young @ young + of_arrivals @ arriving - np.diag(matrices[U].T @ spread)
    return d_mean @ step + d_alive * (mean > 0), step.T @ d_covariance @ step


def projections(matrices: Floats) -> Floats:
    """A, for any leading axes."""
    survivors, immigrants, on_entering, by = np.moveaxis(matrices, -3, 0)
    return survivors + immigrants + on_entering @ (survivors + immigrants) + by


def sampled_numbers(
    means: Floats, covariances: Floats, steps: Floats, rng: np.random.Generator
) -> Floats:
    """By draw, year and stage: one path given all the counts, sampled backwards from the filter's
    `means` and `covariances` (Carter and Kohn 1994). `steps` are the `projections`."""
    numbers = np.zeros(means[:, :, 0].shape)
    for t in range(means.shape[1] - 1, -1, -1):
        mean, covariance = means[:, t, 1], covariances[:, t, 1]
        if t < steps.shape[1]:
            crossed = covariance @ steps[:, t].swapaxes(1, 2)
            gain = crossed @ np.linalg.pinv(covariances[:, t + 1, 0], 1e-10, hermitian=True)
            mean = mean + np.einsum("dij,dj->di", gain, numbers[:, t + 1] - means[:, t + 1, 0])
            covariance = covariance - gain @ crossed.swapaxes(1, 2)
        roots, vectors = signed_eigh(covariance)
        scores = np.sqrt(roots.clip(min=0)) * rng.standard_normal(mean.shape)
        numbers[:, t] = mean + np.einsum("dij,dj->di", vectors, scores)
    return numbers.clip(min=0)
