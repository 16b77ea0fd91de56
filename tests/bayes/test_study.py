"""One short `[bayes]` study as users run it: two states, and two chains in two processes."""

import json

import matplotlib.pyplot as pyplot
import numpy as np
import pytest

import estim
from estim.bayes.sampling import quiet
from estim.inference.arviz_containers import arviz
from estim.recapture.simulate import simulate_histories
from tests.support import row

STUDY = """
[histories]
file = "simulated.inp"
[life_cycle]
births = [{ by = "B", into = "A", daughters = 0.4 }]
[models]
resighting = "~ 1"
goodness_of_fit = false
[population]
year_effects = "none"
draws = 400
plans = []
[bayes]
chains = 2
draws = 300
tune = 200
"""
MARKED_LAST = 60


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bayes")
    data = simulate_histories(
        "AB",
        marked=np.full((5, 2), MARKED_LAST // 2),
        survival=[0.6, 0.8],
        transition=[[0.6, 0.4], [0.2, 0.8]],
        resighting=0.7,
        seed=1,
    )
    estim.write_inp(data, folder / "simulated.inp")
    (folder / "study.toml").write_text(STUDY)
    return estim.run_study(folder / "study.toml", out=folder / "out", workers=2)


def test_the_posterior_agrees_with_the_likelihood_where_data_are_ample(results):
    posterior, fitted = results.bayes.posteriors[0], results.models.best.rates
    assert posterior.shape == (2, 300)
    assert posterior.max_r_hat < 1.03 and not posterior.divergences
    first, second = posterior.groups["posterior"]["survival_coefficient"]
    assert not np.allclose(first, second)
    assert list(posterior.rates["estimate"]) == pytest.approx(list(fitted["estimate"]), abs=0.012)
    assert list(posterior.rates["se"]) == pytest.approx(list(fitted["se"]), rel=0.2)


def test_the_outputs_hold_both_routes(results):
    folder = results.written.folder
    document = json.loads((folder / "results.json").read_bytes())
    fitted, sampled = (part["population"]["lambda"] for part in (document, document["bayes"]))
    for figure in ("estimate", "low", "high"):
        assert sampled[figure] == pytest.approx(fitted[figure], abs=0.015)
    assert "2 chains of 300 draws" in document["methods"]
    assert "The posterior beside the likelihood" in (folder / "report.html").read_text("utf-8")


@pytest.mark.ci
def test_the_usual_calls_of_arviz_work(results):
    posterior, az = results.bayes.posteriors[0], arviz()
    data = posterior.arviz
    with quiet():
        loo = az.loo(data, pointwise=True)
        assert len(az.summary(data, var_names=["survival"])) == 2
        getattr(az, "plot_ppc" if az.__version__.startswith("0.") else "plot_ppc_dist")(data)
    assert pyplot.gcf().axes[0].has_data()
    pyplot.close("all")
    assert loo.pareto_k.size == results.histories.animals - MARKED_LAST
    assert loo.pareto_k.max() < 0.7
    elpd = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert float(elpd.sum()) == pytest.approx(posterior.loo.elpd, abs=0.05)
    observed = row(results.bayes.check.table, statistic="resightings").observed
    assert data["observed_data"]["resightings"].sum() == observed
    totals = data["posterior_predictive"]["resightings"].sum("marked_animal")
    assert abs(totals.mean() - observed) < totals.std()
