"""The state-space models of counts, the counts that they predict, and their hindcasts."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import estim
from estim.counts import state_space
from estim.counts.hindcast import interval_score, random_walk
from estim.counts.state_space import MODELS, Draws, ModelAverage, Parameters, kalman_filter
from estim.inference.estimates import BAND_LEVELS
from tests.counts import worlds
from tests.support import refused, said


@pytest.fixture(scope="module")
def trend():
    return estim.fit_counts(worlds.counts())


def exact_filter(logs, parameters, is_extreme):
    """statsmodels' filter, given which steps were extreme. It goes on from the first count."""
    process, counting, equilibrium, trend, b, rho, chance = np.ravel(parameters)
    ordinary = np.zeros((3, 3))
    ordinary[:2, :2] = process**2
    ordinary[0, 0] += equilibrium**2
    factors = np.where([*is_extreme, False], state_space.EXTREME_VARIANCE, 1)
    steps = ordinary[..., None] * factors
    steps[2, 2] = trend**2 * (1 - rho**2)
    yearly = process**2 * (1 + chance * (state_space.EXTREME_VARIANCE - 1))
    first = np.diag([counting**2, yearly / (1 - (1 - b) ** 2) if b else 0, trend**2])
    theirs = KalmanFilter(1, 3, design=[1, 0, 0], obs_cov=[[counting**2]], selection=np.eye(3))
    theirs.bind(np.append(np.nan, logs[1:]))
    theirs["transition"], theirs["state_cov"] = [[1, -b, 1], [0, 1 - b, 0], [0, 0, rho]], steps
    theirs.initialize_known([logs[0], 0, 0], first)
    return theirs.filter()


@settings(max_examples=25)
@given(st.sampled_from(MODELS), st.integers(0, 10**6))
def test_without_extreme_years_the_filter_is_that_of_statsmodels(model, seed):
    rng = np.random.default_rng(seed)
    parameters = model.parameters(rng.standard_normal((1, 6)))._replace(extreme_chance=np.zeros(1))
    logs = rng.normal(3, 0.3, 12)
    logs[rng.integers(1, 11, 3)] = np.nan
    ours, theirs = kalman_filter(logs, parameters), exact_filter(logs, parameters, [False] * 11)
    assert ours.log_likelihood[0] == pytest.approx(theirs.llf)
    assert ours.mean[:, 0] == pytest.approx(theirs.filtered_state[:, -1])
    assert ours.covariance[..., 0] == pytest.approx(theirs.filtered_state_cov[..., -1], abs=1e-12)


def test_with_extreme_years_the_filter_is_near_the_sum_over_all_their_patterns():
    parameters = MODELS[4].parameters(np.zeros((1, 6)))
    logs, chance = np.log([100, 110, 95, 35, 45, 50, 62]), state_space.EXTREME_CHANCE
    log_weights, states = [], []
    for is_extreme in product([False, True], repeat=6):
        exact = exact_filter(logs, parameters, is_extreme)
        log_weights.append(exact.llf + stats.bernoulli.logpmf(is_extreme, chance).sum())
        states.append(exact.filtered_state[:, -1])
    ours, total = kalman_filter(logs, parameters), logsumexp(log_weights)
    assert total - log_weights[0] > 3  # The crash is far likelier as an extreme year.
    assert ours.log_likelihood[0] == pytest.approx(total, abs=0.02)
    assert ours.mean[:, 0] == pytest.approx(np.exp(log_weights - total) @ states, abs=0.002)


def test_simulated_counts_have_the_mean_and_variance_that_statsmodels_forecasts():
    one = MODELS[4].parameters(np.zeros((1, 6)))._replace(extreme_chance=np.zeros(1))
    logs, rng = np.log([50, 60, 55, 70, 90, 140]), np.random.default_rng(0)
    many = one.take(np.zeros(20_000, dtype=int))
    future = Draws.of(many, kalman_filter(logs, many), rng).log_counts(15, rng)
    theirs = exact_filter(np.append(logs, [np.nan] * 15), one, [False] * 20)
    assert future.mean(axis=0) == pytest.approx(theirs.forecasts[0, 6:], abs=0.015)
    assert future.var(axis=0) == pytest.approx(theirs.forecasts_error_cov[0, 0, 6:], rel=0.04)


def test_simulated_years_are_extreme_as_often_as_the_filter_takes_them_to_be():
    walk = MODELS[0].parameters(np.zeros((1, 6)))
    scores = np.random.default_rng(0).standard_normal((4, 1, 200_000))
    steps = Draws(walk, *np.zeros((3, 1))).log_growth(scores) / walk.process_sd
    beyond = 0.98 * 2 * stats.norm.sf(4) + 0.02 * 2 * stats.norm.sf(4 / 3)
    assert np.mean(abs(steps) > 4) == pytest.approx(beyond, rel=0.1)


