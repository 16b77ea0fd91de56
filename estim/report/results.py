"""Everything that one run of a study found. Each output is a loop over its sections."""

import html
import math
import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from estim.births.model_set import BirthModels
from estim.data.histories import Histories
from estim.data.yearly import Yearly
from estim.display import TableResult
from estim.forecast.forecast import Forecast
from estim.jsonable import plain
from estim.life_history.regulation import RegulationFit
from estim.members import OffersMembers
from estim.messages import listed, printable
from estim.notes import Caution, Note, StageWords, joined, worded
from estim.rainfall.arma import ArmaSet
from estim.recapture.selection.model_set import ModelSet
from estim.report.cautions import UNCHECKED, merged, most_serious_first, seriousness
from estim.report.references import Citations
from estim.report.section import (
    OTHER_GROWTH,
    Group,
    Line,
    Notes,
    OtherGrowth,
    Projection,
    Rank,
    Section,
    Tables,
    by_rank,
)
from estim.report.sections.bayes import BayesReport
from estim.report.sections.births import BirthsReport
from estim.report.sections.comparisons import DisappearancesReport, RemedyReport
from estim.report.sections.histories import HistoriesReport
from estim.report.sections.jolly_seber import JollySeberReport
from estim.report.sections.models import ModelsReport
from estim.report.sections.numbers import NumbersReport
from estim.report.sections.population import PopulationReport
from estim.report.sections.quick import QuickReport
from estim.report.sections.rainfall import RainfallReport
from estim.report.sections.regulation import RegulationReport
from estim.report.sections.troops import BideReport, TroopsReport
from estim.troops.bide import Bide
from estim.troops.result import TroopFits
from estim.version import __version__

# Every section that a report can have, in the order of its outputs.
SECTIONS: tuple[type[Section], ...] = (
    HistoriesReport,
    ModelsReport,
    RemedyReport,
    DisappearancesReport,
    JollySeberReport,
    BirthsReport,
    RainfallReport,
    TroopsReport,
    BideReport,
    RegulationReport,
    NumbersReport,
    PopulationReport,
    BayesReport,
    QuickReport,
)
# This is the format of results.json, in which keys may be added but never changed or removed.
FORMAT = 1
# The topic of the assumptions that no key of the study file states.
SCOPE = "Scope"

Kind = TypeVar("Kind", bound=Section)


class Assumption(NamedTuple):
    """`key` is that of the study file, or None for what any such study assumes."""

    topic: str
    key: str | None
    text: str


class Methods(NamedTuple):
    """What was really run, in a paragraph fit for a paper, and the works that it cites."""

    text: str
    references: list[str]


class Written(NamedTuple):
    folder: Path
    files: list[str]
    replaced: bool
    # The earlier outputs that were not deleted, with the names that they have now.
    kept: dict[str, str]


