"""Where marked animals can be, which decides the rates that the data can inform."""

from collections.abc import Mapping

import numpy as np

from estim.arrays import Bools
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import Rate


def informed_states(setting: ModelData, rate: Rate, contexts: Contexts) -> Bools:
    """For each context and state, whether a marked animal can be there for the rate to act."""
    informed = np.zeros((len(contexts), len(setting.allowed)), dtype=bool)
    if setting.records.kind.followed:
        codes = setting.records.codes
        row, interval = np.nonzero(
            (codes[:, :-1] > 0) & ((codes[:, 1:] > 0) | (not rate.has_moves))
        )
        informed[contexts.of(row, interval), codes[row, interval] - 1] = True
        return informed
    within_sessions = setting.records.kind.has_sessions and rate.timing != "interval"
    presence = (_InSessions if within_sessions else _Presence)(setting, contexts)
    for variant, hidden in enumerate(contexts.combinations):
        for t in range(contexts.index.shape[1]):
            acts = presence.where(rate, t, hidden)
            profile, state = np.nonzero(acts)
            informed[contexts.index[profile, t] + variant, state] = True
    return informed


class _Presence:
    """By profile, occasion and state: whether animals were `marked` there, were `released` there
    after any sighting, and can have `arrived` there from the occasion before."""

    def __init__(self, setting: ModelData, contexts: Contexts) -> None:
        self._setting, cut = setting, setting.segments
        profiles, steps = contexts.index.shape
        events = np.zeros((2, profiles, steps + 1, len(setting.records.outcomes)), dtype=bool)
        again = np.diff(cut.row, prepend=-1) == 0
        events[1 * again, contexts.profile[cut.row], cut.start, cut.origin] = True
        self.marked, resighted = events @ (setting.records.weights > 0)
        self.released: Bools = self.marked | resighted
        self.arrived = np.zeros(self.released.shape, dtype=bool)
        for t in range(steps):
            self.arrived[:, t + 1] = self._present(t) @ setting.allowed
        if setting.blurred.any():  # A sighting in an uncertain state cuts no segment.
            self.released = self.released | self.arrived

    def where(self, rate: Rate, t: int, hidden: Mapping[str, int]) -> Bools:
        """By profile and state, in one interval, for one combination of the hidden variables."""
        setting, previous = self._setting, hidden.get("previous")
        stages = np.arange(len(setting.allowed))
        if rate.at_sighting:
            before = self._present(t)
            if "seen_before" in hidden:
                before = (self.released if hidden["seen_before"] else self.arrived)[:, t]
            if previous is not None:
                before = before & (stages == previous)
            return before @ setting.allowed & ~setting.unsampled[t]
        here = self._present(t)
        if rate.timing == "marking" or previous == len(stages):
            here = self.marked[:, t]
        elif hidden.get("away"):
            here = self.arrived[:, t]
        elif previous is not None:
            here = self._present(t - 1)[:, [previous]] & setting.allowed[previous] & (t > 0)
        # A later sighting can show what happened. So can a death, but not where the animal was.
        shows_in_deaths = setting.records.kind.has_recoveries and rate.name != "fidelity"
        last_move = rate.has_moves and t == len(setting.unsampled) - 1
        return here & (not setting.unsampled[t:].all() or (shows_in_deaths and not last_move))

    def _present(self, t: int) -> Bools:
        return self.released[:, t] | self.arrived[:, t]


class _InSessions:
    """By profile, occasion and state: whether animals were `marked` there, and can be `present`."""

    def __init__(self, setting: ModelData, contexts: Contexts) -> None:
        histories, codes = setting.histories, setting.records.codes.astype(np.int64)
        self._sessions, first = histories.sessions, histories.first
        shape = (len(contexts.index), histories.occasions, len(setting.allowed))
        self.marked, self.present = np.zeros((2, *shape), dtype=bool)
        self.marked[contexts.profile, first, codes[np.arange(len(codes)), first] - 1] = True
        if histories.secondary is None:
            self.marked[:] = self.present[:] = self.marked.any(axis=1, keepdims=True)
            return
        for t in range(histories.occasions):
            self.present[:, t] = self.marked[:, t] | self.present[:, t - 1] @ setting.allowed

    def where(self, rate: Rate, t: int, hidden: Mapping[str, int]) -> Bools:
        if not rate.at_sighting:
            return self.marked[:, t]
        records, occasion, _ = self._sessions
        number, seen = self._sessions.number[t], hidden.get("seen_before")
        caught = hidden.get("caught_before", seen or 0)
        # On the second occasion, a capture before can only be that on the first.
        impossible = (number == 1 and caught) or (seen and not caught)
        impossible = impossible or (number == 2 and caught and seen == 0)
        return self.present[:, occasion[t]] & bool(records[:, t].max() >= 0 and not impossible)
