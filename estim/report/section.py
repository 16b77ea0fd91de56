"""What a section of a report is: of the study as a whole, or of one of its forecasts.

The sections themselves are in `sections/`, and are listed in `results.py`.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from estim.forecast.forecast import Forecast
from estim.inference.estimates import Quantity, long
from estim.jsonable import records
from estim.life_history.delayed import DelayedRecruitment
from estim.matrix.perturbation import rate_values
from estim.notes import Caution, Stages
from estim.recapture.estimates.cases import describe_rate
from estim.report.references import Citations

Tables = dict[str, pd.DataFrame]
Notes = dict[str, list[str]]
# A group of animals, such as the females of one site. None stands for all the animals.
Group = str | None
OTHER_GROWTH = "Other growth rates"
MOST_PRINTED_RATES = 20
# The sensitivities of λs and its checks, which take runs of their own.
STOCHASTIC_DETAILS = "details of stochastic growth"


class Rank(IntEnum):
    """How early a line stands. Lines of one rank keep the order of their sections."""

    ALARM = 0
    GROWTH = 1
    LEADING = 2
    USUAL = 3
    # An answer that explains, and decides nothing. It stands below the opening.
    BACKGROUND = 4


class Line(NamedTuple):
    """A headline with its label, or an answer with its question."""

    label: str
    text: str
    rank: Rank = Rank.USUAL


class OtherGrowth(NamedTuple):
    """A growth rate that is not the one to quote, with its name and a sentence on what it means."""

    name: str
    growth: Quantity
    meaning: str


class Section:
    """One part of a report, which gives all that the report holds about its results.

    Each output is a loop over the sections, and a section overrides only what it has to give. Any
    text may be a `Phrase`, whose stages are then called by the names that the study gives them.

    `template` is a file beside the section's module. It has a macro for each of the places in
    `report.html.jinja` where the section shows something, and the macros ask for the figures.

    `always_writes` and `usually_writes` name files, by the part of the study file that leads to
    them; a name without an ending is a table. They are checked against the output folder before any
    work is done. A name that a file of data may well have, such as "counts", is checked at the end.
    """

    template: ClassVar[str]
    always_writes: ClassVar[Mapping[str, str]] = {}
    usually_writes: ClassVar[Mapping[str, str]] = {}

    def answers(self) -> Iterable[Line]:
        """The questions at the top of the page, answered in plain words."""
        return ()

    def headlines(self) -> Iterable[Line]:
        """One line for each finding, for the terminal and the notebook."""
        return ()

    def other_growth(self) -> Iterable[OtherGrowth]:
        """The answers and the headlines give one growth rate for a population. Any other goes here,
        to stand below them."""
        return ()

    def alarms(self) -> Iterable[str]:
        """Why the results cannot be used at all. These stand above everything else."""
        return ()

    def notes(self) -> Notes:
        """The remarks and cautions, under the names that results.json gives as their `section`."""
        return {}

    @cached_property
    def tables(self) -> Tables:
        """The tables, by the names of their CSV files."""
        return {}

    def terminal_tables(self) -> Iterable[tuple[str, pd.DataFrame]]:
        """The few short tables that the command prints, each after its caption."""
        return ()

    def document(self) -> dict[str, Any]:
        """The keys of results.json. Programs read them, so none may be changed or removed."""
        return {}

    def files(self) -> dict[str, str]:
        """The text of any other files, by their names."""
        return {}

    def methods(self, cite: Citations) -> Iterable[str]:
        """What was really run, in sentences fit for a paper."""
        return ()

    def packages(self) -> Iterable[str]:
        """The libraries, beyond those of every run, whose versions the methods give."""
        return ()

    @classmethod
    def expected_files(cls, asked: Collection[str], usual: bool = True) -> list[str]:
        """The files for a study that has `asked` for these parts, with or without the `usual`."""
        names = []
        for part in asked:
            names += cls.always_writes.get(part, "").split()
            if usual:
                names += cls.usually_writes.get(part, "").split()
        return [name if "." in name else f"{name}.csv" for name in names]


def by_rank(lines: Iterable[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: line.rank)


def rates_behind(forecast: Forecast) -> pd.DataFrame:
    """The vital rates whose matrix has the forecast's λ, after any changes, hunting and mating."""
    population, rates = forecast.population, forecast.sources.drop(columns="source")
    if not population.disturbances:
        return rates
    draws = None
    if population.draws:
        draws = rate_values(population.declared_rates(np.arange(population.draws.count)))
    return rates.assign(**long(rate_values(population.declared_rates())[0], draws))


def direction_in_words(growth: Quantity) -> str:
    """The verdict on a growth rate, without its figure."""
    if growth.low < 1 < growth.high:
        return "the data cannot tell whether the population grows"
    return "the population grows" if growth.estimate > 1.0005 else "the population does not grow"


def rate_name(row: Mapping[Any, Any], one_stage: bool) -> str:
    """A row of a forecast's vital rates, in words."""
    if not row["state"]:
        return "birth rate" if row["rate"] == "births" else str(row["rate"])
    if row["rate"] == "births":
        return "number of daughters of " + Stages(row["state"], "stage")
    return describe_rate(row, one_stage)


def attributes(result: object, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def explained(table: pd.DataFrame, key: str, reason: str | None) -> list[dict[str, Any]]:
    """The rows of a table, with a reason in those whose `key` is undefined."""
    rows = records(table)
    for row in rows:
        if math.isnan(row[key]):
            row["reason"] = reason
    return rows


@dataclass(repr=False)
class Projection:
    """`parts` holds the results of the forecast's methods, by their names. `skipped` says why a
    default part is missing, and `left_out` names those that a quick run did not try.
    `field_rates` are other populations to compare with this one. The
    part "risk_with_immigrants" is an integrated model's future, to set beside the part "risk"."""

    forecast: Forecast
    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    field_rates: Mapping[str, DelayedRecruitment] = field(default_factory=dict)


class ForecastSection(Section):
    """A section that a report has once for each forecast. `PopulationReport` joins the groups.

    Each part of the projection that it `shows` gets a table, a key under `population` in
    results.json, and its cautions. `of_group` ends each heading, where there are several groups.
    `has_other_causes` and `doubts_rain` are those of the `PopulationReport`.
    """

    shows: ClassVar[tuple[str, ...]] = ()
    needs_vital_rates: ClassVar[bool] = False

    def __init__(
        self, projection: Projection, of_group: str, has_other_causes: bool, doubts_rain: bool
    ) -> None:
        self.projection, self.forecast, self.of_group = projection, projection.forecast, of_group
        self.has_other_causes, self.doubts_rain = has_other_causes, doubts_rain
        found = projection.parts
        self.parts = {name: found[name] for name in self.shows if name in found}

    @classmethod
    def applies_to(cls, forecast: Forecast) -> bool:
        return forecast.population.has_vital_rates or not cls.needs_vital_rates

    def question(self, plain: str, on_its_own: str) -> str:
        """The wording `on_its_own` says that the forecast has only births and deaths. It is needed
        where counts show that something else changes the population too."""
        return on_its_own if self.has_other_causes else plain

    def own_notes(self, name: str) -> list[str]:
        """The notes of one part, without those on its futures that the risk has given already."""
        risk = self.projection.parts.get("risk")
        return [note for note in self.parts[name].notes if not (risk and note in risk.notes)]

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
