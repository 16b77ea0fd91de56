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
from estim.report.plots import style
from estim.report.plots.style import BLUE, PALE, RED
from estim.vital_rates import VitalRates

_RADIUS, _MOST_LABELS = 0.2, 9
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 9, "linewidth": 0.9}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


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


def of_rates(ax: Axes, rates: VitalRates) -> None:
    graph(ax, rates.stack.life_cycle.stages, *(stack[0] for stack in rates.stack.matrices()))


def graph(
    ax: Axes, stages: tuple[str, ...], moves: Floats, births: Floats, values: bool = True
) -> None:
    few = len(stages) <= _MOST_LABELS
    for at, stage in enumerate(map(style.stage_label, stages)):
        ax.add_patch(Circle((at, 0), _RADIUS, color=PALE, zorder=3))
        name = textwrap.fill(textwrap.shorten(stage, 24, placeholder="…") or stage[:9], 9)
        ax.text(at, 0, name, fontsize=8 if few else 6, zorder=4, **_CENTRED)
    heights = [-0.3, 0.3]
    for cells, side, colour, dashes, label in (
        (moves, -1, BLUE, "-", "survives and moves"),
        (births, 1, RED, "--", "daughters"),
    ):
        for to, origin in np.argwhere(cells > 0):
            points = _arrow(origin, to, side)
            path = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3])
            ax.add_patch(FancyArrowPatch(path=path, color=colour, linestyle=dashes, **_ARROW))
            x, y = np.array([1, 3, 3, 1]) @ points / 8  # the midpoint of a cubic Bézier curve
            heights.append(y)
            if values and few:
                box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
                value = f"{cells[to, origin]:.3g}"
                ax.text(x, y or 0.08, value, color=colour, fontsize=7.5, bbox=box, **_CENTRED)
        ax.plot([], [], dashes, color=colour, label=label)
    # The limits give way to keep the circles round, so the legend stays where the layout puts it.
    ax.update_datalim([(-0.5, min(heights) - 0.1), (len(stages) - 0.5, max(heights) + 0.1)])
    ax.margins(0)
    ax.set(title="The life cycle", aspect=1, adjustable="datalim")
    ax.set_axis_off()
    style.legend_beside(ax)


def _arrow(origin: int, to: int, side: int) -> Floats:
    """The control points of an arrow. Only the move to the next stage is straight."""
    if to == origin + 1 and side < 0:
        return np.linspace((origin + _RADIUS, 0), (to - _RADIUS, 0), 4)
    if to == origin:
        loop = np.array([(-0.07, 0.19), (-0.3, 0.6), (0.3, 0.6), (0.07, 0.19)])
        return loop * (1, side) + (origin, 0)
    way, gap = np.sign(to - origin), abs(to - origin)
    start = origin + 0.14 * way
    end = to - 0.14 * way
    height = 0.22 + (0.26 if way < 0 else 0.36) * gap**0.8
    points = [(start, 0.14), (start + 0.2 * way, height), (end - 0.2 * way, height), (end, 0.14)]
    return np.array(points) * (1, side)
