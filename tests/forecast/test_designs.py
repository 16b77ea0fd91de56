"""Durations, ages, lost marks, m-arrays and Jolly–Seber models on a Dask cluster of our own, and
the first two in an integrated model. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest

import estim
from estim.recapture.simulate import simulate_histories
from tests.forecast.test_durations import CYCLE as TIMED
from tests.forecast.test_durations import euler_lotka
from tests.forecast.test_limits import CYCLE
from tests.inference.test_parallel import client  # noqa: F401
from tests.recapture import test_marked_ages as ages
from tests.support import row

SAMPLER = {"stages": "adult", "chains": 2, "draws": 150, "tune": 200, "workers": 1}


def simulated(maturing=1.0):
    rates = {"survival": [0.75, 0.85], "resighting": [0.7, 0.7], "first_occasion": 2001}
    moves, marked = [[1 - maturing, maturing], [0, 1]], np.tile([60, 30], (9, 1))
    return simulate_histories(CYCLE.stages, marked=marked, transition=moves, seed=1, **rates)


def by_age():
    return estim.read_histories(ages.simulated().drop(columns="age"), age_classes=ages.CLASSES)


def with_lost_marks():
    table = ages.simulated()[["animal", "year"]]
    return estim.read_histories(table, mark_loss={"estimate": 0.05, "se": 0.01})


def m_arrays():
    whole = simulated().m_array().rename(columns=lambda name: name.removesuffix(":adult"))
    whole = whole.drop(columns=[name for name in whole if ":" in name])
    tables = {stage: rows.drop(columns="state") for stage, rows in whole.groupby("state")}
    return estim.read_histories(m_arrays=tables)


ONE_STAGE = {"births": [{"by": 1, "into": 1, "daughters": 0.3}]}
DESIGNS = {
    "durations": (lambda: simulated(0.3), {"life_cycle": TIMED}),
    "ages": (by_age, {"life_cycle": ages.BIRTHS}),
    "lost marks": (with_lost_marks, {"life_cycle": ONE_STAGE}),
    "m-arrays": (m_arrays, {"life_cycle": CYCLE}),
    "Jolly–Seber": (
        lambda: estim.read_histories(ages.simulated()[["animal", "year"]]),
        {"life_cycle": ONE_STAGE, "entry": "~ 1"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_a_cluster_gives_the_results_of_one_core(design, client):  # noqa: F811
    read, options = DESIGNS[design]
    histories = read()

    def analysis(workers):
        formulas = {"survival": ["~ state", "~ state + trend"], "resighting": "~ 1"}
        models = estim.fit_models(histories, **formulas, **options, workers=workers)
        males = {"survival": dict.fromkeys(models.setting.cycle.stages, 0.6), "mates_per_male": 2}
        drawing = {"uncertainty": "bootstrap", "year_effects": "none", "draws": 100}
        forecast = estim.project(models, males=males, ceiling=80, **drawing, workers=workers)
        cull = {"cull": {"males": {"harvest": {"quota": 1}}, "habitat": {2012: 40}}}
        futures = forecast.scenarios(cull, initial=50, years=10, runs=9000)
        return models.table, models.rates, forecast.draws, futures.table

    for alone, shared in zip(analysis(1), analysis(client.scheduler.address), strict=True):
        pd.testing.assert_frame_equal(alone, shared, check_exact=True)


def counts_at(growth):
    adults = np.random.default_rng(0).poisson(300 * growth ** np.arange(9))
    return pd.DataFrame({"year": 2001 + np.arange(9), "count": adults})


def survival_of(forecast, stage):
    return row(forecast.sources, rate="survival", state=stage)["estimate"]


@pytest.mark.slow
def test_an_integrated_model_follows_durations_and_changes_leave_its_immigrants_alone():
    models = estim.fit_models(simulated(0.3), life_cycle=TIMED, resighting="~ 1")
    growth = euler_lotka(0.75, 0.85) + 0.1
    joint = estim.fit_integrated(models, counts_at(growth), immigration="adult", **SAMPLER)
    options = {"draws": 300, "run_length": 1000}
    closed, fed = (estim.project(joint, immigrants=each, **options) for each in (False, True))
    young, adult = survival_of(closed, "young"), survival_of(closed, "adult")
    assert closed.lambda_.estimate == pytest.approx(euler_lotka(young, adult))
    assert fed.lambda_.estimate == pytest.approx(growth, abs=0.03)
    adults = fed.risk("estimated", years=1).stages.query("stage == 'adult'")["median"].iloc[0]
    assert adults == pytest.approx(counts_at(growth)["count"].iloc[-1], rel=0.1)

    arrivals = fed.matrix.to_numpy()[1, 1] - adult
    for change, daughters in (({"factor": 0.5}, 0.2), ({"add": 0.3}, 0.7)):
        changes = {"rate": "births", **change}
        changed = estim.project(joint, immigrants=True, changes=changes, **options)
        expected = euler_lotka(young, adult + arrivals, daughters)
        assert changed.lambda_.estimate == pytest.approx(expected)


@pytest.mark.slow
def test_an_integrated_model_follows_age_classes_and_immigrants_breed_as_the_others_do():
    models = estim.fit_models(by_age(), life_cycle=ages.BIRTHS)
    fitted = estim.project(models, year_effects="none", draws=100).lambda_.estimate
    sampler = SAMPLER | {"stages": None}
    joint = estim.fit_integrated(models, counts_at(fitted + 0.05), immigration="adult", **sampler)
    options = {"draws": 300, "run_length": 1000}
    assert estim.project(joint, **options).lambda_.estimate == pytest.approx(fitted, abs=0.03)
    fed = estim.project(joint, immigrants=True, **options)
    assert fed.lambda_.estimate == pytest.approx(fitted + 0.05, abs=0.03)
    risk = fed.risk("estimated", years=1)
    mature, adults = (risk.totals.query("total == 'mature'"), risk.stages.query("stage == 'adult'"))
    assert mature["median"].tolist() == adults["median"].tolist()

    changes = {"rate": "births", "stage": "adult", "factor": 0.5}
    halved = estim.project(joint, immigrants=True, changes=changes, **options)
    before, after = (each.population.mean_rates().projections()[0] for each in (fed, halved))
    assert after[0] == pytest.approx(before[0] / 2)
    assert after[1:] == pytest.approx(before[1:])
