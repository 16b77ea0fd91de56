"""The occasions within closed sessions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Ints


class Sessions(NamedTuple):
    """`records` has a column for each secondary occasion, with 1 for caught, 0 for not caught and
    −1 for not looked for. Each lies within one `occasion` of the histories, and one `session`. In
    the robust design those two are the same. A closed study is a single session."""

    records: NDArray[np.int8]
    occasion: Ints
    session: Ints

    @property
    def number(self) -> Ints:
        """The place of each secondary occasion in its session, from 1."""
        return np.arange(len(self.session)) - np.searchsorted(self.session, self.session) + 1

    def pooled(self, codes: np.ndarray) -> NDArray[np.int8]:
        """Codes by secondary occasion, as codes by occasion of the histories."""
        firsts = np.unique(self.occasion, return_index=True)[1]
        return np.maximum.reduceat(codes, firsts, axis=1).astype(np.int8)
