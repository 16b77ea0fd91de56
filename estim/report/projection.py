"""One forecast with the analyses that a run made of it, and what a section about one is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from estim.forecast.forecast import Forecast
from estim.life_history.delayed import DelayedRecruitment
from estim.notes import Caution
from estim.report.section import Notes, Section, Tables

# A group of animals, such as the females of one site. None stands for all the animals.
Group = str | None


@dataclass(repr=False)
class Projection:
    """`parts` holds the results of the forecast's methods, by their names. `skipped` says why a
    default part is missing. `field_rates` are other populations to compare with this one."""

    forecast: Forecast
    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    field_rates: Mapping[str, DelayedRecruitment] = field(default_factory=dict)

    @property
    def growth_in_words(self) -> str:
        return f"λ = {self.forecast.lambda_} per {self.forecast.time_unit}"


class ForecastSection(Section):
    """A section that a report has once for each forecast. `PopulationReport` joins the groups.

    Each part of the projection that it `shows` gets a table, a key under `population` in
    results.json, and its cautions. `of_group` ends each heading, where there are several groups.
    `has_other_causes` and `doubts_rain` are those of the `PopulationReport`.
    """

    shows: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, projection: Projection, of_group: str, has_other_causes: bool, doubts_rain: bool
    ) -> None:
        self.projection, self.forecast, self.of_group = projection, projection.forecast, of_group
        self.has_other_causes, self.doubts_rain = has_other_causes, doubts_rain
        found = projection.parts
        self.parts = {name: found[name] for name in self.shows if name in found}

    def question(self, plain: str, on_its_own: str) -> str:
        """Where counts show that more than births and deaths change the population, a question
        must say that the forecast leaves the rest out."""
        return on_its_own if self.has_other_causes else plain

    def notes(self) -> Notes:
        return {"population": cautions_of(self.parts.values())}

    @cached_property
    def tables(self) -> Tables:
        return {name: part.table for name, part in self.parts.items()}

    def document(self) -> dict[str, Any]:
        document = {}
        for name, part in self.parts.items():
            document[name] = {"headline": part.headline(), **self.details(name)}
            document[name] |= {"rows": part.table, "notes": part.notes}
        return document

    def details(self, name: str) -> dict[str, Any]:
        """What results.json holds about one part, beside its headline, its rows and its notes."""
        return {}


def cautions_of(parts: Iterable[Any]) -> list[str]:
    """The remarks on a part stand beside it, and only its cautions count for the population."""
    return [note for part in parts for note in part.notes if isinstance(note, Caution)]
