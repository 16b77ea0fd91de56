"""Estimates, errors, parameter counts and statuses."""

from math import exp, log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit

import estim
from estim.recapture.fitting import optimise
from estim.recapture.simulate import simulate_histories
from tests.support import CERTAIN, EXAMPLE, SIFAKA, histories, refused, row, said

SIGHTINGS, RAIN = EXAMPLE / "simulated_sightings.csv", EXAMPLE / "simulated_rainfall.csv"


@pytest.fixture(scope="module")
def one_state():
    marked = np.full((6, 1), 80)
    return simulate_histories(
        "1", marked=marked, survival=0.7, transition=1, resighting=0.6, first_occasion=1990, seed=3
    )


def test_binomial_survival_has_its_closed_form():
    fit = estim.fit_models(histories({"11": 30, "10": 10}), fixed=CERTAIN).best
    survival = row(fit.rates, rate="survival")
    margin = 1.959964 * sqrt(1 / 30 + 1 / 10)
    assert survival[["estimate", "se", "low", "high"]].tolist() == pytest.approx(
        [0.75, sqrt(0.75 * 0.25 / 40), expit(log(3) - margin), expit(log(3) + margin)], abs=1e-6
    )
    assert fit.neg2loglik == pytest.approx(-2 * (30 * log(0.75) + 10 * log(0.25)))
    assert (fit.aic, fit.aicc) == pytest.approx((fit.neg2loglik + 2, fit.neg2loglik + 2 + 4 / 38))


def test_moves_have_multinomial_errors():
    fit = estim.fit_models(histories({"AA": 50, "AB": 30, "AC": 20}), fixed=CERTAIN).best
    for to, share in zip("ABC", (0.5, 0.3, 0.2), strict=True):
        move = row(fit.rates, state="A", to=to)
        assert [move.estimate, move.se] == pytest.approx([share, sqrt(share * (1 - share) / 100)])
    assert row(fit.rates, state="B", to="A").status == "no_data"
    assert fit.parameters == 3


def test_the_example_agrees_with_marked():
    # marked 1.3.0, MSCJS through TMB, with last year's rain in metres.
    options = {"survival": "~ state + lag(rain)", "transition": "~ 0 + move", "resighting": "~ 1"}
    fit = estim.fit_models(SIGHTINGS, life_cycle=SIFAKA, rainfall=RAIN, **options).best
    assert fit.neg2loglik == pytest.approx(3404.244859, abs=1e-5)
    scale = np.where(fit.coefficients["term"] == "lag(rain)", 1000, 1)
    estimates = [0.89487, 0.865, -0.02632, 1.81912, -0.04517, 1.69733, -2.70268, 0.47558, -0.8196]
    errors = [0.41812, 0.57253, 0.28107, 0.60265, 0.29372, 0.56728, 0.16555, 0.14874, 0.12026]
    assert list(fit.coefficients["estimate"] * scale) == pytest.approx(
        [*estimates, 1.63141], abs=1e-4
    )
    assert list(fit.coefficients["se"] * scale) == pytest.approx([*errors, 0.07366], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "survival", "deviance"),
    [
        ("geese", "~ state", 73693.267356),
        ("mssurv", "~ state + time", 30441.89234),
        ("sooty", "~ state + time", 4584.085415),
    ],
)
def test_public_data_agree_with_marked(public_data, name, survival, deviance):
    # marked 1.3.0, MSCJS through TMB.
    fit = estim.fit_models(public_data / "histories" / f"{name}.inp", survival=survival).best
    assert fit.neg2loglik == pytest.approx(deviance, abs=1e-4)


def test_resighting_of_yearlings_is_not_a_parameter():
    fit = estim.fit_models(SIGHTINGS, life_cycle=SIFAKA).best
    yearlings = row(fit.rates, rate="resighting", state="1")
    assert (fit.parameters, yearlings.status) == (12, "no_data")
    assert np.isnan(yearlings.estimate)
    assert row(fit.rates, state="1", to="2")[["estimate", "status"]].tolist() == [1, "fixed"]


def test_survival_at_one_is_flagged_and_gets_a_profile_interval():
    with pytest.warns(estim.EstimWarning, match="Estimated at 0 or 1"):
        fit = estim.fit_models(histories({"11": 20}), fixed=CERTAIN).best
    survival = row(fit.rates, rate="survival")
    assert (fit.parameters, survival.status, survival.estimate, survival.high) == (
        1,
        "boundary",
        1,
        1,
    )
    assert survival.low == pytest.approx(exp(-3.841459 / 40), abs=1e-4)
    assert np.isnan(survival.se)


