"""The limits, the places and the males of one population."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from estim.forecast.effects.density import Ceiling
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.inference.estimates import Quantity
from estim.messages import percentage
from estim.report.references import Citations
from estim.report.section import ForecastSection, Line, Rank, Tables, attributes
from estim.report.tables import with_limits


class StructureReport(ForecastSection):
    template = "structure.html.jinja"
    shows = ("limits", "sites")

    @property
    def males(self) -> Males | None:
        return self.forecast.population.effects.find(Males)

    @cached_property
    def occupancy(self) -> pd.DataFrame | None:
        risk = self.projection.parts.get("risk")
        return risk.occupancy if risk and "sites" in self.parts else None

    def answers(self) -> Iterator[Line]:
        if limits := self.parts.get("limits"):
            yield Line("At what size does it settle?", limits.headline() + ".", Rank.LEADING)
        if sites := self.parts.get("sites"):
            yield Line("Which sites matter?", sites.headline() + "." + self.stay_occupied())
        if self.males:
            yield Line("Are there enough males?", self.sex_ratio())

    def headlines(self) -> Iterator[Line]:
        for name, part in self.parts.items():
            yield Line({"limits": "Equilibrium", "sites": "Sites"}[name], part.headline())
        if self.males:
            yield Line("Males", self.sex_ratio())

    def sex_ratio(self) -> str:
        ratio = self.forecast.adult_sex_ratio.text(3)
        return f"The adult sex ratio, the males' share of the mature animals, settles at {ratio}."

    def stay_occupied(self) -> str:
        if self.occupancy is None:
            return ""
        chances = self.occupancy.groupby("sites")["always_occupied"].last()
        every = "both" if len(chances) == 2 else f"all {len(chances)}"
        return (
            f" The chance of staying occupied throughout is {percentage(chances.iloc[-1])} for "
            f"{every}, and {percentage(chances.iloc[0])} for at least one."
        )

    def equilibria(self) -> pd.DataFrame:
        totals = self.parts["limits"].totals
        sizes = [Quantity(*row).text(0) for row in totals.drop(columns="total").to_numpy()]
        return totals[["total"]].assign(animals=sizes)

    def sites(self) -> pd.DataFrame:
        """The table of sites as the page shows it, with each interval beside its estimate."""
        table = self.parts["sites"].table
        shown = table[["site", "role", "chance_of_source"]].copy()
        for name in ("contribution", "growth_alone", "share"):
            limits = table[[name, f"{name}_low", f"{name}_high"]].to_numpy()
            shown[name] = [with_limits(*row) for row in limits]
        return shown.rename(columns={"share": "share of the animals"})

    @cached_property
    def tables(self) -> Tables:
        tables: Tables = {}
        if limits := self.parts.get("limits"):
            tables |= {"growth_by_size": limits.table, "equilibrium": limits.totals}
        if sites := self.parts.get("sites"):
            tables["site_roles"] = sites.table
        if self.occupancy is not None:
            tables["site_occupancy"] = self.occupancy
        if self.males:
            tables["male_rates"] = self.forecast.male_rates
        return tables

    def document(self) -> dict[str, Any]:
        document = super().document()
        if limits := self.parts.get("limits"):
            document |= {"equilibrium": limits.size} | attributes(
                limits, ("growth_when_rare", "dynamics")
            )
        if self.males:
            document |= attributes(self.forecast, ("adult_sex_ratio", "male_rates"))
        return document

    def details(self, name: str) -> dict[str, Any]:
        if name == "limits":
            return attributes(self.parts[name], ("totals", "chances"))
        return {"occupancy": self.occupancy}

    def methods(self, cite: Citations) -> Iterator[str]:
        effects = self.forecast.population.effects
        if effects.find(FittedDensity):
            yield "In each simulated future, the fitted effect of density acted on its own numbers."
        if effects.find(Ceiling):
            yield "Numbers above a ceiling were scaled down to it at the end of each step."
        if "limits" in self.parts:
            yield "The equilibrium of each draw was found by projecting expected numbers."
        if "sites" in self.parts:
            yield (
                "Sites were classed by their contribution per animal "
                f"({cite('Runge et al. 2006')})."
            )
        if self.males:
            rule = "harmonic-mean" if self.males.pairing.harmonic else "minimum"
            yield (
                f"Both sexes were projected, with a {rule} birth function ({cite('Caswell 2001')})."
            )
