"""Plots of troop sizes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.report.plots.style import COLOURS, GREY, MARKERS, PALE, band, check_kind, whole_ticks
from estim.troops.result import LAW_NAMES, TroopFits

if TYPE_CHECKING:
    from estim.troops.bide import Bide


def fits(ax: Axes, result: TroopFits, kind: str = "sizes", distribution: str | None = None) -> None:
    """Observed sizes beside the maximum-likelihood fits, or hanging from one of them."""
    check_kind(kind, ("sizes", "rootogram"))
    check_kind(distribution := distribution or result.best.distribution, LAW_NAMES, "distribution")
    table = result.expected
    width = -(-len(table) // 60)
    classes = table.groupby(table.index // width).sum()
    centres = table["size"].iloc[0] + width * classes.index + (width - 1) / 2
    laws = [name for name in LAW_NAMES if name in table]
    if kind == "rootogram" and distribution in laws:
        seen, expected = np.sqrt(classes["observed"]), np.sqrt(classes[distribution])
        ax.bar(centres, seen, 0.9 * width, expected - seen, color=PALE, label="observed")
        ax.plot(centres, expected, color=COLOURS[1], marker="o", markersize=3, label="expected")
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=f"Rootogram of the {LAW_NAMES[distribution]}", ylabel="√troops")
    else:
        ax.bar(centres, classes["observed"], 0.9 * width, color=PALE, label="observed")
        for name, colour, marker in zip(laws, COLOURS, MARKERS, strict=False):
            label = LAW_NAMES[name] + " (at its limit)" * (result.ml[name].status == "boundary")
            ax.plot(centres, classes[name], color=colour, marker=marker, markersize=3, label=label)
        ax.set(title="Troop sizes", ylabel="troops")
    pooled = f"classes of {width}; " * (width > 1)
    ax.set_xlabel(f"animals in the troop ({pooled}the last class holds all larger ones)")
    whole_ticks(ax)
    ax.legend()


def stationary(ax: Axes, model: "Bide") -> None:
    model.stationary(0)
    mean, p = model.mean_size.estimate, np.nan_to_num(model.p.estimate, nan=1)
    sizes = np.arange(int(mean + 5 * np.sqrt(mean / p)) + 3)
    ax.fill_between(sizes, model.stationary(sizes), step="mid", color=PALE, edgecolor=COLOURS[0])
    ax.set(title="Troop sizes in the long run", xlabel="animals", ylabel="chance", ylim=(0, None))
    whole_ticks(ax)


def chance_below(ax: Axes, result: TableResult) -> None:
    table = result.table.fillna({"year": 0})
    band(ax, table["year"], table["low"], table["high"])
    ax.plot(table["year"], table["estimate"], color=COLOURS[0], marker="o", markersize=3)
    ax.set(title="A troop's chance of falling below the size", xlabel="year", ylabel="chance")
    ax.set_ylim(0, None)


def pseudo_values(ax: Axes, result: Any, output: str | None = None) -> None:
    values = result.pseudo_values
    check_kind(output := output or values.columns[0], values.columns, "output")
    ax.plot(np.arange(1, len(values) + 1), values[output], "o", color=COLOURS[0], markersize=3)
    ax.axhline(values[output].mean(), color=GREY, linewidth=0.8)
    ax.set(title="Pseudo-values", xlabel=f"{values.index.name} left out", ylabel=output)
    whole_ticks(ax)
