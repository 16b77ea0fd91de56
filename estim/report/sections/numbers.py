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
from estim.report.references import Citations
from estim.report.section import Line, Notes, Section, Tables, attributes

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior

_OF_INTEGRATED = ("rates", "yearly_rates", "numbers", "contributions", "conflicts")


@dataclass(repr=False)
class NumbersReport(Section):
    """`forecasts` are those of the integrated model, and `skipped` says why a part is missing."""

    abundance: TableResult | None = None
    trend: CountTrend | None = None
    agreement: Agreement | None = None
    integrated: "IntegratedPosterior | None" = None
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    risk_with_immigrants: Risk | None = None
    skipped: list[str] = field(default_factory=list)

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
            yield Line("How many are there?", text, leads=True)
        if self.trend:
            text = f"There are {self.trend.counts.headline()}. {_verdict(self.trend)}"
            if self.agreement:
                text += f" {self.agreement.headline()}."
            yield Line("What do the counts say?", text, leads=True)
        if self.integrated and self.forecasts:
            text = self._together(self.integrated)
            yield Line("What do all the data say together?", text, leads=True)
        if risk := self.risk_with_immigrants:
            question = "What is the risk if immigrants keep coming?"
            yield Line(question, risk.headline() + ".", leads=True)

    def _together(self, posterior: "IntegratedPosterior") -> str:
        sentences = []
        if immigration := posterior.immigration:
            sentences.append(
                f"For each counted animal, {immigration.text(2)} immigrants came in a year."
            )
        for name, forecast in self.forecasts.items():
            growth = forecast.long_run_growth[0].text(3)
            sentences.append(f"{name.capitalize()}, long-run growth is {growth}.")
        return " ".join(sentences)

    def headlines(self) -> Iterator[Line]:
        if self.abundance:
            yield Line("Abundance", self.abundance.headline())
        if self.trend:
            yield Line("Counts", self.trend.headline())
        if self.agreement:
            yield Line("Counts and rates", self.agreement.headline())
        if self.integrated:
            yield Line("Integrated model", self.integrated.headline())
            if immigration := self.integrated.immigration:
                yield Line("Immigration", f"{immigration.text(3)} for each counted animal and year")
                growth = self.forecasts["with immigrants"].long_run_growth[0]
                yield Line("With immigrants", f"The long-run growth rate is {growth.text(3)}")
        if risk := self.risk_with_immigrants:
            yield Line("Risk with them", risk.headline())

    def alarms(self) -> Iterator[str]:
        if self.integrated and self.integrated.alarm:
            yield self.integrated.alarm

    def notes(self) -> Notes:
        counts = self.trend and self.trend.counts
        parts = (self.abundance, counts, self.trend, self.agreement, self.integrated)
        return {"numbers": [note for part in parts if part for note in part.notes] + self.skipped}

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

    @staticmethod
    def in_whole_animals(table: pd.DataFrame) -> pd.DataFrame:
        numbers = table.columns.intersection(["estimate", "se", "low", "high"])
        return table.round(dict.fromkeys(numbers, 0)).astype(dict.fromkeys(numbers, "Int64"))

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


def _verdict(trend: CountTrend) -> str:
    low, high = trend.growth.low, trend.growth.high
    direction = "show no clear trend"
    if not low <= 1 <= high:
        direction = "are rising" if low > 1 else "are falling"
    limits = f"{low - 1:+.1%} and {high - 1:+.1%}".replace("-", "−")
    return f"They {direction}: the change in a year lies between {limits} (95% interval)."
