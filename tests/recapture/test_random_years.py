"""Random effects of years: their design, Laplace's approximation, and what follows from a fit."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import chi2

import estim
from estim.bayes.priors import SampledModel
from estim.glmm.formulas import parse_formula
from estim.glmm.laplace import penalised_optimum
from estim.recapture.compiled.links import probabilities
from estim.recapture.likelihood import Model
from estim.recapture.model.design import MixedDesign
from estim.recapture.model.rates import RATES
from estim.recapture.selection.candidates import refit
from estim.recapture.simulate import simulate_histories
from tests.recapture.slow import laplace_deviance
from tests.support import CERTAIN, fit_sifaka, histories, in_ci, refused, row, said

RANDOM = "~ 1 + (1 | time)"


def study(sd, seed, years=10, marked=60, states="A"):
    """Histories in which survival and the moves vary by year, and the true survival."""
    rng, size = np.random.default_rng(seed), len(states)
    survival = expit(1 + rng.normal(0, sd, (years, size)))
    moves = np.exp(np.eye(size) + rng.normal(0, sd, (years, size, size)))
    data = simulate_histories(
        states,
        marked=np.full((years + 1, size), marked),
        survival=survival,
        transition=moves / moves.sum(axis=2, keepdims=True),
        resighting=0.7,
        seed=seed,
    )
    return data, survival[:, 0]


def fit(data, survival=RANDOM, **options):
    return estim.fit_models(data, survival=survival, goodness_of_fit=False, workers=1, **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("~ state * time", "~ state"),
        ("~ time + rain", "~ rain"),
        ("~ 0 + state:time", "~ 0 + state"),
        ("~ (1 | time)", "~ 1"),
        ("~ (0 + state || time) + state - 1", "~ 0 + state"),
        ("~ C(time)", "~ 1"),
        ("~ 0 + time + rain", "~ rain"),
        ("~ time + I(rain^2):state + I(state == '1')", "~ I(state == '1') + I(rain ** 2):state"),
        ("~I(time == 1990)+trend", "~I(time == 1990)+trend"),
    ],
)
def test_years_are_taken_out_of_a_formula(text, expected):
    setting = fit_sifaka().best.model.setting
    formula = parse_formula(text, "survival", setting.vocabulary(RATES["survival"]))
    assert formula.text_without_years() == expected


@pytest.mark.parametrize("resighting", ["~ 1", *in_ci("~ state * time")])
def test_the_penalised_optimum_is_that_of_a_general_optimiser(resighting):
    fit = fit_sifaka(survival="~ state + lag(rain)", resighting=resighting).best
    model = Model(
        MixedDesign.usual(design) if design.rate.projected else design
        for design in fit.model.designs.values()
    )
    weights = np.zeros(model.size)
    for design in model.projected:
        weights[model.part(design)][design.fixed.size :] = 4.0
        point = np.random.default_rng(1).normal(size=design.size)
        copy = design.link_at(design.contexts.frame.copy())[0]
        assert probabilities(copy, point) == pytest.approx(probabilities(design.link, point))

    def penalised(point):
        deviance, gradient = model(point)
        return deviance + weights @ point**2, gradient + 2 * weights * point

    zeros, everything = np.zeros(model.size), np.arange(model.size)
    optimum, deviance, *_ = penalised_optimum(model, np.diag(weights), zeros, zeros, everything)
    value, slope = penalised(optimum)
    assert value < minimize(penalised, np.zeros(model.size), jac=True, method="L-BFGS-B").fun + 1e-6
    assert np.abs(slope).max() < 1e-4
    assert deviance == model(optimum)[0]


def test_the_shearwaters_agree_with_marked(public_data):
    # These are from marked 1.3.0, through TMB.
    data = estim.read_histories(public_data / "histories" / "shearwaters.txt")
    best = estim.fit_models(data, survival="~ 1 + (1 | time)", goodness_of_fit=False).best
    assert best.neg2loglik == pytest.approx(2264.457, abs=1e-3)
    assert best.year_effects["estimate"][0] == pytest.approx(0.2358, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("c_hat", [None, 1.5])
def test_the_fit_is_the_optimum_of_a_slow_laplace_approximation(c_hat):
    data = study(0.8, 3, years=4, marked=150, states="AB")[0]
    data = replace(data, times=np.array([1, 2, 2.5, 4.5, 5.5]))
    fixed = [{"rate": "survival", "time": 2, "value": 0.6}]
    formulas = {"transition": "~ move + (1 | time)", "resighting": "~ 1"}
    best = fit(data, "~ state + (1 | time)", fixed=fixed, c_hat=c_hat, **formulas).best

    def rates(beta, effects):
        """The effects are by series and year."""
        survival = 1 / (1 + np.exp(-beta[0] - beta[1] * np.arange(2) - effects[0][:, None]))
        survival[1] = 0.6
        a, b = 1 / (1 + np.exp(-beta[2] - [[0], [beta[3]]] - effects[1:]))
        moves = np.array([[1 - a, a], [b, 1 - b]]).transpose(2, 0, 1)
        return survival ** np.diff(data.times)[:, None], moves, expit(beta[4])

    def slow(point):
        return laplace_deviance(data, lambda u: rates(point[:5], u), point[5:], c_hat or 1)

    table = pd.concat([best.coefficients, best.year_effects])
    point, errors = table["estimate"].to_numpy(), table["se"].to_numpy()
    assert best.parameters == 8
    centre = slow(point)
    assert centre == pytest.approx(best.qaic - 2 * 8, abs=1e-5)
    steps = np.diag(0.01 * errors)
    above, below = (np.array([slow(point + side * step) for step in steps]) for side in (1, -1))
    assert np.abs(above - below).max() / 0.02 < 2e-3
    hessian = np.diag(above + below - 2 * centre)
    for i, j in zip(*np.triu_indices(8, 1), strict=True):
        both = slow(point + steps[i] + steps[j]) + slow(point - steps[i] - steps[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2 - centre
    assert 0.01 * np.sqrt(2 * np.diag(np.linalg.inv(hessian))) == pytest.approx(1, abs=0.01)


@pytest.mark.ci
def test_the_limits_of_the_sd_are_those_of_the_slow_profile():
    data = study(0.7, 1, years=5, marked=200)[0]
    best = fit(data).best

    def slow(beta, sd):
        def rates(effects):
            return 1 / (1 + np.exp(-beta[0] - effects.T)), np.ones((5, 1, 1)), expit(beta[1])

        return laplace_deviance(data, rates, [sd])

    for sd in best.year_effects[["low", "high"]].iloc[0]:
        profile = minimize(slow, [1, 1], sd, options={"eps": 1e-5, "gtol": 1e-2})
        assert profile.fun - best.neg2loglik == pytest.approx(3.841, abs=0.02)


@pytest.mark.parametrize("sd", [0, 0.2, 0.6])
@pytest.mark.parametrize(
    ("studies", "least"),
    [
        pytest.param(40, 0.85, marks=pytest.mark.ci),
        pytest.param(1000, 0.915, marks=pytest.mark.slow),
    ],
)
def test_the_intervals_cover_the_sd_and_each_year(sd, studies, least):
    of_sd, of_years = [], []
    for seed in range(studies):
        data, survival = study(sd, seed)
        best = fit(data).best
        limits, rates = best.year_effects.iloc[0], best.rates.query("rate == 'survival'")
        of_sd.append(limits.low <= sd <= limits.high)
        of_years.append((rates["low"] <= survival) & (survival <= rates["high"]))
    print(f"SD {sd}: {np.mean(of_sd):.3f} of SDs, {np.mean(of_years):.3f} of years")
    assert min(np.mean(of_sd), np.mean(of_years)) >= least


def test_an_sd_at_zero_gives_the_constant_fit_with_wider_intervals():
    data = study(0, 2)[0]
    constant, random = models = fit(data, ["~ 1", RANDOM])
    sd = random.year_effects.iloc[0]
    assert (sd.estimate, sd.low, np.isnan(sd.se), sd.high > 0.1) == (0, 0, True, True)
    assert random.aic == pytest.approx(constant.aic + 2)
    pd.testing.assert_frame_equal(random.coefficients, constant.coefficients, rtol=1e-3)
    usual, yearly = row(constant.rates, rate="survival"), row(random.rates, time=5)
    assert yearly.estimate == pytest.approx(usual.estimate)
    assert yearly.se > 1.5 * usual.se
    assert said(random, "estimated at 0")
    assert models.likelihood_ratio_tests["p"].tolist() == [1]
    assert constant.year_effects.empty


def test_random_years_rank_and_are_tested_beside_other_models():
    rain = pd.Series(np.random.default_rng(0).uniform(300, 900, 11), range(1, 12))
    formulas = ["~ 1", "~ rain", "~ time", RANDOM, "~ rain + (1 | time)"]
    models = fit(study(0.4, 1)[0], formulas, rainfall=rain)
    tests = models.likelihood_ratio_tests
    one, two = (row(tests, simpler="~ 1", richer=richer) for richer in formulas[3:])
    assert (one.df, one.p) == (1, pytest.approx(chi2.sf(one.chi2, 1) / 2))
    assert two.p == pytest.approx(chi2.sf(two.chi2, [1, 2]).mean())
    slope = row(tests, simpler=RANDOM)
    assert (slope.richer, slope.p) == (formulas[4], pytest.approx(chi2.sf(slope.chi2, 1)))
    assert row(models.effects, effect="(1 | time)").models == 2
    assert len(models.analysis_of_deviance) == len(models.process_variance) == 1
    assert (models.rates["status"] == "estimated").all()
    fits = {member.survival: member for member in models}
    slopes = [row(fits[text].coefficients, term="rain").se for text in formulas[1::3]]
    assert slopes[1] > 1.3 * slopes[0]
    mean = fits[RANDOM].rates.query("rate == 'survival'")["estimate"].mean()
    assert row(fits[RANDOM].predict(rain=500), rate="survival").estimate == pytest.approx(mean)
    assert models.predict(rain=[400, 800])["se"].notna().all()


def test_simulations_have_new_years_and_probabilities_have_the_shrunk_ones():
    best = fit(study(0.8, 4, marked=300)[0]).best
    again = refit([best], best.simulate(seed=1), 0)[0]
    old, new = (each.rates.query("rate == 'survival'")["estimate"] for each in (best, again))
    assert np.corrcoef(old, new)[0, 1] < 0.8
    assert again.year_effects["low"][0] > 0.2
    seen = row(best.rates, rate="resighting").estimate
    assert best.probability("000000000AA") == pytest.approx(old.iloc[-1] * seen)
    assert best.bootstrap_c_hat(replicates=20, workers=1).c_hat == pytest.approx(1, abs=0.7)


def test_a_rate_at_a_boundary_keeps_its_profile_interval():
    data = histories({"1111": 30, "1110": 3, "1100": 25, "1000": 4, "0111": 20, "0100": 18})
    best = fit(data).best
    seen = row(best.rates, rate="resighting")
    assert (seen.status, seen.interval, seen.high) == ("boundary", "profile", 1)
    assert 0.9 < seen.low < 1
    assert best.neg2loglik == pytest.approx(fit(data, fixed=CERTAIN).best.neg2loglik, abs=1e-4)
    immortal = fit(histories({"1111": 10, "1011": 5, "0101": 5})).best
    assert np.isnan(immortal.year_effects["high"][0])
    assert (immortal.rates.query("rate == 'survival'")["status"] == "boundary").all()


def test_a_fit_for_which_the_approximation_breaks_down_gets_no_weight():
    survival = expit(2.5 + np.random.default_rng(39).normal(0, 0.7, (8, 1)))
    data = simulate_histories(
        "A", marked=np.full((9, 1), 8), survival=survival, transition=1, resighting=0.5, seed=39
    )
    models = fit(data, ["~ 1", RANDOM])
    assert models.table["converged"].tolist() == [True, False]
    with refused("Random years can fail"):
        fit(data)


def test_confounded_fixed_rates_count_once():
    data = study(0.6, 1, years=4, states="AB")[0]
    formulas = {"resighting": "~ time", "transition": ["~ move", "~ move + (state | time)"]}
    simple, rich = sorted(fit(data, "~ time", **formulas), key=lambda each: each.parameters)
    assert rich.parameters == simple.parameters + 2
    assert row(rich.rates, rate="survival", state="A", time=4).status == "confounded"


def test_random_years_are_saved_and_become_those_of_a_posterior(tmp_path):
    data = study(1, 1, years=5, states="AB")[0]
    models = fit(data, ["~ 1", "~ 1 + (state | time)"], c_hat=1.3)
    estim.save(models, path := tmp_path / "models.json")
    loaded = estim.load(path)
    pd.testing.assert_frame_equal(loaded.table, models.table)
    for name in ("rates", "coefficients", "year_effects"):
        tables = (getattr(each.best, name) for each in (loaded, models))
        pd.testing.assert_frame_equal(*tables, rtol=2e-3)
    estim.save(models[1], constant := tmp_path / "constant.json")
    assert [json.loads(each.read_bytes())["estim_format"] for each in (path, constant)] == [2, 1]
    assert SampledModel(models.best, ("resighting",)).rates == ("survival", "resighting")
    assert estim.pymc_model(models).coords["survival_series"] == ("A", "B")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~ time + (1 | time)", "leaves nothing"),
        ("~ state * time + (state | time)", "leaves nothing"),
        ("~ (1 | state)", "(state | time)"),
        ("~ (trend | time)", "(state | time)"),
        ("~ (log(trend) | time)", "(state | time)"),
        ("~ state:(1 | time)", "(state | time)"),
        ("~ (1 | time) + (state | time)", "one term"),
        ("~ (move | time)", "belongs in transition"),
        ("~ 0 + (1 | time)", "no terms"),
    ],
)
def test_other_random_terms_are_refused(formula, words):
    with refused(formula, words):
        fit(study(0.5, 1, years=3, states="AB")[0], formula)
