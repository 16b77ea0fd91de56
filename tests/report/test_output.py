"""Outputs are whole, safe to open, and never written over someone's file."""

import json
import os
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import estim
from estim.inference import checkpoints
from estim.inference.parallel import parallel_map
from estim.report import folder as output_folder
from estim.report.output import expected_files
from estim.study import run
from estim.study.file import read_study
from estim.study.inputs import Inputs
from tests.released.v0_2.program import FIXTURES, STUDIES
from tests.support import full_disk, histories, refused

TROOPS = '[troops]\nfile = "sizes.csv"'
MATRIX = '[population]\nmatrices = "m.csv"'


@pytest.fixture
def studies(write):
    write("sizes.csv", "size\n1\n2\n2\n5\n9\n")
    write("m.csv", "0,1.5\n0.4,0.8\n")
    return write("troops.toml", TROOPS), write("matrix.toml", MATRIX)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_second_run_replaces_the_first_and_nothing_else(studies, tmp_path, no_figures):
    out = tmp_path / "out"
    first = estim.run_study(studies[0], out=out).written
    (out / "notes.txt").write_text("mine")
    second = estim.run_study(studies[1], out=out).written
    assert (first.replaced, second.replaced) == (False, True)
    assert set(contents(out)) == {*second.files, "notes.txt"}


def test_a_file_that_estim_did_not_write_is_kept(studies, tmp_path, write):
    write("report.html", "mine")
    before = contents(tmp_path)
    with refused("report.html", "Nothing was changed"):
        estim.run_study(studies[0], out=tmp_path)
    assert contents(tmp_path) == before


def test_an_input_is_kept_even_if_an_earlier_run_wrote_it(studies, tmp_path, write, no_figures):
    estim.run_study(studies[0], out=tmp_path / "out")
    again = write("again.toml", '[troops]\nfile = "out/troop_sizes.csv"')
    with refused("troop_sizes.csv"):
        estim.run_study(again, out=tmp_path / "out")


