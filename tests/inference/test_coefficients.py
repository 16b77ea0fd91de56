"""Covariances, designs, contrasts and functions of coefficients. The data are simulated.

With certain resighting, survival is a logistic regression, so statsmodels can check it.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, ndtr

import estim
from tests.released.v0_3 import program as v0_3
from tests.support import CERTAIN, EXAMPLE, fit_sifaka, histories, refused

RNG = np.random.default_rng(3)
ANIMALS = pd.DataFrame({"sex": RNG.choice(["f", "m"], 300), "mass": RNG.normal(20, 2, 300).round()})
ALIVE = RNG.random(300) < expit(0.2 * (ANIMALS["mass"] - 19) - 0.3 * (ANIMALS["sex"] == "m"))
COLUMNS = np.column_stack([np.ones(300), ANIMALS["sex"] == "m", ANIMALS["mass"]])


def fitted(survival, **options):
    data = ANIMALS.assign(ch=np.where(ALIVE, "11", "10"))
    options = {"fixed": CERTAIN, "goodness_of_fit": False, "workers": 1} | options
    return estim.fit_models(data, survival=survival, **options)


def regression(columns):
    return sm.GLM(ALIVE.to_numpy(float), COLUMNS[:, columns], sm.families.Binomial()).fit()


@pytest.fixture(scope="module")
def fit():
    return fitted("~ sex + mass").best


@pytest.fixture(scope="module")
def models():
    return fitted(["~ mass", "~ sex + mass"])


def test_the_covariance_is_that_of_a_logistic_regression(fit):
    assert fit.covariance.index.tolist() == list(fit.coefficients.set_index(["rate", "term"]).index)
    assert fit.covariance.to_numpy() == pytest.approx(regression([0, 1, 2]).cov_params(), rel=1e-3)
    wider = fitted("~ sex + mass", c_hat=2).best.covariance
    assert wider.to_numpy() == pytest.approx(2 * fit.covariance.to_numpy())


def test_the_design_has_the_distinct_rows_of_the_data(fit):
    design = fit.design("survival")
    assert set(map(tuple, design.to_numpy())) == set(map(tuple, COLUMNS))
    assert design.xs(("m", 21), level=["group", "mass"]).to_numpy().tolist() == [[1, 1, 21]]
    with refused("no coefficients", "survival"):
        fit.design("resighting")


@pytest.mark.parametrize("survival", ["~ state + lag(rain)", "~ state + time"])
def test_the_designs_give_the_table_of_rates(survival):
    fit = fit_sifaka(survival=survival, workers=1).best
    for rate in ("survival", "transition", "resighting"):
        design, rates = fit.design(rate), fit.rates.query("rate == @rate")
        logits = [fit.contrast(row, rate=rate).estimate for _, row in design.iterrows()]
        expected = rates.set_index(design.index.names)["estimate"][design.index]
        assert expit(logits) == pytest.approx(expected.to_numpy(float))


def test_a_contrast_is_the_t_test_of_statsmodels(fit):
    test = regression([0, 1, 2]).t_test([0, 1, -3])
    for weights in ({"sex[T.m]": 1, ("survival", "mass"): -3}, [0, 1, -3]):
        found = fit.contrast(weights)
        expected = [test.effect[0], test.sd[0, 0], *test.conf_int()[0]]
        assert list(found.fields().values()) == pytest.approx(expected, rel=1e-3)


def test_a_function_has_the_limits_of_its_draws_and_a_yes_its_chance(fit):
    slope = fit.contrast("sex[T.m]")

    def function(coefficients):
        value = coefficients["survival", "sex[T.m]"]
        return {"odds": np.exp(value), "lower": value < 0}

    odds, lower = fit.propagate(function).table.itertuples()
    assert odds.estimate == pytest.approx(np.exp(slope.estimate))
    assert [odds.low, odds.high] == pytest.approx(np.exp([slope.low, slope.high]), rel=0.03)
    assert lower.estimate == pytest.approx(ndtr(-slope.estimate / slope.se), abs=4 * lower.se)


def test_a_set_averages_with_zero_for_a_missing_term(models):
    weight = models.table.set_index("survival")["weight"]["~ sex + mass"]
    full = regression([0, 1, 2])
    slope, se = full.params[1], full.bse[1]
    found = models.contrast("sex[T.m]")
    variance = weight * se**2 + weight * (1 - weight) * slope**2
    assert [found.estimate, found.se**2] == pytest.approx([weight * slope, variance], rel=1e-3)
    assert weight * ndtr((found.low - slope) / se) == pytest.approx(0.025, rel=1e-2)
    assert models.covariance["survival", "sex[T.m]"]["survival", "sex[T.m]"] == pytest.approx(
        found.se**2
    )
    draws = models.propagate(lambda b: b["survival", "sex[T.m]"], draws=2000).draws["value"]
    assert fitted(["~ 1", "~ mass"], c_hat=2).contrast("mass").low == 0
    assert (draws != 0).mean() == pytest.approx(weight, abs=0.04)


def test_a_coefficient_whose_meaning_differs_is_not_averaged_in_silence(models):
    with pytest.warns(estim.EstimWarning, match="only some have sex"):
        models.contrast("Intercept")
    assert models.coefficients.set_index("term")["estimate"].isna().to_dict() == {
        "Intercept": True,
        "sex[T.m]": False,
        "mass": False,
    }
    with refused("different ways"):
        fitted(["~ sex", "~ 0 + sex"]).contrast("sex[T.m]")


def test_unknown_coefficients_are_refused(fit):
    with refused('no coefficient "mas"', 'Did you mean "mass"'):
        fit.contrast({"mas": 1})
    with refused("no coefficient", "('survival', 'mass')"):
        fit.propagate(lambda b: b["survival", "age"])
    with refused("3 numbers"):
        fit.contrast([1, 0])
    data = histories({"1111": 20, "1101": 9, "1010": 6, "1000": 25, "0111": 12, "0110": 14})
    yearly = estim.fit_models(data, survival="~ time", resighting="~ time", workers=1).best
    with refused("survival, resighting", "rate="):
        yearly.contrast("Intercept")
    with refused("confounded"):
        yearly.contrast("time[T.3]", rate="survival")
    with refused("confounded"):
        yearly.propagate(lambda b: b["survival", "time[T.3]"] > 0)
    assert yearly.covariance["survival", "time[T.3]"].isna().all()


def test_a_sum_of_aliased_coefficients_can_be_known(fit):
    aliased = fitted("~ sex + mass + I(2 * mass)").best
    with refused("no estimate"):
        aliased.contrast("mass")
    whole = aliased.contrast({"mass": 1, "I(2 * mass)": 2})
    assert whole.fields() == pytest.approx(fit.contrast("mass").fields(), rel=1e-4)


def test_births_have_the_parts_of_a_poisson_regression():
    broods = pd.read_csv(v0_3.STUDIES / "simulated_broods.csv")
    fit = estim.fit_births(broods, formulas="~ trend", distribution="poisson").best
    design = fit.design("births")
    assert design["trend"].tolist() == (broods["year"] - broods["year"].min()).tolist()
    peer = sm.GLM(broods["young"].to_numpy(), design.to_numpy(), sm.families.Poisson()).fit()
    assert fit.covariance.to_numpy() == pytest.approx(peer.cov_params(), rel=1e-4)
    assert fit.contrast({"trend": 10}).high == pytest.approx(10 * peer.conf_int()[1, 1], rel=1e-4)


def test_white_noise_rain_has_the_textbook_covariance():
    rain = estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv")
    models = estim.fit_arma(rain, orders=[[0, 0, 0], [1, 0, 0]])
    noise = next(model for model in models if model.order == "0,0,0")
    variance, years = np.log(rain.mm).var(), len(rain.mm)
    expected = np.diag([variance / years, 2 * variance**2 / years])
    assert noise.covariance.to_numpy() == pytest.approx(expected, rel=1e-3, abs=1e-7)
    slopes = [sum(model.ar) for model in models]
    assert models.contrast("ar 1").estimate == pytest.approx(models.table["weight"] @ slopes)
