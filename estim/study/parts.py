"""The parts of a forecast's report that `[population]` asks for, or gets by default."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from estim.forecast.effects.density import Crowding
from estim.forecast.forecast import Forecast
from estim.forecast.growth.response import between_conditions
from estim.forecast.management.futures import DEFAULT_RUNS, DEFAULT_YEARS
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import InputError, choices
from estim.notes import Note, words_of
from estim.report.projection import Group, Projection
from estim.study.population import CompareSection, PopulationSection

# With more years than these in all, the futures are long simulations, which keep checkpoints.
_LONG_FUTURES = 2 * DEFAULT_RUNS * DEFAULT_YEARS


@dataclass
class _Found:
    """What one job found: some `parts`, and why any was `skipped`."""

    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)

    def add(
        self, name: str, compute: Callable[[], Any], *, asked: Any, by_default: Any
    ) -> "_Found":
        """`asked` is the value of the part's key: None if it is absent, and empty to turn it off.
        A part that was not asked for cannot fail the run."""
        if asked or (asked is None and by_default):
            try:
                if (part := compute()) is not None:
                    self.parts[name] = part
            except InputError as error:
                if asked:
                    raise
                text, part = "There is no {part} table. {reason}", name.replace("_", " ")
                self.skipped.append(Note("part_skipped", text, part=part, reason=words_of(error)))
        return self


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
        section, forecasts = self.section, self.forecasts
        projections = {group: Projection(f, self._management(f)) for group, f in forecasts.items()}
        for forecast in forecasts.values():
            _ = forecast.stochastic
        jobs = [(group, job) for group in forecasts for job in self._jobs(group)]
        if (section.runs or DEFAULT_RUNS) * (section.years or DEFAULT_YEARS) > _LONG_FUTURES:
            found = [job() for _, job in jobs]
        else:
            threads = local(workers)
            found = parallel_map(lambda job: job[1](), jobs, workers=threads, label="Analyses")
        for (group, _), some in zip(jobs, found, strict=True):
            projections[group].parts |= some.parts
            projections[group].skipped += some.skipped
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

    def _jobs(self, group: Group) -> Iterator[Callable[[], _Found]]:
        """Parts that rest on the same runs are one job. The longest come first, so that no core is
        left with one of them at the end."""
        forecast = self.forecasts[group]
        yield partial(self._futures, forecast)
        yield partial(self._study_plans, forecast)
        yield partial(self._variance_split, forecast)
        yield partial(self._responses, group)
        yield partial(self._variance_response, forecast)

    def _futures(self, forecast: Forecast) -> _Found:
        section, found = self.section, _Found()
        if section.initial is not None:
            found.parts["risk"] = forecast.risk(**options_of_risk(section))
        if changes := section.scenarios:
            found.parts["scenarios"] = forecast.scenarios(changes, **options_of_risk(section))
        return found

    def _responses(self, group: Group) -> _Found:
        forecast, section, found = self.forecasts[group], self.section, _Found()
        population, response = forecast.population, partial(forecast.response, section.rain)
        found.add(
            "response", response, asked=section.rain, by_default=population.environment.fitted_rain
        )
        found.add("by_year", forecast.by_year, asked=None, by_default=population.time.years)
        compare = partial(_life_table_response, group, self.forecasts, section.compare, found.parts)
        return found.add("life_table_response", compare, asked=section.compare, by_default=True)

    def _variance_response(self, forecast: Forecast) -> _Found:
        factors, environment = self.section.variance_factors, forecast.population.environment
        compute = partial(forecast.variance_response, *([factors] if factors else []))
        simulates_rain = environment.rain and environment.stationary
        return _Found().add("variance_response", compute, asked=factors, by_default=simulates_rain)

    def _variance_split(self, forecast: Forecast) -> _Found:
        population, section = forecast.population, self.section
        if not (population.draws or population.varies):
            return _Found()
        split = partial(forecast.variance_split, **options_of_risk(section))
        asked, linear = section.initial or None, not population.effects.density_dependent
        return _Found().add("variance_split", split, asked=asked, by_default=linear)

    def _study_plans(self, forecast: Forecast) -> _Found:
        compute, by_default = partial(forecast.study_plans, self.plans), self.planned_by_default
        return _Found().add("study_plans", compute, asked=self.plans, by_default=by_default)


def options_of_risk(section: PopulationSection) -> dict[str, Any]:
    options = section.arguments(Forecast.risk)
    if harvest := section.harvest:
        options["harvest"] = harvest.given(without=harvest.arguments(Forecast.quota))
    return options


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
