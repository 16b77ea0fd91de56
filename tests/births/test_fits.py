"""Models of births against closed forms and plain likelihoods. The made-up data are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, logsumexp

import estim
from estim.bayes.births import BirthDeviance
from estim.births.likelihood import NAMES, Distribution
from tests.support import refused, row, said


def plain_log_chance(name, young, predictor, dispersion, mothers=1):
    if name == "binomial":
        return stats.binom.logpmf(young, mothers, expit(predictor))
    mean = mothers * np.exp(predictor)
    count = stats.poisson(mean)
    if name.endswith("negative_binomial"):
        count = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    return count.logpmf(young) - (count.logsf(0) if name.startswith("truncated") else 0)


@cache
def simulated(name, sd=0.0):
    rng = np.random.default_rng(3)
    year, mass = np.repeat(np.arange(2000, 2012), 40), rng.normal(size=480)
    predictor = 0.5 + 0.3 * mass + sd * rng.normal(size=12)[year - 2000]
    if name == "binomial":
        young = rng.binomial(1, expit(predictor))
    else:
        spread = rng.gamma(2, 0.5, 480) if name.endswith("negative_binomial") else 1
        young = rng.poisson(np.exp(predictor) * spread)
    table = pd.DataFrame({"year": year, "young": young, "mass": mass})
    return table[table["young"] > 0] if name.startswith("truncated") else table


@given(st.sampled_from(NAMES), st.floats(-3, 2), st.floats(0.01, 1.5))
def test_each_distribution_has_the_chances_and_moments_of_scipys(name, predictor, dispersion):
    distribution = Distribution(name, dispersion * name.endswith("negative_binomial"))
    young = np.arange(distribution.is_truncated, 2 if name == "binomial" else 500, dtype=float)
    one, at = np.ones(1), np.array([predictor])
    logs = distribution.log_constant(young, one) + distribution.log_kernel(young, one, at)
    assert logs[:9] == pytest.approx(plain_log_chance(name, young[:9], predictor, dispersion))
    mean = np.exp(logs) @ young
    assert distribution.mean(at)[0] == pytest.approx(mean)
    assert distribution.variance(one, at)[0] == pytest.approx(np.exp(logs) @ (young - mean) ** 2)


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_is_the_maximum_of_a_plain_likelihood(name):
    table = simulated(name)
    fit = estim.fit_births(table, formulas="~ mass", distribution=name).best

    def deviance(x):
        predictor = x[0] + x[1] * table["mass"].to_numpy()
        return -2 * plain_log_chance(name, table["young"].to_numpy(), predictor, np.exp(x[2])).sum()

    plain = minimize(deviance, np.zeros(3))
    assert fit.neg2loglik == pytest.approx(plain.fun, abs=1e-3)
    assert list(fit.coefficients["estimate"]) == pytest.approx(plain.x[:2], abs=1e-3)


@pytest.mark.parametrize("name", ["binomial", "poisson", "truncated_negative_binomial"])
def test_random_years_agree_with_integration_on_a_grid(name):
    table = simulated(name, 0.6)
    fit = estim.fit_births(table, formulas="~ mass + (1 | time)", distribution=name).best
    scores, young = np.linspace(-5, 5, 101), table["young"].to_numpy()[:, None]

    def deviance(x):
        predictor = x[0] + x[1] * table["mass"].to_numpy()[:, None] + x[2] * scores
        logs = pd.DataFrame(plain_log_chance(name, young, predictor, np.exp(x[3])))
        by_year = logs.groupby(table["year"].to_numpy()).sum().to_numpy()
        return -2 * logsumexp(by_year + stats.norm.logpdf(scores) + np.log(0.1), axis=1).sum()

    sd = fit.year_effects.iloc[0]
    start = [*fit.coefficients["estimate"], sd.estimate, np.log(fit.dispersion or 1)]
    plain = minimize(deviance, start, options={"gtol": 0.01})
    assert fit.neg2loglik == pytest.approx(plain.fun, abs=0.15)
    assert sd.estimate == pytest.approx(plain.x[2], rel=0.02)
    assert sd.low < 0.6 < sd.high


def test_yearly_totals_give_the_closed_form_and_the_share_of_daughters():
    table = pd.DataFrame(
        {
            "year": [1, 2, 3],
            "young": [12, 30, 18],
            "mothers": [10, 20, 10],
            "daughters": [4, None, 8],
        }
    )
    models = estim.fit_births(table)
    rate = models.rates.iloc[0]
    assert (rate.estimate, rate.se) == pytest.approx((60 / 40, 60**0.5 / 40), rel=1e-4)
    assert models.share_of_daughters.estimate == 12 / 30
    assert models.share_of_daughters.high == pytest.approx(
        stats.beta.ppf(0.975, 12.5, 18.5), abs=0.003
    )
    assert models.best.fit_test["chi2"] == pytest.approx(
        stats.chisquare([12, 30, 18], [15, 30, 15])[0]
    )


def test_overdispersion_is_cautioned_and_none_gives_the_poisson():
    assert said(estim.fit_births(simulated("negative_binomial")), "times as much as the model")
    even = pd.DataFrame({"year": np.repeat([1, 2], 20), "young": np.tile([1, 2], 20)})
    poisson, wider = estim.fit_births(even, distribution=["poisson", "negative_binomial"])
    assert (wider.dispersion, wider.aic) == pytest.approx((0, poisson.aic + 2))


def test_yes_and_no_by_stage_give_the_shares_that_bred():
    table = pd.DataFrame(
        {
            "year": 2000,
            "stage": list("aaaabbbb"),
            "bred": ["yes", "no", "no", "no", "yes", "yes", "yes", "no"],
        }
    )
    models = estim.fit_births(table)
    assert models.best.name == "binomial ~ state"
    assert [row(models.rates, state=state).estimate for state in "ab"] == pytest.approx(
        [0.25, 0.75]
    )


def test_no_beside_numbers_of_young_is_0():
    table = pd.DataFrame({"year": [2000, 2000, 2001, 2001], "young": ["2", "No", "3.0", "0"]})
    assert estim.read_births(table).young.tolist() == [2, 0, 3, 0]


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"mothers": [2, 0, 1]}, {}, ["row", "young but no mothers"]),
        ({"young": [1, -2, 1]}, {}, ["row", '"-2" is not a whole number']),
        ({"young": [1, 0.5, 1]}, {}, ["row", '"0.5" is not a whole number']),
        ({"young": ["1", "twins", "1"]}, {}, ["row 2", "not yes, no or a number of young"]),
        ({"young": ["no", "yes?", "yes"]}, {}, ["row 2", '"yes?" is not yes, no or a number']),
        ({"young": ["3", "yes", "no"]}, {}, ["row 2", "Write the number"]),
        ({"daughters": [1, 3, 0]}, {}, ["row", "from 0 to the row's young"]),
        ({"year": [1, 2, 3], "pairs": 4, "nests": 3}, {}, ['mothers = "pairs"']),
        ({}, {"distribution": "binomial"}, ["more young than mothers"]),
        ({}, {"distribution": "truncated_poisson"}, ["no young"]),
        ({}, {"distribution": "poison"}, ['Did you mean "poisson"']),
        ({}, {"formulas": "~ state"}, ["no column of stages"]),
        ({}, {"formulas": "~ rain"}, ["needs a rainfall series"]),
        ({}, {"formulas": "~ time + trend"}, ["cannot tell apart"]),
        ({}, {"share_of_daughters": {"estimate": 0.5, "se": 0.6}}, ["cannot have an error"]),
    ],
)
def test_bad_births_are_refused(columns, options, words):
    with refused(*words):
        estim.fit_births(pd.DataFrame({"year": [1, 1, 2], "young": [1, 2, 0]} | columns), **options)


def test_the_geladas_monthly_births_fit(public_data):
    path = public_data / "joint" / "gelada_female_repro_1mos.csv"
    table = pd.read_csv(path)
    models = estim.fit_births(path, formulas=["~ 1", "~ age + I(age^2) + (1 | time)"])
    assert models[1].rates["estimate"][0] == pytest.approx(table["Success"].mean())
    assert models.best.neg2loglik < models[1].neg2loglik - 10
    assert said(models.births, "rows in a year")


def by_stage(sds, years=25, mothers=200):
    rng = np.random.default_rng(5)
    effects = rng.normal(size=(years, len(sds))) * sds
    year, stage = np.indices(effects.shape).reshape(2, -1)
    young = rng.poisson(mothers * np.exp(effects.ravel()))
    stages = np.array(["a", "b"])[stage]
    return pd.DataFrame({"year": 2000 + year, "stage": stages, "young": young, "mothers": mothers})


def test_a_series_for_each_stage_is_the_fit_of_each_stage_alone():
    table = by_stage([0.1, 0.5])
    both = estim.fit_births(table, formulas="~ state + (state | time)").best
    alone = [
        estim.fit_births(rows, formulas="~ (1 | time)").best for _, rows in table.groupby("stage")
    ]
    assert both.parameters == 4
    assert both.neg2loglik == pytest.approx(sum(fit.neg2loglik for fit in alone), abs=0.01)
    separate = pd.concat([fit.year_effects for fit in alone])
    for column in ("estimate", "low", "high"):
        assert both.year_effects[column].tolist() == pytest.approx(separate[column].tolist(), 0.01)


def test_a_covariate_is_judged_against_the_years():
    table = by_stage([0.4], mothers=5000)
    fruit = np.random.default_rng(2).normal(size=25)
    yearly = pd.DataFrame({"year": table["year"], "fruit": fruit})
    models = estim.fit_births(table, formulas=["~ 1", "~ fruit"], yearly=yearly)
    logs = np.log(table["young"])
    # With such counts, the test is nearly a regression of their logs on the covariate.
    test = row(models.covariate_tests, covariate="fruit")
    assert (test.df, test.residual_df) == (1, 23)
    assert test.p == pytest.approx(stats.linregress(fruit, logs).pvalue, abs=0.15)
    assert models.best.formula == "~ fruit"
    assert said(models, "within chance")
    yearly["fruit"] = logs + 0.1 * fruit
    assert estim.fit_births(table, formulas="~ fruit", yearly=yearly).covariate_tests["supported"][
        0
    ]


def test_saved_births_come_back_whole(tmp_path):
    table = by_stage([0.1, 0.5], years=8).assign(site=["x", "y", "y", "x"] * 4, daughters=np.nan)
    rain = pd.DataFrame({"year": range(2000, 2008), "rain_mm": 500 + 50 * np.sin(range(8))})
    formulas, share = ["~ state + site", "~ rain + (1 | time)"], {"estimate": 0.4, "se": 0.05}
    models = estim.fit_births(table, formulas=formulas, rainfall=rain, share_of_daughters=share)
    estim.save(models, tmp_path / "births.json")
    loaded = estim.load(tmp_path / "births.json")
    for name in ("table", "rates", "covariate_tests"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(models, name))
    assert (loaded.notes, loaded.share_of_daughters) == (models.notes, models.share_of_daughters)


@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_for_the_sampler_is_that_of_the_deviance(name):
    likelihood = estim.fit_births(
        simulated(name), formulas="~ mass", distribution=name
    ).best.likelihood
    point = np.random.default_rng(0).normal(0, 0.3, 15)
    deviance = BirthDeviance(likelihood)
    expected = approx_fprime(point, lambda x: deviance(x)[0], 1e-6)
    assert deviance(point)[1] == pytest.approx(expected, abs=2e-3)
    # Without the covariate, many rows are alike.
    plain = estim.fit_births(simulated(name), distribution=name).best.likelihood
    if plain.distribution.has_dispersion:
        plain = plain.with_dispersion(np.exp(point[-1]))
    found, row_by_row = BirthDeviance(plain)(point[1:]), plain(point[1:-1])
    assert [found[0], *found[1][:-1]] == pytest.approx([row_by_row[0], *row_by_row[1]])


def test_sightings_hold_the_births_of_the_females():
    rows = [
        (f"{sex}{n}", year, sex, stage, young if sex == "F" and stage == "adult" else 0)
        for sex in "FM"
        for n, young in enumerate((0, 1, 2, 5))
        for year, stage in ((2001, "juvenile"), (2002, "adult"), (2003, "adult"))
    ]
    frame = pd.DataFrame(rows, columns=["animal", "year", "sex", "stage", "offspring"])
    fit = estim.fit_births(estim.read_histories(frame)).best
    assert fit.rates["estimate"].tolist() == pytest.approx([2])
