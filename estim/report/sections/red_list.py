"""What one forecast says on the criteria of the Red List."""

from collections.abc import Iterator
from typing import Any, ClassVar

import pandas as pd

from estim.forecast.management.red_list import CATEGORIES, FIGURES
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, attributes

_SUBJECTS = {
    "A3": "projected fall",
    "C1": "few and falling",
    "D": "very few",
    "E": "chance of extinction",
}
_CAVEAT = (
    "Mature animals are counted in both sexes. This is evidence for an assessment, which also "
    "weighs range and threats."
)


class RedListReport(ForecastSection):
    template = "red_list.html.jinja"
    shows = ("red_list",)
    always_writes: ClassVar = {"red_list": "red_list"}

    def answers(self) -> Iterator[Line]:
        for part in self.parts.values():
            yield Line("What about the Red List?", f"{part.headline()}. {_CAVEAT}")

    def headlines(self) -> Iterator[Line]:
        for part in self.parts.values():
            yield Line("Red List", part.headline())

    def criteria(self) -> pd.DataFrame:
        """The table as the page shows it."""
        table = self.parts["red_list"].table
        shown = {
            "criterion": [f"{code}, {_SUBJECTS[code]}" for code in table["criterion"]],
            "category": table["category"].map(CATEGORIES).fillna("not met"),
        }
        for code in (*CATEGORIES, "none"):
            shown[code] = table[f"chance_{code}"].map("{:.0%}".format)
        return pd.DataFrame(shown | {"evidence": table["evidence"]})

    def details(self, name: str) -> dict[str, Any]:
        return attributes(self.parts[name], ("category", *FIGURES))

    def methods(self, cite: Citations) -> Iterator[str]:
        if self.parts:
            yield (
                f"Criteria A3, C1, D and E of the Red List ({cite('IUCN 2012')}) were applied to "
                "the mature animals of both sexes in each simulated future."
            )
