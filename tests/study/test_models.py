"""The study file's population models, with every part of the report that they bring."""

import json

import pytest

import estim
from tests.support import EXAMPLE, ROOT, refused

DELAYED = """
[population]
model = "delayed_recruitment"
relative_infant_survival = 0.6
fecundity = 1
maturity = 3
"""


def test_the_reintroduction_example(tmp_path):
    estim.run_study(ROOT / "datasets" / "reintroduction" / "study.toml", out=tmp_path)
    found = json.loads((tmp_path / "results.json").read_bytes())
    population = found["population"]
    assert population["threshold"]["low"] < population["threshold"]["estimate"] < 16
    assert [own["lambda"] > 1 for own in population["field_populations"]] == [
        True,
        True,
        False,
        False,
    ]
    assert found["bide"]["birth"]["low"] < 0.09 < found["bide"]["birth"]["high"]
    assert "Isoclines" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_fitted_survival_and_regulation_feed_the_model(write):
    rows = [f"{n},{round(n / (1 + (n / 50) ** 3)) + n % 3}" for n in range(10, 110, 7)]
    write("series.csv", "\n".join(["density,births", *rows]))
    sightings = (EXAMPLE / "simulated_sightings.csv").as_posix()
    study = f'[histories]\nfile = "{sightings}"\n[models]\ngoodness_of_fit = false\n'
    study += DELAYED.replace("= 1", '= "regulation"') + 'survival = { state = "3" }\ndraws = 200\n'
    results = estim.run_study(write("study.toml", study + 'regulation = { file = "series.csv" }'))
    adult, fitted = results.population.sensitivities.iloc[3], results.models.best.rates.iloc[2]
    assert [adult.value, adult.value_se] == pytest.approx([fitted.estimate, fitted.se], rel=0.12)
    size = results.population.persistence.equilibrium
    assert size.low < size.estimate < size.high


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DELAYED, ["has no survival"]),
        (DELAYED + "survival = 0.9\nharvest = { quota = 1 }", ["no initial"]),
        (DELAYED + 'survival = 0.9\nfile = "a.csv"', ["file", '"ages"']),
        (DELAYED + 'survival = 0.9\nmating = { troops = 2, aggregation = "troops" }', ["[troops]"]),
        (DELAYED + "survival = 0.9\nregulation = { capacity = 3 }", ["no strength"]),
        ('[population]\nmodel = "leslie"', ["population.model"]),
        ("[bide]\nbirth = 0.1", ["[bide] needs"]),
    ],
)
def test_keys_that_do_not_belong_together(write, text, words):
    with refused(*words):
        estim.run_study(write("study.toml", text))
