"""Fitted births in a forecast. All data here are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import histories, refused, row, said

QUICK = {"draws": 2000, "run_length": 1000}
YEARS = np.arange(2000, 2040)
SCORES = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(40) + 0.5) / 40))
RAIN = pd.DataFrame({"year": YEARS, "rain_mm": 600 * np.exp(0.3 * SCORES)})


def annual(paid="by"):
    """No animal outlives a year, so each year's growth is its daughters."""
    cycle = estim.LifeCycle(births=[{paid: "a", "into": "a", "daughters": "fitted"}])
    return estim.VitalRates(cycle, survival={"a": 0 if paid == "by" else 1})


def totals(means, mothers=10_000):
    return pd.DataFrame(
        {"year": YEARS, "young": np.rint(mothers * means).astype(int), "mothers": mothers}
    )


def upper_limit_of_mean(values):
    """That of a normal AR(1) series. Given φ, the mean has Student's t about its estimate by
    generalised least squares, and φ has its prior times the restricted likelihood."""
    n, limits = len(values), np.linspace(0, 1, 1001)
    below = np.zeros(len(limits))
    for phi in np.linspace(-0.89, 0.89, 90):
        precision = np.linalg.inv(phi ** np.abs(np.arange(n)[:, None] - np.arange(n)))
        mean = (precision @ values).sum() / precision.sum()
        squares = (values - mean) @ precision @ (values - mean)
        weight = (np.linalg.det(precision) / precision.sum() / squares ** (n - 1)) ** 0.5
        error = (squares / (n - 1) / precision.sum()) ** 0.5
        below += stats.norm.pdf(phi, 0.15, 0.5) * weight * stats.t.cdf(limits, n - 1, mean, error)
    return np.interp(0.975, below / below[-1], limits)


def test_years_reach_the_forecast_whatever_formula_was_listed():
    logs = 0.4 * SCORES
    forecast = estim.project(annual(), births=estim.fit_births(totals(2 * np.exp(logs))), **QUICK)
    sd = logs.std(ddof=1)
    growth = forecast.log_stochastic_lambda
    assert growth.estimate == pytest.approx(0, abs=0.003)
    assert growth.high == pytest.approx(upper_limit_of_mean(logs), rel=0.12)
    assert forecast.lambda_.estimate == pytest.approx(np.exp(sd**2 / 2), rel=0.01)
    assert row(forecast.year_effects, rate="births").estimate == pytest.approx(sd, rel=0.07)
    assert set(forecast.variance_split().table["source"]) == {"coefficients", "year effects"}


def test_without_year_effects_the_errors_are_those_of_the_counts_and_the_share():
    births = estim.fit_births(
        totals(np.full(40, 2), 10), share_of_daughters={"estimate": 0.5, "se": 0.02}
    )
    forecast = estim.project(annual(), births=births, year_effects="none")
    assert forecast.stochastic is None
    assert forecast.lambda_.estimate == pytest.approx(1)
    assert forecast.lambda_.se == pytest.approx(np.hypot(800**-0.5, 0.04), rel=0.04)
    assert row(forecast.sources, rate="births").source == "fitted to the births"


def test_births_follow_the_simulated_rain():
    births = estim.fit_births(
        totals(2 * (RAIN["rain_mm"] / 600) ** 0.5), formulas="~ log(rain)", rainfall=RAIN
    )
    rain = estim.RainfallModel(mean=np.log(500), variance=0.09)
    forecast = estim.project(annual(), births=births, rainfall=rain, year_effects="none", **QUICK)
    assert forecast.at(rain=150).lambda_.estimate == pytest.approx(0.5, rel=0.002)
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(0.5 * np.log(5 / 6), abs=0.002)
    assert forecast.variance_growth_rate.estimate == pytest.approx(0.25 * 0.09, rel=0.1)
    with refused("needs a rainfall model"):
        estim.project(annual(), births=births)


def test_births_on_entering_are_those_of_the_year_that_ends_the_step():
    rain = estim.RainfallModel(mean=np.log(600), variance=0.09)
    means = 2 * RAIN["rain_mm"].shift(1, fill_value=600) / 600
    births = estim.fit_births(totals(means)[1:], formulas="~ log(lag(rain))", rainfall=RAIN)
    forecast = estim.project(
        annual("on_entering"), births=births, rainfall=rain, year_effects="none", draws=100
    )
    errors = forecast.propagate(
        lambda draw: np.abs(draw.matrices(5).ravel() - 1 - draw.rain(5) / 600).max(), draws=100
    )
    assert errors.summary()["high"][0] < 0.02


