"""The steps of a model's chain, and the column of each rate that a step uses."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.histories import Histories
from estim.recapture.model.rates import Rate


class Steps(NamedTuple):
    """Usually a step is an interval with the sighting that ends it. With closed sessions, a step is
    either one secondary occasion or the interval that `is_between` two sessions."""

    marking: Ints
    interval: Ints
    sighting: Ints
    lengths: Floats
    session: Ints
    is_between: Bools

    @classmethod
    def of(cls, histories: Histories) -> "Steps":
        lengths = np.round(np.diff(histories.times), 9)
        if not histories.about.has_sessions:
            each = np.arange(len(lengths))
            return cls(each, each, each, lengths, each, np.zeros(len(each), dtype=bool))
        _, occasion, session = histories.sessions
        is_last = np.diff(session, append=session[-1]) > 0
        sighting = np.arange(len(session)).repeat(1 + is_last)
        is_between = np.diff(sighting, prepend=-1) == 0
        interval = session[sighting].clip(max=len(lengths) - 1)
        lengths = np.where(is_between, lengths[interval], 1.0)
        return cls(occasion[sighting], interval, sighting, lengths, session[sighting], is_between)

    def columns(self, rate: Rate) -> Ints:
        """For each step, its position among the `ModelData.times` of a rate."""
        return getattr(self, rate.timing)
