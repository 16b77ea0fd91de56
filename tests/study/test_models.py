"""The study file's population models, with every part of the report that they bring."""

import json
import re

import pytest

import estim
from estim.forecast.forecast import Forecast
from estim.recapture.model.rates import RATES
from tests.released.snapshots import calls, parameters, study_keys
from tests.support import EXAMPLE, ROOT, refused

DELAYED = """
[population]
model = "delayed_recruitment"
relative_infant_survival = 0.6
fecundity = 1
maturity = 3
"""


@pytest.mark.ci
def test_the_reintroduction_example(tmp_path):
    estim.run_study(ROOT / "datasets" / "reintroduction" / "study.toml", out=tmp_path)
    document = json.loads((tmp_path / "results.json").read_bytes())
    population = document["population"]
    assert population["threshold"]["low"] < population["threshold"]["estimate"] < 16
    growing = [other["lambda"] > 1 for other in population["field_populations"]]
    assert growing == [True, True, False, False]
    assert document["bide"]["birth"]["low"] < 0.09 < document["bide"]["birth"]["high"]
    assert "Isoclines" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_fitted_survival_and_regulation_feed_the_model(write):
    rows = [f"{n},{round(n / (1 + (n / 50) ** 3)) + n % 3}" for n in range(10, 110, 7)]
    write("series.csv", "\n".join(["density,births", *rows]))
    sightings = (EXAMPLE / "simulated_sightings.csv").as_posix()
    study = f'[histories]\nfile = "{sightings}"\n[models]\ngoodness_of_fit = false\n'
    study += DELAYED.replace("= 1", '= "regulation"') + 'survival = { state = "3" }\ndraws = 200\n'
    study += 'year_effects = "none"\n'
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
        (DELAYED + "survival = 0.9\nplans = []", ["plans", "fitted rates only"]),
        (DELAYED + "survival = 0.9\nenvironment = { a = 1 }", ["environment", "matrices only"]),
        (
            '[population]\nmatrices = "m.csv"\ndraws = 100',
            ["draws", "fitted rates or counts alone or typed survival"],
        ),
        ("[population]\ntransition = {}", ["has no rates", "typed survival"]),
        ("[population]\nsurvival = 0.9", ["by stage", '"delayed_recruitment"']),
        ('[population]\nmodel = "ages"', ['"population.file" is missing']),
        ('[population]\nmodle = "ages"\nfile = "a.csv"', ['Did you mean "model"']),
        ("population = 3", ['"population" should be a section']),
    ],
)
def test_keys_that_do_not_belong_together(write, text, words):
    with refused(*words):
        estim.run_study(write("study.toml", text))


def test_every_rate_takes_formulas():
    assert {f"models.{rate}" for rate in RATES} <= set(study_keys())


def test_every_key_is_used():
    """Keys are passed to calls by name, so a misnamed one would be dropped without a word."""
    used = {name for call in calls().values() for name in call} | set(RATES)
    for method in (Forecast.risk, estim.Bide.chance_below):
        used |= set(parameters(method))
    for path in (ROOT / "estim" / "study").glob("*.py"):
        used |= set(re.findall(r"\.(\w+)", path.read_text(encoding="utf-8")))
    assert {path.split(".")[1] for path in study_keys() if path.count(".") == 1} <= used