def test_the_weights_of_the_models_are_those_of_plain_sampling_from_the_priors():
    logs = np.log(worlds.counts(10, growth=-0.08)["count"].to_numpy())
    rng = np.random.default_rng(1)
    table = ModelAverage(logs, rng).table.set_index("model")
    plain = []
    for model in MODELS:
        filtered = kalman_filter(logs, model.parameters(rng.standard_normal((20_000, 6))))
        plain.append(model.prior_chance * np.exp(filtered.log_likelihood).mean())
    weights = table["weight"][[model.name for model in MODELS]]
    assert weights.tolist() == pytest.approx(plain / np.sum(plain), rel=0.1)


def test_the_draws_of_the_trend_itself_have_its_growth_and_its_last_size(trend):
    draws, last = trend.draws(4000, np.random.default_rng(0)), trend.table.iloc[-1]
    assert isinstance(draws.parameters, Parameters)
    limits = np.exp(np.quantile([draws.trend, draws.log_size], [0.025, 0.975], axis=1))
    assert limits[:, 0] == pytest.approx([trend.growth.low, trend.growth.high], abs=0.003)
    assert limits[:, 1] == pytest.approx([last["size_low"], last["size_high"]], rel=0.02)


def test_a_prediction_has_a_row_for_each_year_however_many_follow(trend):
    table = trend.predict()
    assert table["year"].tolist() == list(range(2010, 2020))
    ordered = table[["low", "lower_quartile", "median", "upper_quartile", "high"]]
    assert (np.diff(ordered, axis=1) > 0).all()
    assert (np.diff(table["high"] / table["low"]) > 0).all()
    pd.testing.assert_frame_equal(trend.predict(years=3), table[:3])


def test_a_steady_decline_is_expected_to_go_on_but_a_passing_dip_is_not():
    falling = worlds.counts(growth=-0.06, sd=0.03)
    after = estim.fit_counts(falling).predict().iloc[-1]
    assert after["upper_quartile"] < 0.9 * falling["count"].iloc[-1]
    level = np.append(400 * np.exp(np.random.default_rng(0).normal(0, 0.3, 29)), 200).round()
    after = estim.fit_counts(falling.assign(count=level)).predict().iloc[-1]
    assert 1.2 * 200 < after["median"] < 400


def test_zeros_and_gaps_are_ordinary_and_an_index_has_no_unit():
    counts = pd.DataFrame(
        {"year": [*range(1990, 1998), 2003], "count": [3, 0, 1, 4, 0, 0, 2, 5, 0]}
    )
    table = estim.fit_counts(counts).predict()
    assert table["year"][0] == 2004
    assert (table["low"] < 0.5).all() and (table["high"] > 2).all()
    whole = worlds.counts(10)
    index = estim.fit_counts(whole.assign(count=whole["count"] / 12345)).predict()
    assert 12345 * index["median"].to_numpy() == pytest.approx(
        estim.fit_counts(whole).predict()["median"], rel=1e-6
    )


def test_too_few_counts_are_refused_with_the_number_needed(trend):
    with refused("8 years or more", "there are 7"):
        estim.fit_counts(worlds.counts(7)).predict()
    with refused("leaves 7 counts", "8 are needed", "Hold out 22 or fewer"):
        trend.hindcast(23)
    with refused("The 8 counts are too few for any hindcast"):
        estim.fit_counts(worlds.counts(8)).hindcast(1)
    with refused("years is 0"):
        trend.predict(0)


def test_a_hindcast_is_the_prediction_from_the_earlier_counts_whatever_followed():
    counts = worlds.counts(20).drop([9, 14])  # The last year that is known has no count.
    hindcast = estim.fit_counts(counts).hindcast(10)
    earlier = estim.fit_counts(counts[:9]).predict(11)[1:].reset_index(drop=True)
    pd.testing.assert_frame_equal(hindcast.table[earlier.columns], earlier)
    assert hindcast.table["count"].isna().tolist() == [year == 4 for year in range(10)]
    held = len(hindcast.table.query("low <= count <= high"))
    assert (hindcast.last_year, hindcast.coverage) == (1989, held / 9)
    assert f"held {held} of 9 later counts" in hindcast.headline()

    counts.loc[10:, "count"] //= 20
    crashed = estim.fit_counts(counts).hindcast(10)
    pd.testing.assert_frame_equal(crashed.table[earlier.columns], earlier)
    assert crashed.coverage == 0
    assert said(crashed, "9 of the 9 later counts fell outside")


def test_no_change_is_a_t_distribution_and_the_score_is_the_weighted_interval_score():
    known = estim.read_counts(pd.DataFrame({"year": [2001, 2002, 2003, 2007], "n": [8, 16, 8, 32]}))
    band = random_walk(known, np.array([2016]))
    levels = list(BAND_LEVELS.values())
    expected = stats.t.ppf(levels, 3, np.log(32), 3 * np.log(2))
    assert np.log(list(band.values())).ravel() == pytest.approx(expected)
    # Equation 1 of Bracher et al. (2021), for a truth of 3 above the 50% interval.
    band = dict(zip(BAND_LEVELS, [0, -4, 5, -1, 2], strict=True))
    expected = (3 / 2 + 0.025 * 9 + 0.25 * (3 + 4 * 1)) / 2.5
    assert interval_score(band, np.array([3.0])) == pytest.approx([expected])
