"""Effects of every kind mix in one list."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from estim.forecast.effects import ordered
from estim.forecast.effects.effect import Effect
from estim.forecast.environment.shocks import Shocks
from estim.matrix.animals import OFFSPRING

CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 0.9}],
)
RATES = estim.VitalRates(CYCLE, survival={"young": 0.5, "adult": 0.8})
YEARS, RUNS = 8, 100
WORLDS = st.fixed_dictionaries(
    {
        "hunting": st.floats(0, 0.3),
        "capacity": st.floats(50, 500),
        "new_capacity": st.floats(20, 500),
        "troops": st.floats(1, 30),
        "chance": st.floats(0, 1),
        "blow": st.floats(0, 1),
        "adult_chance": st.floats(0, 1),
        "added": st.floats(-1, 1),
        "deaths": st.floats(0, 3),
        "food": st.floats(0, 2),
        "released": st.integers(0, 30),
        "removed": st.integers(0, 200),
        "quota": st.floats(0, 20),
    }
)


def plain_future(world, luck, adult_luck):
    """One future, by the equations in the manual. Luck decides each year's two catastrophes."""
    young, adults, by_year = 30.0, 70.0, [(30.0, 70.0)]
    for year in range(1, YEARS + 1):
        blow = world["blow"] if luck[year - 1] < world["chance"] else 1
        adult_blow = 0.5 if adult_luck[year - 1] < world["adult_chance"] else 1
        of_young, of_adults, daughters = 0.5, 0.8, 0.9
        if 3 <= year <= 6:  # These steps begin in the years 2 to 5.
            of_adults = min(max(of_adults + world["added"], 0), 1)
        of_young, of_adults = (max(1 - (1 - s) * world["deaths"], 0) for s in (of_young, of_adults))
        if year > 4:
            daughters *= world["food"]
        of_adults = max(of_adults - world["hunting"], 0) * adult_blow
        capacity = world["new_capacity"] if year > 4 else world["capacity"]
        size = young + adults
        uncrowded = 1 / (1 + (size / capacity) ** 2)
        mated = 1 - np.exp(-size / 2 / world["troops"])
        born = adults * daughters * blow * uncrowded * mated
        young, adults = born, (young * of_young + adults * of_adults) * blow
        if year == 3:
            adults = max(adults + world["released"] - world["removed"], 0)
        if year >= 2:
            adults = max(adults - world["quota"], 0)
        by_year.append((young, adults))
    return by_year


@settings(max_examples=20)
@given(WORLDS, st.sampled_from([list, reversed]))
def test_mixed_effects_agree_with_a_plain_simulator_in_any_order(world, rearranged):
    forecast = estim.project(
        RATES,
        regulation={"capacity": world["capacity"], "strength": 2},
        mating={"troops": world["troops"]},
    )
    keys = {
        "hunting": {"adult": world["hunting"]},
        "harvest": {"stage": "adult", "quota": world["quota"], "start": 2},
        "releases": [{"year": 3, "stage": "adult", "animals": world["released"]}],
        "removals": [{"year": 3, "stage": "adult", "animals": world["removed"]}],
        "habitat": {4: world["new_capacity"]},
        "changes": [
            {"rate": "survival", "stage": "adult", "add": world["added"], "start": 2, "until": 5},
            {"rate": "survival", "deaths_factor": world["deaths"]},
            {"rate": "births", "factor": world["food"], "start": 4},
        ],
        "catastrophes": [
            {"chance": world["chance"], "survival": world["blow"], "births": world["blow"]},
            {"chance": world["adult_chance"], "stage": "adult", "survival": 0.5},
        ],
    }
    options = {"years": YEARS, "runs": RUNS, "offspring": "expected"}
    risk = forecast.risk({"young": 30, "adult": 70}, **options, **dict(rearranged(keys.items())))
    shocks = Shocks.drawn(RUNS, YEARS, forecast.simulator.options.rng("Futures"))
    luck = zip(shocks.of_catastrophe(0), shocks.of_catastrophe(1), strict=True)
    plain = np.array([plain_future(world, *run) for run in luck])
    assert risk.to_xarray()["animals"].to_numpy() == pytest.approx(plain, abs=1e-7)


NOBODY = [{"year": 3, "stage": "adult", "animals": 0}]
IDLE = {
    "changes": [
        {"rate": "survival", "add": 0, "until": 4},
        {"rate": "survival", "stage": "adult", "deaths_factor": 1},
        {"rate": "births", "factor": {"estimate": 1, "se": 0}},
    ],
    "catastrophes": [{"chance": 0, "survival": 0.1}, {"chance": 0.5, "births": 1}],
    "hunting": {"adult": 0},
    "harvest": {"stage": "adult", "quota": 0},
    "releases": NOBODY,
    "removals": NOBODY,
    "habitat": {5: 200},
    "mean_factor": 1,
}


@settings(max_examples=15)
@given(st.sets(st.sampled_from(list(IDLE)), min_size=1), st.sampled_from(OFFSPRING), st.integers(0))
def test_effects_that_do_nothing_change_no_future(keys, offspring, seed):
    regulation, options = {"capacity": 200, "strength": 2}, {"years": YEARS, "runs": RUNS}
    forecast = estim.project(
        RATES, regulation=regulation, variation={"births": 0.3}, seed=seed % 2**64
    )
    plain = forecast.risk(100, offspring=offspring, **options)
    idle = forecast.risk(100, offspring=offspring, **options, **{key: IDLE[key] for key in keys})
    assert idle.trajectories.equals(plain.trajectories)


def test_the_draws_of_crowding_and_of_mating_are_independent():
    forecast = estim.project(
        RATES,
        regulation={"capacity": {"estimate": 200, "se": 20}, "strength": 2},
        mating={"troops": {"estimate": 10, "se": 1}},
    )
    mating, crowding = forecast.population.effects
    assert crowding.capacity.draws.std() == pytest.approx(20, rel=0.05)
    assert abs(np.corrcoef(mating.troops.draws, crowding.capacity.draws)[0, 1]) < 0.04


@dataclass(frozen=True)
class Cap(Effect):
    keys = ("cap",)
    most: float

    @classmethod
    def checked(cls, given, scope):
        return cls(given["cap"])

    def after_step(self, animals, step):
        return np.minimum(animals, self.most)

    @property
    def needs_numbers(self):
        return True


def test_a_new_effect_needs_only_its_class_and_its_place_in_the_order(monkeypatch):
    monkeypatch.setattr(ordered, "ORDER", (*ordered.ORDER, Cap))
    options = {"initial": 100, "runs": RUNS, "offspring": "expected"}
    table = estim.project(RATES).scenarios({"fenced": {"cap": 20}}, **options).table
    assert table["size_ratio"][1] == pytest.approx((20 + 0.9 * 20) / 100)


def test_an_unknown_argument_of_a_future_is_named():
    with pytest.raises(estim.InputError, match=r'"harvests"\. Did you mean "harvest"'):
        estim.project(RATES).quota(100, harvests={})
