"""Every file that a study names, read before any fitting, so that bad input fails at once."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from estim.data.histories import Histories
from estim.data.rainfall import Rainfall
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Yearly
from estim.lifecycle import LifeCycle
from estim.rainfall.model import RainfallModel
from estim.readers.counts import read_field_rates
from estim.readers.histories.read import read_histories
from estim.readers.matrix import matching_files
from estim.readers.troops import read_troops
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly
from estim.study.file import PopulationSection, Study, TableSection
from estim.study.rates import given_rates, life_table, matrix_pattern


class Inputs:
    def __init__(self, plan: Study, path: Path) -> None:
        folder, population = path.parent, plan.population or PopulationSection()

        def read(reader: Callable[..., Any], section: TableSection | None, *others: str) -> Any:
            if section is None:
                return None
            options = section.model_dump(exclude={"file", *others}, exclude_none=True)
            return reader(folder / section.file, **options)

        self.cycle = LifeCycle(**(plan.life_cycle.given() if plan.life_cycle else {}))
        self.histories: Histories | None = read(read_histories, plan.histories)
        self.rainfall: Rainfall | None = read(
            read_rainfall, plan.rainfall, "orders", "criterion", "model"
        )
        self.yearly: Yearly | None = read(read_yearly, plan.yearly)
        self.troops: TroopSizes | None = read(read_troops, plan.troops)
        typed = plan.rainfall.model if plan.rainfall else None
        self.typed_rain = RainfallModel(**typed.given(), observed=self.rainfall) if typed else None
        self.rates = given_rates(population, self.cycle, folder)
        others = population.later_census.alternatives if population.later_census else None
        self.alternatives = {
            name: life_table(population, folder, own) for name, own in (others or {}).items()
        }
        self.field_rates = (
            read_field_rates(folder / population.populations) if population.populations else {}
        )

        sections = (plan.histories, plan.rainfall, plan.yearly, plan.troops, plan.bide, population)
        names = [own.file for own in (*sections, population.regulation) if own]
        self.files = [path, *(folder / name for name in (*names, population.populations) if name)]
        if population.matrices:
            self.files += matching_files(matrix_pattern(folder, population.matrices))

    def checksums(self) -> list[dict[str, str]]:
        rows = []
        for path in dict.fromkeys(self.files):
            with path.open("rb") as stream:
                rows.append(
                    {"file": path.name, "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}
                )
        return rows
