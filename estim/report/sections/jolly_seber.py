"""What models with an entry give: the superpopulation, and realised growth beside each λ."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from estim.display import TableResult
from estim.forecast.forecast import Forecast
from estim.inference.estimates import Quantity, p_of_ratio
from estim.messages import p_value
from estim.notes import Caution, Phrase, Stages, joined
from estim.recapture.estimates.jolly_seber import ASSUMPTION, STEADY_ENTRIES, quantity_of
from estim.report.references import Citations
from estim.report.section import Group, Line, Notes, OtherGrowth, Rank, Section, Tables
from estim.report.tables import in_whole_animals

_LEVEL = 0.05


class Comparison(NamedTuple):
    """A forecast, and the `row` of the mean realised growth of the same animals."""

    group: Group
    forecast: Forecast
    row: Mapping[Any, Any]

    @property
    def realised(self) -> Quantity:
        return quantity_of(self.row)

    @property
    def implied(self) -> Quantity:
        return self.forecast.lambda_in_study_years

    @property
    def p(self) -> float:
        """The two share their survival. Taking them as independent makes the test lenient."""
        return p_of_ratio(self.realised, self.implied)

    def verdict(self) -> str:
        subject = "Realised growth"
        if state := self.row["state"]:
            subject += " of " + Stages(state, "stage")
        if self.group:
            subject += f" ({self.group})"
        relation = "agrees with"
        if self.p < _LEVEL:
            relation = "is above" if self.realised.estimate > self.implied.estimate else "is below"
        return subject + f" {relation} the forecast's λ in the study years (p {p_value(self.p)})"

    def caution(self) -> Caution:
        cause = "Fewer births, or young that die or leave,"
        if self.realised.estimate > self.implied.estimate:
            cause = "Immigrants, more births, or young that survive better"
        return Caution(
            "realised_growth_differs",
            "{verdict}. {cause} would explain it, as would a change in the search for new animals.",
            verdict=self.verdict(),
            cause=cause,
        )


@dataclass(repr=False)
class JollySeberReport(Section):
    """`forecasts` are by group."""

    figures: TableResult
    forecasts: Mapping[Group, Forecast]

    template = "jolly_seber.html.jinja"
    usually_writes: ClassVar = {"histories": "jolly_seber"}

    @cached_property
    def comparisons(self) -> list[Comparison]:
        comparisons = []
        for group, forecast in self.forecasts.items():
            row = self._mean_growth(group)
            if row and forecast.population.has_vital_rates:
                comparisons.append(Comparison(group, forecast, row))
        return [each for each in comparisons if each.implied.estimate > 0]

    def _mean_growth(self, group: Group) -> Mapping[Any, Any] | None:
        """That of all the stages, or failing that, of the stage with the largest known number."""
        table = self.figures.table.dropna(subset="estimate")
        table = table[table["group"].isna() if group is None else table["group"] == group]
        sizes = table[table["figure"] == "abundance"].groupby("state")["estimate"].mean()
        rows = table[table["figure"] == "mean_growth"].to_dict("records")
        return max(
            rows, key=lambda row: (row["state"] is None, sizes.get(row["state"], 0)), default=None
        )

    @cached_property
    def side_by_side(self) -> pd.DataFrame:
        rows = []
        for each in self.comparisons:
            labels = {"group": each.group, "state": each.row["state"]}
            rows.append(labels | {"growth": "realised", **each.realised.fields(), "p": each.p})
            labels["state"] = None
            rows.append(labels | {"growth": "λ in the study years", **each.implied.fields()})
        return pd.DataFrame(rows)

    def shown(self, *figures: str) -> pd.DataFrame:
        """Some rows for the page. Numbers of animals are whole."""
        table = self.figures.table
        rows = table[table["figure"].isin(figures)].drop(columns="reason")
        if figures == ("mean_growth",):
            rows["time"] = rows["time"].astype(str) + " to " + rows["end"].astype(str)
        if {"superpopulation", "abundance"} & set(figures):
            rows = in_whole_animals(rows)
        unneeded = ["end"] if len(figures) > 1 else ["end", "figure"]
        rows = rows.drop(columns=unneeded).dropna(axis=1, how="all")
        return rows.fillna({"group": "all", "state": "all"})

    def answers(self) -> Iterator[Line]:
        text = f"{self.figures.headline()}. {ASSUMPTION}"
        if self.comparisons:
            size = quantity_of(self.figures.table.iloc[0])
            text = joined(each.verdict() + "." for each in self.comparisons) + " "
            if not math.isnan(size.estimate):
                text += f"The whole superpopulation is {size.text(0)}. "
            text += ASSUMPTION
        yield Line("What do the first captures say?", text, Rank.LEADING)

    def headlines(self) -> Iterator[Line]:
        if not self.comparisons:
            yield Line("Jolly–Seber", self.figures.headline(), Rank.GROWTH)
            return
        yield Line("Superpopulation", quantity_of(self.figures.table.iloc[0]).text(0))
        for each in self.comparisons:
            yield Line("First captures and rates", each.verdict())

    def other_growth(self) -> Iterator[OtherGrowth]:
        for each in self.comparisons:
            state = each.row["state"]
            meaning = Phrase(
                "How {animals} changed from {time} to {end}, by the Jolly–Seber models. It "
                "includes immigrants, which λ does not.",
                animals="the number in " + Stages(state, "stage") if state else "the population",
                time=each.row["time"],
                end=each.row["end"],
            )
            name = f"Realised, {each.group}" if each.group else "Realised"
            yield OtherGrowth(name, each.realised, meaning)

    def notes(self) -> Notes:
        notes = list(self.figures.notes)
        if self.comparisons and (steady := STEADY_ENTRIES) in notes:  # The check then says little.
            notes[notes.index(steady)] = Caution(steady.code, steady.template, **steady.fields)
        notes += [each.caution() for each in self.comparisons if each.p < _LEVEL]
        return {"jolly_seber": notes}

    @cached_property
    def tables(self) -> Tables:
        return {"jolly_seber": self.figures.table}

    def document(self) -> dict[str, Any]:
        rows = [
            {"group": c.group, "realised": c.realised, "lambda": c.implied, "p": c.p}
            for c in self.comparisons
        ]
        return {"jolly_seber": self.figures.table, "realised_growth": rows}

    def methods(self, cite: Citations) -> Iterator[str]:
        yield (
            "The Jolly–Seber likelihood was conditional on an animal being caught at all "
            f"({cite('Link and Barker 2005')}), with a log link for entries. The superpopulation, "
            f"and seniority, recruitment and realised growth ({cite('Pradel 1996')}), were derived "
            "from it by the delta method."
        )
