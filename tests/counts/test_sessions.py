"""Closed sessions and the robust design, against an enumeration and closed forms."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit

import estim
from tests.calibration import counts as worlds
from tests.support import histories, refused, row

SIZES = (2, 3, 2)
INTERVALS = [0, 1, 0, 0, 2, 0]


def plain_robust(history, survival, leaving, staying_away, chances):
    """The conditional chance of a history, summed over every path of here, away and dead."""
    sessions = [history[a:b] for a, b in ((0, 2), (2, 5), (5, 7))]
    first = next(n for n, session in enumerate(sessions) if "1" in session)

    def within(session):
        total, caught = 1.0, False
        for mark in session.replace(".", ""):
            total *= chances[caught] if mark == "1" else 1 - chances[caught]
            caught |= mark == "1"
        return total

    total = 0.0
    for later in product("had", repeat=2 - first):
        path, chance = ("h", *later), within(sessions[first])
        for n, (before, now) in enumerate(zip(path, later, strict=False), first + 1):
            alive = 0 if before == "d" else survival ** (1, 2)[n - 1]
            away = leaving if before == "h" else staying_away
            chance *= {"d": 1 - alive, "a": alive * away, "h": alive * (1 - away)}[now]
            chance *= within(sessions[n]) if now == "h" else "1" not in sessions[n]
        total += chance
    return total / (1 - (1 - chances[0]) ** len(sessions[first].replace(".", "")))


@settings(max_examples=10)
@given(
    st.dictionaries(
        st.text("0011.", min_size=7, max_size=7).filter(lambda text: "1" in text),
        st.integers(1, 9),
        max_size=8,
    ),
    st.integers(0, 99),
)
def test_the_likelihood_is_that_of_an_enumeration(counts, seed):
    counts |= {"1111111": 2, "1000010": 3, "0100000": 1}
    data = histories(counts, intervals=INTERVALS)
    formulas = {"resighting": "~ caught_before", "emigration": "~ away"}
    model = estim.fit_models(data, goodness_of_fit=False, **formulas).best.model
    point = np.random.default_rng(seed).normal(size=model.size)
    logits = model.logits(point)
    survival, chances, away = (expit(logits[n][::2]) for n in ("survival", *formulas))
    plain = {history: plain_robust(history, survival[0], *away, chances) for history in counts}
    deviance, gradient = model(point)
    assert deviance == pytest.approx(-2 * sum(n * np.log(plain[h]) for h, n in counts.items()))
    steps = 1e-6 * np.eye(model.size)
    slopes = [(model(point + step)[0] - model(point - step)[0]) / 2e-6 for step in steps]
    assert gradient == pytest.approx(slopes, abs=1e-4)


def test_two_occasions_give_the_lincoln_petersen_estimate():
    data = histories({"10": 30, "01": 20, "11": 10}, kind="closed")
    table = estim.estimate_abundance(estim.fit_models(data, resighting="~ time")).table
    assert table["estimate"].tolist() == pytest.approx([40 * 30 / 10])
    assert table["seen"].tolist() == [60]


def test_equal_chances_solve_their_estimating_equation():
    data = worlds.closed(np.random.default_rng(1))[0]
    captures = (data.codes > 0).sum() / data.animals
    chance = brentq(lambda p: 6 * p / (1 - (1 - p) ** 6) - captures, 0.01, 0.99)
    models = estim.fit_models(data, criterion="AICc")
    found = estim.estimate_abundance(models).table.iloc[0]
    assert found["estimate"] == pytest.approx(data.animals / (1 - (1 - chance) ** 6))
    assert found["low"] < 200 < found["high"]
    assert models.sample_size == 6 * data.animals
    assert not models.goodness_of_fit.fails


def test_unequal_animals_fail_the_test_and_classes_find_more():
    rng = np.random.default_rng(2)
    seen = rng.random((400, 8)) < np.repeat([0.1, 0.55], 200)[:, None]
    data = estim.read_histories(worlds.frame(seen), kind="closed")
    equal, unequal = estim.fit_models(data), estim.fit_models(data, classes=2)
    assert "classes = 2" in equal.goodness_of_fit.notes[0]
    assert not unequal.goodness_of_fit.fails
    few, enough = (estim.estimate_abundance(each).table.iloc[0] for each in (equal, unequal))
    assert few["high"] < enough["low"] <= 400 <= enough["high"]


def test_a_session_of_one_occasion_adds_no_parameter():
    counts = {
        "1101": 9,
        "1011": 7,
        "0111": 8,
        "1100": 9,
        "0100": 5,
        "1000": 5,
        "0010": 6,
        "1001": 3,
    }
    data = histories(counts, intervals=[1, 0, 1])
    fixed = [{"rate": "emigration", "value": 0}]
    fit = estim.fit_models(data, resighting="~ time", fixed=fixed, goodness_of_fit=False).best
    assert row(fit.rates, rate="resighting", time=1)["status"] == "no_data"
    assert fit.parameters == 3


@pytest.fixture(scope="module")
def robust():
    data, _, _, truth = worlds.robust(np.random.default_rng(3))
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.25}])
    return estim.fit_models(data, life_cycle=cycle, emigration=["~ 1", "~ away"]), truth


def test_a_robust_design_recovers_its_truth_and_is_saved(robust, tmp_path):
    models, truth = robust
    for rate, value in (("emigration", 0.2), ("resighting", 0.3)):
        estimate = models.best.rates.set_index("rate").loc[[rate]].iloc[0]
        assert estimate["low"] < value < estimate["high"]
    found = row(estim.estimate_abundance(models).table, time=4)
    assert found["low"] <= truth <= found["high"]
    estim.save(models, tmp_path / "fit.json")
    pd.testing.assert_frame_equal(estim.load(tmp_path / "fit.json").rates, models.rates, rtol=1e-4)
    estim.write_inp(data := models.setting.histories, tmp_path / "robust.inp")
    again = estim.fit_models(tmp_path / "robust.inp", goodness_of_fit=False)
    assert again.best.neg2loglik == pytest.approx(estim.fit_models(data).best.neg2loglik)


def test_a_forecast_starts_from_the_estimated_animals(robust):
    last = estim.estimate_abundance(robust[0]).table.iloc[-1]
    risk = estim.project(robust[0], draws=1000).risk("estimated", years=5, runs=1000)
    first = risk.table.iloc[0]
    assert first["median"] == pytest.approx(last["estimate"], rel=0.05)
    assert first["high"] - first["low"] == pytest.approx(last["high"] - last["low"], rel=0.5)


def test_sessions_come_from_the_dates_or_from_columns(robust):
    data = robust[0].setting.histories
    animal, night = np.nonzero(data.secondary.records)
    dates = [f"{2001 + n // 4}-06-{10 + n % 4}" for n in night]
    dated = pd.DataFrame({"animal": animal + 101, "date": dates})
    named = pd.DataFrame({"animal": animal + 101, "session": night // 4 + 1, "night": night % 4})
    expected = estim.fit_models(data, goodness_of_fit=False).best.neg2loglik
    for table in (dated, named):
        read = estim.read_histories(table, kind="robust")
        assert np.bincount(read.secondary.session).tolist() == [4] * 5
        fit = estim.fit_models(read, goodness_of_fit=False).best
        assert fit.neg2loglik == pytest.approx(expected, abs=0.1)
    first = estim.read_histories(dated[night < 4], kind="closed")
    assert (first.kind, first.occasions) == ("closed", 4)


def test_what_sessions_cannot_have_is_refused():
    with refused("row 1", "state changes"):
        histories({"AB10": 1, "AA01": 2}, intervals=[0, 1, 0])
    data = histories({"110": 5, "011": 4, "100": 3}, kind="closed")
    with refused("Nothing dies"):
        estim.fit_models(data, survival="~ 1")
    with refused("has no age"):
        estim.fit_models(data, resighting="~ age")
    with refused('kind = "robust"'):
        estim.fit_models(histories({"110": 5, "011": 4}), emigration="~ 1")


def test_the_error_of_open_abundance_is_that_of_jolly_and_seber():
    rng, occasions, t = np.random.default_rng(5), 6, 3
    arrival = np.repeat(np.arange(occasions), [2000] + [500] * (occasions - 1))
    since = np.arange(occasions) - arrival[:, None]
    alive = (since >= 0) & ((rng.random(since.shape) < 0.7) | (since <= 0)).cumprod(axis=1) > 0
    seen = alive & (rng.random(alive.shape) < 0.5)
    histories = estim.read_histories(worlds.frame(seen))
    models = estim.fit_models(histories, survival="~ time", resighting="~ time")
    row = estim.estimate_abundance(models, draws=20_000).table.iloc[t - 1]
    # Jolly (1965): n caught, m of them marked, r seen again, and z missed but seen on both sides.
    now, before, after = seen[:, t], seen[:, :t].any(axis=1), seen[:, t + 1 :].any(axis=1)
    n, m, r, z = (each.sum() for each in (now, now & before, now & after, ~now & before & after))
    marked = m + n * z / r
    total = n * marked / m
    share = (marked - m + n) / marked * (1 / r - 1 / n) + (total - marked) / (total * m)
    assert row["estimate"] == pytest.approx(total, rel=1e-4)
    assert row["se"] == pytest.approx(np.sqrt(total * (total - n) * share), rel=0.05)


@pytest.mark.ci
def test_both_routes_give_one_bootstrap_of_a_robust_design(robust):
    models = robust[0]
    by_choice = models.with_c_hat("bootstrap").dispersion.bootstrap
    direct = models.best.bootstrap_c_hat(replicates=20)
    assert by_choice.observed == pytest.approx(direct.observed)
    assert by_choice.observed < models.goodness_of_fit.chi2


def test_the_interval_of_a_harvest_carries_the_error_of_the_abundance(robust):
    """With survival and births known, the harvest is (λ − 1) times the animals."""
    forecast = estim.project(robust[0], survival={"1": 0.9}, draws=500, year_effects="none")
    quota = forecast.quota("estimated", harvest={"stage": "1"}, years=3, runs=200)
    limits = np.quantile(forecast.population.starting_numbers.animals.round(), [0.025, 0.975])
    harvest = quota.sustainable_harvest
    assert [harvest.low, harvest.high] == pytest.approx(0.15 * limits, abs=0.15)  # one animal
    assert harvest.low < 0.97 * harvest.estimate
