"""`estim check` and `estim init`."""

import pytest
from typer.testing import CliRunner

import estim
from estim.cli import app
from tests.support import EXAMPLE, ROOT


def command(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return done.exit_code, " ".join(done.output.split())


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
    assert len(estim.run_study(study).models) == 4
    study.write_text(
        text.replace("# moves", "moves").replace("# births =", "births ="), encoding="utf-8"
    )
    assert command("check", study)[0] == 0
