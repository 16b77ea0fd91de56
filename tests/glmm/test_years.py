"""The process of good and bad years, its draws, and the sampler of its posterior."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from estim.glmm.posterior import GibbsSampler
from estim.glmm.years import HalfT, SpikeAndSlab, YearDraws, YearProcess

SDS, SHARED = np.array([0.5, 1.0]), np.array([0.8, -0.5])
WITHIN_YEAR = np.array([[0.25, -0.2], [-0.2, 1.0]])


def balanced(years, *priors):
    """Two series with an effect in every year, and no fixed coefficients."""
    year, series = np.indices((years, 2)).reshape(2, -1)
    return YearProcess(2 * years, np.arange(2 * years), series, year).series_by_series(priors)


def test_simulated_years_have_the_covariance_of_the_process():
    process, rng = balanced(3), np.random.default_rng(0)
    assert process.covariance(SDS, SHARED) == pytest.approx(np.kron(WITHIN_YEAR, np.eye(3)))
    for shared, expected in ((SHARED, WITHIN_YEAR), (None, np.diag(SDS**2))):
        effects = balanced(50_000).simulate(SDS, rng, shared).reshape(2, -1)
        assert np.cov(effects) == pytest.approx(expected, abs=0.015)


def test_the_slopes_of_future_years_give_the_outcomes_that_covariance():
    loadings = np.array([[1.0, 1, 0], [0, 1, 1]])
    draws = YearDraws.of(SDS[None], SHARED[None], np.ones((1, 4, 2)), loadings)
    (slopes,), expected = draws.slopes(np.arange(1)), loadings.T @ WITHIN_YEAR @ loadings
    assert slopes.T @ slopes == pytest.approx(expected)
    assert draws.outcome_sds(np.arange(1))[0] ** 2 == pytest.approx(expected.diagonal())
    second = draws.take(np.zeros(3, int)).of_series(1, loadings[1:])
    assert (draws.scores, second.scores) == ([0, 1, 2], [0, 2])
    assert second.in_study_years(slice(None)) == pytest.approx(np.tile([0, 1, 1], (3, 4, 1)))


def test_the_grid_of_the_half_t_prior_follows_scipys_density():
    sds, chances = HalfT(2.0).grid()
    law = stats.t(5, scale=2 / 5**0.5)
    assert chances @ sds == pytest.approx(law.expect(lb=0, ub=4, conditional=True), rel=1e-3)


def test_the_sampler_agrees_with_a_sum_over_the_whole_grid():
    rng, years = np.random.default_rng(0), 8
    mixing = rng.standard_normal((2 * years, 60))
    information = mixing @ mixing.T / 4
    shared = 0.5 * rng.standard_normal(years)
    score = information @ np.append(shared, 0.6 * shared) + mixing @ rng.standard_normal(60) / 2
    process = balanced(years, SpikeAndSlab(0.3, True), SpikeAndSlab(0.6, True))
    draws = GibbsSampler(process, information, score).sample()[0]

    sds, loadings = SpikeAndSlab.SDS, SpikeAndSlab.SHARED
    slab = sds**3 * (1 + sds**2) ** -3.5
    first, second = (np.append(none, (1 - none) * slab[1:] / slab.sum()) for none in (0.3, 0.6))
    cells, logs = [], []
    for a, b in np.ndindex(len(sds), len(sds)):
        for correlation in np.outer(loadings[3:], loadings).ravel():
            cross = correlation * sds[a] * sds[b]
            prior = np.kron([[sds[a] ** 2, cross], [cross, sds[b] ** 2]], np.eye(years))
            widened = np.eye(2 * years) + prior @ information
            mean = np.linalg.solve(widened, prior @ score)
            logs.append(
                (score @ mean - np.linalg.slogdet(widened)[1]) / 2 + np.log(first[a] * second[b])
            )
            cells.append([sds[a], sds[b], sds[b] == 0, correlation * (cross > 0), *mean[:2]])
    sampled = [
        *draws.sds.T,
        draws.sds[:, 1] == 0,
        draws.shared.prod(axis=1),
        *draws.effects[:, :2, 0].T,
    ]
    exact = np.exp(logs - logsumexp(logs)) @ np.array(cells)
    assert np.mean(sampled, axis=1) == pytest.approx(exact, abs=0.035)
