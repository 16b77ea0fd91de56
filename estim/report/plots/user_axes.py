"""What `plot` adds to every drawing: the user's colour, label, legend and style, and overlays.

A drawing knows nothing of these. It draws as for the report, in the colours of `style`, and what it
has added to the axis is changed afterwards.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, QuadMesh
from matplotlib.colors import is_color_like, to_hex, to_rgb, to_rgba, to_rgba_array
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.text import Text

from estim.messages import InputError, choices
from estim.report.plots import style

Rgba = tuple[float, float, float, float]
# The properties that hold the colours of each kind of artist.
_PAINTED = {
    Line2D: ("color", "markerfacecolor", "markeredgecolor"),
    Collection: ("facecolor", "edgecolor"),
    Patch: ("facecolor", "edgecolor"),
    Text: ("color",),
}
_TITLE_PLACES: tuple[Any, ...] = ("left", "center", "right")
_PALE_OPACITY, _BAR_OPACITY, _GREY_OPACITY = 0.3, 0.55, 0.67


class _Name(Line2D):
    """The entry of a legend that gives the `label` of one result, in its colour."""


def plot(
    draw: Callable[..., None],
    result: Any,
    ax: Axes | None,
    color: Any,
    label: str | None,
    legend: bool | str,
    options: dict[str, Any],
) -> Axes:
    """Call `draw(ax, result, **options)`, on a new figure if there is no axis."""
    _check(draw, ax, color, legend, options)
    # A notebook's back end sets itself up on first use, and leaving the style would undo that.
    figure = None if ax else pyplot.figure(layout="constrained")
    with matplotlib.rc_context(style.settings_for_user()):
        if ax is None:
            assert figure is not None
            ax = figure.add_subplot()
        before = _Before(ax)
        try:
            draw(ax, result, **options)
        except InputError:
            if figure:
                pyplot.close(figure)
            raise
        before.restore()
        added = [artist for artist in _artists(ax) if artist not in before.artists]
        palette = _palette(color, label is not None, before.artists)
        _repaint(added, _replacements(palette, ax))
        if before.artists:
            _see_through(added)
        if label is not None:
            _add_name(ax, str(label), palette[0], added, before.labels)
        _place_legend(ax, legend, before.legend)
    return ax


def _check(draw: Callable[..., None], ax: Any, color: Any, legend: Any, options: Any) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is {ax!r:.60}. Give one Matplotlib axis, and options by name.")
    is_list = isinstance(color, list | tuple) and color and all(map(is_color_like, color))
    if not (color is None or is_color_like(color) or is_list):
        raise InputError(f'color is {color!r:.60}. Give a colour, such as "teal", or a list.')
    if isinstance(legend, str) and legend not in Legend.codes:
        raise InputError(f'legend is "{legend}". {choices(legend, Legend.codes)}')
    known = [*list(inspect.signature(draw).parameters)[2:], "color", "label", "legend"]
    for name in options:
        if name not in known:
            raise InputError(f'This plot has no option "{name}". {choices(name, known)}')


class _Before:
    """What an axis holds before a drawing, which sets limits and titles as if it were alone."""

    def __init__(self, ax: Axes) -> None:
        self._ax, self.legend = ax, ax.get_legend()
        self.artists = set(_artists(ax))
        self.labels = set(ax.get_legend_handles_labels()[1])
        self._titles = {place: ax.get_title(place) for place in _TITLE_PLACES}
        self._axis_labels = {axis: axis.get_label_text() for axis in (ax.xaxis, ax.yaxis)}
        self._limits = {}
        for name, shared in (("x", ax.get_shared_x_axes()), ("y", ax.get_shared_y_axes())):
            if any(other.has_data() for other in shared.get_siblings(ax)):
                self._limits[name] = getattr(ax, f"get_{name}lim")()
                getattr(ax, f"set_autoscale{name}_on")(True)

    def restore(self) -> None:
        """Put back any words, and widen the limits to show both the old and the new."""
        ax = self._ax
        if any(self._titles.values()):
            for place, title in self._titles.items():
                if ax.get_title(place) != title:
                    ax.set_title(title, loc=place)
        for axis, text in self._axis_labels.items():
            if text:
                axis.set_label_text(text)
        for name, old in self._limits.items():
            new = getattr(ax, f"get_{name}lim")()
            widest = min(*old, *new), max(*old, *new)
            getattr(ax, f"set_{name}lim")(widest if new[0] < new[1] else widest[::-1], auto=None)


def _artists(ax: Axes) -> list[Artist]:
    """The marks on an axis, without the meshes, whose colours stand for values."""
    marks: list[Artist] = [*ax.lines, *ax.collections, *ax.patches, *ax.texts]
    return [mark for mark in marks if not isinstance(mark, QuadMesh)]


def _properties(artist: Artist) -> tuple[str, ...]:
    return next((names for kind, names in _PAINTED.items() if isinstance(artist, kind)), ())


def _palette(color: Any, is_named: bool, earlier: Iterable[Artist]) -> list[Any]:
    """The colours of a result. By default, those that are not yet on the axis come first. A result
    with a label has one colour, by which the legend names it."""
    if color is not None:
        return [color] if is_color_like(color) else list(color)
    used: set[str] = set()
    for artist in earlier:
        for name in _properties(artist):
            used.update(map(to_hex, to_rgba_array(getattr(artist, f"get_{name}")())))
    colours = sorted(style.colours_for_user(), key=lambda colour: to_hex(colour) in used)
    return colours[:1] if is_named else colours


def _replacements(palette: Sequence[Any], ax: Axes) -> dict[str, Rgba]:
    """What each colour of a drawing becomes. Fills are see-through, so as to hide nothing."""
    ink = to_rgb(matplotlib.rcParams["text.color"])
    paper = np.array(to_rgb(ax.get_facecolor()))
    red, green, blue = _GREY_OPACITY * np.array(ink) + (1 - _GREY_OPACITY) * paper
    new = {old: to_rgba(colour) for old, colour in zip(style.COLOURS, cycle(palette))}
    new[style.PALE] = to_rgba(palette[0], _PALE_OPACITY)
    new[style.GREY] = to_rgba((red, green, blue))
    new["black"] = to_rgba(palette[0] if len(palette) == 1 else ink)
    return {to_hex(old): colour for old, colour in new.items()}


def _repaint(artists: Iterable[Artist], replacements: dict[str, Rgba]) -> None:
    for artist in artists:
        # All are read first, since a marker's colours follow that of its line until they are set.
        old = {name: getattr(artist, f"get_{name}")() for name in _properties(artist)}
        for name, value in old.items():
            colours = to_rgba_array(value).copy()
            for colour in colours:
                if colour[3] and (new := replacements.get(to_hex(colour))):
                    colour[:] = *new[:3], new[3] * colour[3]
            if not np.array_equal(colours, to_rgba_array(value)):
                is_many = isinstance(artist, Collection)
                getattr(artist, f"set_{name}")(colours if is_many else tuple(colours[0].tolist()))


def _see_through(artists: Iterable[Artist]) -> None:
    """Solid bars would hide those of an earlier plot."""
    for artist in artists:
        if isinstance(artist, Rectangle) and to_rgba(artist.get_facecolor())[3] == 1:
            artist.set_alpha(_BAR_OPACITY)


def _add_name(ax: Axes, label: str, colour: Any, added: list[Artist], said: set[str]) -> None:
    """Name a result in the legend. What its marks mean is left out if it is `said` already."""
    bars: list[Any] = [each for each in ax.containers if set(each.get_children()) <= set(added)]
    for marks in (*added, *bars):
        if marks.get_label() in said:
            marks.set_label(f"_{marks.get_label()}")
    ax.add_line(_Name([], [], color=to_rgba(colour), linewidth=3, label=label))


def _place_legend(ax: Axes, legend: bool | str, earlier: Legend | None) -> None:
    """The names of the results come first. If there are several, the marks are explained once, in
    grey. By default a legend lies beside the axis, if the figure will make room for it."""
    handles, labels = ax.get_legend_handles_labels()
    is_name = [isinstance(handle, _Name) for handle in handles]
    if not legend or not handles:
        ax.legend_ = earlier
        return
    if ax.get_legend() is None and not any(is_name) and legend is True:
        return  # The drawing needs none.
    place: dict[str, Any] = {}
    if isinstance(legend, str):
        place = {"loc": legend}
    elif ax.figure.get_layout_engine() and matplotlib.rcParams["legend.loc"] == "best":
        place = style.BESIDE
    order = sorted(range(len(handles)), key=lambda number: not is_name[number])
    made = ax.legend([handles[n] for n in order], [labels[n] for n in order], **place)
    names = sum(is_name)
    for text in made.get_texts()[:names]:
        text.set_parse_math(True)
    if names > 1:
        grey = _replacements([style.GREY], ax)[to_hex(style.GREY)]
        own = {to_hex(handles[number].get_color()): grey for number in order[:names]}  # type: ignore[attr-defined]
        _repaint(filter(None, made.legend_handles[names:]), own)
