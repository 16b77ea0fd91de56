"""The life-cycle graph: stages in a row, moves below and between them, and births above."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from estim.arrays import Floats
from estim.lifecycle import LifeCycle
from estim.messages import InputError
from estim.report.plots.style import COLOURS, PALE, legend_beside

_RADIUS, _MOST_LABELS = 0.2, 9


def of_cycle(ax: Axes, cycle: LifeCycle) -> None:
    if not cycle.stages:
        raise InputError(
            "This life cycle takes its stages from the data. Declare moves to plot it."
        )
    moves = cycle.allowed().T.astype(float)
    births = 0 * moves
    for into, parent, on_entering in cycle.birth_table:
        births[into] += moves[parent] if on_entering else np.eye(len(moves))[parent]
    graph(ax, cycle.stages, moves, births, values=False)


def of_rates(ax: Axes, rates: Any) -> None:
    graph(ax, rates.stack.life_cycle.stages, *(own[0] for own in rates.stack.matrices()))


def graph(
    ax: Axes, stages: tuple[str, ...], moves: Floats, births: Floats, values: bool = True
) -> None:
    few = len(stages) <= _MOST_LABELS
    for at, stage in enumerate(stages):
        ax.add_patch(Circle((at, 0), _RADIUS, color=PALE, zorder=3))
        name = textwrap.fill(textwrap.shorten(stage, 24, placeholder="…") or stage[:9], 9)
        ax.text(at, 0, name, ha="center", va="center", fontsize=8 if few else 6, zorder=4)
    heights = [-0.3, 0.3]
    for cells, side, colour, dashes, label in (
        (moves, -1, COLOURS[0], "-", "survives and moves"),
        (births, 1, COLOURS[1], "--", "daughters"),
    ):
        for to, origin in np.argwhere(cells > 0):
            points = _curve(origin, to, side)
            path = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3])
            ax.add_patch(
                FancyArrowPatch(
                    path=path,
                    arrowstyle="-|>",
                    mutation_scale=9,
                    color=colour,
                    linestyle=dashes,
                    linewidth=0.9,
                )
            )
            x, y = np.array([1, 3, 3, 1]) @ points / 8
            heights.append(y)
            if values and few:
                box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
                ax.text(
                    x,
                    y + 0.08 * (y == 0),
                    f"{cells[to, origin]:.3g}",
                    color=colour,
                    ha="center",
                    va="center",
                    fontsize=7.5,
                    bbox=box,
                )
        ax.plot([], [], dashes, color=colour, label=label)
    ax.set(
        title="The life cycle",
        xlim=(-0.5, len(stages) - 0.5),
        ylim=(min(heights) - 0.1, max(heights) + 0.1),
        aspect=1,
    )
    ax.set_axis_off()
    legend_beside(ax)


def _curve(origin: int, to: int, side: int) -> Floats:
    """The control points of an arrow. Only the move to the next stage is straight."""
    if to == origin + 1 and side < 0:
        return np.linspace((origin + _RADIUS, 0), (to - _RADIUS, 0), 4)
    way, gap = np.sign(to - origin), abs(to - origin)
    if not gap:
        return np.array([(-0.07, 0.19), (-0.3, 0.6), (0.3, 0.6), (0.07, 0.19)]) * (1, side) + (
            origin,
            0,
        )
    start = origin + 0.14 * way
    end = to - 0.14 * way
    height = 0.22 + (0.26 if way < 0 else 0.36) * gap**0.8
    points = [(start, 0.14), (start + 0.2 * way, height), (end - 0.2 * way, height), (end, 0.14)]
    return np.array(points) * (1, side)
