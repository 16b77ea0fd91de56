"""A model's rates for particular animals, and random walks along its chain."""

from collections.abc import Mapping

import numpy as np

from estim.arrays import Bools, Floats, Ints, choose, distinct
from estim.data.histories import Histories
from estim.recapture.closed.chain import SessionChain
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


def chain_of(designs: Mapping[str, Design]) -> Chain:
    """Models whose rates use the same hidden variables share one chain."""
    setting = setting_of(designs)
    key = ("chain", *(tuple(design.contexts.hidden) for design in designs.values()))
    if key not in setting.shared:
        setting.shared[key] = (SessionChain if setting.records.kind.has_sessions else Chain)(
            designs
        )
    return setting.shared[key]


class EdgeChances:
    """The chance of each edge of a model's chain, for the animals in some histories. Those that
    share their rates have one `profile`."""

    def __init__(
        self, designs: Mapping[str, Design], coefficients: Floats, histories: Histories
    ) -> None:
        self.setting = setting = setting_of(designs)
        self.chain, self._intervals = chain_of(designs), setting.steps.lengths
        self._columns = [setting.steps.columns(design.rate) for design in designs.values()]
        self._contexts, self._values, self._known = [], [], []
        parts = np.split(coefficients, np.cumsum([design.size for design in designs.values()]))
        for design, part in zip(designs.values(), parts, strict=False):
            contexts = design.contexts
            if histories is not setting.histories:
                contexts = Contexts(setting, design.rate, design.needs, histories)
            link, known = design.link_at(contexts.frame)
            width = contexts.variants * len(design.outcomes.state)
            self._contexts.append(contexts)
            self._values.append(probabilities(link, part).reshape(-1, width))
            self._known.append(known.reshape(-1, width))
        profiles = [contexts.profile for contexts in self._contexts]
        self.profile, self._members = distinct(profiles, len(histories.counts))

    def chances(self, t: int) -> Floats:
        """By profile and edge, in one interval."""
        terms = self._terms(self._values, t)
        if self._intervals[t] != 1:
            lives_and_dies = terms[:, self.chain.terms_of("survival")]
            lives_and_dies[:, ::2] **= self._intervals[t]
            lives_and_dies[:, 1::2] = 1 - lives_and_dies[:, ::2]
        return terms[:, self.chain.factors].prod(axis=2) * self.chain.edges.weights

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
    ) -> Ints:
        """By animal and occasion, the edge that it took, or −1.

        An animal has the rates of one of the `rows`. Its row of `pattern` gives the event of its
        marking, and the occasions on which it is followed and is not looked for. On the others it
        can show the `events` that are true. It does not die before the occasion `survives_until`.
        """
        chain, profile = self.chain, self.profile[rows]
        states, marked = len(chain.states), chain.event >= chain.first_marking
        # An edge is offered by its origin and the circumstance, or by its marking.
        offer = chain.origin + states * _circumstance(chain.event)
        offer = np.where(marked, 3 * states + chain.event, np.where(events[chain.event], offer, -1))
        # A death can be reported whether or not anyone looks for the living.
        reported = np.flatnonzero(chain.event == FOUND_DEAD)
        edges = np.append(np.arange(len(offer)), reported)
        table = _padded(np.append(offer, offer[reported] + states), 3 * states + len(events))
        offered = np.append(edges, -1)[table]
        taken, state = np.full(pattern.shape, -1), np.zeros(len(rows), dtype=np.int64)
        chances = [np.pad(self.chances(t), [(0, 0), (0, 1)]) for t in range(len(self._intervals))]
        for occasion, wanted in enumerate(pattern.T):
            is_marking = wanted >= chain.first_marking
            # Marking has the rates of the interval that it starts, and the rest of that just ended.
            for active, t in ((is_marking, occasion), (~is_marking, occasion - 1)):
                animals = np.flatnonzero(active & (wanted != NO_EVENT))
                if not (animals.size and t < len(chances)):
                    continue
                kind = state[animals] + states * _circumstance(wanted[animals])
                edges = offered[np.where(is_marking[animals], 3 * states + wanted[animals], kind)]
                odds = chances[t][profile[animals, None], edges]
                if survives_until is not None:
                    spared = (occasion < survives_until[animals, None]) & (chain.to[edges] == 0)
                    odds = np.where(spared, 1e-9 * odds, odds)
                edge = edges[np.arange(len(edges)), choose(odds, rng.random(len(edges)))]
                taken[animals, occasion], state[animals] = edge, chain.to[edge]
        return taken

    def events(self, taken: Ints, pattern: Ints) -> Ints:
        """The events of a `walk`."""
        return np.where(taken >= 0, self.chain.event[taken], pattern)

    def _terms(self, by_rate: list[np.ndarray], t: int) -> Floats:
        rates = zip(by_rate, self._contexts, self._columns, strict=True)
        blocks = [rate[each.of(self._members, at[t]) // each.variants] for rate, each, at in rates]
        return np.hstack([*blocks, np.ones((len(self._members), 1))])


def _circumstance(events: Ints) -> Ints:
    """0 where animals are looked for, 1 where they are not, and 2 between closed sessions."""
    return (events == NOT_LOOKED_FOR) + 2 * (events == BETWEEN_SESSIONS)


def _padded(keys: Ints, count: int) -> Ints:
    """A row for each key from 0, with the positions that have it and then −1."""
    order = np.argsort(keys, kind="stable")[(keys < 0).sum() :]
    sizes = np.bincount(keys[order], minlength=count)
    table = np.full((count, sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = order
    return table
