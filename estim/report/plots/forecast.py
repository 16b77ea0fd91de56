"""Plots of what a forecast says under other conditions, and of its risks."""

from collections.abc import Collection
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.forecast.growth.response import Curve, Response
from estim.forecast.management.risk import Risk
from estim.messages import InputError, whole_number
from estim.report.plots import style
from estim.report.plots.style import BLUE, GREEN, MOST_SERIES, RED

# The limits of an axis of chances, so that a line at 0 or 1 can be seen.
CHANCES = (-0.02, 1.02)
_QUANTITIES = {
    "lambda": "λ",
    "life_expectancy": "Life expectancy",
    "rate": "Vital rates",
    "sensitivity": "Sensitivity of λ",
    "elasticity": "Elasticity of λ",
    "cell_sensitivity": "Sensitivity of λ to the cells",
}


def response(
    ax: Axes,
    result: Response,
    quantity: str = "lambda",
    rate: str | None = None,
    state: Any = None,
    by_model: bool = False,
) -> None:
    """One `quantity` along rain or years. If it has many series, those that change most.

    `quantity` is "lambda", "life_expectancy", "rate", "sensitivity", "elasticity" or
    "cell_sensitivity". `rate` keeps one vital rate, such as "survival", and `state` one stage.
    `by_model` adds a curve for each model that is averaged (Lawler et al. 2009, Figure 4).
    """
    style.check_kind(quantity, _QUANTITIES, "quantity")
    by_rain = result.table.columns[0] == "rain"
    rows = _chosen(result.table, quantity, rate, state)
    groups = list(rows.groupby("name", sort=False))
    if by_model and len(groups) > 1:
        raise InputError(
            f"by_model needs one series, and there are {len(groups)}. Choose a rate and a state."
        )
    changes = np.nan_to_num([one["estimate"].max() - one["estimate"].min() for _, one in groups])
    shown = [groups[n] for n in sorted(np.argsort(-changes, kind="stable")[:MOST_SERIES])]
    for (name, series), marks in zip(shown, style.series_styles(), strict=False):
        colour = marks["color"]
        if by_model:
            name = "average"
        if by_rain:
            series = series.sort_values("rain")
            fitted = series[~series["extrapolated"]]
            style.band(ax, series["rain"], series["low"], series["high"], color=colour)
            ax.plot(series["rain"], series["estimate"], color=colour, linestyle="--", linewidth=1)
            ax.plot(fitted["rain"], fitted["estimate"], markevery=4, label=name, **marks)
        else:
            x = _years(series)
            ax.vlines(x, series["low"], series["high"], color=colour, alpha=0.45, linewidth=1)
            ax.plot(x, series["estimate"], linewidth=0.8, label=name, **marks)
            style.whole_ticks(ax)
    if by_model:
        of_models = _chosen(result.by_model, quantity, rate, state)
        x = of_models["rain"] if by_rain else _years(of_models)
        _model_curves(ax, of_models.assign(x=x), "x", "estimate")
    if quantity == "lambda":
        style.reference_line(ax, 1)
    elif quantity == "life_expectancy" and rows["high"].max() > 3 * rows["estimate"].max():
        ax.set_ylim(0, 3 * rows["estimate"].max())
    if len(shown) > 1 or by_model:
        style.legend_beside(ax)
    title = _QUANTITIES[quantity]
    if len(shown) < len(groups):
        title += f": the {len(shown)} of {len(groups)} that change most"
    ax.set(title=title, xlabel="rain in every year (mm)" if by_rain else "year")


def _chosen(table: pd.DataFrame, quantity: str, rate: str | None, state: Any) -> pd.DataFrame:
    """The rows of a response that are asked for, each with the `name` of its series."""
    rows = table[table["quantity"] == quantity]
    for column, value in (("rate", rate), ("state", state)):
        if value is not None:
            style.check_kind(str(value), rows[column].dropna().unique(), column)
            rows = rows[rows[column] == str(value)]
    return rows.assign(name=style.rate_names(rows))


def _years(rows: pd.DataFrame) -> pd.Series:
    """The years as numbers, unless they are the names of matrices."""
    years = pd.to_numeric(rows["year"], errors="coerce")
    return rows["year"].astype(str) if years.isna().any() else years


