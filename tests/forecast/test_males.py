"""Populations of two sexes, against plain iteration and a published model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from estim.recapture.simulate import simulate_histories
from tests.forecast.test_limits import EXPECTED, PLACES, two_sites
from tests.support import refused, row

STAGES = {"young": ["adult"], "adult": ["adult"]}
FEMALES, MALES = {"young": 0.5, "adult": 0.8}, {"young": 0.4, "adult": 0.7}


def cycle(daughters=0.8, paid="by"):
    births = [{paid: "adult", "into": "young", "daughters": daughters}]
    return estim.LifeCycle(moves=STAGES, births=births)


RATES = estim.VitalRates(cycle(), survival=FEMALES)


def test_the_snowy_plovers_of_eberhart_phillips_and_others():
    """The rates and the results in the supplement of their paper of 2017."""
    rates = estim.VitalRates(cycle(1.5), survival={"young": 0.070524, "adult": 0.687724})
    males = {"survival": {"young": 0.119031, "adult": 0.691154}, "pairing": "harmonic"}
    forecast = estim.project(rates, males=males)
    assert forecast.lambda_.estimate == pytest.approx(0.84603, abs=1e-5)
    assert forecast.adult_sex_ratio.estimate == pytest.approx(0.63305, abs=1e-5)


def plain_step(animals, world, paid, quota=0, blow=1):
    (young, adults), (boys, males) = animals
    offered = world["mates"] * males
    factor = (
        min(1, offered / adults)
        if world["pairing"] == "minimum"
        else 2 * offered / (adults + offered)
    )
    older = blow * (0.5 * young + 0.8 * adults)
    born = 0.8 * factor * (adults if paid == "by" else older)
    left = blow * (0.4 * boys + (0.7 - world["hunting"]) * males)
    return np.array([[born, older], [born, max(left - quota, 0)]])


WORLDS = st.fixed_dictionaries(
    {
        "mates": st.floats(1.5, 4),
        "pairing": st.sampled_from(["minimum", "harmonic"]),
        "hunting": st.floats(0, 0.25),
    }
)


@settings(max_examples=15)
@given(WORLDS, st.sampled_from(["by", "on_entering"]))
def test_growth_and_futures_agree_with_a_plain_iteration(world, paid):
    males = {"survival": MALES, "mates_per_male": world["mates"], "pairing": world["pairing"]}
    males |= {"hunting": world["hunting"], "initial": {"young": 10, "adult": 30}}
    forecast = estim.project(estim.VitalRates(cycle(paid=paid), survival=FEMALES), males=males)
    animals = np.ones((2, 2))
    for _ in range(400):
        animals = plain_step(animals / animals.sum(), world, paid)
    assert forecast.lambda_.estimate == pytest.approx(animals.sum(), abs=1e-7)
    assert forecast.adult_sex_ratio.estimate == pytest.approx(animals[1, 1] / animals[:, 1].sum())

    actions = {"males": {"harvest": {"quota": 2}}, "catastrophes": {"chance": 1, "survival": 0.9}}
    risk = forecast.risk({"young": 20, "adult": 50}, years=6, ceiling=80, **actions, **EXPECTED)
    animals = np.array([[20, 50], [10, 30.0]])
    for _ in range(6):
        animals = plain_step(animals, world, paid, quota=2, blow=0.9)
        animals *= min(1, 80 / animals[0].sum())
    last = risk.totals.query("year == 6").set_index("total")["median"]
    expected = [animals[0, 1], animals[1].sum(), animals[1, 1]]
    assert last[["mature", "males", "mature_males"]].tolist() == pytest.approx(expected)


def test_hunting_males_matters_only_once_they_are_too_few():
    forecast = estim.project(
        RATES, males={"survival": FEMALES, "mates_per_male": 2}, run_length=1000
    )
    assert forecast.lambda_.estimate == pytest.approx(estim.project(RATES).lambda_.estimate)
    hunts = {share: {"males": {"hunting": {"adult": share}}} for share in (0.1, 0.8)}
    light, heavy = forecast.scenarios(hunts).table["change"][1:]
    assert light == pytest.approx(0, abs=1e-9)
    alone = estim.project(RATES, males={"survival": FEMALES, "mates_per_male": 2, "hunting": 0.8})
    assert heavy == pytest.approx(np.log(alone.lambda_.estimate / forecast.lambda_.estimate), 1e-3)
    assert heavy < -0.05


def test_stochastic_growth_follows_the_sex_ratio_from_year_to_year():
    varying = {"young": 0.4, "adult": {"estimate": 0.75, "sd_between_years": 0.2}}
    forecast = estim.project(RATES, males={"survival": varying}, run_length=2000)
    sizes = forecast.risk(1, years=300, runs=400, offspring="expected").trajectories
    growth = np.log(sizes.iloc[200] / sizes.iloc[50]).mean() / 150
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(growth, abs=0.002)
    assert growth < np.log(forecast.lambda_.estimate) - 0.005


def test_a_population_without_one_sex_is_extinct():
    barren = estim.VitalRates(cycle(0), survival={"young": 1, "adult": 0.9})
    males = {"survival": {"young": 1, "adult": 0.5}, "initial": {"adult": 2}}
    risk = estim.project(barren, males=males).risk({"adult": 1}, years=1, runs=20_000)
    assert risk.quasi_extinction.estimate == pytest.approx(1 - 0.9 * 0.75, abs=0.01)


def test_sites_can_pair_by_themselves():
    survival = dict.fromkeys(("young", "adult", "young S", "adult S"), 0.7)
    males, young = {"survival": survival, "initial": {"adult S": 50}}, []
    for within in ("all", "sites"):
        forecast = estim.project(two_sites(), totals=PLACES, males=males | {"pair_within": within})
        risk = forecast.risk({"adult": 10, "adult S": 10}, years=1, **EXPECTED)
        young.append(risk.to_xarray()["animals"][0, 1, ::2].to_numpy())
    assert np.array(young) == pytest.approx(np.array([[6, 1], [0, 1]]))


def test_the_red_list_counts_the_males_that_there_are():
    males = {"survival": MALES, "initial": {"adult": 30}}
    red_list = estim.project(RATES, males=males, step_years=1).red_list({"adult": 100}, **EXPECTED)
    assert red_list.mature_animals.estimate == 130


@pytest.fixture(scope="module")
def models():
    """Simulated, with a lower survival of males."""
    parts = []
    for seed, (sex, survival) in enumerate({"female": FEMALES, "male": MALES}.items()):
        histories = simulate_histories(
            list(STAGES),
            marked=np.tile([60, 30], (7, 1)),
            survival=np.tile(list(survival.values()), (6, 1)),
            transition=np.array([[0, 1], [0, 1]]),
            resighting=np.full((6, 1), 0.8),
            first_occasion=2001,
            seed=seed,
        )
        animal, occasion = np.nonzero(records := histories.codes.repeat(histories.counts, axis=0))
        stage = np.array(histories.states)[records[animal, occasion] - 1]
        names = [f"{sex} {number}" for number in animal]
        parts.append(
            pd.DataFrame({"animal": names, "year": 2001 + occasion, "stage": stage, "sex": sex})
        )
    options = {"life_cycle": cycle(), "goodness_of_fit": False}
    return estim.fit_models(pd.concat(parts), survival="~ state + sex", **options)


def test_fitted_males_have_their_own_rates_from_the_same_draws(models, tmp_path):
    options = {"year_effects": "none", "draws": 400}
    forecast = estim.project(models, males={}, **options)
    by_sex = {sex: estim.project(models, group=sex, **options) for sex in ("female", "male")}
    for stage in STAGES:
        fitted = row(models.rates, rate="survival", state=stage, group="male")
        assert row(forecast.male_rates, rate="survival", state=stage)["estimate"] == pytest.approx(
            fitted["estimate"]
        )
    survival = {
        sex: each.propagate(lambda d: d.survival, draws=20).draws for sex, each in by_sex.items()
    }
    ratios = forecast.propagate(lambda draw: draw.adult_sex_ratio, draws=20).draws
    for number in (0, 7):
        female, male = (
            dict(zip(STAGES, survival[sex].iloc[number], strict=True)) for sex in by_sex
        )
        typed = estim.project(estim.VitalRates(cycle(), survival=female), males={"survival": male})
        assert ratios.iloc[number, 0] == pytest.approx(typed.adult_sex_ratio.estimate)
    assert forecast.adult_sex_ratio.high < 0.5
    assert forecast.lambda_.estimate < by_sex["female"].lambda_.estimate
    estim.save(risk := forecast.risk(50, years=5, runs=100), tmp_path / "risk.estim")
    assert estim.load(tmp_path / "risk.estim").totals.equals(risk.totals)


def test_males_without_rates_are_refused_by_their_key():
    with refused("males has no survival for stage adult", "Add males.survival"):
        estim.project(RATES, males={"survival": {"young": 0.4}})
    with refused('Scenario "cull": males: the population has none'):
        estim.project(RATES).scenarios({"cull": {"males": {"hunting": 0.1}}})
    with refused("males.hunting takes 0.9", "only 0.7"):
        estim.project(RATES, males={"survival": MALES, "hunting": 0.9})
