"""Yearly covariates are judged against the number of years. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import f

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import CERTAIN, row

STAY = estim.LifeCycle(moves={"a": ["a"], "b": ["b"], "c": ["c"]})


def fit(logits, yearly, survival, seed=1):
    stages = list(STAY.stages[: logits.shape[1]])
    data = simulate_histories(
        stages,
        marked=np.full((len(logits) + 1, len(stages)), 40),
        survival=expit(logits),
        transition=np.eye(len(stages)),
        resighting=1,
        first_occasion=2000,
        seed=seed,
    )
    years = pd.DataFrame(yearly).assign(year=2000 + np.arange(len(logits)))
    options = {"life_cycle": STAY if len(stages) > 1 else None, "goodness_of_fit": False}
    return estim.fit_models(data, yearly=years, survival=survival, fixed=CERTAIN, **options)


@pytest.mark.parametrize(
    "formula", ["~ heat + wind", "~ heat + wind + (1 | time)", "~ time + heat + wind"]
)
def test_the_test_is_that_of_a_binomial_regression(formula):
    heat, wind, rest = np.random.default_rng(0).standard_normal((3, 14))
    models = fit((0.8 + 0.5 * heat + 0.3 * rest)[:, None], {"heat": heat, "wind": wind}, formula)
    seen = models.setting.histories.codes > 0
    alive = (seen[:, :-1] & seen[:, 1:]).sum(axis=0)
    counts = np.column_stack([alive, seen[:, :-1].sum(axis=0) - alive])

    def deviance(*columns):
        design = np.column_stack([np.ones(14), *columns])
        return sm.GLM(counts, design, family=sm.families.Binomial()).fit().deviance

    for name, other, tries in (("heat", wind, 2), ("wind", heat, 1)):
        gain, left = deviance(other) - deviance(heat, wind), deviance(heat, wind)
        test, p = row(models.covariate_tests, covariate=name), f.sf(gain / (left / 11), 1, 11)
        assert (test.df, test.residual_df, test.supported) == (1, 11, name == "heat")
        assert (test.p, test.adjusted_p) == pytest.approx((p, tries * p), rel=1e-3)
        assert test.explained == pytest.approx(gain / deviance(other), rel=1e-3)


@pytest.mark.ci
def test_an_interaction_is_not_credited_with_years_that_the_states_share():
    claimed = favoured = 0
    for seed in range(25):
        heat, years = np.random.default_rng(seed).standard_normal((2, 12))
        logits = np.tile(0.8 + 0.6 * years[:, None], 3)
        models = fit(logits, {"heat": heat}, ["~ state", "~ state * heat"], seed)
        claimed += models.covariate_tests["supported"][0]
        favoured += "heat" in models.best.survival
    assert claimed <= 3 < 12 <= favoured


def test_opposite_effects_on_two_states_are_found():
    heat, years = np.random.default_rng(0).standard_normal((2, 12))
    logits = 0.8 + 0.6 * years[:, None] + np.outer(heat, [0.5, 0, -0.5])
    test = fit(logits, {"heat": heat}, "~ state * heat").covariate_tests.iloc[0]
    assert (test.supported, test.df, test.residual_df) == (True, 2, 20)


def test_two_years_cannot_test_a_slope():
    test = fit(np.array([[0.0], [2.0]]), {"heat": [1, 2]}, "~ heat").covariate_tests.iloc[0]
    assert np.isnan(test.p)
    assert not test.supported
