"""The future in which a trend in survival goes on, beside that of one forecast."""

from collections.abc import Iterator
from typing import Any, ClassVar

from estim.forecast.management.risk import RISKS
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, attributes


class TrendReport(ForecastSection):
    template = "trend.html.jinja"
    shows = ("continued_trend",)
    usually_writes: ClassVar = {"population": "continued_trend"}

    def headlines(self) -> Iterator[Line]:
        for part in self.parts.values():
            yield Line("Trend", part.headline())

    def details(self, name: str) -> dict[str, Any]:
        part = self.parts[name]
        return part.settings.summary() | attributes(part, ("p", "slopes", *RISKS))

    def methods(self, cite: Citations) -> Iterator[str]:
        if self.parts:
            yield (
                "A linear trend in the logit of survival was judged against the number of years by "
                f"analysis of deviance ({cite('Skalski et al. 1993')}), and was extrapolated in a "
                "separate set of futures."
            )
