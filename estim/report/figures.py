"""The figures of a report: drawn as the page asks for them, and kept as files too."""

import base64
import io
import re
import warnings
from collections.abc import Collection
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from estim.display import drawing
from estim.notes import StageWords
from estim.report.plots import style

# No file holds a date, so every run writes the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 100, "metadata": {"Date": None}},
    "png": {"dpi": 300},
    "pdf": {"metadata": {"CreationDate": None}},
}
_CONTROLS = bytes(code for code in range(32) if code not in b"\t\n\r")
_AS_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))
# The title of a figure, and its image in each format.
Drawn = tuple[str, dict[str, bytes]]


class Figures:
    """Each figure is saved as SVG, and in any other `formats`."""

    def __init__(self, names: StageWords, formats: Collection[str]) -> None:
        self._names, self._formats = names, formats
        self._count = 0
        self.files: dict[str, bytes] = {}

    def picture(self, subject: Any, height: float = 2.8, **options: Any) -> str:
        """Draw a figure, and return the source of an <img>, in which an SVG can run no script."""
        title, images = _draw(subject, height, self._names, self._formats, **options)
        self._count += 1
        name = re.sub(r"[^a-z0-9]+", "-", title.lower().replace("λ", "lambda")).strip("-")[:40]
        for ending, image in images.items():
            self.files[f"figures/{self._count:02d}-{name}.{ending}"] = image
        return f"data:image/svg+xml;base64,{base64.b64encode(images['svg']).decode()}"


def _draw(
    subject: Any,
    height: float,
    names: StageWords,
    formats: Collection[str],
    by: str | None = None,
    panels: bool = False,
    **options: Any,
) -> Drawn:
    """Draw a result's plot, or the plot that `by` names."""
    images = {}
    with style.style(names), warnings.catch_warnings():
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
