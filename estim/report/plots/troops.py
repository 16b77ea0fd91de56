"""Plots of troop sizes."""

import math

import numpy as np
from matplotlib.axes import Axes

from estim.data.troop_sizes import TroopSizes
from estim.display import TableResult
from estim.inference.jackknife import Jackknife
from estim.report.plots import style
from estim.report.plots.style import BLUE, PALE, RED
from estim.troops.bide import Bide
from estim.troops.result import LAW_NAMES, TroopFits


def troop_sizes(ax: Axes, troops: TroopSizes) -> None:
    """The number of troops of each size."""
    ax.bar(troops.sizes, troops.frequencies, color=BLUE)
    ax.set(title="Troop sizes", xlabel="animals in the troop", ylabel="troops")
    style.whole_ticks(ax)


def fits(ax: Axes, result: TroopFits, kind: str = "sizes", distribution: str | None = None) -> None:
    """The observed sizes and the maximum-likelihood fits.

    `kind` is "sizes", or "rootogram" to hang them from one `distribution`, by default the best.
    """
    style.check_kind(kind, ("sizes", "rootogram"))
    distribution = distribution or result.best.distribution
    style.check_kind(distribution, LAW_NAMES, "distribution")
    table = result.expected
    width = math.ceil(len(table) / 60)
    classes = table.groupby(table.index // width).sum()
    centres = table["size"].iloc[0] + width * classes.index + (width - 1) / 2
    laws = [name for name in LAW_NAMES if name in table]
    if kind == "rootogram" and distribution in laws:
        seen, expected = np.sqrt(classes["observed"]), np.sqrt(classes[distribution])
        ax.bar(centres, seen, 0.9 * width, expected - seen, color=PALE, label="observed")
        ax.plot(centres, expected, color=RED, marker="o", label="expected")
        style.reference_line(ax, 0)
        ax.set(title=f"Rootogram of the {LAW_NAMES[distribution]}", ylabel="√troops")
    else:
        ax.bar(centres, classes["observed"], 0.9 * width, color=PALE, label="observed")
        for name, marks in zip(laws, style.series_styles(), strict=False):
            limit = " (at its limit)" if result.ml[name].status == "boundary" else ""
            ax.plot(centres, classes[name], label=LAW_NAMES[name] + limit, **marks)
        ax.set(title="Troop sizes", ylabel="troops")
    pooled = f"classes of {width}; " if width > 1 else ""
    ax.set_xlabel(f"animals in the troop ({pooled}the last class holds all larger ones)")
    style.whole_ticks(ax)
    ax.legend()


def stationary(ax: Axes, model: Bide) -> None:
    """The distribution of troop sizes in the long run."""
    model.stationary(0)  # This refuses a model that has no stationary distribution.
    mean, p = model.mean_size.estimate, np.nan_to_num(model.p.estimate, nan=1)
    sizes = np.arange(int(mean + 5 * np.sqrt(mean / p)) + 3)
    ax.fill_between(sizes, model.stationary(sizes), step="mid", color=PALE, edgecolor=BLUE)
    ax.set(title="Troop sizes in the long run", xlabel="animals", ylabel="chance", ylim=(0, None))
    style.whole_ticks(ax)


def chance_below(ax: Axes, result: TableResult) -> None:
    """A troop's chance of falling below the size, by year."""
    table = result.table.fillna({"year": 0})
    style.band(ax, table["year"], table["low"], table["high"])
    ax.plot(table["year"], table["estimate"], color=BLUE, marker="o")
    ax.set(title="A troop's chance of falling below the size", xlabel="year", ylabel="chance")
    ax.set_ylim(0, None)
    style.whole_ticks(ax)


def pseudo_values(ax: Axes, result: Jackknife, output: str | None = None) -> None:
    """The pseudo-values of one `output`, by default the first."""
    values = result.pseudo_values
    style.check_kind(output := output or values.columns[0], values.columns, "output")
    ax.plot(np.arange(1, len(values) + 1), values[output], "o", color=BLUE)
    style.reference_line(ax, values[output].mean())
    ax.set(title="Pseudo-values", xlabel=f"{values.index.name} left out", ylabel=output)
    style.whole_ticks(ax)
