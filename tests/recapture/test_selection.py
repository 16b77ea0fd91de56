"""Ranking, ĉ, averaging, predictions, and the tests between models."""

import sys
from dataclasses import replace
from itertools import product
from math import log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logit

import estim
from estim.inference import parallel
from estim.inference.criteria import tail_limits, unconditional
from estim.recapture.estimates.process_variance import variance_components
from estim.recapture.fitting import optimise
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.simulate import simulate_histories
from tests.support import (
    CERTAIN,
    EXAMPLE,
    SIFAKA,
    histories,
    in_ci,
    project_without_years,
    refused,
    row,
    said,
)

RAIN = pd.Series([500, 320, 880, 610, 450, 790, 700, 380, 560], range(2000, 2009))
LIVED = np.array([52, 85, 66, 61, 72, 80, 49])
YEARS = RAIN.loc[2001:2007]
FORMULAS = ["~ 1", "~ rain", "~ time"]


@pytest.fixture(scope="module")
def yearly():
    """A hundred animals a year, each followed for one year: seven independent binomials."""
    counts = {}
    for t, lived in enumerate(LIVED):
        counts |= {
            ("0" * t + "11").ljust(8, "0"): -lived,
            ("0" * t + "1").ljust(8, "0"): 100 - lived,
        }
    return histories(counts, first_occasion=2001)


def fit(data, survival=FORMULAS, **options):
    return estim.fit_models(data, survival=survival, rainfall=RAIN, fixed=CERTAIN, **options)


def logistic(*columns):
    import statsmodels.api as sm

    design = np.column_stack([np.ones(7), *columns])
    return sm.GLM(np.column_stack([LIVED, 100 - LIVED]), design, sm.families.Binomial()).fit()


def by_formula(models):
    return {model.survival: model for model in models}


def test_a_chosen_c_hat_flows_into_the_ranking_the_errors_and_the_draws():
    cycle = estim.LifeCycle(births=[{"by": "1", "into": "1", "daughters": 0.2}])
    # Four copies of every animal under a ĉ of 4 hold just what the originals hold.
    counts = {"111": 40, "101": 12, "110": 30, "100": 38, "011": 30, "010": 30}
    options = {"survival": ["~ 1", "~ time"], "life_cycle": cycle, "profile": True}
    once = estim.fit_models(histories(counts), **options)
    copied = estim.fit_models(histories({k: 4 * n for k, n in counts.items()}), **options)
    adjusted = copied.with_c_hat(4)
    assert (adjusted.criterion, copied.criterion, copied.c_hat) == ("QAIC", "AIC", 1)
    assert list(adjusted.table["qaic"]) == pytest.approx(list(once.table["aic"]))
    assert list(adjusted.table["weight"]) == pytest.approx(list(once.table["weight"]))
    numbers = ["estimate", "se", "low", "high"]
    for table in (
        lambda models: models.best.rates[numbers],
        lambda models: models.best.coefficients[numbers],
        lambda models: models.rates[numbers],
        lambda models: models.likelihood_ratio_tests[["chi2", "p"]],
    ):
        assert table(adjusted).to_numpy() == pytest.approx(table(once).to_numpy(), abs=1e-4)
    spreads = [project_without_years(models).lambda_.se for models in (once, adjusted, copied)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.03)
    assert spreads[2] < 0.7 * spreads[0]


def test_qaicc_uses_the_releases(yearly):
    models = fit(yearly, criterion="AICc", c_hat=1.5)
    table, k = models.table, models.table["parameters"]
    expected = table["neg2loglik"] / 1.5 + 2 * k + 2 * k * (k + 1) / (700 - k - 1)
    assert list(table["qaicc"]) == pytest.approx(list(expected))
    assert list(table["delta"]) == pytest.approx(list(expected - expected.min()))
    assert (models.sample_size, "QAICc (ĉ = 1.5, 700 releases)" in repr(models)) == (700, True)


