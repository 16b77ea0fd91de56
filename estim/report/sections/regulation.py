"""The curve of births along density."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from estim.life_history.regulation import PARAMETERS, RegulationFit
from estim.report.references import Citations
from estim.report.section import Line, Notes, Section, Tables, attributes


@dataclass(repr=False)
class RegulationReport(Section):
    fit: RegulationFit

    template = "regulation.html.jinja"
    always_writes: ClassVar = {"regulation": "regulation"}

    def headlines(self) -> Iterator[Line]:
        yield Line("Regulation", self.fit.headline())

    def notes(self) -> Notes:
        return {"regulation": [*self.fit.notes]}

    @cached_property
    def tables(self) -> Tables:
        return {"regulation": self.fit.summary()}

    def document(self) -> dict[str, Any]:
        return {"regulation": attributes(self.fit, (*PARAMETERS, "p"))}

    def methods(self, cite: Citations) -> Iterator[str]:
        yield (
            f"Shepherd's curve was fitted to {len(self.fit.series.density)} years of density and "
            "births by quasi-likelihood."
        )
