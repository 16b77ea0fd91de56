"""The data of closed sessions: each history, and the search that it is conditional on."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.histories import Histories
from estim.recapture.closed.chain import SessionChain
from estim.recapture.compiled.hidden_markov import HiddenMarkov
from estim.recapture.model.chain import FIRST_SIGHTING, LAST_SEARCH, NO_EVENT, SEARCH
from estim.recapture.model.edge_chances import EdgeChances
from estim.recapture.model.tallies.sequences import WALKS, SequenceCounts


class SessionCounts(SequenceCounts):
    """A search counts −1 times for each animal, which divides its history by the search."""

    _chain: SessionChain

    def with_possible(
        self, laid_out: HiddenMarkov, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[HiddenMarkov, int]:
        """Each made-up history is followed by its search."""
        histories, half = self._setting.histories, len(self.rows) // 2
        firsts = np.unique(self.cell[:half], return_index=True)[1]
        firsts = firsts.repeat(repeats := 1 + -(-WALKS * len(coefficients) // len(firsts)))
        seen, searches = self._events[self.cell[firsts]], self._events[self.cell[half + firsts]]
        schedule = EdgeChances(self._designs, coefficients, histories)
        lives = rng.integers((seen != NO_EVENT).argmax(axis=1), seen.shape[1]) + 1
        events, caught = walk(schedule, self.rows[firsts], seen, searches, rng, lives)
        events[::repeats], caught[::repeats] = seen[::repeats], True
        pairs = np.stack([events, searches], axis=1)[caught].reshape(-1, events.shape[1])
        profile = self._profile[self.cell[firsts]][caught].repeat(2)
        return laid_out._replace(sequences=self._sequences(profile, pairs)), len(pairs)

    def _parts(self, histories: Histories, codes: Ints) -> tuple[Ints, Ints, Floats]:
        events = self._chain.events_of(histories, codes), self._chain.searches_of(histories, codes)
        signs = np.repeat([1.0, -1.0], len(codes))
        return np.tile(np.arange(len(codes)), 2), np.vstack(events), signs


def walk(
    schedule: EdgeChances,
    rows: Ints,
    pattern: Ints,
    searches: Ints,
    rng: np.random.Generator,
    survives_until: Ints | None = None,
) -> tuple[Ints, Bools]:
    """The events of random walks, and whether each was caught in its first session."""
    shown = ~np.isin(np.arange(len(schedule.chain.edges.firsts) - 1), [SEARCH, LAST_SEARCH])
    events = schedule.events(schedule.walk(rows, pattern, shown, rng, survives_until), pattern)
    captures = np.isin(searches, [SEARCH, LAST_SEARCH]) & (events >= FIRST_SIGHTING)
    return events, captures.sum(axis=1) > 0
