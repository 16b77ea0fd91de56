"""The likelihood of counts given the vital rates, by the Kalman filter (Besbeas et al. 2002).

The numbers by stage are taken as normal, with the mean and the variance that demographic chance
gives them. In one year, with the mean numbers m:

    U holds the chances of surviving and moving, and G the immigrants for each counted animal;
    B holds the daughters of each animal that arrives in a stage, and F those of each that starts;
    W = U + G, R = BW + F and A = W + R, so that the mean becomes Am;
    the arrivals have the covariance C = diag(Wm) − U diag(m) Uᵀ, and the young are Poisson;
    so the covariance P becomes APAᵀ + (I + B)C(I + B)ᵀ + diag(Rm).

A count has the variance (cv × its mean)² + ¼. The gradient runs these steps backwards.

A *point* is the coefficients of the histories, those of the births with their year effects, the
rates that are single numbers, the immigration of each year, and the CV of the counts, end to end.
The likelihood holds only arrays, so that it can be sent to the process of a chain.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, signed_eigh
from estim.births.likelihood import Distribution
from estim.kernels import inner, kernel
from estim.recapture.compiled.links import Link, probabilities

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


class Probabilities(NamedTuple):
    """Survival and then the moves, in every year. `link` gives all their outcomes from the point,
    and `chosen` picks those that are rates, by year."""

    link: Link
    chosen: Ints


class FittedBirths(NamedTuple):
    """By year, fitted birth and class of mothers, `rows` give the linear predictor from the point.
    `shares` turn the young of the classes into the daughters of the `columns` of the rates."""

    rows: Floats
    shares: Floats
    columns: Floats
    distribution: Distribution


@dataclass(frozen=True)
class CountLikelihood:
    """The rates of a year are the survivals, the moves, the daughters and the immigration of the
    life cycle, end to end. A rate is its `constant`, plus its row of `direct` times the point, plus
    any value that the `probabilities` or the `births` give it where it is `fitted`.

    Attributes
    ----------
    constant, fitted, direct
        By rate; and for `direct`, by year, rate and element of the point.
    moves, birth_table
        The life cycle's `move_table` and `birth_table`.
    counted, entry, counts
        By stage, 1 if it is counted; the stage that immigrants enter; each year's count or NaN.
    first_mean, first_covariance
        The prior of the first year's numbers by stage.
    mark_loss
        The place in the point of any yearly loss of marks. Fitted survival is divided by what that
        leaves, and held at 1 or below.
    """

    probabilities: Probabilities
    births: FittedBirths | None
    constant: Floats
    direct: Floats
    fitted: Floats
    moves: Ints
    birth_table: Ints
    counted: Floats
    entry: int
    counts: Floats
    first_mean: Floats
    first_covariance: Floats
    mark_loss: int | None = None

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood and its gradient."""
        link, chosen = self.probabilities
        outcomes = probabilities(link, point)
        rates = self._rates(point, outcomes)
        filtered = self.filtered(rates, point[-1])
        if not math.isfinite(filtered.log_likelihood):
            return np.inf, np.zeros(len(point))
        slopes = _slopes_of_rates(rates, filtered.slopes, *self._places)
        gradient = slopes.ravel() @ self.direct.reshape(-1, len(point))
        gradient[-1] = filtered.cv_slope
        slopes = slopes * self.fitted
        if self.mark_loss is not None:
            survival, by_survival = self.split(rates)[0], self.split(slopes)[0]  # views
            by_survival *= (survival < 1) / (1 - point[self.mark_loss])
            gradient[self.mark_loss] = (by_survival * survival).sum()
        gradient += _by_logit(link, outcomes, chosen, slopes) @ link.matrix
        if births := self.births:
            rise = births.distribution.slope_of_mean(births.rows @ point)
            by_predictor = (slopes @ births.columns.T)[..., None] * births.shares * rise
            gradient += by_predictor.ravel() @ births.rows.reshape(-1, len(point))
        return -2 * filtered.log_likelihood, -2 * gradient

    def rates(self, point: Floats) -> Floats:
        """By year and rate."""
        return self._rates(point, probabilities(self.probabilities.link, point))

    def _rates(self, point: Floats, outcomes: Floats) -> Floats:
        values, chosen = np.zeros(self.direct.shape[:2]), self.probabilities.chosen
        values[:, : chosen.shape[1]] = outcomes[chosen]
        if self.mark_loss is not None:
            survival = self.split(values)[0]
            survival[:] = np.minimum(survival / (1 - point[self.mark_loss]), 1)
        if births := self.births:
            young = (births.distribution.mean(births.rows @ point) * births.shares).sum(axis=2)
            values += young @ births.columns
        return values * self.fitted + self.constant + self.direct @ point

    def split(self, rates: Floats) -> list[Floats]:
        """The survivals, the moves, the daughters and the immigration."""
        stages, moves = len(self.counted), len(self.counted) + len(self.moves)
        return [
            rates[..., :stages],
            rates[..., stages:moves],
            rates[..., moves:-1],
            rates[..., -1:],
        ]

    def matrices(self, rates: Floats) -> Floats:
        """U, G, B and F, for any leading axes."""
        matrices = _matrices(rates.reshape(-1, rates.shape[-1]), *self._places)
        return matrices.reshape(rates.shape[:-1] + matrices.shape[1:])

    def filtered(self, rates: Floats, cv: float) -> Filtered:
        start = self.first_mean, self.first_covariance
        return kalman_filter(self.matrices(rates), self.counted, self.counts, float(cv), *start)

    @property
    def _places(self) -> tuple[Ints, Ints, Floats, int]:
        """What says where each rate goes in the `matrices`."""
        return self.moves, self.birth_table, self.counted, self.entry


