"""Models in the order of an information criterion."""

from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from estim.display import Shown
from estim.inference.criteria import akaike_weights

Member = TypeVar("Member")


class Ranked(Shown, Generic[Member]):
    """Models, best first, to index or loop over. Those whose score is NaN come last."""

    def __init__(self, members: Sequence[Member], scores: Sequence[float]) -> None:
        order = np.argsort(scores, kind="stable")
        self._members = tuple(members[index] for index in order)
        self._delta, self._weight = akaike_weights(np.array(scores)[order])

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Member]:
        return iter(self._members)

    def __getitem__(self, rank: int) -> Member:
        return self._members[rank]
