"""The compiled likelihood against an enumeration of hidden paths, and its gradient."""

from math import log

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.special import expit, logit

import estim
from estim.recapture.simulate import simulate_histories
from tests.recapture.slow import build, coefficients_for, paths, studies
from tests.support import histories


@given(studies())
def test_deviance_equals_the_sum_over_hidden_paths(study):
    model, truth = study
    data = model.setting.histories
    chances = [sum(paths(data, row, truth).values()) for row in range(len(data.counts))]
    expected = -2 * data.counts @ np.log(chances)
    assert model(coefficients_for(model, truth))[0] == pytest.approx(expected, rel=1e-11)


def differences(model, point, step=1e-5):
    shifts = step * np.eye(model.size)
    return [(model(point + shift)[0] - model(point - shift)[0]) / (2 * step) for shift in shifts]


@given(studies())
def test_gradient_equals_finite_differences(study):
    model, rates = study
    point = coefficients_for(model, rates)
    assert model(point)[1] == pytest.approx(differences(model, point), abs=1e-6)


def constant(model, survival, resighting):
    parts = [(model.designs["survival"], survival), (model.designs["resighting"], resighting)]
    return np.concatenate([logit(p) * design.link.matrix.sum(axis=0) for design, p in parts])


def test_a_very_long_gap_does_not_underflow():
    model = build(histories({"1" + "0" * 398 + "1": 1}), ["~ 1"] * 3)
    point = constant(model, 0.1, 0.5)
    value, gradient = model(point)
    assert value == pytest.approx(-2 * 399 * log(0.05))
    assert gradient == pytest.approx(differences(model, point), rel=1e-7)


def test_the_work_does_not_grow_with_the_number_of_animals():
    def cells(animals):
        marked = np.full((4, 1), animals)
        data = simulate_histories(
            "A", marked=marked, survival=0.8, transition=1, resighting=0.4, seed=1
        )
        return build(data, ["~ time", "~ 1", "~ 1"]).counts.size

    assert cells(200) == cells(20_000) == 9


@given(studies())
def test_descents_made_together_end_exactly_where_they_do_alone(study):
    model, _ = study
    starts = list(np.random.default_rng(1).normal(0, 3, (6, model.size)))
    values, points, _ = model.descend_all(starts, 1e-5)
    for start, value, point in zip(starts, values, points, strict=True):
        alone = model.descend(start, 1e-5)
        assert (alone[0], *alone[1]) == (value, *point)


def simulated_with_mass():
    rng = np.random.default_rng(3)
    alive = np.cumprod(rng.random((400, 6)) < 0.7, axis=1) & (rng.random((400, 6)) < 0.6)
    strings = ["1" + "".join(map(str, row)) for row in alive]
    return pd.DataFrame({"ch": strings, "mass": rng.normal(size=400)})


def test_contexts_with_the_same_rows_are_evaluated_once():
    table = simulated_with_mass()
    fit = estim.fit_models(table, survival="~ I((age == 0) * mass)", goodness_of_fit=False).best
    intercept, slope, resighting = fit.coefficients["estimate"]
    assert len(fit.model.layout.link.fixed) < len(fit.model.designs["survival"].link.fixed) / 5

    seen, total = expit(resighting), 0
    for history, mass in table.to_numpy():
        alive, dead = 1.0, 0.0
        for age, code in enumerate(history[1:]):
            survival = expit(intercept + slope * mass * (age == 0))
            alive, dead = alive * survival, dead + alive * (1 - survival)
            alive, dead = (alive * seen, 0.0) if code == "1" else (alive * (1 - seen), dead)
        total += log(alive + dead)
    assert fit.neg2loglik == pytest.approx(-2 * total, rel=1e-9)


def test_a_coupled_descent_reaches_the_same_optimum_sooner():
    fit = estim.fit_models(simulated_with_mass(), survival="~ age + mass", resighting="~ time").best
    model, starts = fit.model, fit.estimates + np.random.default_rng(0).normal(0, 1, (5, 9))
    plain = model.descend_all(starts, 1e-8)
    coupled = model.descend_all(starts, 1e-8, coupling=model.coupling(fit.estimates))
    assert coupled.deviances == pytest.approx(fit.neg2loglik, abs=1e-6)
    assert coupled.evaluations < 0.8 * plain.evaluations
