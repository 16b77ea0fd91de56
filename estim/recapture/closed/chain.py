"""The chain of animals that are trapped on several occasions within closed sessions.

An animal enters the chain just before the session in which it is first caught. So its history
includes the misses before its first capture, and is divided by its chance of being caught at all in
that session (Huggins 1989). That chance is the probability of a second history, made of searches.
"""

from collections.abc import Iterator

import numpy as np

from estim.arrays import Bools, Ints, last_true
from estim.data.encounters import NOT_SAMPLED
from estim.data.histories import Histories
from estim.recapture.model.chain import (
    BETWEEN_SESSIONS,
    FIRST_SIGHTING,
    GONE,
    LAST_SEARCH,
    MISSED,
    NO_EVENT,
    NOT_LOOKED_FOR,
    SEARCH,
    Chain,
    Edge,
    HiddenState,
)


class SessionChain(Chain):
    """An animal that is `away` has left for a session, and may come back."""

    def events_of(self, histories: Histories, codes: Ints) -> Ints:
        steps, sessions = self._setting.steps, histories.sessions
        records = sessions.records[:, steps.sighting]
        stage = codes[:, sessions.occasion[steps.sighting]].astype(np.int64) - 1
        cases = [steps.is_between[None], records > 0, records == NOT_SAMPLED]
        events = np.select(
            cases, [BETWEEN_SESSIONS, FIRST_SIGHTING + stage, NOT_LOOKED_FOR], MISSED
        )
        last = np.where(
            histories.released, len(steps.sighting), last_true(events >= FIRST_SIGHTING)
        )
        followed = steps.session >= self._first_session(histories)[:, None]
        followed &= np.arange(len(steps.sighting)) <= last[:, None]
        return self._with_marking(events, followed, histories, codes)

    def searches_of(self, histories: Histories, codes: Ints) -> Ints:
        """The events whose probability is that of being caught in the animal's first session."""
        steps = self._setting.steps
        within = (steps.session == self._first_session(histories)[:, None]) & ~steps.is_between
        sought = within & (histories.sessions.records[:, steps.sighting] != NOT_SAMPLED)
        step, last = np.arange(len(steps.sighting)), last_true(sought)[:, None]
        events = np.select([step == last, sought], [LAST_SEARCH, SEARCH], NOT_LOOKED_FOR)
        return self._with_marking(events, within & (step <= last), histories, codes)

    def _first_session(self, histories: Histories) -> Ints:
        sessions = histories.sessions
        return sessions.session[(sessions.records > 0).argmax(axis=1)]

    def _with_marking(
        self, events: Ints, followed: Bools, histories: Histories, codes: Ints
    ) -> Ints:
        """The event of each step stands one column later, and marking just before the first."""
        events = np.pad(np.where(followed, events, NO_EVENT), [(0, 0), (1, 0)], constant_values=-1)
        rows = np.arange(len(events))
        stage = codes[rows, histories.first].astype(np.int64) - 1
        events[rows, followed.argmax(axis=1)] = self.first_marking + stage
        return events

    def _markings(self) -> Iterator[Edge]:
        for edge in super()._markings():
            yield edge._replace(to=edge.to._replace(seen_before=0))
        for event in (BETWEEN_SESSIONS, SEARCH, LAST_SEARCH):
            yield Edge(event, GONE, GONE)

    def _interval(self, state: HiddenState) -> Iterator[Edge]:
        if state.away:
            yield from self._unseen(state, (), state)
        else:
            yield from self._trapping(state)
        if "survival" in self._designs:
            yield from self._between_sessions(state)

    def _trapping(self, state: HiddenState) -> Iterator[Edge]:
        found, missed = (self._terms("resighting", state, outcome) for outcome in (0, 1))
        unseen = state._replace(seen_before=0)
        memory = {name: int(name in self._used) for name in ("seen_before", "caught_before")}
        yield Edge(NOT_LOOKED_FOR, state, unseen)
        yield Edge(MISSED, state, unseen, missed)
        yield Edge(FIRST_SIGHTING + state.stage, state, state._replace(**memory), found)  # type: ignore[arg-type]
        if not (state.seen_before or state.caught_before):
            # A search that has found the animal is over, so it ends in the state that is never
            # left.
            yield Edge(SEARCH, state, state, missed)
            yield Edge(SEARCH, state, GONE, found)
            yield Edge(LAST_SEARCH, state, GONE, found)

    def _between_sessions(self, state: HiddenState) -> Iterator[Edge]:
        lives, dies = (self._terms("survival", state, outcome) for outcome in (0, 1))
        yield Edge(BETWEEN_SESSIONS, state, GONE, dies)
        for to, moves in self._moves(state):
            for outcome, away in enumerate((True, False)):
                terms = lives + moves + self._terms("emigration", state, outcome)
                arrived = HiddenState(to, state.hidden_class, away=away)
                yield Edge(BETWEEN_SESSIONS, state, arrived, terms)
