"""A slow, obvious likelihood, and random small studies with everything in them."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st
from scipy.optimize import minimize

import estim
from estim.data.traits import Trait
from estim.recapture.kinds.table import model_data
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design
from estim.recapture.simulate import simulate_histories

DEAD = None


class Truth(NamedTuple):
    """Rates by sex, interval and state. `hidden` is the chance that a sighting gets the code U,
    and `given` holds the assignment probabilities of the code V."""

    survival: np.ndarray
    transition: np.ndarray
    resighting: np.ndarray
    hidden: np.ndarray
    given: np.ndarray


def paths(data, row, truth):
    """Every path of true states behind one history, with its joint probability."""
    names = [{0: "0", -1: "."}.get(code) or data.states[code - 1] for code in data.codes[row]]
    survival, transition, resighting, hidden = (
        rate["fm".index(data.traits[0].values[row])] for rate in truth[:4]
    )
    seen = [t for t, name in enumerate(names) if name not in "0."]
    if not (placed := [t for t in seen if names[t] != "U"]):
        return {(): 1.0}
    first, last = placed[0], len(names) - 1 if data.released[row] else seen[-1]

    def start(state):
        if state is DEAD:
            return 0
        return truth.given[state] if names[first] == "V" else "ABC"[state] == names[first]

    def step(t, origin, to):
        name = names[t + 1]
        if origin is DEAD:
            return float(to is DEAD and name in "0.")
        alive = survival[t, origin] ** (data.times[t + 1] - data.times[t])
        if to is DEAD:
            return (1 - alive) * (name in "0.")
        p, u = resighting[t, to], hidden[t, to]
        shown = {".": 1, "0": 1 - p, "U": p * u, "V": p * truth.given[to], "ABC"[to]: p * (1 - u)}
        return alive * transition[t, origin, to] * shown.get(name, 0)

    return {
        path: start(path[0]) * prod(step(first + k, *path[k : k + 2]) for k in range(last - first))
        for path in product([*range(survival.shape[1]), DEAD], repeat=last - first + 1)
    }


def build(data, formulas, cycle=None, **options):
    setting = model_data(data, cycle, **options)
    texts = [*formulas, "~ 1"]
    return Model(
        Design(setting, rate, text)
        for rate, text in zip(setting.rates.values(), texts, strict=False)
    )


@st.composite
def studies(draw, saturated=True):
    """Forbidden moves, groups, dots, losses, uneven gaps, and often uncertain states."""
    size, occasions = draw(st.integers(1, 3)), draw(st.integers(2, 5))
    share_u, share_v = draw(st.sampled_from([(0, 0), (0.3, 0), (0, 0.3), (0.25, 0.25)]))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    names = list("ABC"[:size])
    allowed = rng.random((size, size)) < 0.7
    allowed[np.arange(size), rng.integers(size, size=size)] = True
    survival, resighting, hidden = rng.uniform(0.2, 0.95, (3, 2, occasions - 1, size))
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
    # U may hide the first two states, and V any.
    codes = data.codes.copy()
    chance = rng.random(data.codes.shape)
    given = rng.dirichlet([3] * size)
    uncertain, states = {}, names.copy()
    for code, blurred, meaning in (
        ("U", (data.codes > 0) & (data.codes <= 2) & (chance < share_u), names[:2]),
        ("V", (data.codes > 0) & (chance > 1 - share_v), dict(zip(names, given, strict=True))),
    ):
        if blurred.any():
            states.append(code)
            codes[blurred], uncertain[code] = len(states), meaning
    hidden *= ("U" in uncertain) & (np.arange(size) < 2)
    rows = len(data.counts)
    data = replace(
        data,
        codes=np.where((codes == 0) & (rng.random(codes.shape) < 0.15), -1, codes),
        states=tuple(states),
        counts=rng.integers(1, 5, rows),
        released=rng.random(rows) < 0.85,
        times=np.cumsum(rng.choice([1, 1, 0.5, 2], occasions)),
        traits=(Trait("sex", rng.choice(["f", "m"], rows)),),
    )
    assume((((codes > 0) & (codes <= size)).sum(axis=1) > 1).any())
    moves = {name: np.array(names)[row] for name, row in zip(names, allowed, strict=True)}
    formulas = ("~ sex * state * time", "~ sex * move * time") * 2 if saturated else ["~ 1"] * 3
    model = build(data, formulas, estim.LifeCycle(moves=moves), uncertain=uncertain)
    return model, Truth(survival, transition, resighting, hidden, given)


def coefficients_for(model, truth):
    """The coefficients at which a saturated model has the given rates."""
    parts = []
    for design, values in zip(model.designs.values(), truth, strict=False):
        times, logits = list(model.setting.times(design.rate)), []
        frame = design.contexts.frame
        for sex, time in zip(frame["sex"], frame["time"], strict=True):
            for state, chance in enumerate(values["fm".index(sex), times.index(time)]):
                if design.rate.name == "transition":
                    logits += list(
                        np.log(chance[chance > 0] / (chance[state] or chance[chance > 0][0]))
                    )
                elif design.rate.name == "assignment":
                    logits += [0, np.log(chance / (1 - chance))] if chance else [0]
                else:
                    logits += [np.log(chance / (1 - chance)), 0]
        parts.append((np.array(logits) * design.informed) @ design.link.matrix)
    return np.concatenate(parts)


def laplace_deviance(data, rates, sds, c_hat=1):
    """Laplace's approximation as in a textbook, for the likelihood to the power 1 / ĉ. `rates`
    turns the effects, by series and year, into survival, transition and a constant resighting."""
    codes, counts = np.unique(data.codes, axis=0, return_counts=True)
    shown = codes[:, :, None] == 1 + np.arange(len(data.states))
    first, spreads = (codes > 0).argmax(axis=1), np.repeat(sds, data.occasions - 1)

    def joint(effects):
        survival, moves, seen = rates(effects.reshape(len(sds), -1))
        alive, dead = 0 * shown[:, 0], 0
        for t in range(data.occasions - 1):
            alive, missed = alive + shown[:, t] * (first == t)[:, None], codes[:, t + 1] == 0
            dead = (dead + alive @ (1 - survival[t])) * missed
            record = seen * shown[:, t + 1] + (1 - seen) * missed[:, None]
            alive = (alive * survival[t]) @ moves[t] * record
        loglik = counts @ np.log(alive.sum(axis=1) + dead + (first == data.occasions - 1))
        return (
            np.sum((effects / spreads) ** 2 + np.log(2 * np.pi * spreads**2)) / 2 - loglik / c_hat
        )

    def gradient(effects):
        return np.array([joint(effects + 1e-20j * unit).imag * 1e20 for unit in units])

    units = np.eye(len(spreads))
    mode = minimize(joint, 0 * spreads, jac=gradient, options={"gtol": 1e-6}).x
    hessian = np.array([gradient(mode + h) - gradient(mode - h) for h in 1e-4 * units]) / 2e-4
    return 2 * joint(mode) + np.linalg.slogdet(hessian / (2 * np.pi))[1]
