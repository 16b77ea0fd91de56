"""Transients, trap response, classes and memory, as a user meets them. Data are simulated, but for
the public ones."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import estim
from tests.calibration.remedies import WORLDS
from tests.support import histories, refused, row, said


@cache
def data(world):
    return estim.read_histories(WORLDS[world].simulate(np.random.default_rng(1), size=6))


@cache
def remedied(world):
    return estim.fit_models(data(world), life_cycle=WORLDS[world].cycle, **WORLDS[world].remedy)


def test_transients_are_the_model_with_another_first_survival():
    transients = remedied("transients").best
    by_age = estim.fit_models(data("transients"), survival="~ I(age > 0)").best
    first, later = by_age.rates.query("rate == 'survival'")["estimate"][:2]
    assert transients.neg2loglik == pytest.approx(by_age.neg2loglik)
    assert transients.parameters == by_age.parameters == 3
    assert row(transients.rates, rate="survival").estimate == pytest.approx(later, rel=1e-5)
    assert row(transients.rates, rate="transience").estimate == pytest.approx(
        1 - first / later, 1e-4
    )


def test_printed_estimates_for_the_shearwaters(public_data):
    """Pradel and Sanz-Aguilar (2012), Table 1."""
    options = {"survival": "~ I(age > 0)", "resighting": "~ time + seen_before"}
    rates = estim.fit_models(public_data / "histories" / "shearwaters.txt", **options).best.rates
    assert rates["estimate"][:2].tolist() == pytest.approx([0.77, 0.87], abs=0.005)


def test_a_trap_response_is_recovered():
    rates = remedied("trap response").best.rates
    for level, truth in enumerate(WORLDS["trap response"].resighting):
        rate = row(rates, rate="resighting", group=f"seen_before={level}")
        assert abs(rate.estimate - truth) < 3 * rate.se


def test_memory_is_recovered_and_has_a_level_for_the_step_after_marking():
    rates = remedied("memory").best.rates.query("state == 'A' and to == 'B'")
    for previous, truth in {"A": 0.1, "B": 0.6, "just marked": 0.25}.items():
        rate = row(rates, group=f"previous={previous}")
        assert abs(rate.estimate - truth) < 3 * rate.se


@pytest.mark.parametrize("seed", range(3))
def test_classes_have_one_order_whatever_the_seed(seed):
    fit = estim.fit_models(data("unequal animals"), classes=2, seed=seed, goodness_of_fit=False)[0]
    usual = remedied("unequal animals").best.rates
    assert fit.rates["estimate"].tolist() == pytest.approx(usual["estimate"].tolist(), abs=1e-4)
    assert fit.rates.query("rate == 'resighting'")["estimate"].is_monotonic_increasing


def test_a_model_without_classes_counts_no_share_and_gets_no_ratio_test():
    models = estim.fit_models(data("unequal animals"), classes=2, resighting=["~ 1", "~ class"])
    assert models.table["parameters"].tolist() == [4, 2]
    assert set(models[1].rates.query("rate == 'class_share'")["status"]) == {"no_data"}
    assert models.likelihood_ratio_tests.empty
    with refused("chi-square cannot test"):
        models[0].likelihood_ratio_test(models[1])


def test_parameters_that_time_confounds_are_not_counted():
    """As in the Cormack–Jolly–Seber model, the last survival and resighting are one parameter. The
    first cohort's transience cannot be told from the first survival."""
    formulas = dict.fromkeys(("survival", "resighting", "transience"), "~ time")
    fit = estim.fit_models(data("transients"), transients=True, **formulas).best
    assert fit.parameters == 3 * 11 - 2
    assert row(fit.rates, rate="transience", time=1).status == "confounded"


def test_no_transients_are_a_boundary_with_a_profile_interval():
    fit = estim.fit_models(histories({"111": 30, "011": 30, "110": 9, "101": 5}), transients=True)[
        0
    ]
    rate = row(fit.rates, rate="transience")
    assert (rate.status, rate.interval, rate.low) == ("boundary", "profile", 0)
    assert 0 < rate.high < 0.06


@pytest.mark.parametrize("world", WORLDS)
def test_a_remedy_takes_its_test_out_of_c_hat_and_ends_its_caution(world):
    plain, tests = estim.goodness_of_fit(data(world)), remedied(world).goodness_of_fit
    assert plain.failures
    assert set(tests.explained) & {failure.test for failure in plain.failures}
    assert not any(said(tests, f"Fit test {test} fails") for test in tests.explained)
    left = tests.table[~tests.table["test"].isin([*tests.explained, "overall"])]
    assert tests.chi2 == pytest.approx(left["chi2"].sum())
    assert not tests.fails


