"""Posteriors of births. The data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estim
from tests.births.test_fits import by_stage
from tests.births.test_forecasts import annual
from tests.support import refused, row, said

SAMPLER = {"tune": 300, "draws": 1000, "chains": 2, "workers": 1}


@pytest.mark.ci
def test_a_posterior_of_births_is_a_gamma_and_drives_a_forecast(tmp_path):
    table = pd.DataFrame({"year": [2001, 2002, 2003], "young": [7, 5, 8], "mothers": 5})
    posterior = estim.fit_posterior(estim.fit_births(table), **SAMPLER)
    law, rate = stats.gamma(20, scale=1 / 15), row(posterior.rates, rate="births")
    assert [rate.estimate, rate.se] == pytest.approx([law.mean(), law.std()], abs=0.03)
    estim.save(posterior, tmp_path / "births.nc")
    forecast = estim.project(annual(), births=estim.load(tmp_path / "births.nc"), draws=2000)
    limits = [forecast.lambda_.low, forecast.lambda_.high]
    assert limits == pytest.approx(law.ppf([0.025, 0.975]) / 2, abs=0.04)
    assert said(forecast, 'random_years = ["births"]')
    with refused("only random_years"):
        estim.fit_posterior(posterior.models, random_years="survival")


@pytest.mark.slow
def test_years_that_a_posterior_lacks_fail_its_check():
    models = estim.fit_births(by_stage([0.4]))
    assert said(estim.fit_posterior(models, **SAMPLER), "vary more than the posterior")


@pytest.mark.slow
def test_a_study_samples_random_years_of_births_and_agrees_with_the_likelihood(tmp_path):
    by_stage([0.1, 0.5], years=15, mothers=30).to_csv(tmp_path / "nests.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        births = { file = "nests.csv", formulas = "~ state", distribution = "poisson" }
        bayes = { random_years = ["births"], chains = 2, tune = 500 }
        population = { survival = { a = 0.5, b = 0.7 }, draws = 2000, run_length = 1000 }
        [life_cycle]
        moves = { a = ["b"], b = ["b"] }
        births = [{ by = "b", into = "a", daughters = "fitted" }]
    """)
    estim.run_study(tmp_path / "study.toml", out=tmp_path / "out")
    document = json.loads((tmp_path / "out" / "results.json").read_text(encoding="utf-8"))
    fitted, sampled = (part["population"]["lambda"] for part in (document, document["bayes"]))
    assert document["bayes"]["max_r_hat"] < 1.02
    for key in ("estimate", "low", "high"):
        assert sampled[key] == pytest.approx(fitted[key], abs=0.008)


@pytest.mark.slow
def test_each_stage_keeps_its_own_sd_and_a_dispersion_is_sampled():
    table = pd.concat([by_stage([0.05, 0.6], years=20, mothers=30)] * 2)
    options = {"formulas": "~ state + (state | time)", "distribution": "negative_binomial"}
    posterior = estim.fit_posterior(estim.fit_births(table, **options), **SAMPLER)
    cycle = estim.LifeCycle(
        moves={"a": ["b"], "b": ["b"]},
        births=[{"by": stage, "into": "a", "daughters": "fitted"} for stage in "ab"],
    )
    rates = estim.VitalRates(cycle, survival={"a": 0.5, "b": 0.5})
    sds = estim.project(rates, births=posterior, draws=500).year_effects["estimate"]
    assert np.array(sds) == pytest.approx(posterior.fit.year_effects["estimate"], abs=0.06)
    assert row(posterior.coefficients, term="dispersion").high < 0.05
