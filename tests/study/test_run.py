"""The command, as a user runs it."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import estim
from estim.cli import app
from estim.recapture.simulate import simulate_histories
from tests.support import EXAMPLE, in_ci, refused

INP = "111 20 9;\n110 12 14;\n101 6 4;\n100 15 30;\n"
FITTED = """
[histories]
file = "h.inp"
groups = { sex = ["m", "f"] }
[life_cycle]
births = [{ by = 1, into = 1, daughters = 0.2 }]
"""


def run(study, out, *flags):
    return CliRunner().invoke(app, ["run", str(study), "--out", str(out), *flags])


def results(study, out, *flags):
    done = run(study, out, *flags)
    assert done.exit_code == 0, done.output
    return json.loads((out / "results.json").read_bytes(), parse_constant=pytest.fail)


@pytest.mark.parametrize("extent", ["without futures", *in_ci("whole")])
def test_the_example_finds_the_rates_it_was_simulated_from(tmp_path, extent):
    study, flags = estim.datasets.copy("sifaka", tmp_path / "example"), []
    if extent == "without futures":
        fits = study.read_text(encoding="utf-8").partition("[population]")[0]
        study.write_text(fits + "[population]\nrun_length = 1000", encoding="utf-8")
        flags = ["--quick"]
    document = results(study, tmp_path / "a", *flags)
    printed = results(EXAMPLE / "printed_rates.toml", tmp_path / "b", *flags)["population"][
        "lambda"
    ]
    growth = document["population"]["lambda"]
    assert printed == {"estimate": pytest.approx(0.979, abs=5e-4)}
    assert growth["low"] < printed["estimate"] < growth["high"]
    assert document["models"][0]["survival"] == "~ state + lag(rain)"
    assert "simulated" in document["title"]
    assert {*(tmp_path / "a").rglob("*.*")} == {tmp_path / "a" / name for name in document["files"]}
    table = pd.read_csv(tmp_path / "a" / "population.csv", index_col=0)
    assert table.loc["lambda"].to_dict() == pytest.approx(growth)
    assert "\n1,survival,1,,1985," in (tmp_path / "a" / "rates.csv").read_text()


def test_the_example_data_are_what_the_simulator_writes(tmp_path):
    runpy.run_path(str(EXAMPLE / "simulate.py"))["main"](tmp_path)
    for name in ("simulated_sightings.csv", "simulated_rainfall.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLE / name).read_text()


@pytest.mark.ci
def test_males_are_projected_only_if_they_are_named_or_compared(write, tmp_path, no_figures):
    write("h.inp", INP)
    text = FITTED + '[models]\nsurvival = "~ sex"\n'
    text += "[population]\ndraws = 400\nrun_length = 1000\nplans = []\n"
    females, compared, one = (
        results(write("study.toml", text + key), tmp_path / "out")["population"]
        for key in ("", 'compare = { group = ["f", "m"] }', 'group = "m"')
    )
    each = compared["groups"]
    assert females.pop("groups") == [females] == each[:1]
    assert [population["group"] for population in each] == ["f", "m"]
    difference = each[1].pop("life_table_response")["difference"]["estimate"]
    assert difference == pytest.approx(one["lambda"]["estimate"] - each[0]["lambda"]["estimate"])
    assert one["groups"] == each[1:]
    assert each[0]["lambda"]["estimate"] < one["lambda"]["estimate"]


def test_a_projection_that_the_data_cannot_support_is_null_with_its_reason(
    write, tmp_path, no_figures
):
    write("h.inp", "11 5 5;\n10 5 5;")
    document = results(write("s.toml", FITTED), tmp_path / "out")
    assert document["population"]["lambda"]["estimate"] is None
    assert "no estimate for the survival" in document["population"]["lambda"]["reason"]
    assert document["models"][0]["rates"][0]["status"] == "confounded"


@pytest.mark.parametrize("quick", [True, *in_ci(False)])
def test_a_run_repeats_exactly(write, tmp_path, quick):
    write("h.inp", INP)
    study = write("s.toml", FITTED + "[population]\ndraws = 200\nrun_length = 1000")
    for folder in "ab":
        estim.run_study(study, out=tmp_path / folder, quick=quick)
    for path in (tmp_path / "a").rglob("*.*"):
        assert path.read_bytes() == (tmp_path / "b" / path.relative_to(tmp_path / "a")).read_bytes()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[histories]\nfile = "gone.inp"', "gone.inp: there is no such file"),
        ('[histories]\nfile = "h.inp"', "h.inp, line 1"),
        (FITTED + '[models]\nsurvival = ["~ sx"]', 'Did you mean "sex"'),
        (FITTED + 'moves = { 2 = ["2"], 1 = ["2"] }', "does not allow"),
        ('[histories]\nfiel = "h.inp"', '"histories.fiel" is not a key. Did you mean "file"'),
        (FITTED + "[models]\nfixed = [{ rate = 'survival', valeu = 1 }]", "models.fixed[1].valeu"),
        ("[troops]\nminimum = 2", '"troops.file" is missing'),
        ('[troops]\nfile = "t.csv"\nminimum = "2"', '"troops.minimum" should be a whole number'),
        ("[models]", "needs a [histories]"),
        ("[population]\nsurvival = { a = 0.5 }", "needs births"),
        ("seed = 3", "nothing to do"),
        ("[histories\n", "line 1"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(write, tmp_path, text, words):
    write("h.inp", INP)
    done = run(write("s.toml", text), tmp_path / "out")
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_api_raises_what_the_command_prints(tmp_path):
    with refused("absent.toml"):
        estim.run_study(tmp_path / "absent.toml")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "estim", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
    assert "Run a study file" in done.stdout
    assert "numpy" not in done.stderr


SELECTION = """
[histories]
file = "h.csv"
first_occasion = 2001
[yearly]
file = "y.csv"
[models]
survival = ["~ 1", "~ fruit", "~ time"]
uncertain = { U = ["A", "B"] }
c_hat = "bootstrap"
criterion = "AICc"
cut_off = 50
predict = { fruit = [1, 20] }
"""


def test_a_study_reports_its_whole_model_selection(write, tmp_path, no_figures):
    fruit = np.array([3, 8, 1, 6, 4])
    data = simulate_histories(
        "AB",
        marked=np.full((6, 2), 60),
        survival=0.4 + fruit[:, None] / 20,
        transition=0.5,
        resighting=0.7,
        seed=1,
    )
    codes = np.where(np.random.default_rng(1).random(data.codes.shape) < 0.2, 3, data.codes) * (
        data.codes > 0
    )
    write("h.csv", "ch,freq\n" + "".join("".join("0ABU"[c] for c in row) + ",2\n" for row in codes))
    write("y.csv", "year,fruit\n" + "".join(f"{2001 + t},{f}\n" for t, f in enumerate(fruit)))
    document = results(write("s.toml", SELECTION), tmp_path / "out")
    assert (document["criterion"], document["c_hat_source"]) == ("QAICc", "bootstrap")
    assert document["c_hat"] == document["c_hat_bootstrap"]["c_hat"] == pytest.approx(2, abs=0.7)
    best = document["models"][0]
    assert (best["survival"], best["assignment"]) == ("~ fruit", "~ move")
    assert [row["test"] for row in document["goodness_of_fit"]][-2:] == ["M.LTEC", "overall"]
    assert document["analysis_of_deviance"][0]["explained"] > 0.8
    assert {
        (row["value"], row["extrapolated"])
        for row in document["predictions"]
        if row["rate"] == "survival"
    } == {(1, False), (20, True)}
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for name in (
        "goodness_of_fit_by_occasion",
        "effects",
        "averaged_rates",
        "predictions",
        "likelihood_ratio_tests",
        "process_variance",
    ):
        assert len(pd.read_csv(tmp_path / "out" / f"{name}.csv")) == len(document[name]) > 0
    for words in (
        "Goodness of fit",
        "Analysis of deviance",
        "beyond the values fitted",
        "process SD",
    ):
        assert words in page
