"""Running a study file: each section is one or two public calls."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from estim.api.forecast import project
from estim.api.rates import fit_arma, fit_bide, fit_births, fit_regulation, fit_troops
from estim.arguments import checked
from estim.forecast.forecast import Forecast
from estim.forecast.management.futures import ESTIMATED
from estim.inference.checkpoints import resuming
from estim.inference.parallel import Workers, checked_workers, local, parallel_map
from estim.messages import EstimWarning
from estim.notes import Caution, announce
from estim.readers.tables.text import FilePath, file_name
from estim.report.bayes import Bayes
from estim.report.folder import claimed
from estim.report.output import check_names, expected_files, write_outputs
from estim.report.results import Results
from estim.report.selection import SelectionTables
from estim.report.side_by_side import Group
from estim.study.assumptions import assumptions
from estim.study.comparisons import add_comparisons
from estim.study.file import Study, read_study
from estim.study.inputs import Inputs
from estim.study.numbers import compare_numbers, fit_numbers
from estim.study.parts import Parts
from estim.study.population import FittedPopulation
from estim.study.sections import BayesSection, BideSection, ModelsSection, SamplerKeys
from estim.troops.bide import Bide

# Each plan refits a large simulated study, which is slow for a large model.
_MOST_PLANNED_PARAMETERS = 40
_BIRTHS_NOT_USED = (
    'The forecast does not use the fitted births. For that, write daughters = "fitted" in '
    "[life_cycle]."
)


@checked
def run_study(study: FilePath, *, out: FilePath | None = None, workers: Workers = None) -> Results:
    """Do everything that a study file asks for, as `estim run` does.

    If `out` names a folder, `report.html`, `results.json` and the CSV tables are written there,
    all of them or none. An earlier run's outputs are replaced, unless they were edited, and no
    other file ever is.
    `workers` is a number of cores, or a Dask client or its scheduler's address, and does not change
    the results. A run that was interrupted goes on from what it had finished in `out`.
    """
    path = Path(study)
    parsed = read_study(path)
    workers = checked_workers(workers)
    with nullcontext() if out is None else claimed(Path(out)), warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)  # They are announced once, below.
        inputs = Inputs(parsed, path)
        if out is not None:
            check_names(Path(out), expected_files(inputs.parts), inputs.files)
        with resuming(out, checksums := inputs.checksums()):
            results = _analyse(parsed, path, inputs, workers)
            results.inputs = checksums
            if out is not None:
                formats = (parsed.report and parsed.report.figures) or []
                results.written = write_outputs(results, Path(out), inputs.files, formats)
    announce(note for notes in results.notes.values() for note in notes)
    return results


def _analyse(study: Study, path: Path, inputs: Inputs, workers: Workers) -> Results:
    name = file_name(path.resolve().parent if path.stem == "study" else path.with_suffix(""))
    results = Results(
        study.title or name, study.description, study.seed, inputs.histories, inputs.yearly
    )
    if study.population and (regulation := study.population.regulation) and regulation.file:
        results.regulation = fit_regulation(
            path.parent / regulation.file, seed=study.seed, **regulation.arguments(fit_regulation)
        )
    if inputs.troops:
        results.troops = fit_troops(inputs.troops, seed=study.seed)
    if study.bide:
        _add_bide(study.bide, path.parent, results)
    if inputs.births:
        options = study.births.arguments(fit_births) if study.births else {}
        results.births = fit_births(
            inputs.births, rainfall=inputs.rainfall, yearly=inputs.yearly, **options
        )
    if inputs.histories:
        section = study.models or ModelsSection()
        models = inputs.fit(inputs.histories, workers)
        results.selection = SelectionTables(models, section.predict or {}, workers)
    if study.rainfall and inputs.rainfall:
        results.rainfall = fit_arma(inputs.rainfall, **study.rainfall.arguments(fit_arma))
    results.numbers = fit_numbers(study, inputs, results, workers)
    _add_forecasts(study, inputs, results, workers)
    results.assumptions, results.stage_names = assumptions(study, results), inputs.stage_names
    return results


def _add_forecasts(study: Study, inputs: Inputs, results: Results, workers: Workers) -> None:
    """Project the rates. With `[bayes]`, project them again with posteriors in place of fits."""
    section = study.population or FittedPopulation()
    options: dict[str, Any] = dict(section.arguments(project), seed=study.seed, workers=workers)
    options.pop("group", None)  # Each group gets a call of its own.
    if results.regulation:
        options["regulation"] = results.regulation
    if section.uses_troops:
        options["mating"]["aggregation"] = results.troops
    rates = inputs.rates or section.build_rates(results.models, results)
    cycle = results.models.setting.cycle if results.models else inputs.cycle
    cycle = rates.stack.life_cycle if rates else cycle
    if any(birth.is_fitted for birth in cycle.births):
        options |= {"births": results.births, "rainfall": inputs.typed_rain or results.rainfall}
    elif results.births and cycle.births:
        results.births.notes += (Caution(_BIRTHS_NOT_USED),)
    if rates:
        for key in ("survival", "transition"):  # These are in the rates already.
            options.pop(key, None)
        fewer_draws: dict[str, Any] = options | {"draws": 1000}
        life_tables = inputs.population.alternatives
        others = {name: project(table, **fewer_draws) for name, table in life_tables.items()}
        parts = Parts({None: project(rates, **options)}, section, others)
        results.projections = parts.projections(workers)
        results.projections[None].field_rates = inputs.population.field_rates
    elif isinstance(section, FittedPopulation) and cycle.births:
        options["rainfall"] = inputs.typed_rain or results.rainfall
        joint = results.numbers and results.numbers.integrated
        # Only the integrated model has an unknown rate, or numbers that nobody asked the marks for.
        if joint and (
            joint.joint.unknown or (section.initial == ESTIMATED and not study.abundance)
        ):
            held = ("births", "survival")
            forecast = project(joint, **{key: options[key] for key in options if key not in held})
            parts = Parts({None: forecast}, section)
        else:
            parts = _project_fitted(results, section, options)
        results.projections = parts.projections(workers)
    compare_numbers(results, section, options)
    if results.models:
        add_comparisons(study, inputs, results, options)
    if not study.bayes:
        return

    results.bayes = bayes = _sample(study.bayes, results, inputs, workers)
    posteriors: Any = bayes.stacked
    options["uncertainty"] = "normal"
    if section.uses_troops:
        options["mating"] = options["mating"] | {"aggregation": bayes.troops}
    if "rainfall" in options:
        options["rainfall"] = inputs.typed_rain or bayes.rainfall or results.rainfall
    if "births" in options:
        options["births"] = bayes.births
    forecasts = {}
    if rates is None:
        for group in results.projections:
            forecasts[group] = project(posteriors, group=group, **options)
    elif section.uses_fitted_survival or section.uses_troops or "births" in options:
        forecasts[None] = project(section.build_rates(posteriors, results) or rates, **options)
    # These parts are not compared with those of the fits, so they are not worked out again.
    turned_off: dict[str, Any] = {"rain": [], "variance_factors": [], "scenarios": None}
    brief = section.model_copy(update=turned_off | {"later_census": None, "compare": None})
    bayes.projections = Parts(forecasts, brief).projections(workers)


def _project_fitted(results: Results, section: FittedPopulation, options: dict[str, Any]) -> Parts:
    """Project the named group, or each group of females and any that is compared. A rate that the
    data cannot give is not bad input."""
    # These imports load the likelihood.
    from estim.adapters.fitted.ages import projectable
    from estim.adapters.fitted.groups import groups_of, of_females
    from estim.adapters.fitted.rate_design import CannotProject

    assert results.models is not None
    groups: list[Group] = [section.group]
    try:
        if section.group is None:
            every = groups_of([fit for fit, _ in projectable(results.models, [])])
            compared = (section.compare.group if section.compare else None) or ()
            wanted = [*of_females(every), *(name for name in compared if name in every)]
            groups = [*dict.fromkeys(wanted)] or [None]
    except CannotProject as reason:
        results.not_projected[None] = str(reason)
        return Parts({}, section)
    models, forecasts = results.models, dict[Group, Forecast]()

    def forecast_or_reason(group: Group) -> Forecast | str:
        try:
            return project(models, group=group, **options)
        except CannotProject as reason:
            return str(reason)

    # The first group works out what all of them share. A bootstrap shares out its own work.
    outcomes = [forecast_or_reason(groups[0])]
    if options.get("uncertainty") == "bootstrap":
        outcomes += map(forecast_or_reason, groups[1:])
    else:
        workers = local(options["workers"])
        outcomes += parallel_map(forecast_or_reason, groups[1:], workers=workers, label="Groups")
    for group, outcome in zip(groups, outcomes, strict=True):
        if isinstance(outcome, str):
            results.not_projected[group] = outcome
        else:
            forecasts[group] = outcome
    quick = results.models.best.parameters <= _MOST_PLANNED_PARAMETERS and len(groups) <= 2
    quick &= results.models.setting.histories.kind == "recaptures"
    return Parts(forecasts, section, plans=section.plans, planned_by_default=quick)


def _add_bide(section: BideSection, folder: Path, results: Results) -> None:
    rates = section.arguments(Bide)
    if section.file:
        options = section.arguments(fit_bide)
        results.bide = fit_bide(folder / section.file, seed=results.seed, **options)
    elif results.troops and len(rates) == 1:
        results.bide = results.troops.bide(**rates)
    else:
        results.bide = Bide(**rates, seed=results.seed)
    if section.below is not None:
        options = section.arguments(Bide.chance_below)
        results.troop_risk = results.bide.chance_below(section.below, **options)


def _sample(section: BayesSection, results: Results, inputs: Inputs, workers: Workers) -> Bayes:
    """Rain is sampled if a forecast uses its fitted model, or if it is all that was fitted."""
    from estim.bayes.calls import compare_posteriors, fit_posterior  # This loads xarray.

    sampler = section.arguments(SamplerKeys)
    sampler.update(seed=results.seed, workers=workers)
    bayes, random_years = Bayes(), section.random_years or []
    if results.births:
        asked = [rate for rate in random_years if rate == "births"]
        bayes.births = fit_posterior(results.births, random_years=asked, **sampler)
        random_years = [rate for rate in random_years if rate != "births"]
    if results.models:
        fits = [fit for fit in results.models if fit.converged][: section.models or 1]
        options = section.arguments(fit_posterior) | sampler
        options["random_years"] = random_years
        bayes.posteriors = [fit_posterior(fit, **options) for fit in fits]
        bayes.check = bayes.posteriors[0].predictive_check(seed=results.seed)
        bayes.stacked = compare_posteriors(bayes.posteriors)
    uses_rain = any(
        forecast.population.environment.rain for forecast in results.populations.values()
    )
    if results.rainfall and (
        (uses_rain and not inputs.typed_rain) or not (results.models or results.births)
    ):
        weighted = results.rainfall.weighted()
        if weighted and (best := weighted[0][0]).position:
            bayes.rainfall = fit_posterior(best, **sampler)
    if results.troops:
        bayes.troops = fit_posterior(results.troops, **sampler)
    return bayes
