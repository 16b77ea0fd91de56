"""Observed troop sizes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from estim.arrays import Ints, frozen
from estim.display import Plotted, Shown
from estim.messages import counted


@dataclass(frozen=True, eq=False, repr=False)
class TroopSizes(Shown, Plotted):
    """A frequency table of sizes from `minimum` to `maximum`, as returned by `estim.read_troops`.

    `parts` holds the same for each site, species or year. `blocks` splits the frequencies by the
    units that the jackknife leaves out, if those are not single troops.
    """

    drawn_by = "troops.troop_sizes"
    sizes: Ints
    frequencies: Ints
    minimum: int
    source: str
    notes: tuple[str, ...] = ()
    maximum: int | None = None
    parts: Mapping[str, "TroopSizes"] = field(default_factory=dict)
    blocks: Ints | None = None

    def __post_init__(self) -> None:
        for name in ("sizes", "frequencies"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.int64))

    @property
    def groups(self) -> int:
        return int(self.frequencies.sum())

    @property
    def mean_size(self) -> float:
        """The mean observed size. With truncation this is not the Poisson parameter m."""
        return float(self.frequencies @ self.sizes / self.groups)

    def deletions(self) -> Iterator[tuple["TroopSizes", int]]:
        """The tables that the jackknife leaves, and how many deletions leave each."""
        if self.blocks is not None:
            for block in self.blocks:
                yield replace(self, frequencies=self.frequencies - block), 1
        else:
            for size, troops in zip(self.sizes, self.frequencies.tolist(), strict=True):
                yield replace(self, frequencies=self.frequencies - (self.sizes == size)), troops

    def summary(self) -> pd.DataFrame:
        """The number of troops of each size."""
        return pd.DataFrame({"size": self.sizes, "frequency": self.frequencies})

    def headline(self) -> str:
        span = "or more" if self.maximum is None else f"to {self.maximum}"
        troops = counted(self.groups, "troop")
        return f"{troops} of {self.minimum} {span}, mean size {self.mean_size:.2f}"
