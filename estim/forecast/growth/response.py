"""Deterministic figures along constant rain, or year by year (Lawler et al. 2009, Figures 3, 4)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.display import TableResult
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears
from estim.forecast.growth.analysis import cell_labels, figures_in_blocks, rate_labels
from estim.forecast.growth.life_table_response import Side, life_table_response
from estim.forecast.growth.mean import ConstantRates
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, long, quantity
from estim.inference.parallel import local, parallel_map
from estim.lifecycle import LifeCycle
from estim.matrix.growth import growth_of_runs, growth_rates
from estim.matrix.perturbation import rate_names
from estim.matrix.summing import Summing
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note, joined_list
from estim.vital_rates import RateSeries

_POINTS, MOST_POINTS = 25, 1000
_DRAWS = 500
_FIGURES = ("lambda", "life_expectancy", "rate", "sensitivity", "elasticity")


class Curve(TableResult):
    """A table along some conditions, which `table_of` works out again for a single model."""

    simulator: Simulator
    table_of: Callable[[Simulator], pd.DataFrame]

    def of(self, simulator: Simulator, table_of: Callable[[Simulator], pd.DataFrame]) -> Self:
        self.simulator, self.table_of = simulator, table_of
        return self

    @cached_property
    def by_model(self) -> pd.DataFrame:
        """The estimates of `table` under each `model` that is averaged, with its `weight`."""
        population, tables = self.simulator.population, []
        if not population.ensemble.members:
            raise InputError("These rates come from no fitted models, so there is only one curve.")
        for member in population.ensemble.members:
            alone = replace(population.of_member(member), draws=None)
            table = self.table_of(Simulator(alone, self.simulator.options))
            tables.append(table.assign(model=member.name, weight=member.weight))
        table = pd.concat(tables, ignore_index=True)
        return table.loc[:, ~table.columns.str.contains(r"(?:^|_)(?:se|low|high)$")]


class Response(Curve):
    """A row for each `quantity` at each value."""

    def summary(self) -> pd.DataFrame:
        """The rows of λ."""
        rows = self.table.query("quantity == 'lambda'").drop(columns="quantity")
        return rows.dropna(axis=1, how="all").reset_index(drop=True)


def checked_rain(population: PopulationModel, rain: Any) -> Floats:
    if population.environment.fitted_rain is None:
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


def _extrapolation_note(population: PopulationModel, kind: type[Note]) -> Note:
    least, most = population.environment.fitted_rain or (0, np.inf)
    words = "Rain outside the {least:,.0f} to {most:,.0f} mm that the fit saw is extrapolated."
    return kind("extrapolated_rain", words, least=least, most=most)


def rates_at(population: PopulationModel, rain: float | None, year: Any) -> ConstantRates:
    """The rates under this much rain in every year, or else those of one study year or matrix."""
    notes: tuple[str, ...] = ()
    if rain is not None:
        mm = checked_rain(population, rain)
        if population.environment.is_extrapolated(mm)[0]:
            notes = (_extrapolation_note(population, Caution),)
        origin = f"{population.provenance.origin}, at {mm[0]:,g} mm of rain"
        return ConstantRates.under(population, SteadyRain(mm), 0, origin, notes)
    names = [str(name) for name in population.time.years]
    if str(year) not in names:
        advice = choices(year, names) if names else "These rates do not vary by year."
        raise InputError(f'There are no rates for the year "{year}". {advice}')
    step = names.index(str(year))
    if lacking := list(population.time.years.values())[step]:
        words = "In {year} the mean stands in for the {rates}."
        notes = (Caution("mean_for_a_year", words, year=year, rates=joined_list(lacking, 4)),)
    origin = f"The matrix {year}"
    if population.ensemble.members:
        origin = f"{population.provenance.origin}, in {year}"
    return ConstantRates.under(population, StudyYears(len(names)), step, origin, notes)


def between_conditions(
    population: PopulationModel,
    rain: Sequence[float | None] = (None, None),
    years: Sequence[Any] = (None, None),
) -> TableResult:
    """The life-table response between two amounts of rain, or between two years."""
    sides = []
    for mm, year in zip(rain, years, strict=True):
        series, origin, _ = rates_at(population, mm, year)
        when = f"in {year}" if mm is None else f"at {mm:,g} mm of rain"
        sides.append(Side(origin, series, growth_of_runs(series), when))
    return life_table_response(sides[0], sides[1], paired=bool(population.provenance.lineage))


def along_rain(simulator: Simulator, rain: Any) -> Response:
    population = simulator.population
    mm = checked_rain(population, 0 if rain is None else rain)
    if rain is None:
        mm = _default_rain(population)
    outside = population.environment.is_extrapolated(mm)
    labels = pd.DataFrame({"rain": mm, "extrapolated": outside})
    table, notes = _table(simulator, SteadyRain(mm), labels)
    if outside.any():
        notes.append(_extrapolation_note(population, Note if rain is None else Caution))
    response = Response(table, "Growth under constant rain", "forecast.response", notes)
    return response.of(simulator, partial(_table_alone, SteadyRain(mm), labels))


def by_year(simulator: Simulator) -> Response:
    population = simulator.population
    if not population.time.years:
        raise InputError("These rates are the same in every year, so there is nothing to compare.")
    lacking = [listed(names, 4) or None for names in population.time.years.values()]
    labels = pd.DataFrame({"year": list(population.time.years), "at_mean": lacking}, dtype=object)
    table, notes = _table(simulator, StudyYears(len(labels)), labels)
    if gaps := [year for year, names in population.time.years.items() if names]:
        words = "In {years} some rates have no estimate, and their mean stands in."
        notes.append(Note("mean_for_some_years", words, years=listed(gaps)))
    response = Response(table, "Growth if each year went on for ever", "forecast.response", notes)
    return response.of(simulator, partial(_table_alone, StudyYears(len(labels)), labels))


def in_study_years(simulator: Simulator) -> Quantity:
    """The growth per step under the study's own years."""
    population = simulator.population
    years = StudyYears(len(population.time.years))

    def growth(draws: Ints | None) -> Floats:
        blocks = population.series(draws, years).blocks()
        return np.concatenate([_periodic_growth(block) for block in blocks])

    count = min(simulator.simulated_draws, population.draws_under(years))
    draws = growth(np.arange(count)) if count else None
    return quantity(growth(None)[0], draws)


