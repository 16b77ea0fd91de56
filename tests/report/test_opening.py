"""The opening gives one growth rate, the rates behind each λ, and one caution for each cause.

All the data here are simulated.
"""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import estim
from estim.notes import Caution, Note, Stages, StageWords
from estim.report import cautions
from estim.report.covariate_effects import effects_table
from estim.report.covariates import covariate_answers
from estim.report.plots.recapture import shown_rates
from estim.report.sections.models import ModelsReport
from tests.calibration.remedies import WORLDS
from tests.support import ROOT, in_ci

STUDY = """
histories.file = "a.csv"
life_cycle.births = [{ by = "A", into = "A", daughters = 0.2 }]
[population]
draws = 300
run_length = 1000
plans = []
"""


@pytest.fixture
def run(tmp_path, no_figures):
    """It gives the results, results.json, and the text of the page's opening."""

    def run(study, world="transients"):
        WORLDS[world].simulate(np.random.default_rng(2)).to_csv(tmp_path / "a.csv", index=False)
        (tmp_path / "study.toml").write_text(study, encoding="utf-8")
        results = estim.run_study(tmp_path / "study.toml", out=tmp_path / "out")
        whole = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
        opening = whole[whole.index('<dl class="answers">') : whole.index("</dl>")]
        document = json.loads((tmp_path / "out" / "results.json").read_bytes())
        return results, document, html.unescape(re.sub(r"<[^>]*>", "", opening))

    return run


@pytest.mark.parametrize("more", ["", *in_ci("hunting = { A = 0.1 }")])
def test_one_growth_rate_one_prescription_and_the_rates_behind_lambda(run, more):
    results, document, opening = run(STUDY + more)
    growth = results.population.long_run_growth[0]
    for text in (opening, " ".join(line for _, line in results.headlines())):
        assert text.count("95% interval") == 1 or more  # A limit of hunting has its own.
        assert f"λs = {growth.text(3)}" in text
    assert results.headlines()[1][0] == "Growth rate"
    others = {row["name"]: row["growth"]["estimate"] for row in document["other_growth"]}
    assert list(others) == ["At mean rates", "During the study", "With transients"]
    assert others["At mean rates"] == results.population.lambda_.estimate
    for shown in (repr(results), results._repr_html_()):
        assert shown.index("λs =") < shown.index("Other growth rates") < shown.index("At mean")

    rows = {row["figure"]: row for row in document["remedy"]["side_by_side"]}
    assert rows["long-run growth rate λs"]["listed"] == growth.estimate
    assert rows["long-run growth rate λs"]["remedied"] == others["With transients"]
    for side in ("listed", "remedied"):
        by_hand = rows["survival"][side] + rows["number of daughters of stage A"][side]
        assert rows["growth rate λ"][side] == pytest.approx(by_hand)

    notes = " ".join(note["text"] for note in document["notes"])
    assert notes.count("transients = true") == 1 and "c_hat" not in notes
    first = document["notes"][0]
    assert (first["code"], first["caution"]) == ("remedy_fits_better", True)
    assert "3.SR fails" in first["text"] and "ĉ" in first["text"]
    assert sum("fit" in caution.code for caution in results.cautions) == 1


def test_disappearances_are_compared_by_the_rates_behind_each_lambda(run):
    folder = ROOT / "datasets" / "biographies"
    study = f"""
        [histories]
        file = "{(folder / "simulated_biographies.csv").as_posix()}"
        kind = "biographies"
        age_classes = {{ young = 0, adult = 1 }}
        disappeared = "dead"
        [models]
        goodness_of_fit = false
        [population]
        year_effects = "none"
        draws = 100
    """
    results, document, opening = run(study)
    rows = {row["figure"]: row for row in document["disappearances"]}
    rates = results.population.sources["estimate"]
    assert [row["dead"] for row in rows.values()][: len(rates)] == pytest.approx(list(rates))
    assert rows["growth rate λ"]["dead"] == results.population.lambda_.estimate
    assert rows["growth rate λ"]["censored"] == document["other_growth"][-1]["growth"]["estimate"]
    assert opening.count("95% interval") == 1 and "left alive, the growth rate is higher" in opening


def test_without_remedies_the_failed_test_gives_the_one_prescription(run):
    results, _, _ = run('histories.file = "a.csv"\nmodels.remedies = false')
    (caution,) = results.cautions
    assert caution.endswith("write transients = true.") and "c_hat" not in caution


