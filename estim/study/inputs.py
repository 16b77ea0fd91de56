"""Every file that a study names, read before any fitting, so that bad input fails at once."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from estim.api.rates import births_in, fit_models
from estim.arrays import Ints
from estim.data.earlier import until
from estim.data.histories import Histories
from estim.data.yearly import with_density
from estim.inference.parallel import Workers
from estim.lifecycle import LifeCycle
from estim.messages import InputError, choices
from estim.rainfall.model import RainfallModel
from estim.readers.births import read_births
from estim.readers.counts import read_counts
from estim.readers.histories.read import read_histories
from estim.readers.tables.sources import entries
from estim.readers.tables.text import file_name, read_bytes
from estim.readers.troops import read_troops
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_future_rain, read_yearly
from estim.recapture.model.rates import RATES
from estim.recapture.selection.model_set import ModelSet
from estim.study.file import Study
from estim.study.population import CountsPopulation, FittedPopulation, PopulationSection
from estim.study.sections import FileKeys, ModelsSection, Section
from estim.vital_rates import VitalRates

Data = TypeVar("Data")
_YEAR = re.compile(r"(?<!\d)[12]\d{3}(?!\d)")


class Inputs:
    """The data of a study. `files` are all that it reads, and `parts` name what it asks for.

    With a `last_year`, they are the data as they stood at the end of that year.
    """

    def __init__(self, study: Study, path: Path, last_year: int | None = None) -> None:
        self._study, folder = study, path.parent

        def read(reader: Callable[..., Data], section: FileKeys | None) -> Data | None:
            options = section.arguments(reader) if section else {}
            if section is None or (section.file is None and "m_arrays" not in options):
                return None
            if isinstance(arrays := options.get("m_arrays"), dict):
                options["m_arrays"] = {stage: entries(arrays[stage], folder) for stage in arrays}
            elif arrays is not None:
                options["m_arrays"] = entries(arrays, folder)
            if "traits" in options:
                options["traits"] = entries(options["traits"], folder)
            data = reader(
                None if section.file is None else entries(section.file, folder), **options
            )
            has_years = reader is not read_troops
            return until(data, last_year) if last_year is not None and has_years else data

        self.cycle = LifeCycle(**study.life_cycle.given()) if study.life_cycle else LifeCycle()
        self.histories = read(read_histories, study.histories)
        self.births = read(read_births, study.births)
        if self.histories and not self.births:
            if study.births or any(birth.is_fitted for birth in self.cycle.births):
                self.births = births_in(self.histories)
            elif self.histories.biographies and not self.cycle.births:
                self.births = self.histories.births
        if self.births and study.births:  # They may be those of the histories.
            self.births = self.births.accepting(study.births.accept)
        self.rainfall = read(read_rainfall, study.rainfall)
        self.yearly = read(read_yearly, study.yearly)
        self.counts = read(read_counts, study.counts)
        formulas = [getattr(study.models, rate, None) for rate in RATES]
        formulas.append(study.births.formulas if study.births else None)
        traits = [trait.name for trait in self.histories.traits] if self.histories else []
        traits += self.births.traits if self.births else []
        self.yearly = with_density(self.yearly, self.counts, formulas, traits)
        self.troops = read(read_troops, study.troops)
        self.typed_rain = None
        if study.rainfall and study.rainfall.model:
            self.typed_rain = RainfallModel(**study.rainfall.model.given(), observed=self.rainfall)
        population: PopulationSection = study.population or FittedPopulation()
        self.population_section, future_rain = population.with_files_in(folder)
        for file in future_rain:
            read_future_rain(file)
        self.population = population.read(folder, self.cycle)
        self.rates = self.population.rates
        if self.rates and last_year is not None:
            self.rates = _matrices_before(self.rates, last_year)
        if self.histories and isinstance(population, FittedPopulation):
            self.rates = population.typed_alone(self.cycle, self.histories.states)

        self.stage_names = (study.report and study.report.stage_names) or {}
        self._check_stage_names()

        sections = [*dict(study).values(), population.regulation]
        named: list[Any] = [section.file for section in sections if isinstance(section, FileKeys)]
        if study.histories:
            arrays = study.histories.m_arrays
            named += [
                study.histories.traits,
                *(arrays.values() if isinstance(arrays, dict) else [arrays]),
            ]
        tables = [entry["file"] for one in named if one for entry in entries(one, folder)]
        self.files = [path, *tables, *self.population.files, *future_rain]
        self.parts = _parts(study)
        if self.births:
            self.parts += ["births", "population"] if self.projects_biographies else ["births"]
        has_births = self.cycle.births or self.projects_biographies
        if isinstance(study.population, FittedPopulation) and not has_births:
            raise InputError(
                f"{path.name}: [population] needs births. Name the column mother, or add births "
                "in [life_cycle]."
            )

    def _check_stage_names(self) -> None:
        cycle = self.rates.stack.life_cycle.declared if self.rates else self.cycle
        stages = cycle.stages or (self.histories.states if self.histories else ())
        for stage in self.stage_names:
            if stages and stage not in stages:
                raise InputError(
                    f'report.stage_names: there is no stage "{stage}". {choices(stage, stages)}'
                )

    @property
    def projects_biographies(self) -> bool:
        """Whether the biographies give the whole life cycle, with its births."""
        return bool(self.histories and self.histories.biographies and self.histories.births)

    def fit(self, histories: Histories, workers: Workers) -> ModelSet:
        """Fit the study's models to its own histories, or to another reading of them."""
        section = self._study.models or ModelsSection()
        return fit_models(
            histories,
            life_cycle=self.cycle,
            rainfall=self.rainfall,
            yearly=self.yearly,
            seed=self._study.seed,
            workers=workers,
            **section.given(without=["predict", "remedies"]),
        )

    def checksums(self) -> list[dict[str, str]]:
        rows = []
        for path in dict.fromkeys(self.files):
            digest = hashlib.sha256(read_bytes(path))
            rows.append({"file": file_name(path), "sha256": digest.hexdigest()})
        return rows


def years_of_matrices(rates: VitalRates) -> Ints | None:
    """The last calendar year in the name of each matrix, if they all have one."""
    found = [_YEAR.findall(name) for name in rates.years]
    return np.array([int(years[-1]) for years in found]) if found and all(found) else None


def _matrices_before(rates: VitalRates, year: int) -> VitalRates:
    """The matrix of a year leads to the next. Rates without years are left as they are."""
    if (years := years_of_matrices(rates)) is None:
        return rates
    if len(kept := np.flatnonzero(years < year)) < 2:
        raise InputError(f"There must be 2 matrices or more before {year}. Add earlier ones.")
    return VitalRates.from_matrices(
        list(rates.stack.life_cycle.stages),
        *rates.yearly.take(kept).matrices(),
        years=[rates.years[number] for number in kept],
        origin=rates.origin,
    )


def _parts(study: Study) -> list[str]:
    """The parts of the results that a study asks for."""
    asked: dict[str, Any] = {
        name: section for name, section in study if isinstance(section, Section)
    }
    tests = study.models.goodness_of_fit if study.models else None
    asked["goodness_of_fit"] = study.histories and tests is not False
    asked["population"] = study.population or (study.life_cycle and study.life_cycle.births)
    if population := study.population:
        asked["regulation"] = population.regulation and population.regulation.file
        asked |= {"risk": population.initial, "hindcast": population.hindcast}
        asked["quota"] = population.harvest and not isinstance(population, CountsPopulation)
        asked |= {key: getattr(population, key) for key in ("scenarios", "enough", "red_list")}
    return [name for name, given in asked.items() if given]
