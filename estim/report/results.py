"""Everything that one run of a study found, and its tables."""

import html
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from estim.data.histories import Histories
from estim.data.yearly import Yearly
from estim.display import Shown, TableResult
from estim.forecast.forecast import Forecast
from estim.life_history.regulation import RegulationFit
from estim.messages import counted, printable
from estim.notes import Caution
from estim.report.bayes import Bayes
from estim.report.counts import Numbers
from estim.report.projection import Projection
from estim.report.remedy import RemedyReport
from estim.report.selection import SelectionTables
from estim.report.side_by_side import SideBySide
from estim.report.stage_names import StageNames
from estim.troops.bide import Bide

if TYPE_CHECKING:
    from estim.births.model_set import BirthModels
    from estim.rainfall.arma import ArmaSet
    from estim.recapture.selection.model_set import ModelSet
    from estim.troops.result import TroopFits

# Two models whose criteria differ by less than this look the same in their table.
_TIED = 0.005
_TROOP_TABLES = {
    "troop_sizes": "expected",
    "troop_fits": "table",
    "troop_tests": "tests",
    "troop_ratios": "ratios",
}


class Assumption(NamedTuple):
    """`key` is that of the study file, or None for what any such study assumes."""

    topic: str
    key: str | None
    text: str


class Written(NamedTuple):
    folder: Path
    files: list[str]
    replaced: bool
    # The earlier outputs that were not deleted, with the names that they have now.
    kept: dict[str, str]


