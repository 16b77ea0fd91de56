"""The number of animals: abundance, counts and an integrated model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.counts.trend import Agreement, CountTrend
from estim.display import TableResult
from estim.forecast.forecast import Forecast
from estim.forecast.management.risk import RISKS, Risk
from estim.messages import p_value
from estim.notes import Caution
from estim.report.cautions import most_serious_first
from estim.report.references import Citations
from estim.report.section import (
    Line,
    Notes,
    OtherGrowth,
    Rank,
    Section,
    Tables,
    attributes,
    direction_in_words,
)

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior

_OF_INTEGRATED = ("rates", "yearly_rates", "numbers", "contributions", "conflicts")
_MEANINGS = {
    "with immigrants": "In the long run, if immigrants keep coming at the rate that the counts and "
    "the other data give together.",
    "without immigrants": "In the long run, on births and deaths alone, with rates that were "
    "fitted to the counts too.",
}


@dataclass(repr=False)
class NumbersReport(Section):
    """`forecasts` are those of the integrated model, and `skipped` says why a part is missing.

    The growth of the counts is the study's answer unless it `has_forecast`. `quoted` is the
    forecast whose growth the opening gives, if there is just one.
    """

    abundance: TableResult | None = None
    trend: CountTrend | None = None
    agreement: Agreement | None = None
    integrated: "IntegratedPosterior | None" = None
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    risk_with_immigrants: Risk | None = None
    skipped: list[str] = field(default_factory=list)
    has_forecast: bool = False
    quoted: Forecast | None = None

    template = "numbers.html.jinja"

    @property
    def has_other_causes(self) -> bool:
        """Whether the counted population changes by more than the vital rates that were fitted."""
        disagrees = self.agreement and not self.agreement.agree
        return bool(disagrees or (self.integrated and self.integrated.immigration))

    @cached_property
    def growth(self) -> pd.DataFrame:
        """The long-run growth of each forecast of the integrated model."""
        rows = []
        for name, forecast in self.forecasts.items():
            growth, chance = forecast.long_run_growth
            rows.append({"forecast": name, **growth.fields(), "chance_of_decline": chance})
        return pd.DataFrame(rows).drop(columns="se", errors="ignore")

    def answers(self) -> Iterator[Line]:
        if self.abundance:
            condition = "That holds only if unmarked animals are found as readily as marked ones."
            text = self.abundance.headline() + f". {condition}"
            yield Line("How many are there?", text, Rank.LEADING)
        if self.trend:
            text = f"There are {self.trend.counts.headline()}. {self._direction(self.trend)}."
            if not self.has_forecast:
                text += f" {self.trend.headline()}."
            if self.agreement and self.agreement.agree:  # If not, a caution says so.
                text += f" {_agreement(self.agreement)}."
            yield Line("What do the counts say?", text, Rank.LEADING)
        if self.integrated and (immigration := self.integrated.immigration):
            text = f"For each counted animal, {immigration.text(2)} immigrants came in a year."
            growth = self.forecasts["with immigrants"].long_run_growth[0]
            text += f" If they keep coming, {direction_in_words(growth)}."
            yield Line("What do all the data say together?", text, Rank.LEADING)
        if (risk := self.risk_with_immigrants) and not self.has_forecast:
            yield Line("What is the risk if immigrants keep coming?", risk.headline() + ".")

    @staticmethod
    def _direction(trend: CountTrend) -> str:
        if trend.growth.low <= 1 <= trend.growth.high:
            return "They show no clear trend"
        return "They are rising" if trend.growth.low > 1 else "They are falling"

    def headlines(self) -> Iterator[Line]:
        if self.abundance:
            yield Line("Abundance", self.abundance.headline())
        if self.trend and self.has_forecast:
            yield Line("Counts", self._direction(self.trend))
        elif self.trend:
            yield Line("Counts", self.trend.headline(), Rank.GROWTH)
        if self.agreement:
            yield Line("Counts and rates", _agreement(self.agreement))
        if self.integrated:
            yield Line("Integrated model", self.integrated.headline())
            if immigration := self.integrated.immigration:
                yield Line("Immigration", f"{immigration.text(3)} for each counted animal and year")

    def other_growth(self) -> Iterator[OtherGrowth]:
        if self.trend and self.has_forecast:
            years = self.trend.counts.years
            meaning = (
                f"The yearly change of the counts from {years[0]} to {years[-1]}. It includes any "
                "animals that came or left."
            )
            yield OtherGrowth("From the counts", self.trend.growth, meaning)
        if self.agreement and self.quoted in self.forecasts.values():
            meaning = "From the other data alone. This is what the counts were compared with."
            yield OtherGrowth("Without the counts", self.agreement.implied, meaning)
        for name, forecast in self.forecasts.items():
            if forecast is not self.quoted:
                growth = forecast.long_run_growth[0]
                yield OtherGrowth(f"Integrated model, {name}", growth, _MEANINGS[name])

    def alarms(self) -> Iterator[str]:
        if self.integrated and self.integrated.alarm:
            yield self.integrated.alarm

    def notes(self) -> Notes:
        counts = self.trend and self.trend.counts
        parts = (self.abundance, counts, self.trend, self.integrated)
        notes = [note for part in parts if part for note in part.notes]
        if self.agreement:  # Its caution stands in the opening, and so loses its growth rates.
            for note in most_serious_first(self.agreement.notes):
                fields = {**note.fields, "verdict": _agreement(self.agreement)}
                notes.append(Caution(note.code, note.template, **fields))
        return {"numbers": notes + self.skipped}

    @cached_property
    def tables(self) -> Tables:
        tables = {}
        if self.abundance:
            tables["abundance"] = self.abundance.table
        if self.trend:
            tables |= {"counts": self.trend.table, "count_trend": self.trend.summary()}
        if self.integrated:
            for name in _OF_INTEGRATED:
                tables[f"integrated_{name}"] = getattr(self.integrated, name)
            tables["integrated_growth"] = self.growth
        return tables

    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"abundance": self.abundance.table} if self.abundance else {}
        if self.trend:
            names = ("growth", "process_sd", "counting_sd", "chance_of_decline")
            document["counts"] = attributes(self.trend, names) | {"rows": self.trend.table}
            if self.agreement:
                document["counts"]["agreement"] = attributes(
                    self.agreement, ("counted", "implied", "p", "agree")
                )
        if self.integrated:
            checks = ("converged", "max_r_hat", "min_effective_draws", "divergences")
            parts = (*checks, "immigration", "counting_cv", *_OF_INTEGRATED)
            document["integrated"] = attributes(self.integrated, parts) | {"growth": self.growth}
            if risk := self.risk_with_immigrants:
                document["integrated"]["risk_with_immigrants"] = attributes(risk, RISKS)
                document["integrated"]["risk_with_immigrants"]["rows"] = risk.table
        return document

    def methods(self, cite: Citations) -> Iterator[str]:
        if self.abundance:
            yield f"Abundance was estimated from detection ({cite('Horvitz and Thompson 1952')})."
        if self.trend:
            yield (
                "The trend of the counts was fitted by restricted maximum likelihood, with process "
                f"and counting error apart ({cite('Humbert et al. 2009')})."
            )
        if posterior := self.integrated:
            chains, draws = posterior.shape
            yield (
                "An integrated population model joined the counts to the best models of the other "
                "data, with random years and a Kalman filter for demographic chance "
                f"({cite('Besbeas et al. 2002')}). It was sampled in PyMC, in {chains} chains of "
                f"{draws:,} draws, with R-hat at most {posterior.max_r_hat:.3f}."
            )

    def packages(self) -> list[str]:
        return ["pymc", "arviz"] if self.integrated else []


def _agreement(agreement: Agreement) -> str:
    """Without the two growth rates, which stand below the opening."""
    verdict = "agree"
    if not agreement.agree:
        verdict = "disagree: the counts grew " + ("more" if agreement.difference > 0 else "less")
    return f"The counts and the vital rates {verdict} (p {p_value(agreement.p)})"