def test_c_hat_from_the_tests_is_never_below_one():
    data = simulate_histories(
        "1", marked=np.full((7, 1), 12), survival=0.8, transition=1, resighting=0.6, seed=1
    )
    sparse = estim.fit_models(data, criterion="QAIC")
    assert sparse.goodness_of_fit.c_hat < sparse.c_hat == 1
    assert said(sparse, "taken as 1")
    copied = estim.fit_models(replace(data, counts=data.counts * 9), c_hat="tests")
    assert copied.c_hat == copied.goodness_of_fit.c_hat > 3
    assert said(copied, "lack something")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"c_hat": 0.8}, "from 1 up"),
        ({"c_hat": "median"}, '"bootstrap"'),
        ({"c_hat": True}, "from 1 up"),
        ({"c_hat": "tests", "goodness_of_fit": False}, "switched off"),
        ({"criterion": "BIC"}, "QAICc"),
        ({"cut_off": 0}, "above 0"),
        ({"workers": 0}, "all cores"),
        ({"goodness_of_fit": 3}, "Give a list"),
        ({"assignment": "~ 1"}, "uncertain"),
    ],
)
def test_bad_options_are_refused(yearly, options, words):
    with refused(words):
        fit(yearly, **options)


def test_the_textbook_average():
    weights = np.full((2, 1), 0.5)
    estimate = np.array([[0.6], [0.8]])
    se = np.array([[0.01], [0.2]])
    assert np.ravel(unconditional(weights, estimate, se)) == pytest.approx([0.7, 0.1733], abs=5e-5)
    laws = stats.norm(logit(estimate), se / estimate / (1 - estimate))
    limits = tail_limits(weights, estimate, *expit(laws.interval(0.95)))[:, 0]
    expected = [brentq(lambda x, a=a: laws.cdf(x).mean() - a, -9, 9) for a in (0.025, 0.975)]
    assert list(limits) == pytest.approx(list(expit(expected)))
    assert 0 < limits[0] < 0.7 < limits[1] < 1


def test_rates_are_averaged_by_label(write):
    text = "110 -40 -33;\n100 10 17;\n011 30 28;\n010 20 22;"
    data = estim.read_histories(write("h.inp", text), groups={"sex": ["m", "f"]})
    models = fit(data, ["~ sex", "~ time"])
    weights = np.array([row(models.table, survival=f).weight for f in ("~ sex", "~ time")])
    for (sex, by_sex), (time, by_time) in product(
        {"m": 0.7, "f": 0.61}.items(), {1: 0.73, 2: 0.58}.items()
    ):
        by_model = np.array([by_sex, by_time])
        variance = weights @ (
            by_model * (1 - by_model) / 100 + (by_model - weights @ by_model) ** 2
        )
        result = row(models.rates, rate="survival", group=sex, time=time)
        assert [result.estimate, result.se] == pytest.approx([weights @ by_model, sqrt(variance)])


def test_the_cut_off_chooses_the_models_to_average(yearly):
    alone = fit(yearly, cut_off=1e-9)
    numbers = ["estimate", "se", "low", "high"]
    pd.testing.assert_frame_equal(alone.rates[numbers], alone.best.rates[numbers])
    assert not fit(yearly).rates[numbers].equals(alone.rates[numbers])


def test_a_boundary_keeps_its_uncertainty_in_an_average(write):
    data = estim.read_histories(write("h.inp", "11 20 18;\n10 0 2;"), groups={"sex": ["m", "f"]})
    males = row(fit(data, ["~ 1", "~ sex"]).rates, rate="survival", group="m")
    assert 0.8 < males.low < 0.908 < 0.95 < males.estimate < males.high == pytest.approx(1)
    assert males.se > 0.04


def test_a_rate_is_averaged_only_over_models_that_estimate_it():
    def last(counts):
        models = estim.fit_models(
            histories(counts), survival=["~ 1", "~ time"], resighting="~ time"
        )
        return models, row(models.rates, rate="survival", time=3)

    counts = {"1111": 20, "1110": 18, "1101": 9, "1011": 9, "1010": 8, "1001": 4, "1100": 25}
    models, result = last(counts | {"1000": 38})
    assert result.estimate == pytest.approx(row(models.best.rates, rate="survival").estimate)
    assert result.weight_used == pytest.approx(models.table["weight"][0])
    assert "of the weight" in result.reason
    _, result = last(counts | {"1000": 90})
    assert (result.status, np.isnan(result.estimate)) == ("confounded", True)


def test_predictions_are_those_of_a_logistic_regression(yearly):
    peer = logistic(YEARS).get_prediction([[1, 300], [1, 600]]).summary_frame()
    result = fit(yearly, "~ rain").best.predict(rain=[300, 600]).query("rate == 'survival'")
    numbers = result[["estimate", "se", "low", "high"]].to_numpy()
    assert numbers == pytest.approx(peer.to_numpy(), abs=1e-6)
    assert result["extrapolated"].tolist() == [True, False]


