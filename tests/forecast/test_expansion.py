"""Forecasts with classes and memory, against matrices written out by hand. Data are simulated."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import estim
from estim.recapture.simulate import simulate_histories
from estim.report.sections.comparisons import RemedyReport
from tests.calibration.remedies import DAUGHTERS, WORLDS
from tests.recapture.test_remedies import remedied
from tests.support import project_without_years, row, said

CYCLE = estim.LifeCycle(
    moves={"Y": ["A"], "A": ["A"]}, births=[{"on_entering": "A", "into": "Y", "daughters": 0.4}]
)


@cache
def frail_and_robust(*formulas):
    def strings(survival, resighting, animals):
        marked = np.tile([animals, 0], (12, 1))
        rates = {"survival": survival, "transition": [[0, 1], [0, 1]], "resighting": resighting}
        data = simulate_histories("YA", marked=marked, seed=animals, **rates)
        return ["".join(history) for history in np.array([*"0YA"])[data.codes]]

    table = pd.DataFrame({"ch": strings(0.5, 0.4, 200) + strings(0.9, 0.9, 100)})
    options = {"survival": formulas or "~ class", "resighting": "~ class", "classes": 2}
    return estim.fit_models(table, life_cycle=CYCLE, goodness_of_fit=False, **options)


def by_hand(young, adult, shares, daughters=0.4):
    """U and F for the young and the adults of each class."""
    survivors = np.zeros((4, 4))
    survivors[2:] = np.hstack([np.diag(young), np.diag(adult)])
    return survivors, np.outer([*shares, 0, 0], daughters * survivors.sum(axis=0))


def growth(survivors, births):
    return np.linalg.eigvals(survivors + births).real.max()


@cache
def estimates():
    rates = frail_and_robust().best.rates.query("state == 'Y'")
    return [
        rates.query(f"rate == '{r}'")["estimate"].to_numpy() for r in ("survival", "class_share")
    ]


def test_classes_expand_the_matrix_and_the_results_are_summed_back():
    (survival, shares), forecast = estimates(), project_without_years(frail_and_robust(), draws=500)
    survivors, births = by_hand(survival, survival, shares)
    roots, vectors = np.linalg.eig(survivors + births)
    stable = np.abs(vectors[:, roots.real.argmax()])
    visits = np.linalg.inv(np.eye(4) - survivors)
    assert forecast.lambda_.estimate == pytest.approx(roots.real.max())
    assert forecast.net_reproductive_rate.estimate == pytest.approx(growth(births @ visits, 0))
    assert forecast.stages["stage"].tolist() == ["Y", "A"]
    assert forecast.stages["stable_share"][0] == pytest.approx(stable[:2].sum() / stable.sum())
    assert forecast.stages["life_expectancy"][0] == pytest.approx(shares @ (1 / (1 - survival)))
    assert growth(forecast.matrix.to_numpy(), 0) == pytest.approx(forecast.lambda_.estimate)
    assert forecast.cells["elasticity"].sum() == pytest.approx(1)

    def slope(**changes):
        rates = {"young": survival, "adult": survival, "shares": shares} | changes
        return (growth(*by_hand(**rates)) - roots.real.max()) / 1e-7

    adults = row(forecast.sensitivities, rate="survival", state="A")
    assert adults.sensitivity == pytest.approx(slope(adult=survival + 1e-7), rel=1e-4)
    assert adults.elasticity * roots.real.max() == pytest.approx(
        slope(adult=survival * (1 + 1e-7)), 1e-4
    )
    daughters = row(forecast.sensitivities, rate="births")
    assert daughters.value == pytest.approx(0.4)
    assert daughters.sensitivity == pytest.approx(slope(daughters=0.4 + 1e-7), rel=1e-4)


def test_hunting_typed_rates_and_animals_are_by_declared_stage():
    survival, shares = estimates()
    options = {"survival": {"Y": 0.6}, "hunting": {"A": 0.05}, "draws": 200}
    forecast = project_without_years(frail_and_robust(), **options)
    assert forecast.lambda_.estimate == pytest.approx(
        growth(*by_hand([0.6] * 2, survival - 0.05, shares))
    )
    assert forecast.sources["source"].str.startswith("typed").tolist() == [True, False, True]
    releases = [{"year": 14, "stage": "A", "animals": 7}]
    risk = forecast.risk({"Y": 11, "A": 30}, years=5, runs=2000, releases=releases)
    assert risk.settings.summary()["initial"] == [11, 30]
    assert risk.settings.actions[0].added.sum() == 7
    assert risk.table["mean"][1] == pytest.approx(risk.transient["size"][1], rel=0.02)
    assert said(forecast.hunting(), "share of stage A taken")


def test_varying_years_and_several_models_keep_the_declared_stages():
    models = frail_and_robust("~ class", "~ class + state", "~ state")
    forecast = estim.project(models, draws=200, run_length=1000)
    survival, shares = estimates()
    assert forecast.lambda_.estimate == pytest.approx(
        growth(*by_hand(survival, survival, shares)), 0.01
    )
    stochastic, mean = forecast.stochastic.sensitivities, forecast.sensitivities
    assert stochastic["state"].tolist() == mean["state"].tolist()
    for column in ("value", "sensitivity", "elasticity"):
        assert stochastic[column].tolist() == pytest.approx(mean[column].tolist(), abs=0.01)
    assert forecast.year_effects["state"].tolist() == ["Y", "A"]
    assert set(forecast.by_year().table["state"].dropna()) == {"Y", "A"}


@pytest.mark.ci
def test_a_bootstrap_of_classes_agrees_with_the_normal_draws():
    normal, bootstrap = (
        project_without_years(frail_and_robust(), uncertainty=kind, draws=draws).lambda_
        for kind, draws in (("normal", 2000), ("bootstrap", 100))
    )
    assert bootstrap.se == pytest.approx(normal.se, rel=0.25)


def test_memory_expands_the_matrix():
    models = remedied("memory")
    rates = models.best.rates
    matrix = np.zeros((2, 3, 2, 3))
    for site, (here, there) in enumerate(["AB", "BA"]):
        alive = row(rates, rate="survival", state=here).estimate
        groups = [f"previous={name}" for name in ("just marked", here, there)]
        moves = np.array([row(rates, state=here, to=there, group=g).estimate for g in groups])
        matrix[site, :2, site] = np.full(3, DAUGHTERS), alive * (1 - moves)
        matrix[1 - site, 2, site] = alive * moves
    forecast = project_without_years(models, draws=200)
    assert forecast.lambda_.estimate == pytest.approx(growth(matrix.reshape(6, 6), 0))
    assert (
        forecast.sensitivities["rate"].tolist()
        == ["survival"] * 2 + ["transition"] * 2 + ["births"] * 2
    )
    typed = project_without_years(models, transition={"A": {"B": 0.3}}, draws=100)
    assert row(typed.sources, rate="transition", state="A").estimate == pytest.approx(0.3)


def test_a_study_tries_the_remedy_unasked_and_its_lines_give_that_model(tmp_path, no_figures):
    WORLDS["trap response"].simulate(np.random.default_rng(2)).to_csv(
        tmp_path / "a.csv", index=False
    )

    def run(*lines, out=None):
        (tmp_path / "study.toml").write_text(f"""
            histories.file = "a.csv"
            life_cycle.births = [{{ by = "A", into = "A", daughters = 0.2 }}]
            population = {{ year_effects = "none", draws = 500, plans = [] }}
            [models]
            {chr(10).join(lines)}
        """)
        return estim.run_study(tmp_path / "study.toml", out=out)

    listed = run(out=tmp_path / "out")
    remedy = json.loads((tmp_path / "out" / "results.json").read_text(encoding="utf-8"))["remedy"]
    assert remedy["lines"] == ['resighting = "~ seen_before"']
    followed, (*_, growths) = run(*remedy["lines"]), remedy["side_by_side"]
    assert growths["listed"] == pytest.approx(listed.population.lambda_.estimate)
    assert growths["remedied"] == pytest.approx(followed.population.lambda_.estimate)
    assert followed.section(RemedyReport) is None
    assert run("remedies = false").section(RemedyReport) is None
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "seen_before" in page[: page.index("What was assumed?")]
