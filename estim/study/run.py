"""Running a study file: each section is one or two public calls."""

import warnings
from pathlib import Path

from estim.api import fit_arma, fit_bide, fit_models, fit_regulation, fit_troops
from estim.lifecycle import LifeCycle
from estim.messages import EstimWarning, announce
from estim.rainfall.model import RainfallModel
from estim.readers.counts import read_field_rates
from estim.readers.histories import read_histories
from estim.readers.matrix import matching_files
from estim.readers.rainfall import read_rainfall
from estim.readers.text import FilePath
from estim.readers.troops import read_troops
from estim.readers.yearly import read_yearly
from estim.report.output import check_folder, write_outputs
from estim.report.results import Results
from estim.report.selection import SelectionTables
from estim.study.coherence import check_study
from estim.study.file import BideSection, ModelsSection, PopulationSection, Study, read_study
from estim.study.population import project_fitted, project_given, project_sampled
from estim.study.rates import (
    delayed_recruitment,
    given_rates,
    life_table,
    matrix_pattern,
    project_options,
)
from estim.troops.bide import Bide


def run_study(
    study: FilePath, *, out: FilePath | None = None, workers: int | None = None
) -> Results:
    """Do everything that a study file asks for, as `estim run` does.

    If `out` names a folder, `report.html`, `results.json` and the CSV tables are written there,
    all of them or none. An earlier run's outputs are replaced, and no other file ever is.
    `workers` limits the number of cores used, which does not change the results.
    """
    path = Path(study)
    plan = read_study(path)
    check_study(plan, path.name)
    if out is not None:
        check_folder(Path(out))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)  # announced once, below
        results = _analyse(plan, path, workers)
    if out is not None:
        results.written = write_outputs(results, Path(out), _inputs(plan, path))
    announce(note for notes in results.notes.values() for note in notes)
    return results


def _analyse(plan: Study, path: Path, workers: int | None) -> Results:
    folder = path.parent
    name = path.resolve().parent.name if path.stem == "study" else path.stem
    results = Results(plan.title or name, plan.description, plan.seed)
    population = plan.population or PopulationSection()
    declared = plan.life_cycle.model_dump(exclude_none=True) if plan.life_cycle else {}
    cycle = LifeCycle(**declared)

    # Every file is read before anything is fitted, so that bad input is refused at once.
    if plan.histories:
        options = plan.histories.model_dump(exclude={"file", "occasion"})
        results.histories = read_histories(folder / plan.histories.file, **options)
    rainfall = typed_rain = troops = None
    if plan.rainfall:
        options = plan.rainfall.model_dump(exclude={"file", "orders", "criterion", "model"})
        rainfall = read_rainfall(folder / plan.rainfall.file, **options)
        if plan.rainfall.model:
            typed_rain = RainfallModel(**plan.rainfall.model.model_dump(), observed=rainfall)
    if plan.yearly:
        options = plan.yearly.model_dump(exclude={"file"})
        results.yearly = read_yearly(folder / plan.yearly.file, **options)
    if plan.troops:
        troops = read_troops(folder / plan.troops.file, **plan.troops.model_dump(exclude={"file"}))
    given = given_rates(population, cycle, folder)
    others = population.later_census.alternatives if population.later_census else None
    alternatives = {
        name: life_table(population, folder, own) for name, own in (others or {}).items()
    }
    field = read_field_rates(folder / population.populations) if population.populations else {}
    if (regulation := population.regulation) and regulation.file:
        options = regulation.given("columns", "where", "birth_interval")
        results.regulation = fit_regulation(folder / regulation.file, seed=plan.seed, **options)
    if troops:
        results.troops = fit_troops(troops, seed=plan.seed)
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
        results.projections = {None: project_given(given, alternatives, population, options)}
        results.projections[None].field_rates = field
    elif results.models and cycle.births:
        results.projections, results.not_projected = project_fitted(
            results.models, typed_rain or results.rainfall, population, options
        )
    if plan.bayes:
        from estim.study.bayes import sample_study  # loads xarray

        simulated = any(own.basis.environment.rain for own in results.populations.values())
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


def _inputs(plan: Study, path: Path) -> list[Path]:
    population = plan.population or PopulationSection()
    sections = (plan.histories, plan.rainfall, plan.yearly, plan.troops, plan.bide, population)
    names = [own.file for own in (*sections, population.regulation) if own]
    files = [path, *(path.parent / name for name in (*names, population.populations) if name)]
    if population.matrices:
        files += matching_files(matrix_pattern(path.parent, population.matrices))
    return files
