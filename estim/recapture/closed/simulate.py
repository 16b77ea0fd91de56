"""Closed sessions, simulated from a fitted model.

The same animals are first caught in the same sessions. None is lost on capture.
"""

from dataclasses import replace

import numpy as np

from estim.arrays import Floats, Ints
from estim.data.encounters import NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.messages import InputError
from estim.recapture.closed.chain import SessionChain
from estim.recapture.closed.counts import walk
from estim.recapture.likelihood import Model
from estim.recapture.model.chain import FIRST_SIGHTING
from estim.recapture.model.edge_chances import EdgeChances

_MOST_ROUNDS, _FEWEST_WALKS = 200, 500


def sessions(model: Model, coefficients: Floats, rows: Ints, rng: np.random.Generator) -> Histories:
    """An animal for each of the `rows` of the data."""
    setting, data = model.setting, model.setting.histories
    events = _caught_walks(EdgeChances(model.designs, coefficients, data), rows, rng)
    shown = events[:, 1:][:, ~setting.steps.is_between]
    records = np.where(data.sessions.records[rows] == NOT_SAMPLED, NOT_SAMPLED, NOT_SEEN)
    records = np.where(shown >= FIRST_SIGHTING, shown - FIRST_SIGHTING + 1, records)
    return replace(
        data,
        codes=data.sessions.pooled(records),
        secondary=data.secondary and data.secondary._replace(records=records.clip(max=1)),
        counts=np.ones(len(rows), dtype=np.int64),
        released=np.ones(len(rows), dtype=bool),
        states=setting.cycle.stages,
        labels=[f"animal {number}" for number in range(1, len(rows) + 1)],
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
    )


def _caught_walks(schedule: EdgeChances, rows: Ints, rng: np.random.Generator) -> Ints:
    """Each animal walks again until it is caught in its first session."""
    chain, data, codes = schedule.chain, schedule.setting.histories, schedule.setting.records.codes
    assert isinstance(chain, SessionChain)
    pattern = chain.events_of(replace(data, released=np.ones_like(data.released)), codes)
    searches, events, waiting = chain.searches_of(data, codes), pattern[rows], np.arange(len(rows))
    for _ in range(_MOST_ROUNDS):
        tries = waiting.repeat(-(-max(len(rows), _FEWEST_WALKS) // len(waiting)))
        walks, caught = walk(
            schedule, rows[tries], pattern[rows[tries]], searches[rows[tries]], rng
        )
        events[tries[caught]] = walks[caught]
        if not len(waiting := np.setdiff1d(waiting, tries[caught])):
            return np.where(events >= chain.first_marking, 0, events)
    raise InputError("Under these rates some animals are almost never caught. Simplify the model.")