@pytest.mark.parametrize("formula", ["~ scale(rain)", "~ center(lag(rain)) + bs(rain, df=3)"])
def test_a_prediction_does_not_depend_on_the_other_values_asked_for(yearly, formula):
    models = fit(yearly, [formula, "~ 1"])
    for source in (models, models.best):
        alone, among = (source.predict(rain=values) for values in (300, [300, 900]))
        assert row(alone, rate="survival").tolist() == pytest.approx(
            row(among, rate="survival", rain=300).tolist()
        )


def test_a_lag_follows_its_covariate_unless_it_is_named(yearly):
    model = fit(yearly, "~ rain + lag(rain)").best
    slopes = model.coefficients["estimate"]
    for values, both in (
        ({"rain": 400}, [400, 400]),
        ({"rain": 400, "lag(rain)": 700}, [400, 700]),
        ({"lag(rain)": 700}, [RAIN.loc[2001:].mean(), 700]),
    ):
        result = row(model.predict(**values), rate="survival").estimate
        assert result == pytest.approx(expit(slopes @ [1, *both]))


def test_predictions_are_averaged_with_yearly_models_at_their_mean(yearly):
    models = fit(yearly, cut_off=100)
    each = {"~ 1": LIVED.mean() / 100, "~ time": LIVED.mean() / 100}
    each["~ rain"] = logistic(YEARS).predict([1, 800])[0]
    expected = models.table["weight"] @ models.table["survival"].map(each)
    assert row(models.predict(rain=800), rate="survival").estimate == pytest.approx(expected)


def test_predictions_over_an_individual_covariate_keep_the_groups_apart():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"weight": rng.normal(3, 1, 200), "sex": ["f", "m"] * 100})
    table["ch"] = np.where(rng.random(200) < expit(table["weight"] - 3), "11", "10")
    model = fit(table, "~ sex + weight").best
    result = row(model.predict(weight=[2, 4]), rate="survival", group="m", weight=4)
    assert result.estimate == pytest.approx(expit(model.coefficients["estimate"] @ [1, 1, 4]))
    for values, words in (({"sex": "m"}, "rows of their own"), ({"weight": "x"}, "numbers")):
        with refused(words):
            model.predict(**values)


def test_effects_sum_the_weights_of_their_models(yearly):
    models = fit(yearly, ["~ 1", "~ rain", "~ log(rain)", "~ rain + I(rain^2)", "~ lag(rain)"])
    weight = models.table.set_index("survival")["weight"]
    effects = models.effects.set_index("effect")
    assert effects.loc["rain", ["weight", "models"]].tolist() == pytest.approx(
        [1 - weight["~ 1"] - weight["~ lag(rain)"], 3]
    )
    assert effects.loc["I(rain ** 2)", "weight"] == pytest.approx(weight["~ rain + I(rain^2)"])
    assert effects.loc["lag(rain)", "weight"] == pytest.approx(weight["~ lag(rain)"])


def test_likelihood_ratios_and_the_analysis_of_deviance_match_a_glm(yearly):
    models = fit(yearly, [*FORMULAS, "~ lag(rain) + trend"])
    total, left = logistic().deviance, logistic(YEARS).deviance
    tests = models.likelihood_ratio_tests
    result = row(tests, simpler="~ 1", richer="~ rain")
    assert [result.chi2, result.df, result.p] == pytest.approx(
        [total - left, 1, stats.chi2.sf(total - left, 1)]
    )
    assert sorted(tests["df"]) == [1, 2, 4, 5, 6]  # rain is not nested in its lag and a trend
    fits = by_formula(models)
    assert fits["~ time"].likelihood_ratio_test(fits["~ rain"])[:2] == pytest.approx((left, 5))
    result, f = row(models.analysis_of_deviance, covariate="~ rain"), (total - left) / (left / 5)
    assert [result.f, result.p, result.explained] == pytest.approx(
        [f, stats.f.sf(f, 1, 5), 1 - left / total]
    )


def test_models_that_cannot_be_compared_are_not(yearly):
    fits = by_formula(fit(yearly, ["~ 1", "~ rain", "~ lag(rain) + trend"]))
    assert fit(yearly, "~ 1").best.likelihood_ratio_test(fits["~ rain"]).df == 1
    for other, words in (
        (fit(replace(yearly, counts=yearly.counts + 1), "~ 1").best, "cannot be compared"),
        (estim.fit_models(yearly).best, "cannot be compared"),
        (fit(yearly, "~ 1", c_hat=2).best, "c_hat"),
        (fits["~ lag(rain) + trend"], "not nested"),
        (fits["~ rain"], "nothing to test"),
    ):
        with refused(words):
            fits["~ rain"].likelihood_ratio_test(other)


