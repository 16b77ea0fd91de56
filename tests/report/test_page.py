"""The report as a reader gets it."""

import hashlib
import json
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import estim
from estim.notes import Caution
from estim.report.opening import opening_of
from estim.report.page import render_page
from estim.report.section import Line, Rank, Section
from estim.report.tables import as_documents, readable

HOSTILE = "<img src=x onerror=alert(1)>$\\input"
SENTENCE = "Over 50 years, 81% of 5,000 simulated futures end with fewer animals than at first. "


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    lives = ["y a a a", "y a", "y", "a a a a", "a a", "y a a"] * 8
    rows = [
        (n, 1990 + t, HOSTILE if s == "y" else "=a")
        for n, life in enumerate(lives)
        for t, s in enumerate(life.split())
        if (n + t) % 7
    ]
    pd.DataFrame(rows, columns=["animal", "year", "stage"]).to_csv(folder / "s.csv", index=False)
    births = f"[{{ by = '=a', into = '{HOSTILE}', daughters = 0.1 }}]"
    study = (
        '[histories]\nfile = "s.csv"\n[life_cycle]\nbirths = '
        f'{births}\n[models]\nresighting = "~ 1"\n'
    )
    (folder / "study.toml").write_text(
        study + "[population]\ndraws = 200\nplans = []", encoding="utf-8"
    )
    estim.run_study(folder / "study.toml", out=folder / "out")
    return folder / "out"


def test_it_opens_with_the_answer_and_ends_with_what_was_run(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    document = json.loads((out / "results.json").read_bytes())
    assert "Is the population growing?</dt><dd>No." in page
    sections = re.findall(r'<h2 id="(\w+)"', page)
    assert sections == ["histories", "tests", "models", "growth", "futures", "methods"]
    assert "200 draws" in document["methods"] and "NUTS" not in document["methods"]
    assert "Biometrics 49" in page and "Oecologia" not in page
    assert hashlib.sha256((out.parent / "s.csv").read_bytes()).hexdigest() in page
    assert len(list((out / "figures").glob("*.svg"))) == page.count("<img ")
    assert all((out / name).is_file() for name in document["files"])


def test_names_stay_text_in_every_output(out):
    for path in (out / "report.html", out / "tables.md", *(out / "figures").iterdir()):
        assert not re.search(r"(?<!\\)<img src=x", path.read_text(encoding="utf-8"))
    assert "\\input" not in (out / "tables.tex").read_text(encoding="utf-8")
    assert ",=a" not in (out / "rates.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("stages", "letters"),
    [
        (3, 25),
        (3, 150),
        pytest.param(2, 5, marks=pytest.mark.ci),
        pytest.param(4, 5, marks=pytest.mark.ci),
    ],
)
def test_no_figure_is_clipped(stages, letters, write, tmp_path, monkeypatch):
    names = [letter * letters for letter in "abcd"[:stages]]
    matrix = 0.5 * np.eye(stages, k=-1) + 0.3 * np.eye(stages) + np.eye(stages, k=stages - 1)
    write("m.csv", pd.DataFrame(matrix, names, names).to_csv(index_label="stage"))
    save, fits = Figure.savefig, []

    def measured(figure, stream, **options):
        save(figure, stream, **options)
        inside = all(figure.bbox_inches.contains(*xy) for xy in figure.get_tightbbox().corners())
        fits.append(inside or options["bbox_inches"] == "tight")

    monkeypatch.setattr(Figure, "savefig", measured)
    estim.run_study(write("s.toml", '[population]\nmatrices = "m.csv"'), out=tmp_path / "out")
    assert fits and all(fits)


def test_tables_as_markdown_and_latex():
    markdown, latex = as_documents({"t": pd.DataFrame({"state": ["a|b_1"], "estimate": [-0.5]})})
    assert markdown.splitlines()[2:] == [
        "| state | estimate |",
        "|---|---:|",
        r"| a\|b\_1 | −0.5000 |",
    ]
    assert r"a$|$b\_1 & $-$0.5000 \\" in latex and r"\begin{tabular}{lr}" in latex


@pytest.fixture
def browse(tmp_path):
    """It gives the values of some JavaScript on a page, and the number of sheets that it prints."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1280,800"
    if os.name == "posix" and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]

    def browse(page, *values):
        probe = f"<script>onload = () => document.title = JSON.stringify([{', '.join(values)}])"
        path, printed = tmp_path / "probe.html", tmp_path / "report.pdf"
        path.write_text(page.replace("default-src 'none';", "") + probe + "</script>", "utf-8")
        for action in (f"--print-to-pdf={printed}", "--dump-dom"):
            run = subprocess.run([*command, action, path.as_uri()], capture_output=True, timeout=90)
        found = json.loads(re.search(rb"<title>(.*?)</title>", run.stdout)[1])
        return *found, len(re.findall(rb"/Type /Page\b", printed.read_bytes()))

    return browse


@pytest.mark.ci
def test_it_fits_a_laptop_and_prints_in_chromium(out, browse):
    page = (out / "report.html").read_text(encoding="utf-8")
    is_too_wide, images, sheets = browse(
        page,
        "document.documentElement.scrollWidth > innerWidth",
        "[...document.images].filter(image => image.naturalWidth).length",
    )
    assert not is_too_wide and images == page.count("<img ") and 2 <= sheets <= 12


class Crowded(Section):
    """More answers than a screen holds, some cautions, and one table."""

    template = "regulation.html.jinja"

    def __init__(self, cautions=0, rows=1):
        table = pd.DataFrame({"year": range(rows)})
        self.cautions, self.fit = cautions, SimpleNamespace(headline=str, summary=lambda: table)

    def answers(self):
        yield Line("Why?", "For this reason.", Rank.BACKGROUND)
        for number in range(20):
            yield Line(f"Question {number}?", SENTENCE * (1 + number % 3))

    def notes(self):
        return {"regulation": [Caution("a", f"{n}: {SENTENCE * 2}") for n in range(self.cautions)]}


def crowded(**options):
    return estim.Results("Title", SENTENCE, 1, sections=[Crowded(**options)])


def test_cautions_push_answers_out_of_the_opening_and_nothing_is_lost():
    shown = []
    for cautions in (0, 4, 30):
        results = crowded(cautions=cautions)
        opening, page = opening_of(results), render_page(results)
        assert opening.background == [("Why?", "For this reason.")]
        assert all(page.count(f"<dt>{question}") == 1 for question, _ in results.answers())
        assert page[: page.index("<nav>")].count('class="caution"') == cautions
        shown.append(len(opening.answers))
    assert shown[0] > shown[1] > shown[2] == 2


def test_a_table_is_folded_once_it_is_long():
    short, long = (render_page(crowded(rows=rows)) for rows in (12, 13))
    assert "(12 rows)" not in short and "(13 rows)</span></summary>" in long
    assert long.count("<tr>") == 14


@pytest.mark.ci
def test_a_crowded_opening_fills_one_screen_and_a_folded_table_prints(browse):
    bottom, height, sheets = browse(
        render_page(crowded(cautions=3, rows=400)),
        "document.querySelector('.answers').getBoundingClientRect().bottom",
        "document.body.scrollHeight",
    )
    assert 500 < bottom <= 800 and height < 2500 and sheets > 6


@pytest.mark.parametrize(
    ("number", "text"),
    [(0.5, "0.5000"), (0.000936, "0.000936"), (32.6348, "32.63"), (-5978.01, "−5,978.0")],
)
def test_a_number_has_the_decimals_that_suit_its_size(number, text):
    assert readable(pd.DataFrame({"estimate": [number]})).rows == [[text]]
