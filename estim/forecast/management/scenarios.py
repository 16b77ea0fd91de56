"""Changed futures, compared on the same random numbers, and how well a count tells them apart."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.effects.bad_years import RainChange
from estim.forecast.effects.effect import Calendar
from estim.forecast.effects.ordered import CHANGES, NO_EFFECTS, Effects, checked_effects
from estim.forecast.growth.long_run import LongRun, long_run_of_scenario
from estim.forecast.growth.stochastic import NO_LONG_RUN, OFTEN_OUTSIDE
from estim.forecast.management.futures import FutureSettings, futures, scope_of
from estim.forecast.management.risk import RISKS, risks
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import wide
from estim.messages import InputError, listed
from estim.notes import Caution, Note

BASELINE = "no change"
_RAIN_NEVER_VARIED = "Rain was the same in every study year, so its effect has no estimate."
DEFAULT_FACTORS = (0, 0.5, 1, 2, 3, 4)
# The draws get shorter runs here, since common random numbers cancel most of their noise.
_LENGTH, _CURVE_DRAWS = 1000, 500
_BINS = 2000
# A future of a census: another population, or the changes of a scenario.
Future = Simulator | Mapping[str, Any]


def checked_scenario(
    population: PopulationModel, calendar: Calendar, name: str, changes: Mapping[str, Any]
) -> Effects:
    """A scenario is a list of effects, which act along with the population's own."""
    place = f'Scenario "{name}"'
    if not isinstance(changes, Mapping) or not changes:
        raise InputError(f"{place} changes nothing. Write, say, {{ mean_factor = 0.8 }}.")
    scenario = Effects(checked_effects(changes, CHANGES, scope_of(population, calendar, place)))
    if scenario.find(RainChange):
        _need_rain(population, f"{place} changes the rain")
    return scenario


def compare(
    simulator: Simulator, changes: Mapping[Any, Mapping[str, Any]], settings: FutureSettings
) -> TableResult:
    """A row of growth and risk for the unchanged future, and then for each scenario."""
    population = simulator.population
    if not isinstance(changes, Mapping) or not changes or BASELINE in changes:
        raise InputError(
            f'Give each scenario a name other than "{BASELINE}", and its changes, as in '
            "{ drier = { mean_factor = 0.8 } }."
        )
    scenarios = {BASELINE: NO_EFFECTS}
    for name, change in changes.items():
        scenarios[str(name)] = checked_scenario(population, settings.calendar, str(name), change)
    baseline = long_run_of_scenario(simulator, _LENGTH, simulator.simulated_draws, NO_EFFECTS)
    rows: list[dict[str, Any]] = []
    notes = [*settings.notes]
    for name, scenario in scenarios.items():
        if _has_no_estimate(population, scenario):
            rows.append(dict.fromkeys(rows[0], math.nan) | {"scenario": name})
            words = _RAIN_NEVER_VARIED + ' Scenario "{name}" has no figures.'
            notes.append(Caution("rain_never_varied", words, name=name))
            continue
        run = long_run_of_scenario(simulator, _LENGTH, simulator.simulated_draws, scenario)
        columns = _growth_columns(run, baseline) | _risk_columns(simulator, settings, scenario)
        rows.append({"scenario": name} | columns)
    if not population.environment.stationary:
        notes.append(Note("no_long_run", NO_LONG_RUN))
    elif trends := [f'"{name}"' for name, each in scenarios.items() if not each.stationary]:
        words = "Rain never settles under {scenarios}, so there is no log λs."
        notes.append(Note("trend_in_rain", words, scenarios=listed(trends)))
    if far := [f'"{row["scenario"]}"' for row in rows[1:] if row["extrapolated"] > OFTEN_OUTSIDE]:
        words = (
            "Under {scenarios}, over {share:.0%} of years have rain outside the range that was "
            "fitted. Their rates are extrapolated."
        )
        fields = {"scenarios": listed(far), "share": OFTEN_OUTSIDE}
        notes.append(Caution("extrapolated_scenarios", words, **fields))
    headline = f"Scenarios over {settings.span(population)}, on common random numbers"
    return TableResult(pd.DataFrame(rows), headline, "forecast.scenarios", notes)


