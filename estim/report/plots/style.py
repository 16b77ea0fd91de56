"""The colours, and the marks that several plots share.

A drawing is a function of an axis, a result and its options, and its docstring is the help of
`plot`. It draws the result in BLUE and PALE, further series in the other COLOURS, and guides in
GREY. `user_axes` turns those into the user's colours, so series also differ by marker or dashes.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import cycle
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from estim.arrays import Floats
from estim.inference.estimates import Quantity
from estim.messages import InputError, choices
from estim.notes import BY_CODE, StageWords

# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PINK, ORANGE = COLOURS[:5]
GREY, PALE = "#555555", "#BFD7E8"
MARKERS, DASHES = "osD^vP", ("-", "--", "-.", ":")
MOST_BARS, MOST_SERIES, MOST_PANELS, PANELS_ACROSS = 20, 12, 20, 5
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
# What any figure needs, whatever its look.
_ALWAYS: dict[Any, Any] = {
    # Ticks are written in full, so nothing stands in the way of the title.
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-12, 18),
    "text.parse_math": False,  # a "$" in a user's name is a "$"
}
_LOOK: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "lines.markersize": 3,
    "legend.frameon": False,
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.fonttype": "none",  # Text stays text, which can be edited and can be in any script.
    "svg.hashsalt": "estim",  # the same page on every run
}
# A user who has changed a setting in one of these groups has a style of their own.
_STYLED = ("axes.", "font.", "grid.", "legend.", "lines.", "text.", "xtick.", "ytick.")
# How far the rows of each further plot on one axis lie from their names.
_ROW_OFFSETS = (0, 0.27, -0.27, 0.13, -0.13)
_PLOTS_OF_ROWS: WeakKeyDictionary[Axes, int] = WeakKeyDictionary()
_WORDS: ContextVar[StageWords] = ContextVar("words", default=BY_CODE)


@contextmanager
def style(words: StageWords = BY_CODE) -> Iterator[None]:
    """The look of the report's figures. `words` says how a page calls its stages."""
    token = _WORDS.set(words)
    try:
        with matplotlib.rc_context(_ALWAYS | _LOOK):
            yield
    finally:
        _WORDS.reset(token)


def settings_for_user() -> dict[Any, Any]:
    """Matplotlib's settings for `plot`: the report's look, unless the user has a style."""
    settings, defaults = matplotlib.rcParams, matplotlib.rcParamsDefault
    changed = [
        key for key in settings if key.startswith(_STYLED) and settings[key] != defaults[key]
    ]
    if not changed:
        return _ALWAYS | _LOOK
    return {key: value for key, value in _ALWAYS.items() if key not in changed}


def colours_for_user() -> list[Any]:
    """The colours of the user's style, if it sets any."""
    cycler = matplotlib.rcParams["axes.prop_cycle"]
    if cycler == matplotlib.rcParamsDefault["axes.prop_cycle"]:
        return list(COLOURS)
    return cycler.by_key().get("color", [matplotlib.rcParams["lines.color"]])


def stage_label(stage: str, with_noun: bool = False) -> str:
    """The name of a stage. A short code says little alone, and so can come `with_noun`."""
    words = _WORDS.get()
    if stage in words.labels:
        return words.labels[stage]
    return f"{words.noun} {stage}" if with_noun and len(stage) < 3 else stage


def check_kind(kind: str, kinds: Iterable[str], name: str = "kind") -> None:
    if kind not in (kinds := list(kinds)):
        raise InputError(f'There is no plot with {name} "{kind}". {choices(kind, kinds)}')


def legend_beside(ax: Axes) -> None:
    """Add a legend, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**BESIDE)


def finish(ax: Axes, title: str, xlabel: str, ylabel: str = "", **limits: Any) -> None:
    """Give a plot its title, the labels of its axes, any limits, and a legend beside it."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel or ax.get_ylabel(), **limits)
    legend_beside(ax)


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def series_styles() -> Iterator[dict[str, Any]]:
    """Yield a colour and a marker for each series in turn."""
    for colour, marker in zip(cycle(COLOURS), cycle(MARKERS)):
        yield {"color": colour, "marker": marker}


