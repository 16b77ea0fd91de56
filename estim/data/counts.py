"""Yearly counts of a population: checked once, then immutable."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.messages import counted


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Shown, Plotted):
    """The result of `estim.read_counts`. `years` run from the first count to the last, and `totals`
    is NaN in a year without one."""

    drawn_by = "series.counts"
    years: Ints
    totals: Floats
    source: str
    notes: tuple[str, ...] = ()

    def in_years(self, years: Ints) -> Floats:
        return np.array(pd.Series(self.totals, self.years).reindex(years), dtype=float)

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"year": self.years, "count": self.totals})

    def headline(self) -> str:
        return (
            f"{counted(int(np.isfinite(self.totals).sum()), 'count')}, from {self.totals[0]:,.0f} "
            f"in {self.years[0]} to {self.totals[-1]:,.0f} in {self.years[-1]}"
        )
