"""Running `[population]`: the forecasts of a study, from whichever evidence it has."""

from dataclasses import replace
from typing import Any

from estim.adapters.fitted.rate_design import CannotProject
from estim.adapters.fitted.selection import groups_of, of_females, projectable
from estim.api.forecast import project
from estim.forecast.forecast import Forecast
from estim.forecast.management.initial import ESTIMATED
from estim.forecast.management.risk import Risk
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import InputError
from estim.notes import Caution, words_of
from estim.report.results import Results
from estim.report.section import Group, Projection
from estim.report.sections.bayes import BayesReport
from estim.report.sections.numbers import NumbersReport
from estim.report.sections.population import PopulationReport
from estim.study.file import Study
from estim.study.inputs import Inputs
from estim.study.parts import Parts, options_of_risk
from estim.study.population import (
    CountsPopulation,
    FittedPopulation,
    PopulationSection,
)

# Each plan refits a large simulated study, which is slow for a large model.
_MOST_PLANNED_PARAMETERS = 40
_DRAWS_OF_AN_ALTERNATIVE = 1000
# The forecasts of an integrated model give only their growth and risk, which need less work. They
# take none of the options that are about fits.
_BRIEF: dict[str, Any] = {"draws": 4000, "run_length": 2000}
_OF_ANY_FORECAST = (
    *("rainfall", "hunting", "regulation", "mating", "counted", "variation", "changes"),
    *("catastrophes", "totals", "mature", "step_years", "ceiling", "males"),
)


def starts_from_integrated_model(study: Study, section: PopulationSection) -> bool:
    """Whether only an integrated model could give the numbers from which the futures start."""
    return section.initial == ESTIMATED and not study.abundance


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
        gives_start = starts_from_integrated_model(self._study, self.section)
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
        options, projections = options_of_risk(self.section), self._results.projections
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