@dataclass(repr=False)
class Results:
    """The result of `estim.run_study`. A part that the study did not ask for is None.

    `populations` holds the forecast of each group, under the key None if there are no groups.
    `not_projected` gives the reason for each one that the fitted rates could not supply.
    """

    title: str
    description: str | None
    seed: int
    histories: Histories | None = None
    yearly: Yearly | None = None
    selection: SelectionTables | None = None
    rainfall: "ArmaSet | None" = None
    troops: "TroopFits | None" = None
    bide: Bide | None = None
    troop_risk: TableResult | None = None
    regulation: RegulationFit | None = None
    projections: dict[str | None, Projection] = field(default_factory=dict)
    not_projected: dict[str | None, str] = field(default_factory=dict)
    bayes: Bayes | None = None
    inputs: list[dict[str, str]] = field(default_factory=list)
    written: Written | None = None
    births: "BirthModels | None" = None
    remedy: RemedyReport | None = None
    disappearances: SideBySide | None = None
    numbers: Numbers | None = None
    assumptions: list[Assumption] = field(default_factory=list)
    stage_names: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([self.title, *(f"{part}: {line}" for part, line in self.headlines())])

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        lines = [*self.headlines(), *(("Caution", note) for note in self.cautions)]
        rows = "".join(
            f"<dt>{html.escape(part)}</dt><dd>{html.escape(line)}</dd>" for part, line in lines
        )
        return f"<p><b>{html.escape(self.title)}</b></p><dl>{rows}</dl>"

    @property
    def models(self) -> "ModelSet | None":
        return self.selection.models if self.selection else None

    @property
    def populations(self) -> dict[str | None, Forecast]:
        return {group: projection.forecast for group, projection in self.projections.items()}

    @property
    def population(self) -> Forecast | None:
        """The forecast of the population, if exactly one was projected."""
        only = len(self.populations) == 1 and not self.not_projected
        return next(iter(self.populations.values())) if only else None

    @property
    def doubts_rain(self) -> bool:
        """Whether rates were fitted, and no test supports an effect of rain on any of them."""
        tables = [part.covariate_tests for part in (self.models, self.births) if part]
        supported = (name for table in tables for name in table["covariate"][table["supported"]])
        return bool(tables) and not any(re.search(r"\brain\b", name) for name in supported)

    @property
    def analysed_histories(self) -> Histories | None:
        """The histories, with any stages that the life cycle settles filled in."""
        return self.models.setting.histories if self.models else self.histories

    @property
    def alarms(self) -> list[str]:
        """What is wrong with any chains that did not converge."""
        sampled = self.bayes.sampled if self.bayes else []
        if self.numbers and self.numbers.integrated:
            sampled.append(self.numbers.integrated)
        return [str(chains.alarm) for chains in sampled if chains.alarm]

    @cached_property
    def names(self) -> StageNames:
        """How the page and the terminal call the stages."""
        stages = list(self.models.setting.cycle.stages) if self.models else []
        for forecast in self.populations.values():
            stages += forecast.population.cycle.declared.stages
        return StageNames(stages, self.stage_names, "stage" if self.projections else "state")

    def label_of(self, group: str | None) -> str | None:
        """The name of a projected group, if there is another to tell it from."""
        return group if len(self.projections) + len(self.not_projected) > 1 else None

    @property
    def notes(self) -> dict[str, list[str]]:
        """What was guessed, set aside or found doubtful, by section."""
        notes: dict[str, list[str]] = {}
        if self.histories:
            notes["histories"] = [*self.histories.notes]
        if self.selection:
            if tests := self.selection.models.goodness_of_fit:
                notes["goodness_of_fit"] = [
                    *tests.notes,
                    *(self.remedy.notes if self.remedy else ()),
                ]
            notes["models"] = [*(self.yearly.notes if self.yearly else ()), *self.selection.notes]
            notes["models"] += self.disappearances.notes if self.disappearances else []
        if self.births:
            notes["births"] = [*self.births.births.notes, *self.births.notes]
        if self.numbers:
            notes["numbers"] = self.numbers.notes
        if self.rainfall:
            notes["rainfall"] = [*self.rainfall.rainfall.notes, *self.rainfall.notes]
        if self.troops:
            fits = self.troops
            notes["troops"] = [*fits.troops.notes, *fits.notes, *fits.test_notes()]
        if self.bide:
            notes["bide"] = [*self.bide.notes]
        if self.regulation:
            notes["regulation"] = [*self.regulation.notes]
        if self.projections or self.not_projected:
            notes["population"] = self._population_notes()
        if self.bayes:
            notes["bayes"] = self.bayes.notes
        return notes

    def _population_notes(self) -> list[str]:
        """A note that holds for every group is given once, and the others name their group."""
        by_group = {group: projection.notes for group, projection in self.projections.items()}
        by_group |= {group: [Caution(reason)] for group, reason in self.not_projected.items()}
        named = []
        for group, notes in by_group.items():
            for note in notes:
                shared = all(note in others for others in by_group.values())
                named.append(note if shared else type(note)(f"{group}: {note}"))
        return list(dict.fromkeys(named))

    @property
    def cautions(self) -> list[str]:
        every = (note for part in self.notes.values() for note in part)
        return list(dict.fromkeys(note for note in every if isinstance(note, Caution)))

    def headlines(self) -> list[tuple[str, str]]:
        """One line for each finding, with the part of the study that it belongs to."""
        lines = [("Not converged", alarm) for alarm in self.alarms]
        if self.histories:
            lines.append(("Histories", self.histories.headline()))
        if self.models:
            if tests := self.models.goodness_of_fit:
                lines.append(("Fit tests", tests.headline()))
            if self.remedy and (sides := self.remedy.side_by_side):
                lines.append(("Remedy", f"With {self.remedy.chosen.cause}, {sides.changes()}"))
            if sides := self.disappearances:
                lines.append(("Disappearances", f"If they are not deaths, {sides.changes()}"))
            if len(self.models) > 1:
                weight = f"weight {self.models.table['weight'][0]:.2f} among {len(self.models)}"
                if ties := int((self.models.table["delta"][1:] < _TIED).sum()):
                    weight += f"; tied with {counted(ties, 'other')}"
                lines.append(("Best model", f"{self.models.best.name} ({weight})"))
            else:
                lines.append(("Model", self.models.best.name))
            if self.models.c_hat > 1:
                lines.append(("Overdispersion", f"Allowed for, with ĉ = {self.models.c_hat:.3g}"))
        if self.rainfall:
            best = self.rainfall[0]
            order = "" if best.status == "failed" else f"; best ARMA order {best.order}"
            lines.append(("Rainfall", self.rainfall.rainfall.headline() + order))
        parts: dict[str, Shown | None] = {
            "Births": self.births,
            "Troops": self.troops,
            "Troop model": self.bide,
            "Troop risk": self.troop_risk,
            "Regulation": self.regulation,
        }
        lines += [(name, part.headline()) for name, part in parts.items() if part]
        lines += self.numbers.headlines() if self.numbers else ()
        if self.projections and self.numbers and self.numbers.has_other_causes:
            lines.append(("Below", "The forecast from its own births and deaths alone"))
        for group, projection in self.projections.items():
            of_group = f", {group}" if self.label_of(group) else ""
            lines += [(part + of_group, line) for part, line in projection.headlines()]
        if self.bayes:
            lines += self.bayes.headlines()
        return [(part, self.names.in_text(line)) for part, line in lines]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its CSV file."""
        tables = {}
        if histories := self.analysed_histories:
            tables["occasions"] = histories.summary()
            if histories.about.has_resightings:
                tables["m_array"] = histories.m_array()
            if histories.about.followed:
                tables["kaplan_meier"] = histories.kaplan_meier()
            if histories.biographies and histories.biographies.knows_ages:
                tables["life_table"] = histories.life_table()
        if self.selection:
            models = self.selection.models
            ranks = range(1, len(models) + 1)
            coefficients = [fit.coefficients if fit.converged else None for fit in models]
            tables["models"] = models.table.set_axis(ranks).reset_index(names="model")
            tables["rates"] = _stacked("model", dict(zip(ranks, self.selection.rates, strict=True)))
            tables["coefficients"] = _stacked("model", dict(zip(ranks, coefficients, strict=True)))
            if models.setting.histories.kind == "recoveries":
                brownie = {n: fit.brownie_f for n, fit in enumerate(models, 1) if fit.converged}
                tables["brownie_f"] = _stacked("model", brownie)
            random = {n: fit for n, fit in enumerate(models, 1) if fit.optimum.years}
            if random:
                sds = {rank: fit.year_effects for rank, fit in random.items()}
                tables["year_effects"] = _stacked("model", sds)
            tables |= {name: rows for name, rows in self.selection.summaries.items() if len(rows)}
        if self.remedy:
            tables["remedies_tried"] = self.remedy.tried
            if self.remedy.side_by_side:
                tables["remedy"] = self.remedy.side_by_side.table
        if self.disappearances:
            tables["disappearances"] = self.disappearances.table
        if self.births:
            coefficients_of = {n: fit.coefficients for n, fit in enumerate(self.births, 1)}
            tables["birth_models"], tables["birth_rates"] = self.births.table, self.births.rates
            tables["birth_coefficients"] = _stacked("model", coefficients_of)
            if len(self.births.covariate_tests):
                tables["birth_covariate_tests"] = self.births.covariate_tests
        tables |= self.numbers.tables if self.numbers else {}
        if self.rainfall:
            tables["rainfall_annual"] = self.rainfall.rainfall.summary()
            tables["rainfall_models"] = self.rainfall.table
        if self.troops:
            for name, attribute in _TROOP_TABLES.items():
                tables[name] = getattr(self.troops, attribute)
                if self.troops.by:
                    frames = {key: getattr(fits, attribute) for key, fits in self.troops.by.items()}
                    tables[f"{name}_by_group"] = _stacked("group", frames)
        for name in ("bide", "troop_risk", "regulation"):
            if part := getattr(self, name):
                tables[name] = part.summary()
        by_name: dict[str, dict[str | None, pd.DataFrame]] = {}
        for group, projection in self.projections.items():
            for name, table in projection.tables.items():
                by_name.setdefault(name, {})[group] = table
        for name, by_group in by_name.items():
            tables[name] = by_group[None] if None in by_group else _stacked("group", by_group)
        if self.bayes:
            for name, table in self.bayes.tables(self.projections).items():
                tables[f"bayes_{name}"] = table
        return {name: table for name, table in tables.items() if len(table.columns)}


def _stacked(key: str, frames: dict) -> pd.DataFrame:
    """Join tables end to end, with the label of each in a first column named `key`."""
    present = {label: frame for label, frame in frames.items() if frame is not None}
    return pd.concat(present, names=[key]).reset_index(level=0, allow_duplicates=True)
