"""Plots of crowding, mating, hunting and harvest."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from estim.matrix.density import DYNAMICS
from estim.report.plots.style import (
    COLOURS,
    GREY,
    MARKERS,
    band,
    check_kind,
    legend_beside,
    whole_ticks,
)

if TYPE_CHECKING:
    from estim.forecast.management.census import Census
    from estim.forecast.management.hunting import Hunting
    from estim.forecast.management.persistence import Persistence
    from estim.forecast.management.quota import Quota
    from estim.life_history.regulation import RegulationFit

_DASHES = ("-", "--", "-.", ":")


def persistence(ax: Axes, result: "Persistence", kind: str | None = None, **options: Any) -> None:
    alone = result.model and not result.basis.pressures.density_dependent
    check_kind(kind := kind or ("isoclines" if alone else "recruitment"), _KINDS)
    _KINDS[kind](ax, result, **options)


def _mark_sizes(line: Any, result: "Persistence") -> None:
    for name, colour in (("threshold", COLOURS[1]), ("equilibrium", COLOURS[2])):
        if np.isfinite(size := getattr(result, name).estimate):
            line(size, color=colour, linestyle=":", label=name)


def _recruitment(ax: Axes, result: "Persistence") -> None:
    table, pressures = result.table, result.basis.pressures
    band(ax, table["size"], table["replacement_low"], table["replacement_high"])
    ax.plot(table["size"], table["replacement"], color=COLOURS[0], label="lifetime daughters")
    if pressures.mating:
        ax.plot(table["size"], table["mated"], "--", color=COLOURS[3], label="share mated")
    if pressures.regulation:
        ax.plot(table["size"], table["uncrowded"], "-.", color=COLOURS[4], label="share uncrowded")
    ax.axhline(1, color=GREY, linewidth=0.8)
    _mark_sizes(ax.axvline, result)
    top = 1.05 * min(ax.get_ylim()[1], max(3 * table["replacement"].max(), 1))
    ax.set(title="Recruitment and numbers", xlabel="females counted", ylim=(0, top))
    legend_beside(ax)


def _runs(ax: Axes, result: "Persistence") -> None:
    runs = result.runs
    for (start, sizes), dashes in zip(runs.items(), _DASHES, strict=False):
        ax.plot(sizes, dashes, color=COLOURS[0], label=f"from {start:,.1f}")
    _mark_sizes(ax.axhline, result)
    top = min(runs.max().max(), 4 * runs.iloc[0].max()) * 1.05
    unit = result.basis.time_unit
    ax.set(title="Expected numbers", xlabel=f"{unit}s", ylabel="females counted", ylim=(0, top))
    legend_beside(ax)


def _phase(ax: Axes, result: "Persistence") -> None:
    sizes = result.runs.iloc[:, -1].to_numpy()
    ax.plot(sizes[:-1], sizes[1:], color=COLOURS[0], marker="o", markersize=2, linewidth=0.7)
    ax.axline((sizes.mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
    ax.set(title="Phase plane", xlabel="females now", ylabel="females one step later")


def _thresholds(ax: Axes, result: "Persistence") -> None:
    groups = result.thresholds.groupby("consort")
    for (consort, own), colour, dashes in zip(groups, COLOURS, _DASHES, strict=False):
        label = f"consort {consort:g}"
        ax.plot(own["males_per_female"], own["threshold"], dashes, color=colour, label=label)
    ratio = result.basis.pressures.mating["males_per_female"].estimate
    ax.plot(ratio, result.threshold.estimate, "k*", markersize=9, label="this population")
    ax.set(title="The threshold and the mating system", xlabel="males for each female")
    ax.set(ylabel="threshold, in females", ylim=(0, None))
    legend_beside(ax)


def _dynamics(ax: Axes, result: "Persistence") -> None:
    table = result.dynamics_map
    codes = table.assign(code=table["dynamics"].map(DYNAMICS.index))
    grid = codes.pivot(index="strength", columns="survival", values="code")
    colours = [to_rgba(own, 0.45) for own in (GREY, COLOURS[4], COLOURS[2], COLOURS[0], COLOURS[1])]
    shading = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": 4.5, "rasterized": True}
    ax.pcolormesh(grid.columns, grid.index, grid, **shading)  # type: ignore[arg-type]
    marks = ax.plot(*result.position, "k*", markersize=9, label="this population")
    kinds = [Patch(color=colours[n], label=DYNAMICS[n].replace("_", " ")) for n in np.unique(grid)]
    legend_beside(ax, handles=[*kinds, *marks])
    ax.set(title="Map of dynamics", xlabel="survival in one step", ylabel="strength of regulation")


def _isoclines(
    ax: Axes, result: "Persistence", populations: Mapping[str, Any] | None = None
) -> None:
    for (age, own), dashes in zip(result.isoclines.groupby("maturity"), _DASHES, strict=False):
        x, label = own["relative_infant_survival"], f"maturity {age:.3g}"
        ax.plot(x, own["survival"], dashes, color=GREY, linewidth=1, label=label)
    shown = {"this population": result.model, **(populations or {})}
    for (name, model), colour, marker in zip(shown.items(), cycle(COLOURS), cycle(MARKERS)):
        survival, infant, _ = model.parameters(model.stack)
        ax.plot(infant, survival, marker, color=colour, label=f"{name} ({model.maturity:.2g})")
    ax.set(title="Zero growth: above its own line, a population grows", ylim=(None, 1.01))
    ax.set(xlabel="relative infant survival", ylabel="survival in one step")
    legend_beside(ax)


_KINDS: dict[str, Any] = {
    "recruitment": _recruitment,
    "runs": _runs,
    "phase": _phase,
    "thresholds": _thresholds,
    "dynamics": _dynamics,
    "isoclines": _isoclines,
}


def hunting(ax: Axes, result: "Hunting", kind: str | None = None) -> None:
    titles = {"lambda": "λ"}
    if result.regulated:
        titles = {"yield": f"Yield a {result.per}", "equilibrium": "Equilibrium", **titles}
    check_kind(kind := kind or next(iter(titles)), titles)
    table = result.table
    band(ax, table["hunting"], table[f"{kind}_low"], table[f"{kind}_high"])
    ax.plot(table["hunting"], table[kind], color=COLOURS[0])
    if kind == "lambda":
        ax.axhline(1, color=GREY, linewidth=0.8)
    elif kind == "equilibrium" and "threshold" in table:
        ax.plot(table["hunting"], table["threshold"], "--", color=COLOURS[0], label="threshold")
    marks = (
        result.critical_hunting.estimate,
        result.best_hunting.estimate,
        result.present or np.nan,
    )
    names = ("critical", "maximum yield", "present")
    for at, name, colour, dashes in zip(marks, names, COLOURS[1:], _DASHES[1:], strict=False):
        if np.isfinite(at):
            ax.axvline(at, color=colour, linestyle=dashes, linewidth=1, label=name)
    ax.set(title=f"{titles[kind]} under hunting", xlabel="share hunted in one step")
    legend_beside(ax)


def quota(ax: Axes, result: "Quota", kind: str = "risk") -> None:
    check_kind(kind, ("risk", "futures"))
    if kind == "futures":
        futures = result.futures
        near = [
            np.abs(futures.columns - at).argmin()
            for at in np.linspace(0, result.table["quota"].max(), 5)
        ]
        for at, colour, marker in zip(dict.fromkeys(near), COLOURS, MARKERS, strict=False):
            label = f"{futures.columns[at]:,.1f} a {result.per}"
            ax.plot(futures.iloc[:, at], color=colour, marker=marker, markersize=3, label=label)
        ax.set(
            title="The median simulated future under each quota", xlabel="year", ylabel="females"
        )
        ax.set_ylim(0, None)
        whole_ticks(ax)
    else:
        table = result.table
        ax.plot(table["quota"], table["decline"], color=COLOURS[0], marker="o", markersize=3)
        ax.axhline(result.risk, color=GREY, linewidth=0.8, label="accepted risk")
        ax.axvline(result.safe_quota.estimate, color=COLOURS[2], linestyle="--", label="safe quota")
        if np.isfinite(direct := result.sustainable_harvest.estimate):
            ax.axvline(direct, color=COLOURS[1], linestyle=":", label="borne by mean rates")
        ax.set(title="Simulated risk of decline", xlabel=f"females taken a {result.per}")
        ax.set(ylabel="chance", ylim=(0, 1.02))
    legend_beside(ax)


def census(ax: Axes, result: "Census") -> None:
    for (name, own), colour, dashes in zip(result.counts.items(), cycle(COLOURS), cycle(_DASHES)):
        ax.plot(own, dashes, color=colour, label=name)
    ax.set(title="The simulated count under each future", xlabel="animals counted", yticks=[])
    ax.set_xlim(0, 1.2 * result.table["count_high"].max())
    legend_beside(ax)


def regulation_fit(ax: Axes, fit: "RegulationFit") -> None:
    series = fit.series
    ax.plot(series.density, series.rates, "o", color=GREY, markersize=4)
    if not fit.capacity.reason:
        x = np.linspace(0, 1.2 * series.density.max(), 100)[:, None]
        parts = (fit.fecundity, fit.capacity, fit.strength)
        most, half, power = (np.append(own.estimate, own.draws) for own in parts)  # type: ignore[attr-defined]
        curves = most / (1 + (x / half) ** power)
        band(ax, x[:, 0], *np.quantile(curves, [0.025, 0.975], axis=1))
        ax.plot(x, curves[:, 0], color=COLOURS[0])
    ax.set(title="Births and density", xlabel="density", ylabel="births for each mother")
    ax.set_ylim(0, 1.5 * series.rates.max())
