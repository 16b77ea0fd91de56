"""Plots of capture histories, of fitted rates and of the tests of fit."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estim.data import histories
from estim.data.histories import Histories
from estim.messages import InputError
from estim.report.plots import style
from estim.report.plots.style import BLUE, MOST_PANELS, MOST_SERIES, PALE, PANELS_ACROSS, RED

if TYPE_CHECKING:
    from estim.recapture.checks import Bootstrap
    from estim.recapture.fit import Fit
    from estim.recapture.goodness.result import GoodnessOfFit
    from estim.recapture.selection.model_set import ModelSet

_AXES = ("time", "age", "cohort")
_ESTIMATED = ("estimated", "boundary")
# The columns that tell the rows of one rate apart. Only predictions have a value.
_KEYS = ("state", "to", "time", "group", "age", "cohort", "value")


def sightings(ax: Axes, data: Histories) -> None:
    """The animals recorded on each occasion."""
    table = data.summary()
    times, resighted = table["time"], table["resighted"]
    width = 0.8 * times.diff().min()
    if "resighted" in data.about.charted:
        ax.bar(times, resighted, width, color=BLUE, label="resighted")
    ax.bar(times, table["newly_marked"], width, resighted, color=PALE, label="newly marked")
    if "found_dead" in data.about.charted:
        ax.plot(times, table["found_dead"], "o", color=RED, markersize=4, label="found dead")
    style.finish(ax, "Animals seen on each occasion", data.time_unit, "animals")
    style.whole_ticks(ax)


def releases(ax: Axes, data: Histories) -> None:
    """The releases and the recaptures of m-arrays on each occasion."""
    table = data.summary()
    width = 0.8 * table["time"].diff().min()
    ax.bar(table["time"], table["released"], width, color=PALE, label="released")
    ax.bar(table["time"], table["resighted"], width / 2, color=BLUE, label="resighted")
    style.finish(ax, data.about.summary_title, data.time_unit, "animals")
    style.whole_ticks(ax)


def survivorship(ax: Axes, data: Histories) -> None:
    """The Kaplan–Meier curve, for each level of the first group that has four or fewer."""
    by = histories.charted_group(data)
    table = histories.survivorship(data, by)
    axis, label = data.about.curve_axis()
    curves = table.groupby("group") if by else [(None, table)]
    for (level, curve), colour, dashes in zip(curves, style.COLOURS, style.DASHES, strict=False):
        x = curve[axis]
        ax.fill_between(x, curve["low"], curve["high"], step="post", color=colour, alpha=0.15, lw=0)
        ax.step(x, curve["survivorship"], dashes, where="post", color=colour, label=level)
    style.finish(ax, "Kaplan–Meier survivorship", label, "share alive", ylim=(0, 1.02))


def shown_rates(rates: pd.DataFrame, rate: str, along: str | None = None) -> pd.DataFrame:
    """The rows of one rate that are worth plotting, each with the `series` that it belongs to."""
    rows = rates[(rates["rate"] == rate) & rates["status"].isin(_ESTIMATED)]
    # Staying is the remainder of the other moves.
    rows = rows[rows["state"] != rows["to"]]
    one_state = rates["state"].nunique() == 1
    axis = along or _axis(rows)
    for key in {"age", "cohort"} - {axis}:
        rows = _pooled(rows, key)

    def name(row: Any) -> str:
        state = style.stage_label(row["state"], with_noun=True)
        if row["to"]:
            state = " → ".join(style.stage_label(row[end]) for end in ("state", "to"))
        labels = [None if one_state else state, row["group"]]
        labels += [f"{k} {row[k]}" for k in ("age", "cohort") if k != axis and row[k] is not None]
        return ", ".join(filter(None, labels)) or "all"

    return rows.assign(series=[name(row) for row in rows.to_dict("records")])


def _pooled(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """With one label, such as "2+" or "2–5", for each run of ages or cohorts whose estimates are
    the same wherever both have one."""
    values = sorted(rows[key].dropna().unique())
    if len(values) < 2:
        return rows
    if key == "age" and "last_age" in rows and rows["last_age"].notna().all():
        runs = [[first, last] for first, last in rows.groupby(key)["last_age"].max().items()]
    else:
        labels = [name for name in _KEYS if name in rows and name != key]
        cases = rows.groupby(labels, dropna=False).ngroup()
        estimates = rows.assign(case=cases).pivot_table("estimate", "case", key)
        runs = [[values[0]]]
        for value in values[1:]:
            of_run = estimates[runs[-1]].mean(axis=1)
            if (estimates[value] - of_run).abs().max() < 1e-9:
                runs[-1].append(value)
            else:
                runs.append([value])
    names: dict[Any, Any] = {}
    for run in runs:
        name = f"{run[0]}+" if run is runs[-1] else f"{run[0]}–{run[-1]}"
        names |= dict.fromkeys(run, run[0] if run[0] == run[-1] else name)
    rows = rows.assign(**{key: pd.Series([names[v] for v in rows[key]], rows.index, dtype=object)})
    return rows.drop_duplicates([name for name in _KEYS if name in rows])


def _axis(rows: pd.DataFrame) -> str | None:
    return next((key for key in _AXES if rows[key].nunique() > 1), None)


def rate_estimates(ax: Axes, rows: pd.DataFrame) -> None:
    """Plot the rows of `shown_rates` with 95% intervals. An open marker is a boundary."""
    axis = _axis(rows)
    ax.set_title(str(rows["rate"].iloc[0]).replace("_", " ").capitalize())
    if ax.has_data() and axis is None and ax.get_xlabel() in _AXES:
        _constant_rates(ax, rows)
        return
    if ax.has_data() and axis and ax.yaxis_inverted():
        raise InputError(f"The axis shows constant rates. Plot the rates by {axis} first.")
    if axis is None:
        numbers, names = pd.factorize(rows["series"])
        heights = style.name_rows(ax, list(names))[numbers]
        ax.hlines(heights, rows["low"], rows["high"], color=BLUE)
        _points(ax, rows["estimate"], heights, rows["status"], color=BLUE, clip_on=False)
        ax.set(xlim=(0, 1), xlabel="probability")
        ax.grid(axis="x", alpha=0.3)
        return
    groups = rows.groupby("series", sort=False)
    styles = style.series_styles()
    for number, (name, series) in enumerate(groups):
        marks = next(styles)
        x = series[axis].to_numpy(float) + 0.4 * (number - (len(groups) - 1) / 2) / len(groups)
        ax.vlines(x, series["low"], series["high"], color=marks["color"], alpha=0.45, linewidth=1)
        ax.plot(x, series["estimate"], color=marks["color"], linewidth=0.8)
        _points(ax, x, series["estimate"], series["status"], **marks)
        ax.plot([], [], markersize=4, linewidth=0.8, label=name, **marks)
    ax.set(xlabel=axis, ylabel="probability")
    style.whole_ticks(ax)
    if 1 < len(groups) <= MOST_SERIES:
        style.legend_beside(ax)


def _constant_rates(ax: Axes, rows: pd.DataFrame) -> None:
    """Level lines with their intervals, across a plot of rates that vary."""
    ends = ax.dataLim.intervalx.copy()
    for row, marks in zip(rows.to_dict("records"), style.series_styles(), strict=False):
        style.band(ax, ends, row["low"], row["high"], color=marks["color"], alpha=0.1)
        ax.plot(ends, [row["estimate"]] * 2, "--", label=row["series"], **marks)
    if len(rows) > 1:
        style.legend_beside(ax)


def _points(ax: Axes, x: Any, y: Any, statuses: pd.Series, color: str, **options: Any) -> None:
    faces = [ax.get_facecolor() if status == "boundary" else color for status in statuses]
    ax.scatter(x, y, s=18, facecolors=faces, edgecolors=color, zorder=3, **options)


def shown_responses(predictions: pd.DataFrame) -> list[pd.DataFrame]:
    """The predictions of each rate that changes with each covariate, as from `shown_rates`."""
    panels = []
    for _, table in predictions.groupby(["covariate", "rate"], sort=False):
        rows = shown_rates(table, table["rate"].iloc[0], along="value")
        if (rows.groupby("series")["estimate"].std() > 1e-9).any():
            panels.append(rows)
    return panels


def response(figure: Figure, rows: pd.DataFrame) -> None:
    """Plot a rate along a covariate, a panel for each series. Dashes mark extrapolation."""
    groups = list(rows.groupby("series", sort=False))[:MOST_PANELS]
    across = min(max(len(groups), 2), PANELS_ACROSS)
    panels = figure.subplots(math.ceil(len(groups) / across), across, sharey=True).ravel()
    for ax, (name, series) in zip(panels, groups, strict=False):
        series = series.sort_values("value")
        ax.fill_between(series["value"], series["low"], series["high"], color=PALE, linewidth=0)
        ax.plot(series["value"], series["estimate"], color=BLUE, linestyle="--", linewidth=1)
        fitted = series[~series["extrapolated"]]
        marker = "o" if len(series) < 10 else ""
        ax.plot(fitted["value"], fitted["estimate"], color=BLUE, marker=marker)
        ax.set_title(str(name), fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(3))
    for ax in panels[len(groups) :]:
        ax.remove()
    panels[0].set_ylabel(rows["rate"].iloc[0])
    name = rows["covariate"].iloc[0]
    figure.supxlabel("rain (mm)" if name == "rain" else name, fontsize=9)


def of_fit(ax: Axes, fit: "Fit | ModelSet", rate: str | None = None) -> None:
    """The estimates of one `rate`, by default survival, or else the first that has any."""
    rates = fit.rates
    estimated = rates.loc[rates["status"].isin(_ESTIMATED), "rate"].unique()
    rate = rate or next(iter(estimated), "survival")
    style.check_kind(rate, estimated, "rate")
    rate_estimates(ax, shown_rates(rates, rate))


def of_set(ax: Axes, models: "ModelSet", rate: str | None = None) -> None:
    """The weights of the models, or with a `rate` such as "survival" its averaged estimates."""
    if rate is not None:
        of_fit(ax, models, rate)
        return
    table = models.table.dropna(subset="weight")[: style.MOST_BARS]
    formulas = table[list(models.setting.rates)].dropna(axis=1)
    differing = formulas.loc[:, (formulas.nunique() > 1) | (len(table) == 1)]
    style.bars(ax, ["; ".join(row) for row in differing.to_numpy()], table["weight"])
    title = f"Formulas for {', '.join(differing.columns)}"
    ax.set(title=title, xlabel=f"{models.criterion} weight")


def fit_tests(ax: Axes, tests: "GoodnessOfFit") -> None:
    """χ² for each degree of freedom, by test."""
    table = tests.table
    rows = table[table["group"].isna() & (table["effective_df"] > 0)]
    style.bars(ax, list(rows["test"]), rows["chi2"] / rows["effective_df"])
    ax.axvline(1, color=style.GREY, linestyle="--", label="expected if the model fits")
    style.finish(ax, "Goodness of fit", "χ² for each degree of freedom")


def bootstrap(ax: Axes, result: "Bootstrap") -> None:
    """The χ² of the data, among those of the simulated studies."""
    ax.hist(result.simulated, bins=25, color=PALE, label="simulated studies")
    ax.axvline(result.observed, color=RED, label="the data")
    style.finish(ax, "Bootstrap of the fit tests", "overall χ²", "studies")
