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
    is NaN in a year without one. If they are sums of troops, `by_troop` is shaped (year, troop)."""

    drawn_by = "series.counts"
    years: Ints
    totals: Floats
    source: str
    notes: tuple[str, ...] = ()
    by_troop: Floats | None = None

    @property
    def zero_stand_in(self) -> float:
        """What a count of 0 is taken as, in order to have a logarithm: half an animal, or half the
        smallest value of an index that goes below 1."""
        return float(self.totals[self.totals > 0].min(initial=1)) / 2

    @property
    def logs(self) -> Floats:
        return np.log(self.totals.clip(self.zero_stand_in))

    def in_years(self, years: Ints) -> Floats:
        return np.array(pd.Series(self.totals, self.years).reindex(years), dtype=float)

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"year": self.years, "count": self.totals})

    def headline(self) -> str:
        return (
            f"{counted(int(np.isfinite(self.totals).sum()), 'count')}, from {self.totals[0]:,.0f} "
            f"in {self.years[0]} to {self.totals[-1]:,.0f} in {self.years[-1]}"
        )


def troop_totals(by_troop: Floats) -> Floats:
    """The sum of the troops in each of some consecutive years, from sizes shaped (year, troop).

    A troop that was missed between two of its counts is interpolated. A year in which such troops
    make up over half of the total is a gap.
    """
    totals = pd.DataFrame(by_troop).interpolate(limit_area="inside").sum(axis=1).to_numpy()
    is_gap = np.isnan(by_troop).all(axis=1) | (np.nansum(by_troop, axis=1) < totals / 2)
    return np.where(is_gap, np.nan, totals)
