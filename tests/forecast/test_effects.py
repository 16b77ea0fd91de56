"""Effects of every kind mix in one list."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from estim.forecast.effects import ordered
from estim.forecast.effects.effect import Effect
from estim.forecast.effects.ordered import ACTIONS, CHANGES, Effects, checked_effects
from estim.forecast.environment.shocks import Shocks
from estim.forecast.management.futures import FutureSettings, futures, scope_of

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
        "released": st.integers(0, 30),
        "removed": st.integers(0, 200),
        "quota": st.floats(0, 20),
    }
)


def plain_future(world, luck):
    """One future, by the equations in the manual. `luck` decides each year's catastrophe."""
    young, adults, sizes = 30.0, 70.0, [100.0]
    for year in range(1, YEARS + 1):
        blow = world["blow"] if luck[year - 1] < world["chance"] else 1
        capacity = world["new_capacity"] if year > 4 else world["capacity"]
        size = young + adults
        uncrowded = 1 / (1 + (size / capacity) ** 2)
        mated = 1 - np.exp(-size / 2 / world["troops"])
        born = adults * 0.9 * blow * uncrowded * mated
        young, adults = born, (young * 0.5 + adults * (0.8 - world["hunting"])) * blow
        if year == 3:
            adults = max(adults + world["released"] - world["removed"], 0)
        if year >= 2:
            adults = max(adults - world["quota"], 0)
        sizes.append(young + adults)
    return sizes


def expected_futures(forecast, keys, rearranged=tuple):
    """The sizes under a scenario that may have effects of any kind."""
    population = forecast.population
    settings = FutureSettings.checked(
        population, {"young": 30, "adult": 70}, years=YEARS, runs=RUNS, offspring="expected"
    )
    effects = checked_effects(keys, ACTIONS + CHANGES, scope_of(population, settings.calendar))
    return futures(forecast.simulator, settings, Effects(rearranged(effects)))[0]


@given(WORLDS, st.sampled_from([tuple, reversed]))
def test_mixed_effects_agree_with_a_plain_simulator_in_any_order(world, rearranged):
    forecast = estim.project(
        RATES,
        hunting={"adult": world["hunting"]},
        regulation={"capacity": world["capacity"], "strength": 2},
        mating={"troops": world["troops"]},
    )
    keys = {
        "harvest": {"stage": "adult", "quota": world["quota"], "start": 2},
        "releases": [{"year": 3, "stage": "adult", "animals": world["released"]}],
        "removals": [{"year": 3, "stage": "adult", "animals": world["removed"]}],
        "habitat": {4: world["new_capacity"]},
        "catastrophe_chance": world["chance"],
        "catastrophe_survival": world["blow"],
        "catastrophe_births": world["blow"],
    }
    luck = Shocks.drawn(RUNS, YEARS, forecast.simulator.options.rng("Futures")).catastrophes
    plain = np.array([plain_future(world, run) for run in luck])
    assert expected_futures(forecast, keys, rearranged) == pytest.approx(plain, abs=1e-7)


def test_effects_that_do_nothing_change_no_future():
    regulation = {"capacity": 200, "strength": 2}
    plain = estim.project(RATES, regulation=regulation).risk(100, runs=RUNS)
    idle = estim.project(
        RATES, regulation=regulation, hunting={"adult": 0}, variation={"births": 0}
    )
    nobody = [{"year": 3, "stage": "adult", "animals": 0}]
    risk = idle.risk(100, runs=RUNS, releases=nobody, removals=nobody, habitat={5: 200})
    assert risk.trajectories.equals(plain.trajectories)
    assert risk.headline() == plain.headline()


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


def test_a_new_effect_needs_only_its_class_and_its_place_in_the_lists(monkeypatch):
    monkeypatch.setattr(ordered, "ORDER", (*ordered.ORDER, Cap))
    monkeypatch.setattr("estim.forecast.management.scenarios.CHANGES", (*CHANGES, Cap))
    options = {"initial": 100, "runs": RUNS, "offspring": "expected"}
    table = estim.project(RATES).scenarios({"fenced": {"cap": 20}}, **options).table
    assert table["size_ratio"][1] == pytest.approx((20 + 0.9 * 20) / 100)


def test_an_unknown_argument_of_a_future_is_named():
    with pytest.raises(estim.InputError, match=r'"harvests"\. Did you mean "harvest"'):
        estim.project(RATES).quota(100, harvests={})