def test_a_move_never_made_is_a_boundary_that_leaves_the_others_alone():
    fit = estim.fit_models(histories({"AA": 30, "AB": 10, "CC": 1}), fixed=CERTAIN).best
    never, made = (row(fit.rates, state="A", to=to) for to in "CB")
    assert (never.status, never.estimate, never.low) == ("boundary", 0, 0)
    assert never.high == pytest.approx(1 - exp(-3.841459 / 80), abs=1e-4)
    assert [made.estimate, made.se] == pytest.approx([0.25, sqrt(0.25 * 0.75 / 40)], abs=1e-6)


def test_a_profile_limit_refits_the_other_rates():
    counts = {"111": 9, "101": 8, "110": 4, "100": 2}
    fit = estim.fit_models(histories(counts)).best
    survival = row(fit.rates, rate="survival")

    def profile(phi):
        def deviance(p):
            gone = 1 - phi * p
            chances = [phi**2 * p**2, phi**2 * p * (1 - p), phi * p * gone]
            return -2 * np.dot(list(counts.values()), np.log([*chances, 1 - sum(chances)]))

        return minimize_scalar(deviance, bounds=(0.01, 0.99), method="bounded").fun

    assert survival.status == "boundary"
    assert profile(survival.low) - fit.neg2loglik == pytest.approx(3.8415, abs=0.005)


def test_the_last_survival_and_resighting_are_confounded(one_state):
    fit = estim.fit_models(one_state, survival="~ time", resighting="~ time").best
    last = row(fit.rates, rate="survival", time=1994)
    assert (fit.parameters, last.status) == (9, "confounded")
    assert "resighting in 1995" in last.reason
    assert np.isnan(last.estimate)
    assert (fit.rates["status"] == "estimated").sum() == 8


def test_a_year_without_field_work_stays_an_occasion(one_state):
    animal, occasion = np.nonzero(one_state.codes)
    table = pd.DataFrame({"animal": animal, "year": 1990 + occasion}).query("year != 1992")
    fit = estim.fit_models(table, resighting="~ time").best
    assert row(fit.rates, rate="resighting", time=1992)[["estimate", "status"]].tolist() == [
        0,
        "fixed",
    ]
    survival = row(fit.rates, rate="survival")
    assert (fit.parameters, survival.low < 0.7 < survival.high) == (5, True)


def test_survival_is_per_unit_of_time():
    data = histories({"1100": 8100, "1000": 1900, "0100": 1}, intervals=[2, 1, 1])
    # Only the first interval is free, so its 0.81 over two units is 0.9 for one.
    gone = [{"rate": "survival", "value": 0, "time": time} for time in (3, 4)]
    fit = estim.fit_models(data, fixed=CERTAIN + gone).best
    assert row(fit.rates, rate="survival", time=1).estimate == pytest.approx(0.9)


def test_animals_lost_on_capture_are_not_deaths(write):
    data = estim.read_histories(write("h.inp", "110 -2;\n110 2;\n111 6;"))
    fit = estim.fit_models(data, fixed=CERTAIN).best
    assert row(fit.rates, rate="survival").estimate == pytest.approx(16 / 18)


def test_groups_get_their_own_rates(write):
    path = write("h.inp", "11 30 10;\n10 10 30;")
    data = estim.read_histories(path, groups={"sex": ["m", "f"]})
    rates = estim.fit_models(data, survival="~ sex", fixed=CERTAIN).best.rates
    assert [row(rates, group=sex).estimate for sex in "mf"] == pytest.approx([0.75, 0.25])


def test_age_is_time_since_marking():
    data = histories({"100": 50, "110": 10, "111": 40, "010": 20, "011": 20})
    rates = estim.fit_models(data, survival="~ C(age)", fixed=CERTAIN).best.rates
    assert [row(rates, age=age).estimate for age in (0, 1)] == pytest.approx([0.5, 0.8])


def test_an_individual_covariate_gives_logistic_regression():
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    mass = rng.normal(3000, 400, 300)
    lived = rng.random(300) < expit((mass - 2900) / 300)
    table = pd.DataFrame({"ch": np.where(lived, "11", "10"), "mass": mass})
    fit = estim.fit_models(table, survival="~ mass", fixed=CERTAIN).best
    peer = sm.Logit(lived, sm.add_constant(mass)).fit(disp=False)
    assert list(fit.coefficients["estimate"]) == pytest.approx(peer.params, rel=1e-5)
    assert list(fit.coefficients["se"]) == pytest.approx(peer.bse, rel=1e-5)
    at_mean = peer.predict([1, mass.mean()])[0]
    assert row(fit.rates, rate="survival").estimate == pytest.approx(at_mean)


