"""Each kind of evidence reaches a forecast, says where its rates came from, and can be pickled.

All data here are simulated or invented.
"""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import estim
from estim.forecast.environment.conditions import StudyYears
from estim.forecast.sources import RateSources, Typed
from estim.recapture.simulate import simulate_histories
from tests.released.v0_3.program import OUTLOOK, RAIN, SAVED, SMALL
from tests.support import refused

CYCLE = estim.LifeCycle(births=[{"by": "c", "into": "a", "daughters": 0.3}])
UNCERTAIN = {"estimate": 0.8, "se": 0.05}


@cache
def saved(name):
    return estim.load(SAVED / name)


def fitted(**options):
    moves = [[0.5, 0.3, 0.2], [0.2, 0.6, 0.2], [0.1, 0.1, 0.8]]
    data = simulate_histories(
        "abc", marked=np.full((5, 3), 40), survival=0.8, transition=moves, resighting=0.9, seed=1
    )
    return estim.fit_models(data, life_cycle=CYCLE, goodness_of_fit=False, **options)


def typed():
    """Every form that an uncertain number can take."""
    cycle = estim.LifeCycle(
        moves={"a": ["b"], "b": ["b", "c"], "c": ["c"]},
        births=[{"by": "c", "into": "a", "daughters": {"estimate": 1, "low": 0.8, "high": 1.3}}],
    )
    survival = {
        "a": {"estimate": 0.5, "low": 0.4, "high": 0.6},
        "b": np.linspace(0.6, 0.8, 30),
        "c": UNCERTAIN | {"sd_between_years": 0.1},
    }
    return estim.VitalRates(cycle, survival=survival, transition={"b": {"c": 0.4}})


def life_table():
    table = pd.DataFrame({"age": ["0", "1+"], "survival": [0.5, 0.8], "births": [0, 1]})
    return estim.read_life_table(table, errors={"births": 0.1})


def from_counts():
    counts = {"female_years": 200, "deaths": 15, "births": 90, "infant_deaths": 30}
    return estim.DelayedRecruitment.from_counts(**counts, first_birth=5)


def matrices():
    return estim.read_matrix({"good": [[1.1]], "bad": [[0.9]]})


# The evidence, and the other arguments of `project`. test_pickling.py has the plainer forecasts.
EVIDENCE = {
    "typed": lambda: (typed(), {}),
    "matrices": lambda: (matrices(), {"environment": {"good": 0.7, "bad": 0.3}}),
    "life table": lambda: (life_table(), {}),
    "delayed": lambda: (
        estim.DelayedRecruitment(
            survival=UNCERTAIN,
            relative_infant_survival=0.8,
            fecundity={"estimate": 0.5, "se": 0.05},
            maturity=2,
        ),
        {},
    ),
    "delayed from counts": lambda: (from_counts(), {}),
    "fit with a typed move": lambda: (fitted().best, {"transition": {"a": {"b": 0.1}}}),
    "bootstrap": lambda: (fitted(), {"uncertainty": "bootstrap", "year_effects": "none"}),
    "ages": lambda: (
        saved("models.biographies.json"),
        {"births": saved("births.biographies.json"), "year_effects": "none"},
    ),
    "posterior of births": lambda: (
        saved("models.random_years.json"),
        {"births": saved("births_posterior.nc"), "rainfall": RAIN},
    ),
    "immigrants": lambda: (saved("integrated.nc"), {"immigrants": True}),
}


def figures(forecast):
    tables = forecast.summary(), forecast.sources, forecast.risk(50, **OUTLOOK).table
    return [table.to_csv() for table in tables], [
        note.code for note in forecast.notes if hasattr(note, "code")
    ]


@pytest.mark.parametrize("name", EVIDENCE)
def test_a_forecast_is_the_same_after_pickling(name):
    evidence, options = EVIDENCE[name]()
    forecast = estim.project(evidence, **options, **SMALL)
    unread = pickle.dumps(forecast)
    expected = figures(forecast)
    assert figures(pickle.loads(unread)) == expected
    assert figures(pickle.loads(pickle.dumps(forecast))) == expected


def test_each_rate_has_the_row_of_the_last_evidence_on_it():
    models = fitted(fixed=[{"rate": "survival", "state": "b", "value": 0.8}])
    moves = {"a": {"b": 0.1}, "b": {"a": 0.2, "b": 0.5}}
    forecast = estim.project(models, survival={"a": UNCERTAIN}, transition=moves, **SMALL)
    assert forecast.sources.drop(columns=["estimate", "se", "low", "high"]).values.tolist() == [
        ["survival", "a", None, "typed with an error"],
        ["survival", "b", None, "fixed in the models"],
        ["survival", "c", None, "fitted to the histories"],
        ["transition", "a", "b", "typed, and taken as exact"],
        [
            "transition",
            "a",
            "c",
            "fitted to the histories, and scaled to what the typed moves leave",
        ],
        ["transition", "b", "a", "typed, and taken as exact"],
        ["transition", "b", "c", "what the typed moves leave"],
        ["transition", "c", "a", "fitted to the histories"],
        ["transition", "c", "b", "fitted to the histories"],
        ["births", "c", "a", "typed, and taken as exact"],
    ]


def test_residents_births_are_not_called_immigration_although_they_join_the_same_stage():
    sources = estim.project(saved("integrated.nc"), immigrants=True, **SMALL).sources
    into_young = sources.query("rate == 'births' and to == 'young'")
    assert into_young["source"].tolist() == ["fitted to the births", "immigration"]


def test_a_replaced_move_may_vary_by_step_and_the_others_keep_their_proportions():
    class Rising:
        def values(self, draws, conditions):
            return np.array([0.0, 0.5, 1.0])[None, :, None]

    cycle = estim.LifeCycle(moves={"a": ["a", "b", "c"], "b": ["b"], "c": ["c"]})
    fitted_rates = {
        "survival": Typed(np.ones((1, 3))),
        "transition": Typed(np.array([[0.2, 0.2, 0.6, 1, 1]])),
    }
    sources = RateSources.fitted(cycle, fitted_rates).replaced({("transition", 1): Rising()})
    moves = sources.series(np.zeros(1, dtype=int), StudyYears(3)).moves[0]
    expected = [[0.25, 0, 0.75, 1, 1], [0.125, 0.5, 0.375, 1, 1], [0, 1, 0, 1, 1]]
    assert moves == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("evidence", "option", "words"),
    [
        (typed, {"environment": {"good": 1}}, "environment applies to several given matrices"),
        (typed, {"rainfall": RAIN}, "rainfall applies to fitted rates only"),
        (matrices, {"emigrants": "lost"}, "emigrants applies to fitted rates only"),
        (fitted, {"immigrants": True}, "immigrants applies to the result of fit_integrated"),
        (lambda: saved("integrated.nc"), {"group": "F"}, "its own rates and draws. Remove group"),
        (lambda: saved("births.json"), {}, "Cannot project a BirthModels"),
    ],
)
def test_an_argument_that_the_evidence_cannot_use_is_refused(evidence, option, words):
    with refused(words):
        estim.project(evidence(), **option)
