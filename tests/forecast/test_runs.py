"""Years that come in runs, and that births share. All data here are simulated."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim
from estim.forecast.environment.conditions import Calendar, StudyYears
from estim.forecast.environment.shocks import Shocks
from estim.recapture.simulate import simulate_histories
from tests.calibration.years import autoregressive
from tests.support import row, said

QUICK = {"draws": 2000, "run_length": 4000}
YEARS = 2000 + np.arange(30)
SCORES, OWN = autoregressive(0.6, np.random.default_rng(5).standard_normal((2, len(YEARS))).T).T
# The last year is bad for both rates.
SCORES[-1], OWN[-1] = SCORES.mean() - 1.8, OWN.mean()


def cycle(paid="by", daughters="fitted"):
    return estim.LifeCycle(births=[{paid: "a", "into": "a", "daughters": daughters}])


@cache
def survival(paid="by", daughters="fitted"):
    rates = {"survival": expit(logit(0.7) + 0.3 * SCORES)[:, None], "transition": [[1]]}
    marked = np.full((len(YEARS) + 1, 1), 400)
    data = simulate_histories(
        ["a"], marked=marked, resighting=[0.9], first_occasion=2000, seed=1, **rates
    )
    return estim.fit_models(data, life_cycle=cycle(paid, daughters), goodness_of_fit=False)


@cache
def births(later=0):
    young = np.rint(1200 * np.exp(0.2 * (0.9 * SCORES + 0.44 * OWN))).astype(int)
    return estim.fit_births(pd.DataFrame({"year": YEARS + later, "young": young, "mothers": 2000}))


@cache
def together():
    return estim.project(survival(), births=births(), **QUICK)


def future_effects(forecast, start, steps=20):
    """By run and step, at the estimates: logit survival and log births."""
    simulator = forecast.simulator
    runs = simulator.at_estimates(Shocks.drawn(4000, steps, np.random.default_rng(0)))
    series = simulator.series(runs, calendar=Calendar(start, runs.shocks.years.shape[1], 1))
    return logit(series.survival[..., 0]), np.log(series.daughters[..., 0])


def test_the_runs_and_the_correlation_are_estimated_and_shown():
    table = together().year_effects
    of_survival, of_births = row(table, rate="survival"), row(table, rate="births")
    assert 0 < of_survival.autocorrelation_low < 0.6 < of_survival.autocorrelation_high
    assert of_births.autocorrelation == pytest.approx(of_survival.autocorrelation)
    assert 0.5 < of_survival.correlation_with_births_low < 0.9
    assert of_survival.correlation_with_births_high > 0.9
    assert said(together().stochastic, "Births can share their good and bad years")
    assert pickle.loads(pickle.dumps(together())).year_effects.equals(table)


def test_future_years_have_the_covariance_that_the_table_gives():
    shown, effects = row(together().year_effects, rate="survival"), future_effects(together(), None)
    for values, sd in zip(effects, together().year_effects["estimate"], strict=True):
        assert values.std(axis=0) == pytest.approx(sd, rel=0.05)
        # The compiled link takes 16 steps at a time.
        lagged = np.corrcoef(values.T).diagonal(1)
        assert lagged == pytest.approx(shown.autocorrelation, abs=0.04)
    correlation = np.corrcoef(*map(np.ravel, effects))[0, 1]
    assert correlation == pytest.approx(shown.correlation_with_births, abs=0.02)


def test_a_future_goes_on_from_the_last_year():
    forecast = together()
    phi = forecast.year_effects["autocorrelation"][0]
    study = forecast.population.series(None, StudyYears(len(YEARS)))
    lasts = logit(study.survival[0, -1, 0]), np.log(study.daughters[0, -1, 0])
    pairs = zip(future_effects(forecast, 2030), future_effects(forecast, None), strict=True)
    for (onward, stationary), value in zip(pairs, lasts, strict=True):
        fading = (value - stationary.mean()) * phi ** np.arange(1, 21)
        assert fading[0] < -0.08
        assert (onward - stationary).mean(axis=0) == pytest.approx(fading, abs=0.01)


def test_the_variance_of_growth_is_that_of_an_autoregression():
    forecast = together()
    logits, logs = future_effects(forecast, None)
    growth, phi = np.log(expit(logits) + np.exp(logs)), forecast.year_effects["autocorrelation"][0]
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(growth.mean(), abs=0.002)
    expected = growth.var() * (1 + phi) / (1 - phi)
    assert forecast.variance_growth_rate.estimate == pytest.approx(expected, rel=0.1)
    assert forecast.stochastic.tuljapurkar == pytest.approx(growth.mean(), abs=0.003)


@pytest.mark.parametrize(
    "uncertainty", ["normal", pytest.param("bootstrap", marks=pytest.mark.slow)]
)
def test_the_errors_of_the_means_grow_with_the_runs_and_go_together(uncertainty):
    forecast = together()
    if uncertainty == "bootstrap":
        forecast = estim.project(survival(), births=births(), uncertainty=uncertainty, draws=300)
    rates = forecast.population.mean_rates(np.arange(len(forecast.draws)))
    logits, logs = logit(rates.survival[:, 0]), np.log(rates.daughters[:, 0])
    assert logits.std() > 1.5 * 0.3 * SCORES.std() / len(YEARS) ** 0.5
    assert np.corrcoef(logits, logs)[0, 1] > 0.6


def test_a_study_plan_as_it_was_has_the_error_of_the_forecast():
    (se,) = together().study_plans([]).table["se"]
    assert se == pytest.approx(together().lambda_.se, rel=0.15)


def test_births_on_entering_go_with_the_survival_of_the_year_before():
    expected = together().year_effects
    table = estim.project(survival("on_entering"), births=births(1), **QUICK).year_effects
    pd.testing.assert_frame_equal(table, expected)


@pytest.mark.parametrize("beside", ["typed survival", "other years"])
def test_births_that_share_no_years_have_runs_of_their_own(beside):
    rates = estim.VitalRates(cycle(), survival={"a": 0.7})
    rates = rates if beside == "typed survival" else survival()
    forecast = estim.project(rates, births=births(-100), **QUICK)
    shown = row(forecast.year_effects, rate="births")
    assert "correlation_with_births" not in forecast.year_effects
    assert said(forecast.stochastic, "independent of those of survival")
    logs = future_effects(forecast, None)[1]
    assert np.corrcoef(logs.T).diagonal(1) == pytest.approx(shown.autocorrelation, abs=0.04)
    assert shown.autocorrelation > 0.3
