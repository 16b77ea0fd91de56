"""The conditional likelihood of animals trapped on several occasions within closed sessions.

An animal enters the chain just before the session in which it is first caught. So its history
includes the misses before its first capture, and is divided by its chance of being caught at all in
that session (Huggins 1989). That chance is the probability of a second history, made of searches.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.encounters import NOT_SAMPLED, Sessions
from estim.data.histories import Histories
from estim.recapture.compiled.hidden_markov import HiddenMarkov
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
from estim.recapture.model.edge_chances import EdgeChances
from estim.recapture.model.tallies import WALKS, SequenceCounts


class SessionSteps(NamedTuple):
    """Each step is either the `trial` of one secondary occasion, or the interval that `is_between`
    that trial's `session` and the next."""

    trial: Ints
    session: Ints
    is_between: Bools

    @classmethod
    def of(cls, sessions: Sessions) -> "SessionSteps":
        ends_session = np.diff(sessions.session, append=sessions.session[-1]) > 0
        trial = np.arange(len(sessions.session)).repeat(np.where(ends_session, 2, 1))
        return cls(trial, sessions.session[trial], np.diff(trial, prepend=-1) == 0)


class SessionChain(Chain):
    """An animal that is `away` has left for a session, and may come back.

    Tables of events are (histories, 1 + steps). The event of a step stands one column later, and an
    animal's marking just before its first step.
    """

    def events_of(self, histories: Histories, codes: Ints) -> Ints:
        sessions = histories.sessions
        steps = SessionSteps.of(sessions)
        records = sessions.records[:, steps.trial]
        stage = codes[:, sessions.occasion[steps.trial]].astype(np.int64) - 1
        events = np.select(
            [steps.is_between[None], records > 0, records == NOT_SAMPLED],
            [BETWEEN_SESSIONS, FIRST_SIGHTING + stage, NOT_LOOKED_FOR],
            MISSED,
        )
        last = np.where(histories.released, len(steps.trial), last_true(events >= FIRST_SIGHTING))
        in_study = steps.session >= sessions.first[:, None]
        in_study &= np.arange(len(steps.trial)) <= last[:, None]
        return self._with_marking(events, in_study, histories, codes)

    def searches_of(self, histories: Histories, codes: Ints) -> Ints:
        """The events whose probability is that of being caught in the animal's first session."""
        sessions = histories.sessions
        steps = SessionSteps.of(sessions)
        within = (steps.session == sessions.first[:, None]) & ~steps.is_between
        sought = within & (sessions.records[:, steps.trial] != NOT_SAMPLED)
        step, last = np.arange(len(steps.trial)), last_true(sought)[:, None]
        events = np.select([step == last, sought], [LAST_SEARCH, SEARCH], NOT_LOOKED_FOR)
        return self._with_marking(events, within & (step <= last), histories, codes)

    def _with_marking(
        self, events: Ints, in_study: Bools, histories: Histories, codes: Ints
    ) -> Ints:
        events = np.where(in_study, events, NO_EVENT)
        events = np.pad(events, [(0, 0), (1, 0)], constant_values=NO_EVENT)
        rows = np.arange(len(events))
        stage = codes[rows, histories.first].astype(np.int64) - 1
        events[rows, in_study.argmax(axis=1)] = self.first_marking + stage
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
        caught = state._replace(
            seen_before=int("seen_before" in self._used),
            caught_before=int("caught_before" in self._used),
        )
        yield Edge(NOT_LOOKED_FOR, state, unseen)
        yield Edge(MISSED, state, unseen, missed)
        yield Edge(FIRST_SIGHTING + state.stage, state, caught, found)
        if not (state.seen_before or state.caught_before):
            # A search that finds the animal is over, so it ends in the state that is never left.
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


