"""Outputs are whole, safe to open, and never written over someone's file."""

from pathlib import Path

import pytest

import estim
from tests.support import EXAMPLE, histories, refused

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


def test_a_second_run_replaces_the_first_and_nothing_else(studies, tmp_path):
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


def test_an_input_is_kept_even_if_an_earlier_run_wrote_it(studies, tmp_path, write):
    estim.run_study(studies[0], out=tmp_path / "out")
    again = write("again.toml", '[troops]\nfile = "out/troop_sizes.csv"')
    with refused("troop_sizes.csv"):
        estim.run_study(again, out=tmp_path / "out")


def test_a_failure_halfway_leaves_things_as_they_were(studies, tmp_path, monkeypatch):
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


def test_a_file_is_no_output_folder(studies):
    with refused("not a folder"):
        estim.run_study(studies[0], out=studies[1] / "out")


def test_names_stay_text(write, tmp_path):
    write("m.csv", "stage,=1+1,<b>$x^$\n=1+1,0,1.5\n<b>$x^$,0.4,0.8\n")
    estim.run_study(write("s.toml", 'title = "<script>"\n' + MATRIX), out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "<b>" not in page
    assert "&lt;b&gt;$x^$" in page
    assert "\n'=1+1," in (tmp_path / "out" / "stages.csv").read_text()


def test_the_page_holds_the_answer_and_only_the_sections_that_apply(studies, tmp_path):
    estim.run_study(studies[1], out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"λ = {0.4 + 0.76**0.5:.4f}" in page
    assert page.count("<h2 ") == 2
    assert 'src="http' not in page


def test_results_show_themselves_and_plot():
    import matplotlib.pyplot as pyplot

    pyplot.switch_backend("agg")
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
    data = histories({"111": 20, "110": 12, "101": 6, "100": 15})
    models = estim.fit_models(data, life_cycle=cycle)
    growth, rain = estim.project(models), estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv")
    for result in (data, models, models.best, growth, rain, estim.fit_troops([1, 2, 2, 5, 9])):
        assert result.headline() in repr(result)
        assert result._repr_html_().count("<tr") == len(result.summary()) + 1
    marks = [line.get_xdata()[0] for line in growth.plot().lines]
    assert marks == [growth.lambda_.estimate, growth.lambda_.low, growth.lambda_.high, 1]
    pyplot.close("all")
