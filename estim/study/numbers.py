"""Running `[abundance]` and `[counts]`."""

from typing import Any

from estim.api.numbers import estimate_abundance, fit_counts, fit_integrated
from estim.forecast.projection import project
from estim.inference.parallel import Workers
from estim.messages import InputError
from estim.report.counts import Numbers
from estim.report.results import Results
from estim.study.file import Study
from estim.study.inputs import Inputs

# The forecasts of the integrated model give only their long-run growth, which needs less.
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


def compare_numbers(results: Results, options: dict[str, Any]) -> None:
    """Set the counts beside the forecast, and project any integrated model."""
    if not (numbers := results.numbers):
        return
    forecast = results.population
    if numbers.trend and forecast and forecast.population.uncertainty != "posterior":
        try:
            numbers.agreement = numbers.trend.compare(forecast)
        except InputError as reason:
            numbers.skipped.append(f"The counts were not compared with the forecast. {reason}")
    if posterior := numbers.integrated:
        kept = {key: options[key] for key in ("rainfall", "seed", "workers") if key in options}
        if posterior.immigration:
            numbers.forecasts["with immigrants"] = project(
                posterior, immigrants=True, **kept, **_BRIEF
            )
        numbers.forecasts["without immigrants"] = project(posterior, **kept, **_BRIEF)
