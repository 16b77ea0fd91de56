"""Uncertain and unobservable states, and what a fit says about single histories."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

import estim
from estim.recapture.paths import HiddenMarkovChains
from estim.recapture.simulate import simulate_histories
from tests.recapture.slow import coefficients_for, paths, studies
from tests.support import CERTAIN, histories, refused, row, said

MOVES, SURVIVAL, RESIGHTING = np.array([[0.7, 0.3], [0.4, 0.6]]), [0.85, 0.6], [0.8, 0.5]
TRUTH = [*SURVIVAL, *MOVES.ravel(), *RESIGHTING]
TEXTBOOK = [{"rate": "survival", "value": 0.8}, {"rate": "resighting", "value": 0.5}]


def blurred(hidden, animals=2000, at_marking=True):
    """Histories in which a sighting in each state gets the code U with some chance."""
    data = simulate_histories(
        "AB",
        marked=np.full((7, 2), animals),
        survival=SURVIVAL,
        transition=MOVES,
        resighting=RESIGHTING,
        seed=1,
    )
    lost = np.random.default_rng(2).random(data.codes.shape) < np.array([0, *hidden])[data.codes]
    lost &= at_marking | (np.arange(7) > data.first[:, None])
    return replace(data, codes=np.where(lost, 3, data.codes), states=("A", "B", "U"))


def scores(rates, truth):
    return ((rates["estimate"] - truth) / rates["se"]).abs().max()


def test_estimated_assignment_is_recovered():
    models = estim.fit_models(
        blurred([0.1, 0.5]), uncertain={"U": ["A", "B"]}, assignment=["~ 1", "~ state"]
    )
    fit = models.best
    assert (fit.assignment, fit.parameters, models.table["delta"][1] > 50) == ("~ state", 8, True)
    assert scores(fit.rates, [*TRUTH, 0.9, 0.1, 0.5, 0.5]) < 3
    assert fit.rates["se"].max() < 0.03
    assert said(models, "first sighting in a known state")
    assert models.goodness_of_fit.p > 0.01


def test_given_assignment_probabilities_are_recovered():
    # Both states lose their name equally often, and as many are marked in one as in the other.
    data = blurred([0.4, 0.4])
    fit = estim.fit_models(data, uncertain={"U": {"A": 0.5, "B": 0.5}}).best
    assert (fit.assignment, fit.parameters) == (None, 6)
    assert scores(fit.rates, TRUTH) < 3


def test_a_code_for_one_state_is_that_state():
    counts = {"AAB": 9, "A0B": 4, "BBA": 7, "BA0": 6, "A00": 8, "0B0": 5, "0AA": 6}
    coded = {history[:2].replace("B", "U") + history[2]: n for history, n in counts.items()}
    fit = estim.fit_models(histories(coded), uncertain={"U": {"B": 1}}).best
    assert fit.neg2loglik == pytest.approx(estim.fit_models(histories(counts)).best.neg2loglik)


def test_an_assignment_can_be_fixed():
    rule = {"rate": "assignment", "state": "A", "to": "U", "value": 0}
    data = histories({"AA": 30, "AB": 10, "AU": 20, "BB": 5, "BU": 10})
    rates = estim.fit_models(data, uncertain={"U": ["A", "B"]}, fixed=[*CERTAIN, rule]).best.rates
    assert row(rates, rate="transition", state="A", to="B").estimate == pytest.approx(0.5)
    assert row(rates, rate="assignment", state="B", to="U").estimate == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"uncertain": {"X": ["A"]}}, ['"X" is not in']),
        ({"uncertain": {"U": ["A", "C"]}}, ['"C" is not a stage']),
        ({"uncertain": {"U": {"A": 0.5, "B": 0.2}}}, ["sum to 0.7"]),
        ({"uncertain": {"U": "AB"}}, ["needs the states"]),
        ({"uncertain": ["U"]}, ["Write uncertain ="]),
        ({"life_cycle": estim.LifeCycle(moves={"A": ["A", "B"], "B": ["B"]})}, ["as uncertain"]),
        (
            {
                "life_cycle": estim.LifeCycle(moves={"A": ["A", "B"], "B": ["B"]}),
                "uncertain": {"U": ["A"]},
            },
            ['state "B" in 1', 'state "U" in 2', "impossible"],
        ),
        ({"unobservable": ["B"]}, ["was seen", "unobservable"]),
        ({"fixed": [{"rate": "assignment", "to": "U", "value": 0}]}, ["in uncertain"]),
    ],
)
def test_bad_descriptions_of_states_are_refused(options, words):
    with refused(*words):
        estim.fit_models(histories({"AA": 3, "AB": 2, "BU": 2}), **options)


@pytest.fixture(scope="module")
def sabbaticals():
    data = simulate_histories(
        ["1", "away"],
        marked=np.tile([6000, 0], (8, 1)),
        survival=0.85,
        transition=[[0.7, 0.3], [0.4, 0.6]],
        resighting=[0.8, 0],
        seed=1,
    )
    return replace(data, states=("1",))


def test_an_unobservable_state_is_recovered(sabbaticals):
    models = estim.fit_models(sabbaticals, unobservable=["away"], survival="~ 1", resighting="~ 1")
    rates = models.best.rates
    assert row(rates, rate="resighting", state="away")[["estimate", "status"]].tolist() == [
        0,
        "fixed",
    ]
    assert scores(rates[:-1], [0.85, 0.85, 0.7, 0.3, 0.4, 0.6, 0.8]) < 3
    assert (models.best.parameters, said(models, "No animal was ever seen")) == (4, False)


def test_the_survival_of_an_unobservable_state_is_confounded(sabbaticals):
    fit = estim.fit_models(sabbaticals, unobservable=["away"]).best
    assert (fit.parameters, row(fit.rates, rate="survival", state="away").status) == (
        4,
        "confounded",
    )


@pytest.mark.parametrize(
    ("history", "chance"),
    [("111", 0.16), ("110", 0.24), ("101", 0.16), ("100", 0.44), ("1.1", 0.32), ([0, 0, 1], 1)],
)
def test_textbook_probabilities(history, chance):
    fit = estim.fit_models(histories({"111": 1}), fixed=TEXTBOOK).best
    assert fit.probability(history) == pytest.approx(chance, abs=1e-14)


@pytest.mark.parametrize("size", [3, 12])
def test_free_moves_at_even_odds_share_what_a_fixed_move_leaves(size):
    names = "ABCDEFGHIJKL"[:size]
    rule = {"rate": "transition", "state": "A", "to": "B", "value": 0.6}
    fit = estim.fit_models(histories({f"A{to}": 5 for to in names}), fixed=[*CERTAIN, rule]).best
    expected = [0.6 if to == "B" else 0.4 / (size - 1) for to in names]
    assert fit.optimum.coefficients[1:] == pytest.approx(0, abs=1e-6)
    assert [fit.probability(f"A{to}") for to in names] == pytest.approx(expected, abs=1e-7)


@given(studies())
def test_probabilities_and_likeliest_paths_equal_those_of_an_enumeration(study):
    model, truth = study
    data, point = model.setting.histories, coefficients_for(model, truth)
    chain = HiddenMarkovChains(model, point, data)
    table = chain.most_likely_path()
    for number, label in enumerate(data.labels):
        joint = paths(data, number, truth)
        total, rows = sum(joint.values()), table[table["history"] == label]
        assert np.exp(chain.log_probability[number]) == pytest.approx(total)
        path = tuple(None if state is None else "ABC".index(state) for state in rows["state"])
        assert joint[path] == pytest.approx(max(joint.values()))
        shares = [
            sum(p for other, p in joint.items() if other[k] == state)
            for k, state in enumerate(path)
        ]
        assert list(rows["probability"] * total) == pytest.approx(shares)


def test_a_path_fills_the_gaps_that_the_life_cycle_decides():
    cycle = estim.LifeCycle(moves={"calf": ["young"], "young": ["adult"], "adult": ["adult"]})
    table = pd.DataFrame({"id": [1, 1, 2, 2, 2], "year": [1990, 1992, 1991, 1992, 1993]})
    table["stage"] = ["calf", "adult", "calf", "young", "adult"]
    fit = estim.fit_models(table, life_cycle=cycle, fixed=TEXTBOOK).best
    path = fit.most_likely_path(["calf", 0, "adult", 0])
    assert path["state"].tolist() == ["calf", "young", "adult", "adult"]
    assert list(path["probability"]) == pytest.approx([1, 1, 1, 0.4 / 0.6])
    assert fit.probability(["adult", "calf", 0, 0]) == 0
    with refused("no path"):
        fit.most_likely_path(["adult", "calf", 0, 0])


def test_a_typed_history_names_what_it_lacks(write):
    data = estim.read_histories(
        write("h.inp", "AA 30 10;\nA0 10 30;\nAB 1 1;"), groups={"sex": ["m", "f"]}
    )
    fit = estim.fit_models(data, survival="~ sex", fixed=CERTAIN).best
    assert fit.probability("A0", sex="f") == pytest.approx(30 / 41)
    for history, traits, words in (
        ("A0", {}, "needs its sex"),
        ("A0", {"sex": "x"}, "f, m"),
        ("A0", {"sex": "m", "mass": 3}, '"mass"'),
        ("A00", {"sex": "m"}, "the study has 2"),
        ("AC", {"sex": "m"}, '"C" is not a state'),
        ("00", {"sex": "m"}, "no sighting"),
        (10, {"sex": "m"}, "in quotes"),
    ):
        with refused(words):
            fit.probability(history, **traits)
    with refused("survival of state B", "no data inform"):
        estim.fit_models(data, fixed=CERTAIN).best.probability("B0")


def test_simulated_histories_occur_as_often_as_the_fit_says():
    data = blurred([0.2, 0.4], 3000, at_marking=False)
    data = histories(
        pd.Series(["".join("0ABU"[c] for c in codes) for codes in data.codes[:3000, :3]])
        .value_counts()
        .to_dict(),
        intervals=[1, 2],
    )
    rules = [{"rate": "survival", "state": "B", "value": 0.6}]
    fit = estim.fit_models(data, uncertain={"U": ["A", "B"]}, fixed=rules, resighting="~ 1").best
    copies = [fit.simulate(seed=seed) for seed in range(20)]
    assert said(copies[0], "simulated")
    assert (fit.simulate(seed=0).codes == copies[0].codes).all()
    observed = np.bincount(np.vstack([copy.codes for copy in copies])[:, 1:] @ [4, 1])
    expected = [60_000 * fit.probability(["A", *rest]) for rest in product("0ABU", repeat=2)]
    assert stats.chisquare(observed, expected).pvalue > 0.01


def test_a_simulation_keeps_the_design_of_the_study(write):
    text = "1110 400 300;\n1.01 200 100;\n0100 300 500;\n0110 -300 -100;\n0010 -7 0;"
    data = estim.read_histories(write("h.inp", text), groups={"sex": ["m", "f"]})
    copy = estim.fit_models(data, survival="~ sex + C(age > 0)").best.simulate()
    real, made = data.summary(), copy.summary()
    assert (copy.groups, (copy.codes == -1).sum()) == (data.groups, 300)
    assert made["newly_marked"].equals(real["newly_marked"])
    assert (made["not_released"] - 7)[2] / made["resighted"][2] == pytest.approx(
        400 / 1100, abs=0.05
    )
    assert not copy.codes[~copy.released, 3].any()


def test_a_simulation_hides_states_as_often_as_the_data_do():
    data = blurred([0.15, 0.45], at_marking=False)
    copy = estim.fit_models(data, uncertain={"U": {"A": 0.25, "B": 0.75}}).best.simulate()
    shares = [
        (study.codes == 3).sum() / ((study.codes > 0).sum() - study.animals)
        for study in (data, copy)
    ]
    assert shares[1] == pytest.approx(shares[0], abs=0.025)
