"""Every result is saved, and comes back with the same numbers. The data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from estim.adapters import fits as fits_adapter
from estim.saving.values import decode, encode
from tests.released.v0_2 import program as v0_2
from tests.released.v0_3 import program as v0_3
from tests.support import ROOT, refused

STUDIES, SMALL, OUTLOOK = v0_3.STUDIES, v0_3.SMALL, v0_3.OUTLOOK
TYPED = {"births": [{"on_entering": "adult", "into": "young", "daughters": 0.6}]}
# Written by the first release of format 3. It is never written again.
FORMAT_3 = ROOT / "tests" / "saving" / "format_3.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


def again(result, path):
    estim.save(result, path, overwrite=True)
    return estim.load(path)


def assert_all_come_back(results, path):
    for name, loaded in again(results, path).items():
        assert type(loaded) is type(results[name]), name
        assert repr(loaded) == repr(results[name]), name


@pytest.fixture(scope="module")
def models():
    return estim.fit_models(
        STUDIES / "simulated_sightings.csv",
        life_cycle=v0_3.CYCLE,
        rainfall=STUDIES / "simulated_rain.csv",
        survival=["~ state + rain", "~ state"],
        resighting="~ 1",
        workers=1,
    )


def typed_rates():
    survival = {"young": 0.5, "adult": estim.Quantity(0.8, se=0.03)}
    return estim.VitalRates(TYPED, survival=survival, transition={"young": {"adult": 1}})


def test_a_forecast_gives_the_same_risks(models, path):
    births = estim.load(v0_3.SAVED / "births.json")
    rain = estim.fit_arma(STUDIES / "simulated_rain.csv", orders=[[1, 0, 0]])
    hunting = {"adult": 0.02}
    forecast = estim.project(models, births=births, rainfall=rain, hunting=hunting, seed=7, **SMALL)
    hunting["adult"] = 0.5
    loaded = again(forecast, path)
    pd.testing.assert_frame_equal(loaded.draws, forecast.draws, rtol=1e-7)
    risks = [each.risk(50, **OUTLOOK) for each in (loaded, forecast)]
    assert risks[0].trajectories.equals(risks[1].trajectories)
    assert loaded.notes == forecast.notes


@pytest.mark.ci
def test_what_follows_from_a_forecast_comes_back(models, path):
    forecast = estim.project(models, life_cycle=TYPED, year_effects="none", **SMALL)
    trend = estim.fit_counts(STUDIES / "simulated_counts.csv")
    options = {"guards": {"changes": [{"rate": "survival", "deaths_factor": 0.8}]}}
    results = {
        "risk": forecast.risk({"adult": 30}, harvest={"quota": 1, "stage": "adult"}, **OUTLOOK),
        "stochastic": forecast.stochastic,
        "difference": forecast.at(rain=500).life_table_response(forecast.at(rain=700)),
        "response": forecast.response(np.array([500, 700])),
        "scenarios": forecast.scenarios(options, **OUTLOOK),
        "one scenario": forecast.scenarios(options, initial=40, **OUTLOOK)["guards"],
        "red list": forecast.red_list(40, runs=200),
        "persistence": forecast.persistence,
        "own": forecast.propagate(lambda draw: {"high": draw.survival[0] > 0.4}),
        "trend": trend,
        "agreement": trend.compare(forecast),
    }
    assert_all_come_back(results, path)
    assert [part["kind"] for part in json.loads(path.read_bytes())["parts"]].count("fit") == 1


@pytest.mark.ci
def test_density_males_and_a_ceiling_come_back(path):
    options = {"life_cycle": {"moves": v0_3.MOVES, **TYPED}, "resighting": "~ 1"}
    crowded = estim.fit_models(
        STUDIES / "simulated_sightings.csv",
        survival="~ state + density",
        counts=STUDIES / "simulated_counts.csv",
        **options,
    )
    males = {"survival": {"young": 0.5, "adult": 0.7}}
    limited = estim.project(typed_rates(), males=males, ceiling=200, **SMALL)
    results = {
        "crowded": estim.project(crowded, **SMALL).risk(80, **OUTLOOK),
        "males": limited.risk(80, **OUTLOOK),
        "equilibrium": limited.equilibrium,
    }
    assert_all_come_back(results, path)
    assert again(crowded, path).setting.yearly.has_counts


def test_data_typed_rates_and_parts_of_sets_come_back(models, path):
    births = estim.fit_births(STUDIES / "simulated_broods.csv", formulas=["~ 1", "~ trend"])
    ages = pd.DataFrame({"age": [0, 1], "px": [0.5, 0], "mx": [0, 2.5], "survival_se": [0.1, 0]})
    troops = estim.fit_troops([1, 2, 2, 3, 5, 9, 14])
    counts = {"female_years": 90, "deaths": 6, "births": 40, "infant_deaths": 9, "first_birth": 6}
    results = {
        "histories": models.best.simulate(),
        "births": births.births,
        "counts": estim.read_counts(STUDIES / "simulated_counts.csv"),
        "rain": estim.read_rainfall(STUDIES / "simulated_rain.csv"),
        "yearly": estim.read_yearly(STUDIES / "simulated_rain.csv"),
        "cycle": estim.LifeCycle(**TYPED),
        "typed": estim.project(typed_rates(), **SMALL),
        "life table": estim.project(estim.read_life_table(ages), **SMALL),
        "matrix": estim.project(estim.read_matrix(np.array([[0, 2.0], [0.3, 0.6]]))),
        "delayed": estim.project(estim.DelayedRecruitment.from_counts(**counts), **SMALL),
        "typed rain": v0_3.RAIN,
        "bide": troops.bide(loss=0.1).chance_below(3),
        "jackknife": estim.jackknife([1, 2, 4, 8], np.var),
        "tests": estim.goodness_of_fit(STUDIES / "simulated_sightings.csv"),
        "tests of models": models.goodness_of_fit,
        "ratio": models[0].likelihood_ratio_test(models[1]),
        "abundance": estim.estimate_abundance(models[1:], draws=100),
        "one model of births": births[1],
        "some births": births[1:],
    }
    assert_all_come_back(results, path)


@pytest.mark.ci
def test_a_forecast_from_a_posterior_holds_its_draws(path):
    posterior = estim.load(v0_2.SAVED / "posterior.nc")
    forecast = estim.project(posterior, **SMALL)
    pd.testing.assert_frame_equal(again(forecast, path).draws, forecast.draws)


@pytest.mark.ci
def test_a_bootstrap_is_not_run_again(models, path, monkeypatch):
    options = {"life_cycle": TYPED, "year_effects": "none", "uncertainty": "bootstrap"}
    forecast = estim.project(models[1:], **options, **SMALL)
    estim.save(forecast, path)
    monkeypatch.delattr(fits_adapter, "refit")
    pd.testing.assert_frame_equal(estim.load(path).draws, forecast.draws)


@pytest.mark.ci
def test_a_study_comes_back_with_its_parts(path):
    results = estim.run_study(STUDIES / "typed.toml", workers=1)
    loaded = again(results, path)
    assert loaded.population.lambda_ == results.population.lambda_
    for name, table in results.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table)


def test_no_source_file_is_needed_again(models, write, path):
    counts = write("counts.csv", (STUDIES / "simulated_counts.csv").read_text())
    rain = write("rain.csv", "year,rain\n" + "".join(f"{2000 + n},{500 + n}\n" for n in range(40)))
    forecast = estim.project(
        models, life_cycle=TYPED, rainfall=v0_3.RAIN, year_effects="none", **SMALL
    )
    results = [estim.fit_counts(counts), forecast.risk(50, future_rain=str(rain), **OUTLOOK)]
    estim.save(results, path)
    counts.unlink()
    rain.unlink()
    assert list(map(repr, estim.load(path))) == list(map(repr, results))


def test_a_corrected_method_is_told(path, monkeypatch):
    estim.save(estim.project(typed_rates(), **SMALL), path)
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"estim_version": "0.0.1"}))
    assert estim.load(path).notes[0].code == "worked_out_again"
    monkeypatch.setattr("estim.inference.inputs.beta_draws", lambda a, b, n, rng: np.full(n, 0.7))
    with pytest.warns(estim.EstimWarning, match="not the one that estim 0.0.1 saved"):
        assert estim.load(path).notes[0].code == "saved_result_differs"


@pytest.mark.parametrize(
    "change",
    [
        {"name": "save"},
        {"name": "datasets.copy"},
        {"name": "plot", "of": {"part": 0}, "arguments": {"dict": []}},
        {"name": "__class__", "of": {"part": 0}},
        {"arguments": {"dict": [["counts", "counts.csv"]]}},
        {"arguments": {"dict": [["counts", {"part": 0}], ["checkpoint", "folder"]]}},
    ],
)
def test_a_file_can_ask_only_for_recorded_calls(change, path):
    estim.save(estim.fit_counts(STUDIES / "simulated_counts.csv"), path)
    document = json.loads(path.read_bytes())
    document["parts"][1] |= change
    path.write_text(json.dumps(document))
    with refused("damaged"):
        estim.load(path)


def test_what_is_no_result_is_refused_and_leaves_no_file(path):
    with refused("Cannot save a function"):
        estim.save({"mine": again}, path)
    assert not path.exists()


def test_a_file_of_format_3_opens():
    loaded = estim.load(FORMAT_3)
    # λ² = 0.6 × 0.5 λ + 0.8 λ, and the other two are Leslie matrices.
    assert loaded["typed"].lambda_.estimate == pytest.approx(1.1)
    assert loaded["life table"].lambda_.estimate == pytest.approx(np.sqrt(0.5 * 2.5))
    assert loaded["matrix"].lambda_.estimate == pytest.approx(0.3 + np.sqrt(0.69))
    assert len(loaded["risk"].table) == 6 and loaded["trend"].growth.estimate > 0


TEXTS = st.sampled_from(["", "part", "λ\n"])
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXTS
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner) | st.dictionaries(SCALARS, inner, max_size=3)
    ),
    max_leaves=5,
)


@given(VALUES)
def test_any_plain_argument_comes_back(value):
    assert decode(json.loads(json.dumps(encode(value, id), allow_nan=False)), []) == value
