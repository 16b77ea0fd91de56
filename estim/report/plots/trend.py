"""The plot of the futures in which a trend in survival goes on."""

from matplotlib.axes import Axes

from estim.forecast.continued_trend import ContinuedTrend
from estim.report.plots import forecast, style
from estim.report.plots.style import BLUE, RED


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
    if max(table["high"].max() for _, table, _, _ in both) > 30 * result.settings.initial.sum():
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:,.6g}")
    style.finish(ax, "The median and 95% of futures", "year", "animals", ylim=(0, None))
    style.whole_ticks(ax)
