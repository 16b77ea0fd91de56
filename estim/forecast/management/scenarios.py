"""Changed futures, compared on the same random numbers, and how well a count tells them apart."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.environment.conditions import UNCHANGED, Scenario
from estim.forecast.growth.long_run import LongRun, long_run_of_scenario
from estim.forecast.growth.stochastic import NO_LONG_RUN, OFTEN_OUTSIDE
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.management.risk import RISKS, risks
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import wide
from estim.messages import InputError, listed
from estim.notes import Caution

BASELINE = "no change"
RAIN_NEVER_VARIED = "Rain was the same in every study year, so its effect has no estimate."
DEFAULT_FACTORS = (0, 0.5, 1, 2, 3, 4)
# The draws get shorter runs here, since common random numbers cancel most of their noise.
_LENGTH, _CURVE_DRAWS = 1000, 500


def scenario_for(population: PopulationModel, name: str, changes: Mapping[str, Any]) -> Scenario:
    scenario = Scenario.checked(name, changes)
    if scenario.changes_rain:
        _need_rain(population, f'Scenario "{name}" changes the rain')
    return scenario


def compare(
    simulator: Simulator, changes: Mapping[Any, Mapping[str, Any]], settings: FutureSettings
) -> TableResult:
    population = simulator.population
    if not isinstance(changes, Mapping) or not changes or BASELINE in changes:
        raise InputError(
            f'Give each scenario a name other than "{BASELINE}", and its changes, as in '
            "{ drier = { mean_factor = 0.8 } }."
        )
    scenarios = {BASELINE: UNCHANGED}
    for name, change in changes.items():
        scenarios[str(name)] = scenario_for(population, str(name), change)
    rows: list[dict[str, Any]] = []
    notes = [*settings.notes]
    for name, scenario in scenarios.items():
        if scenario.changes_rain and population.rain_never_varied:
            rows.append(dict.fromkeys(rows[0], math.nan) | {"scenario": name})
            notes.append(Caution(f'{RAIN_NEVER_VARIED} Scenario "{name}" has no figures.'))
            continue
        run = long_run_of_scenario(simulator, _LENGTH, simulator.simulated_draws, scenario)
        if name == BASELINE:
            baseline = run
        sizes, outside = futures(simulator, settings, scenario)
        low, median, high = np.quantile(sizes[:, -1] / sizes[:, 0], [0.025, 0.5, 0.975])
        row = {"scenario": name, **_growth_columns(run, baseline), "size_ratio": median}
        row |= {"size_ratio_low": low, "size_ratio_high": high}
        for key, risk in zip(RISKS, risks(sizes, settings), strict=True):
            # Without a number of animals, only the direction of change means anything.
            row[key] = risk.estimate if settings.given or key == "decline" else math.nan
        rows.append(row | {"extrapolated": outside if population.environment.rain else math.nan})
    if not population.environment.stationary:
        notes.append(NO_LONG_RUN)
    elif trends := [f'"{name}"' for name, scenario in scenarios.items() if scenario.trend]:
        notes.append(f"Rain never settles under {listed(trends)}, so there is no log λs.")
    if far := [f'"{row["scenario"]}"' for row in rows[1:] if row["extrapolated"] > OFTEN_OUTSIDE]:
        notes.append(
            Caution(
                f"Under {listed(far)}, over {OFTEN_OUTSIDE:.0%} of years have rain outside the "
                "range that was fitted. Their rates are extrapolated."
            )
        )
    headline = f"Scenarios over {settings.span(population)}, on common random numbers"
    return TableResult(pd.DataFrame(rows), headline, "forecast.scenarios", notes)


def variance_response(simulator: Simulator, factors: Sequence[float]) -> TableResult:
    """log λs as the innovation variance is scaled (Lawler et al. 2009, Figure 7)."""
    population = simulator.population
    _need_rain(population, "The variance of rain cannot be changed")
    if not population.environment.stationary:
        raise InputError(f"{NO_LONG_RUN} Use an order with d = 0.")
    if population.rain_never_varied:
        raise InputError(f"{RAIN_NEVER_VARIED} Drop rain from the formulas.")
    if np.ndim(factors) != 1 or not len(factors):
        raise InputError(f"factors is {factors!r}. Give a list, such as [0, 1, 2].")
    scenarios = [Scenario.checked(f"{factor}", {"variance_factor": factor}) for factor in factors]
    draws = min(simulator.simulated_draws, _CURVE_DRAWS)
    runs = {
        scenario: long_run_of_scenario(simulator, _LENGTH, draws, scenario)
        for scenario in dict.fromkeys([UNCHANGED, *scenarios])
    }
    variance, rows = population.environment.rain[0][0].variance, []
    for scenario in scenarios:
        factor, run = scenario.variance_factor, runs[scenario]
        row = {"factor": factor, "variance": factor * variance}
        rows.append(row | _growth_columns(run, runs[UNCHANGED]) | {"extrapolated": run.outside})
    note = "The median rain stays as it is, so a larger variance also raises the mean in mm."
    headline = "Stochastic growth as the variance of rain changes"
    return TableResult(pd.DataFrame(rows), headline, "forecast.variance_response", [note])


def _need_rain(population: PopulationModel, subject: str) -> None:
    if population.fitted_rain is None:
        raise InputError(
            f"{subject}: no model that carries weight uses rain. Add a formula with it."
        )
    if not population.environment.rain:
        raise InputError(f"{subject}: there is no rainfall model. Give one as rainfall.")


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


_BINS = 2000


class Census(TableResult):
    """`table` has a row for each future. `counts` is the density of the count under each, and
    `confusion` the chance that a count from a row's future points to a column's."""

    counts: pd.DataFrame
    confusion: pd.DataFrame


def census(sizes: Mapping[str, Floats], error: float, year: float) -> Census:
    """A count has a lognormal error, and points to the future under which it is likeliest."""
    sd, names = np.sqrt(np.log1p(error**2)), list(sizes)
    logs = [np.log(runs.clip(min=0.5)) - sd**2 / 2 for runs in sizes.values()]
    edges = np.linspace(min(map(np.min, logs)) - 5 * sd, max(map(np.max, logs)) + 5 * sd, _BINS + 1)
    width = edges[1] - edges[0]
    chances = np.array([np.histogram(runs, edges)[0] / len(runs) for runs in logs])
    chances = scipy.ndimage.gaussian_filter1d(chances, sd / width, mode="constant", truncate=5)
    likeliest = chances >= chances.max(axis=0) * (1 - 1e-9)
    confusion = chances @ (likeliest / likeliest.sum(axis=0)).T
    counts = np.exp(edges[:-1] + width / 2)
    low, high = ([np.interp(p, row.cumsum(), counts) for row in chances] for p in (0.025, 0.975))
    table = pd.DataFrame({"future": names, "size": [np.median(runs) for runs in sizes.values()]})
    table = table.assign(count_low=low, count_high=high, recognised=np.diag(confusion))
    headline = (
        f"A count in year {year:g} with an error of {error:.0%} picks the right one of "
        f"{len(names)} futures {np.diag(confusion).mean():.0%} of the time"
    )
    note = "The futures are taken as equally likely beforehand."
    result = Census(table, headline, "pressures.census", [note])
    result.counts = pd.DataFrame(
        (chances / width / counts).T, pd.Index(counts, name="count"), names
    )
    result.confusion = pd.DataFrame(confusion, pd.Index(names, name="true future"), names)
    return result
