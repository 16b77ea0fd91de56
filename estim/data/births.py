"""Records of births: checked once, then immutable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.traits import Trait
from estim.display import Plotted, Shown
from estim.messages import counted
from estim.notes import Note

# The entry of `accept` by which a user says that the young are those alive one step after birth.
COUNTED_LATER = "young counted a step later"
_COUNTED_LATER = Note("young_counted_later", "The young are taken as alive a step after birth.")


@dataclass(frozen=True, eq=False, repr=False)
class Births(Shown, Plotted):
    """Counts of young, as returned by `estim.read_births`.

    Each row holds the `young`, of both sexes, of so many `mothers` in one of the `years`. `states`
    are the mothers' stages, if they were recorded. `daughters` is NaN where the young were not
    sexed. From biographies, `mothers` are the years for which a female was watched. `rows_a_year`
    is the mean number of rows that a named female has in a year.
    """

    drawn_by = "series.counted_births"
    years: Ints
    young: Ints
    mothers: Ints | Floats
    daughters: Floats
    states: np.ndarray | None
    traits: Mapping[str, Trait]
    source: str
    rows_a_year: float = 1.0
    notes: tuple[str, ...] = ()

    @property
    def are_counted_later(self) -> bool:
        return any(getattr(note, "code", None) == _COUNTED_LATER.code for note in self.notes)

    def accepting(self, accept: str | Sequence[str] | None) -> "Births":
        """These births, with a note if `accept` says that they were `COUNTED_LATER`."""
        entries = [accept] if isinstance(accept, str) else accept or ()
        if self.are_counted_later or COUNTED_LATER not in entries:
            return self
        return replace(self, notes=(*self.notes, _COUNTED_LATER))

    def same_records(self, other: "Births") -> bool:
        names = ["years", "young", "mothers", "states"]
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
        return same and np.array_equal(self.daughters, other.daughters, equal_nan=True)

    def take(self, rows: Bools) -> "Births":
        return replace(
            self,
            years=self.years[rows],
            young=self.young[rows],
            mothers=self.mothers[rows],
            daughters=self.daughters[rows],
            states=None if self.states is None else self.states[rows],
            traits={name: trait.take(rows) for name, trait in self.traits.items()},
        )

    def summary(self) -> pd.DataFrame:
        """The mothers and their young in each year."""
        rows = pd.DataFrame({"year": self.years, "mothers": self.mothers, "young": self.young})
        table = rows.groupby("year", as_index=False)[["mothers", "young"]].sum()
        return table.assign(young_for_each=table["young"] / table["mothers"])

    def headline(self) -> str:
        span = f"{counted(len(set(self.years)), 'year')} ({self.years.min()} to {self.years.max()})"
        return f"{self.young.sum():,} young in {counted(len(self.young), 'row')}, over {span}"