@kernel
def _matrices(rates: Floats, moves: Ints, births: Ints, counted: Floats, entry: int) -> Floats:
    """U, G, B and F for each row of the `rates`."""
    size = len(counted)
    matrices = np.zeros((len(rates), 4, size, size))
    for t in range(len(rates)):
        for move, (origin, to) in enumerate(moves):
            matrices[t, U, to, origin] = rates[t, origin] * rates[t, size + move]
        for column, (into, parent, on_entering) in enumerate(births, size + len(moves)):
            matrices[t, B if on_entering else F, into, parent] += rates[t, column]
        for stage in range(size):
            matrices[t, G, entry, stage] = rates[t, -1] * counted[stage]
    return matrices


@kernel
def _slopes_of_rates(
    rates: Floats, slopes: Floats, moves: Ints, births: Ints, counted: Floats, entry: int
) -> Floats:
    """By year and rate, a gradient, from its `slopes` by the `_matrices`."""
    size, by_rate = len(counted), np.zeros(rates.shape)
    for t in range(len(rates)):
        for move, (origin, to) in enumerate(moves):
            by_rate[t, origin] += slopes[t, U, to, origin] * rates[t, size + move]
            by_rate[t, size + move] = slopes[t, U, to, origin] * rates[t, origin]
        for column, (into, parent, on_entering) in enumerate(births, size + len(moves)):
            by_rate[t, column] = slopes[t, B if on_entering else F, into, parent]
        for stage in range(size):
            by_rate[t, -1] += slopes[t, G, entry, stage] * counted[stage]
    return by_rate


@kernel
def _by_logit(link: Link, outcomes: Floats, chosen: Ints, slopes: Floats) -> Floats:
    """A gradient by the logits of a multinomial link, from its `slopes` by the `chosen` ones of the
    `outcomes`."""
    by_logit = np.zeros(len(outcomes))
    for (t, rate), place in np.ndenumerate(chosen):
        if np.isnan(link.fixed[place]):
            by_logit[place] = outcomes[place] * slopes[t, rate]
    for number in range(len(link.starts) - 1):
        members, total, free = range(link.starts[number], link.starts[number + 1]), 0.0, 1e-300
        for outcome in members:
            if np.isnan(link.fixed[outcome]):
                total += by_logit[outcome]
                free += outcomes[outcome]
        for outcome in members:
            if np.isnan(link.fixed[outcome]):
                by_logit[outcome] -= outcomes[outcome] * total / free
    return by_logit


