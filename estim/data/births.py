"""Records of births: checked once, then immutable."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.traits import Trait
from estim.display import Shown
from estim.messages import counted


@dataclass(frozen=True, eq=False, repr=False)
class Births(Shown):
    """Counts of young, as returned by `estim.read_births`.

    Each row holds the `young`, of both sexes, of so many `mothers` in one of the `years`. `states`
    are the mothers' stages, if they were recorded. `daughters` is NaN where the young were not
    sexed. From biographies, `mothers` are the years for which a female was watched. `rows_a_year`
    is the mean number of rows that a named female has in a year.
    """

    years: Ints
    young: Ints
    mothers: Ints | Floats
    daughters: Floats
    states: np.ndarray | None
    traits: Mapping[str, Trait]
    source: str
    rows_a_year: float = 1.0
    notes: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """The mothers and their young in each year."""
        rows = pd.DataFrame({"year": self.years, "mothers": self.mothers, "young": self.young})
        table = rows.groupby("year", as_index=False)[["mothers", "young"]].sum()
        return table.assign(young_for_each=table["young"] / table["mothers"])

    def headline(self) -> str:
        span = f"{counted(len(set(self.years)), 'year')} ({self.years.min()} to {self.years.max()})"
        return f"{self.young.sum():,} young in {counted(len(self.young), 'row')}, over {span}"
