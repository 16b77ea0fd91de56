"""A study file with options, the Red List, sites, a ceiling and males, from its keys to its
page."""

import json

import pandas as pd
import pytest

import estim
from tests.support import refused

STUDY = """
[life_cycle]
moves = { north = ["north", "south"], south = ["north", "south"] }
births = [
  { by = "north", into = "north", daughters = 0.3 },
  { by = "south", into = "south", daughters = 0.1 },
]

[population]
survival = { north = 0.8, south = 0.8 }
transition = { north = { south = 0.1 }, south = { north = 0.1 } }
step_years = 1
"""
OPTIONS = """
initial = { north = 30, south = 20 }
years = 10
runs = 200
run_length = 1000
threshold = { all = 10, south = 5 }
ceiling = { north = 40 }
catastrophes = [{ chance = 0.1, stage = "south", survival = 0.5 }]
red_list = true
enough = { scenario = "guards" }

[population.males]
survival = { north = 0.8, south = 0.8 }
mates_per_male = 3

[population.scenarios]
guards = { changes = [{ rate = "survival", stage = "south", add = 0.25, start = 2 }] }
cull = { males = { hunting = { north = 0.5 }, harvest = { quota = 1 } }, catastrophes = [] }
"""


def test_every_part_reaches_the_files_and_the_page(write, tmp_path):
    results = estim.run_study(write("study.toml", STUDY + OPTIONS), out=tmp_path / "out")
    population = json.loads((tmp_path / "out" / "results.json").read_bytes())["population"]
    assert population["scenarios"]["best"] == "guards"
    assert [row["role"] for row in population["sites"]["rows"]] == ["source", "sink"]
    assert population["adult_sex_ratio"]["estimate"] == pytest.approx(0.5)
    # With the north held at 40, the south has S = 0.1 · 0.8 · 40 + (0.72 + 0.1) S.
    assert population["equilibrium"]["estimate"] == pytest.approx(40 + 3.2 / 0.18, rel=1e-4)
    assert population["red_list"]["mature_animals"]["estimate"] == 100
    totals = pd.read_csv(tmp_path / "out" / "risk_totals.csv").groupby("total")["threshold"].first()
    assert totals.to_dict() == {"north": 1, "south": 5, "mature": 1, "males": 1, "mature_males": 1}
    futures = pd.read_csv(tmp_path / "out" / "scenario_futures.csv")
    baseline = futures.query("scenario == 'no change'")["median"].tolist()
    assert baseline == [row["median"] for row in population["risk"]["rows"]]

    questions = dict(results.answers())
    assert questions["Which option does most?"].startswith('"guards" does most')
    assert "also weighs range and threats" in questions["What about the Red List?"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    opening = page[: page.index("<h2")]
    assert 'alt="The futures under each option"' in opening
    for assumed in (
        "40 for north",
        "It does without the catastrophes",
        "adds 0.25 to the survival",
    ):
        assert assumed in opening
    assert "would take survival past 0 or 1 in all of the rates" in page


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("red_list = true", "has red_list, but no initial"),
        ("generation_length = 5", "Add red_list = true"),
        ('enough = { scenario = "guards" }', 'there is no scenario "guards"'),
        ('changes = [{ rate = "survival", add = 0.1, until = 5 }]', "changes with until"),
        ('initial = 9\nfuture_rain = "runs.csv"', "runs.csv"),
        ("males.harvest.quota = 1", "has males.harvest, but no initial"),
    ],
)
def test_a_key_that_could_do_nothing_is_refused(write, keys, words):
    with refused(words):
        estim.run_study(write("study.toml", STUDY + keys))
