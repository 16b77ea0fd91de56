"""The Laplace engine against closed forms and quadrature. All data here are simulated."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, logsumexp, softmax

from estim.births.likelihood import BirthLikelihood, Distribution
from estim.glmm import maximum
from estim.glmm.laplace import Laplace
from estim.glmm.posterior import GridPosterior
from estim.glmm.years import HalfT, YearProcess

SEEDS = st.integers(0, 10**6)


@dataclass
class Gaussian:
    """Observations with an SD of 1, for which Laplace's approximation is exact. `matrix` has the
    columns of all the coefficients."""

    matrix: np.ndarray
    observed: np.ndarray

    @property
    def column_scale(self):
        return np.abs(self.matrix).max(axis=0)

    def __call__(self, point):
        errors = self.observed - self.matrix @ point
        return errors @ errors + len(errors) * np.log(2 * np.pi), -2 * errors @ self.matrix

    def gradients(self, points):
        return np.array([self(point)[1] for point in points])

    def hessian_rows(self, point, rows, gradient=None):
        return 2 * (self.matrix.T @ self.matrix)[rows]


def gaussian(seed, years=5):
    """Three coefficients, and two series whose effects lie scattered among them."""
    rng, size = np.random.default_rng(seed), 3 + 2 * years
    year, series = np.indices((years, 2)).reshape(2, -1)
    process = YearProcess(size, rng.permutation(size)[3:], series, year, (HalfT(1.0),) * 2)
    matrix = rng.normal(size=(40, size))
    truth = process.point(rng.normal(size=3), rng.normal(size=2 * years))
    return Gaussian(matrix, matrix @ truth + rng.normal(size=40)), process


def marginal(likelihood, process, variances):
    """The design of the fixed coefficients, and the covariance of the observations."""
    of_effects = likelihood.matrix[:, process.effects]
    covariance = np.eye(len(of_effects)) + of_effects * variances[process.series] @ of_effects.T
    return likelihood.matrix[:, process.fixed], covariance


def exact_deviance(likelihood, process, beta, variances):
    design, covariance = marginal(likelihood, process, variances)
    return -2 * stats.multivariate_normal.logpdf(likelihood.observed, design @ beta, covariance)


def least_squares(likelihood, process, variances):
    """The generalised least squares estimates, and their covariance."""
    design, covariance = marginal(likelihood, process, variances)
    weighted = np.linalg.solve(covariance, design).T
    return np.linalg.solve(weighted @ design, weighted @ likelihood.observed), np.linalg.inv(
        weighted @ design
    )


VARIANCES = st.tuples(*[st.just(0.0) | st.floats(0.01, 4)] * 2).map(np.array)


@settings(max_examples=25)
@given(SEEDS, VARIANCES)
def test_a_gaussian_likelihood_gives_the_closed_form_and_its_gradient(seed, variances):
    likelihood, process = gaussian(seed)
    laplace, beta = Laplace(likelihood, process), np.array([0.3, -1, 0.5])
    mode = laplace.mode(process.point(beta, 1.0), variances)

    def exact(x):
        return exact_deviance(likelihood, process, x[:3], x[3:])

    here = np.append(beta, variances)
    assert mode.deviance == pytest.approx(exact(here))
    assert laplace.gradient(mode) == pytest.approx(approx_fprime(here, exact), rel=1e-4, abs=1e-3)


@settings(max_examples=25)
@given(SEEDS, VARIANCES, st.floats(1, 3))
def test_the_joint_mode_of_a_gaussian_is_generalised_least_squares(seed, variances, c_hat):
    likelihood, process = gaussian(seed)
    laplace = Laplace(likelihood, process, c_hat)
    mode = laplace.joint_mode(np.zeros(process.size), variances)
    beta, covariance = least_squares(likelihood, process, variances)
    assert mode.point[process.fixed] == pytest.approx(beta, abs=1e-6)
    of_fixed = laplace.normal(mode).covariance[np.ix_(process.fixed, process.fixed)]
    assert of_fixed == pytest.approx(c_hat * covariance)
    # Overdispersion multiplies the variance of the observations, and that of the effects with it.
    design, spread = marginal(likelihood, process, variances)
    quasi = stats.multivariate_normal.logpdf(likelihood.observed, design @ beta, c_hat * spread)
    constant = 40 * (np.log(2 * np.pi * c_hat) - np.log(2 * np.pi) / c_hat)
    assert mode.deviance / c_hat + constant == pytest.approx(-2 * quasi)


def test_a_held_direction_stays_at_its_start():
    likelihood, process = gaussian(0)
    start, holding = process.point(np.full(3, 2.0)), np.diag([1e9, 0, 0])
    mode = Laplace(likelihood, process).joint_mode(start, np.ones(2), holding)
    beta = mode.point[process.fixed]
    assert beta[0] == pytest.approx(2, abs=1e-5)
    assert mode.deviance == pytest.approx(exact_deviance(likelihood, process, beta, np.ones(2)))


def test_both_searches_find_the_maximum_and_the_profile_of_a_gaussian():
    likelihood, process = gaussian(1, years=8)
    laplace, zeros = Laplace(likelihood, process), np.zeros(process.size)

    def profile(sds):
        variances = np.square(sds)
        beta = least_squares(likelihood, process, variances)[0]
        return exact_deviance(likelihood, process, beta, variances)

    exact = minimize(profile, np.ones(2))
    jointly = maximum.search_jointly(laplace, laplace.mode(zeros, np.ones(2)))
    in_turn = maximum.search_in_turn(laplace, zeros)
    for mode in (jointly, in_turn):
        assert mode.deviance == pytest.approx(exact.fun, abs=1e-4)
        assert np.sqrt(mode.variances) == pytest.approx(exact.x, abs=2e-3)
    for limit in maximum.profile_jointly(laplace, jointly, 0):
        best = minimize(lambda other, limit=limit: profile([limit, *other]), [1.0])
        assert best.fun - exact.fun == pytest.approx(3.841, abs=0.02)
    sd = maximum.profile_in_turn(laplace, in_turn, 0)
    for limit in (sd.low, sd.high):
        assert profile([limit, exact.x[1]]) - exact.fun == pytest.approx(3.841, abs=0.02)


def test_the_grid_posterior_of_a_gaussian_follows_the_restricted_likelihood():
    likelihood, process = gaussian(2)
    laplace = Laplace(likelihood, process)
    start = laplace.joint_mode(np.zeros(process.size), np.array([0, 0.5]))
    posterior = GridPosterior(laplace, start, vary=True)
    sds, prior = HalfT(1.0).grid()
    logs, means = [], []
    for sd in sds:
        variances = np.array([sd**2, 0.5])
        beta, covariance = least_squares(likelihood, process, variances)
        deviance = exact_deviance(likelihood, process, beta, variances)
        logs.append((np.linalg.slogdet(covariance)[1] - deviance) / 2)
        means.append(beta)
    chances = softmax(np.log(prior) + logs)
    assert posterior.chances == pytest.approx(chances, abs=1e-6)
    points, drawn_sds = posterior.draws(20_000, np.random.default_rng(0))
    assert drawn_sds[:, 0].mean() == pytest.approx(chances @ sds, rel=0.01)
    assert points[:, process.fixed].mean(axis=0) == pytest.approx(chances @ means, abs=0.01)


def counts(name, seed, sd, years=8, rows=5, mothers=30):
    """A likelihood of births, and its marginal deviance by adaptive Gauss–Hermite quadrature."""
    rng, year = np.random.default_rng(seed), np.arange(years).repeat(rows)
    matrix = np.column_stack([np.ones(len(year)), rng.normal(size=len(year))])

    def law(predictor):
        if name == "binomial":
            return stats.binom(mothers, expit(predictor))
        return stats.poisson(mothers * np.exp(predictor))

    young = law(matrix @ [-0.3, 0.3] + rng.normal(0, sd, years)[year]).rvs(random_state=rng)
    process = YearProcess(2 + years, 2 + np.arange(years), np.zeros(years, int), np.arange(years))
    likelihood = BirthLikelihood(
        Distribution(name), matrix, 1.0 * young, np.full(len(year), 1.0 * mothers), year, process
    )
    nodes, weights = hermegauss(40)

    def by_quadrature(beta, sd):
        def log_joint(effects):
            """By node and year."""
            logs = law(matrix @ beta + effects[:, year]).logpmf(young)
            return logs.reshape(-1, years, rows).sum(axis=2) + stats.norm.logpdf(effects, 0, sd)

        # The nodes of each year are placed by the moments of a coarse grid.
        grid = np.linspace(-4, 4, 321)[:, None].repeat(years, axis=1)
        chances = softmax(log_joint(grid), axis=0)
        centre = (chances * grid).sum(axis=0)
        width = np.sqrt((chances * (grid - centre) ** 2).sum(axis=0))
        logs = log_joint(centre + width * nodes[:, None]) + nodes[:, None] ** 2 / 2
        return -2 * (logsumexp(logs, axis=0, b=weights[:, None]) + np.log(width)).sum()

    return likelihood, by_quadrature


@settings(max_examples=20)
@given(st.sampled_from(["binomial", "poisson"]), SEEDS, st.floats(0.1, 0.8))
def test_binomial_and_poisson_counts_agree_with_quadrature(name, seed, sd):
    likelihood, by_quadrature = counts(name, seed, sd)
    laplace, beta = Laplace(likelihood, likelihood.process), np.array([-0.2, 0.25])

    def mode(x):
        return laplace.mode(likelihood.process.point(x[:2]), x[2:])

    here = np.append(beta, sd**2)
    assert mode(here).deviance == pytest.approx(by_quadrature(beta, sd), abs=0.05)
    steps = 1e-5 * np.eye(3)
    slopes = [(mode(here + step).deviance - mode(here - step).deviance) / 2e-5 for step in steps]
    assert laplace.gradient(mode(here)) == pytest.approx(slopes, rel=1e-3, abs=0.01)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_both_searches_find_the_maximum_that_quadrature_gives(name):
    likelihood, by_quadrature = counts(name, 0, 0.5)
    laplace, zeros = Laplace(likelihood, likelihood.process), np.zeros(likelihood.process.size)
    jointly = maximum.search_jointly(laplace, laplace.mode(zeros, np.ones(1)))
    in_turn = maximum.with_best_coefficients(laplace, maximum.search_in_turn(laplace, zeros))
    exact = minimize(lambda x: by_quadrature(x[:2], x[2]), [-0.3, 0.3, 0.4], tol=0.01)
    for mode in (jointly, in_turn):
        assert [*mode.point[:2], *np.sqrt(mode.variances)] == pytest.approx(exact.x, abs=2e-3)
