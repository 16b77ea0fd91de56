"""The process of good and bad years, its draws, and the sampler of its posterior."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag, toeplitz
from scipy.special import softmax

from estim.glmm.posterior import GibbsSampler, YearEvidence, sample_joined
from estim.glmm.years import (
    AUTOCORRELATION,
    SDS,
    SHARED,
    CommonYears,
    HalfT,
    SpikeAndSlab,
    YearDraws,
    weights_of_mean,
)

TWO_SDS, TWO_SHARED = np.array([[0.5, 1.0]]), np.array([[0.8, -0.5]])
WITHIN_YEAR = np.array([[0.25, -0.2], [-0.2, 1.0]])


def among_years(autocorrelation, years):
    return toeplitz(autocorrelation ** np.arange(years))


def test_simulated_years_have_the_covariance_of_the_process():
    rng, years = np.random.default_rng(0), 5000
    factor = rng.multivariate_normal(np.zeros(3), among_years(0.6, 3), years)
    parts = (part.repeat(years, axis=0) for part in (TWO_SDS, TWO_SHARED, np.zeros((1, 3, 2))))
    draws = YearDraws.of(*parts, None, np.full(years, 0.6), factor)
    effects = np.array([draws.simulate(row, rng).T.ravel() for row in range(years)])
    assert np.cov(effects.T) == pytest.approx(np.kron(WITHIN_YEAR, among_years(0.6, 3)), abs=0.05)
    assert np.corrcoef(effects[:, :3].mean(axis=1), factor.mean(axis=1))[0, 1] < -0.7


def test_the_slopes_of_future_years_give_the_outcomes_that_covariance():
    loadings = np.array([[1.0, 1, 0], [0, 1, 1]])
    draws = YearDraws.of(TWO_SDS, TWO_SHARED, np.ones((1, 4, 2)), loadings)
    (slopes,), expected = draws.slopes(np.arange(1)), loadings.T @ WITHIN_YEAR @ loadings
    assert slopes.T @ slopes == pytest.approx(expected)
    assert draws.outcome_sds(np.arange(1))[0] ** 2 == pytest.approx(expected.diagonal())
    second = draws.take(np.zeros(3, int)).of_series(1, loadings[1:])
    assert (draws.scores, second.scores) == ([0, 1, 2], [0, 2])
    assert second.in_study_years(slice(None)) == pytest.approx(np.tile([0, 1, 1], (3, 4, 1)))


@pytest.mark.parametrize(
    ("start", "latest", "kept"), [(2003, 2, 0.5), (2005, 2, 0.125), (2001, 0, 0.5), (2000, 0, 0)]
)
def test_a_future_goes_on_from_the_latest_year_before_it(start, latest, kept):
    effects = np.arange(1.0, 7).reshape(1, 3, 2)
    draws = YearDraws.of(TWO_SDS, TWO_SHARED, effects, None, np.array([0.5]))
    memory = replace(draws, first_year=2000).memory(slice(None), start)
    assert memory.means[0] @ draws.slopes(slice(None))[0] == pytest.approx(
        kept * effects[0, latest]
    )
    assert memory.spread**2 == pytest.approx(1 - kept**2)


@pytest.mark.parametrize("years", [1, 2, 9])
def test_the_weights_of_a_mean_are_those_of_generalised_least_squares(years):
    for autocorrelation in (-0.4, 0.0, 0.6):
        expected = np.linalg.inv(among_years(autocorrelation, years)).sum(axis=1)
        assert weights_of_mean(np.array(autocorrelation), years) == pytest.approx(expected)


def test_the_grids_of_the_half_t_prior_follow_scipys_density():
    sds, chances = HalfT(2.0).grid()
    law = stats.t(5, scale=2 / 5**0.5)
    assert chances @ sds == pytest.approx(law.expect(lb=0, ub=4, conditional=True), rel=1e-3)
    on_common_grid = HalfT(2.0).chances() @ SDS
    assert on_common_grid == pytest.approx(law.expect(lb=0, ub=3.35, conditional=True), rel=0.01)


@cache
def two_studies():
    """Evidence on two series in runs that they share, from years that overlap, with their means
    integrated out; and by a sum over the whole grid, the posterior means of some `figures`."""
    rng, years = np.random.default_rng(3), np.arange(2000, 2014)
    truth = np.kron([[0.25, 0.16], [0.16, 0.16]], among_years(0.6, len(years)))
    effects = (np.linalg.cholesky(truth) @ rng.standard_normal(len(truth))).reshape(2, -1)
    parts, evidence = (np.r_[0:5, 6:12], np.r_[2:14]), []
    for own, part, prior in zip(
        effects, parts, (SpikeAndSlab(0.3, 0.5, True), HalfT(1.0)), strict=True
    ):
        information = 30 * (np.eye(len(part)) - 1 / len(part))
        score = information @ (own[part] + rng.standard_normal(len(part)) / 30**0.5)
        evidence.append(YearEvidence(information, score, [prior], years[part]))
    seen = np.append(parts[0], len(years) + parts[1])
    information = block_diag(*(each.information for each in evidence))
    score = np.concatenate([each.score for each in evidence])
    correlations, ways = np.unique(np.outer(SHARED, SHARED), return_counts=True)
    cells, logs = [], []
    first, second = (each.priors[0].chances() for each in evidence)
    for a, b in product(np.flatnonzero(first > 1e-3), np.flatnonzero(second > 0.02)):
        cross = correlations * SDS[a] * SDS[b]
        within = np.array([[[SDS[a] ** 2, each], [each, SDS[b] ** 2]] for each in cross])
        for phi, chance in zip(*AUTOCORRELATION.grid(), strict=True):
            prior = np.kron(within, among_years(phi, len(years)))[..., seen]
            widened = np.eye(len(seen)) + information @ prior[:, seen]
            mean = (prior @ np.linalg.solve(widened, score[:, None]))[..., 0]
            evidence_of = (mean[:, seen] @ score - np.linalg.slogdet(widened)[1]) / 2
            logs.append(evidence_of + np.log(first[a] * second[b] * chance * ways))
            figures = SDS[a], SDS[b], phi, correlations * (cross != 0), *mean[:, [5, 13, 27]].T
            cells.append(np.column_stack(np.broadcast_arrays(*figures)))
    return evidence, softmax(np.hstack(logs)) @ np.vstack(cells)


def figures(first, second):
    """The means of both SDs, of φ, of the correlation, and of effects in a gap and at the end."""
    correlation = first.shared[first.rows, 0] * second.shared[second.rows, -1]
    sds = first.sds[first.rows, 0], second.sds[second.rows, -1]
    effects = *first.effects[first.rows][:, [5, 13], 0].T, second.effects[second.rows, 13, -1]
    return np.mean([*sds, first.autocorrelation[first.rows], correlation, *effects], axis=1)


def test_the_sampler_agrees_with_a_sum_over_the_whole_grid():
    evidence, exact = two_studies()
    draws, point = GibbsSampler(*evidence).sample()
    assert figures(draws, draws) == pytest.approx(exact, abs=0.035)
    assert figures(point, point) == pytest.approx(exact, abs=0.08)


def test_the_level_of_the_years_varies_as_in_the_prior():
    """The data say nothing of it, so it is standard normal once it is divided by its prior SD."""
    draws = GibbsSampler(*two_studies()[0]).sample()[0]
    weights = weights_of_mean(draws.autocorrelation, draws.factor.shape[1])
    levels = (weights * draws.factor).sum(axis=1) / np.sqrt(weights.sum(axis=1))
    assert levels.std() == pytest.approx(1, abs=0.05)


def test_a_series_that_joins_the_common_years_has_that_same_posterior():
    evidence, exact = two_studies()
    draws, point = GibbsSampler(*evidence).sample()
    parts = (
        np.concatenate([getattr(point, name), getattr(draws, name)[draws.rows]])
        for name in ("autocorrelation", "factor", "shared")
    )
    common = CommonYears(*parts, draws.first_year, point.shared[0, -1])
    joined, estimate = sample_joined(evidence[1], common, np.random.default_rng(1))
    assert figures(draws, joined) == pytest.approx(exact, abs=0.035)
    assert figures(point, estimate) == pytest.approx(exact, abs=0.08)
