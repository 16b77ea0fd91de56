"""Capture histories, simulated from given rates or from a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estim.arrays import Floats, Ints, choose, last_true
from estim.data.encounters import NEVER, NOT_RECORDED, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.recapture import simulate_fates
from estim.recapture.closed.simulate import sessions
from estim.recapture.likelihood import Model
from estim.recapture.model.chain import FIRST_SIGHTING, FOUND_DEAD
from estim.recapture.model.edge_chances import EdgeChances
from estim.recapture.model.model_data import ModelData

_SIMULATED = ("These histories are simulated.",)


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
    moves = np.broadcast_to(np.asarray(transition), (*by_state, size))
    first, state = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), size)
    animals, rng = len(first), np.random.default_rng(seed)
    codes, living = np.zeros((animals, occasions), dtype=np.int64), np.ones(animals, dtype=bool)
    codes[np.arange(animals), first] = state + 1
    for t in range(occasions - 1):
        dies, goes, shows = rng.random((3, animals))
        living &= (first > t) | (dies < alive[t, state])
        active = living & (first <= t)
        state = np.where(active, choose(moves[t, state], goes), state)
        found = active & (shows < seen[t, state])
        codes[found, t + 1] = state[found] + 1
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
    data, records = setting.histories, setting.records
    counts = data.counts * (records.codes > 0).any(axis=1) * scale
    if data.biographies:
        counts = np.full(len(data.biographies.names), scale)
    if scale % 1:
        counts = counts + rng.random(len(counts))
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    described: dict[str, Any] = {
        "source": f"simulated from a fit to {data.source}",
        "notes": _SIMULATED,
    }
    if data.about.followed:
        simulate = simulate_fates.biographies if data.biographies else simulate_fates.known_fates
        return replace(simulate(model, coefficients, rows, rng), births=None, **described)
    if data.about.has_sessions:
        return replace(sessions(model, coefficients, rows, rng), births=None, **described)
    first = (records.codes > 0).argmax(axis=1)[rows]
    codes, died = _encounters(EdgeChances(model.designs, coefficients, data), rows, rng)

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
        kind=data.kind,
        died=None if data.died is None else np.where(lost_at == data.occasions, died, NEVER),
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
        **described,
    )


def _encounters(schedule: EdgeChances, rows: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """By animal and occasion, the outcome of any resighting, counted from 1; and the interval in
    which each animal was found dead."""
    setting, chain = schedule.setting, schedule.chain
    records, size = setting.records, len(setting.cycle.stages)
    # No animal is lost yet, and codes whose probabilities were given are handed out afterwards.
    every_animal = replace(
        setting.histories, released=np.ones(len(records.codes), dtype=bool), died=None
    )
    pattern = chain.events_of(every_animal, records.codes)[rows]
    events = np.ones(len(chain.edges.firsts) - 1, dtype=bool)
    events[FIRST_SIGHTING + size : chain.first_marking] = records.estimated[size:]
    taken = schedule.walk(rows, pattern, events, rng)
    shown = schedule.events(taken, pattern)
    codes, died = shown - FIRST_SIGHTING + 1, (shown == FOUND_DEAD).argmax(axis=1) - 1
    codes[(codes < 0) | (codes > len(records.outcomes))] = NOT_SEEN
    seen = codes > 0
    if NOT_RECORDED in records.outcomes:
        codes[seen] = len(records.outcomes)
    elif not records.estimated[size:].all():
        chances = _given_codes(setting)[chain.stage[chain.to[taken[seen]]]]
        chances[:, 0] = 1 - chances.sum(axis=1)
        record = choose(chances, rng.random(len(chances)))
        codes[seen] = np.where(record > 0, size + record, codes[seen])
    return codes, died


def _given_codes(setting: ModelData) -> Floats:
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
    setting: ModelData, rows: Ints, first: Ints, codes: Ints, rng: np.random.Generator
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
