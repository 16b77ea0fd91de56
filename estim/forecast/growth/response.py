"""Deterministic figures along constant rain, or year by year (Lawler et al. 2009, Figures 3, 4)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import TableResult
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears
from estim.forecast.growth.analysis import (
    Estimated,
    MatrixAnalysis,
    cell_labels,
    life_table_response,
    rate_labels,
)
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, long, quantity
from estim.inference.parallel import local, parallel_map
from estim.matrix.growth import growth_rates
from estim.messages import InputError, choices, listed
from estim.notes import Caution
from estim.vital_rates import RateStack

_POINTS, MOST_POINTS = 25, 1000
_DRAWS = 500


class Response(TableResult):
    """A row for each `quantity` at each value. `plot(quantity=, rate=)` chooses what to draw."""

    def summary(self) -> pd.DataFrame:
        """The rows of λ."""
        rows = self.table.query("quantity == 'lambda'").drop(columns="quantity")
        return rows.dropna(axis=1, how="all").reset_index(drop=True)


def checked_rain(population: PopulationModel, rain: Any) -> Floats:
    if population.fitted_rain is None:
        raise InputError(
            "No model that carries weight lets survival or moves follow rain, so there is no "
            "response to it. Add a formula with rain."
        )
    try:
        mm = np.array(rain, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        mm = np.zeros(0)
    if mm.ndim > 1 or not 0 < mm.size <= MOST_POINTS or not (np.isfinite(mm) & (mm >= 0)).all():
        raise InputError(f"rain is {rain!r}. Give 1 to {MOST_POINTS:,} amounts in mm, 0 or more.")
    return mm


def beyond_note(population: PopulationModel) -> str:
    least, most = population.fitted_rain or (0, np.inf)
    return f"Rain outside the {least:,.0f} to {most:,.0f} mm that the fit saw is extrapolated."


class RatesAt(NamedTuple):
    point: RateStack
    draws: RateStack | None
    origin: str
    notes: tuple[str, ...]


def rates_at(population: PopulationModel, rain: float | None, year: Any) -> RatesAt:
    """The rates under this much rain in every year, or else those of one study year or matrix."""
    notes = []
    conditions: Conditions
    if rain is not None:
        mm = checked_rain(population, rain)
        conditions, step = SteadyRain(mm), 0
        origin = f"{population.origin}, at {mm[0]:,g} mm of rain"
        if population.is_extrapolated(mm)[0]:
            notes.append(Caution(beyond_note(population)))
    else:
        names = [str(name) for name in population.years]
        if str(year) not in names:
            advice = choices(year, names) if names else "These rates do not vary by year."
            raise InputError(f'There are no rates for the year "{year}". {advice}')
        conditions, step = StudyYears(len(names)), names.index(str(year))
        origin = f"{population.origin}, in {year}" if population.members else f"The matrix {year}"
        if lacking := list(population.years.values())[step]:
            notes.append(Caution(f"In {year} the mean stands in for the {listed(lacking, 4)}."))

    def rates(draws: Ints | None) -> RateStack:
        return population.series(draws, conditions).steps(slice(step, step + 1)).stack()

    draws = rates(np.arange(population.draws.count)) if population.draws else None
    return RatesAt(rates(None), draws, origin, (*notes,))


def between_conditions(
    population: PopulationModel,
    rain: Sequence[float | None] = (None, None),
    years: Sequence[Any] = (None, None),
) -> TableResult:
    """The life-table response between two amounts of rain, or between two years."""
    first, second = (rates_at(population, *each) for each in zip(rain, years, strict=True))
    sides = []
    for point, draws, _, _ in (first, second):
        growth = [growth_rates(stack.projections()) for stack in (point, draws) if stack]
        sides.append(Estimated(point, draws, np.concatenate(growth)))
    paired, names = bool(population.lineage), (first.origin, second.origin)
    return life_table_response(sides[0], sides[1], paired, names)


def along_rain(simulator: Simulator, rain: Any) -> Response:
    population = simulator.population
    mm = checked_rain(population, 0 if rain is None else rain)
    if rain is None:
        mm = _default_rain(population)
    outside = population.is_extrapolated(mm)
    labels = pd.DataFrame({"rain": mm, "extrapolated": outside})
    table, notes = _table(simulator, SteadyRain(mm), labels)
    if outside.any():
        note = beyond_note(population)
        notes.append(note if rain is None else Caution(note))
    return Response(table, "Growth under constant rain", "forecast.response", notes)


def by_year(simulator: Simulator) -> Response:
    population = simulator.population
    if not population.years:
        raise InputError("These rates are the same in every year, so there is nothing to compare.")
    lacking = [listed(names, 4) or None for names in population.years.values()]
    labels = pd.DataFrame({"year": list(population.years), "at_mean": lacking}, dtype=object)
    table, notes = _table(simulator, StudyYears(len(labels)), labels)
    if gaps := [year for year, names in population.years.items() if names]:
        notes.append(f"In {listed(gaps)} some rates have no estimate, and their mean stands in.")
    return Response(table, "Growth if each year went on for ever", "forecast.response", notes)


def in_study_years(simulator: Simulator) -> Quantity:
    """The dominant eigenvalue of the product of the study years' matrices, per step."""
    population = simulator.population
    years = StudyYears(len(population.years))

    def growth(draws: Ints | None) -> Floats:
        series = population.series(draws, years)
        product, logs = np.eye(len(population.cycle.stages)), np.zeros(len(series.survival))
        for year in range(years.steps):
            product = series.steps(slice(year, year + 1)).stack().projections() @ product
            size = np.maximum(product.sum(axis=(1, 2)), 1e-300)
            product, logs = product / size[:, None, None], logs + np.log(size)
        return np.exp(logs / years.steps) * growth_rates(product) ** (1 / years.steps)

    draws = growth(np.arange(simulator.simulated_draws)) if population.draws else None
    return quantity(growth(None)[0], draws)


