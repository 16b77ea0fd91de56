"""Plots that set a forecast beside something else: a trend that goes on, or what happened."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from estim.forecast.continued_trend import ContinuedTrend
from estim.forecast.of_counts import CountForecast
from estim.report.plots import forecast, style
from estim.report.plots.style import BLUE, GREEN, GREY, RED

if TYPE_CHECKING:
    from estim.counts.hindcast import Hindcast


def futures(ax: Axes, result: ContinuedTrend, kind: str = "sizes") -> None:
    """The simulated futures in which the trend goes on.

    `kind` is "sizes", with the trend and without it; or "extinction" or "transient", as for a risk.
    """
    if kind != "sizes":
        forecast.risk(ax, result, kind)
        return
    both = (
        ("the forecast", result.baseline.table, BLUE, "-"),
        ("if the trend goes on", result.table, RED, "--"),
    )
    for name, table, colour, line in both:
        style.band(ax, table["year"], table["low"], table["high"], color=colour)
        ax.plot(table["year"], table["median"], line, color=colour, label=name)
    forecast.past_counts(ax, result)
    if max(table["high"].max() for _, table, _, _ in both) > 30 * result.settings.initial.sum():
        forecast.log_scale(ax)
    title = "The median and 95% of futures"
    style.finish(ax, title, forecast.time_label(result), "animals", ylim=(0, None))
    style.whole_ticks(ax)


def of_counts(ax: Axes, result: CountForecast, years: int = 10, runs: int = 5) -> None:
    """The counts, and their futures over some `years`, with a few single `runs`."""
    forecast.risk(ax, result.risk(years=years), runs=runs)


def hindcast(ax: Axes, result: "Hindcast") -> None:
    """The forecast from the earlier years over the counts that followed, beside "no change"."""
    table, counts = result.table, result.counts
    years = table["year"]
    style.band(ax, years, table["low"], table["high"], label="95% of forecast counts")
    style.band(ax, years, table["lower_quartile"], table["upper_quartile"], alpha=0.35, label="50%")
    ax.plot(years, table["median"], color=BLUE, marker=".", label="median forecast")
    ax.plot(years, table["no_change"], "--", color=RED, label="no change")
    limits = ax.plot(years, table[["no_change_low", "no_change_high"]], ":", color=RED, linewidth=1)
    limits[0].set_label("its 95% limits")
    highest = table[["high", "no_change_high"]].to_numpy().max()
    if result.with_immigrants:
        other = result.with_immigrants.table
        style.band(ax, years, other["low"], other["high"], color=GREEN, label="95% with immigrants")
        ax.plot(years, other["median"], "-.", color=GREEN, label="median with immigrants")
        highest = max(highest, other["high"].max())
    is_known = counts.years <= result.last_year
    for shown, fill, name in ((is_known, "black", "known"), (~is_known, "white", "held out")):
        points = counts.years[shown], counts.totals[shown]
        ax.plot(*points, "o", color="black", markerfacecolor=fill, markersize=4, label=name)
    ax.axvline(result.last_year + 0.5, color=GREY, linewidth=0.8)
    # A band that widens without limit would flatten the counts.
    top = 1.05 * np.clip(highest, np.nanmax(counts.totals), 3 * np.nanmax(counts.totals))
    title = f"A forecast from the years up to {result.last_year}, and what followed"
    style.finish(ax, title, "year", "animals counted", ylim=(0, top))
    style.whole_ticks(ax)
