"""The futures of one forecast, and what people do to them: risk, persistence and harvest."""

import cmath
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.forecast.effects.density import Ceiling, Crowding, Habitat
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.management.hunting import UNDER_QUOTA, YIELDS
from estim.forecast.management.persistence import LIMITS
from estim.forecast.management.quota import QUOTAS
from estim.forecast.management.risk import RISKS, Risk
from estim.lifecycle import masked_stages
from estim.matrix.growth import growth_rates
from estim.messages import rounded_number
from estim.notes import Phrase, Stages
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, Rank, Tables, attributes
from estim.report.tables import in_animals

# The parts whose single figures make a table of their own.
_QUANTITIES = {"persistence": LIMITS, "hunting": YIELDS + UNDER_QUOTA, "quota": QUOTAS}
_LABELS = {
    "persistence": "Persistence",
    "hunting": "Hunting",
    "quota": "Harvest",
    "risk": "Risk",
    "census": "Later census",
}


class ManagementReport(ForecastSection):
    template = "management.html.jinja"
    shows = ("persistence", "hunting", "quota", "census", "risk")
    always_writes: ClassVar = {"risk": "risk", "quota": "quota quota_summary"}
    usually_writes: ClassVar = {"risk": "transient risk_totals risk_stages"}

    @property
    def is_hunted(self) -> bool:
        """Whether the study has any hunting or harvest."""
        return "quota" in self.parts or self.forecast.population.is_hunted

    @property
    def risk_with_immigrants(self) -> Risk | None:
        return self.projection.parts.get("risk_with_immigrants")

    def answers(self) -> Iterator[Line]:
        parts = self.parts
        if "persistence" in parts and self.forecast.population.effects.density_dependent:
            yield Line("At what size can it persist?", self._persistence(), Rank.LEADING)
        if "risk" in parts:
            on_its_own = "What is the risk on births and deaths alone?"
            yield Line(self.question("What is the risk?", on_its_own), self._risk())
        if risk := self.risk_with_immigrants:
            yield Line("What is the risk if immigrants keep coming?", risk.headline() + ".")
        question = "How many can be taken?"
        if quota := parts.get("quota"):
            yield Line(question, quota.headline() + ". " + quota.meaning_of_decline)
        elif "hunting" in parts and self.is_hunted:
            yield Line(question, parts["hunting"].headline() + "." + self._before_habitat_changes())

    def _persistence(self) -> str:
        population = self.forecast.population
        text = self.parts["persistence"].headline() + "."
        if left_out := masked_stages(population.cycle, 1 - population.counted):
            text += Phrase(" These sizes do not count {stages}.", stages=Stages(left_out, "stage"))
        return text + self._before_habitat_changes()

    def _before_habitat_changes(self) -> str:
        risk = self.parts.get("risk")
        changes = risk and risk.settings.effects.find(Habitat)
        return " These figures hold before the habitat changes." if changes else ""

    def _risk(self) -> str:
        """Beside a quota, the risk is of decline as the quota defines it, not of fewer animals."""
        risk, forecast = self.parts["risk"], self.forecast
        if quota := self.parts.get("quota"):
            chance = quota.planned_risk
            if pd.isna(chance):
                chance = quota.table["decline"].iloc[0]
            return f"{risk.setting()}: {risk.futures_that(chance)} decline, and {risk.fate()}."
        median, low, high = map(rounded_number, risk.table[["median", "low", "high"]].iloc[-1])
        spread = "" if low == high else f", and 95% end with between {low} and {high}"
        text = f"{risk.headline()}. The typical future ends with {median}{spread}."
        if risk.settings.from_estimates and len(forecast.population.cycle.stages) > 1:
            text += " These numbers include every stage."  # A count may cover only some.
        can_grow = forecast.long_run_growth[0].estimate > 1
        is_limited = forecast.population.effects.only(Crowding, Ceiling, FittedDensity)
        if is_limited and can_grow and risk.decline.estimate > 0.5:
            text += " Crowding limits numbers, so a population that can grow may still end smaller."
        return text

    def totals_at_the_end(self) -> pd.DataFrame:
        totals = self.parts["risk"].totals.groupby("total", sort=False).tail(1)
        sizes = [in_animals(row) for row in totals[["median", "low", "high"]].to_numpy()]
        chances = totals[["decline", "threshold", "quasi_extinction"]].astype({"threshold": object})
        return totals[["total"]].assign(animals=sizes).join(chances)

    def headlines(self) -> Iterator[Line]:
        for name, label in _LABELS.items():
            if name in self.parts and (name != "hunting" or self.is_hunted):
                said = self.question(label, f"{label} on its own")
                yield Line(said, self.parts[name].headline())
        if risk := self.risk_with_immigrants:
            yield Line("Risk with immigrants", risk.headline())

    @cached_property
    def tables(self) -> Tables:
        tables = {}
        if (own := self.parts.get("risk")) and own.population.has_vital_rates:
            tables = {
                "transient": own.transient,
                "risk_totals": own.totals,
                "risk_stages": own.stages,
            }
        rows = []
        for name, rates in self.projection.field_rates.items():
            estimates = rates.summary().set_index("quantity")["estimate"]
            growth = growth_rates(rates.stack.projections())[0]
            rows.append({"population": name, **estimates, "lambda": growth})
        if rows:
            tables["field_populations"] = pd.DataFrame(rows)
        for name, part in self.parts.items():
            tables[name] = part.table
            if name in _QUANTITIES:
                tables[f"{name}_summary"] = part.summary()
        if risk := self.risk_with_immigrants:
            endings = "", "_with_immigrants"
            tables["risk"] = tables["risk"].merge(risk.table, "left", "year", suffixes=endings)
        return tables

    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {}
        if persistence := self.parts.get("persistence"):
            document |= attributes(persistence, (*LIMITS, "dynamics"))
        if quota := self.parts.get("quota"):
            document |= attributes(quota, ("sustainable_harvest", "safe_quota"))
        if self.projection.field_rates:
            document["field_populations"] = self.tables["field_populations"]
        return document | super().document()

    def details(self, name: str) -> dict[str, Any]:
        part = self.parts[name]
        details = attributes(part, _QUANTITIES.get(name, ()))
        match name:
            case "persistence":
                details |= attributes(part, ("dynamics", "chances")) | {"largest_root": None}
                if not cmath.isnan(root := part.largest_root):
                    details["largest_root"] = {"real": root.real, "imaginary": abs(root.imag)}
            case "quota":
                details |= part.settings.summary() | attributes(part, ("risk", "planned_risk"))
            case "census":
                details["confusion"] = part.confusion.to_numpy().tolist()
            case "risk":
                details |= part.settings.summary() | attributes(part, (*RISKS, "totals"))
                if part.population.has_vital_rates:
                    details |= attributes(part, ("transient", "inertia", "stages"))
        return details

    def methods(self, cite: Citations) -> Iterator[str]:
        if "hunting" in self.parts:
            work = cite("Dobson 1988")
            yield f"The limits of hunting were those of a constant share taken ({work})."
        if risk := self.parts.get("risk"):
            kind = "whole animals" if risk.settings.whole else "expected numbers"
            yield (
                f"Risks came from {risk.settings.runs:,} simulated futures of {kind} over "
                f"{risk.settings.span(self.forecast.population)}."
            )
        if quota := self.parts.get("quota"):
            yield (
                f"Extending {cite('Crockett et al. 1996')}, the safe quota was that at which "
                f"{100 * quota.risk:g}% of futures declined. {quota.meaning_of_decline}"
            )