def test_a_fit_that_was_not_tested_is_no_comfort(run):
    results, document, opening = run('histories.file = "a.csv"\nmodels.goodness_of_fit = false')
    assert "The fit was not tested" in opening and "No check raised" not in opening
    assert "not tested" in repr(results) and "not tested" in document["methods"]
    assert "fit_not_tested" in [note["code"] for note in document["notes"]]


def test_cautions_are_merged_and_ranked_by_their_codes():
    fails = Caution("test_fails", "{stage} fails. {advice}", stage=Stages("1"), advice="Do A.")
    no_better = Caution("remedy_fits_no_better", "A is no help. {advice}", advice="Do B.")
    minor, unknown = Caution("not_ranked", "Minor."), Caution("unheard_of", "New.")
    worst, remark = Caution("not_projected", "No answer."), Note("test_fails", "A remark.")
    notes = cautions.merged({"a": [minor, fails, remark], "b": [unknown, no_better, worst]})
    assert notes["a"] == ["Minor.", "1 fails.", "A remark."]
    ranked = cautions.most_serious_first(notes["a"] + notes["b"])
    assert ranked == ["No answer.", "1 fails. A is no help. Do B.", "New.", "Minor."]
    assert ranked[1].worded(StageWords("stage", {"1": "calf"})).startswith("calf fails")


def test_the_tables_of_cautions_name_only_codes_that_exist():
    files = (path for path in (ROOT / "estim").rglob("*.py") if path.name != "cautions.py")
    quoted = set(re.findall(r'"(\w+)"', "".join(path.read_text("utf-8") for path in files)))
    for table in (cautions.CAUSES, cautions.SERIOUSNESS):
        codes = " ".join(table.values()).split()
        assert len(codes) == len(set(codes)) and not set(codes) - quoted


def births_along(log_rate, formula):
    rng, years = np.random.default_rng(1), np.arange(2000, 2020)
    cold = rng.uniform(-5, 15, len(years)).round(1)
    young = rng.poisson(200 * np.exp(log_rate(cold) + rng.normal(0, 0.15, len(years))))
    births = estim.read_births(pd.DataFrame({"year": years, "mothers": 200, "young": young}))
    yearly = estim.read_yearly(pd.DataFrame({"year": years, "cold": cold}))
    return estim.fit_births(births, formulas=formula, yearly=yearly), cold, young


def said(models):
    lines = covariate_answers(models.covariate_tests, effects_table(models), "{}?", "years")
    return " ".join(line.text for line in lines)


def test_the_effect_on_births_is_that_of_a_quasi_poisson_regression():
    models, cold, young = births_along(lambda cold: -0.05 * cold, "~ cold")
    (effect,) = effects_table(models).itertuples()
    family = sm.families.Poisson()
    peer = sm.GLM(young, sm.add_constant(cold), family, exposure=np.full(20, 200)).fit(scale="dev")
    ends = sm.add_constant([cold.min(), cold.max()])
    rates = np.exp(ends @ peer.params)
    gradient = rates[1] * ends[1] - rates[0] * ends[0]
    margin = stats.t.ppf(0.975, 18) * np.sqrt(gradient @ peer.cov_params() @ gradient)
    assert (effect.from_rate, effect.to_rate) == pytest.approx(rates)
    assert effect.high - effect.change == pytest.approx(margin, rel=1e-4)
    assert f"from −{-cold.min():g} to {cold.max():g}, the number of young" in said(models)
    assert f"falls from {rates[0]:.3f} to {rates[1]:.3f}" in said(models)


def test_a_peak_is_told_as_a_rise_and_a_fall():
    models, *_ = births_along(lambda cold: -0.01 * (cold - 5) ** 2, "~ cold + I(cold ** 2)")
    assert re.search("rises from .* falls from", said(models))


