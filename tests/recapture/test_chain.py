"""The general likelihood against an enumeration of hidden paths. All data here are simulated."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import JUST_MARKED
from estim.recapture.paths import HiddenMarkovChains
from tests.recapture.slow import build, studies
from tests.recapture.test_likelihood import differences
from tests.support import histories

REMEDIES = ("transients", "seen_before", "class", "previous")
COMBINATIONS = [
    {name for name, used in zip(REMEDIES, flags, strict=True) if used}
    for flags in product([False, True], repeat=4)
][1:]


class Truth:
    """Every logit is a sum of random effects of the variables in its formula."""

    def __init__(self, remedies, seed):
        def terms(*names):
            return [name for name in names if name not in REMEDIES or name in remedies]

        self.variables = {
            "survival": terms("state", "sex", "time", "class", "previous"),
            "transition": terms("move", "class", "previous"),
            "resighting": terms("state", "time", "seen_before", "class", "previous"),
            "assignment": terms("move", "class"),
            "transience": terms("state", "sex", "class"),
            "class_share": ["class"],
        }
        self._rng, self._effects = np.random.default_rng(seed), {}

    def logit(self, rate, **values):
        keys = [(rate, name, str(values[name])) for name in self.variables[rate]]
        return sum(self._effects.setdefault(key, 0.6 * self._rng.normal()) for key in keys)

    def coefficients(self, model):
        parts = []
        for name, design in model.designs.items():
            setting, outcomes, logits = model.setting, design.outcomes, []
            for context, n in product(design.contexts.frame.index, range(len(outcomes.state))):
                values = design.contexts.frame.astype(object).loc[context].to_dict()
                values["state"] = setting.cycle.stages[outcomes.state[n]]
                if variable := design.rate.outcome_variable:
                    values[variable] = setting.outcome_levels(design.rate)[n]
                logits.append(self.logit(name, **values))
            parts.append(design.closest(np.array(logits)))
        return np.concatenate(parts)


def chance_of_history(setting, row, truth, given_codes, remedies):
    """The sum over the class, over being a transient, and over every path of stages and deaths."""
    data, cycle, classes = setting.histories, setting.cycle, setting.records.classes
    names = [{0: "0", -1: "."}.get(code) or data.states[code - 1] for code in data.codes[row]]
    names = ["." if t and setting.unsampled[t - 1] and n == "0" else n for t, n in enumerate(names)]
    seen = [t for t, name in enumerate(names) if name not in "0."]
    if not (placed := [t for t in seen if names[t] != "U"]):
        return 1.0
    first, last = placed[0], len(names) - 1 if data.released[row] else seen[-1]
    times, sex = [float(time) for time in data.times], data.traits[0].values[row]

    def onward(t, state, previous, kind):
        """The chance of the records after occasion t."""
        if t == last:
            return 1.0
        values = {"state": state, "sex": sex, "class": kind, "previous": previous}
        alive = expit(truth.logit("survival", time=times[t], **values)) ** (times[t + 1] - times[t])
        total = (1 - alive) * (seen[-1] <= t)
        moves, name = cycle.moves[state], names[t + 1]
        reference = state if state in moves else moves[0]
        odds = [
            0 if to == reference else truth.logit("transition", move=f"{state}->{to}", **values)
            for to in moves
        ]
        for to, moved in zip(moves, softmax(odds), strict=True):
            there = values | {"state": to, "previous": state, "seen_before": int(t in seen)}
            p = expit(truth.logit("resighting", time=times[t + 1], **there))
            coded = "U" in data.states and to in "AB"
            u = coded * expit(truth.logit("assignment", move=f"{to}->U", **there))
            shown = {".": 1, "0": 1 - p, "U": p * u, "V": p * given_codes[to], to: p * (1 - u)}
            if shown.get(name):
                total += alive * moved * shown[name] * onward(t + 1, to, state, kind)
        return total

    total, kinds = 0, [str(n + 1) for n in range(classes)]
    shares = softmax([0, *(truth.logit("class_share", **{"class": k}) for k in kinds[1:])])
    for state, (kind, share) in product(cycle.stages, zip(kinds, shares, strict=True)):
        weight = given_codes[state] if names[first] == "V" else names[first] == state
        passing = 0
        if "transients" in remedies and any(state in to for to in cycle.moves.values()):
            passing = expit(truth.logit("transience", state=state, sex=sex, **{"class": kind}))
        if weight:
            stays = onward(first, state, JUST_MARKED, kind)
            total += weight * share * (passing * (seen[-1] == first) + (1 - passing) * stays)
    return total


@pytest.mark.parametrize("remedies", COMBINATIONS, ids=lambda names: "+".join(sorted(names)))
@settings(max_examples=settings.default.max_examples // 6)
@given(study=studies(saturated=False), seed=st.integers(0, 10**6))
def test_every_combination_equals_the_sum_over_hidden_paths(remedies, study, seed):
    (plain, rates), truth = study, Truth(remedies, seed)
    options = {"transients": "transients" in remedies, "classes": 2 + seed % 2}
    if "class" not in remedies:
        del options["classes"]
    setting = plain.setting.around(data := plain.setting.histories, **options)
    model = Model(
        Design(setting, rate, "~ " + " + ".join(truth.variables[name]))
        for name, rate in setting.rates.items()
    )
    point, given_codes = truth.coefficients(model), dict(zip("ABC", rates.given, strict=False))
    rows = range(len(data.counts))
    chances = [chance_of_history(setting, row, truth, given_codes, remedies) for row in rows]
    deviance, gradient = model(point)
    assert deviance == pytest.approx(-2 * data.counts @ np.log(chances), rel=1e-9)
    assert gradient == pytest.approx(differences(model, point), abs=1e-6)
    assert np.exp(HiddenMarkovChains(model, point, data).log_probability) == pytest.approx(chances)


def test_a_very_long_history_does_not_underflow():
    model = build(histories({"1" + "0" * 398 + "1": 1}), ["~ 1", "~ 1", "~ seen_before"])
    survival, point = model.designs["survival"], np.zeros(model.size)
    point[model.part(survival)] = survival.closest(np.array([np.log(1 / 9), 0]))
    value, gradient = model(point)
    assert value == pytest.approx(-2 * 399 * np.log(0.05))
    assert gradient == pytest.approx(differences(model, point), rel=1e-6)
