"""Futures of whole animals, scenarios, and the split of their variance."""

from math import log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import estim
from estim.forecast.effects.ordered import NO_EFFECTS
from estim.forecast.effects.stepping import Course, follow_animals
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.variance_split import shapley
from estim.vital_rates import RateSeries
from tests.support import (
    CERTAIN,
    SIFAKA,
    SURVIVAL,
    TRANSITION,
    fit_sifaka,
    histories,
    project_without_years,
    refused,
    row,
    said,
)


def one_stage(survival, daughters):
    cycle = estim.LifeCycle(births=[{"by": "a", "into": "a", "daughters": daughters}])
    return estim.project(estim.VitalRates(cycle, survival={"a": survival}))


@pytest.fixture(scope="module")
def rainy():
    rain = estim.RainfallModel(mean=6.4, ar=[0.2], variance=0.1)
    return project_without_years(
        fit_sifaka(survival="~ state + lag(rain)"), rainfall=rain, draws=200, run_length=2000
    )


def test_simulated_animals_survive_and_then_mature():
    cycle = estim.LifeCycle(moves={"young": ["young", "adult"], "adult": ["adult"]})
    rates = (np.tile(rate, (4000, 1, 1)) for rate in ([0.8, 0.8], [0.75, 0.25, 1], np.zeros(0)))
    course, rng = (
        Course(RateSeries(cycle, *rates), None, MeanConditions()),
        np.random.default_rng(1),
    )
    counts = follow_animals(course, np.array([1000, 0]), 1, NO_EFFECTS, "poisson", rng)
    assert list(counts[:, 1].mean(axis=0)) == pytest.approx([600, 200], abs=0.8)
    assert list(counts[:, 1].var(axis=0)) == pytest.approx([240, 160], rel=0.08)


@pytest.mark.parametrize("offspring", ["poisson", "single"])
def test_the_mean_of_the_futures_is_the_projection(offspring):
    forecast = estim.project(estim.VitalRates(SIFAKA, survival=SURVIVAL, transition=TRANSITION))
    risk = forecast.risk({4: 100}, years=10, offspring=offspring)
    expected = [np.linalg.matrix_power(forecast.matrix, t)[:, 3].sum() * 100 for t in range(11)]
    assert list(risk.table["mean"]) == pytest.approx(expected, rel=0.005)
    assert list(risk.transient["size"]) == pytest.approx(expected[:-1])
    late = np.linalg.matrix_power(forecast.matrix / forecast.lambda_.estimate, 300)[:, 3].sum()
    assert risk.inertia.estimate == pytest.approx(late)


def test_risks_of_a_pure_death_process_are_binomial():
    risk = one_stage(0.9, 0).risk(20, years=10, threshold=6, runs=20_000)
    expected = binom.cdf(5, 20, 0.9 ** np.arange(11))
    assert list(risk.table["quasi_extinction"]) == pytest.approx(expected, abs=0.01)
    assert risk.expected_minimum.estimate == pytest.approx(20 * 0.9**10, abs=0.05)
    assert risk.table["decline"][1] == pytest.approx(1 - 0.9**20, abs=0.008)


def test_extinction_follows_the_branching_process():
    chance = 0.0
    for _ in range(30):
        chance = (0.3 + 0.7 * chance) * np.exp(0.4 * (chance - 1))
    found = one_stage(0.7, 0.4).risk(2, years=30, runs=20_000).quasi_extinction
    assert abs(found.estimate - chance**2) < 3.5 * found.se


def test_uncertain_rates_widen_the_futures(rainy):
    drawn, held = (
        rainy.risk(5000, parameter_draws=drawn, runs=1000).table.iloc[-1] for drawn in (True, False)
    )
    assert log(drawn.high / drawn.low) > 2 * log(held.high / held.low)


def test_a_catastrophe_costs_its_chance_times_its_log(rainy):
    blow = {"catastrophe_chance": 0.1, "catastrophe_survival": 0.5}
    table = rainy.scenarios({"same": {"mean_factor": 1}, "blow": blow}, runs=200).table
    assert row(table, scenario="blow").change == pytest.approx(0.1 * log(0.5), abs=0.001)
    assert (
        row(table, scenario="same")
        .drop("scenario")
        .equals(row(table, scenario="no change").drop("scenario"))
    )


@pytest.mark.parametrize(
    ("change", "mean", "ar", "variance"),
    [
        ({"mean_factor": 0.8}, 6.4 + log(0.8), 0.2, 0.1),
        ({"drought_chance": 1, "drought_factor": 0.8}, 6.4 + log(0.8), 0.2, 0.1),
        ({"variance_factor": 3}, 6.4, 0.2, 0.3),
        ({"autocorrelation": 0.8}, 6.4, 0.8, 0.1 / 0.96 * 0.36),
    ],
)
def test_a_scenario_is_the_rainfall_model_that_it_describes(rainy, change, mean, ar, variance):
    rain = estim.RainfallModel(mean=mean, ar=ar, variance=variance)
    same = project_without_years(
        fit_sifaka(survival="~ state + lag(rain)"), rainfall=rain, draws=100, run_length=2000
    )
    found = rainy.scenarios({"x": change}, runs=100).table["log_stochastic_lambda"][1]
    assert found == pytest.approx(same.log_stochastic_lambda.estimate, abs=2e-5)


def test_the_variance_curve_starts_at_constant_rain_and_a_trend_has_no_long_run(rainy):
    start = rainy.variance_response([0, 1]).table["log_stochastic_lambda"][0]
    assert start == pytest.approx(log(rainy.at(rain=np.exp(6.4)).lambda_.estimate), abs=1e-8)
    found = rainy.scenarios({"drying": {"trend": -0.01}}, runs=500)
    assert found.table["size_ratio"][1] < found.table["size_ratio"][0]
    assert said(found, "no log λs")


