"""Whether the counts of a population grew as its vital rates imply."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from estim.data.encounters import SHORT_UNITS
from estim.display import Plotted, Shown
from estim.inference.estimates import Z95, Quantity, quantity_table
from estim.messages import InputError, p_value
from estim.notes import Caution

if TYPE_CHECKING:
    from estim.counts.trend import CountTrend
    from estim.forecast.forecast import Forecast

_LEVEL, _FEWEST_SHARED_YEARS = 0.05, 4


class Agreement(Shown, Plotted):
    """The yearly growth that was `counted`, and that `implied` by the rates. They are compared over
    the years of the study if those have four counts, and otherwise in the long run.

    `p` is from a normal test of the difference between the two logs, and they `agree` if it is 0.05
    or more.
    """

    drawn_by = "counts.agreement"

    def __init__(self, trend: "CountTrend", forecast: "Forecast") -> None:
        population, counts = forecast.population, trend.counts
        if population.time_unit in SHORT_UNITS:
            raise InputError(f"The counts are yearly, but a step is a {population.time_unit}.")
        study = np.array(list(population.years) if population.members else [], dtype=float)
        shared = np.isfinite(counts.totals) & np.isin(
            counts.years, np.floor([*study, *(study + 1)])
        )
        implied = forecast.long_run_growth[0]
        if shared.sum() >= _FEWEST_SHARED_YEARS:
            span = slice(shared.argmax(), len(shared) - shared[::-1].argmax())
            within = replace(counts, years=counts.years[span], totals=counts.totals[span])
            trend, implied = type(trend)(within, trend.seed), forecast.lambda_in_study_years
        steps = 1 / population.step
        yearly = [float(value) ** steps for value in (implied.estimate, implied.low, implied.high)]
        self.trend, self.counted = trend, trend.growth
        self.implied = Quantity(yearly[0], low=yearly[1], high=yearly[2])
        self.difference = self.counted.estimate - self.implied.estimate
        # Each error is taken from the half of its interval that faces the other estimate.
        lower, upper = sorted((self.counted, self.implied), key=float)
        errors = (
            np.nan_to_num(np.log([lower.high / lower.estimate, upper.estimate / upper.low])) / Z95
        )
        self.p = float(2 * ndtr(-np.log(upper.estimate / lower.estimate) / np.linalg.norm(errors)))
        self.agree = self.p >= _LEVEL
        self.notes = () if self.agree else (Caution(f"{self.headline()}. {self._causes()}"),)

    def summary(self) -> pd.DataFrame:
        return quantity_table({"counted": self.counted, "implied by the rates": self.implied})

    def headline(self) -> str:
        years = self.trend.counts.years
        return (
            f"The counts and the vital rates {'agree' if self.agree else 'disagree'} (p "
            f"{p_value(self.p)}): from {years[0]} to {years[-1]} the counts grew by a factor of "
            f"{self.counted.estimate:.3f} in a year, and the rates imply "
            f"{self.implied.estimate:.3f}"
        )

    def _causes(self) -> str:
        if self.difference > 0:
            return (
                "Immigrants, emigrants that count as dead, or births that were missed could "
                "explain that. A forecast from the rates alone is too low for the counted "
                "population."
            )
        return (
            "Emigration, deaths that the rates leave out, or too many births could explain that. A "
            "forecast from the rates alone, and any quota, is too high for the counted population."
        )
