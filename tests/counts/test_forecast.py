"""A forecast from counts alone, through the machinery of every other forecast."""

import pickle

import numpy as np
import pytest
from scipy import stats

import estim
from tests.counts import worlds
from tests.support import refused, row, said

_QUANTILES = ["low", "lower_quartile", "median", "upper_quartile", "high"]


@pytest.fixture(scope="module")
def trend():
    return estim.fit_counts(worlds.counts(20, growth=-0.04))


@pytest.fixture(scope="module")
def forecast(trend):
    return estim.project(trend, draws=5000)


def test_the_futures_are_the_predicted_counts_without_their_error(trend, forecast):
    risk, rng = forecast.risk(years=10), np.random.default_rng(0)
    assert risk.table["year"].tolist() == list(range(1999, 2010))
    errors = trend.average.draws(5000, rng).parameters.counting_sd * rng.standard_normal(5000)
    counts = risk.trajectories[1:] * np.exp(errors)
    found = counts.quantile([0.025, 0.25, 0.5, 0.75, 0.975], axis=1).T.to_numpy()
    predicted = trend.predict()[_QUANTILES].to_numpy()
    width = np.log(predicted[:, [-1]] / predicted[:, [0]])
    assert np.abs(np.log(found / predicted) / width).max() < 0.04


def test_a_typed_start_scales_the_same_futures(forecast):
    own, typed = (
        forecast.risk(start, years=5, runs=100).trajectories for start in ("estimated", 50)
    )
    assert typed.to_numpy() == pytest.approx(50 * (own / own.iloc[0]).to_numpy())


def test_actions_come_on_top_of_each_future_and_are_not_made_up_for(forecast):
    options = {
        "better": {"changes": [{"rate": "growth", "factor": 1.1, "until": 2001}]},
        "disaster": {"catastrophes": [{"chance": 1, "survival": 0.9}]},
        "hunted": {"hunting": 0.05},
        "quota": {"harvest": {"quota": 3}, "releases": [{"year": 2001, "animals": 20}]},
    }
    scenarios = forecast.scenarios(options, years=6, runs=100)
    sizes = {name: scenarios[name].trajectories.to_numpy() for name in scenarios}
    usual, years = sizes["no change"], np.arange(7)[:, None]
    assert sizes["better"] == pytest.approx(usual * 1.1 ** years.clip(max=3))
    assert sizes["disaster"] == pytest.approx(usual * 0.9**years)
    hunted = taken = usual[0]
    for year, growth in enumerate(usual[1:] / usual[:-1], 2000):
        hunted, taken = hunted * (growth - 0.05), taken * growth + 20 * (year == 2001) - 3
    assert sizes["hunted"][-1] == pytest.approx(hunted)
    assert sizes["quota"][-1] == pytest.approx(taken)
    assert scenarios.table["log_stochastic_lambda"].isna().all()
    assert said(scenarios, "never made up for")


def test_the_trend_goes_on_as_a_random_walk_with_an_uncertain_drift(trend, forecast):
    futures = forecast.continued_trend(years=30)
    logs = np.log(futures.trajectories)
    change = logs.iloc[-1] - logs.iloc[0]
    drift, process = np.log(trend.growth.estimate), trend.process_sd
    assert change.median() == pytest.approx(30 * drift, abs=0.1)
    spread = np.sqrt(30 * process.estimate**2 + (30 * trend.growth.se / trend.growth.estimate) ** 2)
    assert stats.iqr(change, scale="normal") == pytest.approx(spread, rel=0.15)
    assert futures.table["median"].iloc[-1] < 0.7 * futures.baseline.table["median"].iloc[-1]
    assert futures.headline().startswith("If the trend in the counts goes on")


def test_the_trend_that_goes_on_has_the_effects_of_the_forecast(trend):
    plain, struck = (
        estim.project(trend, draws=100, catastrophes=rows).continued_trend(years=2, runs=100)
        for rows in ([], [{"chance": 1, "survival": 0.5}])
    )
    assert struck.table["median"].tolist() == pytest.approx(plain.table["median"] * [1, 0.5, 0.25])


def test_the_red_list_takes_the_counts_as_the_mature_animals_of_both_sexes(trend, forecast):
    listing = forecast.red_list(generation_length=4, runs=1000)
    assert listing.mature_animals.estimate == pytest.approx(trend.counts.totals[-1], rel=0.05)
    sizes = forecast.risk(years=100, runs=1000).trajectories
    assert listing.reduction.estimate == pytest.approx(
        (1 - sizes.loc[2011] / sizes.iloc[0]).median()
    )
    assert row(listing.table, criterion="D")["category"] == "EN"
    assert said(listing, "If they are pairs")


def test_it_propagates_pickles_and_shows_itself(forecast):
    found = forecast.propagate(lambda draw: draw.matrices(3).prod(), draws=200).draws.iloc[:, 0]
    sizes = forecast.risk(years=3).trajectories
    assert stats.ks_2samp(found, sizes.iloc[-1] / sizes.iloc[0]).pvalue > 0.01
    again = pickle.loads(pickle.dumps(forecast))
    assert repr(again) == repr(forecast)
    assert "the typical future has" in repr(forecast)
    assert forecast.models["weight"].sum() == pytest.approx(1)
    assert np.isnan(forecast.generation_time.estimate)
    assert forecast.log_stochastic_lambda is None


@pytest.mark.slow
def test_its_results_are_saved_and_loaded(trend, forecast, tmp_path):
    for result in (forecast, forecast.risk(years=3, runs=100), trend.hindcast(5)):
        estim.save(result, tmp_path / "saved")
        assert repr(estim.load(tmp_path / "saved")) == repr(result)
        (tmp_path / "saved").unlink()
    assert list(forecast.to_xarray()) == ["lambda"]
    assert forecast.risk(years=3, runs=100).to_xarray()["animals"].shape == (100, 4, 1)


def test_counts_that_end_in_zeros_have_a_risk():
    counts = worlds.counts(10).assign(count=[6, 4, 5, 2, 3, 0, 1, 0, 0, 0])
    risk = estim.project(estim.fit_counts(counts), draws=100).risk(years=5, runs=100)
    assert risk.quasi_extinction.estimate > 0.9
    assert said(risk, "already below the threshold")


def test_counts_that_a_model_made_have_a_caution(forecast):
    smooth = worlds.counts(10, growth=-0.05, sd=0.001)
    assert said(estim.project(estim.fit_counts(smooth), draws=100), "far too narrow")
    assert not said(forecast, "far too narrow")


def test_what_needs_vital_rates_is_refused(trend, forecast):
    change = {"rate": "survival", "add": 0.1}
    calls = {
        "compare quotas as scenarios": lambda: forecast.quota(100),
        "no vital rates": lambda: forecast.sensitivities,
        "Add generation_length": lambda: forecast.red_list(runs=100),
        "Choose from: growth": lambda: forecast.risk(changes=[change]),
        "Give the risk to reach": lambda: forecast.enough(change | {"rate": "growth"}),
        "counts has none": lambda: forecast.risk(catastrophes=[{"chance": 0.1, "births": 0}]),
        "Remove parameter_draws": lambda: forecast.risk(parameter_draws=False),
        "Give one from vital rates": lambda: trend.compare(forecast),
        "Remove offspring": lambda: forecast.risk(offspring="single"),
        "Remove regulation": lambda: estim.project(trend, regulation={"capacity": 9}),
        "fitted rates only": lambda: estim.project(trend, survival={"all": 0.9}),
        "8 years or more": lambda: estim.project(estim.fit_counts(worlds.counts(7))),
    }
    for words, call in calls.items():
        with refused(words):
            call()
