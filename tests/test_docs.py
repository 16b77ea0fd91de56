"""The manual's examples run, and it names every key and public call."""

import json
import re

import pytest

import estim
from tests.reference import reference
from tests.released.snapshots import study_keys
from tests.support import ROOT


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def block(name, language):
    return re.search(rf"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


@pytest.mark.parametrize(
    ("name", "low", "high"), [("README.md", 0.94, 1), ("docs/python.md", 1.0582, 1.0583)]
)
def test_python_examples(name, low, high, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(block(name, "python"), names)
    assert low < names["growth"].lambda_.estimate < high


def test_the_model_selection_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(re.findall(r"```python\n(.*?)```", page("docs/python.md"), re.DOTALL)[1], names)
    dry, wet = names["predictions"]["estimate"][:2]
    assert dry < wet


def test_the_forecast_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(block("docs/forecasts.md", "python"), names)
    assert -0.05 < names["forecast"].log_stochastic_lambda.estimate < -0.03


def test_the_design_example():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", page("docs/forecasts.md"), re.DOTALL)[1], names)
    small, large = names["designs"].table["width"]
    assert small / 2 < large < small  # more animals cannot stand in for more years


@pytest.mark.parametrize("name", ["survival", "abundance", "forecasts", "structure", "management"])
def test_examples_that_print_intervals(name, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    for example in re.findall(r"```python\n(import .*?)```", page(f"docs/{name}.md"), re.DOTALL):
        exec(example, {})
    assert "95%" in capsys.readouterr().out


def test_the_reference_is_that_of_the_docstrings():
    assert page("docs/api.md") == reference(), "Run make reference."


def test_links_lead_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([^):]*)\)", page(path)):
            target = path.parent / file if file else path
            assert target.exists(), (path.name, file)
            titles = re.findall(r"(?m)^#+ (.*)", page(target)) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors


def test_the_readme_study(write, tmp_path):
    lives = ["young adult adult", "young adult", "young", "adult adult adult", "adult"] * 9
    rows = [
        f"{n},{2000 + t},{s}" for n, life in enumerate(lives) for t, s in enumerate(life.split())
    ]
    write("sightings.csv", "\n".join(["animal,year,stage", *rows]))
    estim.run_study(write("study.toml", block("README.md", "toml")), out=tmp_path / "results")
    document = json.loads((tmp_path / "results" / "results.json").read_bytes())
    assert [stage["stage"] for stage in document["population"]["stages"]] == ["young", "adult"]


def test_every_key_and_public_name_is_documented():
    for name in estim.__all__:
        assert re.search(rf"[`.]{name}\b", page("docs/python.md"))
    manual = page("docs/study-file.md")
    for path in study_keys():
        key = path.split(".")[-1]
        in_a_table = path.count(".") > 1 and f"{key} = " in manual
        assert f"`{key}`" in manual or f"`[{key}]`" in manual or in_a_table, path