@kernel
def kalman_filter(
    matrices: Floats, counted: Floats, counts: Floats, cv: float, mean: Floats, covariance: Floats
) -> Filtered:
    """`matrices` holds U, G, B and F for each step, and `counts` is NaN in a year without one.

    The matrices are so small that array expressions would spend their time in allocating, so the
    sums over the stages i and j are loops.
    """
    years, size = len(counts), len(mean)
    means, covariances = np.zeros((years, 2, size)), np.zeros((years, 2, size, size))
    # By year, the count's expectation, and the covariance of each stage with the count.
    expected, gains = np.zeros(years), np.zeros((years, size))
    errors, variances, total = np.full(years, np.nan), np.ones(years), 0.0
    for t in range(years):
        if t > 0:
            mean, covariance = _step(matrices[t - 1], means[t - 1, 1], covariances[t - 1, 1])
        gain, ratio = gains[t], 0.0
        if not np.isnan(counts[t]):
            for i in range(size):
                gain[i] = _dot(covariance[i], counted)
            expected[t] = _dot(counted, mean)
            variances[t] = _dot(counted, gain) + (cv * expected[t]) ** 2 + 0.25
            errors[t] = counts[t] - expected[t]
            ratio = errors[t] / variances[t]
            total -= (np.log(variances[t]) + errors[t] * ratio) / 2
        for i in range(size):
            means[t, 0, i], means[t, 1, i] = mean[i], mean[i] + gain[i] * ratio
            for j in range(size):
                covariances[t, 0, i, j] = covariance[i, j]
                covariances[t, 1, i, j] = covariance[i, j] - gain[i] * gain[j] / variances[t]

    # The backward pass. A name that begins with d_ is the derivative of the total by that array.
    slopes, cv_slope = np.zeros(matrices.shape), 0.0
    d_mean, d_covariance, pulled = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for t in range(years - 1, -1, -1):
        if t < years - 1:
            d_mean, d_covariance = _step_back(
                matrices[t], means[t, 1], covariances[t, 1], d_mean, d_covariance, slopes[t]
            )
        if np.isnan(counts[t]):
            continue
        gain, ratio = gains[t], errors[t] / variances[t]
        for i in range(size):
            pulled[i] = _dot(d_covariance[i], gain) / variances[t]
        along = _dot(d_mean, gain) / variances[t]
        d_variance = (_dot(gain, pulled) - 0.5) / variances[t] + ratio * (ratio / 2 - along)
        cv_slope += 2 * d_variance * cv * expected[t] ** 2
        for i in range(size):
            d_gain = d_mean[i] * ratio - 2 * pulled[i] + d_variance * counted[i]
            d_mean[i] += (ratio - along + 2 * d_variance * cv**2 * expected[t]) * counted[i]
            for j in range(size):
                d_covariance[i, j] += d_gain * counted[j] / 2
                d_covariance[j, i] += d_gain * counted[j] / 2
    return Filtered(total, slopes, cv_slope, means, covariances, errors / np.sqrt(variances))


@inner
def _step(matrices: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Next year's mean and covariance."""
    alive, _, young, step, keep, arrivals = _parts(matrices, mean)
    next_mean, next_covariance = np.zeros(len(mean)), _product(step, _product(step, covariance).T)
    _add_product(next_covariance, keep, _product(keep, arrivals).T)
    for i in range(len(mean)):
        next_mean[i] = _dot(step[i], mean)
        next_covariance[i, i] += _dot(young[i], alive)
    return next_mean, next_covariance


@inner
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
    through_step, through_keep = _product(step.T, d_covariance).T, _product(keep.T, d_covariance).T
    d_arrivals = _product(keep.T, through_keep)
    of_step, of_keep = _product(through_step, covariance), _product(through_keep, arrivals)
    of_survivors = _product(d_arrivals, matrices[U])
    size, d_earlier = len(mean), np.zeros(len(mean))
    for i in range(size):
        for j in range(size):
            d_step = d_mean[i] * mean[j] + 2 * of_step[i, j]
            slopes[F, i, j] = d_step + d_covariance[i, i] * alive[j]
            slopes[G, i, j] = d_step + d_arrivals[i, i] * alive[j]
            slopes[B, i, j] = 2 * of_keep[i, j]
            d_earlier[j] += d_mean[i] * step[i, j]
            if mean[j] > 0:
                d_earlier[j] += d_covariance[i, i] * young[i, j] + d_arrivals[i, i] * arriving[i, j]
                d_earlier[j] -= matrices[U, i, j] * of_survivors[i, j]
    _add_product(slopes[B].T, arriving, slopes[F].T)
    _add_product(slopes[G], matrices[B].T, slopes[F])
    for i in range(size):
        for j in range(size):
            slopes[U, i, j] = slopes[G, i, j] - 2 * of_survivors[i, j] * alive[j]
    return d_earlier, _product(step.T, through_step)


@inner
def _parts(matrices: Floats, mean: Floats) -> tuple[Floats, ...]:
    """The numbers without any below 0, and W, R, A, I + B and C."""
    size, alive = len(mean), np.maximum(mean, 0.0)
    arriving, young, step, keep, arrivals, leaving = np.zeros((6, size, size))
    for i in range(size):
        for j in range(size):
            arriving[i, j] = matrices[U, i, j] + matrices[G, i, j]
            keep[i, j] = (i == j) + matrices[B, i, j]
            step[i, j] = matrices[F, i, j]
            leaving[j, i] = -matrices[U, i, j] * alive[j]
        arrivals[i, i] = _dot(arriving[i], alive)
    _add_product(step, keep, arriving)
    _add_product(arrivals, matrices[U], leaving)
    for i in range(size):
        for j in range(size):
            young[i, j] = step[i, j] - arriving[i, j]
    return alive, arriving, young, step, keep, arrivals


@inner
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def _add_product(total: Floats, left: Floats, right: Floats) -> None:
    """Add a product of square matrices to the `total`. It is quickest if `left` is mostly zeros."""
    for i in range(len(total)):
        for k in range(len(total)):
            if left[i, k] != 0:
                for j in range(len(total)):
                    total[i, j] += left[i, k] * right[k, j]


@inner
def _product(left: Floats, right: Floats) -> Floats:
    total = np.zeros(left.shape)
    _add_product(total, left, right)
    return total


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
