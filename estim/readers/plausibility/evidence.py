"""The evidence that the checks share: the rows of each animal, and a test on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import bdtr

from estim.arrays import Bools, Ints

# Below the first chance a finding is serious, and below the second it is worth a caution.
CONVINCING, SUGGESTIVE = 1e-3, 1e-2


@dataclass(frozen=True)
class Sightings:
    """For each row of a table: its animal's position among the `names`, its occasion among those
    with any sighting, and a `time` that is as exact as the table allows."""

    animals: Ints
    names: list[str]
    occasions: Ints
    times: Ints

    def greatest(self, values: Ints, rows: Bools | slice = slice(None)) -> Ints:
        """For each animal, the greatest value among some of its rows."""
        greatest = np.full(len(self.names), np.iinfo(np.int64).min + 1)
        np.maximum.at(greatest, self.animals[rows], values[rows])
        return greatest

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.animals, minlength=len(self.names))

    @cached_property
    def spans(self) -> Ints:
        """For each animal, the occasions from its first to its last."""
        return self.greatest(self.occasions) + self.greatest(-self.occasions) + 1

    @cached_property
    def is_resighting(self) -> Bools:
        return self.times > -self.greatest(-self.times)[self.animals]

    @cached_property
    def is_followed(self) -> Bools:
        """Whether the animal has a later row."""
        return self.times < self.greatest(self.times)[self.animals]

    def is_followed_outside(self, rows: Bools) -> Bools:
        """Whether the animal has a later row that is not one of these."""
        return self.times < self.greatest(self.times, ~rows)[self.animals]

    def start_with(self, rows: Bools) -> Bools:
        """For each animal, whether its first row is one of these."""
        return np.bincount(self.animals[rows & ~self.is_resighting], minlength=len(self.names)) > 0

    def describe_animals(self, rows: Bools) -> bool:
        """Whether a value is there from an animal's marking on, and so says nothing of one row."""
        starts, having = self.start_with(rows), np.unique(self.animals[rows])
        returning = having[self.spans[having] > 1]
        return len(returning) > 0 and bool(starts[returning].mean() >= 0.9)

    def matter(self, rows: Bools) -> bool:
        """Whether some rows alone make 1% of the records, or of the resightings among them."""
        added = self.one_a_cell(rows & ~np.isin(self.cells, self.cells[~rows]))
        later = self.is_resighting[added].sum() / max(self.records - len(self.names), 1)
        return bool(max(len(added) / self.records, later) >= 0.01)

    def one_a_cell(self, rows: Bools) -> Ints:
        """The positions of some rows, with only one for an animal and occasion."""
        return np.flatnonzero(rows)[~pd.Index(self.cells[rows]).duplicated()]

    @cached_property
    def cells(self) -> Ints:
        """A number for each animal and occasion."""
        return self.animals * (self.occasions.max() + 1) + self.occasions

    @cached_property
    def records(self) -> int:
        return len(pd.unique(self.cells))


def chance_of_so_few(successes: float, trials: float, expected: float) -> float:
    """The lower tail of the binomial. It bounds that of trials whose chances differ (Hoeffding
    1956), and no trial counts as certain."""
    if not successes < expected:
        return 1.0
    return float(bdtr(int(successes), int(trials), min(expected / trials, 0.99)))
