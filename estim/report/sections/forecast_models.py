"""The models behind one forecast, and its rates beside those of the tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.messages import in_prose
from estim.notes import Note
from estim.report.references import Citations
from estim.report.section import ForecastSection, Tables

# By the name of its CSV file, the attribute of the forecast that holds a table.
_TABLES = {
    "forecast_models": "models",
    "forecast_birth_models": "birth_models",
    "forecast_rates": "fitted_rates",
}


class ForecastModelsReport(ForecastSection):
    """Its cautions are among the forecast's own notes."""

    template = "forecast_models.html.jinja"
    needs_vital_rates = True
    usually_writes: ClassVar = {"population": "forecast_models forecast_rates"}

    @cached_property
    def tables(self) -> Tables:
        tables = {name: getattr(self.forecast, key) for name, key in _TABLES.items()}
        return {name: table for name, table in tables.items() if len(table)}

    def document(self) -> dict[str, Any]:
        return {_TABLES[name]: table for name, table in self.tables.items()}

    def methods(self, cite: Citations) -> Iterator[str]:
        for note in self.forecast.notes:
            if isinstance(note, Note) and note.code == "uneven_last_season":
                yield (
                    f"For the forecast, {note.fields['rate']} had a value of its own in the last "
                    "season, which improved the AIC."
                )

    def shown_rates(self) -> pd.DataFrame:
        table = self.tables["forecast_rates"]
        shown = table[["rate", "state", "to"]].copy()
        for header, prefix in (("table (SE)", "table_"), ("forecast (SE)", "")):
            pairs = zip(table[f"{prefix}estimate"], table[f"{prefix}se"], strict=True)
            shown[header] = [_with_error(estimate, se) for estimate, se in pairs]
        return shown.assign(why_they_differ=table["reason"])

    def rates_by_basis(self) -> dict[str, str]:
        """The names of the rates, by how the values of their table were reduced to one."""
        rates: dict[str, list[str]] = {}
        table = self.tables["forecast_rates"].dropna(subset="table_basis")
        for rate, rows in table.groupby("rate"):
            rates.setdefault(max(rows["table_basis"], key=len), []).append(str(rate))
        return {basis: in_prose(names) for basis, names in rates.items()}


def _with_error(estimate: float, se: float) -> str:
    return f"{estimate:.3f} ({se:.3f})" if se > 1e-9 else f"{estimate:.3f}"