def _model_curves(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    """A line for each model, named by its weight and the formulas that not all of them have."""
    models = table.drop_duplicates("model").nlargest(MOST_SERIES, "weight")
    formulas = [name.split("; ") for name in models["model"]]
    shared = set.intersection(*map(set, formulas)) if len(formulas) > 1 else set()
    lines = zip(cycle(style.COLOURS[1:]), cycle(("--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), "-")))
    for model, weight, parts in zip(models["model"], models["weight"], formulas, strict=True):
        rows, (colour, dashes) = table[table["model"] == model], next(lines)
        if pd.api.types.is_numeric_dtype(rows[x]):
            rows = rows.sort_values(x)
        name = "\n".join(part for part in parts if part not in shared)
        label = f"{name} ({weight:.2f})"
        ax.plot(rows[x], rows[y], color=colour, linestyle=dashes, linewidth=1.2, label=label)


def risk(
    ax: Axes, result: Risk, kind: str = "sizes", runs: int = 5, with_immigrants: Risk | None = None
) -> None:
    """The simulated futures.

    `kind` is "sizes", for their median and spread with a few single `runs`; "extinction", for the
    chances by year; "stages" or "totals", for the numbers in each; or "transient", for growth at
    mean rates. `with_immigrants` is a second risk.
    """
    style.check_kind(kind, ("sizes", "extinction", "stages", "totals", "transient"))
    if kind == "transient":
        style.curve(ax, result.transient, "year", "growth", marker="o")
        style.reference_line(ax, 1)
        ax.set_title("Growth from the initial structure, at mean rates")
        ax.set(xlabel=time_label(result), ylabel=f"growth per {result.time_unit}")
    elif kind in ("stages", "totals"):
        by = kind.removesuffix("s")
        medians(ax, getattr(result, kind), by)
        style.finish(ax, f"Median numbers by {by}", time_label(result), "animals")
    elif kind == "extinction":
        _chances(ax, result, with_immigrants)
    else:
        _sizes(ax, result, whole_number(runs, "runs", 0, 1000), with_immigrants)
    style.whole_ticks(ax)


def _chances(ax: Axes, result: Risk, with_immigrants: Risk | None) -> None:
    table, threshold = result.table.set_index("year"), result.settings.threshold
    fate = f"has been below {threshold:g}" if threshold > 1 else "has died out"
    ax.plot(table["decline"], "--", color=BLUE, label="fewer than at the start")
    ax.plot(table["quasi_extinction"], color=RED, label=fate)
    if with_immigrants:
        other = with_immigrants.table.set_index("year")
        ax.plot(other["decline"], "--", color=GREEN, label="fewer, with immigrants")
        ax.plot(other["quasi_extinction"], color=GREEN, label=f"{fate}, with immigrants")
    style.finish(ax, "Simulated risk", time_label(result), "chance", ylim=CHANCES)


def _sizes(ax: Axes, result: Risk, runs: int, with_immigrants: Risk | None) -> None:
    table, threshold = result.table, result.settings.threshold
    years = table["year"]
    style.band(ax, years, table["low"], table["high"], label="95% of futures")
    quartiles = table["lower_quartile"], table["upper_quartile"]
    style.band(ax, years, *quartiles, alpha=0.35, label="50% of futures")
    median = "median without immigrants" if with_immigrants else "median"
    ax.plot(years, table["median"], color=BLUE, label=median)
    if runs:
        single = result.trajectories.iloc[:, :runs]
        lines = ax.plot(years, single, color=BLUE, alpha=0.6, linewidth=0.5)
        lines[0].set_label("single futures")
    if with_immigrants:
        other = with_immigrants.table
        ax.plot(other["year"], other["median"], color=GREEN, label="median with immigrants")
        limits = other["low"], other["high"]
        style.band(ax, other["year"], *limits, color=GREEN, label="95% with immigrants")
    past_counts(ax, result)
    if threshold > 1:  # Otherwise it lies on the axis.
        ax.axhline(threshold, color=RED, linestyle="--", linewidth=1, label="threshold")
    if with_immigrants or table["high"].max() > 30 * table["median"].iloc[0]:
        log_scale(ax)
    style.finish(ax, "Simulated futures", time_label(result), "animals", ylim=(0, None))


def time_label(result: Risk) -> str:
    """What the years of some futures count: "year", or "time step" if its length is not known."""
    return result.population.time.calendar_unit


def log_scale(ax: Axes, linear_below: float = 10) -> None:
    """Put the numbers of animals on a log scale that still shows 0."""
    ax.set_yscale("symlog", linthresh=linear_below, linscale=0.5)
    ax.yaxis.set_major_formatter("{x:,.6g}")


def past_counts(ax: Axes, result: Risk) -> None:
    """Add the counts that the futures go on from, if they rest on counts alone."""
    if (counts := result.population.counts) and result.settings.from_estimates:
        ax.plot(counts.years, counts.totals, "o", color="black", label="counted")


def medians(ax: Axes, table: pd.DataFrame, by: str, banded: Collection[str] | None = None) -> None:
    """The median size by year of each series that the column `by` names. Those that are `banded`,
    by default all of a few, also show 95% of their futures."""
    every = list(table.groupby(by, sort=False))
    largest = np.argsort([-rows["mean"].iloc[0] for _, rows in every], kind="stable")
    shown = [every[number] for number in sorted(largest[:MOST_SERIES])]
    if banded is None:
        banded = [str(name) for name, _ in shown] if len(shown) <= 3 else []
    top, bottom = table["median"].max(), table["median"].min()
    for (name, rows), line in zip(shown, style.line_styles(), strict=False):
        label = style.stage_label(str(name)) if by != "scenario" else name
        ax.plot(rows["year"], rows["median"], label=label, **line)
        if name in banded:
            shade = {"color": line["color"], "alpha": 0.13, "label": "95% of its futures"}
            style.band(ax, rows["year"], rows["low"], rows["high"], **shade)
            top, bottom = max(top, rows["high"].max()), min(bottom, rows["low"].min())
    start = max(rows["median"].iloc[0] for _, rows in shown)
    if top > 4 * start > 0:
        log_scale(ax, 10 ** np.floor(np.log10(max(bottom, start / 10))))
    ax.set_ylim(0, None)
    style.whole_ticks(ax)


def variance_response(ax: Axes, result: Curve, by_model: bool = False) -> None:
    """log λs along the variance of rain. `by_model` adds a curve for each model that is averaged
    (Lawler et al. 2009, Figure 7)."""
    table = result.table.sort_values("factor")
    style.curve(ax, table, "factor", "log_stochastic_lambda", marker="o", label="average")
    if by_model:
        _model_curves(ax, result.by_model, "factor", "log_stochastic_lambda")
        style.legend_beside(ax)
    style.reference_line(ax, 0)
    ax.set_title("log λs and the variance of rain")
    ax.set(xlabel="variance, over that of the rainfall model", ylabel="log λs")


def variance_split(ax: Axes, result: TableResult) -> None:
    """The share of each source in the variance of the forecast."""
    rows = style.largest(result.table, "share")
    labels = zip(style.rate_names(rows), rows["source"], strict=True)
    style.bars(ax, [rate or source for rate, source in labels], 100 * rows["share"])
    ax.set(title="What makes the forecast uncertain", xlabel="% of the variance of log N")


def plans(ax: Axes, result: TableResult) -> None:
    """The width of the interval of λ under each plan."""
    style.bars(ax, list(result.table["plan"]), result.table["width"])
    ax.set(title="Expected precision of λ", xlabel="width of the 95% interval")


def designs(ax: Axes, result: TableResult, column: str = "power_decline") -> None:
    """One `column` of `table`, along whichever of animals, years and resighting has most values."""
    table = result.table
    style.check_kind(column, table.columns[4:], "column")
    factors = ("years", "animals", "resighting")
    along, *others = sorted(factors, key=lambda name: -table[name].nunique())
    for (key, rows), marks in zip(table.groupby(others), style.series_styles(), strict=False):
        label = ", ".join(f"{name} {value:g}" for name, value in zip(others, key, strict=True))
        ax.plot(rows[along], rows[column], markersize=4, label=label, **marks)
    style.finish(ax, "Simulated study designs", along, column.replace("_", " "))
