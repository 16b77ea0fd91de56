"""Plots of a growth rate and of what it depends on."""

import pandas as pd
from matplotlib.axes import Axes

from estim.display import TableResult
from estim.forecast.growth.mean import Growth
from estim.forecast.growth.propagation import Propagated
from estim.forecast.growth.stochastic import StochasticGrowth
from estim.inference.estimates import Quantity
from estim.report.plots import style
from estim.report.plots.life_cycle import graph


def constant(ax: Axes, growth: Growth, kind: str | None = None) -> None:
    kind = kind or ("draws" if len(growth.draws) else "elasticities")
    style.check_kind(kind, ("draws", "elasticities", "life_cycle"))
    if kind == "life_cycle":
        graph(ax, tuple(growth.matrix.columns), *growth.survivors_and_births())
    elif kind == "elasticities":
        _elasticities(ax, growth.sensitivities, "λ")
    else:
        style.histogram(ax, growth.draws["lambda"], growth.lambda_, 1)
        ax.set(title="Uncertainty in λ", xlabel=f"λ per {growth.time_unit}")


def stochastic(ax: Axes, growth: StochasticGrowth, kind: str | None = None) -> None:
    kind = kind or ("draws" if len(growth.draws) else "elasticities")
    style.check_kind(kind, ("draws", "elasticities", "sensitivities"))
    if kind == "elasticities":
        _elasticities(ax, growth.sensitivities, "λs")
    elif kind == "sensitivities":
        _rate_bars(ax, growth.sensitivities, "sensitivity")
        ax.set(title="Sensitivity of λs", xlabel="change in λs for a unit change in the rate")
    else:
        style.histogram(ax, growth.draws["log_stochastic_lambda"], growth.log_stochastic_lambda, 0)
        ax.set(title="Uncertainty in log λs", xlabel=f"log λs per {growth.time_unit}")


def contributions(ax: Axes, result: TableResult) -> None:
    table = result.table
    _rate_bars(ax, table[table["first"] != table["second"]], "contribution")
    ax.set(title="Life-table response", xlabel="contribution to the difference in λ")


def propagated(ax: Axes, result: Propagated, output: str | None = None) -> None:
    table = result.table.set_index("output")
    style.check_kind(output := output or table.index[0], table.index, "output")
    value = Quantity(*table[["estimate", "se", "low", "high"]].loc[output])
    style.histogram(ax, result.draws[output], value)
    ax.set_xlabel(output)


def _elasticities(ax: Axes, table: pd.DataFrame, symbol: str) -> None:
    _rate_bars(ax, table, "elasticity")
    ax.set_title(f"Elasticity of {symbol}")
    ax.set_xlabel(f"% change in {symbol} for a 1% change in the rate")


def _rate_bars(ax: Axes, table: pd.DataFrame, column: str) -> None:
    rows = style.largest(table, column)
    limits = rows[f"{column}_low"], rows[f"{column}_high"]
    style.bars(ax, style.rate_names(rows), rows[column], *limits)
