"""A model's rates for particular animals, and capture histories simulated from any rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.first_states import NOT_RECORDED
from estim.data.histories import NOT_SAMPLED, NOT_SEEN, Histories
from estim.recapture.compiled.links import probabilities
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.likelihood import Model
from estim.recapture.model.rates import Rate
from estim.recapture.model.setting import Setting


class Schedule:
    """The fitted rates of the animals in some histories. Methods take an interval, and the row
    and the state of each animal."""

    def __init__(self, model: Model, coefficients: Floats, histories: Histories) -> None:
        self.setting = setting = model.setting
        self._watched = (histories.codes[:, 1:] != NOT_SAMPLED) & ~setting.unsampled
        self._intervals = np.diff(histories.times)
        self._contexts, self._values, self._known = {}, {}, {}
        for name, design in model.designs.items():
            contexts = design.contexts
            if histories is not setting.histories:
                contexts = Contexts(setting, design.rate, design.needs, histories)
            link, known = design.link_at(contexts.frame)
            values = probabilities(link, coefficients[model.parts[name]])
            self._contexts[name] = contexts
            # A last column of zeros is the probability of whatever cannot happen.
            self._values[name] = np.pad(values.reshape(len(contexts), -1), [(0, 0), (0, 1)])
            self._known[name] = np.logical_and.reduceat(
                known.reshape(len(contexts), -1), design.outcomes.starts[:-1], axis=1
            )
        self._moves = np.full(setting.allowed.shape, -1)
        self._moves[setting.allowed] = np.arange(setting.allowed.sum())

    def event(self, rate: str, t: int, rows: Ints, states: Ints) -> Floats:
        """The value of a rate with the logit link, whose event is each state's first outcome."""
        return self._look_up(rate, t, rows, 2 * states)

    def survival(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.event("survival", t, rows, states) ** self._intervals[t]

    def moves(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the destination."""
        return self._look_up("transition", t, rows[..., None], self._moves[states])

    def resighting(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.event("resighting", t, rows, states) * self._watched[rows, t]

    def records(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the record that a sighting gets: recognised, and then each code."""
        weights, outcomes = self.setting.sighting_chances()
        assigned = self._look_up("assignment", t, rows[..., None], outcomes[states])
        return weights[states] * np.where(outcomes[states] < 0, 1, assigned)

    def known(self, rate: Rate, t: int, rows: Ints, states: Ints) -> Bools:
        """Whether the fit has a value for a rate, or needs none."""
        known = self._known[rate.name][self._contexts[rate.name].of(rows, t), states]
        return known | ~self._watched[rows, t] if rate.at_sighting else known

    def _look_up(self, rate: str, t: int, rows: Ints, outcomes: Ints) -> Floats:
        return self._values[rate][self._contexts[rate].of(rows, t), outcomes]


_SIMULATED = ("These histories are simulated.",)


class Rates(Protocol):
    def survival(self, t: int, rows: Ints, states: Ints) -> Floats: ...
    def moves(self, t: int, rows: Ints, states: Ints) -> Floats: ...
    def resighting(self, t: int, rows: Ints, states: Ints) -> Floats: ...


@dataclass
class _SameForAll:
    alive: Floats
    transition: Floats
    seen: Floats

    def survival(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.alive[t, states]

    def moves(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.transition[t, states]

    def resighting(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.seen[t, states]


def simulate_histories(
    states: Sequence[str],
    *,
    marked: ArrayLike,
    survival: ArrayLike,
    transition: ArrayLike,
    resighting: ArrayLike,
    first_occasion: int = 1,
    seed: int,
) -> Histories:
    """Mark animals and follow them: each survives by its state, moves, and may then be seen.

    `marked` gives the newly marked animals by (occasion, state). `survival` and `resighting` are
    by (interval, state) and `transition` by (interval, from, to); a constant rate can leave out
    the first axis. Resighting belongs to the end of its interval.
    """
    numbers = np.asarray(marked)
    occasions, size = numbers.shape
    by_state = (occasions - 1, size)
    alive, seen = (np.broadcast_to(np.asarray(rate), by_state) for rate in (survival, resighting))
    rates = _SameForAll(alive, np.broadcast_to(np.asarray(transition), (*by_state, size)), seen)
    first, state = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), size)
    animals = len(first)
    codes = _follow(rates, np.arange(animals), first, state, occasions, np.random.default_rng(seed))
    return Histories(
        codes=codes.astype(np.int8),
        counts=np.ones(animals, dtype=np.int64),
        released=np.ones(animals, dtype=bool),
        states=tuple(states),
        times=first_occasion + np.arange(occasions, dtype=float),
        labels=[f"animal {number}" for number in range(1, animals + 1)],
        source="simulated histories",
        notes=_SIMULATED,
    )


def simulate_study(
    model: Model, coefficients: Floats, rng: np.random.Generator, scale: float = 1
) -> Histories:
    """Repeat a study under a model's coefficients, with `scale` times the animals.

    The same animals are marked, with the same groups, covariates and occasions not sampled.
    A recaptured animal is lost with the frequency observed on that occasion.
    """
    setting = model.setting
    data, records, size = setting.histories, setting.records, len(setting.cycle.stages)
    schedule = Schedule(model, coefficients, data)
    placed = (records.codes > 0).any(axis=1)
    counts = data.counts * placed * scale
    if scale % 1:
        counts = counts + rng.random(len(counts))
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    first = (records.codes > 0).argmax(axis=1)[rows]
    state = _choose(records.weights[records.codes[rows, first] - 1], rng.random(len(rows)))
    codes = _follow(schedule, rows, first, state, data.occasions, rng)

    if NOT_RECORDED in records.outcomes:
        codes[codes > 0] = len(records.outcomes)
    elif len(records.outcomes) > size:
        _hide_states(schedule, rows, first, codes, rng)

    # Up to its first sighting that counts, each history stays as it was.
    occasion, original = np.arange(data.occasions), data.codes[rows]
    positions = [records.outcomes.index(state) + 1 for state in data.states]
    as_outcome = np.array([NOT_SEEN, *positions, NOT_SAMPLED])
    codes = np.where(occasion <= first[:, None], as_outcome[original], codes)
    lost_at = _losses(setting, rows, first, codes, rng)
    codes[occasion > lost_at[:, None]] = NOT_SEEN
    codes[original == NOT_SAMPLED] = NOT_SAMPLED

    numbered = enumerate(records.outcomes, 1)
    names = [name for code, name in numbered if name in data.states or code in codes]
    recode = [names.index(name) + 1 if name in names else 0 for name in records.outcomes]
    return Histories(
        codes=np.array([NOT_SEEN, *recode, NOT_SAMPLED], dtype=np.int8)[codes],
        counts=np.ones(len(rows), dtype=np.int64),
        released=lost_at == data.occasions,
        states=tuple(names),
        times=data.times,
        first_month=data.first_month,
        first_day=data.first_day,
        labels=[f"animal {number}" for number in range(1, len(rows) + 1)],
        source=f"simulated from a fit to {data.source}",
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
        notes=_SIMULATED,
    )


def _follow(
    rates: Rates, rows: Ints, first: Ints, state: Ints, occasions: int, rng: np.random.Generator
) -> Ints:
    """The state, counted from 1, in which each animal is seen on each occasion."""
    codes = np.zeros((len(rows), occasions), dtype=np.int64)
    codes[np.arange(len(rows)), first] = state + 1
    living = np.ones(len(rows), dtype=bool)
    for t in range(occasions - 1):
        dies, moves, shows = rng.random((3, len(rows)))
        living &= (first > t) | (dies < rates.survival(t, rows, state))
        active = living & (first <= t)
        state = np.where(active, _choose(rates.moves(t, rows, state), moves), state)
        seen = active & (shows < rates.resighting(t, rows, state))
        codes[seen, t + 1] = state[seen] + 1
    return codes


def _hide_states(
    schedule: Schedule, rows: Ints, first: Ints, codes: Ints, rng: np.random.Generator
) -> None:
    """Replace the states of some resightings in `codes` by uncertain codes."""
    records, size = schedule.setting.records, len(schedule.setting.cycle.stages)
    given, estimated = _given_codes(schedule.setting), np.append(True, records.estimated[size:])
    for t in range(codes.shape[1] - 1):
        seen = np.flatnonzero((codes[:, t + 1] > 0) & (first <= t))
        states = codes[seen, t + 1] - 1
        chances = schedule.records(t, rows[seen], states) * estimated
        chances = chances * (1 - given[states].sum(axis=1, keepdims=True)) + given[states]
        record = _choose(chances, rng.random(len(seen)))
        codes[seen, t + 1] = np.where(record > 0, size + record, states + 1)


def _choose(chances: Floats, uniform: Floats) -> Ints:
    cumulative = list(accumulate(chances.T))
    return np.sum(uniform * cumulative[-1] >= cumulative, axis=0)


def _given_codes(setting: Setting) -> Floats:
    """By state and record, the chance that a resighting gets a code whose probabilities were given.

    The model does not say how often that happens. So it happens as often as in the data, and to
    each state in proportion to its assignment probability.
    """
    records, size = setting.records, len(setting.cycle.stages)
    again = (records.codes > 0) & ((records.codes > 0).cumsum(axis=1) > 1)
    row, occasion = np.nonzero(again)
    sightings = np.bincount(
        records.codes[row, occasion] - 1, setting.histories.counts[row], len(records.outcomes)
    )
    weights, known, coded = records.weights[size:], sightings[:size], sightings[size:]
    chances = np.zeros(weights.shape)
    by_state = known + coded @ (weights / weights.sum(axis=1, keepdims=True))
    for _ in range(50):
        chances = weights * (coded / np.maximum(weights @ by_state, 1e-300))[:, None]
        by_state = known + by_state * chances.sum(axis=0)
    chances *= ~records.estimated[size:, None]
    return np.pad((chances / np.maximum(chances.sum(axis=0), 1)).T, [(0, 0), (1, 0)])


def _losses(
    setting: Setting, rows: Ints, first: Ints, codes: Ints, rng: np.random.Generator
) -> Ints:
    """The occasion on which each animal is lost, or the number of occasions if it never is."""
    data, seen = setting.histories, setting.records.codes > 0
    occasion = np.arange(data.occasions)
    last = last_true(seen)
    again = seen & (seen.cumsum(axis=1) > 1)
    removed = (occasion == last[:, None]) & ~data.released[:, None]
    chance = data.counts @ (removed & again) / np.maximum(data.counts @ again, 1)
    lost = (codes > 0) & (occasion > first[:, None]) & (rng.random(codes.shape) < chance)
    lost |= (removed & ~again)[rows]
    return np.where(lost.any(axis=1), lost.argmax(axis=1), data.occasions)
