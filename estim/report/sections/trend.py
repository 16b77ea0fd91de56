"""The future in which a trend in survival, or in the counts, goes on, beside a forecast."""

from collections.abc import Iterator
from typing import Any, ClassVar

from estim.forecast.management.risk import RISKS
from estim.messages import rounded_number
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, Rank, attributes


class TrendReport(ForecastSection):
    template = "trend.html.jinja"
    shows = ("continued_trend",)
    usually_writes: ClassVar = {"population": "continued_trend"}

    def answers(self) -> Iterator[Line]:
        if (part := self.parts.get("continued_trend")) and not part.population.has_vital_rates:
            median, low, high = map(rounded_number, part.table[["median", "low", "high"]].iloc[-1])
            text = (
                f"{part.headline()}. The typical future ends with {median} ({low} to {high}). That "
                "is not the forecast, since most real trends fade."
            )
            yield Line("What if the trend goes on?", text, Rank.BACKGROUND)

    def headlines(self) -> Iterator[Line]:
        for part in self.parts.values():
            yield Line("Trend", part.headline())

    def details(self, name: str) -> dict[str, Any]:
        part = self.parts[name]
        return part.settings.summary() | attributes(part, ("p", "slopes", *RISKS))

    def methods(self, cite: Citations) -> Iterator[str]:
        if self.parts and not self.forecast.population.has_vital_rates:
            yield "The fitted trend was extrapolated in a separate set of futures."
        elif self.parts:
            yield (
                "A linear trend in the logit of survival was judged against the number of years by "
                f"analysis of deviance ({cite('Skalski et al. 1993')}), and was extrapolated in a "
                "separate set of futures."
            )
