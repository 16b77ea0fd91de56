"""How the growth of one forecast responds to rain, to years, and to more data."""

from typing import Any, ClassVar

from estim.report.section import ForecastSection


class ResponsesReport(ForecastSection):
    template = "responses.html.jinja"
    needs_vital_rates = True
    shows = (
        "response",
        "by_year",
        "life_table_response",
        "variance_response",
        "variance_split",
        "study_plans",
    )
    usually_writes: ClassVar = {
        "population": "life_table_response variance_response variance_split study_plans"
    }

    def details(self, name: str) -> dict[str, Any]:
        return {"difference": self.parts[name].difference} if name == "life_table_response" else {}