def test_a_life_table_response_finds_the_rate_that_changed():
    def growth(**changes):
        return project_without_years(
            estim.VitalRates(
                SIFAKA,
                survival=SURVIVAL | {int(k[1]): v for k, v in changes.items()},
                transition=TRANSITION,
            )
        )

    found = growth().life_table_response(growth(s3=0.85, s5=0.9))
    parts = found.table["contribution"]
    assert list(np.sign(parts)) == [0, 0, -1, 0, 1, 0, 0, 0, 0]
    assert parts.sum() == pytest.approx(found.difference.estimate, abs=2e-5)


def test_shapley_effects_share_an_interaction_evenly():
    a, b, c = np.random.default_rng(1).standard_normal((3, 2, 200_000))
    outputs = 2 * a[:, None, None] + b[None, :, None] * c[None, None] + c[None, None]
    assert list(shapley(outputs)) == pytest.approx([4, 0.5, 1.5], rel=0.02)


def test_the_split_recovers_known_shares_of_weather_and_demographic_chance():
    # With births alone, each year adds var(log m) and, by Poisson chance, about 1 / (N m).
    matrices = estim.read_matrix({"good": [[1.02]], "bad": [[1 / 1.02]]})
    forecast = estim.project(matrices, environment={"good": 0.5, "bad": 0.5})
    table = forecast.variance_split(initial=5000, years=10, runs=20_000).table
    assert list(table["source"]) == ["weather", "demographic chance"]
    assert list(table["variance"]) == pytest.approx([10 * log(1.02) ** 2, 10 / 5000], rel=0.05)


def test_the_split_recovers_known_shares_of_the_coefficients():
    # Here λ = √(s₁s₂), and the survivals are independent binomials with var log s = q / (ns).
    cycle = estim.LifeCycle(moves={1: [2], 2: [1]}, births=[{"by": 1, "into": 2, "daughters": 0}])
    data = histories({"12": 1600, "10": 400, "21": 1000, "20": 1000})
    forecast = project_without_years(estim.fit_models(data, life_cycle=cycle, fixed=CERTAIN))
    table = forecast.variance_split(years=20, runs=20_000).table
    assert list(table["variance"]) == pytest.approx([100 * 0.2 / 1600, 100 * 0.5 / 1000], rel=0.08)
    assert list(table["share"]) == pytest.approx([0.2, 0.8], abs=0.015)


def test_the_split_finds_model_choice():
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0}])
    frame = {"ch": ["11", "10"] * 2, "freq": [270, 230, 250, 250], "sex": [*"ffmm"]}
    data = estim.read_histories(pd.DataFrame(frame))
    models = estim.fit_models(data, life_cycle=cycle, fixed=CERTAIN, survival=["~ 1", "~ sex"])
    w = models.table["weight"].to_numpy()
    fits = [fit.rates.query("rate == 'survival'").iloc[0] for fit in models]
    between = w.prod() * log(fits[0].estimate / fits[1].estimate) ** 2
    within = w @ [(fit.se / fit.estimate) ** 2 for fit in fits]
    table = project_without_years(models, group="f").variance_split(years=5).table
    assert row(table, source="model choice").share == pytest.approx(
        between / (between + within), abs=0.03
    )


def test_plans_scale_as_binomial_errors_do():
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
    forecast = project_without_years(
        estim.fit_models(histories({"11": 750, "10": 250}), life_cycle=cycle, fixed=CERTAIN)
    )
    table = forecast.study_plans([{"animals": 4}, {"more_years": 1}]).table
    # One more year releases the 750 survivors again.
    expected = [sqrt(0.1875 / n) for n in (1000, 4000, 1750)]
    assert list(table["se"]) == pytest.approx(expected, rel=0.03)


def test_the_bootstrap_refits_and_a_users_function_gets_an_interval():
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
    models = estim.fit_models(histories({"11": 60, "10": 40}), life_cycle=cycle, fixed=CERTAIN)
    forecast = project_without_years(models, uncertainty="bootstrap", draws=200)
    survivors = (forecast.draws["lambda"] - 0.2) * 100
    assert list(survivors) == pytest.approx(list(survivors.round()), abs=1e-3)
    assert survivors.std() == pytest.approx(sqrt(24), rel=0.15)
    found = forecast.propagate(
        lambda d: {"lambda": d.matrix[0, 0], "odd": 1 / int(d.survival[0] > 0.555)}
    )
    assert list(found.table["broken"]) == [(survivors < 55.5).sum()] * 2
    assert said(found, "The function broke in")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.risk(-3), "initial is -3"),
        (lambda f: f.risk({9: 3}), "not a stage"),
        (lambda f: f.risk(10, threshold=20), "already below"),
        (lambda f: f.risk(10, years=0), "years is 0"),
        (lambda f: f.scenarios({"x": {"mean": 0.8}}), "mean_factor"),
        (lambda f: f.scenarios({"x": {"drought_chance": 0.1}}), "needs both"),
        (lambda f: f.response([-1]), "0 or more"),
        (lambda f: f.at(year=1066), "no rates for the year"),
        (lambda f: f.propagate(lambda d: "text"), "Return a number"),
        (lambda f: f.study_plans([{"years": 5}]), "more_years"),
    ],
)
def test_bad_questions_are_refused(rainy, call, words):
    with refused(words):
        call(rainy)
