"""What counts add to a forecast: the models of one from counts alone, and the hindcast of any."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.counts.hindcast import Hindcast
from estim.forecast.forecast import Forecast
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, Notes, Tables, attributes

_FIGURES = ("last_year", "coverage", "score")


class CountModelsReport(ForecastSection):
    """It takes the place of the sections on vital rates and their growth."""

    template = "count_models.html.jinja"
    usually_writes: ClassVar = {"population": "forecast_models"}

    @classmethod
    def applies_to(cls, forecast: Forecast) -> bool:
        return not forecast.population.has_vital_rates

    def notes(self) -> Notes:
        return {"population": [*self.forecast.notes, *self.projection.skipped]}

    @cached_property
    def tables(self) -> Tables:
        return {"forecast_models": self.forecast.models}

    def document(self) -> dict[str, Any]:
        return attributes(self.forecast, ("rates_used", "time_unit", "models"))

    def methods(self, cite: Citations) -> Iterator[str]:
        yield (
            "The forecast averaged six state-space models of the log counts by their posterior "
            f"chances: a random walk and a Gompertz model ({cite('Dennis et al. 2006')}), each "
            "with no trend, a passing one or a lasting one, and with counting error and rare "
            "extreme years."
        )


class HindcastReport(ForecastSection):
    template = "hindcast.html.jinja"
    shows = ("hindcast",)
    always_writes: ClassVar = {"hindcast": "hindcast"}

    @property
    def hindcast(self) -> Hindcast | None:
        return self.parts.get("hindcast")

    def answers(self) -> Iterator[Line]:
        if self.hindcast:
            yield Line("Would it have worked?", self.verdict())

    def headlines(self) -> Iterator[Line]:
        if self.hindcast:
            yield Line("Hindcast", self.verdict())

    def verdict(self) -> str:
        assert self.hindcast is not None
        if other := self.hindcast.with_immigrants:
            without = f"{self.hindcast.headline()}. That is without immigrants."
            return f"{without} With them, {other.outcome()}."
        return self.hindcast.headline() + "."

    @cached_property
    def tables(self) -> Tables:
        if not self.hindcast:
            return {}
        table = self.hindcast.table
        if other := self.hindcast.with_immigrants:
            table = table.join(
                other.table[["median", "low", "high"]].add_suffix("_with_immigrants")
            )
        return {"hindcast": table}

    def shown(self) -> pd.DataFrame:
        table = self.tables["hindcast"]
        return table.drop(columns=["lower_quartile", "upper_quartile"]).round(1)

    def details(self, name: str) -> dict[str, Any]:
        details = attributes(self.parts[name], _FIGURES)
        if other := self.parts[name].with_immigrants:
            details["with_immigrants"] = attributes(other, _FIGURES) | {"rows": other.table}
        return details

    def methods(self, cite: Citations) -> Iterator[str]:
        if self.hindcast:
            yield (
                "For a hindcast, everything was fitted again to the data up to "
                f"{self.hindcast.last_year}. Its forecast of the later counts was compared with a "
                "random walk without drift, by the weighted interval score of their logarithms "
                f"({cite('Bracher et al. 2021')})."
            )