def line_styles() -> Iterator[dict[str, Any]]:
    """Yield a colour and dashes for each line in turn."""
    for colour, dashes in zip(cycle(COLOURS), cycle(DASHES)):
        yield {"color": colour, "linestyle": dashes}


def reference_line(ax: Axes, y: float, label: str | None = None) -> None:
    ax.axhline(y, color=GREY, linewidth=0.8, label=label)


def band(ax: Axes, x: ArrayLike, low: Any, high: Any, **options: Any) -> None:
    """Shade an interval along x, if there is one."""
    if np.isfinite(low).any():
        ax.fill_between(x, low, high, **{"color": BLUE, "alpha": 0.2, "linewidth": 0, **options})


def curve(ax: Axes, table: pd.DataFrame, x: str, y: str, **options: Any) -> None:
    """Plot column `y` along column `x`, in the band between its `_low` and `_high` columns."""
    band(ax, table[x], table[f"{y}_low"], table[f"{y}_high"])
    ax.plot(table[x], table[y], color=BLUE, **options)


def name_rows(ax: Axes, names: Sequence[str]) -> Floats:
    """Give each name a row, with the first on top, and return the heights at which to draw.

    Call it before drawing. If the axis has rows already, each name finds its own.
    """
    earlier = _PLOTS_OF_ROWS.get(ax, 0) if ax.has_data() else 0
    _PLOTS_OF_ROWS[ax] = earlier + 1
    rows = [text.get_text() for text in ax.get_yticklabels()] if earlier else []
    heights: list[int] = []
    for name in names:
        free = [row for row, known in enumerate(rows) if known == name and row not in heights]
        heights.append(free[0] if free else len(rows))
        if not free:
            rows.append(name)
    ax.set_yticks(range(len(rows)), rows)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    return np.array(heights, dtype=float) + _ROW_OFFSETS[earlier % len(_ROW_OFFSETS)]


def bars(ax: Axes, names: Sequence[str], values: Any, low: Any = None, high: Any = None) -> Floats:
    """Draw a bar for each name, with a line for its interval, and return their heights."""
    heights = name_rows(ax, names)
    thickness = 0.8 if _PLOTS_OF_ROWS[ax] == 1 else 0.26
    ax.barh(heights, values, thickness, color=PALE, edgecolor=BLUE, linewidth=0.6)
    if low is not None:
        ax.hlines(heights, low, high, color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    return heights


def histogram(ax: Axes, draws: ArrayLike, value: Quantity, neutral: float | None = None) -> None:
    """Plot the draws of a quantity, with its estimate and limits, and the value of no change."""
    values = np.asarray(draws, dtype=float)
    if len(values := values[np.isfinite(values)]):
        low, high = np.quantile(values, [0.001, 0.999])
        ax.hist(values, bins=50, range=(low - 1e-6, high + 1e-6), histtype="stepfilled", color=PALE)
    ax.axvline(value.estimate, color=BLUE, label="estimate")
    has_interval = np.isfinite([value.low, value.high]).any()
    ax.axvline(value.low, color=BLUE, linestyle=":", label="95% interval" if has_interval else None)
    ax.axvline(value.high, color=BLUE, linestyle=":")
    if neutral is not None:
        ax.axvline(neutral, color=GREY, linestyle="--", label="no change")
    ax.set_ylabel("draws")
    legend_beside(ax)


def rate_names(rows: pd.DataFrame) -> list[str]:
    """Name each row, as in "survival 3" or "transition 3 → 4", from the labels that it has."""
    labels = rows[["rate", "state", "to"]].astype(object).fillna("").to_numpy()
    return [
        f"{rate} {stage_label(state)}".strip() + (f" → {stage_label(to)}" if to else "")
        for rate, state, to in labels
    ]


def largest(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows that fit in a bar chart, by the size of one column."""
    rows = table.dropna(subset=column)
    return rows.sort_values(column, key=abs, ascending=False, kind="stable")[:MOST_BARS]
