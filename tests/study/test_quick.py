"""A quick run gives the numbers of a full one, and names what it leaves out (simulated data)."""

import json

import numpy as np
import pytest

import estim
from tests.calibration.remedies import WORLDS
from tests.support import command

STUDY = """
histories.file = "a.csv"
life_cycle.births = [{ by = "A", into = "A", daughters = 0.2 }]
[population]
draws = 300
run_length = 1000
initial = 50
runs = 300
years = 10
scenarios.safer.changes = [{ rate = "survival", add = 0.02 }]
"""


@pytest.fixture
def study(tmp_path):
    WORLDS["transients"].simulate(np.random.default_rng(2)).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def is_part_of(part, whole):
    if isinstance(part, dict):
        return all(is_part_of(value, whole[key]) for key, value in part.items())
    return part == whole


def test_a_quick_run_has_the_numbers_of_a_full_one_and_replaces_it(study, no_figures):
    out = study.parent / "out"
    estim.run_study(study, out=out)
    full = json.loads((out / "results.json").read_bytes())
    tables = {path.name: path.read_bytes() for path in out.glob("*.csv")}
    assert "left_out" not in full and list(out.glob("figures/*"))

    status, said = command("run", study, "--out", out, "--quick")
    quick = json.loads((out / "results.json").read_bytes())
    assert status == 0 and "Quick run" in said
    for key in ("models", "goodness_of_fit", "averaged_rates", "population"):
        assert is_part_of(quick[key], full[key]), key
    assert {"risk", "scenarios", "log_stochastic_lambda"} <= quick["population"].keys()
    assert all(path.read_bytes() == tables[path.name] for path in out.glob("*.csv"))

    assert {"figures", "study plans", "remedies for the failed fit tests"} <= set(quick["left_out"])
    assert "remedy" not in quick and "study_plans" not in quick["population"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<img" not in page and "without --quick" in page and not list(out.glob("figures/*"))
    # With no remedy tried, the failed test itself says what to do.
    assert any(note["caution"] and "transients = true" in note["text"] for note in quick["notes"])


def test_a_quick_run_does_what_is_asked_for(study):
    study.write_text("models.remedies = true" + STUDY + "plans = [{ more_years = 5 }]")
    document = estim.run_study(study, quick=True).document()
    assert document["remedy"]["cause"] == "transients" and "study_plans" in document["population"]
    assert not {"study plans", "remedies for the failed fit tests"} & set(document["left_out"])
