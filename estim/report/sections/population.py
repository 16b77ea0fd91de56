"""The forecasts of all the groups. What is said of each is in the sections that this one joins."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from estim.display import stacked
from estim.forecast.growth.mean import HEADLINES
from estim.inference.estimates import Quantity
from estim.notes import Caution
from estim.report.references import Citations
from estim.report.section import (
    ForecastSection,
    Group,
    Line,
    Notes,
    OtherGrowth,
    Projection,
    Rank,
    Section,
    Tables,
)
from estim.report.sections.forecast_models import ForecastModelsReport
from estim.report.sections.growth import GROWING, GrowthReport
from estim.report.sections.management import ManagementReport
from estim.report.sections.of_counts import CountModelsReport, HindcastReport
from estim.report.sections.options import OptionsReport
from estim.report.sections.red_list import RedListReport
from estim.report.sections.responses import ResponsesReport
from estim.report.sections.structure import StructureReport
from estim.report.sections.trend import TrendReport

FORECAST_SECTIONS: tuple[type[ForecastSection], ...] = (
    ForecastModelsReport,
    CountModelsReport,
    GrowthReport,
    ManagementReport,
    StructureReport,
    OptionsReport,
    RedListReport,
    TrendReport,
    HindcastReport,
    ResponsesReport,
)


@dataclass(repr=False)
class PopulationReport(Section):
    """`not_projected` gives the reason for each group that the fitted rates could not supply.

    `covariate_tests` are those of the fits behind the forecasts. The population `has_other_causes`
    if counts show that more than its births and deaths change it.
    """

    projections: dict[Group, Projection]
    not_projected: dict[Group, str] = field(default_factory=dict)
    covariate_tests: Collection[pd.DataFrame] = ()
    has_other_causes: bool = False

    template = "population.html.jinja"

    @cached_property
    def by_group(self) -> dict[Group, list[ForecastSection]]:
        by_group = {}
        for group, projection in self.projections.items():
            of_group = f", {group}" if self._is_named(group) else ""
            arguments = projection, of_group, self.has_other_causes, self.doubts_rain
            kinds = [kind for kind in FORECAST_SECTIONS if kind.applies_to(projection.forecast)]
            by_group[group] = [kind(*arguments) for kind in kinds]
        return by_group

    @property
    def _sections(self) -> list[ForecastSection]:
        return [section for sections in self.by_group.values() for section in sections]

    @property
    def doubts_rain(self) -> bool:
        """Whether rates were fitted, and no test supports an effect of rain on any of them."""
        for tests in self.covariate_tests:
            if any(re.search(r"\brain\b", name) for name in tests["covariate"][tests["supported"]]):
                return False
        return bool(self.covariate_tests)

    def _is_named(self, group: Group) -> bool:
        """A group is named if there is another to tell it from."""
        return bool(group) and len(self.projections) + len(self.not_projected) > 1

    def answers(self) -> Iterator[Line]:
        def answer(group: Group, line: Line) -> Line:
            return line._replace(label=f"{line.label} ({group})") if self._is_named(group) else line

        for group, sections in self.by_group.items():
            for section in sections:
                for line in section.answers():
                    yield answer(group, line)
        for group, reason in self.not_projected.items():
            yield answer(group, Line(GROWING, "These data cannot say. " + reason, Rank.GROWTH))

    def headlines(self) -> Iterator[Line]:
        for section in self._sections:
            for line in section.headlines():
                yield line._replace(label=line.label + section.of_group)

    def other_growth(self) -> Iterator[OtherGrowth]:
        for section in self._sections:
            for other in section.other_growth():
                yield other._replace(name=other.name + section.of_group)

    def terminal_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        for section in self._sections:
            yield from section.terminal_tables()

    def notes(self) -> Notes:
        """A note that holds for every group is given once, and the others name their group."""
        by_group: dict[Group, list[Any]] = {}
        for group, sections in self.by_group.items():
            by_group[group] = [note for each in sections for note in each.notes()["population"]]
        for group, reason in self.not_projected.items():
            by_group[group] = [Caution("not_projected", "{reason}", reason=reason)]
        notes = []
        for group, of_group in by_group.items():
            for note in of_group:
                is_shared = all(note in others for others in by_group.values())
                notes.append(note if is_shared else note.about(str(group)))
        return {"population": list(dict.fromkeys(notes))}

    @cached_property
    def tables(self) -> Tables:
        """Where there are groups, each table has a first column that names them."""
        by_name: dict[str, dict[Group, pd.DataFrame]] = {}
        for group, sections in self.by_group.items():
            for section in sections:
                for name, table in section.tables.items():
                    by_name.setdefault(name, {})[group] = table
        tables = {}
        for name, by_group in by_name.items():
            tables[name] = by_group[None] if None in by_group else stacked("group", by_group)
        return tables

    def document(self) -> dict[str, Any]:
        """Each group has a row in `groups`, and the keys of a lone forecast stand at the top."""
        rows: dict[Group, dict[str, Any]] = {}
        for group, sections in self.by_group.items():
            rows[group] = {"group": group}
            for section in sections:
                rows[group] |= section.document()
        for group, reason in self.not_projected.items():
            undefined = Quantity(math.nan, reason=reason)
            rows[group] = {"group": group, **dict.fromkeys(HEADLINES, undefined)}
        population: dict[str, Any] = {}
        if len(rows) == 1:
            population |= next(iter(rows.values()))
        if None not in rows:
            population["groups"] = list(rows.values())
        return {"population": population}

    def methods(self, cite: Citations) -> Iterator[str]:
        for section in self._sections:
            yield from section.methods(cite)

    @classmethod
    def expected_files(cls, asked: Collection[str], usual: bool = True) -> list[str]:
        return [name for kind in FORECAST_SECTIONS for name in kind.expected_files(asked, usual)]
