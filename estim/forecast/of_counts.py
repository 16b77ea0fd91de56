"""A population that is known from counts alone, and its forecast, which has futures but nothing
that needs vital rates."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.forecast.management.initial import ESTIMATED, Initial
from estim.forecast.management.red_list import RedList
from estim.forecast.management.risk import Risk
from estim.forecast.population import PopulationModel
from estim.inference.estimates import Quantity
from estim.messages import InputError, rounded_number
from estim.notes import Caution, Note
from estim.recording import recorded

if TYPE_CHECKING:
    import xarray as xr

_YEARS_SHOWN = 10
_NO_RATES = "Counts alone give no vital rates."


def _needs_rates(*_: Any, **__: Any) -> NoReturn:
    """This needs vital rates, and so is refused."""
    raise InputError(
        f"{_NO_RATES} They give risk, scenarios, red_list and continued_trend. To weigh a "
        "harvest, compare quotas as scenarios."
    )


class CountedPopulation(PopulationModel):
    """It has one stage and no births, and the source of survival gives its whole growth."""

    has_vital_rates, changeable_rates = False, ("growth",)

    @property
    def usually_hunted(self) -> tuple[str, ...]:
        return self.cycle.stages

    def settings_of_futures(
        self, initial: Any, offspring: str, parameter_draws: bool
    ) -> tuple[Any, str]:
        if offspring not in ("poisson", "expected"):  # The first is the default.
            raise InputError("A forecast from counts has no births. Remove offspring.")
        if not parameter_draws:
            raise InputError("A forecast from counts has no one model. Remove parameter_draws.")
        return ESTIMATED if initial is None else initial, "expected"

    def start_below_threshold(self, caution: Caution, is_estimated: bool) -> Caution:
        """Counts can end in zeros, and the animals can come back."""
        return caution if is_estimated else super().start_below_threshold(caution, is_estimated)

    def with_trend(self) -> tuple[PopulationModel, pd.DataFrame]:
        population, slopes = super().with_trend()
        return replace(population, effects=self.effects, totals=self.totals), slopes


class CountForecast(Forecast):
    """The result of `project(fit_counts(...))`. Its futures start from the estimated number in the
    year of the last count, unless they are given an `initial` one. `plot` shows the next ten years.

    `lambda_` is the trend in that year. Most trends fade, so there is no long-run growth rate.
    `models` has the state-space models that are averaged, with their weights.
    """

    drawn_by = "trend.of_counts"
    stochastic = None
    hunting = quota = variance_split = life_table_response = _needs_rates
    at = response = by_year = variance_response = study_plans = _needs_rates
    persistence = equilibrium = stages = sensitivities = cells = property(_needs_rates)
    fundamental_matrix = sources = fitted_rates = property(_needs_rates)

    def quantity(self, name: str, index: int | tuple[()] = ()) -> Quantity:
        if name == "lambda":
            return super().quantity(name, index)
        return Quantity(math.nan, reason=_NO_RATES)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of λ."""
        return super().draws[["lambda"]]

    def to_xarray(self) -> "xr.Dataset":
        """The draws of `lambda`."""
        return super().to_xarray()[["lambda"]]

    @recorded
    def risk(self, initial: Initial = ESTIMATED, **settings: Any) -> Risk:
        """As for any forecast. The numbers are not whole, and have no counting error."""
        return super().risk(initial, **settings)

    @recorded
    def red_list(self, initial: Initial = ESTIMATED, **settings: Any) -> RedList:
        """As for any forecast, but `generation_length` must be given. The animals are taken as the
        mature ones of both sexes."""
        return super().red_list(initial, **settings)

    def summary(self) -> pd.DataFrame:
        """The number of animals in each of the next ten years, without counting error."""
        return self.risk(years=_YEARS_SHOWN).table[["year", "median", "low", "high"]]

    def verdict(self) -> str:
        """Where the population is heading, in plain words."""
        table = self.summary()
        (first, start, _, _), (last, *sizes) = table.to_numpy()[[0, -1]]
        median, low, high = map(rounded_number, sizes)
        return (
            f"From about {rounded_number(start)} in {first:.0f}, the typical future has {median} "
            f"in {last:.0f}, and 95% have between {low} and {high}."
        )

    def headline(self) -> str:
        return f"{self.rates_used}. {self.verdict()}"

    def _structure_notes(self) -> Iterator[Note]:
        return iter(())

    def _draw_notes(self) -> Iterator[Note]:
        return iter(())
