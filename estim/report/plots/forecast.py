"""Plots of what a forecast says under other conditions, and of its risks."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.report.plots.style import (
    COLOURS,
    GREY,
    MARKERS,
    band,
    bars,
    check_kind,
    largest,
    legend_beside,
    rate_names,
    whole_ticks,
)

if TYPE_CHECKING:
    from estim.forecast.management.risk import Risk

_QUANTITIES = {
    "lambda": "λ",
    "life_expectancy": "Life expectancy",
    "rate": "Vital rates",
    "sensitivity": "Sensitivity of λ",
    "elasticity": "Elasticity of λ",
    "cell_sensitivity": "Sensitivity of λ to the cells",
}
_MOST_LINES = 12


def response(
    ax: Axes, result: TableResult, quantity: str = "lambda", rate: str | None = None
) -> None:
    """One quantity along rain or years. If it has many series, those that change most."""
    check_kind(quantity, _QUANTITIES, "quantity")
    table = result.table
    along, rows = table.columns[0], table[table["quantity"] == quantity]
    if rate is not None:
        check_kind(rate, rows["rate"].dropna().unique(), "rate")
        rows = rows[rows["rate"] == rate]
    every = [own for _, own in rows.assign(name=rate_names(rows)).groupby("name", sort=False)]
    changes = np.nan_to_num([own["estimate"].max() - own["estimate"].min() for own in every])
    series = [every[n] for n in sorted(np.argsort(-changes, kind="stable")[:_MOST_LINES])]
    for own, colour, marker in zip(series, cycle(COLOURS), cycle(MARKERS)):
        marks = {"color": colour, "label": own["name"].iloc[0], "marker": marker, "markersize": 3}
        if along == "rain":
            own = own.sort_values("rain")
            fitted = own[~own["extrapolated"]]
            band(ax, own["rain"], own["low"], own["high"], colour)
            ax.plot(own["rain"], own["estimate"], color=colour, linestyle="--", linewidth=1)
            ax.plot(fitted["rain"], fitted["estimate"], markevery=4, **marks)
        else:
            x = pd.to_numeric(own["year"], errors="coerce")
            x = own["year"].astype(str) if x.isna().any() else x
            ax.vlines(x, own["low"], own["high"], color=colour, alpha=0.45, linewidth=1)
            ax.plot(x, own["estimate"], linewidth=0.8, **marks)
            whole_ticks(ax)
    if quantity == "lambda":
        ax.axhline(1, color=GREY, linewidth=0.8)
    elif quantity == "life_expectancy" and rows["high"].max() > 3 * rows["estimate"].max():
        ax.set_ylim(0, 3 * rows["estimate"].max())
    if len(series) > 1:
        legend_beside(ax)
    cut = f": the {len(series)} of {len(every)} that change most" * (len(every) > len(series))
    ax.set(
        title=_QUANTITIES[quantity] + cut,
        xlabel="rain in every year (mm)" if along == "rain" else "year",
    )


def risk(ax: Axes, result: "Risk", kind: str = "sizes") -> None:
    check_kind(kind, ("sizes", "extinction", "transient"))
    table = result.transient if kind == "transient" else result.table
    threshold = result.outlook.threshold
    years = table["year"]
    if kind == "transient":
        band(ax, years, table["growth_low"], table["growth_high"])
        ax.plot(years, table["growth"], color=COLOURS[0], marker="o", markersize=3)
        ax.axhline(1, color=GREY, linewidth=0.8)
        ax.set(
            title="Growth from the initial structure, at mean rates",
            ylabel=f"growth per {result.time_unit}",
        )
    elif kind == "extinction":
        ax.plot(
            years,
            table["decline"],
            color=COLOURS[0],
            linestyle="--",
            label="fewer than at the start",
        )
        ax.plot(
            years,
            table["quasi_extinction"],
            color=COLOURS[1],
            label=f"has been below {threshold:g}",
        )
        ax.set(title="Simulated risk", ylabel="chance", ylim=(0, 1.02))
        legend_beside(ax)
    else:
        band(ax, years, table["low"], table["high"], label="95% of futures")
        ax.fill_between(
            years,
            table["lower_quartile"],
            table["upper_quartile"],
            color=COLOURS[0],
            alpha=0.35,
            linewidth=0,
            label="50% of futures",
        )
        ax.plot(years, result.trajectories.iloc[:, :5], color=GREY, linewidth=0.5)
        ax.plot(years, table["median"], color=COLOURS[0], label="median")
        ax.plot([], [], color=GREY, linewidth=0.5, label="five futures")
        ax.axhline(threshold, color=COLOURS[1], linestyle="--", linewidth=1, label="threshold")
        if table["high"].max() > 30 * table["median"].iloc[0]:
            ax.set_yscale("symlog", linthresh=10)
            ax.yaxis.set_major_formatter("{x:,.6g}")
        ax.set(title="Simulated futures", ylabel="animals", ylim=(0, None))
        legend_beside(ax)
    ax.set_xlabel("year")
    whole_ticks(ax)


def scenarios(ax: Axes, result: TableResult) -> None:
    table = result.table
    positions = np.arange(len(table))
    ax.hlines(positions, table["size_ratio_low"], table["size_ratio_high"], color=COLOURS[0])
    ax.plot(table["size_ratio"], positions, "o", color=COLOURS[0], clip_on=False)
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.set_yticks(positions, table["scenario"])
    ax.set(
        title="Simulated scenarios",
        xlabel="final size over initial size: the median and 95% of futures",
        xlim=(0, None),
        ylim=(len(table) - 0.5, -0.5),
    )


def variance_response(ax: Axes, result: TableResult) -> None:
    table, name = result.table.sort_values("factor"), "log_stochastic_lambda"
    band(ax, table["factor"], table[f"{name}_low"], table[f"{name}_high"])
    ax.plot(table["factor"], table[name], color=COLOURS[0], marker="o", markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(
        title="log λs and the variance of rain",
        xlabel="variance, over that of the rainfall model",
        ylabel="log λs",
    )


def variance_split(ax: Axes, result: TableResult) -> None:
    rows = largest(result.table, "share")
    names = [name or source for name, source in zip(rate_names(rows), rows["source"], strict=True)]
    bars(ax, names, 100 * rows["share"])
    ax.set(title="What makes the forecast uncertain", xlabel="% of the variance of log N")


def plans(ax: Axes, result: TableResult) -> None:
    table = result.table
    bars(ax, list(table["plan"]), table["width"])
    ax.set(title="Expected precision of λ", xlabel="width of the 95% interval")


def designs(ax: Axes, result: TableResult, column: str = "power_decline") -> None:
    """One column along whichever of animals, years and resighting has most values."""
    table = result.table
    check_kind(column, table.columns[4:], "column")
    along, *others = sorted(
        ("years", "animals", "resighting"), key=lambda name: -table[name].nunique()
    )
    for (key, own), colour, marker in zip(table.groupby(others), cycle(COLOURS), cycle(MARKERS)):
        label = ", ".join(f"{name} {value:g}" for name, value in zip(others, key, strict=True))
        ax.plot(own[along], own[column], color=colour, marker=marker, markersize=4, label=label)
    ax.set(title="Simulated study designs", xlabel=along, ylabel=column.replace("_", " "))
    legend_beside(ax)
