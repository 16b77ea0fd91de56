"""The parts of a forecast's report that `[population]` asks for, or gets by default."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from estim.forecast.forecast import Forecast
from estim.messages import InputError, choices
from estim.report.projection import Projection
from estim.report.side_by_side import Group
from estim.study.population import CompareSection, PopulationSection


def with_parts(
    group: Group,
    forecasts: Mapping[Group, Forecast],
    section: PopulationSection,
    alternatives: Mapping[str, Forecast],
) -> Projection:
    forecast = forecasts[group]
    population = forecast.population
    harvest = section.harvest
    parts: dict[str, Any] = {}
    risk_options = options_of_risk(section)

    if section.reports_persistence or population.pressures.density_dependent:
        parts["persistence"] = forecast.persistence
    has_yield = population.pressures.regulation and (section.reports_persistence or harvest)
    if section.hunting is not None or has_yield:
        stages = None
        if harvest and not section.hunting:
            stages = harvest.age if harvest.stage is None else harvest.stage
        parts["hunting"] = forecast.hunting(stages, quota=harvest.quota if harvest else None)
    if harvest:
        parts["quota"] = forecast.quota(**risk_options, **harvest.arguments(Forecast.quota))
    if census := section.later_census:
        futures: dict[str, Any] = {**alternatives, **(section.scenarios or {})}
        count = census.given(without=["alternatives"])
        parts["census"] = forecast.census(futures, **count, **risk_options)
    if section.initial is not None:
        parts["risk"] = forecast.risk(**risk_options)
    if section.scenarios:
        parts["scenarios"] = forecast.scenarios(section.scenarios, **risk_options)

    projection = Projection(forecast, parts)
    add = partial(add_part, projection)
    response = partial(forecast.response, section.rain)
    add("response", response, asked=section.rain, by_default=population.fitted_rain)
    add("by_year", forecast.by_year, asked=None, by_default=population.years)
    comparison = partial(_life_table_response, group, forecasts, section.compare, parts)
    add("life_table_response", comparison, asked=section.compare, by_default=True)
    factors = [section.variance_factors] if section.variance_factors else []
    variances = partial(forecast.variance_response, *factors)
    simulates_rain = population.environment.rain and population.environment.stationary
    add("variance_response", variances, asked=section.variance_factors, by_default=simulates_rain)
    if population.draws or population.environment.varies:
        split = partial(forecast.variance_split, **risk_options)
        linear = not population.pressures.density_dependent
        add("variance_split", split, asked=section.initial or None, by_default=linear)
    return projection


def options_of_risk(section: PopulationSection) -> dict[str, Any]:
    options = section.arguments(Forecast.risk)
    if harvest := section.harvest:
        options["harvest"] = harvest.given(without=harvest.arguments(Forecast.quota))
    return options


def add_part(
    projection: Projection, name: str, compute: Callable[[], Any], *, asked: Any, by_default: Any
) -> None:
    """`asked` is the value of the part's key: None if it is absent, and empty to turn it off.
    A part that was not asked for cannot fail the run."""
    if asked or (asked is None and by_default):
        try:
            if (part := compute()) is not None:
                projection.parts[name] = part
        except InputError as error:
            if asked:
                raise
            projection.skipped.append(f"There is no {name.replace('_', ' ')} table. {error}")


def _life_table_response(
    group: Group, forecasts: Mapping[Group, Forecast], asked: CompareSection | None, parts: Any
) -> Any:
    """Compare the pair that was asked for. By default it is the driest and wettest rain fitted,
    or else the worst and the best of the years replayed, or else the first group and this one. One
    group alone with random years gets its worst and best year too, if their λ differ by 0.01."""
    forecast = forecasts[group]
    if asked and asked.group:
        for name in asked.group:
            if name not in forecasts:
                alone = len(forecasts) == 1
                advice = "Only one was projected." if alone else choices(name, forecasts)
                raise InputError(f'compare: there is no forecast for the group "{name}". {advice}')
        if group != asked.group[1]:
            return None
        return forecasts[asked.group[0]].life_table_response(forecast)
    if asked and asked.year:
        first, second = (forecast.at(year=year) for year in asked.year)
    elif rain := asked.rain if asked else forecast.population.fitted_rain:
        first, second = (forecast.at(rain=mm) for mm in rain)
    elif "by_year" in parts and (len(forecasts) == 1 or forecast.population.environment.sampled):
        years = parts["by_year"].summary().sort_values("estimate")
        if len(forecast.population.environment.chances) == 1 and np.ptp(years["estimate"]) < 0.01:
            return None
        first, second = (forecast.at(year=year) for year in years["year"].iloc[[0, -1]])
    else:
        first, second = next(iter(forecasts.values())), forecast
    return None if first is second else first.life_table_response(second)
