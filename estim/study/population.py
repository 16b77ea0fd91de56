"""The `[population]` section: the forecast, what it asks of it, and what a run gives unasked."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from estim.forecast.forecast import Forecast
from estim.forecast.growth.mean import Growth
from estim.forecast.projection import project
from estim.messages import InputError, choices
from estim.rainfall.arma import ArmaSet
from estim.rainfall.model import Arma
from estim.report.projection import Projection
from estim.report.results import Results
from estim.study.file import PopulationSection
from estim.study.rates import delayed_recruitment, names_states
from estim.troops.result import TroopFits
from estim.vital_rates import VitalRates

if TYPE_CHECKING:
    from estim.recapture.selection.model_set import ModelSet

Group = str | None
_OF_OUTLOOK = ("initial", "years", "threshold", "runs", "offspring", "start")
_OF_MANAGEMENT = ("releases", "removals", "habitat")
# Each plan refits a large simulated study, which is slow for a large model.
_MOST_PLANNED_PARAMETERS = 40


def project_given(
    rates: VitalRates,
    others: Mapping[str, VitalRates],
    section: PopulationSection,
    options: Mapping[str, Any],
) -> Projection:
    """`others` are the life tables that a later census should tell from this one."""
    alternatives = {
        name: project(own, **{**options, "draws": 1000}) for name, own in others.items()
    }
    return _report(None, {None: project(rates, **options)}, section, False, alternatives)


def project_fitted(
    models: "ModelSet",
    rainfall: ArmaSet | Arma | None,
    section: PopulationSection,
    options: Mapping[str, Any],
) -> tuple[dict[Group, Projection], dict[Group, str]]:
    """Project the named group, or each. A rate that the data cannot give is not bad input."""
    from estim.forecast.rates.models import groups_of  # loads the likelihood
    from estim.forecast.rates.rate_design import CannotProject

    groups: list[Group] = [section.group]
    if section.group is None:
        groups = [*groups_of(models.supported())] or [None]
    forecasts, refused = {}, {}
    for group in groups:
        try:
            forecasts[group] = project(models, rainfall=rainfall, group=group, **options)
        except CannotProject as reason:
            refused[group] = str(reason)
    best = models.best
    quick = best.parameters <= _MOST_PLANNED_PARAMETERS and len(groups) <= 2
    return {group: _report(group, forecasts, section, quick, {}) for group in forecasts}, refused


def project_sampled(
    results: Results, rainfall: Any, section: PopulationSection, options: Mapping[str, Any]
) -> dict[Group, Projection]:
    """The same projections with posteriors in place of fits, for the figures that are compared."""
    assert results.bayes is not None
    stacked, options = results.bayes.stacked, {**options, "uncertainty": "normal"}
    sizes = isinstance(options.get("mating", {}).get("aggregation"), TroopFits)
    if sizes:
        options["mating"] = options["mating"] | {"aggregation": results.bayes.troops}
    found = {}
    for group, own in results.projections.items():
        if (typed := own.forecast.population.typed) is None:
            found[group] = project(stacked, rainfall=rainfall, group=group, **options)  # type: ignore[arg-type]
        elif names_states(section):
            found[group] = project(delayed_recruitment(section, stacked, results), **options)
        elif sizes:
            found[group] = project(typed, **options)
    brief: dict[str, Any] = {
        key: [] for key in ("rain", "variance_factors", "plans")
    } | dict.fromkeys(("scenarios", "later_census", "compare"))
    return {
        group: _report(group, found, section.model_copy(update=brief), False, {}) for group in found
    }


def _report(
    group: Group,
    forecasts: Mapping[Group, Forecast],
    section: PopulationSection,
    plans_are_quick: bool,
    alternatives: Mapping[str, Forecast],
) -> Projection:
    forecast = forecasts[group]
    population, report = forecast.population, Projection(forecast)
    outlook, pressures = section.given(*_OF_OUTLOOK, *_OF_MANAGEMENT), population.pressures
    if harvest := section.harvest:
        outlook["harvest"] = harvest.given("stage", "age", "quota", "start")

    def add(name: str, asked: Any, usual: Any, work: Callable[[], Any]) -> None:
        """An empty list turns a part off. One that was not asked for cannot fail the run."""
        if asked or (asked is None and usual):
            try:
                if (part := work()) is not None:
                    report.parts[name] = part
            except InputError as error:
                if asked:
                    raise
                report.skipped.append(f"There is no {name.replace('_', ' ')} table. {error}")

    def compared() -> Any:
        pair = _pair(group, forecasts, section, report.parts)
        return pair and pair[0].life_table_response(pair[1])

    simulates_rain = population.environment.rain and population.environment.stationary
    factors = [section.variance_factors] if section.variance_factors else []
    delayed = section.model == "delayed_recruitment"
    add("persistence", delayed or pressures.density_dependent, False, lambda: forecast.persistence)
    taken = harvest and (harvest.age if harvest.stage is None else harvest.stage)
    add(
        "hunting",
        section.hunting is not None or (bool(pressures.regulation) and (delayed or bool(harvest))),
        False,
        lambda: forecast.hunting(
            None if section.hunting else taken, quota=harvest.quota if harvest else None
        ),
    )
    limits = harvest.given("risk", "males_per_female") if harvest else {}
    add("quota", bool(harvest), False, lambda: forecast.quota(**outlook, **limits))
    if count := section.later_census:
        futures: dict[str, Any] = {**alternatives, **(section.scenarios or {})}
        report.parts["census"] = forecast.census(
            futures, year=count.year, error=count.error, **outlook
        )
    add("risk", section.initial is not None, False, lambda: forecast.risk(**outlook))
    add(
        "scenarios",
        section.scenarios,
        False,
        lambda: forecast.scenarios(section.scenarios or {}, **outlook),
    )
    add("response", section.rain, population.fitted_rain, lambda: forecast.response(section.rain))
    add("by_year", None, population.years, forecast.by_year)
    add("life_table_response", section.compare, True, compared)
    add(
        "variance_response",
        section.variance_factors,
        simulates_rain,
        lambda: forecast.variance_response(*factors),
    )
    uncertain = population.draws or population.environment.varies
    add(
        "variance_split",
        bool(section.initial and uncertain) or None,
        uncertain and not pressures.density_dependent,
        lambda: forecast.variance_split(**outlook),
    )
    add("study_plans", section.plans, plans_are_quick, lambda: forecast.study_plans(section.plans))
    return report


def _pair(
    group: Group,
    forecasts: Mapping[Group, Forecast],
    section: PopulationSection,
    parts: Mapping[str, Any],
) -> list[Growth] | None:
    """What to compare: by default the driest and wettest rain fitted, or else the worst and the
    best year, or else the first group and this one."""
    forecast, asked = forecasts[group], section.compare
    if asked and asked.group:
        for name in asked.group:
            if name not in forecasts:
                advice = (
                    "Only one was projected." if len(forecasts) == 1 else choices(name, forecasts)
                )
                raise InputError(f'compare: there is no forecast for the group "{name}". {advice}')
        return [forecasts[name] for name in asked.group] if group == asked.group[1] else None
    if asked and asked.year:
        return [forecast.at(year=year) for year in asked.year]
    if rain := asked.rain if asked else forecast.population.fitted_rain:
        return [forecast.at(rain=mm) for mm in rain]
    if "by_year" in parts:
        years = parts["by_year"].summary().sort_values("estimate")["year"]
        return [forecast.at(year=year) for year in years.iloc[[0, -1]]]
    first = next(iter(forecasts.values()))
    return None if first is forecast else [first, forecast]
