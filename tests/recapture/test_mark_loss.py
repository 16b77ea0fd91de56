"""Lost marks: each survival is the apparent one over the retention, with the error of both."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from estim.counts.joint import JointModel, JointOptions
from estim.data.mark_loss import Retention, checked_loss
from estim.recapture.simulate import simulate_histories
from tests.support import histories, project_without_years, refused, row

LOSS = {"estimate": 0.1, "se": 0.02}
CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 0.5}],
)
COUNTS = pd.DataFrame({"year": range(2001, 2009), "count": [99, 104, 102, 110, 113, 112, 121, 125]})


def fitted(loss=None, **options):
    rates = {"survival": [0.45, 0.72], "resighting": [0.6, 0.6], "transition": [[0, 1], [0, 1]]}
    marked = np.tile([100, 60], (8, 1))
    data = simulate_histories(CYCLE.stages, marked=marked, first_occasion=2001, seed=2, **rates)
    if loss is not None:
        data = replace(data, mark_loss=checked_loss(loss))
    return estim.fit_models(data, life_cycle=CYCLE, goodness_of_fit=False, **options)


@pytest.fixture(scope="module")
def both():
    return [fitted(loss, survival=["~ state", "~ state + trend"]) for loss in (None, LOSS)]


def survival(table, column="estimate"):
    return table.query("rate == 'survival'")[column].to_numpy()


def test_every_table_of_survival_is_corrected(both):
    apparent, corrected = both
    assert corrected.best.neg2loglik == apparent.best.neg2loglik
    for table in (lambda m: m.best.rates, lambda m: m.rates, lambda m: m.predict()):
        before, after = table(apparent), table(corrected)
        assert survival(after) == pytest.approx(survival(before) / 0.9)
        assert (survival(after, "low") < survival(before, "low") / 0.9).all()
        assert (survival(after, "high") > survival(before, "high") / 0.9).all()
    before, after = apparent.best.rates, corrected.best.rates
    delta = np.hypot(survival(before, "se") / 0.9, survival(before) * 0.02 / 0.81)
    assert survival(after, "se") == pytest.approx(delta, rel=0.01)
    assert before.query("rate == 'resighting'").equals(after.query("rate == 'resighting'"))
    assert "mark_loss" in {note.code for note in corrected.notes}
    yearly = [fitted(loss, survival="~ state * time").process_variance for loss in (None, LOSS)]
    assert survival(yearly[1], "mean") == pytest.approx(survival(yearly[0], "mean") / 0.9)


@pytest.mark.parametrize("year_effects", ["none", "estimated"])
def test_a_forecast_is_corrected_and_says_so(both, year_effects):
    before, after = (estim.project(each, draws=2000, year_effects=year_effects) for each in both)
    young, adult = survival(before.sources) / 0.9
    assert survival(after.sources) == pytest.approx([young, adult])
    assert after.lambda_.estimate == pytest.approx(np.roots([1, -adult, -0.5 * young]).max())
    delta = np.hypot(survival(before.sources, "se") / 0.9, np.array([young, adult]) * 0.02 / 0.9)
    assert survival(after.sources, "se") == pytest.approx(delta, rel=0.06)
    assert all("lost marks" in words for words in survival(after.sources, "source"))
    differences = [survival(each.fitted_rates, "difference") for each in (before, after)]
    assert differences[1] == pytest.approx(differences[0] / 0.9, abs=1e-9)
    assert pickle.loads(pickle.dumps(after)).lambda_ == after.lambda_


def test_typed_and_fixed_survivals_are_true_ones(both):
    typed = project_without_years(both[1], survival={"young": 0.5}, draws=100)
    models = fitted(LOSS, fixed=[{"rate": "survival", "state": "young", "value": 0.5}])
    plain = fitted(fixed=[{"rate": "survival", "state": "young", "value": 0.45}])
    assert models.best.neg2loglik == pytest.approx(plain.best.neg2loglik)
    assert row(models.best.rates, rate="survival", state="young")["estimate"] == pytest.approx(0.5)
    for forecast in (typed, project_without_years(models, draws=100)):
        young = row(forecast.sources, rate="survival", state="young")
        assert young["estimate"] == pytest.approx(0.5) and not young["se"] > 1e-12


def test_it_is_saved_and_keeps_sets_apart(both, tmp_path):
    estim.save(both[1], tmp_path / "models.json")
    assert survival(estim.load(tmp_path / "models.json").rates) == pytest.approx(
        survival(both[1].rates)
    )
    with refused("different histories"):
        both[0] + both[1]


def test_monthly_survival_loses_a_twelfth_of_the_hazard():
    dates = [f"2020-{month:02}-15" for month in (1, 2, 3, 1, 2, 1, 3)]
    table = pd.DataFrame({"animal": list("aaabbcc"), "date": dates})
    data = estim.read_histories(table, occasion="month", mark_loss=0.2)
    assert data.retention.estimate == pytest.approx(0.8 ** (1 / 12))


RETENTIONS = [Retention(checked_loss(loss), "year") for loss in (0, 0.1, LOSS)]


@given(st.lists(st.floats(0.001, 1), min_size=3, max_size=3), st.floats(0, 0.3))
def test_corrected_limits_are_in_order_and_an_uncertain_loss_only_widens_them(values, se):
    low, estimate, high = sorted(values)
    apparent = np.array([[estimate], [se], [low], [high]])
    none, exact, uncertain = (each.corrected(apparent)[:, 0] for each in RETENTIONS)
    assert none == pytest.approx(apparent[:, 0])
    assert exact == pytest.approx(np.minimum(apparent[:, 0] / 0.9, 1))
    assert uncertain[0] == exact[0] and uncertain[1] >= exact[1]
    assert 0 <= uncertain[2] <= exact[2] <= exact[3] <= uncertain[3] <= 1


def test_impossible_losses_are_refused_by_key():
    with refused("mark_loss is 0.4", "survival of state adult at 1."):
        fitted(0.4)
    with refused("mark_loss", "probability"):
        histories({"110": 5}, mark_loss=5)
    with refused("mark_loss", "known fates"):
        histories({"1011": 5, "1010": 5}, kind="known_fate", mark_loss=0.1)
    with refused("mark_loss", "entry"):
        estim.fit_models(histories({"111": 5, "010": 5}, mark_loss=0.1), entry="~ 1")
    held = fitted(0.25, survival="~ state * time")
    assert "survival_held_at_one" in {note.code for note in held.notes}
    assert np.nanmax(survival(held.best.rates, "high")) == 1


def test_the_likelihood_of_counts_divides_by_the_retention_and_has_its_gradient(both):
    counts = estim.read_counts(COUNTS)
    plain, joint = (JointModel(each.best, None, counts, JointOptions()) for each in both)
    point = joint.start()
    rates = joint.likelihood.rates(point)[:, :2]
    assert rates == pytest.approx(plain.likelihood.rates(plain.start())[:, :2] / 0.9)
    point[-1] = 0.1
    steps = 1e-6 * np.eye(len(point))
    slopes = [
        (joint.likelihood(point + h)[0] - joint.likelihood(point - h)[0]) / 2e-6 for h in steps
    ]
    assert joint.likelihood(point)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_posteriors_and_bootstraps_are_corrected():
    models, sampler = fitted(LOSS), {"draws": 400, "tune": 400, "chains": 2, "workers": 1}
    expected = survival(models.best.rates)
    posterior = estim.fit_posterior(models.best, **sampler)
    integrated = estim.fit_integrated(models, COUNTS, **sampler)
    assert survival(posterior.rates, "se") == pytest.approx(
        survival(models.best.rates, "se"), rel=0.15
    )
    bootstrap = project_without_years(models, uncertainty="bootstrap", draws=100, workers=1)
    tables = [posterior.rates, estim.project(posterior, draws=800).sources, bootstrap.sources]
    for table in tables:
        assert survival(table) == pytest.approx(expected, abs=0.01)
    joined = estim.project(integrated, draws=800).sources
    assert survival(joined) == pytest.approx(survival(integrated.rates), abs=0.01)
    assert survival(joined) == pytest.approx(expected, abs=0.03)
