"""What a run reports about the number of animals: abundance, counts and an integrated model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.display import TableResult
from estim.forecast.forecast import Forecast
from estim.forecast.management.risk import RISKS, Risk
from estim.notes import Caution
from estim.report.projection import attributes

if TYPE_CHECKING:
    from estim.counts.agreement import Agreement
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.trend import CountTrend

_OF_INTEGRATED = ("rates", "yearly_rates", "numbers", "contributions", "conflicts")


@dataclass(repr=False)
class Numbers:
    """`forecasts` are those of the integrated model, and `skipped` says why a part is missing."""

    abundance: TableResult | None = None
    trend: "CountTrend | None" = None
    agreement: "Agreement | None" = None
    integrated: "IntegratedPosterior | None" = None
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    risk_with_immigrants: Risk | None = None
    skipped: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        parts = (self.abundance, self.trend and self.trend.counts, self.trend, self.agreement)
        notes = [note for part in (*parts, self.integrated) if part for note in part.notes]
        return [*notes, *map(Caution, self.skipped)]

    @property
    def has_other_causes(self) -> bool:
        """Whether the counted population changes by more than the vital rates that were fitted."""
        disagrees = self.agreement and not self.agreement.agree
        return bool(disagrees or (self.integrated and self.integrated.immigration))

    def headlines(self) -> Iterator[tuple[str, str]]:
        parts = {
            "Abundance": self.abundance,
            "Counts": self.trend,
            "Counts and rates": self.agreement,
        }
        yield from ((name, part.headline()) for name, part in parts.items() if part)
        if self.integrated:
            yield "Integrated model", self.integrated.headline()
            if immigration := self.integrated.immigration:
                yield "Immigration", f"{immigration.text(3)} for each counted animal and year"
                growth = self.forecasts["with immigrants"].long_run_growth[0]
                yield "With immigrants", f"The long-run growth rate is {growth.text(3)}"
            if risk := self.risk_with_immigrants:
                yield "Risk with them", risk.headline()

    def answers(self) -> Iterator[tuple[str, str]]:
        if self.abundance:
            condition = "That holds only if unmarked animals are found as readily as marked ones."
            yield "How many are there?", f"{self.abundance.headline()}. {condition}"
        if self.trend:
            text = f"There are {self.trend.counts.headline()}. {_verdict(self.trend)}"
            yield (
                "What do the counts say?",
                text + (f" {self.agreement.headline()}." if self.agreement else ""),
            )
        if self.integrated and self.forecasts:
            yield "What do all the data say together?", self._together()
        if risk := self.risk_with_immigrants:
            yield "What is the risk if immigrants keep coming?", f"{risk.headline()}."

    def methods(self) -> Iterator[str]:
        if self.abundance:
            yield "Abundance was estimated from detection (Horvitz and Thompson 1952)."
        if self.trend:
            yield (
                "The trend of the counts was fitted by restricted maximum likelihood, with process "
                "and counting error apart (Humbert et al. 2009)."
            )
        if posterior := self.integrated:
            chains, draws = posterior.shape
            yield (
                "An integrated population model joined the counts to the best models of the other "
                "data, with random years and a Kalman filter for demographic chance (Besbeas et "
                f"al. 2002). It was sampled in PyMC, in {chains} chains of {draws:,} draws, with "
                f"R-hat at most {posterior.max_r_hat:.3f}."
            )

    @property
    def growth(self) -> pd.DataFrame:
        """The long-run growth of each forecast of the integrated model."""
        rows = []
        for name, forecast in self.forecasts.items():
            growth, chance = forecast.long_run_growth
            rows.append({"forecast": name, **growth.fields(), "chance_of_decline": chance})
        return pd.DataFrame(rows).drop(columns="se", errors="ignore")

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self.abundance:
            tables["abundance"] = self.abundance.table
        if self.trend:
            tables |= {"counts": self.trend.table, "count_trend": self.trend.summary()}
        if self.integrated:
            tables |= {
                f"integrated_{name}": getattr(self.integrated, name) for name in _OF_INTEGRATED
            }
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
        return document

    def _together(self) -> str:
        assert self.integrated is not None
        sentences = []
        if immigration := self.integrated.immigration:
            sentences.append(
                f"For each counted animal, {immigration.text(2)} immigrants came in a year."
            )
        for name, forecast in self.forecasts.items():
            growth = forecast.long_run_growth[0].text(3)
            sentences.append(f"{name.capitalize()}, long-run growth is {growth}.")
        return " ".join(sentences)


def _verdict(trend: "CountTrend") -> str:
    low, high = (
        f"{value - 1:+.1%}".replace("-", "−") for value in (trend.growth.low, trend.growth.high)
    )
    direction = "show no clear trend"
    if not trend.growth.low <= 1 <= trend.growth.high:
        direction = "are rising" if trend.growth.low > 1 else "are falling"
    return f"They {direction}: the change in a year lies between {low} and {high} (95% interval)."
