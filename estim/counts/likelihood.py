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

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, signed_eigh
from estim.births.likelihood import Distribution
from estim.kernels import kernel
from estim.recapture.compiled.links import Link
from estim.recapture.draws import outcome_values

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
        values = outcome_values(link, link.matrix @ point)
        rates = self._rates(point, values)
        if not np.isfinite(rates).all():
            return np.inf, np.zeros(len(point))
        filtered = self.filtered(rates, point[-1])
        slopes = self._slopes_of_rates(rates, filtered.slopes)
        gradient = slopes.ravel() @ self.direct.reshape(-1, len(point))
        gradient[-1] = filtered.cv_slope
        slopes = slopes * self.fitted
        if self.mark_loss is not None:
            survival, by_survival = self.split(rates)[0], self.split(slopes)[0]  # views
            by_survival *= (survival < 1) / (1 - point[self.mark_loss])
            gradient[self.mark_loss] = (by_survival * survival).sum()
        by_outcome = np.zeros(len(values))
        by_outcome[chosen] = slopes[:, : chosen.shape[1]]
        gradient += _by_logit(link, values, by_outcome) @ link.matrix
        if births := self.births:
            rise = births.distribution.slope_of_mean(births.rows @ point)
            by_predictor = (slopes @ births.columns.T)[..., None] * births.shares * rise
            gradient += by_predictor.ravel() @ births.rows.reshape(-1, len(point))
        return -2 * filtered.log_likelihood, -2 * gradient

    def rates(self, point: Floats) -> Floats:
        """By year and rate."""
        link = self.probabilities.link
        return self._rates(point, outcome_values(link, link.matrix @ point))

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
        survival, moves, daughters, immigration = self.split(rates)
        size, (origin, to) = len(self.counted), self.moves.T
        matrices = np.zeros((*rates.shape[:-1], 4, size, size))
        matrices[..., U, to, origin] = survival[..., origin] * moves
        matrices[..., G, self.entry, :] = immigration * self.counted
        for number, (into, parent, on_entering) in enumerate(self.birth_table.tolist()):
            matrices[..., B if on_entering else F, into, parent] += daughters[..., number]
        return matrices

    def filtered(self, rates: Floats, cv: float) -> Filtered:
        start = self.first_mean, self.first_covariance
        return kalman_filter(self.matrices(rates), self.counted, self.counts, float(cv), *start)

    def _slopes_of_rates(self, rates: Floats, slopes: Floats) -> Floats:
        """By year and rate, a gradient, from its `slopes` by the `matrices`."""
        survival, moves, _, _ = self.split(rates)
        (origin, to), (into, parent, on_entering) = self.moves.T, self.birth_table.T
        by_move = slopes[:, U, to, origin]
        parts = [
            (by_move * moves) @ np.eye(len(self.counted))[origin],
            by_move * survival[:, origin],
            slopes[:, np.where(on_entering, B, F), into, parent],
            (slopes[:, G, self.entry] @ self.counted)[:, None],
        ]
        return np.hstack(parts)


def _by_logit(link: Link, values: Floats, by_outcome: Floats) -> Floats:
    """A gradient by the logits of a multinomial link, from one by its outcomes' `values`."""
    free, firsts = values * np.isnan(link.fixed), link.starts[:-1]
    mean = np.add.reduceat(free * by_outcome, firsts) / np.add.reduceat(free, firsts).clip(1e-300)
    return free * (by_outcome - mean.repeat(np.diff(link.starts)))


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

    # The backward pass. A name that begins with d_ is the derivative of the total by that array.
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
    of_young, of_arrivals = np.diag(d_covariance), np.diag(d_arrivals)
    spread = d_arrivals @ matrices[U]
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