class SessionCounts(SequenceCounts):
    """Subtract log P(caught at least once) from each history, after Huggins (1989). That is a
    second part for each history, its search, with the amount −1."""

    _chain: SessionChain

    def with_possible(
        self, laid_out: HiddenMarkov, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[HiddenMarkov, int]:
        """Each made-up history is followed by its search."""
        firsts = np.unique(self.cell[: len(self.rows) // 2], return_index=True)[1]
        repeats = 1 + math.ceil(WALKS * len(coefficients) / len(firsts))
        parts = firsts.repeat(repeats)
        seen = self._events[self.cell[parts]]
        searches = self._events[self.cell[len(self.rows) // 2 + parts]]
        lives = rng.integers((seen != NO_EVENT).argmax(axis=1), seen.shape[1]) + 1
        chances = self._chances(coefficients)
        events, caught = walk(chances, self.rows[parts], seen, searches, rng, lives)
        events[::repeats], caught[::repeats] = seen[::repeats], True
        pairs = np.stack([events, searches], axis=1)[caught].reshape(-1, events.shape[1])
        profile = self._profile[self.cell[parts]][caught].repeat(2)
        return laid_out._replace(sequences=self._sequences(profile, pairs)), len(pairs)

    # The cells of the data do not stand in pairs.
    with_observed = with_possible

    def random_counts(self, rng: np.random.Generator, points: int, cells: int) -> Floats:
        counts = super().random_counts(rng, points, cells)
        counts[:, 1::2] = -counts[:, ::2]
        return counts

    def _parts(self, histories: Histories, codes: Ints) -> tuple[Ints, Ints, Floats]:
        events = self._chain.events_of(histories, codes), self._chain.searches_of(histories, codes)
        signs = np.repeat([1.0, -1.0], len(codes))
        return np.tile(np.arange(len(codes)), 2), np.vstack(events), signs


def walk(
    chances: EdgeChances,
    rows: Ints,
    pattern: Ints,
    searches: Ints,
    rng: np.random.Generator,
    survives_until: Ints | None = None,
    *,
    given_capture: bool = False,
) -> tuple[Ints, Bools]:
    """The events of random walks, and whether each was caught in its first session. Those drawn
    `given_capture` all are, however rare that is."""
    tilt = _towards_capture(chances, rows, searches) if given_capture else None
    shown = ~np.isin(np.arange(chances.chain.event_count), [SEARCH, LAST_SEARCH])
    events = chances.events(chances.walk(rows, pattern, shown, rng, survives_until, tilt), pattern)
    captures = np.isin(searches, [SEARCH, LAST_SEARCH]) & (events >= FIRST_SIGHTING)
    return events, np.asarray(captures.any(axis=1))


def _towards_capture(
    chances: EdgeChances, rows: Ints, searches: Ints
) -> Callable[[int, Ints, Ints, Ints], Floats]:
    """Doob's h-transform: until an animal is caught, each edge that leaves it uncaught is weighted
    by the chance that a later search finds it. That chance is the backward recursion along its
    `searches`, as (animals, columns, states)."""
    chain, states = chances.chain, len(chances.chain.states)
    found_later = np.zeros((*searches.shape, states))
    found_later[..., 0] = 1  # A search that has found its animal is in the state GONE.
    for column in range(searches.shape[1] - 1, 0, -1):
        of_edges = chances.chances(column - 1)[chances.profile[rows]]
        flows = of_edges * (chain.event == searches[:, [column]]) * found_later[:, column, chain.to]
        found_later[:, column - 1, 1:] = (flows @ np.eye(states)[chain.origin])[:, 1:]
    # With a last place for the edge −1, which is none.
    is_capture = np.append((chain.event >= FIRST_SIGHTING) & (chain.event < chain.first_marking), 0)

    def tilt(column: int, animals: Ints, taken: Ints, edges: Ints) -> Floats:
        is_caught = is_capture[taken].any(axis=1, keepdims=True) | is_capture[edges]
        return np.where(is_caught, 1.0, found_later[animals[:, None], column, chain.to[edges]])

    return tilt