def variance_response(simulator: Simulator, factors: Sequence[float]) -> TableResult:
    """log λs as the innovation variance is scaled (Lawler et al. 2009, Figure 7)."""
    population = simulator.population
    _need_rain(population, "The variance of rain cannot be changed")
    if not population.environment.stationary:
        raise InputError(f"{NO_LONG_RUN} Use an order with d = 0.")
    if population.environment.rain_never_varied:
        raise InputError(f"{_RAIN_NEVER_VARIED} Drop rain from the formulas.")
    if np.ndim(factors) != 1 or not len(factors):
        raise InputError(f"factors is {factors!r}. Give a list, such as [0, 1, 2].")
    changes = [RainChange.of({"variance_factor": each}, f'Scenario "{each}"') for each in factors]
    draws = min(simulator.simulated_draws, _CURVE_DRAWS)
    baseline = long_run_of_scenario(simulator, _LENGTH, draws, NO_EFFECTS)
    variance, rows = population.environment.rain[0][0].variance, []
    for factor, change in zip(map(float, factors), changes, strict=True):
        run = long_run_of_scenario(simulator, _LENGTH, draws, Effects([change]))
        row = {"factor": factor, "variance": factor * variance}
        rows.append(row | _growth_columns(run, baseline) | {"extrapolated": run.outside})
    words = "The median rain stays as it is, so a larger variance also raises the mean in mm."
    headline = "Stochastic growth as the variance of rain changes"
    notes = [Note("median_rain_held", words)]
    return TableResult(pd.DataFrame(rows), headline, "forecast.variance_response", notes)


def _has_no_estimate(population: PopulationModel, scenario: Effects) -> bool:
    return population.environment.rain_never_varied and scenario.find(RainChange) is not None


def _risk_columns(
    simulator: Simulator, settings: FutureSettings, scenario: Effects
) -> dict[str, Any]:
    sizes, outside = futures(simulator, settings, scenario)
    low, median, high = np.quantile(sizes[:, -1] / sizes[:, 0], [0.025, 0.5, 0.975])
    columns = {"size_ratio": median, "size_ratio_low": low, "size_ratio_high": high}
    for key, risk in zip(RISKS, risks(sizes, settings), strict=True):
        # Without a number of animals, only the direction of change means anything.
        columns[key] = risk.estimate if settings.given or key == "decline" else math.nan
    columns["extrapolated"] = outside if simulator.population.environment.rain else math.nan
    return columns


def _need_rain(population: PopulationModel, subject: str) -> None:
    if population.environment.fitted_rain is None:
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


class Census(TableResult):
    """`table` has a row for each future. `counts` is the density of the count under each, and
    `confusion` the chance that a count from a row's future points to a column's."""

    counts: pd.DataFrame
    confusion: pd.DataFrame


def census(
    simulator: Simulator,
    alternatives: Mapping[str, Future],
    year: float,
    error: float,
    arguments: Mapping[str, Any],
) -> Census:
    """How well a count in `year` tells futures apart. `arguments` are those of `Forecast.risk`."""
    sizes = {}
    for name, future in alternatives.items():
        its_simulator = future if isinstance(future, Simulator) else simulator
        population, scenario = its_simulator.population, NO_EFFECTS
        settings = FutureSettings.checked(population, **arguments)
        if not isinstance(future, Simulator):
            scenario = checked_scenario(population, settings.calendar, name, future)
        if _has_no_estimate(population, scenario):
            raise InputError(f"{_RAIN_NEVER_VARIED} Leave that future out of the census.")
        occasion = settings.calendar.occasion(year, "census")
        sizes[name] = futures(its_simulator, settings, scenario)[0][:, occasion]
    return _classified(sizes, error, settings.calendar.times[occasion])


def _classified(sizes: Mapping[str, Floats], error: float, year: float) -> Census:
    """The Bayes classifier of a count with a lognormal `error`, under equal priors.

    The density of the log count under each future is the histogram of its log sizes, convolved
    with the normal error. A count points to the future under which it is likeliest.
    """
    sd, names = np.sqrt(np.log1p(error**2)), list(sizes)
    logs = [np.log(runs.clip(min=0.5)) - sd**2 / 2 for runs in sizes.values()]
    edges = np.linspace(min(map(np.min, logs)) - 5 * sd, max(map(np.max, logs)) + 5 * sd, _BINS + 1)
    width = edges[1] - edges[0]
    chances = np.array([np.histogram(runs, edges)[0] / len(runs) for runs in logs])
    chances = scipy.ndimage.gaussian_filter1d(chances, sd / width, mode="constant", truncate=5)
    likeliest = chances >= chances.max(axis=0) * (1 - 1e-9)
    confusion = chances @ (likeliest / likeliest.sum(axis=0)).T  # Ties are shared evenly.
    counts = np.exp(edges[:-1] + width / 2)
    low, high = ([np.interp(p, row.cumsum(), counts) for row in chances] for p in (0.025, 0.975))
    table = pd.DataFrame({"future": names, "size": [np.median(runs) for runs in sizes.values()]})
    table = table.assign(count_low=low, count_high=high, recognised=np.diag(confusion))
    headline = (
        f"A count in year {year:g} with an error of {error:.0%} picks the right one of "
        f"{len(names)} futures {np.diag(confusion).mean():.0%} of the time"
    )
    note = Note("equal_priors", "The futures are taken as equally likely beforehand.")
    result = Census(table, headline, "pressures.census", [note])
    result.counts = pd.DataFrame(
        (chances / width / counts).T, pd.Index(counts, name="count"), names
    )
    result.confusion = pd.DataFrame(confusion, pd.Index(names, name="true future"), names)
    return result
