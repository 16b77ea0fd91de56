"""Plots of the limits and the places of a population."""

from matplotlib.axes import Axes

from estim.display import TableResult
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.management.equilibrium import Equilibrium
from estim.report.plots import style
from estim.report.plots.style import GREEN, GREY


def equilibrium(ax: Axes, result: Equilibrium) -> None:
    """λ along the number of counted animals, with the equilibrium and the range of any counts."""
    style.curve(ax, result.table, "size", "lambda")
    style.reference_line(ax, 1)
    if density := result.population.effects.find(FittedDensity):
        ax.axvspan(
            *density.fitted, color=GREY, alpha=0.08, linewidth=0, label="range of the counts"
        )
    if not result.size.reason:
        ax.axvline(result.size.estimate, color=GREEN, linestyle="--", label="equilibrium")
    style.finish(ax, "Growth and numbers", "animals counted", "λ", xlim=(0, None))


def sites(ax: Axes, result: TableResult) -> None:
    """Each site's contribution, with its interval. Sources lie to the right of 1."""
    table = result.table
    heights = style.name_rows(ax, list(table["site"]))
    ax.hlines(heights, table["contribution_low"], table["contribution_high"], color=style.BLUE)
    ax.plot(table["contribution"], heights, "o", markersize=6, color=style.BLUE)
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.set(title="Sources and sinks", xlabel="animals left a step later, for each of its own")
