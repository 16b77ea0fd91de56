"""Sampled posteriors. The quick suite samples only the one in `test_study.py`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estim
from estim.bayes.comparison import _stacking
from estim.inference.arviz_containers import arviz
from tests.released.v0_2.program import SAVED
from tests.support import CERTAIN, EXAMPLE, fit_sifaka, full_disk, histories, refused, row, said

CYCLE = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def no_deaths():
    """Twelve animal-years without a death: the posterior of survival is Beta(13, 1)."""
    fit = estim.fit_models(
        histories({"111": 4, "011": 4, "001": 1}), life_cycle=CYCLE, fixed=CERTAIN
    )
    return estim.fit_posterior(fit, tune=300, chains=2, draws=1500, workers=1)


@pytest.fixture(scope="module")
def stored():
    """Two chains of only 100 draws."""
    return estim.load(SAVED / "posterior.nc")


@pytest.mark.ci
def test_a_posterior_matches_its_closed_form_and_drives_a_forecast(no_deaths):
    law, rate = stats.beta(13, 1), row(no_deaths.rates, rate="survival")
    assert no_deaths.converged
    assert [rate.estimate, rate.se] == pytest.approx([law.mean(), law.std()], abs=0.006)
    growth = estim.project(no_deaths).lambda_
    assert [growth.estimate, growth.low] == pytest.approx(0.2 + law.ppf([0.5, 0.025]), abs=0.025)
    assert rate.prior_share == pytest.approx(12 * law.var(), rel=0.2)
    check = no_deaths.predictive_check(prior=True).table
    assert row(check, statistic="resightings").low < 2


@pytest.mark.ci
def test_loo_has_one_exact_term_for_each_animal(no_deaths):
    assert no_deaths.log_likelihood().shape == (2, 1500, 9)
    exact = [np.log(11 / 13)] * 4 + [np.log(12 / 13)] * 4 + [0]
    assert list(no_deaths.loo.table["elpd"]) == pytest.approx(exact, abs=0.025)


def test_a_failed_write_of_a_posterior_is_an_input_error(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with refused("No space"):
        estim.save(stored, tmp_path / "posterior.nc")
    assert not list(tmp_path.iterdir())


SCRIPT_WITHOUT_A_GUARD = """
import multiprocessing, estim, pandas
multiprocessing.set_start_method("spawn", force=True)
counts = {"juv/sub,a,b": 5, "juv/sub,b,0": 6, "juv/sub,juv/sub,a": 4, "a,a,a": 5, "b,b,0": 4}
fit = estim.fit_models(pandas.DataFrame({"ch": list(counts), "freq": list(counts.values())}))
estim.save(estim.fit_posterior(fit, draws=100, tune=50, chains=2, workers=2), "posterior.nc")
"""


@slow
def test_a_script_needs_no_guard_under_spawn_and_a_state_can_have_a_slash(write, tmp_path):
    script = write("script.py", SCRIPT_WITHOUT_A_GUARD)
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True)
    assert "juv/sub" in set(estim.load(tmp_path / "posterior.nc").rates["state"])


@pytest.mark.ci
def test_a_posterior_is_saved_as_netcdf(no_deaths, tmp_path):
    estim.save(no_deaths, path := tmp_path / "posterior.nc")
    again = estim.load(path)
    pd.testing.assert_frame_equal(again.rates, no_deaths.rates)
    assert estim.project(again).lambda_.low == pytest.approx(estim.project(no_deaths).lambda_.low)
    assert list(arviz().from_netcdf(path).posterior["state"]) == ["1"]
    for result in (again, again.loo, again.predictive_check(), estim.compare_posteriors([again])):
        assert result.plot().has_data()


@pytest.mark.ci
def test_chains_that_disagree_raise_the_alarm(no_deaths):
    groups = {name: group.copy(deep=True) for name, group in no_deaths.groups.items()}
    groups["posterior"]["survival_coefficient"][0] += 2
    broken = type(no_deaths)(no_deaths.years, groups, [])
    assert broken.headline().startswith("NOT CONVERGED")
    assert said(estim.project(broken), "did not converge")


def test_chains_that_are_too_short_raise_the_alarm(stored):
    assert stored.headline().startswith("NOT CONVERGED")
    assert said(estim.project(stored, draws=100, run_length=1000), "did not converge")


def test_stacking_weights_are_the_best_mixture():
    terms = np.log(np.repeat([[0.9, 0.1], [0.1, 0.9]], [7, 3], axis=1))
    assert _stacking(terms) == pytest.approx([0.75, 0.25], abs=1e-4)


@slow
def test_the_sifaka_with_lagged_rain_and_random_years():
    models = fit_sifaka(survival="~ state + lag(rain)")
    posterior = estim.fit_posterior(models, random_years="survival")
    assert posterior.converged
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[1, 0, 0]])
    sampled = estim.project(posterior, rainfall=rain, draws=4000)
    fitted = estim.project(models, rainfall=rain, draws=4000, year_effects="none")
    order = sampled.simulator.options.rng("posterior").permutation(4000)
    assert posterior.checks(sampled.draws["lambda"].to_numpy()[np.argsort(order)]).ess_bulk[0] > 400
    assert sampled.lambda_.estimate == pytest.approx(fitted.lambda_.estimate, abs=0.003)
    # To first order, the year effects add (SD × Σ elasticity × mortality)² to the variance, and
    # that from rain goes with the square of its slope.
    slopes = [row(result.coefficients, term="lag(rain)") for result in (posterior, models.best)]
    of_rain = (slopes[0].estimate / slopes[1].estimate) ** 2
    survival = fitted.sensitivities.query("rate == 'survival'")
    sd = row(posterior.coefficients, term="year sd, all states")["estimate"]
    added = [
        estim.project(posterior, **options).variance_growth_rate.estimate
        - of_rain
        * estim.project(models, year_effects="none", **options).variance_growth_rate.estimate
        for options in ({"rainfall": rain, "draws": 100, "seed": seed} for seed in range(1, 9))
    ]
    expected = (sd * survival["elasticity"] @ (1 - survival["value"])) ** 2
    assert np.mean(added) == pytest.approx(expected, rel=0.35)
    for mm in (400, 900):
        ends = [result.at(rain=mm).lambda_.estimate for result in (sampled, fitted)]
        assert ends[0] == pytest.approx(ends[1], abs=0.006)
    assert slopes[0].se > slopes[1].se
    assert not posterior.predictive_check().notes


@slow
def test_year_variance_is_recovered_and_enters_the_forecast():
    from estim.recapture.simulate import simulate_histories

    effects = stats.norm.ppf((np.random.default_rng(1).permutation(20) + 0.5) / 20) * 0.7
    survival = 1 / (1 + np.exp(-1 - effects))[:, None]
    data = simulate_histories(
        ["1"], marked=[[60]] * 21, survival=survival, transition=[[1]], resighting=0.9, seed=1
    )
    posterior = estim.fit_posterior(
        estim.fit_models(data, life_cycle=CYCLE), random_years="survival", chains=2
    )
    sd = row(posterior.coefficients, term="year sd, all states")
    assert sd.low < 0.7 < sd.high
    yearly = np.log(estim.fit_models(data, survival="~ time").best.rates["estimate"][:20] + 0.2)
    forecast = estim.project(posterior).stochastic
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(yearly.mean(), abs=0.01)
    # These effects happen to come in runs, which raises the variance in the long run.
    phi = np.corrcoef(effects[1:], effects[:-1])[0, 1]
    expected = yearly.var() * (1 + phi) / (1 - phi)
    assert forecast.variance_growth_rate.estimate == pytest.approx(expected, rel=0.35)


@slow
def test_an_extended_model_and_a_vague_posterior():
    import pymc as pm

    fit = estim.fit_models(histories({"110": 1}), goodness_of_fit=False)
    with estim.pymc_model(fit) as model:
        pm.Binomial("collared", 1000, model["survival_level"][0], observed=600)
    posterior = estim.fit_posterior(fit, model=model, chains=2)
    assert row(posterior.rates, rate="survival").estimate == pytest.approx(0.6, abs=0.01)
    shares = posterior.rates.set_index("rate")["prior_share"]
    assert shares["survival"] < 0.01 and shares["resighting"] > 0.5
    # Survival is named too, since the histories alone cannot separate it.
    assert said(posterior, "mostly its prior for: survival of state 1, resighting")
    one, two = (estim.fit_posterior(fit, chains=2, draws=100, tune=50, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.rates, two.rates)
    with refused("pymc_model"):
        estim.fit_posterior(fit, model=model, random_years="survival")


@slow
def test_rain_and_troops_agree_with_their_likelihoods(tmp_path):
    series = estim.RainfallModel(mean=6, variance=0.1, ar=[0.5]).simulate(300)[1]
    arma = estim.fit_arma(series.drop([20, 21]), orders=[[1, 0, 0]]).best
    rain = estim.fit_posterior(arma, chains=2)
    assert list(rain.table["estimate"]) == pytest.approx(
        [arma.mean, arma.variance, *arma.ar], abs=0.01
    )
    assert rain.table["se"].iloc[2] == pytest.approx(((1 - arma.ar[0] ** 2) / 298) ** 0.5, rel=0.1)
    fits = estim.fit_troops(
        estim.read_troops(np.random.default_rng(1).negative_binomial(3, 0.3, 900), minimum=3)
    )
    troops, r = estim.fit_posterior(fits, chains=2), fits.best.parameters["r"]
    assert [troops.r.low, troops.r.high] == pytest.approx([r.low, r.high], rel=0.06)
    for result in (rain, troops):
        estim.save(result, tmp_path / "saved.nc", overwrite=True)
        pd.testing.assert_frame_equal(estim.load(tmp_path / "saved.nc").table, result.table)


@slow
def test_a_study_sets_both_routes_side_by_side_and_says_when_it_did_not_converge(write, tmp_path):
    study = (EXAMPLE / "study.toml").read_text(encoding="utf-8")
    study = study.replace('file = "', f'file = "{EXAMPLE.as_posix()}/')
    study += "[bayes]\nmodels = 2\ndraws = 100\ntune = 100\nchains = 2\n"
    results = estim.run_study(write("study.toml", study), out=tmp_path / "out")
    document = json.loads((tmp_path / "out" / "results.json").read_bytes())
    assert results.headlines()[0][0] == "Not converged"
    assert sum(model["weight"] for model in document["bayes"]["models"]) == pytest.approx(1)
    growth = [
        result["population"]["lambda"]["estimate"] for result in (document, document["bayes"])
    ]
    assert growth[0] == pytest.approx(growth[1], abs=0.01)
    beside = results.tables["bayes_forecast_rates"].set_index("figure")
    assert list(beside.loc["growth rate λ", ["likelihood", "posterior"]]) == growth
    survival = results.population.sources["estimate"][0]
    assert beside.loc["survival of state 1", "likelihood"] == survival


@slow
def test_a_posterior_keeps_the_order_of_the_classes_and_agrees_with_the_fit():
    from tests.forecast.test_expansion import frail_and_robust

    models = frail_and_robust()
    posterior = estim.fit_posterior(models, tune=500, chains=4, workers=1)
    assert posterior.converged
    fitted = models.best.rates["estimate"].tolist()
    assert posterior.rates["estimate"].tolist() == pytest.approx(fitted, abs=0.01)
    sampled, normal = (estim.project(x, year_effects="none").lambda_ for x in (posterior, models))
    assert [sampled.low, sampled.high] == pytest.approx([normal.low, normal.high], abs=0.004)
    assert posterior.loo.effective_parameters == pytest.approx(5, abs=1)
    assert not posterior.predictive_check().notes
