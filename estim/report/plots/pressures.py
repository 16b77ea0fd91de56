"""Plots of crowding, mating, hunting and harvest."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba_array

from estim.forecast.effects.density import MateShortage
from estim.forecast.management.census import Census
from estim.forecast.management.hunting import Hunting
from estim.forecast.management.persistence import Persistence
from estim.forecast.management.quota import Quota
from estim.life_history.regulation import RegulationFit, fitted_curves
from estim.matrix.density import DYNAMICS
from estim.messages import InputError
from estim.report.plots import style
from estim.report.plots.style import BLUE, COLOURS, DASHES, GREEN, GREY, ORANGE, PINK, RED


def persistence(
    ax: Axes,
    result: Persistence,
    kind: str | None = None,
    populations: Mapping[str, Any] | None = None,
) -> None:
    """The figures of Dobson and Lyles (1989).

    `kind` is "recruitment" along numbers, "runs" from several starts, their "phase" plane, the
    "thresholds" by mating system, the map of "dynamics", or the "isoclines" of zero growth. The
    last also marks other `populations`, a dict of `DelayedRecruitment` by name.
    """
    unregulated = result.has_isoclines and not result.population.effects.density_dependent
    kind = kind or ("isoclines" if unregulated else "recruitment")
    style.check_kind(kind, [*_KINDS, "isoclines"])
    if kind == "isoclines":
        _isoclines(ax, result, populations)
    elif populations:
        raise InputError('populations are marked only with kind="isoclines". Add that.')
    else:
        _KINDS[kind](ax, result)


def _mark_sizes(line: Callable[..., object], result: Persistence) -> None:
    for name, colour, dashes in (("threshold", RED, ":"), ("equilibrium", GREEN, (0, (6, 4)))):
        if np.isfinite(size := getattr(result, name).estimate):
            line(size, color=colour, linestyle=dashes, linewidth=1, label=name)


def _recruitment(ax: Axes, result: Persistence) -> None:
    table = result.table
    style.curve(ax, table, "size", "replacement", label="lifetime daughters")
    if result.mate_limited:
        ax.plot(table["size"], table["mated"], "--", color=PINK, label="share mated")
    if result.regulated:
        ax.plot(table["size"], table["uncrowded"], "-.", color=ORANGE, label="share uncrowded")
    style.reference_line(ax, 1)
    _mark_sizes(ax.axvline, result)
    top = 1.05 * min(ax.get_ylim()[1], max(3 * table["replacement"].max(), 1))
    style.finish(ax, "Recruitment and numbers", "females counted", ylim=(0, top))


def _runs(ax: Axes, result: Persistence) -> None:
    runs = result.runs
    for (start, sizes), dashes in zip(runs.items(), DASHES, strict=False):
        ax.plot(sizes, dashes, color=BLUE, label=f"from {start:,.1f}")
    _mark_sizes(ax.axhline, result)
    top = min(runs.max().max(), 4 * runs.iloc[0].max()) * 1.05
    unit = result.population.time.unit
    style.finish(ax, "Expected numbers", f"{unit}s", "females counted", ylim=(0, top))


def _phase(ax: Axes, result: Persistence) -> None:
    """Each run, and the sizes that do not change, which lie on the diagonal (their Figure 12)."""
    runs = result.runs
    for (start, run), dashes in zip(runs.items(), DASHES, strict=False):
        sizes = run.to_numpy()
        marks: dict[str, Any] = {"marker": "o", "markersize": 2, "linewidth": 0.7}
        ax.plot(sizes[:-1], sizes[1:], dashes, color=BLUE, label=f"from {start:,.1f}", **marks)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for name, size, colour, marker in (
        ("Allee threshold", result.threshold.estimate, RED, "X"),
        ("equilibrium", result.equilibrium.estimate, GREEN, "s"),
    ):
        if np.isfinite(size):
            ax.plot(size, size, marker, color=colour, markersize=7, label=name)
    shown = (0, 1.05 * min(runs.max().max(), 4 * runs.iloc[0].max()))
    style.finish(ax, "Phase plane", "females now", "females one step later", xlim=shown, ylim=shown)


def _thresholds(ax: Axes, result: Persistence) -> None:
    groups = result.thresholds.groupby("consort")
    for (consort, rows), colour, dashes in zip(groups, COLOURS, DASHES, strict=False):
        label = f"consort {consort:g}"
        ax.plot(rows["males_per_female"], rows["threshold"], dashes, color=colour, label=label)
    mating = result.population.effects.find(MateShortage)
    assert mating is not None
    ratio = mating.males_per_female.estimate
    ax.plot(ratio, result.threshold.estimate, "k*", markersize=9, label="this population")
    title = "The threshold and the mating system"
    style.finish(ax, title, "males for each female", "threshold, in females", ylim=(0, None))


def _dynamics(ax: Axes, result: Persistence) -> None:
    table = result.dynamics_map
    codes = table.assign(code=table["dynamics"].map(DYNAMICS.index))
    grid = codes.pivot(index="strength", columns="survival", values="code")
    # These tints are in no palette, so the map and its key keep them whatever the user's colours.
    colours = 0.55 + 0.45 * to_rgba_array([GREY, ORANGE, GREEN, BLUE, RED])
    shading = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": 4.5, "rasterized": True}
    ax.pcolormesh(grid.columns, grid.index, grid, **shading)  # type: ignore[arg-type]
    for code in np.unique(grid):
        ax.fill([], [], color=colours[code], label=DYNAMICS[code].replace("_", " "))
    ax.plot(*result.position, "k*", markersize=9, label="this population")
    style.legend_beside(ax)
    ax.set(title="Map of dynamics", xlabel="survival in one step", ylabel="strength of regulation")


def _isoclines(ax: Axes, result: Persistence, populations: Mapping[str, Any] | None = None) -> None:
    for (age, rows), dashes in zip(result.isoclines.groupby("maturity"), DASHES, strict=False):
        x = rows["relative_infant_survival"]
        ax.plot(x, rows["survival"], dashes, color=GREY, linewidth=1, label=f"maturity {age:.3g}")
    shown = {"this population": result.model, **(populations or {})}
    for (name, model), marks in zip(shown.items(), style.series_styles(), strict=False):
        survival, infant, _ = model.parameters(model.stack)
        label = f"{name} ({model.maturity:.2g})"
        ax.plot(infant, survival, linestyle="", markersize=6, label=label, **marks)
    title = "Zero growth: above its own line, a population grows"
    style.finish(ax, title, "relative infant survival", "survival in one step", ylim=(None, 1.01))


_KINDS: dict[str, Callable[..., None]] = {
    "recruitment": _recruitment,
    "runs": _runs,
    "phase": _phase,
    "thresholds": _thresholds,
    "dynamics": _dynamics,
}


def hunting(ax: Axes, result: Hunting, kind: str | None = None) -> None:
    """One figure along the share hunted. `kind` is "lambda", or with regulation also "yield",
    which is then the default, or "equilibrium".
    """
    titles = {"lambda": "λ"}
    if result.regulated:
        titles = {"yield": f"Yield a {result.per}", "equilibrium": "Equilibrium", **titles}
    style.check_kind(kind := kind or next(iter(titles)), titles)
    table = result.table
    style.curve(ax, table, "hunting", kind)
    if kind == "lambda":
        style.reference_line(ax, 1)
    elif kind == "equilibrium" and "threshold" in table:
        ax.plot(table["hunting"], table["threshold"], "--", color=BLUE, label="threshold")
    for name, effort, colour, dashes in (
        ("critical", result.critical_hunting.estimate, RED, "--"),
        ("maximum yield", result.best_hunting.estimate, GREEN, "-."),
        ("present", result.present or np.nan, PINK, ":"),
    ):
        if np.isfinite(effort):
            ax.axvline(effort, color=colour, linestyle=dashes, linewidth=1, label=name)
    style.finish(ax, f"{titles[kind]} under hunting", "share hunted in one step")


def quota(ax: Axes, result: Quota, kind: str = "risk") -> None:
    """`kind` is "risk", of decline along the quota; or "futures", the median under some quotas."""
    style.check_kind(kind, ("risk", "futures"))
    if kind == "futures":
        futures = result.futures
        quotas = np.linspace(0, result.table["quota"].max(), 5)
        nearest = [np.abs(futures.columns - size).argmin() for size in quotas]
        for column, marks in zip(dict.fromkeys(nearest), style.series_styles(), strict=False):
            label = f"{futures.columns[column]:,.1f} a {result.per}"
            ax.plot(futures.iloc[:, column], label=label, **marks)
        title = "The median simulated future under each quota"
        style.finish(ax, title, result.per, "females", ylim=(0, None))
        style.whole_ticks(ax)
    else:
        table = result.table
        ax.plot(table["quota"], table["decline"], color=BLUE, marker="o")
        style.reference_line(ax, result.risk, label="accepted risk")
        ax.axvline(result.safe_quota.estimate, color=GREEN, linestyle="--", label="safe quota")
        if np.isfinite(direct := result.sustainable_harvest.estimate):
            ax.axvline(direct, color=RED, linestyle=":", label="limit in average years")
        taken = f"females taken a {result.per}"
        style.finish(ax, "Simulated risk of decline", taken, "chance", ylim=(0, 1.02))


def census(ax: Axes, result: Census) -> None:
    """The distribution of the count under each future."""
    for name, colour, dashes in zip(result.counts, cycle(COLOURS), cycle(DASHES)):
        ax.plot(result.counts[name], dashes, color=colour, label=name)
    ax.set_xlim(0, 1.2 * result.table["count_high"].max())
    style.finish(ax, "The simulated count under each future", "animals counted", yticks=[])


def regulation_fit(ax: Axes, fit: RegulationFit) -> None:
    """Births along density, with the fitted curve."""
    series = fit.series
    ax.plot(series.density, series.rates, "o", color=GREY, markersize=4)
    if not fit.capacity.reason:
        x = np.linspace(0, 1.2 * series.density.max(), 100)
        curves = fitted_curves(fit, x)
        style.band(ax, x, *np.quantile(curves, [0.025, 0.975], axis=1))
        ax.plot(x, curves[:, 0], color=BLUE)
    ax.set(title="Births and density", xlabel="density", ylabel="births for each mother")
    ax.set_ylim(0, 1.5 * series.rates.max())