@dataclass(repr=False)
class Results(OffersMembers):
    """The result of `estim.run_study`. A part that the study did not ask for is None.

    `populations` holds the forecast of each group, under the key None if there are no groups.
    `not_projected` gives the reason for each one that the fitted rates could not supply.
    """

    title: str
    description: str | None
    seed: int
    yearly: Yearly | None = None
    stage_names: dict[str, str] = field(default_factory=dict)
    inputs: list[dict[str, str]] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    assumptions: list[Assumption] = field(default_factory=list)
    written: Written | None = None

    def add(self, section: Section) -> None:
        self.sections.append(section)
        self.sections.sort(key=lambda each: SECTIONS.index(type(each)))

    def section(self, kind: type[Kind]) -> Kind | None:
        return next((each for each in self.sections if isinstance(each, kind)), None)

    @property
    def is_quick(self) -> bool:
        return self.section(QuickReport) is not None

    def __repr__(self) -> str:
        lines = [self.title, *(f"{part}: {line}" for part, line in self.headlines())]
        if others := self.other_growth_lines():
            lines += ["", f"{OTHER_GROWTH}:", *(f"{name}: {line}" for name, line in others)]
        return "\n".join(lines)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        def block(title: str, lines: list[tuple[str, str]]) -> str:
            rows = (f"<dt>{html.escape(a)}</dt><dd>{html.escape(b)}</dd>" for a, b in lines)
            return f"<p><b>{html.escape(title)}</b></p><dl>{''.join(rows)}</dl>" if lines else ""

        cautions = [("Caution", worded(note, self.stage_words)) for note in self.cautions]
        opening = block(self.title, self.headlines() + cautions)
        return opening + block(OTHER_GROWTH, self.other_growth_lines())

    # What the sections give, joined.

    @property
    def stage_words(self) -> StageWords:
        """How the page and the terminal call the stages. A label keeps its code, as in
        "mother (4)", since formulas, data files and the other outputs use the code."""
        labels = {code: f"{name} ({code})" for code, name in self.stage_names.items()}
        return StageWords("stage" if self.projections else "state", labels)

    def answers(self, down_to: Rank = Rank.BACKGROUND) -> list[tuple[str, str]]:
        """Each question at the top of the page, and its answer."""
        lines = [line for section in self.sections for line in section.answers()]
        return self._ranked_and_worded([line for line in lines if line.rank <= down_to])

    def headlines(self) -> list[tuple[str, str]]:
        """One line for each finding, with the part of the study that it belongs to."""
        lines = [Line("Not converged", alarm, Rank.ALARM) for alarm in self.alarms]
        for section in self.sections:
            lines += section.headlines()
        return self._ranked_and_worded(lines)

    def _ranked_and_worded(self, lines: list[Line]) -> list[tuple[str, str]]:
        return [(line.label, worded(line.text, self.stage_words)) for line in by_rank(lines)]

    def other_growth(self) -> list[OtherGrowth]:
        """The growth rates that stand below the one to quote. The forecast's own come first."""
        sections = sorted(self.sections, key=lambda each: not isinstance(each, PopulationReport))
        every = (other for section in sections for other in section.other_growth())
        return [other for other in every if not math.isnan(other.growth.estimate)]

    def other_growth_lines(self) -> list[tuple[str, str]]:
        others = self.other_growth()
        lines = [Line(name, f"{growth.text(3)}. " + meaning) for name, growth, meaning in others]
        return self._ranked_and_worded(lines)

    @property
    def alarms(self) -> list[str]:
        """What is wrong with any chains that did not converge."""
        return [alarm for section in self.sections for alarm in section.alarms()]

    @cached_property
    def notes(self) -> Notes:
        """What was guessed, set aside or found doubtful, by section."""
        notes: Notes = {}
        for section in self.sections:
            for name, some in section.notes().items():
                notes.setdefault(name, []).extend(some)
        return merged(notes)

    @property
    def cautions(self) -> list[Caution]:
        """One for each cause, and the most serious first."""
        return most_serious_first(note for part in self.notes.values() for note in part)

    @property
    def unchecked(self) -> list[Note]:
        """The remarks which say that a check was not made."""
        return [note for _, note in self._coded_notes() if note.code in UNCHECKED]

    def _coded_notes(self) -> Iterator[tuple[str, Note]]:
        for section, notes in self.notes.items():
            for note in notes:
                assert isinstance(note, Note), f"This note has no code: {note}"
                yield section, note

    @cached_property
    def tables(self) -> Tables:
        """Every table, by the name of its CSV file."""
        tables: Tables = {}
        for section in self.sections:
            tables |= section.tables
        return {name: table for name, table in tables.items() if len(table.columns)}

    @cached_property
    def versions(self) -> dict[str, str]:
        versions = {"estim": __version__, "Python": platform.python_version()}
        packages = ["numpy", "scipy", "pandas", "numba"]
        for section in self.sections:
            packages += section.packages()
        return versions | {name: version(name) for name in packages}

    @cached_property
    def methods(self) -> Methods:
        cite = Citations()
        sentences = [sentence for section in self.sections for sentence in section.methods(cite)]
        if self.assumptions:
            sentences.append("The analysis assumes the following.")
            sentences += [assumption.text for assumption in self.assumptions]
        programs = listed((f"{name} {number}" for name, number in self.versions.items()), 20)
        sentences.append(f"The seed was {self.seed}, and the programs were {programs}.")
        return Methods(joined(dict.fromkeys(sentences)).worded(self.stage_words), cite.references())

    def document(self) -> dict[str, Any]:
        """results.json in JSON's own types. The files are filled in when they are written."""
        document: dict[str, Any] = {
            "format": FORMAT,
            "estim_version": __version__,
            "title": self.title,
            "description": self.description,
            "seed": self.seed,
            "files": [],
            "checksums": {},
            "inputs": self.inputs,
            "versions": self.versions,
            "methods": self.methods.text,
            "assumptions": [assumption._asdict() for assumption in self.assumptions],
            "stage_names": self.stage_names,
            "notes": list(self._note_rows()),
            "other_growth": [other._asdict() for other in self.other_growth()],
        }
        for section in self.sections:
            document |= section.document()
        return plain(document)

    def _note_rows(self) -> Iterator[dict[str, Any]]:
        for section, note in sorted(self._coded_notes(), key=lambda row: seriousness(row[1])):
            is_caution = isinstance(note, Caution)
            yield {"section": section, "code": note.code, "caution": is_caution, "text": note}

    # The results themselves, for a user's program.

    def _of_section(self, kind: type[Section], name: str, default: Any = None) -> Any:
        section = self.section(kind)
        return getattr(section, name) if section else default

    @property
    def histories(self) -> Histories | None:
        return self._of_section(HistoriesReport, "histories")

    @property
    def models(self) -> ModelSet | None:
        return self._of_section(ModelsReport, "models")

    @property
    def births(self) -> BirthModels | None:
        return self._of_section(BirthsReport, "models")

    @property
    def rainfall(self) -> ArmaSet | None:
        return self._of_section(RainfallReport, "models")

    @property
    def troops(self) -> TroopFits | None:
        return self._of_section(TroopsReport, "fits")

    @property
    def bide(self) -> Bide | None:
        return self._of_section(BideReport, "bide")

    @property
    def troop_risk(self) -> TableResult | None:
        return self._of_section(BideReport, "risk")

    @property
    def regulation(self) -> RegulationFit | None:
        return self._of_section(RegulationReport, "fit")

    @property
    def numbers(self) -> NumbersReport | None:
        return self.section(NumbersReport)

    @property
    def bayes(self) -> BayesReport | None:
        return self.section(BayesReport)

    @property
    def projections(self) -> dict[Group, Projection]:
        return self._of_section(PopulationReport, "projections", {})

    @property
    def not_projected(self) -> dict[Group, str]:
        return self._of_section(PopulationReport, "not_projected", {})

    @property
    def populations(self) -> dict[Group, Forecast]:
        return {group: projection.forecast for group, projection in self.projections.items()}

    @property
    def population(self) -> Forecast | None:
        """The forecast of the population, if exactly one was projected."""
        is_alone = len(self.projections) == 1 and not self.not_projected
        return next(iter(self.populations.values())) if is_alone else None
