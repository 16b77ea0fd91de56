"""Rates under simulated rain equal those of the formula, evaluated on that rain directly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim
from estim.forecast.environment.shocks import Shocks
from estim.recapture.compiled.links import probabilities
from estim.recapture.simulate import simulate_histories
from tests.support import fit_sifaka, project_without_years, row, said

RAIN = estim.RainfallModel(mean=6.419, ar=[0.208], variance=0.1103)
ONE_STAGE = estim.LifeCycle(births=[{"by": "a", "into": "a", "daughters": 0.25}])


def simulated_weather(forecast, steps=200):
    simulator = forecast.simulator
    runs = simulator.at_estimates(Shocks.drawn(1, steps, np.random.default_rng(3)))
    return simulator.weather(runs), simulator.series(runs)


def by_formula(fit, rate, weather, limits=(0, np.inf)):
    design = fit.model.designs[rate]
    contexts = design.contexts.frame.iloc[weather.years[0]].reset_index(drop=True)
    for lag in design.formula.lags:
        if lag.name == "rain":
            contexts[lag.column] = weather.rain_before(lag.years)[0].clip(*limits)
    values = probabilities(design.link_at(contexts)[0], fit.estimates_of(design))
    return values.reshape(len(contexts), -1)[:, design.outcomes.named]


@pytest.mark.parametrize(
    "formula",
    [
        "~ state * lag(rain)",
        "~ state + scale(rain) + I(scale(rain)**2) + I(rain**3)",
        "~ state + log(rain) * log(lag(rain))",
        "~ state + bs(rain, df=4)",
        "~ state + C(rain > 600) * lag(rain)",
        "~ state + I(rain > 600):state",
        '~ state + I(rain * (state == "1"))',
        "~ state + rain * heat",
        "~ state + I(lag(rain) / heat) + trend",
    ],
)
def test_survival_follows_any_formula(formula):
    heat = np.random.default_rng(0).uniform(20, 30, 60)
    yearly = pd.DataFrame({"year": range(1960, 2020), "heat": heat})
    fit = fit_sifaka(survival=formula, yearly=yearly).best
    weather, series = simulated_weather(project_without_years(fit, rainfall=RAIN, draws=100))
    assert series.survival[0] == pytest.approx(by_formula(fit, "survival", weather), abs=1e-8)


def test_moves_follow_rain_too():
    fit = fit_sifaka(transition="~ move * rain + lag(rain, 2)").best
    weather, series = simulated_weather(project_without_years(fit, rainfall=RAIN, draws=100))
    assert series.moves[0] == pytest.approx(by_formula(fit, "transition", weather), abs=1e-8)


def test_rain_without_an_estimate_is_held_within_the_range_fitted():
    fit = fit_sifaka(survival="~ state + log(rain - 100)").best
    forecast = project_without_years(fit, rainfall=RAIN, draws=100, run_length=1000)
    weather, series = simulated_weather(forecast)
    direct = by_formula(fit, "survival", weather, forecast.population.environment.fitted_rain)
    assert series.survival[0] == pytest.approx(direct, abs=1e-8)
    assert said(forecast.stochastic, "held within the range")


@pytest.mark.parametrize("years", [4, 8])
def test_the_variance_of_growth_on_a_sum_of_many_years_rain(years):
    model = estim.RainfallModel(mean=6.4, variance=0.15**2)
    mm = model.simulate(40, seed=2)[1].to_numpy()
    sums = pd.Series(mm).rolling(years).sum().to_numpy()[15:-1]
    data = simulate_histories(
        ["a"],
        marked=np.full((25, 1), 100),
        survival=expit(logit(0.75) + 0.5 * (sums - sums.mean()) / sums.std())[:, None],
        transition=[[1]],
        resighting=[0.8],
        first_occasion=2000,
        seed=1,
    )
    total = " + ".join(["rain", *(f"lag(rain, {lag})" for lag in range(1, years))])
    rain = pd.DataFrame({"year": range(1985, 2025), "rain_mm": mm})
    fit = estim.fit_models(data, life_cycle=ONE_STAGE, rainfall=rain, survival=f"~ I({total})").best
    forecast = project_without_years(fit, rainfall=model, draws=100)

    intercept, slope = fit.coefficients["estimate"][:2]
    future = np.exp(np.random.default_rng(1).normal(6.4, 0.15, (4000, 500 + years))).cumsum(axis=1)
    logs = np.log(0.25 + expit(intercept + slope * (future[:, years:] - future[:, :-years])))
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(logs.mean(), abs=1e-3)
    assert forecast.variance_growth_rate.estimate == pytest.approx(
        logs.sum(axis=1).var() / 500, rel=0.1
    )


def test_one_unusual_year_does_not_turn_off_the_simulated_rain():
    models = fit_sifaka(survival="~ state + rain + I(time == 1990)")
    rain = estim.RainfallModel(mean=np.log(700), variance=0.1)
    forecast = estim.project(models, rainfall=rain, year_effects="none", draws=100)
    slope = row(models.best.coefficients, rate="survival", term="rain")["estimate"]
    dry, wet = (forecast.at(rain=mm).lambda_.estimate for mm in (400, 900))
    assert np.sign(wet - dry) == np.sign(slope) != 0
    assert forecast.population.environment.rain
