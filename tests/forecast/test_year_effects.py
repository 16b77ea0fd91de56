"""Forecasts allow for good and bad years. All data here are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import estim
from estim.recapture.selection.year_refit import YearRefit
from estim.recapture.simulate import simulate_histories
from tests.support import CERTAIN, in_ci, refused, row, said

CYCLE = estim.LifeCycle(births=[{"by": "a", "into": "a", "daughters": 0.3}])
RAIN = estim.RainfallModel(mean=6.4, variance=0.09)
QUICK = {"draws": 2000, "run_length": 1000}


def scores(years, seed):
    """Normal scores with a mean of exactly 0 and an SD of exactly 1."""
    values = np.random.default_rng(seed).standard_normal(years)
    return (values - values.mean()) / values.std(ddof=1)


def study(logits, animals=60, resighting=0.7):
    marked = np.full((len(logits) + 1, 1), animals)
    rates = {"survival": expit(logits)[:, None], "transition": [[1]], "resighting": [resighting]}
    return simulate_histories(["a"], marked=marked, first_occasion=2000, seed=1, **rates)


def rain_of(values):
    years = 2000 + np.arange(len(values) + 1)
    return pd.DataFrame({"year": years, "rain_mm": 600 + 150 * np.append(values, 0)})


@cache
def varying(*formulas):
    data = study(logit(0.7) + 0.5 * scores(15, 0))
    rain = rain_of(scores(15, 1))
    return estim.fit_models(data, life_cycle=CYCLE, rainfall=rain, survival=formulas)


def variance_of_growth(sd):
    return np.log(0.3 + expit(logit(0.7) + sd * scores(100_000, 0))).var()


def test_with_certain_resighting_the_posterior_is_that_of_a_binomial_mixed_model():
    data = study(logit(0.7) + 0.5 * scores(12, 3), resighting=1)
    fit = estim.fit_models(data, life_cycle=CYCLE, fixed=CERTAIN).best
    growth = estim.project(fit, draws=20_000).lambda_

    alive = data.counts @ ((data.codes[:, :-1] > 0) & (data.codes[:, 1:] > 0))
    dead = data.counts @ (data.codes[:, :-1] > 0) - alive
    # With years in runs, the effects are a hidden Markov chain on the grid of scores z.
    means, sds, z = np.linspace(0, 2, 81), np.linspace(0.04, 1.6, 40), np.linspace(-4.5, 4.5, 61)
    chance, weights = expit(means[:, None, None] + sds[:, None] * z), np.exp(-(z**2) / 2)
    by_year = [stats.binom.pmf(a, a + d, chance) for a, d in zip(alive, dead, strict=True)]
    likelihood = 0
    for phi in np.linspace(-0.85, 0.85, 18):
        onward = np.exp(-((z - phi * z[:, None]) ** 2) / (2 * (1 - phi**2)))
        forward = weights
        for year in by_year:
            forward = (forward * year) @ (onward / onward.sum(axis=1, keepdims=True))
        likelihood += forward.sum(axis=2) * stats.norm.pdf(phi, 0.15, 0.5)
    posterior = (likelihood * sds**2 * (1 + (sds / 0.5) ** 2) ** -3.5).ravel()
    exact = 0.3 + (chance @ weights / weights.sum()).ravel()
    limits = np.quantile(exact, [0.025, 0.5, 0.975], weights=posterior, method="inverted_cdf")
    assert (growth.low, growth.estimate, growth.high) == pytest.approx(limits, abs=0.006)


def test_the_forecast_does_not_depend_on_whether_time_was_listed():
    lists = [["~ 1"], ["~ time"], ["~ 1", "~ time"], ["~ 1 + (1 | time)"]]
    forecasts = [estim.project(varying(*formulas), **QUICK) for formulas in lists]
    for forecast in forecasts:
        assert forecast.lambda_.fields() == pytest.approx(forecasts[0].lambda_.fields(), abs=1e-4)
        phi = forecast.year_effects["autocorrelation"][0]
        assert forecast.variance_growth_rate.estimate == pytest.approx(
            variance_of_growth(0.5) * (1 + phi) / (1 - phi), rel=0.35
        )
    sd = row(forecasts[0].year_effects, rate="survival")
    assert sd.low < 0.5 < sd.high
    without = estim.project(varying("~ 1"), year_effects="none", **QUICK)
    assert (without.stochastic, len(without.year_effects)) == (None, 0)
    assert forecasts[0].lambda_.se > 2.5 * without.lambda_.se


def test_rates_by_year_give_their_process_variance_only():
    models = estim.fit_models(
        study(np.full(12, logit(0.7)), 25), life_cycle=CYCLE, survival="~ time"
    )
    with_years, without = (
        estim.project(models, year_effects=kind, **QUICK) for kind in ("estimated", "none")
    )
    assert with_years.variance_growth_rate.estimate < 0.2 * without.variance_growth_rate.estimate
    assert with_years.year_effects["low"][0] == 0


def test_rain_and_the_remainder_both_vary():
    rain, rest = scores(25, 1), scores(25, 2)
    rest = rest - rain * (rain @ rest) / (rain @ rain)
    data = study(logit(0.7) + 0.3 * rain + 0.4 * rest / rest.std(ddof=1), 200)
    models = estim.fit_models(data, life_cycle=CYCLE, rainfall=rain_of(rain), survival="~ rain")
    forecast = estim.project(models, **QUICK)
    assert forecast.variance_growth_rate.estimate == pytest.approx(
        variance_of_growth(0.5), rel=0.25
    )
    shares = (
        estim.project(models, rainfall=RAIN, **QUICK)
        .variance_split(years=1)
        .table.set_index("source")
    )
    assert shares.variance["year effects"] == pytest.approx(variance_of_growth(0.4), rel=0.35)
    assert shares.variance["weather"] > 0.1 * shares.variance["year effects"]


@pytest.mark.parametrize("formulas", [("~ rain", "~ time"), ("~ time + rain",)])
def test_rain_scenarios_run_beside_time(formulas):
    forecast = estim.project(varying(*formulas), rainfall=RAIN, **QUICK)
    drier = forecast.scenarios({"drier": {"mean_factor": 0.7}}, runs=100).table.iloc[1]
    assert drier.change_low < 0 < drier.change_high
    assert said(forecast, "confounded") == (len(formulas) == 1)


def test_rain_that_never_varied_has_no_effect_to_estimate():
    data = study(np.full(8, logit(0.7)))
    models = estim.fit_models(
        data, life_cycle=CYCLE, rainfall=rain_of(np.zeros(8)), survival="~ rain"
    )
    forecast = estim.project(models, rainfall=RAIN, **QUICK)
    scenarios = forecast.scenarios({"half": {"mean_factor": 0.5}}, runs=100)
    assert scenarios.table.iloc[1, 1:].isna().all()
    assert said(scenarios, "no estimate")
    assert models.covariate_tests["p"].isna().all()
    with refused("same in every study year"):
        forecast.variance_response()


@pytest.mark.parametrize("sign", [1, -1])
def test_rates_keep_their_bad_years_together(sign):
    cycle = estim.LifeCycle(
        moves={"y": ["y", "a"], "a": ["a"]}, births=[{"by": "a", "into": "y", "daughters": 0.4}]
    )
    years = 0.6 * scores(20, 4)
    maturing = expit(-0.5 + sign * years)
    moves = np.array([[[1 - chance, chance], [0, 1]] for chance in maturing])
    rates = {"survival": expit(1.2 + years)[:, None], "transition": moves, "resighting": 0.9}
    data = simulate_histories(["y", "a"], marked=np.tile([200, 20], (21, 1)), seed=1, **rates)
    forecast = estim.project(estim.fit_models(data, life_cycle=cycle), **QUICK)

    def correlation(draw):
        matrices = draw.matrices(300)
        return np.corrcoef(matrices[:, 1, 1], matrices[:, 1, 0] / matrices[:, :, 0].sum(axis=1))[
            0, 1
        ]

    result = forecast.propagate(correlation, draws=40).table.iloc[0]
    assert min(sign * result[["low", "high"]]) > 0.4
    assert sign * result.estimate > 0.75


def test_a_stage_that_varies_alone_is_found():
    years = scores(20, 5)
    cycle = estim.LifeCycle(
        moves={"y": ["a"], "a": ["a"]}, births=[{"by": "a", "into": "y", "daughters": 0.4}]
    )
    rates = {
        "survival": expit(np.outer(years, [0.9, 0]) + np.array([0, 1.5])),
        "transition": [[0, 1], [0, 1]],
    }
    data = simulate_histories(
        ["y", "a"], marked=np.tile([150, 30], (21, 1)), resighting=0.9, seed=1, **rates
    )
    young, adult = estim.project(estim.fit_models(data, life_cycle=cycle), **QUICK).year_effects[
        "estimate"
    ]
    assert (young, adult) == pytest.approx((0.9, 0), abs=0.2)


@pytest.mark.ci
def test_a_class_of_years_is_drawn_like_a_covariate():
    flood = np.isin(np.arange(7), [1, 2])
    data = study(np.where(flood[:6], -0.1, 0.45))
    yearly = pd.DataFrame({"year": 2000 + np.arange(7), "flood": 1 * flood})
    results = []
    for formula in ("~ flood", "~ I((time == 2001) | (time == 2002))"):
        fit = estim.fit_models(data, life_cycle=CYCLE, yearly=yearly, survival=formula).best
        forecast = estim.project(fit, year_effects="none", **QUICK)
        effect = forecast.propagate(lambda draw: np.ptp(draw.matrices(200))).table.iloc[0]
        results.append([forecast.lambda_.estimate, *effect[["estimate", "low", "high"]]])
    assert results[0] == pytest.approx(results[1], abs=1e-6)
    rates = fit.rates.query("rate == 'survival'")
    assert results[0][3] - results[0][2] == pytest.approx(
        3.92 * np.hypot(*rates["se"][:2]), rel=0.2
    )


def test_growth_during_the_study_is_that_of_its_own_years():
    forecast = estim.project(varying("~ 1"), **QUICK)
    during = forecast.lambda_in_study_years
    truth = np.exp(np.log(0.3 + expit(logit(0.7) + 0.5 * scores(15, 0))).mean())
    assert during.low < truth < during.high
    assert during.se < 0.5 * forecast.lambda_.se
    by_year = forecast.by_year().summary()["estimate"]
    assert during.estimate == pytest.approx(np.exp(np.log(by_year).mean()))


def test_the_verdict_can_be_that_the_data_cannot_tell():
    models = varying("~ 1")
    assert estim.project(models, **QUICK).verdict().startswith("Cannot tell.")
    for daughters, word in ((0.1, "No."), (0.6, "Yes.")):
        cycle = estim.LifeCycle(births=[{"by": "a", "into": "a", "daughters": daughters}])
        fits = estim.fit_models(models.setting.histories, life_cycle=cycle)
        assert estim.project(fits, **QUICK).verdict().startswith(word)


def test_too_few_years_are_named():
    forecast = estim.project(estim.fit_models(study(np.full(3, 0.8)), life_cycle=CYCLE), **QUICK)
    assert said(forecast, "too short to tell how much years differ")
    assert not said(estim.project(varying("~ 1"), **QUICK), "too short")
    with refused("year_effects", "estimated"):
        estim.project(varying("~ 1"), year_effects="yes")


def test_years_that_come_in_runs_get_a_caution():
    in_runs = study(logit(0.7) + 0.5 * np.repeat([1, -1, 1, -1], 4))
    forecast = estim.project(estim.fit_models(in_runs, life_cycle=CYCLE), **QUICK)
    assert said(forecast, "came in runs")
    in_turn = study(logit(0.7) + 0.5 * np.tile([1, -1], 8))
    forecast = estim.project(estim.fit_models(in_turn, life_cycle=CYCLE), **QUICK)
    assert not said(forecast, "came in runs")


@pytest.mark.ci
def test_the_bootstrap_carries_the_years():
    normal = estim.project(varying("~ 1"), **QUICK)
    bootstrap = estim.project(varying("~ 1"), uncertainty="bootstrap", draws=100, run_length=1000)
    assert bootstrap.lambda_.se == pytest.approx(normal.lambda_.se, rel=0.3)
    assert bootstrap.lambda_in_study_years.se == pytest.approx(
        normal.lambda_in_study_years.se, rel=0.3
    )
    low = normal.variance_growth_rate.low
    assert bootstrap.variance_growth_rate.low == pytest.approx(low, rel=0.4)


def test_more_animals_cannot_stand_in_for_more_years():
    forecast = estim.project(varying("~ 1"), **QUICK)
    plans = forecast.study_plans([{"animals": 10}, {"more_years": 45}]).table
    assert plans["se"][0] == pytest.approx(forecast.lambda_.se, rel=0.2)
    assert plans["relative_width"][1:].tolist() == pytest.approx([0.95, 0.5], abs=0.08)


def test_quotas_and_risks_carry_the_years():
    cycle = estim.LifeCycle(births=[{"by": "a", "into": "a", "daughters": 0.45}])
    fits = estim.fit_models(varying("~ 1").setting.histories, life_cycle=cycle)
    with_years, without = (
        estim.project(fits, year_effects=kind, **QUICK).quota(
            500, harvest={"stage": "a"}, years=10, runs=500
        )
        for kind in ("estimated", "none")
    )
    assert with_years.safe_quota.estimate < 0.8 * without.safe_quota.estimate


@pytest.mark.ci
def test_a_designed_study_has_good_and_bad_years():
    rates = estim.VitalRates(CYCLE, survival={"a": 0.7})
    options = {"animals": 300, "years": 10, "resighting": 0.9, "studies": 30, "year_sd": 0.6}
    with_years, without = (
        estim.design_study(rates, year_effects=kind, **options).table.iloc[0]
        for kind in ("estimated", "none")
    )
    assert with_years.coverage >= 0.85 > 0.6 > without.coverage


def test_overdispersion_counts_as_fewer_animals():
    data = varying("~ 1").setting.histories
    copied = estim.fit_models(replace(data, counts=4 * data.counts), life_cycle=CYCLE, c_hat=4).best
    once, again = YearRefit(varying("~ 1").best), YearRefit(copied)
    assert again.deviance == pytest.approx(once.deviance, abs=1e-2)
    assert again.posterior[1].sds == pytest.approx(once.posterior[1].sds, abs=0.02)


@pytest.mark.parametrize("uncertainty", ["normal", *in_ci("bootstrap")])
def test_none_leaves_a_random_term_out_and_says_so(uncertainty):
    options = {"year_effects": "none", "uncertainty": uncertainty, "draws": 100}
    random, fixed = (
        estim.project(varying(formula), **options) for formula in ("~ 1 + (1 | time)", "~ 1")
    )
    assert random.lambda_.fields() == pytest.approx(fixed.lambda_.fields(), abs=1e-4)
    assert said(random, "random terms of the formulas are left out")


@pytest.mark.parametrize("seed", [*range(4), *in_ci(*range(4, 12))])
def test_in_sparse_studies_the_interval_holds_the_median_draw_without_years(seed):
    rng = np.random.default_rng(seed)
    occasions, animals = rng.choice([3, 4, 8]), rng.choice([4, 30])
    data = simulate_histories(
        ["y", "a"],
        marked=np.full((occasions, 2), animals),
        survival=expit(
            rng.normal(rng.choice([1, 3]), 0.7, 2) + rng.normal(size=(occasions - 1, 1))
        ),
        transition=rng.dirichlet([2, 2], 2),
        resighting=rng.choice([0.5, 0.95]),
        seed=seed,
    )
    cycle = estim.LifeCycle(births=[{"by": "a", "into": "y", "daughters": 0.3}])
    fit = estim.fit_models(data, life_cycle=cycle, goodness_of_fit=False).best
    forecasts = [
        estim.project(fit, year_effects=kind, draws=1000) for kind in ("estimated", "none")
    ]
    with_years, without = (forecast.lambda_ for forecast in forecasts)
    # An estimate on a boundary is the end of its own interval, so the median is the reference.
    assert with_years.low <= forecasts[1].draws["lambda"].median() <= with_years.high
    assert with_years.high - with_years.low > 0.85 * (without.high - without.low)
