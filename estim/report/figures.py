"""The figures of a page. Each is drawn when a template asks for it, and is also kept as a file."""

import base64
import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from estim.display import drawing
from estim.notes import StageWords
from estim.report.plots import recapture, style

# No file holds a date, so every run writes the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 100, "metadata": {"Date": None}},
    "png": {"dpi": 300},
    "pdf": {"metadata": {"CreationDate": None}},
}
_CONTROLS = bytes(code for code in range(32) if code not in b"\t\n\r")
_AS_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))


class Figures:
    """`files` holds those drawn so far by their names, as SVG and in any other `formats`."""

    def __init__(self, words: StageWords, formats: Collection[str]) -> None:
        self._words, self._formats = words, formats
        self.files: dict[str, bytes] = {}
        self._drawn: dict[Any, tuple[str, Any, Any]] = {}

    @contextmanager
    def for_templates(self) -> Iterator[dict[str, Any]]:
        """The names with which a page asks for its figures, while their style is in force."""
        with style.style(self._words):
            yield {"has_figures": True, "picture": self.picture, "plots": recapture}

    def picture(
        self,
        description: str,
        subject: Any,
        height: float = 2.8,
        bars: pd.DataFrame | None = None,
        **options: Any,
    ) -> Markup:
        """An <img>, in which an SVG can run no script. Its `height` is in inches, or else follows
        from the rows that it draws as `bars`. One that the page shows twice is drawn once."""
        if bars is not None:
            height = 0.9 + 0.22 * min(len(bars), style.MOST_BARS)
        key = id(subject), height, *((name, id(value)) for name, value in options.items())
        if key not in self._drawn:
            title, images = _draw(subject, height, self._formats, **options)
            name = re.sub(r"[^a-z0-9]+", "-", title.lower().replace("λ", "lambda")).strip("-")[:40]
            stem = f"figures/{len(self._drawn) + 1:02d}-{name}"
            self.files |= {f"{stem}.{ending}": image for ending, image in images.items()}
            source = f"data:image/svg+xml;base64,{base64.b64encode(images['svg']).decode()}"
            self._drawn[key] = source, subject, options  # While these are kept, none has their id.
        return Markup('<img alt="{}" src="{}">').format(description, self._drawn[key][0])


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
