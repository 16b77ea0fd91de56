"""Every file that a study names, read before any fitting, so that bad input fails at once."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from estim.lifecycle import LifeCycle
from estim.rainfall.model import RainfallModel
from estim.readers.births import read_births
from estim.readers.histories.read import read_histories
from estim.readers.troops import read_troops
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly
from estim.study.file import Study
from estim.study.population import FittedPopulation
from estim.study.sections import FileKeys, TableSection

Data = TypeVar("Data")


class Inputs:
    def __init__(self, study: Study, path: Path) -> None:
        folder = path.parent

        def read(reader: Callable[..., Data], section: TableSection | None) -> Data | None:
            return reader(folder / section.file, **section.arguments(reader)) if section else None

        self.cycle = LifeCycle(**study.life_cycle.given()) if study.life_cycle else LifeCycle()
        self.histories = read(read_histories, study.histories)
        self.births = read(read_births, study.births)
        self.rainfall = read(read_rainfall, study.rainfall)
        self.yearly = read(read_yearly, study.yearly)
        self.troops = read(read_troops, study.troops)
        self.typed_rain = None
        if study.rainfall and study.rainfall.model:
            self.typed_rain = RainfallModel(**study.rainfall.model.given(), observed=self.rainfall)
        population = study.population or FittedPopulation()
        self.population = population.read(folder, self.cycle)
        self.rates = self.population.rates
        if self.histories and isinstance(population, FittedPopulation):
            self.rates = population.typed_alone(self.cycle, self.histories.states)

        sections = [*dict(study).values(), population.regulation]
        names = [section.file for section in sections if isinstance(section, FileKeys)]
        self.files = [path, *(folder / name for name in names if name), *self.population.files]

    def checksums(self) -> list[dict[str, str]]:
        rows = []
        for path in dict.fromkeys(self.files):
            with path.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256")
            rows.append({"file": path.name, "sha256": digest.hexdigest()})
        return rows
