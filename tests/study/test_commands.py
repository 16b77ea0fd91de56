"""`estim check` and `estim init`."""

import os

import pytest

import estim
from tests.support import EXAMPLE, ROOT, command


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "ID;Année;Stade\na;1990;1\na;1992;2\n",
            ["as histories", "1 animal", "no sighting in 1991"],
        ),
        ("id,1990,1991,1992\na,1,0,1\nb,0,1,1\n", ["as histories", "2 animals"]),
        ("110 2 0 3.5;\n101 0 1 4;\n", ["3 animals", "must declare"]),
        ("year,rain\n1990,800\n1992,-99\n", ["as rainfall", "no rain for 1991, 1992"]),
        ("group size\n3\n5\n", ["as troops", "2 troops"]),
        ("age,px,mx\n0,0.5,0\n1,0,3\n", ["as life table"]),
        ("0,2\n0.5,0.8\n", ["as matrix"]),
        ("year,young,mothers\n1990,3,5\n1991,4,6\n", ["as births", "7 young"]),
        ("tag,year,GroupSize\na,1990,2\nb,1990,2\na,1991,9\n", ["as histories", "2 animals"]),
        ("ID,year,sex,GroupSize\na,1990,f,2\na,1991,f,9\n", ["as histories", "1 animal"]),
        ("Ring_number,DateofCapture\na,1990-05-01\na,1991-05-01\n", ["as histories", "1 animal"]),
        ("band,Ringed_year\na,1990\na,1991\n", ["as histories", "1 animal"]),
        ("year,rain_onsite\n1990,800\n1991,900\n", ["as rainfall", "mean 850"]),
        ("110 1 31 2;\n101 1 28 3;\n", ["2 animals", 'covariates = ["x1", "x2"]']),
        ("110 1 0 31;\n101 0 1 28;\n", ["2 animals", '["g1", "g2"]', '["x1"]']),
        ("year,fruit\n1990,3\n1991,4\n", ["as yearly"]),
    ],
)
def test_check_says_how_a_file_reads(write, text, words):
    status, said = command("check", write("data.txt", text))
    assert status == 0 and all(word in said for word in words), said


def test_check_takes_keys_and_keeps_names_as_text(write):
    path = write("d.csv", "TOE,when,state\na,1990,[red]\x1b[2J\na,1991,b\n")
    assert command("check", path)[0] == 2
    status, said = command("check", path, "--set", 'columns = { animal = "TOE", year = "when" }')
    assert status == 0 and "[red]" in said and "\x1b" not in said


def test_check_reads_a_whole_study_against_its_life_cycle(write):
    assert "300 animals" in command("check", EXAMPLE / "study.toml")[1]
    study = (
        "[histories]\nfile = "
        f'"{EXAMPLE.as_posix()}/simulated_sightings.csv"\n[models]\nsurvival = "~ rain"'
    )
    status, said = command("check", write("s.toml", study))
    assert status == 2 and "needs a rainfall series" in said


def test_init_writes_a_study_that_runs_and_never_overwrites(write, tmp_path):
    lives = ["y a a a", "y a", "y", "a a a a", "a a"] * 6
    rows = [
        f"{n},{1990 + t},{s}" for n, life in enumerate(lives) for t, s in enumerate(life.split())
    ]
    files = [
        write("my 'data'.csv", "\n".join(["animal,year,stage", *rows])),
        EXAMPLE / "simulated_rainfall.csv",
    ]
    files.append(ROOT / "datasets" / "reintroduction" / "simulated_troops.csv")
    study = tmp_path / "study.toml"
    assert command("init", *files, "--out", study)[0] == 0
    text = study.read_text(encoding="utf-8")
    assert command("init", *files, "--out", study)[0] == 2
    assert len(estim.run_study(study, quick=True).models) == 4
    study.write_text(
        text.replace("# moves", "moves").replace("# births =", "births ="), encoding="utf-8"
    )
    assert command("check", study)[0] == 0


def test_init_joins_files_of_a_kind_and_knows_births_and_traits(write, tmp_path):
    files = [
        write("ringing.csv", "ring,year\na,1990\nb,1990\nc,1991\n"),
        write("seen.csv", "ring,year\na,1991\na,1992\nc,1992\n"),
        write("birds.csv", "ring,sex\na,f\nb,m\nc,f\n"),
        write("nests.csv", "year,young,mothers\n1990,3,5\n1991,4,6\n"),
    ]
    study = tmp_path / "study.toml"
    assert command("init", *files, "--out", study)[0] == 0
    text = study.read_text(encoding="utf-8")
    assert 'file = ["ringing.csv", "seen.csv"]\ntraits = "birds.csv"' in text
    assert '[births]\nfile = "nests.csv"' in text and 'daughters = "fitted"' in text
    status, said = command("check", study)
    assert status == 0 and "f 2, m 1" in said and "7 young" in said
    study.write_text(text.replace('formulas = ["~ 1"]', 'formulas = ["~ mass"]'), encoding="utf-8")
    status, said = command("check", study)
    assert status == 2 and 'births formula "~ mass"' in said


def test_init_always_writes_a_file_to_finish(write, tmp_path, monkeypatch):
    def on_another_drive(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", on_another_drive)
    path = write("odd.csv", "kto,kiedy,gdzie\na,b,c\n" + "d,e,f\n" * 5)
    status, said = command("init", path, "--out", tmp_path / "study.toml")
    text = (tmp_path / "study.toml").read_text(encoding="utf-8")
    assert status == 0 and "To do" in said and f'# file = "{path.as_posix()}"' in text


def test_a_study_takes_files_with_keys_of_their_own(write, tmp_path):
    write("a 1990.txt", "kto~rok~stan\nŁoś~1990~ok\nŻubr~1990~ok\n", "cp1250")
    write("b.csv", "tag,year,stan\nŁoś,1991,ok\nŻubr,1991,dead\n")
    keys = 'separator = "~", encoding = "cp1250", columns = { animal = "kto" }'
    files = f'[{{ file = "a *.txt", {keys} }}, "b.csv"]'
    study = f'[histories]\nfile = {files}\nleave_out = {{ stan = "dead" }}'
    results = estim.run_study(write("s.toml", study))
    assert results.histories.codes.tolist() == [[1, 1], [1, 0]]
    assert [row["file"] for row in results.inputs] == ["s.toml", "a 1990.txt", "b.csv"]