def test_a_fixed_move_leaves_the_rest_to_share():
    data = histories({"AA": 30, "AB": 5, "AC": 10})
    rule = {"rate": "transition", "state": "A", "to": "B", "value": 0.6}
    rates = estim.fit_models(data, fixed=[*CERTAIN, rule]).best.rates
    assert [row(rates, state="A", to=to).estimate for to in "ABC"] == pytest.approx([0.3, 0.6, 0.1])
    rates = estim.fit_models(data, fixed=[*CERTAIN, rule | {"to": "A"}]).best.rates
    expected = [0.6, 0.4 / 3, 0.8 / 3]
    assert [row(rates, state="A", to=to).estimate for to in "ABC"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ([{"rate": "transition", "state": "A", "to": to, "value": 0.6} for to in "BC"], ["1.2"]),
        ([{"rate": "resighting", "value": 0}], ["row 1", "impossible"]),
        ([{"rate": "survival", "value": 1.5}], ["fixed[1]", "probability"]),
        ([{"rate": "survival", "value": 1, "state": "D"}], ['"D"']),
        ([{"rate": "survival", "value": 1, "time": 2}], ["no time 2"]),
        ([{"rate": "survival", "value": 1, "group": "m"}], ['no group "m"']),
        ([{"rate": "survival", "value": v} for v in (0.5, 0.6)], ["fixed[2]", "overlap"]),
        ([{"rate": "transition", "value": 0.5}], ['"to"']),
    ],
)
def test_bad_fixed_rates_are_refused(rules, words):
    with refused(*words):
        estim.fit_models(histories({"AA": 30, "AB": 5, "AC": 10}), fixed=rules)


def test_a_forbidden_move_names_the_animal_and_the_years():
    table = pd.DataFrame({"id": "F07", "year": [1990, 1992], "stage": [1, 2]})
    with refused('"F07"', "1990", "1992", "does not allow"):
        estim.fit_models(table, life_cycle=SIFAKA)
    assert estim.fit_models(table.assign(stage=[1, 3]), life_cycle=SIFAKA).best.converged


def test_a_state_outside_the_life_cycle_is_refused():
    table = pd.DataFrame({"id": "F07", "year": [1990, 1991], "stage": [3, 6]})
    with refused('"F07"', "1991", '"6"'):
        estim.fit_models(table, life_cycle=SIFAKA)


def test_data_without_a_resighting_are_refused():
    with refused("no animal was seen twice"):
        estim.fit_models(histories({"100": 5, "010": 3}))


def test_every_combination_is_ranked_by_its_weight(one_state):
    formulas = ["~ time", "~ 1", "~ trend"]
    models = estim.fit_models(one_state, survival=formulas, resighting=formulas[:2])
    table = models.table
    support = np.exp(-(table["neg2loglik"] + 2 * table["parameters"] - table["aic"].min()) / 2)
    assert list(table["weight"]) == pytest.approx(list(support / support.sum()))
    assert (len(models), table["aic"].is_monotonic_increasing) == (6, True)
    nested = [
        row(table, survival=f, resighting="~ 1").neg2loglik for f in ("~ 1", "~ trend", "~ time")
    ]
    assert nested == sorted(nested, reverse=True)
    by_aicc = estim.fit_models(one_state, survival=formulas, criterion="aicc").table
    assert list(by_aicc["delta"]) == pytest.approx(list(by_aicc["aicc"] - by_aicc["aicc"].min()))


def test_a_fit_that_fails_stays_in_the_table_without_weight(one_state, monkeypatch):
    search = optimise.polish
    monkeypatch.setattr(
        optimise,
        "polish",
        lambda model, start: search(model, start) if model.size > 2 else start,
    )
    models = estim.fit_models(one_state, survival=["~ 1", "~ time"])
    assert models.table["converged"].tolist() == [True, False]
    assert [fit.survival for fit, _ in models.supported()] == ["~ time"]
    assert said(models, "did not converge")


def test_simulation_is_recovered():
    moves = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
    survival, resighting = [0.6, 0.8, 0.9], [0.4, 0.7, 0.55]
    data = simulate_histories(
        "ABC",
        marked=np.full((6, 3), 3000),
        survival=survival,
        transition=moves,
        resighting=resighting,
        seed=1,
    )
    rates = estim.fit_models(data).best.rates
    scores = (rates["estimate"] - [*survival, *moves.ravel(), *resighting]) / rates["se"]
    assert scores.abs().max() < 3.5
    assert rates["se"].max() < 0.01
