"""A model's rates for particular animals, and random walks along its chain."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, choose, distinct
from estim.data.histories import Histories
from estim.recapture.compiled.links import probabilities
from estim.recapture.model.chain import (
    BETWEEN_SESSIONS,
    FOUND_DEAD,
    NO_EVENT,
    NOT_LOOKED_FOR,
    Chain,
)
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import Design, setting_of


class FittedRates(NamedTuple):
    """The `designs` of a model's rates, and `coefficients` for each of them in turn."""

    designs: Mapping[str, Design]
    coefficients: Floats

    def at(self, rate: str, histories: Histories) -> tuple[Contexts, Floats, Bools]:
        """The contexts that some histories meet; and as (contexts, outcomes), a rate's values and
        whether the design has an estimate of them."""
        design = self.designs[rate]
        sizes = [each.size for each in self.designs.values()]
        first = sum(sizes[: list(self.designs).index(rate)])
        contexts = design.contexts
        if histories is not design.setting.histories:
            contexts = Contexts(design.setting, design.rate, design.needs, histories)
        link, known = design.link_at(contexts.frame)
        values = probabilities(link, self.coefficients[first : first + design.size])
        return contexts, values.reshape(len(contexts), -1), known.reshape(len(contexts), -1)

    def by_history(self, rate: str, histories: Histories) -> Floats:
        """A rate as (histories, intervals, outcomes); NaN where there is no estimate."""
        contexts, values, known = self.at(rate, histories)
        return np.where(known, values, np.nan)[contexts.index][contexts.profile]


class EdgeChances:
    """The chance of each edge of a model's chain, for the animals in some histories. Those that
    share their rates have one `profile`."""

    def __init__(self, chain: Chain, rates: FittedRates, histories: Histories) -> None:
        self.chain, self.setting = chain, setting_of(rates.designs)
        self._intervals = self.setting.steps.lengths
        self._values, self._known, self._rows = [], [], []
        by_rate = {name: rates.at(name, histories) for name in rates.designs}
        profiles = [contexts.profile for contexts, _, _ in by_rate.values()]
        self.profile, members = distinct(profiles, len(histories.counts))
        for name, (contexts, values, known) in by_rate.items():
            design = rates.designs[name]
            # A rate's terms are its outcomes for every combination of its hidden variables.
            terms = contexts.variants * len(design.outcomes.state)
            self._values.append(values.reshape(-1, terms))
            self._known.append(known.reshape(-1, terms))
            columns = self.setting.steps.columns(design.rate)
            self._rows.append(contexts.of(members).T[columns] // contexts.variants)

    def chances(self, t: int) -> Floats:
        """By profile and edge, in one interval."""
        terms = self._terms(self._values, t)
        if self._intervals[t] != 1:
            lives_and_dies = terms[:, self.chain.terms_of("survival")]
            lives_and_dies[:, ::2] **= self._intervals[t]
            lives_and_dies[:, 1::2] = 1 - lives_and_dies[:, ::2]
        by_term = np.ascontiguousarray(terms.T)
        return by_term[self.chain.factors.T].prod(axis=0).T * self.chain.edges.weights

    def known(self, t: int) -> Bools:
        """By profile and term, whether the fit has a value in one interval."""
        return self._terms(self._known, t) > 0

    def walk(
        self,
        rows: Ints,
        pattern: Ints,
        events: Bools,
        rng: np.random.Generator,
        survives_until: Ints | None = None,
        tilt: Callable[[int, Ints, Ints, Ints], Floats] | None = None,
    ) -> Ints:
        """Random walks along the chain: the edge taken, as (animals, occasions), or −1.

        An animal has the rates of one of the `rows`. Its row of `pattern` gives the event of its
        marking, and the occasions on which it is in the study and is not looked for. On the others
        it can show the `events` that are true. It does not die before its `survives_until`.
        `tilt(occasion, animals, edges taken, edges offered)` gives factors on the latter's chances.
        """
        chain, profile, offered = self.chain, self.profile[rows], self._offered(events)
        taken, state = np.full(pattern.shape, -1), np.zeros(len(rows), dtype=np.int64)
        # The padding edge −1 has no chance.
        chances = [np.pad(self.chances(t), [(0, 0), (0, 1)]) for t in range(len(self._intervals))]
        for occasion, wanted in enumerate(pattern.T):
            is_marking = wanted >= chain.first_marking
            # Marking has the rates of the interval that it starts, and the rest of that just ended.
            for active, t in ((is_marking, occasion), (~is_marking, occasion - 1)):
                animals = np.flatnonzero(active & (wanted != NO_EVENT))
                if not (animals.size and t < len(chances)):
                    continue
                edges = offered[self._situation(state[animals], wanted[animals])]
                odds = chances[t][profile[animals, None], edges]
                if survives_until is not None:
                    spared = (occasion < survives_until[animals, None]) & (chain.to[edges] == 0)
                    odds = np.where(spared, 1e-9 * odds, odds)
                if tilt:
                    odds = odds * tilt(occasion, animals, taken[animals, :occasion], edges)
                edge = edges[np.arange(len(edges)), choose(odds, rng.random(len(edges)))]
                taken[animals, occasion], state[animals] = edge, chain.to[edge]
        return taken

    def events(self, taken: Ints, pattern: Ints) -> Ints:
        """The events of a `walk`."""
        return np.where(taken >= 0, self.chain.event[taken], pattern)

    def _situation(self, state: Ints, event: Ints) -> Ints:
        """A number for each set of edges among which chance decides. It is set by the hidden state
        and by whether animals are looked for, are not, or are between sessions; or by a marking."""
        states = len(self.chain.states)
        circumstance = np.select([event == NOT_LOOKED_FOR, event == BETWEEN_SESSIONS], [1, 2], 0)
        is_marking = event >= self.chain.first_marking
        return np.where(is_marking, 3 * states + event, circumstance * states + state)

    def _offered(self, events: Bools) -> Ints:
        """A row for each `_situation`, with its edges among those of some events, and then −1."""
        chain, states = self.chain, len(self.chain.states)
        possible = events[chain.event] | (chain.event >= chain.first_marking)
        situation = np.where(possible, self._situation(chain.origin, chain.event), -1)
        # A death can be reported whether or not anyone looks for the living.
        reported = np.flatnonzero(chain.event == FOUND_DEAD)
        situations = np.append(situation, situation[reported] + states)
        edges = np.concatenate([np.arange(len(situation)), reported, [-1]])
        return edges[_padded(situations, 3 * states + len(events))]

    def _terms(self, by_rate: list[np.ndarray], t: int) -> Floats:
        """As (profiles, terms) in one step, with a last term of 1."""
        pairs = zip(by_rate, self._rows, strict=True)
        blocks = [values.take(rows[t], axis=0) for values, rows in pairs]
        return np.hstack([*blocks, np.ones((len(blocks[0]), 1))])


def _padded(keys: Ints, count: int) -> Ints:
    """A row for each key from 0, with the positions that have it and then −1."""
    order = np.argsort(keys, kind="stable")[(keys < 0).sum() :]
    sizes = np.bincount(keys[order], minlength=count)
    table = np.full((count, sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = order
    return table
