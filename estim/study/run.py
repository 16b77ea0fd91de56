"""Running a study file: each section is one or two public calls."""

import warnings
from pathlib import Path

from estim.api import fit_arma, fit_bide, fit_models, fit_regulation, fit_troops
from estim.inference.checkpoints import resuming
from estim.inference.parallel import Workers, checked_workers
from estim.messages import EstimWarning, announce
from estim.readers.tables.text import FilePath
from estim.report.output import check_folder, write_outputs
from estim.report.results import Results
from estim.report.selection import SelectionTables
from estim.study.coherence import check_study
from estim.study.file import BideSection, ModelsSection, PopulationSection, Study, read_study
from estim.study.inputs import Inputs
from estim.study.population import project_fitted, project_given, project_sampled
from estim.study.rates import (
    delayed_recruitment,
    project_options,
)
from estim.troops.bide import Bide


def run_study(study: FilePath, *, out: FilePath | None = None, workers: Workers = None) -> Results:
    """Do everything that a study file asks for, as `estim run` does.

    If `out` names a folder, `report.html`, `results.json` and the CSV tables are written there,
    all of them or none. An earlier run's outputs are replaced, and no other file ever is.
    `workers` is a number of cores, or a Dask client or its scheduler's address, and does not change
    the results. A run that was interrupted goes on from what it had finished in `out`.
    """
    path = Path(study)
    plan = read_study(path)
    check_study(plan, path.name)
    if out is not None:
        check_folder(Path(out))
    workers = checked_workers(workers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)  # announced once, below
        inputs = Inputs(plan, path)
        with resuming(out, checksums := inputs.checksums()):
            results = _analyse(plan, path, inputs, workers)
            results.inputs = checksums
            if out is not None:
                results.written = write_outputs(results, Path(out), inputs.files)
    announce(note for notes in results.notes.values() for note in notes)
    return results


def _analyse(plan: Study, path: Path, inputs: Inputs, workers: Workers) -> Results:
    name = path.resolve().parent.name if path.stem == "study" else path.stem
    results = Results(
        plan.title or name, plan.description, plan.seed, inputs.histories, inputs.yearly
    )
    population, folder = plan.population or PopulationSection(), path.parent
    cycle = inputs.cycle
    rainfall = inputs.rainfall
    typed_rain = inputs.typed_rain
    given = inputs.rates
    if (regulation := population.regulation) and regulation.file:
        options = regulation.given("columns", "where", "birth_interval")
        results.regulation = fit_regulation(folder / regulation.file, seed=plan.seed, **options)
    if inputs.troops:
        results.troops = fit_troops(inputs.troops, seed=plan.seed)
    if plan.bide:
        _add_bide(plan.bide, folder, results)

    if results.histories:
        section = plan.models or ModelsSection()
        models = fit_models(
            results.histories,
            life_cycle=cycle,
            rainfall=rainfall,
            yearly=results.yearly,
            seed=plan.seed,
            workers=workers,
            **section.model_dump(exclude={"predict"}, exclude_none=True),
        )
        results.selection = SelectionTables(models, section.predict, workers)
    if plan.rainfall and rainfall:
        options = plan.rainfall.model_dump(include={"orders", "criterion"})
        results.rainfall = fit_arma(rainfall, **options)
    if population.model == "delayed_recruitment":
        given = delayed_recruitment(population, results.models, results)
    options = project_options(population, results) | {"workers": workers}
    if given:
        results.projections = {None: project_given(given, inputs.alternatives, population, options)}
        results.projections[None].field_rates = inputs.field_rates
    elif results.models and cycle.births:
        results.projections, results.not_projected = project_fitted(
            results.models, typed_rain or results.rainfall, population, options
        )
    if plan.bayes:
        from estim.study.bayes import sample_study  # loads xarray

        simulated = any(own.population.environment.rain for own in results.populations.values())
        results.bayes = bayes = sample_study(
            plan.bayes, results, simulated and not typed_rain, workers
        )
        rain = typed_rain or bayes.rainfall or results.rainfall
        bayes.projections = project_sampled(results, rain, population, options)
    return results


def _add_bide(section: BideSection, folder: Path, results: Results) -> None:
    rates = section.given("birth", "loss", "immigration")
    if section.file:
        options = section.given("columns", "where")
        results.bide = fit_bide(folder / section.file, seed=results.seed, **options)
    elif results.troops and len(rates) == 1:
        results.bide = results.troops.bide(**rates)
    else:
        results.bide = Bide(**rates, seed=results.seed)
    if section.below is not None:
        options = section.given("initial", "years")
        results.troop_risk = results.bide.chance_below(section.below, **options)
