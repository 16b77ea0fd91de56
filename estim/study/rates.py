"""The rates that `[population]` gives or points to, and what acts on them."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estim.forecast.projection import fitted_population
from estim.forecast.simulator import SimulationOptions
from estim.inference.inputs import Sampled
from estim.life_history.delayed import DelayedRecruitment
from estim.lifecycle import LifeCycle
from estim.messages import InputError
from estim.readers.life_table import read_life_table
from estim.readers.matrix import read_matrix
from estim.report.results import Results
from estim.study.coherence import TYPED
from estim.study.file import PopulationSection
from estim.vital_rates import VitalRates


def matrix_pattern(folder: Path, name: str) -> Path:
    """A file or pattern within a folder whose own name must not be read as a pattern."""
    literal = (folder / name).exists() or not glob.has_magic(name)
    return folder / name if literal else Path(glob.escape(str(folder))) / name


def given_rates(section: PopulationSection, cycle: LifeCycle, folder: Path) -> VitalRates | None:
    """The rates that need no fit."""
    if section.model:
        return life_table(section, folder) if section.model == "ages" else None
    if section.matrices is not None:
        return read_matrix(matrix_pattern(folder, section.matrices), fertility=section.fertility)
    if section.survival is not None:
        return VitalRates(cycle, survival=section.survival, transition=section.transition)
    return None


def life_table(
    section: PopulationSection, folder: Path, columns: Mapping[str, str] | None = None
) -> VitalRates:
    options = section.given("where", "sheet", "census", "errors")
    named = {**(section.columns or {}), **(columns or {})}
    return read_life_table(folder / str(section.file), columns=named, **options)


def delayed_recruitment(section: PopulationSection, models: Any, results: Results) -> VitalRates:
    """`models` are the fits or the posteriors whose survival the section may name."""
    if section.counts:
        return DelayedRecruitment.from_counts(**section.counts.given())
    values = section.annual.given() if section.annual else section.given(*TYPED)
    for key, value in values.items():
        if isinstance(value, Mapping) and set(value) == {"state"}:
            if models is None or key not in (
                "survival",
                "adult_survival",
                "infant_survival",
            ):
                raise InputError(
                    f"{key} names a state, which needs [histories] and a survival rate."
                )
            values[key] = _fitted_survival(models, value["state"], results.seed)
        elif key == "fecundity" and value == "regulation":
            if results.regulation is None or results.regulation.fecundity.reason:
                raise InputError('fecundity = "regulation" needs a regulation fitted to a file.')
            values[key] = results.regulation.fecundity
    return (DelayedRecruitment.from_annual if section.annual else DelayedRecruitment)(**values)


def names_states(section: PopulationSection) -> bool:
    """Whether a delayed-recruitment model takes any survival from the histories."""
    values = section.annual.given() if section.annual else section.given(*TYPED)
    return bool(section.model) and any(
        isinstance(own, Mapping) and "state" in own for own in values.values()
    )


def _fitted_survival(models: Any, state: Any, seed: int) -> Sampled:
    """The same seed gives every state the same draws of the coefficients."""
    population = fitted_population(models, SimulationOptions(10_000, 1000, seed, None))
    stage = population.cycle.index(state, "population")
    draws = population.mean_rates(np.arange(10_000)).survival[:, stage]
    return Sampled.of(population.mean_rates().survival[0, stage], draws)


def project_options(section: PopulationSection, results: Results) -> dict[str, Any]:
    """The arguments of `project` that the section sets."""
    keys = ("environment", "uncertainty", "draws", "run_length", "hunting", "counted", "variation")
    options: dict[str, Any] = section.given(*keys, "mating", "regulation") | {"seed": results.seed}
    if results.regulation:
        options["regulation"] = results.regulation
    if options.get("mating", {}).get("aggregation") == "troops":
        options["mating"]["aggregation"] = results.troops
    return options
