"""report.html: one self-contained page, filled in by the templates of the sections."""

from collections.abc import Collection, Iterable
from functools import partial

import jinja2
import pandas as pd
from markupsafe import Markup

from estim.notes import Caution, StageWords, worded
from estim.report.figures import Figures
from estim.report.plots import recapture, style
from estim.report.results import Results
from estim.report.section import Section
from estim.report.tables import readable, with_stage_names

_MOST_ROWS, _MOST_COLUMNS = 400, 100


def render_page(results: Results, formats: Collection[str]) -> tuple[str, dict[str, bytes]]:
    """The page, and the files of its figures: as SVG, and in any other `formats`."""
    words = results.stage_words
    figures = Figures(words, formats)
    chapters: dict[str, str] = {}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("estim.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=partial(worded, words=words),  # Any phrase that a template shows is worded here.
    )

    def place(name: str, sections: Iterable[Section] = results.sections) -> Markup:
        """What the sections show at one place of the page."""
        shown = []
        for section in sections:
            macros = environment.get_template(f"sections/{section.template}").module
            if hasattr(macros, name):
                shown.append(getattr(macros, name)(section))
        return Markup().join(shown)

    def chapter(name: str, title: str) -> Markup:
        """A heading, which is also listed among the links at the top."""
        chapters[name] = title
        return Markup('<h2 id="{}">{}</h2>').format(name, title)

    assumed: dict[str, list[str]] = {}
    for assumption in results.assumptions:
        assumed.setdefault(assumption.topic, []).append(assumption.text)
    environment.tests.update(caution=lambda note: isinstance(note, Caution), nan=pd.isna)
    environment.filters["say"] = results.say
    environment.globals.update(
        results=results,
        words=words,
        place=place,
        chapter=chapter,
        picture=figures.picture,
        plots=recapture,
        bar_height=_bar_height,
        readable=readable,
        table_start=partial(_table_start, words),
        as_counted=_as_counted,
    )
    outline = environment.get_template("report.html.jinja")
    with style.style(words):  # The templates name the series of some plots.
        return outline.render(assumed=assumed, chapters=chapters), figures.files


def _table_start(words: StageWords, table: pd.DataFrame, rename: bool) -> pd.DataFrame:
    return with_stage_names(table.iloc[:_MOST_ROWS, :_MOST_COLUMNS], words, rename)


def _bar_height(rows: pd.DataFrame) -> float:
    """The height in inches of a figure with a bar for each row."""
    return 0.9 + 0.22 * min(len(rows), style.MOST_BARS)


def _as_counted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of risks whose `decline` counts animals. On the page that word is the quota's."""
    renamed = {"decline": "fewer_animals"}
    if "quantity" in table:
        return table.replace({"quantity": renamed})
    return table.rename(columns=renamed)
