"""Running `[population]`: the forecasts of a study, and the analyses of each that it asks for or
gets by default."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from estim.adapters.fitted.rate_design import CannotProject
from estim.adapters.fitted.selection import groups_of, of_females, projectable
from estim.api.forecast import project
from estim.forecast.effects.density import Crowding
from estim.forecast.forecast import Forecast
from estim.forecast.growth.response import between_conditions
from estim.forecast.management.futures import DEFAULT_RUNS, DEFAULT_YEARS
from estim.forecast.management.initial import ESTIMATED
from estim.forecast.management.risk import Risk
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import InputError, choices
from estim.notes import Caution, Note, words_of
from estim.report.results import Results
from estim.report.section import STOCHASTIC_DETAILS, Group, Projection
from estim.report.sections.bayes import BayesReport
from estim.report.sections.numbers import NumbersReport
from estim.report.sections.population import PopulationReport
from estim.study.file import Study
from estim.study.inputs import Inputs
from estim.study.population import (
    CompareSection,
    CountsPopulation,
    FittedPopulation,
    PopulationSection,
    RainKeys,
)

# With more years than these in all, the futures are long simulations, which keep checkpoints.
_LONG_FUTURES = 2 * DEFAULT_RUNS * DEFAULT_YEARS
# Each plan refits a large simulated study, which is slow for a large model.
_MOST_PLANNED_PARAMETERS = 40
_NO_PLANS = Note(
    "plans_not_made",
    "Study plans are slow for a model this large, and were left out. To get some, write "
    "plans = [{{ more_years = 5 }}, {{ animals = 2 }}] under [population].",
)
_DRAWS_OF_AN_ALTERNATIVE = 1000
# The parts that a forecast gets unasked, in words.
_UNASKED = {
    "study_plans": "study plans",
    "variance_split": "sources of uncertainty",
    "response": "responses to rain",
    "variance_response": "responses to rain",
    "by_year": "growth of each year",
    "life_table_response": "life table response",
}
# The forecasts of an integrated model give only their growth and risk, which need less work. They
# take none of the options that are about fits.
_BRIEF: dict[str, Any] = {"draws": 4000, "run_length": 2000}
_OF_ANY_FORECAST: tuple[str, ...] = (
    "rainfall",
    "hunting",
    "regulation",
    "mating",
    "counted",
    "variation",
)
_OF_ANY_FORECAST += (
    "changes",
    "catastrophes",
    "totals",
    "mature",
    "step_years",
    "ceiling",
    "males",
)


@dataclass(frozen=True)
class Parts:
    """The parts of some forecasts. `alternatives` are the other futures of a later census. Study
    plans are made if `plans` asks for them, or if it is None and the study `can_plan`, unless it
    `is_large`.
    A `quick` run has no part that nobody asked for, except one that can add a caution."""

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
        harvest, risk_options = section.harvest, _options_of_risk(section)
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
        section, options = self.section, _options_of_risk(self.section)
        if section.initial is not None:
            found.parts["risk"] = risk = found.forecast.risk(**options)
            _ = risk.totals, risk.inertia
        compute = partial(found.forecast.continued_trend, **options)
        _attempt(found, "continued_trend", compute)

    def _options(self, found: Projection) -> None:
        section, forecast, options = self.section, found.forecast, _options_of_risk(self.section)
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
            compute = partial(found.forecast.variance_split, **_options_of_risk(section))
            asked = None if self.quick else section.initial or None
            is_linear = not population.effects.density_dependent
            self._add(found, "variance_split", compute, asked=asked, by_default=is_linear)

    def _responses(self, found: Projection) -> None:
        forecast, rain, pair = found.forecast, self.section.rain, self.section.compare
        has_rain = forecast.population.environment.fitted_rain
        self._add(
            found, "response", partial(forecast.response, rain), asked=rain, by_default=has_rain
        )
        has_years = forecast.population.time.years
        self._add(found, "by_year", forecast.by_year, asked=None, by_default=has_years)
        compute = partial(_life_table_response, found, self.forecasts, pair)
        has_pair = has_rain or has_years or len(self.forecasts) > 1
        self._add(found, "life_table_response", compute, asked=pair, by_default=has_pair)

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


class Forecaster:
    """It projects the fits in `results`, or others in their place, in the way that the study asks.

    `rates` are those that the study types or builds, and are None if the fits are projected whole.
    `options` are the arguments of `project` that all the study's forecasts share.
    """

    def __init__(
        self, study: Study, inputs: Inputs, results: Results, workers: Workers, quick: bool
    ) -> None:
        self._quick = quick
        self._study, self._inputs, self._results, self._workers = study, inputs, results, workers
        self.section = inputs.population_section
        self.rates = inputs.rates or self.section.build_rates(results.models, results)
        if self.rates:
            self.cycle = self.rates.stack.life_cycle
        else:
            self.cycle = results.models.setting.cycle if results.models else inputs.cycle
        self.uses_fitted_births = any(birth.is_fitted for birth in self.cycle.births)
        self.options = self._shared_options()

    def _shared_options(self) -> dict[str, Any]:
        results = self._results
        options = self.section.arguments(project)
        options.update(seed=results.seed, workers=self._workers)
        options.pop("group", None)  # Each group gets a call of its own.
        if self.rates:  # These are in the rates already.
            options.pop("survival", None)
            options.pop("transition", None)
        is_of_counts = isinstance(self.section, CountsPopulation)
        if self.uses_fitted_births or not (self.rates or is_of_counts):
            options["rainfall"] = self._inputs.typed_rain or results.rainfall
        if self.uses_fitted_births:
            options["births"] = results.births
        counts, yearly = self._study.counts, self._inputs.yearly
        if counts and counts.stages and yearly and yearly.has_counts:
            options.setdefault("counted", counts.stages)
            if set(options["counted"]) != set(counts.stages):
                raise InputError(
                    '"density" is the number in counts.stages, but population.counted names other '
                    "stages. Remove counted."
                )
        if results.regulation:
            options["regulation"] = results.regulation
        if self.section.uses_troops:
            options["mating"]["aggregation"] = results.troops
        return options

    def population(self, for_files: bool) -> PopulationReport | None:
        """The study's own forecasts, each with its parts, if the life cycle has births."""
        results, section = self._results, self.section
        not_projected: dict[Group, str] = {}
        if self.rates:
            parts = self._of_typed_rates()
        elif isinstance(section, CountsPopulation):
            assert results.numbers and results.numbers.trend
            parts = Parts({None: project(results.numbers.trend, **self.options)}, section)
        elif not (isinstance(section, FittedPopulation) and self.cycle.births):
            return None
        elif forecast := self._of_integrated_model():
            parts = Parts({None: forecast}, section)
        else:
            parts, not_projected = self._of_fits(section)
        projections = replace(parts, quick=self._quick).projections(self._workers, for_files)
        if self.rates:
            projections[None].field_rates = self._inputs.population.field_rates
        tests = [fits.covariate_tests for fits in (results.models, results.births) if fits]
        return PopulationReport(projections, not_projected, tests)

    def of_groups(self, groups: list[Group]) -> dict[Group, Forecast]:
        """The forecasts that `population` makes from vital rates, without their parts."""
        if self.rates:
            return {None: project(self.rates, **self.options)}
        if forecast := self._of_integrated_model():
            return {groups[0]: forecast}
        assert self._results.models is not None
        return {each: project(self._results.models, group=each, **self.options) for each in groups}

    def _of_typed_rates(self) -> Parts:
        assert self.rates is not None
        fewer_draws: dict[str, Any] = self.options | {"draws": _DRAWS_OF_AN_ALTERNATIVE}
        life_tables = self._inputs.population.alternatives
        others = {name: project(table, **fewer_draws) for name, table in life_tables.items()}
        return Parts({None: project(self.rates, **self.options)}, self.section, others)

    def _of_integrated_model(self) -> Forecast | None:
        """It takes the place of the fits if only it has some rate, or the numbers to start from."""
        numbers = self._results.numbers
        if not (numbers and numbers.integrated):
            return None
        gives_start = self.section.initial == ESTIMATED and not self._study.abundance
        if not (numbers.integrated.joint.unknown or gives_start):
            return None
        options = dict(self.options)
        for held_by_model in ("births", "survival"):
            options.pop(held_by_model, None)
        return project(numbers.integrated, **options)

    def _of_fits(self, section: FittedPopulation) -> tuple[Parts, dict[Group, str]]:
        """Project the named group, or each group of females and any that is compared.

        A rate that the data cannot give is not bad input. Its group gets a reason instead.
        """

        models = self._results.models
        assert models is not None
        groups: list[Group] = [section.group]
        if section.group is None:
            try:
                every = groups_of([fit for fit, _ in projectable(models, [])])
                females = of_females(every)
            except CannotProject as reason:
                return Parts({}, section), {None: words_of(reason)}
            compared = (section.compare.group if section.compare else None) or ()
            wanted = [*females, *(name for name in compared if name in every)]
            groups = [*dict.fromkeys(wanted)] or [None]

        def forecast_or_reason(group: Group) -> Forecast | str:
            try:
                return project(models, group=group, **self.options)
            except CannotProject as reason:
                return words_of(reason)

        # The first group works out what all of them share. A bootstrap shares out its own work.
        outcomes = [forecast_or_reason(groups[0])]
        if section.uncertainty == "bootstrap":
            outcomes += map(forecast_or_reason, groups[1:])
        else:
            cores = local(self._workers)
            outcomes += parallel_map(forecast_or_reason, groups[1:], workers=cores, label="Groups")
        forecasts, reasons = {}, {}
        for group, outcome in zip(groups, outcomes, strict=True):
            if isinstance(outcome, str):
                reasons[group] = outcome
            else:
                forecasts[group] = outcome
        is_large = models.best.parameters > _MOST_PLANNED_PARAMETERS or len(groups) > 2
        can_plan = not models.setting.histories.about.refusal("plans")
        parts = Parts(forecasts, section, plans=section.plans, can_plan=can_plan, is_large=is_large)
        return parts, reasons

    @property
    def fitted_groups(self) -> list[Group]:
        """The groups whose forecasts rest on the models of the histories."""
        groups = []
        for group, forecast in self._results.populations.items():
            if forecast.population.ensemble.members or self.section.uses_fitted_survival:
                groups.append(group)
        return groups

    def of_other_fits(self, fits: Any, group: Group) -> Forecast:
        """The forecast that the study would have had with these fits, but with no bootstrap."""
        own = self._results.populations[group]
        # An integrated model has seen the counts too, so other fits cannot be compared with it.
        if fits is self._results.models and own.population.provenance.uncertainty != "posterior":
            return own
        if rates := self.section.build_rates(fits, self._results):
            return project(rates, **self.options)
        return project(fits, group=group, **self._without_bootstrap())

    def _without_bootstrap(self) -> dict[str, Any]:
        return self.options | {"uncertainty": "normal"}

    def compare_with_counts(self, numbers: NumbersReport) -> None:
        """Set the trend of the counts beside that of the forecast."""
        forecast, models = self._results.population, self._results.models
        if not (numbers.trend and forecast and forecast.population.has_vital_rates):
            return
        posterior = numbers.integrated
        try:
            # An integrated model has seen the counts, so they are compared with the other data.
            if forecast.population.provenance.uncertainty != "posterior":
                numbers.agreement = numbers.trend.compare(forecast)
            elif models and posterior and not posterior.joint.unknown:
                apart = project(models, group=posterior.joint.options.group, **self.options)
                numbers.agreement = numbers.trend.compare(apart)
        except InputError as error:
            text = "The counts were not compared with the forecast. {reason}"
            numbers.skipped.append(Caution("counts_not_compared", text, reason=words_of(error)))

    @property
    def options_of_integrated_model(self) -> dict[str, Any]:
        kept = (*_OF_ANY_FORECAST, "seed", "workers")
        return {key: self.options[key] for key in kept if key in self.options} | _BRIEF

    def project_integrated_model(self, numbers: NumbersReport) -> None:
        """Project any integrated model, with its immigrants and without them."""
        if not (posterior := numbers.integrated):
            return
        options = self.options_of_integrated_model
        if posterior.immigration:
            with_immigrants = project(posterior, immigrants=True, **options)
            numbers.forecasts["with immigrants"] = with_immigrants
            if self.section.initial is not None:
                numbers.risk_with_immigrants = self._risk_with_immigrants(with_immigrants)
        forecast = self._results.population
        if not (forecast and forecast.population.provenance.uncertainty == "posterior"):
            forecast = project(posterior, **options)
        numbers.forecasts["without immigrants"] = forecast

    def _risk_with_immigrants(self, forecast: Forecast) -> Risk:
        """It is set beside the risk of the same group without them."""
        options, projections = _options_of_risk(self.section), self._results.projections
        assert self._results.numbers and self._results.numbers.integrated
        group = self._results.numbers.integrated.joint.options.group
        beside = projections.get(group) or next(iter(projections.values()), None)
        if beside is None:
            return forecast.risk(**options)
        if self.section.initial != ESTIMATED:  # An estimate comes with its own year.
            options["start"] = beside.parts["risk"].settings.start
        beside.parts["risk_with_immigrants"] = risk = forecast.risk(**options)
        return risk

    def of_posteriors(self, bayes: BayesReport) -> dict[Group, Projection]:
        """The study's forecasts again, with posteriors in place of fits."""
        results, section = self._results, self.section
        posteriors: Any = bayes.stacked
        options = self._without_bootstrap()
        if section.uses_troops:
            options["mating"] = options["mating"] | {"aggregation": bayes.troops}
        if "rainfall" in options:
            options["rainfall"] = self._inputs.typed_rain or bayes.rainfall or results.rainfall
        if self.uses_fitted_births:
            options["births"] = bayes.births
        forecasts = {}
        if self.rates is None:
            for group in results.projections:
                forecasts[group] = project(posteriors, group=group, **options)
        elif section.uses_fitted_survival or section.uses_troops or self.uses_fitted_births:
            rates = section.build_rates(posteriors, results) or self.rates
            forecasts[None] = project(rates, **options)
        # These parts are not compared with those of the fits, so they are not worked out again.
        turned_off: dict[str, Any] = {"rain": [], "variance_factors": []}
        turned_off |= dict.fromkeys(("scenarios", "later_census", "compare", "red_list"))
        parts = Parts(forecasts, section.model_copy(update=turned_off), quick=self._quick)
        return parts.projections(self._workers)


def _attempt(found: Projection, name: str, compute: Callable[[], Any]) -> None:
    """A part that was not asked for cannot fail the run."""
    try:
        if (part := compute()) is not None:
            found.parts[name] = part
    except InputError as error:
        text, words = "There is no {part} table. {reason}", name.replace("_", " ")
        found.skipped.append(Note("part_skipped", text, part=words, reason=words_of(error)))


def _options_of_risk(section: PopulationSection) -> dict[str, Any]:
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
