"""Plots of a growth rate, of what it depends on, and of the life cycle behind it."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.growth.mean import Growth
from estim.forecast.growth.stochastic import StochasticGrowth
from estim.inference.estimates import Quantity
from estim.inference.propagation import Propagated
from estim.life_history.ages import AgeSchedule
from estim.lifecycle import LifeCycle
from estim.messages import InputError
from estim.report.plots import style
from estim.report.plots.style import BLUE, PALE, RED
from estim.vital_rates import VitalRates

_RADIUS, _MOST_LABELS = 0.2, 9
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 9, "linewidth": 0.9}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def of_cycle(ax: Axes, cycle: LifeCycle) -> None:
    """The life-cycle graph."""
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
    """The life-cycle graph, with the cells of the matrix on its arrows."""
    graph(ax, rates.stack.life_cycle.stages, *(stack[0] for stack in rates.stack.matrices()))


def of_life_table(ax: Axes, schedule: AgeSchedule, kind: str = "life_cycle") -> None:
    """A life table. `kind` is "life_cycle", "survivorship" or "births", the last two by age."""
    style.check_kind(kind, ("life_cycle", "survivorship", "births"))
    if kind == "life_cycle":
        of_rates(ax, schedule)
        return
    table = schedule.summary()
    ax.plot(table["age"], table[kind], color=BLUE, marker="o", clip_on=False)
    if kind == "survivorship":
        style.finish(ax, "Survivorship", "age", "share that reach the age", ylim=(0, 1.02))
    else:
        style.finish(ax, "Births by age", "age", "daughters in one step", ylim=(0, None))
    style.whole_ticks(ax)


def graph(
    ax: Axes, stages: tuple[str, ...], moves: Floats, births: Floats, values: bool = True
) -> None:
    """The life-cycle graph: stages in a row, moves below and between them, and births above."""
    few = len(stages) <= _MOST_LABELS
    for at, stage in enumerate(map(style.stage_label, stages)):
        ax.add_patch(Circle((at, 0), _RADIUS, color=PALE, zorder=3))
        words = textwrap.shorten(stage.replace("_", " "), 24, placeholder="…")
        name = textwrap.fill(words or stage[:9], 9)
        ax.text(at, 0, name, fontsize="small" if few else "x-small", zorder=4, **_CENTRED)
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
                box = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.6}
                value = f"{cells[to, origin]:.3g}"
                ax.text(x, y or 0.08, value, color=colour, fontsize="small", bbox=box, **_CENTRED)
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


def constant(ax: Axes, growth: Growth, kind: str | None = None) -> None:
    """Growth under constant rates.

    `kind` is "draws" of λ, the default if there are any; its "elasticities"; or the "life_cycle".
    """
    kind = kind or ("draws" if len(growth.draws) else "elasticities")
    style.check_kind(kind, ("draws", "elasticities", "life_cycle"))
    if kind == "life_cycle":
        graph(ax, tuple(growth.matrix.columns), *growth.survivors_and_births())
    elif kind == "elasticities":
        _elasticities(ax, growth.sensitivities, "λ")
    else:
        style.histogram(ax, growth.draws["lambda"], growth.lambda_, 1)
        ax.set(title="Uncertainty in λ", xlabel=f"λ per {growth.time_unit}")


def stochastic(ax: Axes, growth: StochasticGrowth, kind: str | None = None) -> None:
    """Growth in a varying environment.

    `kind` is "draws" of log λs, the default if there are any; "elasticities"; or "sensitivities".
    """
    kind = kind or ("draws" if len(growth.draws) else "elasticities")
    style.check_kind(kind, ("draws", "elasticities", "sensitivities"))
    if kind == "elasticities":
        _elasticities(ax, growth.sensitivities, "λs")
    elif kind == "sensitivities":
        _rate_bars(ax, growth.sensitivities, "sensitivity")
        ax.set(title="Sensitivity of λs", xlabel="change in λs for a unit change in the rate")
    else:
        style.histogram(ax, growth.draws["log_stochastic_lambda"], growth.log_stochastic_lambda, 0)
        ax.set(title="Uncertainty in log λs", xlabel=f"log λs per {growth.time_unit}")


def contributions(ax: Axes, result: TableResult) -> None:
    """Each rate's contribution to the difference in λ."""
    table = result.table
    _rate_bars(ax, table[table["first"] != table["second"]], "contribution")
    ax.set(title="Life-table response", xlabel="contribution to the difference in λ")


def propagated(ax: Axes, result: Propagated, output: str | None = None) -> None:
    """The draws of one `output` of the function, by default the first."""
    table = result.table.set_index("output")
    style.check_kind(output := output or table.index[0], table.index, "output")
    value = Quantity(*table[["estimate", "se", "low", "high"]].loc[output])
    style.histogram(ax, result.draws[output], value)
    ax.set_xlabel(output)


def _elasticities(ax: Axes, table: pd.DataFrame, symbol: str) -> None:
    _rate_bars(ax, table, "elasticity")
    ax.set_title(f"Elasticity of {symbol}")
    ax.set_xlabel(f"% change in {symbol} for a 1% change in the rate")


def _rate_bars(ax: Axes, table: pd.DataFrame, column: str) -> None:
    rows = style.largest(table, column)
    limits = rows[f"{column}_low"], rows[f"{column}_high"]
    style.bars(ax, style.rate_names(rows), rows[column], *limits)
