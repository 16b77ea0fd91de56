"""The data of the general likelihood: distinct histories, as sequences of events."""

from collections.abc import Mapping

import numpy as np

from estim.arrays import Floats, Ints, last_true
from estim.recapture.compiled.hidden_markov import HiddenMarkov, Sequences
from estim.recapture.model.chain import NO_EVENT, NOT_LOOKED_FOR, chain_of
from estim.recapture.model.contexts import distinct
from estim.recapture.model.design import Design
from estim.recapture.model.schedule import Schedule

# To show what a model can identify, this many histories are made up for each coefficient.
_WALKS = 30


class SequenceCounts:
    """`members` holds one history of each profile. The histories in `rows` are followed through
    some interval. `cell` gives their place in `counts`, to which each animal adds the `amounts` of
    1.
    """

    amounts = 1.0

    def __init__(self, designs: Mapping[str, Design]) -> None:
        self._designs, self._chain = designs, chain_of(designs)
        self._setting = setting = designs["survival"].setting
        events = self._chain.events_of(setting.histories, setting.records.codes)
        self.rows: Ints = np.flatnonzero((events != NO_EVENT).sum(axis=1) > 1)
        events = events[self.rows]
        profiles = [design.contexts.profile[self.rows] for design in designs.values()]
        profile, members = distinct(profiles, len(self.rows))
        self.members = self.rows[members]
        self.cell, firsts = distinct([profile, *events.T], len(self.rows))
        self.counts = np.bincount(self.cell, setting.histories.counts[self.rows]).astype(float)
        self._profile, self._events = profile[firsts], events[firsts]
        self.work = int((self._events != NO_EVENT).sum()) * len(self._chain.event) // 8

    def lay_out(self, blocks: Mapping[str, Ints]) -> HiddenMarkov:
        chain, sequences = self._chain, self._sequences(self._profile, self._events)
        return HiddenMarkov(
            edges=chain.edges,
            states=len(chain.states),
            term_starts=chain.term_starts,
            blocks=np.array(list(blocks.values())),
            begin=np.minimum.reduceat(sequences.time, sequences.by_profile[:-1]),
            intervals=self._setting.intervals,
            sequences=sequences,
        )

    def with_possible(
        self, laid_out: HiddenMarkov, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[HiddenMarkov, int]:
        """With other histories that the marked animals could have had, and the number of cells.
        All of them are too many to list, so these are random walks with lives of every length."""
        repeats = 1 + -(-_WALKS * len(coefficients) // len(self._events))
        profile, pattern = (part.repeat(repeats, axis=0) for part in (self._profile, self._events))
        schedule = Schedule(self._designs, coefficients, self._setting.histories)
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

    def _sequences(self, profile: Ints, events: Ints) -> Sequences:
        followed = events != NO_EVENT
        return Sequences(
            by_profile=np.searchsorted(profile, np.arange(len(self.members) + 1)),
            time=followed.argmax(axis=1),
            offsets=np.append(0, followed.sum(axis=1).cumsum()),
            events=events[followed],
            last_record=last_true(events > NOT_LOOKED_FOR) - followed.argmax(axis=1),
        )
