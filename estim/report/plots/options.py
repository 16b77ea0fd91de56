"""Plots that compare options for management."""

from matplotlib.axes import Axes

from estim.forecast.management.enough import Enough
from estim.forecast.management.scenarios import BASELINE, Scenarios
from estim.report.plots import style
from estim.report.plots.forecast import CHANCES, medians, time_label
from estim.report.plots.style import BLUE, GREY, RED


def scenarios(ax: Axes, result: Scenarios, kind: str = "futures") -> None:
    """The options side by side.

    `kind` is "futures", for each one's median by year, with 95% of the futures of no change and of
    the best; "extinction", for the chance of quasi-extinction by year; or "final", for the last
    size.
    """
    kinds, time, size = ["futures", "final"], "time", "size over initial size"
    if result.settings.given:
        kinds, time, size = [*kinds, "extinction"], time_label(result[BASELINE]), "animals"
    style.check_kind(kind, kinds)
    if kind == "final":
        table = result.table
        heights = style.name_rows(ax, list(table["scenario"]))
        ax.hlines(heights, table["size_ratio_low"], table["size_ratio_high"], color=BLUE)
        ax.plot(table["size_ratio"], heights, "o", markersize=6, color=BLUE, clip_on=False)
        ax.axvline(1, color=GREY, linewidth=0.8)
        ax.set(title="Final sizes", xlim=(0, None))
        ax.set_xlabel("final size over initial size: the median and 95% of futures")
    elif kind == "extinction":
        curves = result.futures.groupby("scenario", sort=False)
        for (name, rows), line in zip(curves, style.line_styles(), strict=False):
            ax.plot(rows["year"], rows["quasi_extinction"], label=name, **line)
        chance = f"chance of having been below {result.settings.threshold:g}"
        style.finish(ax, "Risk under each scenario", time, chance, ylim=CHANCES)
        style.whole_ticks(ax)
    else:
        medians(ax, result.futures, "scenario", {BASELINE, result.best})
        style.finish(ax, "Simulated scenarios", time, f"median {size}")


def enough(ax: Axes, result: Enough) -> None:
    """The chance of meeting the goal, along the size of the change."""
    table = result.table
    ax.plot(table["size"], table["chance"], color=BLUE)
    if not result.size.reason:
        ax.axvline(result.size.estimate, color=RED, linestyle="--", label="just enough")
    chance = "chance that the decline stops"
    if result.risk is not None:
        chance = "chance of persisting"
        style.reference_line(ax, 1 - result.risk)
    style.finish(ax, "How much is enough", result.way.replace("_", " "), chance, ylim=(0, 1.02))