def test_the_effect_on_survival_is_that_of_a_logistic_regression():
    """Every survivor is seen, so that one interval is a logistic regression."""
    rng = np.random.default_rng(1)
    mass = rng.uniform(10, 30, 400).round(1)
    lived = rng.random(400) < expit(0.15 * (mass - 20))
    table = pd.DataFrame({"ch": np.where(lived, "11", "10"), "mass": mass})
    fixed = [{"rate": "resighting", "value": 1}]
    models = estim.fit_models(estim.read_histories(table), survival="~ mass", fixed=fixed)
    (effect,) = effects_table(models).itertuples()
    peer = sm.GLM(lived * 1.0, sm.add_constant(mass), sm.families.Binomial()).fit()
    assert (effect.from_value, effect.to_value) == pytest.approx((10.5, 29.5), abs=0.4)
    ends = sm.add_constant([effect.from_value, effect.to_value])
    rates = peer.predict(ends)
    gradient = np.diff((rates * (1 - rates))[:, None] * ends, axis=0)[0]
    margin = 1.96 * np.sqrt(gradient @ peer.cov_params() @ gradient)
    assert (effect.from_rate, effect.to_rate) == pytest.approx(rates, abs=1e-4)
    assert effect.high - effect.change == pytest.approx(margin, rel=1e-3)
    assert "survival rises" in said(models)


@pytest.mark.ci
def test_survival_by_age_and_year_is_told_and_plotted_by_its_classes_of_age():
    """Animals are marked in only three years, so ages 2 and 3 share no year."""
    rng, size = np.random.default_rng(1), 900
    mass, first = rng.normal(size=size).round(), np.repeat([0, 2, 3], size // 3)
    age = np.arange(6) - first[:, None]
    lives = (age <= 0) | (rng.random(age.shape) < expit(1.5 * (age > 1) + mass[:, None]))
    seen = lives.cumprod(axis=1) * (age >= 0)
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen], "mass": mass})
    fixed = [{"rate": "resighting", "value": 1}]
    options = {"survival": "~ I(age > 0) + time + mass", "fixed": fixed, "goodness_of_fit": False}
    models = estim.fit_models(estim.read_histories(table), **options)
    survival, effect = (line.text for line in ModelsReport(models, None, {}, 1).answers())
    young, old = models.best.predict().query("rate == 'survival'")["estimate"]
    assert f"(age 0) is {young:.1%} and survival (age 1 to 4) is {old:.1%}" in survival
    assert "a mean over all ages" in effect
    assert set(shown_rates(models.best.rates, "survival")["series"]) == {"age 0", "age 1+"}


def test_a_square_in_a_column_of_its_own_moves_with_its_root():
    rng = np.random.default_rng(1)
    mass = rng.uniform(10, 30, 600).round()
    lived = rng.random(600) < expit(1 - 0.03 * (mass - 20) ** 2)
    table = pd.DataFrame({"ch": np.where(lived, "11", "10"), "mass": mass, "square": mass**2})
    options = {"histories": estim.read_histories(table)}
    options["fixed"] = [{"rate": "resighting", "value": 1}]
    typed, computed = (
        effects_table(estim.fit_models(survival=f"~ mass + {square}", **options))
        for square in ("square", "I(mass ** 2)")
    )
    assert list(np.sign(typed["change"])) == [1, -1]
    pd.testing.assert_frame_equal(typed, computed, atol=1e-4)


@pytest.mark.parametrize("section", ["births", *in_ci("histories")])
def test_accept_settles_the_caution_on_fitted_births_with_by(run, tmp_path, section):
    rng = np.random.default_rng(1)
    study = 'life_cycle.births = [{ by = "A", into = "A", daughters = "fitted" }]\n'
    study += 'population = { year_effects = "none", draws = 100, plans = [] }\n'
    study += 'models.goodness_of_fit = false\nhistories.file = "s.csv"\n'
    study += 'births.formulas = "~ 1"\n'
    seen = pd.DataFrame({"animal": np.repeat(range(60), 5), "year": np.tile(range(2000, 2005), 60)})
    seen = seen.assign(state="A", young=rng.poisson(0.5, 300))[rng.random(300) < 0.6]
    if section == "births":
        seen.to_csv(tmp_path / "b.csv", index=False)
        seen, study = seen.drop(columns="young"), study + 'births.file = "b.csv"\n'
    seen.rename(columns={"young": "bred"}).to_csv(tmp_path / "s.csv", index=False)
    (caution,) = (each for each in run(study)[0].cautions if each.code == "fitted_births_with_by")
    line = re.search(r"accept = \[.*?\]", caution)[0]
    results = run(f"{study}{section}.{line}")[0]
    assert caution not in results.cautions
    estim.save(results.births, tmp_path / "births.json")
    again = estim.project(results.models, births=estim.load(tmp_path / "births.json"), draws=100)
    assert caution not in again.notes
