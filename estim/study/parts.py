"""The parts of a forecast's report that `[population]` asks for, or gets by default."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from estim.forecast.effects.density import Crowding
from estim.forecast.forecast import Forecast
from estim.forecast.growth.response import between_conditions
from estim.forecast.management.futures import DEFAULT_RUNS, DEFAULT_YEARS
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import InputError, choices
from estim.notes import Note, words_of
from estim.report.section import Group, Projection
from estim.study.population import CompareSection, PopulationSection

# With more years than these in all, the futures are long simulations, which keep checkpoints.
_LONG_FUTURES = 2 * DEFAULT_RUNS * DEFAULT_YEARS


@dataclass(frozen=True)
class Parts:
    """The parts of some forecasts. `alternatives` are the other futures of a later census. Study
    plans are made if `plans` asks for them, or if it is None and they are `planned_by_default`."""

    forecasts: Mapping[Group, Forecast]
    section: PopulationSection
    alternatives: Mapping[str, Forecast] = field(default_factory=dict)
    plans: list[dict[str, Any]] | None = None
    planned_by_default: bool = False

    def projections(self, workers: Workers) -> dict[Group, Projection]:
        """Each forecast with its parts.

        The many short analyses run side by side. Those that can be long run one at a time, since
        a map within a map keeps no checkpoints.
        """
        section, projections = self.section, {}
        for group, forecast in self.forecasts.items():
            projections[group] = Projection(forecast, self._management(forecast))
            _ = forecast.stochastic
        # Parts that rest on the same runs are one job. The longest come first, so that no core is
        # left with one of them at the end.
        steps = self._futures, self._plans, self._split, self._responses, self._variance_response
        jobs = list(product(self.forecasts, steps))

        def run(job: tuple[Group, Callable[[Projection], None]]) -> Projection:
            group, step = job
            step(found := Projection(self.forecasts[group]))
            return found

        if (section.runs or DEFAULT_RUNS) * (section.years or DEFAULT_YEARS) > _LONG_FUTURES:
            outcomes = [run(job) for job in jobs]
        else:
            outcomes = parallel_map(run, jobs, workers=local(workers), label="Analyses")
        for (group, _step), found in zip(jobs, outcomes, strict=True):
            projections[group].parts |= found.parts
            projections[group].skipped += found.skipped
        return projections

    def _management(self, forecast: Forecast) -> dict[str, Any]:
        section, effects = self.section, forecast.population.effects
        harvest, risk_options = section.harvest, options_of_risk(section)
        parts: dict[str, Any] = {}
        if section.reports_persistence or effects.density_dependent:
            parts["persistence"] = forecast.persistence
        has_yield = effects.find(Crowding) and (section.reports_persistence or harvest)
        if section.hunting is not None or has_yield:
            stages = None
            if harvest and not section.hunting:
                stages = harvest.age if harvest.stage is None else harvest.stage
            parts["hunting"] = forecast.hunting(stages, quota=harvest.quota if harvest else None)
        if harvest:
            parts["quota"] = forecast.quota(**risk_options, **harvest.arguments(Forecast.quota))
        if census := section.later_census:
            futures: dict[str, Any] = {**self.alternatives, **(section.scenarios or {})}
            count = census.given(without=["alternatives"])
            parts["census"] = forecast.census(futures, **count, **risk_options)
        return parts

    def _futures(self, found: Projection) -> None:
        section, options = self.section, options_of_risk(self.section)
        if section.initial is not None:
            found.parts["risk"] = found.forecast.risk(**options)
        if section.scenarios:
            found.parts["scenarios"] = found.forecast.scenarios(section.scenarios, **options)

    def _plans(self, found: Projection) -> None:
        compute = partial(found.forecast.study_plans, self.plans)
        _add(found, "study_plans", compute, asked=self.plans, by_default=self.planned_by_default)

    def _split(self, found: Projection) -> None:
        population, section = found.forecast.population, self.section
        if population.draws or population.varies:
            compute = partial(found.forecast.variance_split, **options_of_risk(section))
            asked, is_linear = section.initial or None, not population.effects.density_dependent
            _add(found, "variance_split", compute, asked=asked, by_default=is_linear)

    def _responses(self, found: Projection) -> None:
        forecast, rain, pair = found.forecast, self.section.rain, self.section.compare
        has_rain = forecast.population.environment.fitted_rain
        _add(found, "response", partial(forecast.response, rain), asked=rain, by_default=has_rain)
        has_years = forecast.population.time.years
        _add(found, "by_year", forecast.by_year, asked=None, by_default=has_years)
        compute = partial(_life_table_response, found, self.forecasts, pair)
        _add(found, "life_table_response", compute, asked=pair, by_default=True)

    def _variance_response(self, found: Projection) -> None:
        factors, environment = self.section.variance_factors, found.forecast.population.environment
        compute = partial(found.forecast.variance_response, *([factors] if factors else []))
        simulates_rain = environment.rain and environment.stationary
        _add(found, "variance_response", compute, asked=factors, by_default=simulates_rain)


def _add(
    found: Projection, name: str, compute: Callable[[], Any], *, asked: Any, by_default: Any
) -> None:
    """`asked` is the value of the part's key: None if it is absent, and empty to turn it off.
    A part that was not asked for cannot fail the run."""
    if not (asked or (asked is None and by_default)):
        return
    try:
        if (part := compute()) is not None:
            found.parts[name] = part
    except InputError as error:
        if asked:
            raise
        text, words = "There is no {part} table. {reason}", name.replace("_", " ")
        found.skipped.append(Note("part_skipped", text, part=words, reason=words_of(error)))


def options_of_risk(section: PopulationSection) -> dict[str, Any]:
    options = section.arguments(Forecast.risk)
    if harvest := section.harvest:
        options["harvest"] = harvest.given(without=harvest.arguments(Forecast.quota))
    return options


def _life_table_response(
    found: Projection, forecasts: Mapping[Group, Forecast], asked: CompareSection | None
) -> Any:
    """Compare the pair that was asked for. By default it is the driest and wettest rain fitted,
    or else the worst and the best of the years replayed, or else the first group and this one. One
    group alone with random years gets its worst and best year too, if their λ differ by 0.01."""
    forecast, parts = found.forecast, found.parts
    if asked and asked.group:
        for name in asked.group:
            if name not in forecasts:
                alone = len(forecasts) == 1
                advice = "Only one was projected." if alone else choices(name, forecasts)
                raise InputError(f'compare: there is no forecast for the group "{name}". {advice}')
        if forecast is not forecasts[asked.group[1]]:
            return None
        return forecasts[asked.group[0]].life_table_response(forecast)
    if asked and asked.year:
        return between_conditions(forecast.population, years=asked.year)
    if rain := asked.rain if asked else forecast.population.environment.fitted_rain:
        return between_conditions(forecast.population, rain=rain)
    if "by_year" in parts and (len(forecasts) == 1 or forecast.population.environment.sampled):
        years = parts["by_year"].summary().sort_values("estimate")
        if len(forecast.population.environment.chances) == 1 and np.ptp(years["estimate"]) < 0.01:
            return None
        return between_conditions(forecast.population, years=list(years["year"].iloc[[0, -1]]))
    first = next(iter(forecasts.values()))
    return None if first is forecast else first.life_table_response(forecast)
