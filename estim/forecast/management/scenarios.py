"""Changed futures, compared on the same draws and the same random numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.display import TableResult
from estim.forecast.basis import Basis
from estim.forecast.environment.conditions import UNCHANGED, Scenario
from estim.forecast.growth.analysis import wide
from estim.forecast.growth.long_run import RUNS, LongRun, long_run
from estim.forecast.growth.stochastic import NO_LONG_RUN
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.management.risk import RISKS, risks
from estim.messages import Caution, InputError, listed

BASELINE = "no change"
DEFAULT_FACTORS = (0, 0.5, 1, 2, 3, 4)
# The draws get shorter runs here, since common random numbers cancel most of their noise.
_LENGTH, _CURVE_DRAWS = 1000, 500
_UNDEFINED = LongRun(math.nan, math.nan, math.nan, None, None, np.zeros(0), 0.0)


def scenario_for(basis: Basis, name: str, changes: Mapping[str, Any]) -> Scenario:
    scenario = Scenario.checked(name, changes)
    if scenario.changes_rain:
        _need_rain(basis, f'Scenario "{name}" changes the rain')
    return scenario


def compare(
    basis: Basis, changes: Mapping[Any, Mapping[str, Any]], outlook: FutureSettings
) -> TableResult:
    if not isinstance(changes, Mapping) or not changes or BASELINE in changes:
        raise InputError(
            f'Give each scenario a name other than "{BASELINE}", and its changes, as in '
            "{ drier = { mean_factor = 0.8 } }."
        )
    scenarios = {BASELINE: UNCHANGED}
    scenarios |= {str(name): scenario_for(basis, str(name), own) for name, own in changes.items()}
    runs = [_long_run(basis, own, RUNS, basis.simulated) for own in scenarios.values()]
    rows: list[dict[str, Any]] = []
    for (name, scenario), run in zip(scenarios.items(), runs, strict=True):
        sizes, outside = futures(basis, outlook, scenario)
        low, median, high = np.quantile(sizes[:, -1] / sizes[:, 0], [0.025, 0.5, 0.975])
        found = dict(zip(RISKS, (own.estimate for own in risks(sizes, outlook)), strict=True))
        rows.append(
            {"scenario": name}
            | _growth_columns(run, runs[0])
            | {"size_ratio": median, "size_ratio_low": low, "size_ratio_high": high}
            | (
                found
                if outlook.given
                else dict.fromkeys(RISKS, math.nan) | {"decline": found["decline"]}
            )
            | {"extrapolated": outside if basis.environment.rain else math.nan}
        )
    notes = [*outlook.notes]
    if not basis.environment.stationary:
        notes.append(NO_LONG_RUN)
    elif trends := [f'"{name}"' for name, own in scenarios.items() if own.trend]:
        notes.append(f"Rain never settles under {listed(trends)}, so there is no log λs.")
    if far := [f'"{row["scenario"]}"' for row in rows[1:] if row["extrapolated"] > 0.3]:
        notes.append(
            Caution(
                f"Under {listed(far)}, over 30% of years have rain outside the range that was "
                "fitted. Their rates are extrapolated."
            )
        )
    headline = f"Scenarios over {outlook.span(basis)}, on common random numbers"
    return TableResult(pd.DataFrame(rows), headline, "forecast.scenarios", notes)


def variance_response(basis: Basis, factors: Sequence[float]) -> TableResult:
    """log λs as the innovation variance is scaled (Lawler et al. 2009, Figure 7)."""
    _need_rain(basis, "The variance of rain cannot be changed")
    if not basis.environment.stationary:
        raise InputError(f"{NO_LONG_RUN} Use an order with d = 0.")
    if np.ndim(factors) != 1 or not len(factors):
        raise InputError(f"factors is {factors!r}. Give a list, such as [0, 1, 2].")
    scenarios = [Scenario.checked(f"{own}", {"variance_factor": own}) for own in factors]
    draws = min(basis.simulated, _CURVE_DRAWS)
    runs = {own: _long_run(basis, own, RUNS // 4, draws) for own in {UNCHANGED, *scenarios}}
    rows = [
        {
            "factor": own.variance_factor,
            "variance": own.variance_factor * basis.environment.rain[0][0].variance,
        }
        | _growth_columns(runs[own], runs[UNCHANGED])
        | {"extrapolated": runs[own].outside}
        for own in scenarios
    ]
    note = "The median rain stays as it is, so a larger variance also raises the mean in mm."
    headline = "Stochastic growth as the variance of rain changes"
    return TableResult(pd.DataFrame(rows), headline, "forecast.variance_response", [note])


def _need_rain(basis: Basis, subject: str) -> None:
    if basis.fitted_rain is None:
        raise InputError(
            f"{subject}: no model that carries weight uses rain. Add a formula with it."
        )
    if not basis.environment.rain:
        raise InputError(f"{subject}: there is no rainfall model. Give one as rainfall.")


def _long_run(basis: Basis, scenario: Scenario, runs: int, draws: int) -> LongRun:
    if scenario.trend or not basis.environment.stationary:
        return _UNDEFINED
    return long_run(basis, runs, _LENGTH, draws, scenario)


def _growth_columns(run: LongRun, baseline: LongRun) -> dict[str, Any]:
    changes = None
    if run.growth_draws is not None and baseline.growth_draws is not None:
        with np.errstate(invalid="ignore"):
            changes = run.growth_draws - baseline.growth_draws
    columns = {
        **wide("log_stochastic_lambda", np.array(run.growth), run.growth_draws),
        **wide("change", np.array(run.growth - baseline.growth), changes),
    }
    return {name: float(value) for name, value in columns.items() if not name.endswith("_se")}
