"""A forecast's draws in xarray and ArviZ, and other births on one fit. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import estim
from estim.inference.arviz_containers import arviz
from tests.released.v0_2 import program as v0_2
from tests.released.v0_3 import program as v0_3
from tests.support import refused

SMALL = v0_3.SMALL


def cycle(daughters, **moves):
    return {"births": [{"on_entering": "adult", "into": "young", "daughters": daughters}], **moves}


def fitted(life_cycle, survival=("~ state", "~ state + trend")):
    sightings = v0_3.STUDIES / "simulated_sightings.csv"
    options = {"resighting": "~ 1", "goodness_of_fit": False, "workers": 1}
    return estim.fit_models(sightings, life_cycle=life_cycle, survival=survival, **options)


@pytest.fixture(scope="module")
def models():
    return fitted({"moves": v0_3.MOVES})


@pytest.fixture(scope="module")
def forecast(models):
    return estim.project(models, life_cycle=cycle({"estimate": 0.6, "se": 0.05}), **SMALL)


def test_the_labelled_rates_make_each_draws_matrix_and_lambda(forecast):
    draws = forecast.to_xarray()
    assert draws["lambda"].to_numpy().tolist() == forecast.draws["lambda"].tolist()
    young, adult = (draws["survival"].sel(stage=stage) for stage in ("young", "adult"))
    daughters = draws["births"].sel(birth="adult->young")
    assert np.allclose(draws["matrix"].sel(stage="adult", to="young"), adult * daughters)
    assert np.allclose(draws["lambda"], adult + young * daughters)
    assert (draws["transition"].sel(stage="young", to="adult") == 1).all()
    assert set(draws["model"].to_numpy()) <= set(forecast.models["model"])


def test_arviz_sums_up_a_forecast(forecast):
    assert dict(forecast.arviz.posterior["lambda"].sizes) == {"chain": 1, "draw": 100}
    table = arviz().summary(forecast.arviz, kind="stats", round_to=8)
    assert table["sd"]["lambda"] == pytest.approx(forecast.lambda_.se, rel=0.01)


def test_hidden_classes_are_summed_to_matrices_with_the_same_lambda():
    fit = estim.load(v0_3.SAVED / "fit.classes.json")
    draws = estim.project(fit, life_cycle=cycle(0.5), year_effects="none", **SMALL).to_xarray()
    assert draws.sizes["stage"] == 2
    assert np.allclose(np.abs(np.linalg.eigvals(draws["matrix"])).max(axis=1), draws["lambda"])


@pytest.mark.parametrize("draws", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_posteriors_draws_keep_their_chain_and_order(draws):
    posterior = estim.load(v0_2.SAVED / "posterior.nc")
    forecast = estim.project(posterior, draws=draws)
    found = forecast.arviz.posterior["transition"]
    assert found.shape[:2] == posterior.shape
    sampled = posterior.arviz.posterior["transition_level"]
    for move in sampled[sampled.dims[2]].to_numpy():
        stage, to = move.split("->")
        assert np.allclose(found.sel(stage=stage, to=to), sampled.sel({sampled.dims[2]: move}))
    assert np.array_equal(forecast.to_xarray()["transition"], np.concatenate(found))


@pytest.mark.slow
def test_the_chains_of_births_are_kept_beside_a_fit(models):
    births = estim.load(v0_3.SAVED / "births_posterior.nc")
    forecast = estim.project(models, life_cycle=cycle("fitted"), births=births, **SMALL)
    assert forecast.arviz.posterior["births"].shape[:2] == births.shape


def test_exact_rates_make_one_draw():
    rates = estim.VitalRates(cycle(0.6, moves=v0_3.MOVES), survival={"young": 0.5, "adult": 0.8})
    assert estim.project(rates).to_xarray()["lambda"].to_numpy() == pytest.approx([1.1])


def test_a_yes_or_no_gives_its_chance(forecast):
    middle = forecast.draws["lambda"].quantile(0.52)

    def function(draw):
        growth = np.abs(np.linalg.eigvals(draw.matrix)).max()
        return {"above": growth > middle, "as a number": int(growth > middle), "growth": growth}

    table = forecast.propagate(function).table
    assert table["estimate"].tolist() == pytest.approx([0.48, 0.48, forecast.lambda_.estimate])
    assert table["se"][0] == pytest.approx(np.sqrt(0.48 * 0.52 / 100))


def test_other_births_give_the_forecast_of_a_new_fit(forecast):
    births = cycle({"estimate": 0.6, "se": 0.05}, moves=v0_3.MOVES)
    expected = estim.project(fitted(births), **SMALL)
    pd.testing.assert_frame_equal(forecast.draws, expected.draws)
    assert forecast.notes == expected.notes
    risks = [each.risk(50, **v0_3.OUTLOOK).trajectories for each in (forecast, expected)]
    assert risks[0].equals(risks[1])


def test_other_births_can_say_which_stage_age_starts_from():
    sightings = pd.read_csv(v0_3.STUDIES / "simulated_sightings.csv")
    young = sightings[sightings.groupby("animal")["state"].transform("first") == "young"]
    options = {"life_cycle": v0_3.MOVES, "resighting": "~ 1", "goodness_of_fit": False}
    by_age, by_stage = (
        estim.project(
            estim.fit_models(young, survival=text, **options),
            life_cycle=cycle(0.6),
            year_effects="none",
            **SMALL,
        )
        for text in ("~ I(age > 0)", "~ state")
    )
    assert by_age.lambda_.estimate == pytest.approx(by_stage.lambda_.estimate)


def test_other_moves_or_typed_rates_are_refused(models):
    with refused("other stages or moves"):
        estim.project(models, life_cycle=cycle(0.6, moves={"young": ["adult"], "adult": ["young"]}))
    with refused('"calf" is not a stage'):
        estim.project(
            models, life_cycle={"births": [{"by": "adult", "into": "calf", "daughters": 1}]}
        )
    with refused("fitted rates only"):
        estim.project(estim.read_matrix(np.array([[0, 2.0], [0.3, 0.6]])), life_cycle=cycle(0.6))


def test_males_add_their_share_to_the_draws(models):
    males = {"survival": {"young": 0.5, "adult": {"estimate": 0.8, "se": 0.03}}}
    forecast = estim.project(models, life_cycle=cycle(0.6), males=males, **SMALL)
    draws = forecast.to_xarray()
    assert draws["adult_sex_ratio"].std(ddof=1) == pytest.approx(forecast.adult_sex_ratio.se)
    assert np.allclose(np.abs(np.linalg.eigvals(draws["matrix"])).max(axis=1), draws["lambda"])
