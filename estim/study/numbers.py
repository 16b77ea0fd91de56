"""Running `[abundance]` and `[counts]`."""

from typing import Any

from estim.api.forecast import project
from estim.api.numbers import estimate_abundance, fit_counts, fit_integrated
from estim.inference.parallel import Workers
from estim.messages import InputError
from estim.report.counts import Numbers
from estim.report.results import Results
from estim.study.file import Study
from estim.study.inputs import Inputs
from estim.study.parts import options_of_risk
from estim.study.population import PopulationSection

_OF_ANY_FORECAST = [
    "rainfall",
    "hunting",
    "regulation",
    "mating",
    "counted",
    "variation",
    "seed",
    "workers",
]
# The forecasts of the integrated model give only their growth and risk, which need less.
_BRIEF: dict[str, Any] = {"draws": 4000, "run_length": 2000}


def fit_numbers(study: Study, inputs: Inputs, results: Results, workers: Workers) -> Numbers | None:
    if not (study.abundance or study.counts):
        return None
    numbers, models = Numbers(), results.models
    if study.abundance and models:
        numbers.abundance = estimate_abundance(models, seed=study.seed, **study.abundance.given())
    if not (study.counts and inputs.counts):
        return numbers
    numbers.trend = fit_counts(inputs.counts, seed=study.seed)
    can_be_joined = models and models.setting.cycle.births
    if (
        models is None
        or study.counts.integrated is False
        or not (can_be_joined or study.counts.is_joined)
    ):
        return numbers
    options = study.counts.arguments(fit_integrated)
    options.update(seed=study.seed, workers=workers)
    given = study.population.given() if study.population else {}
    options |= {key: given[key] for key in ("group", "survival") if key in given}
    options["priors"] = (study.bayes and study.bayes.priors) or ()
    if any(birth.is_fitted for birth in models.setting.cycle.births):
        options["births"] = results.births
    try:
        if "transition" in given:
            raise InputError("An integrated model cannot have typed moves. Fix them in [models].")
        numbers.integrated = fit_integrated(models, inputs.counts, **options)
    except InputError as reason:
        if study.counts.is_joined:
            raise
        numbers.skipped.append(f"The counts were not joined to the other data. {reason}")
    return numbers


def compare_numbers(results: Results, section: PopulationSection, options: dict[str, Any]) -> None:
    """Set the counts beside the forecast, and project any integrated model."""
    if not (numbers := results.numbers):
        return
    forecast, posterior = results.population, numbers.integrated
    if numbers.trend and forecast:
        try:
            # An integrated model has seen the counts, so they are compared with the other data.
            if forecast.population.uncertainty != "posterior":
                numbers.agreement = numbers.trend.compare(forecast)
            elif results.models and posterior and not posterior.joint.unknown:
                apart = project(results.models, group=posterior.joint.options.group, **options)
                numbers.agreement = numbers.trend.compare(apart)
        except InputError as reason:
            numbers.skipped.append(f"The counts were not compared with the forecast. {reason}")
    if posterior:
        kept = {key: options[key] for key in _OF_ANY_FORECAST if key in options} | _BRIEF
        if posterior.immigration:
            numbers.forecasts["with immigrants"] = fed = project(posterior, immigrants=True, **kept)
            if section.initial is not None:
                numbers.risk_with_immigrants = fed.risk(**options_of_risk(section))
        if not (forecast and forecast.population.uncertainty == "posterior"):
            forecast = project(posterior, **kept)
        numbers.forecasts["without immigrants"] = forecast
