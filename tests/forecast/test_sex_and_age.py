"""Forecasts of studies that marked both sexes, or that know ages. All data here are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import project_without_years, refused, row, said

BIRTHS = [{"on_entering": "adult", "into": "young", "daughters": 0.9}]
TWO_AGES = estim.LifeCycle(moves={"young": ["adult"], "adult": ["adult"]}, births=BIRTHS)
ONE_STAGE = estim.LifeCycle(births=[{"by": "1", "into": "1", "daughters": 0.3}])


def strings(histories):
    return ["".join(map(str, codes)) for codes in 1 * (histories.codes > 0)]


def aged(marked, survival=(0.4, 0.8), transition=((0, 1), (0, 1))):
    marked = np.tile(marked, (6, 1))
    return simulate_histories(
        TWO_AGES.stages,
        marked=marked,
        survival=survival,
        transition=transition,
        resighting=0.7,
        seed=1,
    )


def stage_at_marking(histories):
    first = np.array(histories.states)[
        histories.codes[np.arange(histories.animals), histories.first] - 1
    ]
    return pd.DataFrame({"ch": strings(histories), "stage": first})


@cache
def sexes(female, male):
    rows = [
        pd.DataFrame({"ch": strings(aged([0, 60], survival)), "sex": sex})
        for sex, survival in ((male, 0.5), (female, 0.8))
    ]
    return pd.concat(rows, ignore_index=True)


def run_on_sexes(tmp_path, data, population=""):
    data.to_csv(tmp_path / "birds.csv", index=False)
    (tmp_path / "study.toml").write_text(
        f'[histories]\nfile = "birds.csv"\n[models]\nsurvival = "~ {data.columns[1]}"\n'
        "[life_cycle]\nbirths = [{ by = 1, into = 1, daughters = 0.3 }]\n"
        f'[population]\nyear_effects = "none"\ndraws = 100\nplans = []\n{population}'
    )
    return estim.run_study(tmp_path / "study.toml")


@pytest.mark.parametrize("names", [("F", "M"), ("hembra", "macho")])
def test_the_forecast_is_that_of_the_females(names, tmp_path):
    results = run_on_sexes(tmp_path, sexes(*names))
    assert list(results.populations) == [names[0]]
    survival = row(results.models.best.rates, rate="survival", group=names[0]).estimate
    assert results.population.lambda_.estimate == pytest.approx(survival + 0.3)
    assert project_without_years(results.models).lambda_.estimate == pytest.approx(survival + 0.3)
    assert said(project_without_years(results.models, group=names[1]), "gives males the births")


def test_names_that_do_not_show_the_females_are_asked_about(tmp_path):
    results = run_on_sexes(tmp_path, sexes("x", "y"))
    assert not results.populations
    assert "Name the females with group, from: y, x" in results.not_projected[None].replace(
        "x, y", "y, x"
    )
    assert list(run_on_sexes(tmp_path, sexes("x", "y"), 'group = "x"').populations) == ["x"]


def test_groups_that_are_not_sexes_are_each_projected(tmp_path):
    data = sexes("north", "south").rename(columns={"sex": "site"})
    results = run_on_sexes(tmp_path, data)
    assert set(results.populations) == {"north", "south"}
    with refused("Name one"):
        project_without_years(results.models)


def test_the_stage_at_marking_gives_the_fit_of_the_full_record():
    full = aged([40, 15])
    read = estim.read_histories(stage_at_marking(full), columns={"first_state": "stage"})
    fits = [
        estim.fit_models(data, life_cycle=TWO_AGES, resighting="~ 1").best for data in (read, full)
    ]
    assert fits[0].neg2loglik == pytest.approx(fits[1].neg2loglik)
    assert list(fits[0].rates["estimate"]) == pytest.approx(
        list(fits[1].rates["estimate"]), nan_ok=True
    )
    with refused("Add its moves"):
        estim.fit_models(read)


def test_a_group_of_a_mark_file_can_be_the_stage_at_marking(tmp_path):
    (tmp_path / "a.inp").write_text("110 5 0;\n101 0 3;\n011 2 4;\n")
    options = {"groups": {"class": ["young", "adult"]}, "columns": {"first_state": "class"}}
    read = estim.read_histories(tmp_path / "a.inp", **options)
    seen = estim.fit_models(read, life_cycle=TWO_AGES).setting.histories.summary()
    assert list(seen["in state young"]) == [5, 2, 0]
    assert list(seen["in state adult"]) == [3, 9, 9]


@pytest.fixture(scope="module")
def maturing_unseen():
    table = stage_at_marking(aged([80, 40], transition=[[0.5, 0.5], [0, 1]]))
    cycle = estim.LifeCycle(moves={"young": ["young", "adult"], "adult": ["adult"]}, births=BIRTHS)
    read = estim.read_histories(table, columns={"first_state": "stage"})
    return table.value_counts(), estim.fit_models(read, life_cycle=cycle, resighting="~ 1")


def test_stages_that_the_life_cycle_leaves_open_are_summed_over(maturing_unseen, tmp_path):
    counts, models = maturing_unseen

    def deviance(logits):
        young, adult, matures, seen = expit(logits)
        step = np.array(
            [[young * (1 - matures), young * matures, 1 - young], [0, adult, 1 - adult], [0, 0, 1]]
        )
        total = 0
        for (history, stage), animals in counts.items():
            chances = np.eye(3)[int(stage == "adult")]
            for sighted in history[history.index("1") + 1 :]:
                chances = chances @ step * np.abs(np.array([seen, seen, 0]) - (sighted == "0"))
            total -= 2 * animals * np.log(chances.sum())
        return total

    assert models.best.neg2loglik == pytest.approx(minimize(deviance, np.zeros(4)).fun, abs=1e-3)
    estim.save(models, tmp_path / "fit.json")
    assert estim.load(tmp_path / "fit.json").best.neg2loglik == models.best.neg2loglik


@pytest.mark.ci
def test_a_bootstrap_of_open_stages_agrees_with_the_normal_draws(maturing_unseen):
    _, models = maturing_unseen
    normal, refitted = (
        project_without_years(models, uncertainty=kind, draws=400).lambda_
        for kind in ("normal", "bootstrap")
    )
    assert refitted.se == pytest.approx(normal.se, rel=0.35)


@pytest.mark.parametrize("year_effects", ["none", "estimated"])
def test_a_model_with_age_projects_when_the_stages_give_the_ages(year_effects):
    growth = [
        estim.project(
            estim.fit_models(
                aged([60, 0]), life_cycle=TWO_AGES, survival=formula, resighting="~ 1"
            ),
            year_effects=year_effects,
            draws=1000,
        ).lambda_.estimate
        for formula in ("~ I(age > 0)", "~ state")
    ]
    assert growth[0] == pytest.approx(growth[1], abs=1e-3)


@pytest.mark.parametrize("year_effects", ["none", "estimated"])
def test_a_model_with_age_does_not_block_the_forecast_of_a_set(year_effects):
    data = pd.DataFrame({"ch": strings(aged([60, 0]))})
    models, alone = (
        estim.fit_models(data, life_cycle=ONE_STAGE, survival=formulas)
        for formulas in (["~ I(age > 0)", "~ 1"], "~ 1")
    )
    forecast, expected = (
        estim.project(fits, year_effects=year_effects, draws=100) for fits in (models, alone)
    )
    assert forecast.lambda_.estimate == pytest.approx(expected.lambda_.estimate, abs=1e-4)
    assert said(forecast, "leaves out models with 100% of the weight")
    with refused("columns.first_state"):
        estim.project(models.best)


def test_conditions_in_a_formula_are_summed():
    data = pd.DataFrame({"ch": strings(aged([60, 0]))})
    formulas = [
        "~ I(((age>0)&(age<99)) + ((age>1)&(age<99)))",
        "~ I((age>0) + (age>1))",
        "~ I(1*(age>0) + 1*(age>1))",
    ]
    deviances = [estim.fit_models(data, survival=formula).best.neg2loglik for formula in formulas]
    assert deviances[:2] == pytest.approx([deviances[2]] * 2)


def run_delayed_recruitment(tmp_path, data, models="", population=""):
    data.to_csv(tmp_path / "birds.csv", index=False)
    (tmp_path / "study.toml").write_text(f"""
        histories.file = "birds.csv"
        {models}
        [population]
        model = "delayed_recruitment"
        survival = {{ state = "1" }}
        relative_infant_survival = 1
        fecundity = 0.3
        maturity = 2
        year_effects = "none"
        draws = 100
        {population}
    """)
    return estim.run_study(tmp_path / "study.toml")


def test_delayed_recruitment_takes_the_survival_of_a_named_group(tmp_path):
    by_sex = 'models.survival = "~ sex"'
    results = run_delayed_recruitment(tmp_path, sexes("x", "y"), by_sex, 'group = "x"')
    fitted = row(results.models.best.rates, rate="survival", group="x").estimate
    assert row(
        results.population.sources, rate="survival", state="adult"
    ).estimate == pytest.approx(fitted)
    assert results.population.stochastic is None


def test_delayed_recruitment_carries_the_years_of_a_fitted_survival(tmp_path):
    survival = np.tile([0.6, 0.9], 4)[:, None]
    marked = np.full((9, 1), 2000)
    data = simulate_histories(
        ["1"], marked=marked, survival=survival, transition=[[1]], resighting=1, seed=1
    )
    estim.write_inp(data, tmp_path / "birds.inp")
    (tmp_path / "study.toml").write_text("""
        histories.file = "birds.inp"
        models = { survival = "~ time", fixed = [{ rate = "resighting", value = 1 }] }
        [population]
        model = "delayed_recruitment"
        survival = { state = "1" }
        relative_infant_survival = 0.5
        fecundity = { estimate = 0.6, se = 0.1 }
        maturity = 2
        year_effects = "none"
        draws = 100
        run_length = 1000
    """)
    forecast = estim.run_study(tmp_path / "study.toml").population
    years = forecast.propagate(lambda draw: draw.matrices(2000)[:, -1, -1].std(), draws=20)
    assert years.table["estimate"][0] == pytest.approx(0.15, abs=0.015)
    assert forecast.log_stochastic_lambda.estimate < np.log(forecast.lambda_.estimate) - 0.005
    assert said(forecast, "Survival varies between steps")


@pytest.mark.parametrize(
    ("names", "blank", "caution"),
    [
        (("F", "M"), None, None),
        (("F", "M"), "", "does not give one sex for every animal"),
        ((2, 1), None, "does not show which animals are females"),
        (("F", "M"), "U", "1 animal of unknown sex"),
    ],
)
def test_males_are_never_counted_as_starting_females_in_silence(names, blank, caution):
    def start(data):
        models = estim.fit_models(data, life_cycle=ONE_STAGE, goodness_of_fit=False)
        return project_without_years(models, draws=200).risk("estimated", years=1, runs=100)

    data = sexes(*names).copy()
    if blank is not None:
        data.loc[0, "sex"] = blank
    risk, of_all = start(data), start(data.drop(columns="sex")).settings.initial.sum()
    assert said(risk, caution) if caution else not said(risk, "female,")
    counts_all = said(risk, "all estimated animals count as females")
    assert counts_all == (risk.settings.initial.sum() > 0.8 * of_all)


def test_one_unsexed_animal_does_not_make_mothers_of_the_males():
    rows = [
        (f"{sex}{n}", year, sex, "yes" if sex == "F" else "no")
        for sex in "FM"
        for n in range(5)
        for year in (2001, 2002, 2003)
    ]
    columns = ["animal", "year", "sex_code", "bred"]
    births = estim.read_histories(
        pd.DataFrame([*rows, ("x", 2002, "", "no")], columns=columns)
    ).births
    assert (births.young.sum(), births.mothers.sum()) == (15, 16)
    assert said(births, "does not show the sex of 1 animal")


def test_the_file_for_mark_has_the_stages_that_the_life_cycle_settles(tmp_path):
    stage_at_marking(aged([30, 10])).to_csv(tmp_path / "birds.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        histories = { file = "birds.csv", columns = { first_state = "stage" } }
        life_cycle.moves = { young = ["adult"], adult = ["adult"] }
    """)
    estim.run_study(tmp_path / "study.toml", out=tmp_path / "out")
    for name in ("for_mark.inp", "m_array.csv"):
        text = (tmp_path / "out" / name).read_text(encoding="utf-8")
        assert "adult" in text
        assert "not recorded" not in text


def test_a_fitted_survival_brings_its_cautions_to_a_life_history(tmp_path):
    cautions = run_delayed_recruitment(tmp_path, sexes("x", "y")[::20]).cautions
    assert any("releases, the intervals may be too narrow" in note for note in cautions)
