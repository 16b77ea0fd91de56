"""The options for managing one population: which does most, and how much is enough."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.forecast.management.scenarios import BASELINE
from estim.messages import percentage
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, Tables, attributes
from estim.report.tables import in_animals, with_limits

_QUESTIONS = {"scenarios": "Which option does most?", "enough": "How much is enough?"}
_LABELS = {"scenarios": "Options", "enough": "Enough"}


class OptionsReport(ForecastSection):
    template = "options.html.jinja"
    shows = ("scenarios", "enough")
    always_writes: ClassVar = {"scenarios": "scenarios", "enough": "enough"}
    usually_writes: ClassVar = {"scenarios": "scenario_futures"}

    def answers(self) -> Iterator[Line]:
        for name, part in self.parts.items():
            yield Line(_QUESTIONS[name], part.headline() + ".")

    def headlines(self) -> Iterator[Line]:
        for name, part in self.parts.items():
            yield Line(_LABELS[name], part.headline())

    def terminal_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        if "scenarios" in self.parts:
            table = self.side_by_side().filter(regex="^(option|animals|size|risk|best in)$")
            yield f"The options in the last year{self.of_group}", table

    def side_by_side(self) -> pd.DataFrame:
        """The table of options as the page shows it, with each interval beside its estimate."""
        scenarios, rows = self.parts["scenarios"], []
        for row in scenarios.table.dropna(subset="chance_best").to_dict("records"):
            is_baseline, shown = row["scenario"] == BASELINE, {"option": row["scenario"]}
            if scenarios.settings.given:
                shown["animals"] = in_animals(_figure(row, "size"))
                if not is_baseline:
                    shown["difference"] = in_animals(_figure(row, "size_change"), signed=True)
                shown["risk"] = f"{row['quasi_extinction']:.1%}"
                if not is_baseline:
                    points = [100 * x for x in _figure(row, "quasi_extinction_change")]
                    shown["change in risk"] = with_limits(*points, form="+z.1f")
                shown["expected minimum"] = f"{row['expected_minimum']:,.1f}"
            else:
                shown["size"] = with_limits(*_figure(row, "size_ratio"), form=".3g")
            if row["change"]:
                shown["change in log λs"] = with_limits(*_figure(row, "change"), form="+z.3f")
            rows.append(shown | {"best in": percentage(row["chance_best"])})
        headers = max(rows, key=len)
        return pd.DataFrame(rows, columns=pd.Index(list(headers)))

    @cached_property
    def tables(self) -> Tables:
        tables = {name: part.table for name, part in self.parts.items()}
        if "scenarios" in self.parts:
            tables["scenario_futures"] = self.parts["scenarios"].futures
        return tables

    def details(self, name: str) -> dict[str, Any]:
        if name == "scenarios":
            return attributes(self.parts[name], ("best", "futures"))
        return attributes(self.parts[name], ("way", "size", "risk", "out_of_reach"))

    def methods(self, cite: Citations) -> Iterator[str]:
        if "scenarios" in self.parts:
            yield (
                "Scenarios were compared on common random numbers, so that each simulated future "
                "had the same rates, weather and demographic chance under all of them."
            )
        if enough := self.parts.get("enough"):
            yield f"The size of change needed to {enough.goal} was found by bisection."


def _figure(row: dict[Any, Any], name: str) -> list[float]:
    """The estimate and the limits of one figure of a scenario."""
    return [row[name], row[f"{name}_low"], row[f"{name}_high"]]
