"""The compiled likelihood against an enumeration of hidden paths, and its gradient."""

from dataclasses import replace
from itertools import product
from math import log, prod

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.special import logit

import estim
from estim.recapture.design import Design
from estim.recapture.histories import NEVER, Trait
from estim.recapture.model import Model
from estim.recapture.setting import Setting
from estim.recapture.simulation import simulate_histories
from tests.support import histories

DEAD = None


def enumerated(codes, released, survival, transition, resighting, intervals):
    """The probability of one history, summed over every path of true states."""
    seen = np.flatnonzero(codes > 0)
    first, last = seen[0], len(codes) - 1 if released else seen[-1]

    def step(t, origin, to):
        code = codes[t + 1]
        if origin is DEAD:
            return float(to is DEAD and code <= 0)
        alive = survival[t, origin] ** intervals[t]
        if to is DEAD:
            return (1 - alive) * (code <= 0)
        p = 0 if code < 0 else resighting[t, to]
        return alive * transition[t, origin, to] * (p * (code == to + 1) if code > 0 else 1 - p)

    states = [*range(survival.shape[1]), DEAD]
    paths = ((codes[first] - 1, *rest) for rest in product(states, repeat=last - first))
    return sum(
        prod(step(first + k, path[k], path[k + 1]) for k in range(last - first)) for path in paths
    )


def build(data, formulas, cycle=None):
    setting = Setting(data, cycle)
    rates = ("survival", "transition", "resighting")
    return Model(*(Design(setting, r, text) for r, text in zip(rates, formulas, strict=True)))


@st.composite
def studies(draw):
    """A small study with everything in it: forbidden moves, groups, dots, losses, uneven gaps."""
    size, occasions = draw(st.integers(1, 3)), draw(st.integers(2, 5))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    names = list("ABC"[:size])
    allowed = rng.random((size, size)) < 0.7
    allowed[np.arange(size), rng.integers(size, size=size)] = True
    survival, resighting = rng.uniform(0.2, 0.95, (2, 2, occasions - 1, size))
    transition = rng.uniform(0.1, 1, (2, occasions - 1, size, size)) * allowed
    transition /= transition.sum(axis=-1, keepdims=True)
    data = simulate_histories(
        names,
        marked=np.full((occasions, size), 2),
        survival=0.85,
        transition=transition[0],
        resighting=0.6,
        seed=int(rng.integers(10**6)),
    )
    rows = len(data.counts)
    data = replace(
        data,
        codes=np.where((data.codes == 0) & (rng.random(data.codes.shape) < 0.15), -1, data.codes),
        counts=rng.integers(1, 5, rows),
        released=rng.random(rows) < 0.85,
        times=np.cumsum(rng.choice([1, 1, 0.5, 2], occasions)),
        traits=(Trait("sex", rng.choice(["f", "m"], rows)),),
    )
    assume((data.segments.end != NEVER).any())
    moves = {name: np.array(names)[row] for name, row in zip(names, allowed, strict=True)}
    formulas = ("~ sex * state * time", "~ sex * move * time", "~ sex * state * time")
    model = build(data, formulas, estim.LifeCycle(moves=moves))
    return model, (survival, transition, resighting)


def coefficients_for(model, rates):
    """The coefficients at which a saturated model has the given rates."""
    parts = []
    for design, values in zip(model.designs, rates, strict=True):
        times, logits = list(model.setting.times(design.rate)), []
        for sex, time in zip(design.contexts["sex"], design.contexts["time"], strict=True):
            here = values["fm".index(sex), times.index(time)]
            if design.rate != "transition":
                logits += [x for p in here for x in (logit(p), 0)]
                continue
            for state, row in enumerate(here):
                reference = row[state] or row[row > 0][0]
                logits += list(np.log(row[row > 0] / reference))
        parts.append((np.array(logits) * design.informed) @ design.link.matrix)
    return np.concatenate(parts)


@given(studies())
def test_deviance_equals_the_sum_over_hidden_paths(study):
    model, rates = study
    data = model.setting.histories
    expected = 0
    for n, sex in enumerate(data.traits[0].values):
        own = [rate["fm".index(sex)] for rate in rates]
        chance = enumerated(data.codes[n], data.released[n], *own, np.diff(data.times))
        expected -= 2 * data.counts[n] * log(chance)
    assert model(coefficients_for(model, rates))[0] == pytest.approx(expected, rel=1e-11)


def differences(model, point, step=1e-5):
    shifts = step * np.eye(model.size)
    return [(model(point + shift)[0] - model(point - shift)[0]) / (2 * step) for shift in shifts]


@given(studies())
def test_gradient_equals_finite_differences(study):
    model, rates = study
    point = coefficients_for(model, rates)
    assert model(point)[1] == pytest.approx(differences(model, point), abs=1e-6)


def constant(model, survival, resighting):
    parts = zip(model.designs[::2], (survival, resighting), strict=True)
    return np.concatenate([logit(p) * design.link.matrix.sum(axis=0) for design, p in parts])


@pytest.mark.parametrize(
    ("history", "chance"),
    [("111", 0.16), ("110", 0.24), ("101", 0.16), ("100", 0.44), ("1.1", 0.32), ("001", 1)],
)
def test_textbook_probabilities(history, chance):
    def deviance(counts):
        model = build(histories(counts), ["~ 1"] * 3)
        return model(constant(model, 0.8, 0.5))[0]

    added = deviance({"011": 1, history: 1}) - deviance({"011": 1})
    assert added == pytest.approx(-2 * log(chance), abs=1e-12)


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
        return len(build(data, ["~ time", "~ 1", "~ 1"]).counts)

    assert cells(200) == cells(20_000) == 9
