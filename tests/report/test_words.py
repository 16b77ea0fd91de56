"""What the opening of a report says: its assumptions, and words that cannot be misread."""

import html
import json
import re
from typing import ClassVar

import jinja2
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import estim
from estim.notes import Caution, Stages
from estim.report import figures
from estim.report.output import write_outputs
from estim.report.section import Line, Section
from estim.study import assumptions
from tests.released.snapshots import study_keys
from tests.support import ROOT, refused

DELAYED = """
[population]
model = "delayed_recruitment"
survival = { estimate = 0.9, se = 0.02 }
relative_infant_survival = 0.6
fecundity = 1
maturity = 3
draws = 200
runs = 200
initial = 30
regulation = { capacity = 25, strength = 5 }
"""
TYPED = """
[life_cycle]
moves = { 1 = [2], 2 = [3], 3 = [3] }
births = [{ by = 3, into = 1, daughters = 1.5 }]
[population]
survival = { 1 = 0.5, 2 = 0.5, 3 = 0.1 }
"""
SIGHTINGS = "ch,freq,site\n1110,9,a\n1100,12,a\n1010,5,a\n1000,14,a\n0111,9,a\n0100,6,a\n1111,3,b\n"

# The sentence of the whole list states these keys of its rows.
STATED_IN_ROWS = {
    "life_cycle.births": "into daughters on_entering by",
    "models.fixed": "rate value state to time group",
}

NO_ASSUMPTION = {
    "They name the study, or shape its report.": """
        title description report.figures report.stage_names""",
    "They say where the data are, and how they are laid out.": """
        *.file *.columns *.sheet *.separator *.encoding histories.groups histories.covariates
        histories.traits histories.first_occasion histories.day_first rainfall.day_first
        counts.first_year""",
    "They choose a method or its precision, and its part of the report names it.": """
        seed models.criterion models.cut_off models.profile rainfall.orders rainfall.criterion
        population.uncertainty population.draws population.runs population.run_length
        bayes.models bayes.draws bayes.tune bayes.chains bayes.target_accept
        abundance.draws counts.draws counts.tune counts.chains counts.target_accept""",
    "They ask a further question, whose answer repeats them.": """
        models.goodness_of_fit models.remedies models.predict troops.by bide.below bide.years
        abundance.by counts.integrated population.hindcast
        population.rain population.variance_factors population.plans population.red_list
        population.enough.scenario population.enough.risk
        population.compare.rain population.compare.year population.compare.group
        population.populations population.later_census.alternatives""",
    "Every forecast states these, whether or not the file sets them.": """
        population.group population.emigrants""",
}


def answered(results):
    return dict(results.answers())


def assumed(results):
    return " ".join(assumption.text for assumption in results.assumptions)


def text_of(page_html):
    return html.unescape(re.sub(r"<[^>]*>", "", page_html))


@pytest.fixture
def run(write):
    return lambda study, **options: estim.run_study(write("study.toml", study), **options)


def test_every_key_is_stated_or_listed_as_no_assumption():
    stated = {key for sentences in assumptions.STATED.values() for key in sentences}
    for key, names in STATED_IN_ROWS.items():
        assert key in stated
        stated |= {f"{key}.{name}" for name in names.split()}
    others = {key for keys in NO_ASSUMPTION.values() for key in keys.split()}
    every = study_keys()
    keys = [key for key in every if not any(other.startswith(f"{key}.") for other in every)]
    forgotten = [key for key in keys if not {*assumptions.names_of(key)} & (stated | others)]
    assert not forgotten, "Add each to STATED in study/assumptions.py, or to NO_ASSUMPTION here."
    assert not stated & others
    assert stated | others <= {name for key in every for name in assumptions.names_of(key)}


def test_management_is_stated_beside_the_answer_and_in_the_methods(run, tmp_path, no_figures):
    study = DELAYED + "hunting = 0.1\nhabitat = { 28 = 12 }\n"
    study += 'releases = [{ year = 2, until = 5, stage = "adult", animals = 3 }]\n'
    study += 'removals = [{ year = 9, stage = "infant", animals = 2 }]\n'
    results = run(study, out=tmp_path / "out")
    whole = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    document = json.loads((tmp_path / "out" / "results.json").read_bytes())
    opening = text_of(whole[whole.index("<h1>") : whole.index("<nav>")])
    for words in (
        "12 animals will be released: 3 of stage adult in each time step from 2 to 5",
        "2 animals will be removed",
        "capacity is 12 from time step 28",
        "Hunting takes 10% of stage adult",
        "starts with 30 animals",
        "0.9 (SE 0.02)",
        "0.6 (taken as exact)",
    ):
        assert words in opening and words in document["methods"]
    assert "population.releases" in [each["key"] for each in document["assumptions"]]
    # It can grow, and yet nearly every future ends smaller.
    assert results.population.chance_of_decline < 0.01
    assert "declin" not in opening
    risk = answered(results)["What is the risk?"]
    assert "with 12 more released, 2 removed and the change of habitat" in risk
    assert "Crowding limits numbers" in risk


def test_hunting_stays_out_of_the_opening_where_nobody_hunts(run):
    results = run(DELAYED + "mating = { troops = 4, males_per_female = 0.5, consort = 2 }")
    notes = results.projections[None].parts["persistence"].notes
    assert any("mates or room are short" in note for note in notes)
    opening = [*answered(results).values(), *results.cautions, assumed(results)]
    opening += [line for _, line in results.headlines()]
    assert "hunt" not in " ".join(opening).lower()