def test_mothers_of_many_ages_are_averaged_and_not_held_at_their_mean_age():
    rng = np.random.default_rng(0)
    age = rng.integers(2, 20, 2000)
    young = rng.poisson(3 * np.exp(-(((age - 10) / 6) ** 2)))
    table = pd.DataFrame({"year": rng.choice(YEARS[:5], 2000), "age": age, "young": young})
    births = estim.fit_births(table, formulas="~ age + I(age^2)")
    forecast = estim.project(annual(), births=births, year_effects="none", draws=100)
    assert forecast.lambda_.estimate == pytest.approx(young.mean() / 2, rel=0.01)


def test_births_that_do_not_match_the_life_cycle_are_refused():
    table = totals(np.full(40, 2)).assign(stage="b")
    with refused('"b" is not a stage'):
        estim.project(annual(), births=estim.fit_births(table))
    with refused("no fitted births"):
        estim.project(annual())


@pytest.mark.ci
def test_a_study_forecasts_from_histories_births_and_a_typed_rate(tmp_path, no_figures):
    data = simulate_histories(
        ["adult"],
        marked=np.full((8, 1), 50),
        survival=0.7,
        transition=[[1]],
        resighting=0.8,
        first_occasion=2005,
        seed=1,
    )
    animal, occasion = np.nonzero(data.codes > 0)
    sightings = pd.DataFrame({"animal": animal, "year": 2005 + occasion, "stage": "adult"})
    sightings.to_csv(tmp_path / "sightings.csv", index=False)
    totals(2 * (RAIN["rain_mm"] / 600) ** 0.5, 50).to_csv(tmp_path / "nests.csv", index=False)
    RAIN.to_csv(tmp_path / "rain.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        histories.file = "sightings.csv"
        rainfall = { file = "rain.csv", orders = [[0, 0, 0]] }
        births = { file = "nests.csv", formulas = ["~ 1", "~ log(rain)"] }
        models = { survival = "~ 1", resighting = "~ 1" }
        [life_cycle]
        moves = { young = ["adult"], adult = ["adult"] }
        births = [{ on_entering = "adult", into = "young", daughters = "fitted" }]
        [population]
        survival = { young = { estimate = 0.3, se = 0.05, sd_between_years = 0.08 } }
        draws = 200
        run_length = 1000
        initial = 100
        runs = 200
        plans = [{ animals = 2 }]
    """)
    results = estim.run_study(tmp_path / "study.toml", out=tmp_path / "out")
    document = json.loads((tmp_path / "out" / "results.json").read_text(encoding="utf-8"))
    young, adult, daughters = (rate["estimate"] for rate in document["population"]["sources"])
    assert daughters == pytest.approx((RAIN["rain_mm"].mean() / 600) ** 0.5, rel=0.01)
    assert document["population"]["lambda"]["estimate"] == pytest.approx(adult + young * daughters)
    assert document["births"]["models"][0]["formula"] == "~ log(rain)"
    assert {"response", "by_year", "risk", "study_plans"} <= set(results.projections[None].parts)
    assert not said(results.population, "Births are taken as known")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "do not show that rain has any effect" not in page


def test_study_years_without_rain_are_named():
    cycle = estim.LifeCycle(births=[{"by": "1", "into": "1", "daughters": "fitted"}])
    data = histories({"1101": 9, "1011": 7, "0111": 8, "1100": 9, "0100": 5}, first_occasion=1998)
    models = estim.fit_models(data, life_cycle=cycle, survival="~ trend", goodness_of_fit=False)
    births = estim.fit_births(totals(RAIN["rain_mm"] / 600), formulas="~ rain", rainfall=RAIN)
    rain = estim.RainfallModel(mean=np.log(600), variance=0.09)
    forecast = estim.project(models, births=births, rainfall=rain, year_effects="none", draws=100)
    assert said(forecast, "that of 1998, 1999 is missing")


def test_the_small_noise_approximation_is_about_the_mean_of_the_simulated_years():
    births = estim.fit_births(
        totals(2 * RAIN["rain_mm"] / 600), formulas="~ log(rain)", rainfall=RAIN
    )
    rain = estim.RainfallModel(mean=np.log(400), variance=0.02)
    forecast = estim.project(annual(), births=births, rainfall=rain, year_effects="none", **QUICK)
    assert forecast.stochastic.tuljapurkar == pytest.approx(np.log(2 / 3), abs=0.003)
