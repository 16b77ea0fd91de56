"""The uncertainty that a resighting of 1 would hide from the other rates."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import estim
from tests.support import histories, project_without_years, row

# No animal was ever missed and then seen again, so resighting is estimated at 1.
COUNTS = {"111": 3, "110": 6, "100": 21}
CYCLE = estim.LifeCycle(births=[{"by": "1", "into": "1", "daughters": 0.5}])


def deviance(alive, seen):
    resighted, gone = alive * seen, 1 - alive * seen
    chances = resighted**2, resighted * gone, 1 - alive + alive * (1 - seen) * gone
    return -2 * np.log(chances).T @ list(COUNTS.values())


def profile_limits():
    def rise(alive):
        options = {"bounds": (0.01, 1), "options": {"xatol": 1e-9}}
        best = minimize_scalar(lambda seen: deviance(alive, seen), **options).fun
        return best - deviance(12 / 39, 1) - 3.8415

    return brentq(rise, 0.01, 12 / 39), brentq(rise, 12 / 39, 0.99)


def test_a_rate_that_depends_on_a_boundary_gets_its_profile_interval():
    rates = estim.fit_models(histories(COUNTS)).best.rates
    survival = row(rates, rate="survival")
    assert row(rates, rate="resighting")["status"] == "boundary"
    assert [survival["low"], survival["high"]] == pytest.approx(profile_limits(), abs=1e-3)
    assert (survival["status"], survival["interval"]) == ("estimated", "profile")
    assert "too small" in survival["reason"]


def test_the_draws_are_those_of_a_posterior_in_which_resighting_is_uncertain_too():
    # Jeffreys's priors are uniform in these angles.
    grid = np.sin((np.arange(400) + 0.5) / 400 * np.pi / 2) ** 2
    weights = np.exp(-np.array([deviance(alive, grid) for alive in grid]) / 2).sum(axis=1)
    limits = np.interp([0.025, 0.975], weights.cumsum() / weights.sum(), grid)

    def survival(**options):
        models = estim.fit_models(histories(COUNTS), life_cycle=CYCLE, **options)
        growth = project_without_years(models, draws=40_000).lambda_
        return np.array([growth.low, growth.high]) - 0.5

    assert survival() == pytest.approx(limits, abs=0.03)
    assert survival(fixed={"rate": "resighting", "value": 1})[1] < limits[1] - 0.06


def test_a_boundary_that_many_animals_pin_down_leaves_the_other_intervals_normal():
    rates = estim.fit_models(
        histories({"1111": 500, "1110": 50, "1100": 55, "1000": 60})
    ).best.rates
    assert rates["interval"].tolist() == ["normal", "profile"]
