"""The compiled likelihood against an enumeration of hidden paths, and its gradient."""

from math import log

import numpy as np
import pytest
from hypothesis import given
from scipy.special import logit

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
    values, points = model.descend_all(starts, 1e-5)
    for start, value, point in zip(starts, values, points, strict=True):
        alone = model.descend(start, 1e-5)
        assert (alone[0], *alone[1]) == (value, *point)
