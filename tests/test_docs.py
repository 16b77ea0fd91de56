"""The manual's examples run, its links lead somewhere, and it names every key and public call."""

import json
import re
import tomllib

import pytest

import estim
from tests.reference import reference
from tests.released.snapshots import json_keys, study_keys
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("datasets/*/*.md"))]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def block(name, language):
    return re.search(rf"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def anchors(name):
    """The anchors that GitHub gives to a page's headings. A comment in a code block is none."""
    prose = re.sub(r"(?ms)^```.*?^```", "", page(name))
    titles = re.findall(r"(?m)^#+ (.*)", prose)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.ci
def test_the_python_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(block("docs/python.md", "python"), names)
    dry, wet = names["predictions"]["estimate"][:2]
    assert dry < wet
    assert -0.05 < names["forecast"].log_stochastic_lambda.estimate < -0.03


@pytest.mark.ci
def test_the_design_example():
    names = {}
    exec(block("docs/forecasts.md", "python"), names)
    small, large = names["designs"].table["width"]
    assert small / 2 < large < small  # more animals cannot stand in for more years


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "promised"),
    [
        ("data", ["histories.animals"]),
        ("survival", ["averaged_rates", "goodness_of_fit", "models.year_effects.sd"]),
        ("abundance", ["counts.growth", "population.risk.quasi_extinction"]),
        ("forecasts", ["population.log_stochastic_lambda", "population.risk.decline"]),
        ("structure", ["population.equilibrium", "population.adult_sex_ratio"]),
        ("management", ["population.scenarios.best", "population.enough", "population.red_list"]),
    ],
)
def test_the_study_that_opens_each_job(name, promised, write, tmp_path):
    study = block(f"docs/{name}.md", "toml")
    if "estim example warbler" in study:
        estim.datasets.copy("warbler", tmp_path)
    if "counts.csv" in study:
        write("counts.csv", block(f"docs/{name}.md", "csv"))
    estim.run_study(write("mine.toml", study), out=tmp_path / "results", quick=True)
    document = json.loads((tmp_path / "results" / "results.json").read_bytes())
    assert not set(promised) - set(json_keys(document))


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page(path)):
        target = path.parent / file if file else path
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_pages_that_code_and_examples_name_exist():
    kinds = {".py", ".jinja", ".toml", ".ipynb"}
    for folder in ("estim", "datasets", "notebooks"):
        for path in filter(lambda path: path.suffix in kinds, (ROOT / folder).rglob("*")):
            for name in re.findall(r"docs/[\w-]+\.md", page(path)):
                assert (ROOT / name).is_file(), path


def test_the_readme_lists_every_page():
    for path in (ROOT / "docs").glob("*.md"):
        assert f"](docs/{path.name})" in page("README.md")


def test_the_reference_is_that_of_the_docstrings():
    assert page("docs/api.md") == reference(), "Run make reference."


def test_the_readme_study(write, tmp_path):
    lives = ["young adult adult", "young adult", "young", "adult adult adult", "adult"] * 9
    rows = [
        f"{n},{2000 + t},{s}" for n, life in enumerate(lives) for t, s in enumerate(life.split())
    ]
    write("sightings.csv", "\n".join(["animal,year,stage", *rows]))
    estim.run_study(
        write("study.toml", block("README.md", "toml")), out=tmp_path / "results", quick=True
    )
    document = json.loads((tmp_path / "results" / "results.json").read_bytes())
    assert [stage["stage"] for stage in document["population"]["stages"]] == ["young", "adult"]


def test_every_piece_of_a_study_file_has_known_keys():
    known = set(study_keys())
    for path in PAGES:
        for piece in re.findall(r"```toml\n(.*?)```", page(path), re.DOTALL):
            for section, keys in tomllib.loads(piece).items():
                used = {f"{section}.{key}" for key in keys} if isinstance(keys, dict) else set()
                assert used | {section} <= known, path


def test_every_key_and_public_name_is_documented():
    for name in estim.__all__:
        assert re.search(rf"[`.]{name}\b", page("docs/python.md"))
    manual = page("docs/study-file.md")
    for path in study_keys():
        key = path.split(".")[-1]
        in_a_table = path.count(".") > 1 and f"{key} = " in manual
        assert f"`{key}`" in manual or f"`[{key}]`" in manual or in_a_table, path
