"""Stages of known length, against Leslie matrices and life cycles that spell out every step."""

import pickle

import numpy as np
import pytest

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import project_without_years, refused, row

MOVES = {"young": ["young", "adult"], "adult": ["adult"]}
BIRTHS = [{"by": "adult", "into": "young", "daughters": 0.4}]
CYCLE = estim.LifeCycle(moves=MOVES, births=BIRTHS, durations={"young": 3})
STEPS = ["y1", "y2", "y3"]
SPELLED_OUT = estim.LifeCycle(
    moves={"y1": ["y2"], "y2": ["y3"], "y3": ["adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "y1", "daughters": 0.4}],
)


def euler_lotka(young, adult, daughters=0.4, steps=3):
    """The largest root of λ^steps (λ − adult) = daughters · young^steps."""
    return np.roots([1, -adult, *[0] * (steps - 1), -daughters * young**steps]).real.max()


@pytest.fixture(scope="module")
def histories():
    marked = np.tile([150, 60], (9, 1))
    rates = {"survival": [0.75, 0.85], "resighting": [0.7, 0.7]}
    moves = [[0.7, 0.3], [0, 1]]
    return simulate_histories(list(MOVES), marked=marked, transition=moves, seed=1, **rates)


@pytest.fixture(scope="module")
def models(histories):
    return estim.fit_models(histories, life_cycle=CYCLE, goodness_of_fit=False)


def test_typed_rates_give_the_leslie_matrix_summed_back():
    forecast = estim.project(estim.VitalRates(CYCLE, survival={"young": 0.8, "adult": 0.9}))
    survival = dict.fromkeys(STEPS, 0.8) | {"adult": 0.9}
    by_hand = estim.project(estim.VitalRates(SPELLED_OUT, survival=survival))
    assert forecast.lambda_.estimate == pytest.approx(euler_lotka(0.8, 0.9))
    assert forecast.generation_time.estimate == pytest.approx(by_hand.generation_time.estimate)
    assert len(forecast.stages) == 2
    assert "transition" not in set(forecast.sensitivities["rate"])
    summed = by_hand.sensitivities.query("rate == 'survival' and state != 'adult'")["elasticity"]
    young = row(forecast.sensitivities, rate="survival", state="young")
    assert young["elasticity"] == pytest.approx(summed.sum())


def test_staying_need_not_be_listed_and_one_step_forbids_it():
    listed = estim.LifeCycle(moves={"young": ["adult"], "adult": ["adult"]}, durations={"young": 3})
    assert listed.moves == MOVES
    assert estim.LifeCycle(moves=MOVES, durations={"young": 1}).moves["young"] == ["adult"]


def test_the_moves_of_several_exits_are_shares_of_those_that_leave():
    moves = {"young": ["helper", "adult"], "helper": ["helper", "adult"], "adult": ["adult"]}
    cycle = estim.LifeCycle(moves=moves, births=BIRTHS, durations={"young": 2})
    rates = estim.VitalRates(
        cycle,
        survival={"young": 0.7, "helper": 0.8, "adult": 0.9},
        transition={"young": {"adult": 0.25}, "helper": {"adult": 0.5}},
    )
    matrix = [[0, 0, 0, 0.4], [0.7, 0, 0, 0], [0, 0.525, 0.4, 0], [0, 0.175, 0.4, 0.9]]
    forecast = estim.project(rates)
    assert forecast.lambda_.estimate == pytest.approx(np.linalg.eigvals(matrix).real.max())
    assert len(forecast.sensitivities.query("rate == 'transition'")) == 2


def test_effects_and_males_act_as_on_the_steps_spelled_out():
    def outcome(cycle, young):
        stages = dict.fromkeys(young, 0.8) | {"adult": 0.9}
        forecast = estim.project(
            estim.VitalRates(cycle, survival=stages),
            changes=[{"rate": "survival", "stage": young, "add": 0.05}],
            totals={"immature": young},
            ceiling={"immature": 60},
            males={"survival": dict.fromkeys(young, 0.7) | {"adult": 0.85}},
        )
        risk = forecast.risk(100, years=12, runs=100, offspring="expected")
        return (
            forecast.lambda_.estimate,
            *risk.table["mean"],
            *risk.totals.query("total == 'immature'")["mean"],
        )

    assert outcome(CYCLE, ["young"]) == pytest.approx(outcome(SPELLED_OUT, STEPS))


def test_fitted_survival_is_projected_through_exact_steps(models, histories, tmp_path):
    fitted = models.best.rates.query("rate == 'survival'")["estimate"]
    forecast = project_without_years(models, draws=200)
    assert forecast.lambda_.estimate == pytest.approx(euler_lotka(*fitted))
    # The simulated animals leave at random, so some stay too long.
    assert "duration_exceeded" in {note.code for note in forecast.notes}

    plain = estim.LifeCycle(moves=MOVES, births=BIRTHS)
    without = estim.fit_models(histories, life_cycle=plain, goodness_of_fit=False)
    added = project_without_years(without, life_cycle={"durations": {"young": 3}}, draws=200)
    estim.save(models, tmp_path / "models.json")
    reopened = project_without_years(estim.load(tmp_path / "models.json"), draws=200)
    for other in (added, reopened, pickle.loads(pickle.dumps(forecast))):
        assert other.lambda_.estimate == pytest.approx(forecast.lambda_.estimate)


def test_random_years_and_hidden_classes_go_with_durations(histories, models):
    forecast = estim.project(models, draws=200)
    survival = forecast.sources.query("rate == 'survival'")["estimate"]
    assert forecast.lambda_.estimate == pytest.approx(euler_lotka(*survival))

    remembering = estim.fit_models(
        histories,
        life_cycle=CYCLE,
        survival="~ state + I(previous == 'young')",
        goodness_of_fit=False,
    )
    assert project_without_years(remembering, draws=200).lambda_.estimate == pytest.approx(
        forecast.lambda_.estimate, abs=0.02
    )


def test_impossible_durations_are_refused():
    with refused('durations: "yong"', "young"):
        estim.LifeCycle(moves=MOVES, durations={"yong": 3})
    with refused('"adult" leads to no other stage'):
        estim.LifeCycle(moves=MOVES, durations={"adult": 3})
    with refused("durations.young"):
        estim.LifeCycle(moves=MOVES, durations={"young": 0})
    with refused("after its 3 steps", "sum to 0.25"):
        survival = {"young": 0.8, "adult": 0.9}
        estim.VitalRates(CYCLE, survival=survival, transition={"young": {"adult": 0.25}})
