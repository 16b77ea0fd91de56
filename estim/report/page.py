"""report.html: one self-contained page, filled in by the templates of the sections."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from estim.messages import counted
from estim.notes import Caution, StageWords, worded
from estim.report.cautions import findings_of
from estim.report.opening import opening_of
from estim.report.results import Results
from estim.report.section import Section
from estim.report.tables import in_whole_animals, readable, with_limits, with_stage_names

_MOST_ROWS, _MOST_COLUMNS = 400, 100
_NO_FIGURES = {"has_figures": False, "picture": lambda *_, **__: ""}


def render_page(results: Results, figures: Mapping[str, Any] = _NO_FIGURES) -> str:
    """`figures` are the names with which the templates ask for their figures."""
    words = results.stage_words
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

    environment.tests.update(caution=lambda note: isinstance(note, Caution), nan=pd.isna)
    environment.globals.update(
        figures,
        results=results,
        words=words,
        place=place,
        chapter=chapter,
        counted=counted,
        findings_of=findings_of,
        readable=readable,
        with_limits=with_limits,
        in_whole_animals=in_whole_animals,
        table_start=partial(_table_start, words),
        as_counted=_as_counted,
    )
    outline = environment.get_template("report.html.jinja")
    return outline.render(opening=opening_of(results), chapters=chapters)


def _table_start(words: StageWords, table: pd.DataFrame, rename: bool) -> pd.DataFrame:
    return with_stage_names(table.iloc[:_MOST_ROWS, :_MOST_COLUMNS], words, rename)


def _as_counted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of risks whose `decline` counts animals. On the page that word is the quota's."""
    renamed = {"decline": "fewer_animals"}
    if "quantity" in table:
        return table.replace({"quantity": renamed})
    return table.rename(columns=renamed)
