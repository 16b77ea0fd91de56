"""The future in which a trend in survival goes on. All the data are simulated."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim
from estim.adapters.survival_trend import supported_trend
from estim.forecast.environment.conditions import Calendar
from estim.forecast.environment.shocks import Shocks
from estim.forecast.simulator import Simulator
from estim.recapture.simulate import simulate_histories

pytestmark = pytest.mark.filterwarnings("ignore::estim.EstimWarning")

YEARS, FIRST, SLOPE = 12, 2001, -0.1
MOVES = {"young": ["adult"], "adult": ["adult"]}
CYCLE = estim.LifeCycle(moves=MOVES, births=[{"by": "adult", "into": "young", "daughters": 0.5}])


def simulated(slope, seed=1):
    drift = slope * (np.arange(YEARS - 1) - 5)
    return simulate_histories(
        list(MOVES),
        marked=np.tile([80, 80], (YEARS, 1)),
        survival=expit(logit([0.55, 0.75]) + drift[:, None]),
        transition=[[0, 1], [0, 1]],
        resighting=[0.8, 0.8],
        first_occasion=FIRST,
        seed=seed,
    )


def fitted(formula, slope=SLOPE, cycle=CYCLE):
    options = {"life_cycle": cycle, "goodness_of_fit": False, "workers": 1}
    return estim.fit_models(simulated(slope), survival=formula, resighting="~ 1", **options)


def project(models, **options):
    return estim.project(models, **{"draws": 1000, "run_length": 1000, "workers": 1} | options)


def codes(forecast):
    return [note.code for note in forecast.notes]


def survival_ahead(forecast, steps, start, draws=None):
    """By run, step and stage, if the trend goes on."""
    simulator = Simulator(
        forecast.population.survival_trend.continued()[0], forecast.simulator.options
    )
    shocks = Shocks.drawn(draws or 20, steps, np.random.default_rng(0))
    runs = simulator.at_draws(np.arange(draws), shocks) if draws else simulator.at_estimates(shocks)
    return simulator.series(runs, calendar=Calendar(start, runs.shocks.years.shape[1], 1)).survival


@pytest.fixture(scope="module")
def constant():
    return fitted("~ state")


@pytest.mark.parametrize("formula", ["~ state + trend", "~ state * trend"])
@pytest.mark.parametrize("later", [0, 3])
def test_the_line_goes_on_from_the_end_of_the_study(formula, later):
    models = fitted(formula)
    rates = models.best.rates.query("rate == 'survival'")
    logits = logit(rates.pivot(index="time", columns="state", values="estimate")[list(MOVES)])
    slopes, levels = np.polyfit(logits.index.astype(float), logits, 1)
    start = FIRST + YEARS - 1 + later
    expected = expit(levels + slopes * (start + np.arange(10))[:, None])
    forecast = project(models, year_effects="none")
    for run in survival_ahead(forecast, 10, start):
        assert run == pytest.approx(expected, abs=1e-6)
    assert forecast.continued_trend(runs=100).slopes["estimate"].tolist() == pytest.approx(slopes)


def test_each_future_has_its_own_slope_drawn_with_the_level():
    models = fitted("~ state + trend")
    logits = logit(survival_ahead(project(models, year_effects="none"), 21, None, 1000))[..., 1]
    se = models.best.coefficients.query("term == 'trend'")["se"].item()
    slopes = (logits[:, 20] - logits[:, 0]) / 20
    assert slopes.std() == pytest.approx(se, rel=0.1)
    assert np.corrcoef(slopes, logits[:, 0])[0, 1] > 0.6


def test_a_trend_that_was_not_listed_is_found_by_the_analysis_of_deviance(constant):
    listed = fitted(["~ state", "~ state + trend", "~ state + time"])
    forecast = project(constant)
    result = forecast.continued_trend(200, years=20, runs=500)
    # The forecast's own model can differ from the listed one, in the last season's resighting.
    assert result.p < 0.001
    p = supported_trend(constant.best)[1]
    assert p == pytest.approx(listed.analysis_of_deviance["p"].item(), rel=1e-3)
    assert (result.slopes["low"] < SLOPE).all()
    assert (result.slopes["high"] > SLOPE).all()
    (caution,) = (note for note in forecast.notes if note.code == "survival_trend")
    assert "Survival fell" in caution
    own = forecast.risk(200, years=20, runs=500).table
    pd.testing.assert_frame_equal(result.baseline.table, own)
    assert result.table["high"].iloc[-1] < own["median"].iloc[-1]
    again = pickle.loads(pickle.dumps(forecast)).continued_trend(200, years=20, runs=500)
    pd.testing.assert_frame_equal(again.table, result.table)


def test_there_is_no_such_future_without_a_supported_trend(constant):
    typed = {"young": 0.5, "adult": 0.8}
    forecasts = (
        project(fitted("~ state + trend", slope=0)),
        project(constant, year_effects="none"),
        project(constant, survival=typed),
    )
    for forecast in forecasts:
        assert forecast.continued_trend(100) is None
        assert "survival_trend" not in codes(forecast)


def test_typed_survival_has_no_trend(constant):
    survival = survival_ahead(project(constant, survival={"young": 0.4}), 30, None)
    assert (survival[..., 0] == 0.4).all()
    assert survival[:, -1, 1].mean() < 0.3


def test_a_curve_is_carried_on_as_a_line():
    result = project(fitted("~ state + trend + I(trend**2)")).continued_trend(runs=100)
    assert result.slopes["estimate"].tolist() == pytest.approx([SLOPE] * 2, abs=0.03)


@pytest.mark.ci
def test_bootstraps_fitted_births_and_effects_go_with_it():
    births = [{"by": "adult", "into": "young", "daughters": "fitted"}]
    models = fitted("~ state", cycle=estim.LifeCycle(moves=MOVES, births=births))
    counts = pd.DataFrame({"year": FIRST + np.arange(YEARS), "mothers": 50})
    counts["young"] = np.random.default_rng(0).poisson(50, YEARS)
    options = {"births": estim.fit_births(counts, formulas=["~ 1"]), "draws": 100}

    def final(**more):
        result = project(models, **options, **more).continued_trend(years=5, runs=200)
        return result.table["median"].iloc[-1]

    assert final(uncertainty="bootstrap") == final()
    assert final(hunting={"adult": 0.3}) < 0.6 * final()


@pytest.mark.ci
def test_a_study_shows_it_beside_the_forecast_for_each_group(write, tmp_path, no_figures):
    rows = ["ch,frequency,site"]
    for site, seed in (("north", 1), ("south", 2)):
        histories = simulated(SLOPE, seed)
        for codes, count in zip(histories.codes, histories.counts, strict=True):
            rows.append(f"{''.join(map(str, codes))},{count},{site}")
    write("marked.csv", "\n".join(rows))
    study = """
        histories = { file = "marked.csv", first_occasion = 2001 }
        models = { survival = "~ state + site", resighting = "~ 1", goodness_of_fit = false }
        population = { initial = 200, years = 20, runs = 500, draws = 200, run_length = 1000 }
        [life_cycle]
        moves = { 1 = ["2"], 2 = ["2"] }
        births = [{ by = "2", into = "1", daughters = 0.5 }]
    """
    estim.run_study(write("study.toml", study), out=tmp_path / "out")
    document = json.loads((tmp_path / "out" / "results.json").read_bytes())
    for group in document["population"]["groups"]:
        with_trend, without = (group[part]["rows"][-1] for part in ("continued_trend", "risk"))
        assert with_trend["high"] < without["median"]
        assert group["continued_trend"]["slopes"][0]["estimate"] == pytest.approx(SLOPE, abs=0.02)
    assert set(pd.read_csv(tmp_path / "out" / "continued_trend.csv")["group"]) == {"north", "south"}
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "If the trend in survival goes on, north" in page
    assert "Survival fell during the study" in page
