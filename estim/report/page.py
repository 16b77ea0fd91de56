"""report.html: one self-contained page, filled in by the templates of the sections.

The templates ask for the figures, which are drawn as they come and also kept as files.
"""

import base64
import io
import re
import warnings
from collections.abc import Collection, Iterable
from functools import partial
from itertools import count, groupby
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from estim.display import drawing
from estim.notes import Caution, StageWords, joined, worded
from estim.report.plots import recapture, style
from estim.report.results import Results
from estim.report.section import Section
from estim.report.tables import readable, with_limits, with_stage_names

_MOST_ROWS, _MOST_COLUMNS = 400, 100
# No file holds a date, so every run writes the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 100, "metadata": {"Date": None}},
    "png": {"dpi": 300},
    "pdf": {"metadata": {"CreationDate": None}},
}
_CONTROLS = bytes(code for code in range(32) if code not in b"\t\n\r")
_AS_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))


def render_page(results: Results, formats: Collection[str]) -> tuple[str, dict[str, bytes]]:
    """The page, and the files of its figures: as SVG, and in any other `formats`."""
    words = results.stage_words
    files: dict[str, bytes] = {}
    numbers = count(1)
    chapters: dict[str, str] = {}
    drawn: dict[Any, tuple[str, Any, Any]] = {}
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

    def picture(subject: Any, height: float = 2.8, **options: Any) -> str:
        """Draw a figure, and return the source of an <img>, in which an SVG can run no script.
        One that the page shows twice is drawn once."""
        key = id(subject), height, *((name, id(value)) for name, value in options.items())
        if key in drawn:
            return drawn[key][0]
        title, images = _draw(subject, height, formats, **options)
        name = re.sub(r"[^a-z0-9]+", "-", title.lower().replace("λ", "lambda")).strip("-")[:40]
        stem = f"figures/{next(numbers):02d}-{name}"
        files.update({f"{stem}.{ending}": image for ending, image in images.items()})
        source = f"data:image/svg+xml;base64,{base64.b64encode(images['svg']).decode()}"
        drawn[key] = source, subject, options  # While these are kept, no other has their id.
        return source

    by_topic = groupby(results.assumptions, key=lambda assumption: assumption.topic)
    assumed = {topic: joined(each.text for each in some) for topic, some in by_topic}
    environment.tests.update(caution=lambda note: isinstance(note, Caution), nan=pd.isna)
    environment.globals.update(
        results=results,
        words=words,
        place=place,
        chapter=chapter,
        picture=picture,
        plots=recapture,
        bar_height=_bar_height,
        readable=readable,
        with_limits=with_limits,
        table_start=partial(_table_start, words),
        as_counted=_as_counted,
    )
    outline = environment.get_template("report.html.jinja")
    with style.style(words):
        return outline.render(assumed=assumed, chapters=chapters), files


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


def _draw(
    subject: Any,
    height: float,
    formats: Collection[str],
    by: str | None = None,
    panels: bool = False,
    **options: Any,
) -> tuple[str, dict[str, bytes]]:
    """Draw a result's plot, or the plot that `by` names. Return its title and an image in each
    format. A plot of `panels` makes its own axes."""
    images = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("error", "Tight layout not applied")
        figure = Figure(figsize=(7.5, height), dpi=72)
        FigureCanvasSVG(figure)
        draw = drawing(by or subject.drawn_by)
        draw(figure if panels else figure.add_subplot(), subject, **options)
        for axes in figure.axes:
            _spare_measuring(axes)
        # A figure that keeps a layout engine is drawn twice when saved, so this one runs apart.
        # Without a `rect`, it measures the labels only once.
        try:
            TightLayoutEngine(rect=None).execute(figure)  # type: ignore[arg-type]
            bounds = None
        except UserWarning:  # The labels leave no room for the plot, so the image grows instead.
            bounds = "tight"
        for ending in dict.fromkeys(["svg", *formats]):
            stream = io.BytesIO()
            figure.savefig(stream, format=ending, bbox_inches=bounds, **_SAVING[ending])
            images[ending] = stream.getvalue()
    first = figure.axes[0]
    title = f"{first.get_ylabel()} along a covariate" if panels else first.get_title("left")
    # A label can hold control characters, which XML forbids.
    images["svg"] = re.sub(rb"\xef\xbf[\xbe\xbf]", b" ", images["svg"].translate(_AS_SPACES))
    return title, images


def _spare_measuring(axes: Axes) -> None:
    """The frame lies within the labels, and an axis without a label needs no place for one."""
    for spine in axes.spines.values():
        spine.set_in_layout(False)
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)