def test_a_failure_halfway_leaves_things_as_they_were(studies, tmp_path, monkeypatch, no_figures):
    estim.run_study(studies[0], out=tmp_path / "old")
    before, rename = contents(tmp_path / "old"), Path.replace

    def locked(source, target):
        if target.name == "report.html" and not source.name.startswith("old"):
            raise PermissionError(13, "in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    for folder in ("old", "new/deep"):
        with refused("in use"):
            estim.run_study(studies[1], out=tmp_path / folder)
    assert contents(tmp_path / "old") == before
    assert not (tmp_path / "new").exists()


def test_an_output_that_was_edited_is_kept(studies, tmp_path, no_figures):
    estim.run_study(studies[0], out=(out := tmp_path / "out"))
    for name in ("report.html", "troop_fits.csv", "results.json"):
        (out / name).write_bytes((out / name).read_bytes() + b" \n")
    edited = contents(out)
    written = estim.run_study(studies[1], out=out).written
    assert written.kept == {
        "report.html": "report.edited.html",
        "results.json": "results.edited.json",
        "troop_fits.csv": "troop_fits.csv",
    }
    now = contents(out)
    assert all(now[other] == edited[name] for name, other in written.kept.items())
    assert set(now) == {*written.files, *written.kept.values()}


def test_outputs_without_checksums_are_all_kept(studies, tmp_path, no_figures):
    before = contents(out := shutil.copytree(FIXTURES / "output_folder", tmp_path / "out"))
    estim.run_study(studies[1], out=out)
    assert contents(out / "earlier-run") == before


def test_a_clash_of_names_is_found_before_any_work(studies, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_Analysis", None)
    (tmp_path / "troop_fits.csv").write_text("mine")
    with refused("troop_fits.csv"):
        estim.run_study(studies[0], out=tmp_path)


def test_the_names_checked_first_are_ones_that_the_run_writes():
    for name, outputs in json.loads((FIXTURES / "outputs.json").read_bytes()).items():
        inputs = Inputs(read_study(path := STUDIES / f"{name}.toml"), path)
        assert set(expected_files(inputs.parts, usual=False)) <= set(outputs["files"]), name


def test_finished_work_outlives_a_failed_write_and_an_empty_checkpoint(
    studies, tmp_path, monkeypatch, no_figures
):
    computed, analyse = [], run._Analysis.run

    def with_simulation(*arguments, **options):
        square = lambda number: computed.append(number) or number**2  # noqa: E731
        squares = parallel_map(square, range(3), workers=1, label="squares", resumable=True)
        assert squares == [0, 1, 4]
        return analyse(*arguments, **options)

    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    monkeypatch.setattr(run._Analysis, "run", with_simulation)
    with monkeypatch.context() as patch, refused("No space"):
        patch.setattr(Path, "write_bytes", full_disk)
        estim.run_study(studies[0], out=(out := tmp_path / "out"))
    next(out.rglob("1.npz")).write_bytes(b"")
    written = estim.run_study(studies[0], out=out).written
    assert computed == [0, 1, 2, 1] and set(contents(out)) == set(written.files)


class Killed(BaseException):
    """The process ends here, and nothing is undone."""


@pytest.mark.parametrize("renames", range(1, 8))
def test_a_run_that_is_killed_between_renames_is_finished_by_the_next(
    renames, tmp_path, monkeypatch
):
    old = {"a.csv": b"old a", "b.csv": b"old b", "c.csv": b"edited"}
    new = {"a.csv": b"new a", "c.csv": b"new c", "figures/d.svg": b"new d"}
    for name, content in old.items():
        (tmp_path / name).write_bytes(content)
    calls, rename = iter(range(1, 99)), Path.replace

    def dying(source, target):
        rename(source, target)
        if next(calls) == renames:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", dying)
        patch.setattr(output_folder, "_undo", lambda *_: None)
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)
        unchanged = {name: output_folder.checksum(old[name]) for name in ("a.csv", "b.csv")}
        output_folder.put_in_place(tmp_path, new, unchanged, {"c.csv": "c.edited.csv"})
    with output_folder.claimed(tmp_path):
        pass
    assert contents(tmp_path) == new | {"c.edited.csv": b"edited"}


def test_two_runs_cannot_share_a_folder(studies, tmp_path):
    with output_folder.claimed(tmp_path / "out"), refused("Another run"):
        estim.run_study(studies[0], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_paths_that_cannot_be_used_get_one_message(studies, tmp_path, monkeypatch):
    long = tmp_path / ("x" * 300)
    calls = [lambda: estim.run_study(studies[0], out=long), lambda: estim.run_study(long)]
    calls += [lambda: estim.read_troops(long), lambda: estim.read_matrix(long)]
    calls += [
        lambda: estim.write_inp(histories({"11": 1}), long),
        lambda: estim.read_histories("a\0"),
    ]
    for call in calls:
        with refused("cannot be"):
            call()

    def forbidden(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", forbidden)
    with refused("Permission denied"):
        estim.run_study(studies[0], out=tmp_path / "out")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_folder_with_a_latin_1_name_can_be_used(studies, tmp_path, no_figures):
    (folder := tmp_path / os.fsdecode(b"for\xeat")).mkdir()
    for name in ("sizes.csv", "troops.toml"):
        shutil.copy(tmp_path / name, folder / name.replace("troops", "study"))
    estim.run_study(folder / "study.toml", out=folder / "out")
    assert json.loads((folder / "out" / "results.json").read_bytes())["title"] == "forêt"


def test_a_file_is_no_output_folder(studies):
    with refused("not a folder"):
        estim.run_study(studies[0], out=studies[1] / "out")


def test_names_stay_text(write, tmp_path):
    write("m.csv", "stage,=1+1,<b>$x^$\x07\n=1+1,0,1.5\n<b>$x^$\x07,0.4,0.8\n")
    estim.run_study(write("s.toml", 'title = "<script>"\n' + MATRIX), out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "<b>" not in page
    assert "&lt;b&gt;$x^$" in page
    assert "\n'=1+1," in (tmp_path / "out" / "stages.csv").read_text()
    for figure in (tmp_path / "out" / "figures").iterdir():
        assert ElementTree.parse(figure).getroot().tag.endswith("svg")


def test_the_page_holds_the_answer_and_only_the_sections_that_apply(studies, tmp_path, no_figures):
    estim.run_study(studies[1], out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"λ = {0.4 + 0.76**0.5:.3f}" in page
    assert f"{0.4 + 0.76**0.5:.4f}" in page
    assert page.count("<h2 ") == 2
    assert 'src="http' not in page