@pytest.mark.ci
def test_c_hat_from_the_tests_agrees_with_the_bootstrap_for_a_transient_model():
    models = remedied("transients")
    by_tests, by_bootstrap = (models.with_c_hat(source).c_hat for source in ("tests", "bootstrap"))
    assert estim.goodness_of_fit(data("transients")).c_hat > 2
    assert by_tests == pytest.approx(by_bootstrap, abs=0.15)


def test_a_first_survival_of_its_own_explains_the_transients_but_a_slope_on_age_does_not():
    def explained(formula):
        return estim.fit_models(data("transients"), survival=formula).goodness_of_fit.explained

    assert list(explained("~ I(age > 0)")) == ["3.SR"]
    assert not explained("~ age")


@pytest.mark.parametrize("world", WORLDS)
def test_simulated_studies_give_back_the_fit_and_a_saved_one_opens(world, tmp_path):
    models = remedied(world)
    again = estim.fit_models(models.best.simulate(), **WORLDS[world].remedy, goodness_of_fit=False)
    before, after = models.best.rates, again.best.rates
    assert (abs(after["estimate"] - before["estimate"]) < 3.5 * before["se"]).all()
    estim.save(models, tmp_path / "fit.json")
    loaded = estim.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.rates, models.rates, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.goodness_of_fit.table, models.goodness_of_fit.table)


@pytest.mark.ci
def test_remedies_combine_with_each_other_and_with_random_years():
    options = {"transients": True, "resighting": "~ seen_before", "goodness_of_fit": False}
    options |= {"survival": ["~ state", "~ state + (1 | time)"], "transition": "~ move * previous"}
    models = estim.fit_models(data("memory"), **options)
    sd = models.best.year_effects.iloc[0]
    assert sd.low < 0.25 < sd.high
    assert models.table["parameters"].tolist() == [13, 12]
    assert row(models.rates, rate="transience", state="A").estimate < 0.05


def test_the_likeliest_path_names_a_class():
    fit = remedied("unequal animals").best
    assert set(fit.most_likely_path("A" * 12)["class"]) == {"2"}
    assert set(fit.most_likely_path("A0000000000A")["class"]) == {"1"}


def test_columns_keep_the_names_of_hidden_variables():
    table = pd.DataFrame({"ch": ["110", "101", "111", "100"] * 2, "class": [*"aaaabbbb"]})
    table["previous"] = table["class"]
    fit = estim.fit_models(table, survival="~ class", resighting="~ previous").best
    assert set(fit.rates["group"]) == {"a", "b"}
    with refused('column named "class"'):
        estim.fit_models(table, classes=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resighting": "~ class"}, "Add classes = 2"),
        ({"classes": 2, "resighting": "~ 1"}, 'no formula has "class"'),
        ({"classes": 2, "resighting": "~ I(class == '1')"}, "inside a function"),
        ({"classes": 9}, "from 1 to 5"),
        ({"survival": "~ seen_before"}, "belongs in resighting"),
        ({"transience": "~ 1"}, "Add transients = true"),
        ({"transients": "yes"}, "True or False"),
        ({"transients": True, "fixed": {"rate": "transience", "value": 1}}, "make impossible"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(options, words):
    with refused(words):
        estim.fit_models(histories({"111": 3, "101": 2}), **options)


def test_a_remedy_beyond_the_budget_is_named_and_runs_when_asked_for(tmp_path, monkeypatch):
    WORLDS["transients"].simulate(np.random.default_rng(2)).to_csv(tmp_path / "a.csv", index=False)
    study = tmp_path / "study.toml"
    monkeypatch.setattr("estim.recapture.selection.remedied._LEAST_BUDGET", 0)
    study.write_text('histories.file = "a.csv"')
    skipped = estim.run_study(study).document()
    notes = [note["text"] for note in skipped["notes"] if note["code"] == "remedy_not_fitted"]
    assert "transients" in notes[0] and "remedies = true" in notes[0]
    assert not skipped["remedy"]["side_by_side"]
    study.write_text('histories.file = "a.csv"\nmodels.remedies = true')
    listed, best, *_ = estim.run_study(study).document()["remedy"]["tried"]
    assert best["remedy"] == "transients" and best["aic"] < listed["aic"] - 10


@pytest.mark.ci
def test_a_remedy_says_when_it_keeps_the_listed_test_of_deaths(public_data, tmp_path):
    file = public_data / "histories" / "buzzards_live_dead.csv"
    study = f"""histories = {{ file = '{file}', kind = "live_dead" }}
[models]
survival = "~ I(age == 1) + I(age >= 2) + I(age == 0):condition"
resighting = "~ time"
fixed = [{{ rate = "fidelity", value = 1 }}]"""
    (tmp_path / "study.toml").write_text(study)
    notes = estim.run_study(tmp_path / "study.toml").document()["notes"]
    (kept,) = (note["text"] for note in notes if note["code"] == "remedy_keeps_tests")
    assert "remedies = true" in kept