def _default_rain(population: PopulationModel) -> Floats:
    """The fitted range, and as far beyond it as 95% of the rainfall model's years."""
    assert population.fitted_rain is not None
    least, most = ends = population.fitted_rain
    rain = population.environment.point().rain
    if rain is not None and population.environment.stationary and not population.rain_is_limited:
        low, high = np.exp(rain.mean[0] + np.array([-1.96, 1.96]) * np.sqrt(rain.total_variance))
        least, most = min(least, low), max(most, high)
    return np.unique([*np.linspace(least, most, _POINTS - 2), *ends])


def _table(
    simulator: Simulator, conditions: Conditions, labels: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    population = simulator.population
    point = population.series(None, conditions)
    count = min(simulator.simulated_draws, _DRAWS)
    draws = population.draws and population.series(np.arange(count), conditions)

    def at(step: int) -> tuple[pd.DataFrame, int]:
        kept = slice(step, step + 1)
        estimate = MatrixAnalysis(point.steps(kept).stack())
        sample = draws and MatrixAnalysis(draws.steps(kept).stack())
        numbers = _numbers(sample) if sample else None
        broken = 0 if numbers is None else int((~np.isfinite(numbers)).any(axis=1).sum())
        return pd.DataFrame(long(_numbers(estimate)[0], numbers)), broken

    def _numbers(analysis: MatrixAnalysis) -> Floats:
        values = [analysis.values[name].reshape(len(analysis.matrices), -1) for name in _SOURCES]
        return np.hstack(values)[:, shown]

    names, shown = _labels(population.cycle.declared.stages, MatrixAnalysis(point.stack()))
    steps = range(conditions.steps)
    parts = parallel_map(at, steps, workers=local(simulator.options.workers), label="Responses")
    step, row = np.divmod(np.arange(len(labels) * len(names)), len(names))
    value, flag = (labels[name].iloc[step].reset_index(drop=True) for name in labels)
    numbers = pd.concat([frame for frame, _ in parts], ignore_index=True)
    table = pd.concat([value, names.iloc[row].reset_index(drop=True), numbers, flag], axis=1)
    notes = []
    if worst := max(broken for _, broken in parts):
        notes.append(
            f"In up to {worst:,} of {count:,} draws some figure is undefined or infinite, as life "
            "expectancy is when a stage never dies. A limit that they reach is left empty."
        )
    return table, notes


_SOURCES = ("lambda", "life_expectancy", "rate", "sensitivity", "elasticity", "cell_sensitivity")


def _labels(stages: Sequence[str], every: MatrixAnalysis) -> tuple[pd.DataFrame, Any]:
    """The labels of the figures in `_SOURCES`, less the cells that are always 0, and their mask."""
    rates = rate_labels(every.rate_labels)
    by_stage = pd.DataFrame({"state": stages})
    parts = [pd.DataFrame(index=[0]), by_stage, rates, rates, rates, cell_labels(stages)]
    table = pd.concat(
        [part.assign(quantity=name) for part, name in zip(parts, _SOURCES, strict=True)],
        ignore_index=True,
    )[["quantity", "rate", "state", "to"]].astype(object)
    filled = every.by_declared_stage(every.matrices).any(axis=0)
    shown = np.append(np.ones(len(table) - len(stages) ** 2, dtype=bool), filled)
    return table.where(table.notna(), None)[shown], shown
