"""Arguments of the wrong kind, and work that would never finish."""

import inspect

import numpy as np
import pandas as pd
import pytest

import estim
from estim.recapture.kinds.table import model_data
from estim.recapture.selection.candidates import say_if_slow
from tests.support import histories, refused

DATA = histories({"111": 20, "110": 12, "101": 6, "100": 15})
BIRTHS = [{"by": "a", "into": "a", "daughters": 0.3}]
CYCLE = estim.LifeCycle(moves={"a": ["a"]}, births=BIRTHS)
RAIN = pd.DataFrame({"year": range(1990, 2000), "rain": np.arange(10) % 4 * 90 + 600})
CALLS = [
    (estim.read_histories, {"source": pd.DataFrame({"id": ["a", "a"], "year": [2000, 2001]})}),
    (estim.read_rainfall, {"source": RAIN}),
    (estim.read_troops, {"source": [1, 2, 2]}),
    (estim.read_matrix, {"source": [[0, 1], [0.5, 0.8]]}),
    (estim.fit_models, {"histories": DATA, "goodness_of_fit": False}),
    (estim.fit_arma, {"rainfall": RAIN, "orders": [(0, 0, 0)]}),
    (estim.VitalRates, {"life_cycle": CYCLE, "survival": {"a": 0.8}}),
    (estim.project, {"rates": estim.VitalRates(CYCLE, survival={"a": 0.8}), "draws": 100}),
    (estim.write_inp, {"histories": DATA, "path": "h.inp", "overwrite": True}),
]


@pytest.mark.parametrize(("call", "good"), CALLS, ids=[call.__name__ for call, _ in CALLS])
def test_a_wrong_kind_of_value_is_never_a_raw_exception(call, good, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refusals = 0
    for name in inspect.signature(call).parameters:
        for wrong in (-2.5, ["zz"], {"zz": [None]}, RAIN, object()):
            try:
                call(**good | {name: wrong})
            except estim.InputError:
                refusals += 1
    assert refusals >= 3 * len(inspect.signature(call).parameters)


def test_what_is_natural_is_accepted():
    cycle = {"births": [{"by": 1, "into": 1, "daughters": 0.2}]}
    models = estim.fit_models(DATA, life_cycle=cycle, fixed=None, seed=np.int64(3), cut_off=None)
    assert estim.project(models, draws=100.0, year_effects="none").lambda_.estimate > 0.2
    assert estim.fit_models(DATA, life_cycle={1: [1]}).best.aic == pytest.approx(models.best.aic)
    with refused("columns is ['ch']", "dict"):
        estim.read_histories(pd.DataFrame({"ch": ["11"]}), columns=["ch"])
    with refused("overwrite is 'no'", "True or False"):
        estim.write_inp(DATA, "h.inp", overwrite="no")
    with refused("histories is a DataFrame", "Histories"):
        estim.write_inp(RAIN, "h.inp")


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True])
def test_seeds_have_one_rule(seed):
    bide = estim.Bide(birth=0.1, loss=0.3, immigration=0.5)
    rain = estim.RainfallModel(mean=6.0, variance=0.1)
    calls = {
        estim.fit_models: DATA,
        estim.fit_troops: [1, 2, 2],
        bide.simulate: 3,
        rain.simulate: 3,
    }
    for call, first in calls.items():
        with refused("seed is", "whole number from 0"):
            call(first, seed=seed)


def test_a_caution_points_at_the_line_that_called():
    with pytest.warns(estim.EstimWarning) as caught:
        histories({"101": 1})
    assert caught[0].filename.endswith("support.py")


def test_work_that_would_never_finish_is_refused_at_once():
    names = [f"x{n}" for n in range(20)]
    data = estim.read_histories(pd.DataFrame({"ch": ["110", "101"]} | {x: [1, 2] for x in names}))
    for formula in (" * ".join(names), f"({' + '.join(names)})^6"):
        with refused("over 512 terms"):
            estim.fit_models(data, survival=formula)
    forty = ["~ 1"] * 40
    with refused("64,000 models"):
        estim.fit_models(data, survival=forty, transition=forty, resighting=forty)
    with refused("500 stages"):
        estim.read_matrix(np.eye(501))
    with refused("500 stages"):
        estim.LifeCycle(moves={stage: [stage] for stage in range(501)})


def test_many_moves_are_announced_first(capsys):
    rows = [(state, year, state) for state in range(1, 31) for year in (2000, 2001)]
    say_if_slow(model_data(DATA))
    say_if_slow(
        model_data(estim.read_histories(pd.DataFrame(rows, columns=["id", "year", "state"])))
    )
    assert capsys.readouterr().err.startswith("estim: 870 moves between 30 states")
