"""Plots of fitted rates."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estim.report.plots.style import (
    COLOURS,
    MARKERS,
    MOST_BARS,
    MOST_PANELS,
    PALE,
    PANELS_ACROSS,
    bars,
    check_kind,
    legend_beside,
    whole_ticks,
)


def shown_rates(rates: pd.DataFrame, rate: str, along: str | None = None) -> pd.DataFrame:
    """The rows of one rate that are worth plotting, each with the `series` that it belongs to."""
    rows = rates[(rates["rate"] == rate) & rates["status"].isin(["estimated", "boundary"])]
    # Staying is the remainder of the other moves.
    rows = rows[rows["state"] != rows["to"]]
    one_state = rates["state"].nunique() == 1
    axis = along or _axis(rows)

    def name(row: Any) -> str:
        state = f"{row['state']} → {row['to']}" if row["to"] else f"state {row['state']}"
        extras = [f"{k} {row[k]}" for k in ("age", "cohort") if k != axis and row[k] is not None]
        return (
            ", ".join(filter(None, [None if one_state else state, row["group"], *extras])) or "all"
        )

    return rows.assign(series=[name(row) for row in rows.to_dict("records")])


def _axis(rows: pd.DataFrame) -> str | None:
    return next((key for key in ("time", "age", "cohort") if rows[key].nunique() > 1), None)


def rate_estimates(ax: Axes, rows: pd.DataFrame) -> None:
    """Estimates with 95% intervals, from `shown_rates`. An open marker is a boundary."""
    axis = _axis(rows)
    series = list(rows.groupby("series", sort=False))
    for number, (name, own) in enumerate(series):
        colour = COLOURS[number % len(COLOURS) if axis else 0]
        faces = ["white" if status == "boundary" else colour for status in own["status"]]
        marks: dict[str, Any] = {"facecolors": faces, "edgecolors": colour, "s": 18, "zorder": 3}
        if axis is None:
            ax.hlines(number, own["low"], own["high"], color=colour)
            ax.scatter(own["estimate"], [number] * len(own), clip_on=False, **marks)
            continue
        x = own[axis].to_numpy(dtype=float) + 0.4 * (number - (len(series) - 1) / 2) / len(series)
        marker = MARKERS[number % len(MARKERS)]
        ax.vlines(x, own["low"], own["high"], color=colour, alpha=0.45, linewidth=1)
        ax.plot(x, own["estimate"], color=colour, linewidth=0.8)
        ax.scatter(x, own["estimate"], marker=marker, **marks)
        ax.plot([], [], color=colour, marker=marker, markersize=4, linewidth=0.8, label=name)
    ax.set_title(str(rows["rate"].iloc[0]).capitalize())
    if axis is None:
        ax.set_yticks(range(len(series)), [str(name) for name, _ in series])
        ax.set(ylim=(len(series) - 0.5, -0.5), xlim=(0, 1), xlabel="probability")
        ax.grid(axis="x", alpha=0.3)
    else:
        ax.set(xlabel=axis, ylabel="probability")
        whole_ticks(ax)
        if 1 < len(series) <= 12:
            legend_beside(ax)


def shown_responses(predictions: pd.DataFrame) -> list[pd.DataFrame]:
    """The predictions of each rate that changes with each covariate, as from `shown_rates`."""
    panels = []
    for _, own in (
        predictions.groupby(["covariate", "rate"], sort=False) if len(predictions) else ()
    ):
        rows = shown_rates(own, own["rate"].iloc[0], along="value")
        if (rows.groupby("series")["estimate"].std() > 1e-9).any():
            panels.append(rows)
    return panels


def response(figure: Figure, rows: pd.DataFrame) -> None:
    """A rate along a covariate, a panel for each series. Dashes lie beyond the fitted range."""
    series = list(rows.groupby("series", sort=False))[:MOST_PANELS]
    columns = min(max(len(series), 2), PANELS_ACROSS)
    panels = figure.subplots(
        -(-len(series) // columns), columns, sharey=True, squeeze=False
    ).ravel()
    for ax, (name, own) in zip(panels, series, strict=False):
        own = own.sort_values("value")
        ax.fill_between(own["value"], own["low"], own["high"], color=PALE, linewidth=0)
        ax.plot(own["value"], own["estimate"], color=COLOURS[0], linestyle="--", linewidth=1)
        fitted = own[~own["extrapolated"]]
        ax.plot(
            fitted["value"],
            fitted["estimate"],
            color=COLOURS[0],
            marker="o" * (len(own) < 10),
            markersize=3,
        )
        ax.set_title(str(name), fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(3))
    for ax in panels[len(series) :]:
        ax.remove()
    panels[0].set_ylabel(rows["rate"].iloc[0])
    name = rows["covariate"].iloc[0]
    figure.supxlabel(name + " (mm)" * (name == "rain"), fontsize=9)


def of_fit(ax: Axes, fit: Any, rate: str = "survival") -> None:
    rates = fit.rates
    check_kind(
        rate, rates.loc[rates["status"].isin(["estimated", "boundary"]), "rate"].unique(), "rate"
    )
    rate_estimates(ax, shown_rates(rates, rate))


def of_set(ax: Axes, models: Any, rate: str | None = None) -> None:
    if rate is not None:
        of_fit(ax, models, rate)
        return
    table = models.table.dropna(subset="weight")[:MOST_BARS]
    formulas = table[["survival", "transition", "resighting", "assignment"]].dropna(axis=1)
    differing = formulas.loc[:, (formulas.nunique() > 1) | (len(table) == 1)]
    bars(ax, ["; ".join(row) for row in differing.to_numpy()], table["weight"])
    ax.set(title=f"Formulas for {', '.join(differing)}", xlabel=f"{models.criterion} weight")


def fit_tests(ax: Axes, tests: Any) -> None:
    table = tests.table
    rows = table[table["group"].isna() & (table["effective_df"] > 0)]
    bars(ax, list(rows["test"]), rows["chi2"] / rows["effective_df"])
    ax.axvline(1, color=COLOURS[1], linestyle="--", label="expected if the model fits")
    ax.set(title="Goodness of fit", xlabel="χ² for each degree of freedom")
    legend_beside(ax)


def bootstrap(ax: Axes, result: Any) -> None:
    ax.hist(result.simulated, bins=25, color=PALE, label="simulated studies")
    ax.axvline(result.observed, color=COLOURS[1], label="the data")
    ax.set(title="Bootstrap of the fit tests", xlabel="overall χ²", ylabel="studies")
    legend_beside(ax)
