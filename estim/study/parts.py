"""The analyses of a study's forecasts: those that it asks for, and those that it gets unasked."""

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
from estim.report.section import STOCHASTIC_DETAILS, Group, Projection
from estim.study.population import (
    CompareSection,
    PopulationSection,
    RainKeys,
)

# With more years than these in all, the futures are long simulations, which keep checkpoints.
_LONG_FUTURES = 2 * DEFAULT_RUNS * DEFAULT_YEARS
_NO_PLANS = Note(
    "plans_not_made",
    "Study plans are slow for a model this large, and were left out. To get some, write "
    "plans = [{{ more_years = 5 }}, {{ animals = 2 }}] under [population].",
)
# The parts that a forecast gets unasked, in words.
_UNASKED = {
    "study_plans": "study plans",
    "variance_split": "sources of uncertainty",
    "response": "responses to rain",
    "variance_response": "responses to rain",
    "by_year": "growth of each year",
    "life_table_response": "life table response",
}


@dataclass(frozen=True)
class Parts:
    """The analyses of some forecasts, which become the parts of their projections.

    Attributes
    ----------
    alternatives
        The other futures of a later census.
    plans, can_plan, is_large
        The study plans that were asked for. If that is None, a study that can have plans gets the
        default ones, unless its model is large.
    quick
        Whether to leave out the parts that nobody asked for. A trend in survival is still looked
        for, since it adds a caution to the headline.
    """

    forecasts: Mapping[Group, Forecast]
    section: PopulationSection
    alternatives: Mapping[str, Forecast] = field(default_factory=dict)
    plans: list[dict[str, Any]] | None = None
    can_plan: bool = False
    is_large: bool = False
    quick: bool = False

    def projections(self, workers: Workers, for_files: bool = False) -> dict[Group, Projection]:
        """Each forecast with its parts, and `for_files` with the tables that every report has.

        The many short analyses run side by side. Those that can be long run one at a time, since
        a map within a map keeps no checkpoints. So do the few of a quick run, each on all cores.
        """
        section, projections = self.section, {}
        for group, forecast in self.forecasts.items():
            projections[group] = Projection(forecast, self._management(forecast))
            if forecast.stochastic and self.quick:
                projections[group].left_out.append(STOCHASTIC_DETAILS)
        # Parts that rest on the same runs are one job. The longest come first, so that no core is
        # left with one of them at the end.
        steps = [self._options, self._futures, self._plans, self._split]
        steps += [self._responses, self._variance_response]
        if for_files:
            steps.insert(4, self._work_out_tables)
        jobs = list(product(self.forecasts, steps))

        def run(job: tuple[Group, Callable[[Projection], None]]) -> Projection:
            group, step = job
            step(found := Projection(self.forecasts[group]))
            return found

        is_long = (section.runs or DEFAULT_RUNS) * (section.years or DEFAULT_YEARS) > _LONG_FUTURES
        if is_long or self.quick:
            outcomes = [run(job) for job in jobs]
        else:
            outcomes = parallel_map(run, jobs, workers=local(workers), label="Analyses")
        for (group, _step), found in zip(jobs, outcomes, strict=True):
            projections[group].parts |= found.parts
            projections[group].skipped += found.skipped
            projections[group].left_out += found.left_out
        return projections

    def _management(self, forecast: Forecast) -> dict[str, Any]:
        section, effects = self.section, forecast.population.effects
        harvest, risk_options = section.harvest, options_of_risk(section)
        parts: dict[str, Any] = {}
        if effects.need_iteration and forecast.population.has_vital_rates:
            parts["limits"] = forecast.equilibrium
        elif section.reports_persistence or (
            effects.density_dependent and not effects.need_iteration
        ):
            parts["persistence"] = forecast.persistence
        if forecast.population.sites:
            parts["sites"] = forecast.sites
        is_regulated = effects.find(Crowding) or effects.need_iteration
        has_yield = is_regulated and (section.reports_persistence or harvest)
        has_rates = forecast.population.has_vital_rates
        if has_rates and (section.hunting is not None or has_yield):
            stages = None
            if harvest and not section.hunting:
                stages = harvest.age if harvest.stage is None else harvest.stage
            parts["hunting"] = forecast.hunting(stages, quota=harvest.quota if harvest else None)
        if has_rates and harvest:
            parts["quota"] = forecast.quota(**risk_options, **harvest.arguments(Forecast.quota))
        if census := section.later_census:
            futures: dict[str, Any] = {**self.alternatives, **(section.scenarios or {})}
            count = census.given(without=["alternatives"])
            parts["census"] = forecast.census(futures, **count, **risk_options)
        return parts

    def _futures(self, found: Projection) -> None:
        section, options = self.section, options_of_risk(self.section)
        if section.initial is not None:
            found.parts["risk"] = risk = found.forecast.risk(**options)
            _ = risk.totals, risk.inertia
        compute = partial(found.forecast.continued_trend, **options)
        _attempt(found, "continued_trend", compute)

    def _options(self, found: Projection) -> None:
        section, forecast, options = self.section, found.forecast, options_of_risk(self.section)
        if section.red_list:
            length = section.generation_length
            found.parts["red_list"] = forecast.red_list(generation_length=length, **options)
        if section.scenarios:
            found.parts["scenarios"] = forecast.scenarios(section.scenarios, **options)
            if enough := section.enough:
                scenario = section.scenarios[enough.scenario]
                found.parts["enough"] = forecast.enough(scenario, risk=enough.risk, **options)

    def _plans(self, found: Projection) -> None:
        if self.can_plan and self.is_large and self.plans is None and not self.quick:
            found.skipped.append(_NO_PLANS)
            return
        compute = partial(found.forecast.study_plans, self.plans)
        self._add(found, "study_plans", compute, asked=self.plans, by_default=self.can_plan)

    def _split(self, found: Projection) -> None:
        population, section = found.forecast.population, self.section
        if population.has_vital_rates and (population.draws or population.varies):
            compute = partial(found.forecast.variance_split, **options_of_risk(section))
            # It has no key of its own, and a full run takes `initial` as asking for it.
            applies = section.initial or not population.effects.density_dependent
            asked = None if self.quick else section.initial or None
            self._add(found, "variance_split", compute, asked=asked, by_default=applies)

    def _responses(self, found: Projection) -> None:
        forecast, rain, pair = found.forecast, self.section.rain, self.section.compare
        has_rain = forecast.population.environment.fitted_rain
        compute = partial(forecast.response, rain)
        self._add(found, "response", compute, asked=rain, by_default=has_rain)
        has_years = forecast.population.time.years
        self._add(found, "by_year", forecast.by_year, asked=None, by_default=has_years)
        compare = partial(_life_table_response, found, self.forecasts, pair)
        has_pair = has_rain or has_years or len(self.forecasts) > 1
        self._add(found, "life_table_response", compare, asked=pair, by_default=has_pair)

    def _variance_response(self, found: Projection) -> None:
        factors, environment = self.section.variance_factors, found.forecast.population.environment
        compute = partial(found.forecast.variance_response, *([factors] if factors else []))
        simulates_rain = environment.rain and environment.stationary
        self._add(found, "variance_response", compute, asked=factors, by_default=simulates_rain)

    def _work_out_tables(self, found: Projection) -> None:
        """A forecast keeps these, so they can be worked out while another analysis runs."""
        forecast = found.forecast
        if forecast.population.has_vital_rates:
            _ = forecast.lambda_in_study_years, forecast.cells
        if forecast.stochastic and not self.quick:
            _ = forecast.stochastic.sensitivities, forecast.stochastic.by_model
            _ = forecast.stochastic.tuljapurkar

    def _add(
        self, found: Projection, name: str, compute: Callable[[], Any], asked: Any, by_default: Any
    ) -> None:
        """`asked` is the value of the part's key: None if absent, and empty to turn it off."""
        if asked:
            if (part := compute()) is not None:
                found.parts[name] = part
        elif asked is None and by_default and self.quick:
            found.left_out.append(_UNASKED[name])
        elif asked is None and by_default:
            _attempt(found, name, compute)


def _attempt(found: Projection, name: str, compute: Callable[[], Any]) -> None:
    """A part that was not asked for cannot fail the run."""
    try:
        if (part := compute()) is not None:
            found.parts[name] = part
    except InputError as error:
        text, words = "There is no {part} table. {reason}", name.replace("_", " ")
        found.skipped.append(Note("part_skipped", text, part=words, reason=words_of(error)))


def options_of_risk(section: PopulationSection) -> dict[str, Any]:
    options = section.arguments(Forecast.risk) | section.arguments(RainKeys)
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
