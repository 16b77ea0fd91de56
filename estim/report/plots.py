"""The plots. Each draws on the axes or figure that it is given, in one colour-blind-safe style."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from estim.forecast.growth import Growth
    from estim.rainfall.series import Rainfall
    from estim.troops.fits import TroopFits

# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
_GREY, _PALE = "#555555", "#BFD7E8"
MOST_BARS, MOST_PANELS, PANELS_ACROSS = 20, 20, 5


def style() -> AbstractContextManager[Any]:
    return matplotlib.rc_context(
        {
            "font.size": 9,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10,
            "legend.frameon": False,
            "text.parse_math": False,  # a "$" in a user's name is a "$"
            "svg.hashsalt": "estim",  # the same page on every run
        }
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
        marker = _MARKERS[number % len(_MARKERS)]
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
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if 1 < len(series) <= 12:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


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
        ax.fill_between(own["value"], own["low"], own["high"], color=_PALE, linewidth=0)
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


def rainfall_series(ax: Axes, rainfall: "Rainfall") -> None:
    ax.bar(rainfall.years, rainfall.mm, color=COLOURS[0], width=0.8)
    ax.axhline(rainfall.mm.mean(), color=_GREY, linestyle="--", linewidth=1, label="mean")
    ax.set(title="Annual rain", xlabel="year", ylabel="mm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1))


def troop_sizes(ax: Axes, fits: "TroopFits") -> None:
    """Observed sizes, and the numbers that the maximum-likelihood fits expect."""
    troops = fits.troops
    span = int(troops.sizes.max()) - troops.minimum + 1
    width = -(-span // 60)
    sizes = troops.minimum + np.arange(-(-span // width) * width)
    centres = sizes.reshape(-1, width).mean(axis=1)
    observed = np.bincount((troops.sizes - troops.minimum) // width, troops.frequencies)
    ax.bar(centres, observed, 0.9 * width, color=_PALE, label="observed")
    best_fits = (fit for fit in fits.fits if fit.method == "ml")
    for fit, colour, marker in zip(best_fits, COLOURS, _MARKERS, strict=False):
        if fit.law is not None:
            expected = troops.groups * np.exp(fit.law.log_probability(sizes))
            name = "Poisson" if fit.distribution == "poisson" else "negative binomial"
            label = name + " (at its limit)" * (fit.status == "boundary")
            heights = expected.reshape(-1, width).sum(axis=1)
            ax.plot(centres, heights, color=colour, marker=marker, markersize=3, label=label)
    classes = f" (classes of {width})" if width > 1 else ""
    ax.set(title="Troop sizes", xlabel=f"animals in the troop{classes}", ylabel="troops")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()


def growth_draws(ax: Axes, growth: "Growth") -> None:
    draws, value = growth.draws["lambda"].to_numpy(), growth.lambda_
    low, high = np.quantile(draws, [0.001, 0.999])
    ax.hist(draws, bins=50, range=(low - 1e-6, high + 1e-6), color=_PALE)
    ax.axvline(value.estimate, color=COLOURS[0], label="estimate")
    ax.axvline(value.low, color=COLOURS[0], linestyle=":", label="95% interval")
    ax.axvline(value.high, color=COLOURS[0], linestyle=":")
    ax.axvline(1, color=COLOURS[1], linestyle="--", label="no change")
    ax.set(title="Uncertainty in λ", xlabel=f"λ per {growth.time_unit}", ylabel="draws")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def elasticities(ax: Axes, growth: "Growth") -> None:
    """The vital rates that matter most, by the size of their elasticity."""
    table = growth.sensitivities.dropna(subset="elasticity")
    rows = table.sort_values("elasticity", key=abs, ascending=False, kind="stable")[:MOST_BARS]
    names = [
        f"{rate} {state}" + (f" → {to}" if to else "")
        for rate, state, to in zip(rows["rate"], rows["state"], rows["to"], strict=True)
    ]
    positions = np.arange(len(rows))
    ax.barh(positions, rows["elasticity"], color=_PALE, edgecolor=COLOURS[0], linewidth=0.6)
    ax.hlines(positions, rows["elasticity_low"], rows["elasticity_high"], color=COLOURS[0])
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.set_yticks(positions, names)
    ax.set(title="Elasticity of λ", xlabel="% change in λ for a 1% change in the rate")
    ax.invert_yaxis()
