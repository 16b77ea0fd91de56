"""The margins of the report's figures, from the widths of their texts.

Matplotlib's own layout measures every artist several times, which takes as long as the drawing.
"""

from collections.abc import Iterable
from functools import cache

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from estim.report.plots.style import BESIDE

# In points: a line of text, the space beside it, a tick with its pad, and a legend's own parts.
_LINE, _GAP, _TICK, _KEY = 10.0, 4.0, 7.0, 40.0
# The share of the width that is left to the plot, however long its labels are.
_NARROWEST = 0.2


def fit_margins(figure: Figure) -> None:
    """For one plot, or a grid of panels that share their vertical axis."""
    first, (width, height) = figure.axes[0], 72 * figure.get_size_inches()
    grid = first.get_gridspec()
    rows = grid.nrows if grid else 1
    top = _LINE + 2 * _GAP
    below = (_TICK + _LINE) * first.axison + _GAP
    bottom = below + (_LINE + _GAP) * bool(first.get_xlabel() or figure.get_supxlabel())
    each = (height - top - bottom - (rows - 1) * (top + below)) / rows
    figure.subplots_adjust(
        top=1 - top / height, bottom=bottom / height, hspace=(top + below) / each
    )
    # The height of the plot settles its ticks, and these its left margin.
    ticks = (_TICK + _widest(_tick_labels(first))) * first.axison
    left = ticks + _GAP + (_LINE + _GAP) * bool(first.get_ylabel())
    right = max(_legend_width(first), 2 * _LINE)
    whole = max(width, (left + right) / (1 - _NARROWEST))
    figure.subplots_adjust(left=left / whole, right=1 - right / whole, wspace=0.12)
    for ax in figure.axes:
        box = ax.get_position(original=True)
        ax.xaxis.set_label_coords(0.5, -below / (box.height * height))
        ax.yaxis.set_label_coords(-(ticks + _GAP) / (box.width * width), 0.5)


def _tick_labels(ax: Axes) -> list[str]:
    places, (low, high) = ax.yaxis.get_majorticklocs(), sorted(ax.get_ylim())
    labels = ax.yaxis.get_major_formatter().format_ticks(list(places))
    return [label for label, place in zip(labels, places, strict=True) if low <= place <= high]


def _legend_width(ax: Axes) -> float:
    """The room for a legend that stands beside the plot."""
    legend = ax.get_legend()
    if legend is None or legend.get_gid() != BESIDE:
        return 0.0
    return _KEY + _widest(text.get_text() for text in legend.get_texts())


def _widest(texts: Iterable[str]) -> float:
    return max((_width(line) for text in texts for line in text.splitlines()), default=0.0)


@cache
def _width(text: str) -> float:
    return text_to_path.get_text_width_height_descent(text, FontProperties(), ismath=False)[0]
