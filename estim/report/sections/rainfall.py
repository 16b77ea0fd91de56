"""The rain, and the models of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from estim.messages import counted
from estim.rainfall.arma import ArmaSet
from estim.report.references import Citations
from estim.report.section import Line, Notes, Section, Tables


@dataclass(repr=False)
class RainfallReport(Section):
    models: ArmaSet

    template = "rainfall.html.jinja"
    always_writes: ClassVar = {"rainfall": "rainfall_annual rainfall_models"}

    @property
    def is_fitted(self) -> bool:
        return self.models[0].status != "failed"

    def headlines(self) -> Iterator[Line]:
        text = self.models.rainfall.headline()
        if self.is_fitted:
            text += f"; best ARMA order {self.models.best.order}"
        yield Line("Rainfall", text)

    def notes(self) -> Notes:
        return {"rainfall": [*self.models.rainfall.notes, *self.models.notes]}

    @cached_property
    def tables(self) -> Tables:
        models = self.models
        return {"rainfall_annual": models.rainfall.summary(), "rainfall_models": models.table}

    def document(self) -> dict[str, Any]:
        annual, models = self.tables["rainfall_annual"], self.tables["rainfall_models"]
        return {"rainfall": {"annual": annual, "models": models}}

    def methods(self, cite: Citations) -> Iterator[str]:
        models = self.models
        if self.is_fitted:
            yield (
                f"The log of {len(models.rainfall.years)} years of rain was fitted by "
                f"{counted(len(models), 'ARIMA model')} with the exact likelihood; order "
                f"({models.best.order}) had the lowest {models.criterion}."
            )

    def packages(self) -> list[str]:
        return ["statsmodels"]
