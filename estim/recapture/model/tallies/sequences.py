"""The data of the general likelihood: distinct histories, as sequences of events."""

from collections.abc import Mapping

import numpy as np

from estim.arrays import Floats, Ints, distinct, last_true
from estim.data.histories import Histories
from estim.recapture.compiled.hidden_markov import HiddenMarkov, Sequences
from estim.recapture.model.chain import FOUND_DEAD, NO_EVENT
from estim.recapture.model.design import Design, setting_of
from estim.recapture.model.edge_chances import EdgeChances, chain_of

# To show what a model can identify, this many histories are made up for each coefficient.
WALKS = 30


class SequenceCounts:
    """`members` holds one history of each profile. The histories in `rows` are followed through
    some interval. `cell` gives their place in `counts`, to which each animal adds its `amounts`.
    """

    def __init__(self, designs: Mapping[str, Design]) -> None:
        self._designs, self._chain = designs, chain_of(designs)
        self._setting = setting = setting_of(designs)
        self.rows, events, self.amounts = self._parts(setting.histories, setting.records.codes)
        profiles = [design.contexts.profile[self.rows] for design in designs.values()]
        profile, members = distinct(profiles, len(self.rows))
        self.members = self.rows[members]
        self.cell, firsts = distinct([profile, *events.T], len(self.rows))
        animals = self.amounts * setting.histories.counts[self.rows]
        self.counts = np.bincount(self.cell, animals).astype(float)
        self._profile, self._events = profile[firsts], events[firsts]
        self.work = int((self._events != NO_EVENT).sum()) * len(self._chain.event) // 8

    def lay_out(self, blocks: Mapping[str, Ints]) -> HiddenMarkov:
        chain, sequences = self._chain, self._sequences(self._profile, self._events)
        steps, rates = self._setting.steps, self._setting.rates
        return HiddenMarkov(
            edges=chain.edges,
            states=len(chain.states),
            term_starts=chain.term_starts,
            blocks=np.array([each[:, steps.columns(rates[name])] for name, each in blocks.items()]),
            begin=np.minimum.reduceat(sequences.time, sequences.by_profile[:-1]),
            intervals=steps.lengths,
            sequences=sequences,
        )

    def with_possible(
        self, laid_out: HiddenMarkov, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[HiddenMarkov, int]:
        """With other histories that the marked animals could have had, and the number of cells.
        All of them are too many to list, so these are random walks with lives of every length."""
        repeats = 1 + -(-WALKS * len(coefficients) // len(self._events))
        profile, pattern = (part.repeat(repeats, axis=0) for part in (self._profile, self._events))
        schedule = EdgeChances(self._designs, coefficients, self._setting.histories)
        lives = rng.integers((pattern != NO_EVENT).argmax(axis=1), pattern.shape[1]) + 1
        every_event = np.ones(len(self._chain.edges.firsts) - 1, dtype=bool)
        taken = schedule.walk(self.members[profile], pattern, every_event, rng, lives)
        events = schedule.events(taken, pattern)
        events[::repeats] = self._events
        return laid_out._replace(sequences=self._sequences(profile, events)), len(events)

    def impossible(self, part: int) -> str:
        histories = self._setting.histories
        return (
            f"{histories.source}, {histories.labels[self.rows[part]]}: this is a history which the "
            "life cycle and the fixed rates make impossible."
        )

    def _parts(self, histories: Histories, codes: Ints) -> tuple[Ints, Ints, Floats]:
        """The row of each sequence, its events, and how often it counts for each animal."""
        events = self._chain.events_of(histories, codes)
        rows = np.flatnonzero((events != NO_EVENT).sum(axis=1) > 1)
        return rows, events[rows], np.ones(len(rows))

    def _sequences(self, profile: Ints, events: Ints) -> Sequences:
        followed = events != NO_EVENT
        return Sequences(
            by_profile=np.searchsorted(profile, np.arange(len(self.members) + 1)),
            time=followed.argmax(axis=1),
            offsets=np.append(0, followed.sum(axis=1).cumsum()),
            events=events[followed],
            last_record=last_true(events >= FOUND_DEAD) - followed.argmax(axis=1),
        )
