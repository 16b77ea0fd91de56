"""A model as a hidden Markov chain (Pradel 2005): its hidden states, and the edges between them.

This is the one statement of what can happen to an animal. The general likelihood, simulation and
the likeliest paths all read it. To add something that animals do, add its edges here.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from estim.arrays import Ints, last_true
from estim.data.encounters import NEVER, NOT_SAMPLED
from estim.data.histories import Histories
from estim.messages import InputError
from estim.recapture.compiled.hidden_markov import Edges
from estim.recapture.model.design import Design, setting_of

# The events. A sighting with each of `Records.outcomes` follows, and then a marking with each.
# The three before FOUND_DEAD are those of closed sessions.
MISSED, NOT_LOOKED_FOR, BETWEEN_SESSIONS, SEARCH, LAST_SEARCH, FOUND_DEAD, FIRST_SIGHTING = range(7)
NO_EVENT = -1
_MOST_EDGES = 200_000


class HiddenState(NamedTuple):
    """A stage, with the positions of the hidden variables among their levels. One that no formula
    uses stays at 0. An animal that is `away` cannot be seen again. A transient is away from its
    marking on."""

    stage: int
    hidden_class: int = 0
    seen_before: int = 0
    previous: int = 0
    away: bool = False
    caught_before: int = 0


# Dead or gone for good. It is also the state from which marking starts.
GONE = HiddenState(-1)


class Edge(NamedTuple):
    event: int
    origin: HiddenState
    to: HiddenState
    terms: tuple[int, ...] = ()
    weight: float = 1.0


class Chain:
    """`states` lists the hidden states, GONE first, and `event` gives that of each of the `edges`.

    The terms of a rate are its outcomes for each combination of the hidden variables that its
    formula uses, in the order of `Contexts`. `term_starts` gives the first term of each rate.
    """

    def __init__(self, designs: Mapping[str, Design]) -> None:
        self._designs, self._setting = designs, setting_of(designs)
        self._used = {name for design in designs.values() for name in design.contexts.hidden}
        sizes = [d.contexts.variants * len(d.outcomes.state) for d in designs.values()]
        self.term_starts: Ints = np.cumsum([0, *sizes])
        self._first_term = dict(zip(designs, self.term_starts.tolist(), strict=False))
        self._weights, self._assignments = self._setting.sighting_chances()
        outcomes = len(self._setting.records.outcomes)
        self.first_marking = FIRST_SIGHTING + outcomes
        self.event_count = self.first_marking + outcomes

        numbers, edges = self._explore()
        self.states = list(numbers)
        self.stage: Ints = np.array([state.stage for state in self.states])
        self.event: Ints = np.array([edge.event for edge in edges])
        self.origin: Ints = np.array([numbers[edge.origin] for edge in edges])
        self.to: Ints = np.array([numbers[edge.to] for edge in edges])
        # The terms of each edge, padded with a last term that is always 1.
        longest = max(len(edge.terms) for edge in edges)
        self.factors: Ints = np.full((len(edges), longest), self.term_starts[-1])
        for row, edge in zip(self.factors, edges, strict=True):
            row[: len(edge.terms)] = edge.terms
        # The edges are sorted by event, and within an event those that lead to GONE come last.
        order = np.where(self.to == 0, 2 * self.event + 1, 2 * self.event)
        events = np.arange(self.event_count + 1)
        firsts, leaving = np.searchsorted(order, [2 * events, 2 * events + 1])
        indices = [self.origin, self.to, firsts, leaving, self.factors]
        weights = np.array([edge.weight for edge in edges])
        self.edges = Edges._make([*(each.astype(np.uint64) for each in indices), weights])

    def events_of(self, histories: Histories, codes: Ints) -> Ints:
        """The events, as (histories, occasions); NO_EVENT before marking, and after a loss or a
        death. `codes` are the histories' in terms of `Records.outcomes`."""
        seen, occasion = codes > 0, np.arange(codes.shape[1])
        unwatched = (histories.codes == NOT_SAMPLED) | np.append(False, self._setting.unsampled)
        marking = seen & (seen.cumsum(axis=1) == 1)
        outcome = codes.astype(np.int64) - 1
        events = np.select(
            [marking, seen, unwatched],
            [self.first_marking + outcome, FIRST_SIGHTING + outcome, NOT_LOOKED_FOR],
            MISSED,
        )
        last = np.where(histories.released, occasion[-1], last_true(seen))
        if histories.died is not None:
            dead = np.flatnonzero(histories.died != NEVER)
            last[dead] = histories.died[dead] + 1
            events[dead, last[dead]] = FOUND_DEAD
        in_study = np.maximum.accumulate(seen, axis=1) & (occasion <= last[:, None])
        return np.where(in_study, events, NO_EVENT)

    def terms_of(self, rate: str) -> slice:
        number = list(self._designs).index(rate)
        return slice(*self.term_starts[number : number + 2])

    def rate_of(self, term: int) -> tuple[Design, int]:
        """The design that a term belongs to, and its outcome there."""
        number = int(np.searchsorted(self.term_starts, term, side="right")) - 1
        design = list(self._designs.values())[number]
        return design, (term - self.term_starts[number]) % len(design.outcomes.state)

    def _explore(self) -> tuple[dict[HiddenState, int], list[Edge]]:
        """Number the states that marking can lead to, and list their edges by event."""
        numbers, edges = {GONE: 0}, []
        waiting = deque([*self._markings(), *self._unseen(GONE)])
        while waiting:
            edges.append(edge := waiting.popleft())
            if edge.to not in numbers:
                numbers[edge.to] = len(numbers)
                waiting += self._interval(edge.to)
            if len(edges) > _MOST_EDGES:
                raise InputError(
                    f"The model has over {_MOST_EDGES:,} steps between hidden states. Use fewer "
                    "classes, drop previous, or allow fewer moves in the life cycle."
                )
        return numbers, sorted(edges, key=lambda edge: (edge.event, edge.to == GONE))

    def _markings(self) -> Iterator[Edge]:
        records = self._setting.records
        classes = records.classes if "class" in self._used else 1
        for outcome, stage in np.argwhere(records.weights).tolist():
            event, weight = self.first_marking + outcome, records.weights[outcome, stage]
            for hidden_class in range(classes):
                state = self._state(stage, hidden_class, 1, len(records.cycle.stages))
                terms = self._terms("class_share", state, hidden_class) if classes > 1 else ()
                if records.transients:
                    leaves, stays = (terms + self._terms("transience", state, n) for n in (0, 1))
                    yield Edge(event, GONE, state._replace(away=True), leaves, weight)
                    terms = stays
                yield Edge(event, GONE, state, terms, weight)

    def _interval(self, state: HiddenState) -> Iterator[Edge]:
        """An animal survives by its state, moves, may leave for good, and may then be seen."""
        if state.away and "recovery" not in self._designs:
            yield from self._unseen(state)
            return
        lives, dies = (self._terms("survival", state, outcome) for outcome in (0, 1))
        if "recovery" in self._designs:
            yield Edge(FOUND_DEAD, state, GONE, dies + self._terms("recovery", state, 0))
            dies += self._terms("recovery", state, 1)
        yield from self._unseen(state, dies)
        for to, moves in self._moves(state):
            terms = lives + moves
            elsewhere = self._state(to, state.hidden_class, 0, state.stage)
            if state.away or "resighting" not in self._designs:
                yield from self._unseen(state, terms, elsewhere._replace(away=state.away))
                continue
            if "fidelity" in self._designs:
                stays, leaves = (terms + self._terms("fidelity", state, n) for n in (0, 1))
                yield from self._unseen(state, leaves, elsewhere._replace(away=True))
                terms = stays
            yield from self._arrivals(state, to, terms)

    def _moves(self, state: HiddenState) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Each stage that a survivor can move to, with the term of that move if it has a choice."""
        destinations = np.flatnonzero(self._setting.allowed[state.stage]).tolist()
        for move, to in enumerate(destinations):
            yield to, self._terms("transition", state, move) if len(destinations) > 1 else ()

    def _arrivals(self, origin: HiddenState, to: int, terms: tuple[int, ...]) -> Iterator[Edge]:
        unseen, seen = (self._state(to, origin.hidden_class, n, origin.stage) for n in (0, 1))
        sought = self._state(to, origin.hidden_class, origin.seen_before, origin.stage)
        found, missed = (terms + self._terms("resighting", sought, n) for n in (0, 1))
        yield Edge(NOT_LOOKED_FOR, origin, unseen, terms)
        yield Edge(MISSED, origin, unseen, missed)
        options = self._assignments[to] - self._assignments[to, 0]
        for record in np.flatnonzero(self._weights[to]).tolist():
            outcome = len(self._weights) + record - 1 if record else to
            assigned: tuple[int, ...] = ()
            if self._assignments[to, record] >= 0:
                assigned = self._terms("assignment", sought, options[record])
            weight = self._weights[to, record]
            yield Edge(FIRST_SIGHTING + outcome, origin, seen, found + assigned, weight)

    def _unseen(
        self, origin: HiddenState, terms: tuple[int, ...] = (), to: HiddenState = GONE
    ) -> Iterator[Edge]:
        return (Edge(event, origin, to, terms) for event in (MISSED, NOT_LOOKED_FOR))

    def _state(self, stage: int, hidden_class: int, seen_before: int, previous: int) -> HiddenState:
        seen_before = seen_before if "seen_before" in self._used else 0
        previous = previous if "previous" in self._used else 0
        return HiddenState(stage, hidden_class, seen_before, previous)

    def _terms(self, rate: str, state: HiddenState, outcome: int) -> tuple[int, ...]:
        """The term of one of the outcomes that a rate has for an animal in this state."""
        design = self._designs[rate]
        variant = design.contexts.variant(state._asdict() | {"class": state.hidden_class})
        place = variant * len(design.outcomes.state) + design.outcomes.starts[state.stage] + outcome
        return (self._first_term[rate] + int(place),)
