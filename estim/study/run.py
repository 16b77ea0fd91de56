"""Running a study file: each section is one or two public calls."""

import glob
import warnings
from pathlib import Path

from estim.api import fit_arma, fit_models, fit_troops
from estim.lifecycle import LifeCycle
from estim.messages import EstimWarning, announce
from estim.rainfall.model import RainfallModel
from estim.readers.histories import read_histories
from estim.readers.matrix import matching_files, read_matrix
from estim.readers.rainfall import read_rainfall
from estim.readers.text import FilePath
from estim.readers.troops import read_troops
from estim.readers.yearly import read_yearly
from estim.report.output import check_folder, write_outputs
from estim.report.results import Results
from estim.report.selection import SelectionTables
from estim.study.file import ModelsSection, PopulationSection, Study, read_study
from estim.study.population import project_fitted, project_given
from estim.vital_rates import VitalRates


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
    rainfall = typed_rain = troops = given = None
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
    if population.matrices is not None:
        given = read_matrix(_pattern(folder, population.matrices), fertility=population.fertility)
    elif population.survival is not None:
        given = VitalRates(cycle, survival=population.survival, transition=population.transition)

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
    if troops:
        results.troops = fit_troops(troops)
    if given:
        results.projections = {None: project_given(given, population, plan.seed, workers)}
    elif results.models and cycle.births:
        results.projections, results.not_projected = project_fitted(
            results.models, typed_rain or results.rainfall, population, plan.seed, workers
        )
    return results


def _pattern(folder: Path, name: str) -> Path:
    """A file or pattern within a folder whose own name must not be read as a pattern."""
    literal = (folder / name).exists() or not glob.has_magic(name)
    return folder / name if literal else Path(glob.escape(str(folder))) / name


def _inputs(plan: Study, path: Path) -> list[Path]:
    tables = filter(None, (plan.histories, plan.rainfall, plan.yearly, plan.troops))
    files = [path, *(path.parent / section.file for section in tables)]
    if plan.population and plan.population.matrices:
        files += matching_files(_pattern(path.parent, plan.population.matrices))
    return files
