"""Animals trapped within closed sessions: one closed study, or a robust design.

In a simulated study the same animals are first caught in the same sessions, and none is lost on
capture. The check of fit compares how often animals were caught within a session: those that
differ, or that learn, leave more single captures and more frequent ones than equal chances do. The
fit is held at its estimates in the simulated studies, so that test is conservative.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.messages import InputError
from estim.notes import Note
from estim.recapture.goodness.components import REPLICATES, freeman_tukey, rescaled
from estim.recapture.goodness.remedies import BY_FREQUENCY
from estim.recapture.goodness.result import GoodnessOfFit, ModelTest
from estim.recapture.kinds.base import Acts, Censuses, FitToCheck, KindData, ResightedData
from estim.recapture.kinds.huggins import SessionChain, SessionCounts, SessionSteps, walk
from estim.recapture.model.chain import FIRST_SIGHTING, MISSED, NO_EVENT
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import EdgeChances, FittedRates
from estim.recapture.model.model_data import ContextIndex, Steps
from estim.recapture.model.rates import Rate
from estim.recapture.model.tallies import Tally

_MOST_ROUNDS, _FEWEST_WALKS = 8, 500
# At most so many animals walk at once in the check of fit. A larger study is drawn as counts, if
# that many of its animals are alike on average.
_MOST_ANIMALS, _FEWEST_ALIKE = 50_000, 20
_UNEQUAL_CAPTURES = (
    "within sessions, animals were caught more unequally than the most general model expects. "
    "This suggests that some are easier to catch, which makes abundance too low"
)
_UNKNOWN_UNTIL_CAUGHT = frozenset({"age", "cohort", "previous"})


class _SessionData(KindData):
    """Resighting has a column for each secondary occasion, and marking one for each occasion."""

    chain_type = SessionChain

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        return SessionCounts(designs, self.chain(designs))

    def times(self, rate: Rate) -> Floats:
        if rate.at_sighting:
            return self.histories.times[self.histories.sessions.occasion]
        return self.histories.times if rate.timing == "marking" else super().times(rate)

    def exposed(self, rate: Rate, rows: Ints) -> Bools:
        """Misses before the first capture count too."""
        return super().exposed(rate, rows) | rate.at_sighting

    def tests_of_fit(self, fit: FitToCheck, by: Sequence[str]) -> list[ModelTest]:
        statistic = rescaled(*self._frequency_distances(fit, REPLICATES))
        return [ModelTest(BY_FREQUENCY, _UNEQUAL_CAPTURES, statistic)]

    def trials(self, row: Ints, census: Ints, contexts: Contexts) -> tuple[Ints, Bools]:
        records, _, session = self.histories.sessions
        trial = np.searchsorted(session, census)[:, None] + np.arange(np.bincount(session).max())
        within = trial < np.searchsorted(session, census, side="right")[:, None]
        trial[~within] = 0
        classes = self.records.classes if "class" in contexts.hidden else 1
        by_class = [contexts.of(row[:, None], trial, {"class": k}) for k in range(classes)]
        return np.stack(by_class, axis=1), within & (records[row[:, None], trial] != NOT_SAMPLED)

    def _check_options(self) -> None:
        if self.given["uncertain"] or self.given["transients"]:
            raise InputError("Closed sessions cannot have uncertain or transients. Remove them.")
        self._require_stages()

    def _steps(self) -> Steps:
        sessions = self.histories.sessions
        trial, session, is_between = SessionSteps.of(sessions)
        interval = session.clip(max=len(self.intervals) - 1)
        lengths = np.where(is_between, self.intervals[interval], 1.0)
        return Steps(sessions.occasion[trial], interval, trial, lengths)

    def _remembered(self, rate: Rate) -> dict[str, list[Any]]:
        names = {"resighting": ("seen_before", "caught_before"), "emigration": ("away",)}
        return {name: [0, 1] for name in names.get(rate.name, ())}

    def _unavailable(self, rate: Rate) -> dict[str, str]:
        if rate.timing == "interval":
            return {}
        why = "An animal that has not been caught has no {}, and its chance is needed too."
        return {name: why.format(name) for name in ("age", "cohort")}

    def _presence(self, rate: Rate, contexts: ContextIndex) -> Acts:
        if rate.timing == "interval":
            return super()._presence(rate, contexts)
        data = self.histories
        stage = self.records.codes[np.arange(len(data.first)), data.first] - 1
        marked = np.zeros((len(contexts.index), data.occasions, len(self.allowed)), dtype=bool)
        marked[contexts.profile, data.first, stage] = True
        marked, present = self._whereabouts(marked)
        numbers, is_sampled = data.sessions.number, data.sessions.records.max(axis=0) >= 0

        def acts(column: int, hidden: Mapping[str, int]) -> Bools:
            if not rate.at_sighting:
                return marked[:, column]
            possible = is_sampled[column] and _is_possible_past(numbers[column], hidden)
            return present[:, data.sessions.occasion[column]] & possible

        return acts

    def _whereabouts(self, first_caught: Bools) -> tuple[Bools, Bools]:
        """Where animals enter the chain and where they can be, given where they were first caught.
        All three are (profiles, occasions, stages)."""
        present = first_caught.copy()
        for t in range(1, present.shape[1]):
            present[:, t] |= present[:, t - 1] @ self.allowed
        return first_caught, present

    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        data, sessions = self.histories, self.histories.sessions
        events = self._caught_walks(self.edge_chances(rates, data), rows, rng)
        shown = events[:, 1:][:, ~SessionSteps.of(sessions).is_between]
        records = np.where(sessions.records[rows] == NOT_SAMPLED, NOT_SAMPLED, NOT_SEEN)
        records = np.where(shown >= FIRST_SIGHTING, shown - FIRST_SIGHTING + 1, records)
        secondary = data.secondary and sessions._replace(records=records.clip(max=1))
        return self._copies(rows, codes=sessions.pooled(records), secondary=secondary)

    def _pattern(self, chances: EdgeChances) -> Ints:
        """The events of the real histories, had no animal been lost."""
        every_animal = replace(self.histories, released=np.ones_like(self.histories.released))
        return chances.chain.events_of(every_animal, self.records.codes)

    def _caught_walks(self, chances: EdgeChances, rows: Ints, rng: np.random.Generator) -> Ints:
        """Rejection sampling: each animal walks again until it is caught in its first session.
        Those that are hardly ever caught are left over, and are drawn given their capture."""
        chain, pattern = chances.chain, self._pattern(chances)
        assert isinstance(chain, SessionChain)
        searches = chain.searches_of(self.histories, self.records.codes)
        events, waiting = pattern[rows], np.arange(len(rows))
        for _ in range(_MOST_ROUNDS):
            tries = waiting.repeat(math.ceil(max(len(rows), _FEWEST_WALKS) / len(waiting)))
            tried = rows[tries]
            walks, caught = walk(chances, tried, pattern[tried], searches[tried], rng)
            events[tries[caught]] = walks[caught]
            waiting = np.setdiff1d(waiting, tries[caught])
            if not len(waiting):
                break
        else:
            left = rows[waiting]
            events[waiting], caught = walk(
                chances, left, pattern[left], searches[left], rng, given_capture=True
            )
            if not caught.all():
                raise InputError("Under these rates some animals cannot be caught. Change them.")
        return np.where(events >= chain.first_marking, MISSED, events)

    def _frequency_distances(self, fit: FitToCheck, replicates: int) -> tuple[float, Floats]:
        """The Freeman–Tukey distance from the expected frequencies of capture: of the data, and of
        each simulated study."""
        data, rng = self.histories, np.random.default_rng(fit.seed)
        if data.animals > max(_MOST_ANIMALS, _FEWEST_ALIKE * len(data.counts)):
            simulated = self._drawn_frequencies(fit.rates, replicates, rng)
        else:
            simulated = self._walked_frequencies(fit.rates, replicates, rng)
        expected = simulated.mean(axis=0)
        observed = self._frequencies(data.sessions.times_caught, data.counts)
        distances = np.array([freeman_tukey(table, expected) for table in simulated])
        return freeman_tukey(observed, expected), distances

    def _frequencies(self, times_caught: Ints, animals: Ints) -> Floats:
        """How many animal-sessions had 1, 2 and so on captures."""
        most = np.bincount(self.histories.sessions.session).max()
        weights = animals.repeat(times_caught.shape[1])
        return np.bincount(times_caught.ravel(), weights, most + 1)[1:].astype(float)

    def _walked_frequencies(
        self, rates: FittedRates, replicates: int, rng: np.random.Generator
    ) -> Floats:
        """The `_frequencies` of some studies whose animals are simulated one by one."""
        at_once = max(min(_MOST_ANIMALS // self.histories.animals, replicates), 1)
        tables: list[Floats] = []
        while len(tables) < replicates:
            # Each animal's copies follow each other, and belong to one study each.
            studies = self.simulate(rates, rng, at_once)
            caught = studies.sessions.times_caught
            for n in range(at_once):
                tables.append(self._frequencies(caught[n::at_once], studies.counts[n::at_once]))
        return np.array(tables[:replicates])

    def _drawn_frequencies(
        self, rates: FittedRates, replicates: int, rng: np.random.Generator
    ) -> Floats:
        """The same, at a cost that does not grow with the animals. In each session, those of one
        history and hidden state are multinomial over their next state and number of captures."""
        data = self.histories
        chances = self.edge_chances(rates, data)
        pattern, states = self._pattern(chances), len(chances.chain.states)
        steps, most = SessionSteps.of(data.sessions), np.bincount(data.sessions.session).max()
        # An interval goes with the session after it, since markings stand in its column.
        session_of_column = np.append(0, steps.session + steps.is_between)
        tables = np.zeros((replicates, most + 1))
        # As (replicates, histories, states). All start from GONE, as marking does.
        animals = np.zeros((replicates, len(pattern), states), dtype=np.int64)
        animals[..., 0] = data.counts
        for session in np.unique(steps.session):
            columns = np.flatnonzero(session_of_column == session)
            outcomes = _session_outcomes(chances, pattern, columns, most)
            outcomes[data.sessions.first == session, ..., 0] = 0  # Each was caught then.
            outcomes = outcomes.reshape(len(pattern), states, -1)
            outcomes /= np.maximum(outcomes.sum(axis=2, keepdims=True), 1e-300)
            for study, table in zip(animals, tables, strict=True):
                drawn = rng.multinomial(study, outcomes).reshape(len(pattern), states, states, -1)
                study[:] = drawn.sum(axis=(1, 3))
                table += drawn.sum(axis=(0, 1, 2))
        return tables[:, 1:]


class ClosedData(_SessionData):
    """One session, with the conditional likelihood of Huggins (1989)."""

    def bootstrap(
        self, fit: FitToCheck, tests: GoodnessOfFit, replicates: int
    ) -> tuple[float, Floats]:
        return self._frequency_distances(fit, replicates)

    @cached_property
    def censuses(self) -> Censuses:
        codes = self.records.codes.max(axis=1, keepdims=True).astype(np.int64)
        resighted = np.zeros(codes.shape, dtype=bool)
        return Censuses(codes, resighted, {0: None}, _UNKNOWN_UNTIL_CAUGHT, [])

    def _whereabouts(self, first_caught: Bools) -> tuple[Bools, Bools]:
        """An animal was there on every occasion, whenever it was first caught."""
        always = np.broadcast_to(first_caught.any(axis=1, keepdims=True), first_caught.shape)
        return always, always


class RobustData(_SessionData, ResightedData):
    """Closed sessions with open intervals between them, in which animals may also leave for a
    while (Kendall, Nichols and Hines 1997)."""

    def column_variables(self, rate: Rate) -> dict[str, Ints]:
        if rate.at_sighting and not self._names_a_column("occasion"):
            return {"occasion": self.histories.sessions.number}
        return {}

    @cached_property
    def censuses(self) -> Censuses:
        data, codes = self.histories, self.records.codes.astype(np.int64)
        sampled = np.flatnonzero((data.codes > 0).any(axis=0)).tolist()
        times = {session: data.time(session) for session in sampled}
        note = Note(
            "abundance_of_present",
            "It counts the animals that are present in a session, and not those away.",
        )
        resighted = np.zeros(codes.shape, dtype=bool)
        return Censuses(codes, resighted, times, _UNKNOWN_UNTIL_CAUGHT, [note])


def _is_possible_past(number: int, hidden: Mapping[str, int]) -> bool:
    """Whether an animal can have these hidden variables on the occasion of a session that has this
    `number`, counted from 1."""
    seen = hidden.get("seen_before")
    caught = hidden.get("caught_before", seen or 0)
    if not caught:
        return not seen
    # On the second occasion, a capture before can only be that on the first.
    return number > 2 or (number == 2 and seen != 0)


def _session_outcomes(chances: EdgeChances, pattern: Ints, columns: Ints, most: int) -> Floats:
    """The forward recursion over some columns of events, with captures counted as a part of the
    state. The result is (histories, state before, state after, captures from 0 to `most`)."""
    chain, states = chances.chain, len(chances.chain.states)
    is_capture = (chain.event >= FIRST_SIGHTING) & (chain.event < chain.first_marking)
    outcomes = np.zeros((len(pattern), states, states, most + 1))
    outcomes[..., 0] = np.eye(states)
    for column in columns:
        for event in np.setdiff1d(pattern[:, column], [NO_EVENT]):
            rows = np.flatnonzero(pattern[:, column] == event)
            offered, t = chain.event == event, column - 1
            if event >= chain.first_marking:
                t = column
            elif event == MISSED or event >= FIRST_SIGHTING:
                offered = is_capture | (chain.event == MISSED)
            of_edges = chances.chances(t)[chances.profile[rows]]
            before, after = outcomes[rows], np.zeros_like(outcomes[rows])
            for edge in np.flatnonzero(offered):
                flow = before[:, :, chain.origin[edge]] * of_edges[:, edge, None, None]
                after[:, :, chain.to[edge]] += np.roll(flow, int(is_capture[edge]), axis=-1)
            outcomes[rows] = after
    return outcomes
