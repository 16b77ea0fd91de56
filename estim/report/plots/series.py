"""Plots of what is recorded year by year, and of its fits: births, numbers, rain and covariates."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from estim.data.births import Births
from estim.data.counts import Counts
from estim.data.yearly import Rainfall, Yearly
from estim.display import TableResult
from estim.report.plots import style
from estim.report.plots.style import BLUE, GREY, RED

if TYPE_CHECKING:
    from estim.births.fit import BirthFit
    from estim.births.model_set import BirthModels
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.trend import Agreement, CountTrend
    from estim.forecast.forecast import Forecast
    from estim.rainfall.arma import ArmaSet
    from estim.rainfall.model import Arma


def birth_rates(ax: Axes, models: "BirthModels | BirthFit") -> None:
    """The young counted in each year, beside the fitted rate and its 95% interval."""
    births, averaged = models.births, models.rates
    counts = pd.DataFrame({"time": births.years, "young": births.young, "mothers": births.mothers})
    if "time" not in averaged:
        averaged = averaged.merge(pd.DataFrame({"time": np.unique(births.years)}), how="cross")
    by_state = "state" in averaged
    counts["state"] = births.states if by_state else ""
    parts = averaged.groupby("state") if by_state else [("", averaged)]
    for (state, fitted), marks in zip(parts, style.series_styles(), strict=False):
        of_stage, colour = "", marks["color"]
        if by_state:
            of_stage = f", {style.stage_label(str(state), with_noun=True)}"
        fitted = fitted.sort_values("time")
        style.band(ax, fitted["time"], fitted["low"], fitted["high"], color=colour)
        ax.plot(fitted["time"], fitted["estimate"], color=colour, label=f"fitted{of_stage}")
        totals = counts[counts["state"] == state].groupby("time")[["young", "mothers"]].sum()
        ratio = totals["young"] / totals["mothers"]
        ax.plot(totals.index, ratio, linestyle="", label=f"counted{of_stage}", **marks)
    top = 1.08 * ax.dataLim.ymax or None
    style.finish(ax, "Births", "year", "young for each mother", ylim=(0, top))
    style.whole_ticks(ax)


def counted_births(ax: Axes, births: Births) -> None:
    """The young for each mother, by year."""
    table = births.summary()
    ax.plot(table["year"], table["young_for_each"], color=BLUE, marker="o")
    style.finish(ax, "Births", "year", "young for each mother", ylim=(0, None))
    style.whole_ticks(ax)


def counts(ax: Axes, data: Counts) -> None:
    """The count of each year."""
    ax.plot(data.years, data.totals, color=BLUE, marker="o")
    style.finish(ax, "Counts", "year", "animals counted", ylim=(0, None))
    style.whole_ticks(ax)


def abundance(ax: Axes, result: TableResult) -> None:
    """All animals together by occasion; or for a closed study, each group and stage."""
    table = result.table
    if table["time"].isna().all():
        labels = table[["group", "state"]].to_numpy()
        names = [", ".join(filter(None, row)) or "all" for row in labels]
        heights = style.bars(ax, names, table["estimate"], table["low"], table["high"])
        ax.plot(table["seen"], heights, "o", color=RED, label="seen")
        style.finish(ax, "Estimated animals, with 95% intervals", "animals")
        return
    rows = table[table["group"].isna() & table["state"].isna()]
    times = rows["time"].astype(float)
    ax.vlines(times, rows["low"], rows["high"], color=BLUE, label="95% interval")
    ax.plot(times, rows["estimate"], "o", color=BLUE, markersize=4, label="estimated")
    ax.plot(times, rows["seen"], "s", color=RED, label="seen")
    style.finish(ax, "Abundance", "time", "animals", ylim=(0, None))
    style.whole_ticks(ax)


def jolly_seber(
    ax: Axes,
    result: TableResult,
    figure: str = "growth",
    group: str | None = None,
    state: str | None = None,
    forecast: "Forecast | None" = None,
) -> None:
    """One `figure` by time, with 95% intervals: "growth", "recruitment", "seniority", "abundance",
    "entries" or "entry". It is of all the animals, or of one `group` or `state`. Growth has its
    mean, beside the λ of any `forecast` in the study years."""
    table = result.table
    dated = table["figure"][table["time"].notna() & table["end"].isna()]
    style.check_kind(figure, dated.unique(), "figure")
    for name, level in {"group": group, "state": state}.items():
        if level is not None:
            style.check_kind(level, table[name].dropna().unique(), name)
        table = table[table[name].isna() if level is None else table[name] == level]
    style.check_kind(figure, table["figure"].unique(), "figure")
    rows = table[table["figure"] == figure]
    times = rows["time"].astype(float)
    ax.vlines(times, rows["low"], rows["high"], color=BLUE)
    ax.plot(times, rows["estimate"], "o", color=BLUE, markersize=4, label="estimated")
    title = figure.capitalize()
    if figure == "growth":
        title, mean = "Realised growth", table[table["figure"] == "mean_growth"].iloc[0]
        span = [times.min(), times.max()]
        style.reference_line(ax, 1)
        style.band(ax, span, [mean["low"]] * 2, [mean["high"]] * 2)
        ax.plot(span, [mean["estimate"]] * 2, color=BLUE, label="mean")
        if forecast is not None:
            growth = forecast.lambda_in_study_years
            style.band(ax, span, [growth.low] * 2, [growth.high] * 2, color=RED)
            ax.plot(span, [growth.estimate] * 2, "--", color=RED, label="λ in the study years")
    of_stage = state and style.stage_label(state, with_noun=True)
    style.finish(ax, ", ".join(filter(None, [title, group, of_stage])), "time", figure)
    style.whole_ticks(ax)


def trend(ax: Axes, fitted: "CountTrend") -> None:
    """The counts, and the estimated numbers without counting error."""
    table = fitted.table
    style.curve(ax, table, "year", "size", label="without counting error")
    ax.plot(table["year"], table["count"], "o", color="black", label="counted")
    style.finish(ax, "Counts", "year", "animals counted", ylim=(0, None))
    style.whole_ticks(ax)


def agreement(ax: Axes, compared: "Agreement") -> None:
    """The counts, beside the growth that the vital rates imply."""
    table, implied = compared.trend.table, compared.implied
    years = (table["year"] - table["year"].iloc[0]).to_numpy()
    factors = np.array([[implied.estimate], [implied.low], [implied.high]])
    middle, low, high = table["size"].iloc[0] * factors**years
    style.band(ax, table["year"], low, high, color=RED)
    ax.plot(table["year"], middle, color=RED, linestyle="--", label="implied by the rates")
    trend(ax, compared.trend)
    ax.set_title("The counts beside the growth that the vital rates imply")
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * table["count"].max()))


def integrated(ax: Axes, posterior: "IntegratedPosterior") -> None:
    """The counts, and the estimated numbers in the counted stages."""
    rows = posterior.numbers.drop_duplicates("time", keep="last")
    style.band(ax, rows["time"], rows["low"], rows["high"])
    ax.plot(rows["time"], rows["estimate"], color=BLUE, label="integrated model")
    ax.plot(rows["time"], rows["count"], "o", color="black", label="counted")
    style.finish(
        ax, "The counted stages in the integrated model", "year", "animals", ylim=(0, None)
    )
    style.whole_ticks(ax)


def contributions(ax: Axes, posterior: "IntegratedPosterior") -> None:
    rows = style.largest(posterior.contributions.assign(to=None), "estimate")
    style.bars(ax, style.rate_names(rows), rows["estimate"], rows["low"], rows["high"])
    ax.set(title="What made growth differ between years", xlabel="share of the variance")


def rainfall_series(ax: Axes, rainfall: Rainfall) -> None:
    """The rain of each year."""
    ax.bar(rainfall.years, rainfall.mm, color=BLUE, width=0.8)
    ax.axhline(rainfall.mm.mean(), color=GREY, linestyle="--", linewidth=1, label="mean")
    style.finish(ax, "Annual rain", "year", "mm")
    style.whole_ticks(ax)


def yearly(ax: Axes, data: Yearly) -> None:
    """Each covariate by year, in standard deviations from its mean."""
    table = data.summary().iloc[:, 1:]
    scaled = (table - table.mean()) / table.std()
    for name, marks in zip(scaled, style.series_styles(), strict=False):
        ax.plot(data.years, scaled[name], linewidth=0.8, label=name, **marks)
    style.finish(ax, "Yearly covariates", "year", "standard deviations from the mean")
    style.whole_ticks(ax)


def rain_residuals(ax: Axes, models: "ArmaSet") -> None:
    """The residuals of the best order, by year."""
    table = models.best.residuals
    ax.axhspan(-1.96, 1.96, color=BLUE, alpha=0.1, linewidth=0, label="where 95% should lie")
    style.reference_line(ax, 0)
    ax.vlines(table["year"], 0, table["residual"], color=BLUE, linewidth=0.8)
    ax.plot(table["year"], table["residual"], "o", color=BLUE)
    style.finish(ax, f"Residuals of order ({models.best.order})", "year", "standard deviations")
    style.whole_ticks(ax)


def simulated_rain(ax: Axes, model: "Arma") -> None:
    """The record, if there is one, and thirty simulated years."""
    runs = model.simulate(30, runs=500, onward=model.observed is not None, parameter_draws=True)
    low, high = runs.quantile([0.025, 0.975], axis=1).to_numpy()
    style.band(ax, runs.index, low, high, label="95% of futures")
    ax.plot(runs.iloc[:, 0], color=BLUE, linewidth=0.8, label="one simulated future")
    if record := model.observed:
        ax.plot(record.years, record.mm, "o-", color=GREY, linewidth=0.6, label="recorded")
    style.finish(ax, f"Rain under order ({model.order})", "year", "mm", ylim=(0, None))