def test_a_harvest_has_one_meaning_of_decline(run):
    folder = ROOT / "datasets" / "tinjil"
    study = (folder / "study.toml").read_text(encoding="utf-8").partition("[population.later")[0]
    study = study.replace('"schedules', f'"{folder.as_posix()}/schedules')
    results = run(study + "runs = 1000\ndraws = 1000\nrun_length = 1000")
    parts, said = results.projections[None].parts, answered(results)
    quota = parts["quota"]
    others = quota.table.query("quota != 50")
    between = np.interp(50, others["quota"], others["decline"])
    assert quota.planned_risk == pytest.approx(between, abs=0.03)
    assert quota.planned_risk > parts["risk"].decline.estimate + 0.05
    assert (
        f"{quota.planned_risk:.0%} of 1,000 simulated futures decline" in said["What is the risk?"]
    )
    assert "declin" not in parts["risk"].headline()
    assert any("in 2-year steps, not in years" in note for note in results.population.notes)


def test_fixed_rates_and_chosen_rows_are_stated_and_a_range_is_called_one(run, write):
    write("h.csv", SIGHTINGS)
    study = '[histories]\nfile = "h.csv"\nwhere = { site = "a" }\n[models]\nsurvival = "~ time"\n'
    results = run(study + 'remedies = false\nfixed = [{ rate = "resighting", value = 0.8 }]')
    assert "fixed, and not estimated: resighting at 0.8" in assumed(results)
    assert "keep only the rows with site a" in assumed(results)
    assert "range of the estimates" in answered(results)["How well do the animals survive?"]


@pytest.mark.ci
def test_named_stages_a_tie_and_figures_in_other_formats(run, tmp_path):
    report = '[report]\nfigures = ["png", "pdf"]\nstage_names = { 1 = "calf", 3 = "cow" }\n'
    run(report + TYPED, out=(out := tmp_path / "out"))
    shown = text_of((out / "report.html").read_text(encoding="utf-8"))
    # The one long loop of the life cycle gives each of its steps the same elasticity.
    assert "a tie between the survival of stage calf (1), the survival of stage 2 and" in shown
    assert "of state" not in shown
    assert (out / "stages.csv").read_text().splitlines()[1].startswith("1,")
    for figure in (figures := sorted((out / "figures").glob("*.svg"))):
        assert "calf (1)" in figure.read_text(encoding="utf-8")
        assert imread(figure.with_suffix(".png")).shape[1] == 7.5 * 300
        assert figure.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    run(TYPED, out=out)
    assert figures and sorted((out / "figures").iterdir()) == figures


def test_the_figures_of_fitted_rates_name_the_stages(run, write, tmp_path, monkeypatch):
    series = []

    def draw(subject, *_, **options):
        if options.get("by") == "recapture.rate_estimates":
            series.extend(subject["series"])
        return "figure", {"svg": b""}

    monkeypatch.setattr(figures, "_draw", draw)
    write("h.csv", "ch,freq\n112,9\n120,12\n102,5\n100,14\n221,9\n200,6\n201,4\n")
    study = '[histories]\nfile = "h.csv"\n[report]\nstage_names = { 1 = "north" }\n'
    run(study, out=tmp_path / "out")
    assert {"north (1)", "state 2", "north (1) → 2"} <= set(series)


def test_bad_keys_of_the_report_are_refused(run):
    with refused('no stage "4"', "Choose from: 1, 2, 3"):
        run('[report]\nstage_names = { 4 = "cow" }' + TYPED)
    with refused("report.figures", "'png'", "gif"):
        run('[report]\nfigures = "gif"' + TYPED)


def test_only_the_stages_are_renamed_and_only_where_people_read(run):
    results = run('[report]\nstage_names = { 1 = "calf", 2 = "heifer" }' + TYPED)
    for words in (
        "can only go from calf (1) to heifer (2); from heifer (2) to 3",
        "added to stage calf (1) is 1.5 (taken as exact)",
        "0.1 (taken as exact) in stage 3",
    ):
        assert words in results.methods.text
    assert "can only go from 1 to 2; from 2 to 3" in assumed(results)


def test_a_new_section_reaches_every_output(tmp_path, monkeypatch):
    class Census(Section):
        template = "census.html.jinja"
        tables: ClassVar = {"census": pd.DataFrame({"stage": ["1"], "animals": [7]})}

        def answers(self):
            yield Line("How many?", "Seven in " + Stages("1", "state"))

        def headlines(self):
            yield Line("Census", "7 animals")

        def notes(self):
            return {"census": [Caution("old_census", "It is {age} years old.", age=9)]}

        def document(self):
            return {"census": self.tables["census"]}

        def methods(self, cite):
            yield f"Animals were counted ({cite('Huggins 1989')})."

    template = '{% macro data(section) %}{{ chapter("census", "The census") }}{% endmacro %}'
    added = jinja2.DictLoader({"sections/census.html.jinja": template})
    loader = jinja2.ChoiceLoader([added, jinja2.PackageLoader("estim.report", ".")])
    monkeypatch.setattr(jinja2, "PackageLoader", lambda *_: loader)
    monkeypatch.setattr("estim.report.results.SECTIONS", (Census,))
    results = estim.Results("Title", None, 1, stage_names={"1": "calf"})
    results.add(Census())
    write_outputs(results, tmp_path, [])
    document = json.loads((tmp_path / "results.json").read_bytes())
    assert document["census"] == [{"stage": "1", "animals": 7}]
    assert document["notes"] == [
        {"section": "census", "code": "old_census", "caution": True, "text": "It is 9 years old."}
    ]
    assert (tmp_path / "census.csv").read_text() == "stage,animals\n1,7\n"
    shown = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("Seven in state calf (1)", "7 animals", '"#census">The census', "Biometrika 76"):
        assert words in shown
