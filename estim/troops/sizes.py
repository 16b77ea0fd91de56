"""Observed troop sizes."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from estim.arrays import Ints, frozen
from estim.display import Shown
from estim.messages import counted


@dataclass(frozen=True, eq=False, repr=False)
class TroopSizes(Shown):
    """A frequency table of sizes from `minimum` up, as returned by `estim.read_troops`."""

    sizes: Ints
    frequencies: Ints
    minimum: int
    source: str
    notes: tuple[str, ...] = field(default=())

    def __post_init__(self) -> None:
        for name in ("sizes", "frequencies"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.int64))

    @property
    def groups(self) -> int:
        return int(self.frequencies.sum())

    @property
    def mean_size(self) -> float:
        """The mean observed size. With truncation this is more than the Poisson parameter m."""
        return float(np.average(self.sizes, weights=self.frequencies))

    def summary(self) -> pd.DataFrame:
        """The number of troops of each size."""
        return pd.DataFrame({"size": self.sizes, "frequency": self.frequencies})

    def headline(self) -> str:
        return (
            f"{counted(self.groups, 'troop')} of {self.minimum} or more, "
            f"mean size {self.mean_size:.2f}"
        )