def _periodic_growth(series: RateSeries) -> Floats:
    """By run, the T-th root of the dominant eigenvalue of the product of its T matrices. The
    product is rescaled in each step, so that it cannot overflow."""
    runs, steps, stages = series.survival.shape
    product, log_scale = np.eye(stages), np.zeros(runs)
    for step in range(steps):
        product = series.steps(slice(step, step + 1)).stack().projections() @ product
        size = np.maximum(product.sum(axis=(1, 2)), 1e-300)
        product, log_scale = product / size[:, None, None], log_scale + np.log(size)
    return np.exp(log_scale / steps) * growth_rates(product) ** (1 / steps)


def _default_rain(population: PopulationModel) -> Floats:
    """The fitted range, and as far beyond it as 95% of the rainfall model's years."""
    assert population.environment.fitted_rain is not None
    least, most = ends = population.environment.fitted_rain
    rain = population.environment.point().rain
    if (
        rain is not None
        and population.environment.stationary
        and not population.environment.rain_is_limited
    ):
        low, high = np.exp(rain.mean[0] + np.array([-1.96, 1.96]) * np.sqrt(rain.total_variance))
        least, most = min(least, low), max(most, high)
    return np.unique([*np.linspace(least, most, _POINTS - 2), *ends])


def _table(
    simulator: Simulator, conditions: Conditions, labels: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each figure in each step of the conditions. `labels` has a row for each step. Its
    first column opens the table, and its second ends it."""
    population = simulator.population
    point = population.series(None, conditions)
    count = min(simulator.simulated_draws, _DRAWS, population.draws_under(conditions))
    draws = population.series(np.arange(count), conditions) if count else None
    is_filled = _filled_cells(point)

    def numbers(series: RateSeries, step: int) -> Floats:
        """By run, the figures in the order of `_figure_labels`."""
        figures = figures_in_blocks(series.steps(slice(step, step + 1)), workers=1)
        to, origin = np.nonzero(is_filled)
        cells = figures["left_eigenvector"][:, to] * figures["stable_share"][:, origin]
        return np.column_stack([*(figures[name] for name in _FIGURES), cells])

    def rows_of(step: int) -> tuple[pd.DataFrame, int]:
        """The estimates and intervals, and the number of draws in which some figure broke."""
        sample = numbers(draws, step) if draws else None
        broken = 0 if sample is None else int((~np.isfinite(sample)).any(axis=1).sum())
        return pd.DataFrame(long(numbers(point, step)[0], sample)), broken

    workers = local(simulator.options.workers)
    parts = parallel_map(rows_of, range(conditions.steps), workers=workers, label="Responses")
    table = labels.merge(_figure_labels(population.cycle.declared, is_filled), how="cross")
    table = table.join(pd.concat([rows for rows, _ in parts], ignore_index=True))
    table[labels.columns[1]] = table.pop(labels.columns[1])
    notes: list[str] = []
    if worst := max(broken for _, broken in parts):
        words = (
            "In up to {count:,} of {draws:,} draws some figure is undefined or infinite, as life "
            "expectancy is when a stage never dies. A limit that they reach is left empty."
        )
        notes.append(Note("undefined_responses", words, count=worst, draws=count))
    return table, notes


def _table_alone(
    conditions: Conditions, labels: pd.DataFrame, simulator: Simulator
) -> pd.DataFrame:
    return _table(simulator, conditions, labels)[0]


def _filled_cells(series: RateSeries) -> Bools:
    """The cells of the declared matrix, shaped (to, from), that are above 0 in any step."""
    rates = series.stack()
    matrices = rates.projections()
    if rates.life_cycle.is_expanded:
        matrices = Summing(rates).matrices(matrices)
    return np.asarray(matrices.any(axis=0))


def _figure_labels(cycle: LifeCycle, is_filled: Bools) -> pd.DataFrame:
    """The quantity, rate, state and destination of the `_FIGURES`, and then of the filled cells."""
    rates = rate_labels(rate_names(cycle))
    labels = {
        "lambda": pd.DataFrame(index=[0]),
        "life_expectancy": pd.DataFrame({"state": cycle.stages}),
        **dict.fromkeys(("rate", "sensitivity", "elasticity"), rates),
        "cell_sensitivity": cell_labels(cycle.stages)[is_filled.ravel()],
    }
    table = pd.concat([rows.assign(quantity=name) for name, rows in labels.items()])
    table = table[["quantity", "rate", "state", "to"]].astype(object)
    return table.where(table.notna(), None)