def test_process_variance_has_its_closed_form_for_equal_errors():
    values = np.array([0.5, 0.62, 0.71, 0.44, 0.58, 0.66])
    result = variance_components(values, 0.002 * np.eye(6))
    squares = 5 * values.var(ddof=1)
    limits = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 5) - 0.002)
    assert [result[key] for key in ("mean", "process_variance", "low", "high")] == pytest.approx(
        [values.mean(), squares / 5 - 0.002, *limits]
    )


@pytest.mark.parametrize("spread", [0.08, *in_ci(0.02)])
def test_process_variance_leaves_out_the_sampling_error(spread):
    tables = []
    for seed in range(30):
        survival = np.random.default_rng(seed).normal(0.6, spread, (19, 1))
        rates = {"survival": survival, "transition": 1, "resighting": 0.5}
        data = simulate_histories("1", marked=np.full((20, 1), 80), seed=seed, **rates)
        models = estim.fit_models(data, survival=["~ 1", "~ time"], goodness_of_fit=False)
        tables.append(models.process_variance)
    table = pd.concat(tables)
    assert sqrt(table["process_variance"].mean()) == pytest.approx(spread, abs=0.01)
    assert table["total_variance"].mean() > spread**2 + 0.002
    assert ((table["low"] > spread) | (table["high"] < spread)).sum() <= 4
    assert by_formula(models)["~ 1"].process_variance.empty


def test_profile_intervals_on_request():
    models = estim.fit_models(histories({"11": 9, "10": 3}), fixed=CERTAIN, profile=True)
    result = row(models.best.rates, rate="survival")

    def rise(p):
        return 2 * (9 * log(0.75 / p) + 3 * log(0.25 / (1 - p))) - 3.841459

    limits = [brentq(rise, 0.01, 0.75), brentq(rise, 0.75, 0.999)]
    assert [result.low, result.high, result.interval] == pytest.approx(
        [*limits, "profile"], abs=1e-4
    )


def lawler(**options):
    effects = ["", " * time", " * rain", " * lag(rain)"]
    return estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=SIFAKA,
        rainfall=EXAMPLE / "simulated_rainfall.csv",
        survival=[f"~ state{effect}" for effect in effects],
        transition=[f"~ move{effect}" for effect in effects],
        resighting=["~ state", "~ state * time"],
        **options,
    )


def assert_nesting_holds(models):
    tests, deviance = models.likelihood_ratio_tests, models.table["neg2loglik"].to_numpy()
    assert len(tests) == 96
    assert (deviance[tests["richer_model"] - 1] <= deviance[tests["simpler_model"] - 1]).all()


@pytest.mark.ci
def test_the_32_models_are_the_same_on_any_number_of_workers():
    models = lawler(workers=2)
    pd.testing.assert_frame_equal(models.table, lawler(workers=1).table, check_exact=True)
    assert models.table["converged"].all()
    assert_nesting_holds(models)
    assert models.effects.query("effect not in ('state', 'move')")["effect"].iloc[0] == "lag(rain)"


def test_a_model_whose_own_search_fails_is_rescued_by_those_nested_in_it(yearly, monkeypatch):
    # Every search ends where survival has stuck near 0, and only the constant model gets out.
    def stuck(model, rng, hint):
        point = np.full(model.size, 0.0 if model.size == 1 else -900.0)
        return Optimum(point, model(point)[0], (model(point)[0],))

    monkeypatch.setattr(optimise, "explore", stuck)
    fits = by_formula(fit(yearly))
    assert fits["~ rain"].neg2loglik - fits["~ time"].neg2loglik == pytest.approx(
        logistic(YEARS).deviance
    )


def test_a_peak_far_out_is_found(public_data):
    # A steep slope for mothers, who seldom die, beats the gentle one at 3730.07.
    folder = public_data / "simulated"
    options = {"rainfall": folder / "sifaka_rainfall.csv", "survival": "~ state * rain"}
    model = estim.fit_models(folder / "sifaka_sightings.csv", life_cycle=SIFAKA, **options).best
    assert (model.neg2loglik < 3729.98, 1 < model.starts_agreeing < model.starts) == (True, True)


def test_progress_shows_on_a_terminal_only(yearly, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_PATIENCE", 0)
    fit(yearly)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit(yearly)
    shown = capsys.readouterr().err
    assert "1 of 3" in shown
    assert shown.endswith(" \r")
