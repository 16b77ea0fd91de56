"""The growth of one forecast, under mean conditions and in a varying environment."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.forecast.effects.actions import Harvest, Releases, Removals
from estim.forecast.effects.bad_years import Catastrophes, Variation
from estim.forecast.effects.density import Crowding, MateShortage
from estim.forecast.effects.effect import Effect, find
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.rain import FutureRain, RainChange
from estim.forecast.growth.mean import BY_STAGE, HEADLINES, Growth
from estim.forecast.growth.stochastic import STOCHASTIC, StochasticGrowth
from estim.life_history.ages import AgeSchedule
from estim.life_history.delayed import DelayedRecruitment
from estim.messages import counted, in_prose, percentage
from estim.notes import Phrase, joined_list, joined_prose
from estim.report.references import Citations
from estim.report.section import (
    MOST_PRINTED_RATES,
    STOCHASTIC_DETAILS,
    ForecastSection,
    Line,
    Notes,
    OtherGrowth,
    Rank,
    Tables,
    attributes,
    cautions_of,
    explained,
    rate_name,
    rates_behind,
)
from estim.report.tables import with_limits

GROWING = "Is the population growing?"
# Elasticities that differ by less than this read the same in the answer.
_TIED = 0.005
# A rate with less of the variance than this is not worth naming.
_LEAST_SHARE = 0.05
# These act in the futures, and not on the growth rate.
_NOT_IN_GROWTH: dict[type[Effect], str] = {
    Harvest: "harvest",
    Releases: "releases",
    Removals: "removals",
    FutureRain: "future rain given",
    RainChange: "changed rain",
}


class GrowthReport(ForecastSection):
    template = "growth.html.jinja"
    needs_vital_rates = True
    always_writes: ClassVar = {
        "population": "population stages sensitivities cell_sensitivities projection_matrix "
        "fundamental_matrix"
    }
    usually_writes: ClassVar = {
        "population": "stochastic_sensitivities stochastic_cell_sensitivities stochastic_models "
        "forecast_year_effects"
    }

    @property
    def _varies(self) -> bool:
        """Whether there is a growth rate in a varying environment."""
        return bool(self.forecast.stochastic and self.forecast.stochastic.defined)

    @property
    def _follows_counts(self) -> bool:
        return self.forecast.population.effects.find(FittedDensity) is not None

    @property
    def has_details(self) -> bool:
        return STOCHASTIC_DETAILS not in self.projection.left_out

    def answers(self) -> Iterator[Line]:
        forecast = self.forecast
        question = self.question(GROWING, "Would it grow on its own births and deaths?")
        yield Line(question, self._verdict(), Rank.GROWTH)
        yield Line("What is the growth rate?", self._growth() + self._certainty(), Rank.GROWTH)
        if forecast.sensitivities["elasticity"].notna().any():
            yield Line("Which rate matters most?", self._most_important_rates(), Rank.BACKGROUND)

    def _verdict(self) -> str:
        """The verdict, and which of the manager's actions it counts."""
        text = self.forecast.verdict()
        population = self.forecast.population
        effects = {
            "the lasting changes": population.is_changed,
            "the hunting": population.is_hunted,
            "the catastrophes": population.effects.find(Catastrophes),
        }
        if allowed := [name for name, is_counted in effects.items() if is_counted]:
            text += f" That allows for {in_prose(allowed)}."
        if risk := self.projection.parts.get("risk"):
            actions = risk.settings.actions
            left_out = [name for kind, name in _NOT_IN_GROWTH.items() if find(kind, actions)]
            if left_out:
                text += f" That is without the {in_prose(left_out)}."
        return text

    def _growth(self) -> str:
        """The one growth rate that the opening gives."""
        forecast = self.forecast
        symbol = "λs" if self._varies else "λ"
        if self._follows_counts:
            return f"λ when rare = {forecast.long_run_growth[0].text(3)} per {forecast.time_unit}"
        text = f"{symbol} = {forecast.long_run_growth[0].text(3)} per {forecast.time_unit}"
        if forecast.population.effects.density_dependent:
            text += ", with room and mates for all"
        if self.has_other_causes:
            text += ", on its own births and deaths"
        return text

    def _certainty(self) -> str:
        forecast = self.forecast
        if self._follows_counts:
            return ", at mean rates. Growth depends on numbers, so no single rate holds."
        text = ". This is the long-run rate"
        if self._varies:
            text += " over good and bad years"
        text += ", and 1 is no change."
        if not len(forecast.draws):
            return text + " The rates were given without errors, so there is no interval."
        if forecast.population.effects.density_dependent:
            return text  # The chance that matters is that of persisting.
        return f"{text} The chance that it is below 1 is {percentage(forecast.long_run_growth[1])}."

    def _most_important_rates(self) -> str:
        """Those with the largest elasticity, and the one that makes the forecast least certain."""
        table = self.forecast.sensitivities
        largest = table["elasticity"].iloc[int(table["elasticity"].abs().argmax())]
        tied = table[(table["elasticity"] - largest).abs() < _TIED]
        names = ["the " + self._rate_name(row) for row in tied.to_dict("records")]
        if len(names) == 1:
            subject = Phrase("It is {rate}: raising it", rate=names[0])
        else:
            several = joined_prose(names) if len(names) <= 6 else joined_list(names, 5)
            subject = Phrase("There is a tie between {rates}: raising any one", rates=several)
        verb = "raises" if largest > 0 else "lowers"
        text = subject + f" by a hundredth of its value {verb} λ by {abs(largest):.2f}%."
        return text + self._least_known(names)

    def _least_known(self, already_named: list[str]) -> str:
        split = self.projection.parts.get("variance_split")
        if not split or any(note.code == "extinctions_blur_variance" for note in split.notes):
            return ""
        shares = split.table.dropna(subset=["rate", "share"])
        if not shares["share"].max() >= _LEAST_SHARE:
            return ""
        row = shares.loc[shares["share"].idxmax()].to_dict()
        name = self._rate_name(row)
        return Phrase(
            " {rate} adds more than any other rate to the uncertainty of the forecast: "
            "{share:.0%} of it.",
            rate="It also" if already_named == [f"the {name}"] else "The " + name,
            share=row["share"],
        )

    def _rate_name(self, row: Mapping[Any, Any]) -> str:
        return rate_name(row, len(self.forecast.matrix) == 1)

    def headlines(self) -> Iterator[Line]:
        yield Line(self.question("Growing?", "Growing on its own?"), self._verdict(), Rank.GROWTH)
        yield Line("Growth rate", self._growth(), Rank.GROWTH)

    def other_growth(self) -> Iterator[OtherGrowth]:
        forecast = self.forecast
        if self._follows_counts:
            meaning = "At the mean of the counts. This is the λ of the projection matrix."
            yield OtherGrowth("At mean numbers", forecast.lambda_, meaning)
        elif self._varies:
            meaning = "If every year were average. This is the λ of the projection matrix."
            yield OtherGrowth("At mean rates", forecast.lambda_, meaning)
        if forecast.population.ensemble.members and forecast.population.time.years:
            meaning = "In the years that the study happened to have. This is not a forecast."
            yield OtherGrowth("During the study", forecast.lambda_in_study_years, meaning)

    def terminal_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        if self.forecast.population.ensemble.members:
            rates = rates_behind(self.forecast)
            if len(rates) <= MOST_PRINTED_RATES:
                yield f"The mean rates behind the forecast{self.of_group}", rates

    def notes(self) -> Notes:
        notes = [*self.forecast.notes, *self.projection.skipped]
        if stochastic := self.forecast.stochastic:
            notes += cautions_of([stochastic])
        return {"population": notes}

    @cached_property
    def tables(self) -> Tables:
        forecast = self.forecast
        tables = {
            "population": forecast.summary(),
            "stages": forecast.stages,
            "sensitivities": forecast.sensitivities,
            "cell_sensitivities": forecast.cells,
            "projection_matrix": forecast.matrix.reset_index(names="to \\ from"),
            "fundamental_matrix": forecast.fundamental_matrix.reset_index(names="in \\ from"),
        }
        if (stochastic := forecast.stochastic) and stochastic.defined and self.has_details:
            tables["stochastic_sensitivities"] = stochastic.sensitivities
            tables["stochastic_cell_sensitivities"] = stochastic.cells
            if len(stochastic.by_model):
                tables["stochastic_models"] = stochastic.by_model
        if forecast.population.provenance.rows:
            tables["rate_sources"] = forecast.sources
        if len(forecast.year_effects):
            tables["forecast_year_effects"] = forecast.year_effects
        return tables

    def main_figures(self) -> pd.DataFrame:
        """The forecast's summary as the page shows it, with units and reasons."""
        forecast = self.forecast
        reasons = {name: forecast.quantity(name).reason or "" for name in HEADLINES}
        steps, years_per_step = forecast.generation_time.estimate, forecast.population.time.step
        if years_per_step != 1 and steps > 0:
            reasons["generation_time"] += f" That is {steps * years_per_step:.1f} years."
        units = {"lambda": f"per {forecast.time_unit}", "generation_time": f"{forecast.time_unit}s"}
        table = self.tables["population"]
        table = table[table["quantity"].isin([*HEADLINES, "intrinsic_rate"])]
        return table.assign(unit=table["quantity"].map(units), note=table["quantity"].map(reasons))

    def figures_by_stage(self) -> pd.DataFrame:
        """The table of stages as the page shows it, with each interval beside its estimate."""
        table = self.tables["stages"][["stage"]].copy()
        for name in BY_STAGE:
            figures = (self.forecast.quantity(name, stage) for stage in table.index)
            table[name] = [with_limits(q.estimate, q.low, q.high) or "undefined" for q in figures]
        return table

    def year_effects(self) -> pd.DataFrame:
        """The table of good and bad years as the page shows it, with each figure in one cell."""
        full = self.forecast.year_effects
        table = full[["rate", "state", "to"]].copy()
        prefixes = {"SD between years": "", "autocorrelation": "autocorrelation_"}
        if "correlation_with_births" in full:
            prefixes["correlation with births"] = "correlation_with_births_"
        for header, prefix in prefixes.items():
            figures = full[[prefix[:-1] or "estimate", f"{prefix}low", f"{prefix}high"]].dropna()
            cells = [with_limits(*row, form="z.2f") for row in figures.to_numpy()]
            table[header] = pd.Series(cells, figures.index, dtype=str)
        return table

    def document(self) -> dict[str, Any]:
        forecast, population = self.forecast, self.forecast.population
        stages = []
        for index, stage in enumerate(forecast.matrix.columns):
            row = {"stage": stage, "lambda_from_stage": forecast.lambda_from({stage: 1})}
            stages.append(row | {name: forecast.quantity(name, index) for name in BY_STAGE})
        document = {
            **attributes(forecast, ("rates_used", "time_unit")),
            "draws": len(forecast.draws),
            "uncertainty": population.provenance.uncertainty if len(forecast.draws) else None,
            **{name: forecast.quantity(name) for name in HEADLINES},
            "step_years": population.time.step_years,
            **attributes(forecast, ("intrinsic_rate", "chance_of_decline", "period")),
            "stages": stages,
            **self._derivatives(forecast, "λ is 0 or a repeated root, and has no derivative."),
            "matrix": forecast.matrix.to_numpy().tolist(),
            "fundamental_matrix": forecast.fundamental_matrix.to_numpy().tolist(),
        }
        if "rate_sources" in self.tables:
            document["sources"] = self.tables["rate_sources"]
        if population.ensemble.members:
            document |= attributes(forecast, ("year_effects", "lambda_in_study_years"))
        elif len(forecast.year_effects):
            document["year_effects"] = forecast.year_effects
        if stochastic := forecast.stochastic:
            document |= attributes(stochastic, STOCHASTIC)
            document["stochastic"] = self._of_stochastic_growth(stochastic)
        return document

    def _of_stochastic_growth(self, stochastic: StochasticGrowth) -> dict[str, Any]:
        document = attributes(stochastic, ("monte_carlo_error", "heyde_cohen", "chance_of_decline"))
        document["draws"] = len(stochastic.draws)
        if self.has_details:
            document |= {"tuljapurkar": stochastic.tuljapurkar, "models": stochastic.by_model}
            document |= self._derivatives(stochastic, stochastic.log_stochastic_lambda.reason)
        return document | {"notes": stochastic.notes}

    def _derivatives(self, growth: Growth | StochasticGrowth, reason: str | None) -> dict[str, Any]:
        """Exact rates give no errors, so those columns are then left out."""
        rows = {}
        for name, table in (("sensitivities", growth.sensitivities), ("cells", growth.cells)):
            if not len(self.forecast.draws):
                table = table.loc[:, ~table.columns.str.endswith(("_se", "_low", "_high"))]
            rows[name] = explained(table, "sensitivity", reason)
        return rows

    def methods(self, cite: Citations) -> Iterator[str]:
        population = self.forecast.population
        yield f"Growth was computed from {self._model(cite)}, with {self._intervals()}."
        if population.environment.year_series and population.provenance.uncertainty != "posterior":
            yield (
                "For the forecast, each model had normal year effects on its logits in place of "
                "any effect of time, integrated out by Laplace's approximation, and the models "
                "were weighted afresh. The effects followed a first-order autoregression."
            )
        if self._varies:
            environment, causes = population.environment, []
            if environment.rain:
                causes.append(f"simulated rain ({cite('Lawler et al. 2009')})")
            if environment.year_series or environment.independent_series:
                causes.append("random year effects")
            if len(environment.chances) > 1:
                causes.append("years drawn at random")
            if (variation := population.effects.find(Variation)) and variation.varies:
                causes.append("lognormal variation in the rates")
            if population.effects.find(Catastrophes):
                causes.append("catastrophes")
            yield f"Stochastic growth was simulated under {' and '.join(causes)}."
        limits = {"crowding": Crowding, "the chance of mating": MateShortage}
        if causes := [name for name, kind in limits.items() if population.effects.find(kind)]:
            crowding = population.effects.find(Crowding)
            rates = "Rates" if crowding and crowding.survival.any() else "Births"
            yield f"{rates} depended on {' and '.join(causes)} ({cite('Dobson and Lyles 1989')})."

    def _model(self, cite: Citations) -> str:
        population = self.forecast.population
        if isinstance(population.provenance.typed, DelayedRecruitment):
            return f"the delayed-recruitment model of {cite('Dobson and Lyles 1989')}"
        work = cite("Caswell 2001")
        if isinstance(population.provenance.typed, AgeSchedule):
            return f"a Leslie model with classes of {population.time.step:g} years ({work})"
        model = f"a matrix model of {counted(len(population.cycle.stages), 'stage')} ({work})"
        if population.cycle.is_expanded:
            model += ", whose results were summed back to the declared stages"
        return model

    def _intervals(self) -> str:
        if not (draws := len(self.forecast.draws)):
            return "the rates taken as exact"
        if self.forecast.population.provenance.uncertainty == "bootstrap":
            return f"95% intervals from {draws:,} simulated and refitted studies"
        return f"95% intervals from {draws:,} draws of the rates"
