"""Known fates and biographies, simulated from a fitted model.

The same animals enter at the same times, and are censored when they were. One that really died is
watched to the end of the study.
"""

from dataclasses import replace

import numpy as np

from estim.arrays import Floats, Ints, choose
from estim.data.biographies import CENSORED, DIED, Biographies
from estim.data.encounters import NEVER
from estim.data.histories import Histories
from estim.recapture.compiled.links import probabilities
from estim.recapture.likelihood import Model
from estim.recapture.model.contexts import Contexts

# Without dates, an animal that died is watched until this many years past the oldest age seen.
_YEARS_BEYOND = 10


def fitted_values(model: Model, coefficients: Floats, rate: str, histories: Histories) -> Floats:
    """By history, interval and outcome; NaN where the fit has no estimate."""
    design = model.designs[rate]
    contexts = design.contexts
    if histories is not design.setting.histories:
        contexts = Contexts(design.setting, design.rate, design.needs, histories)
    link, known = design.link_at(contexts.frame)
    values = np.where(known, probabilities(link, coefficients[model.parts[rate]]), np.nan)
    return values.reshape(len(contexts), -1)[contexts.index][contexts.profile]


def known_fates(
    model: Model, coefficients: Floats, rows: Ints, rng: np.random.Generator
) -> Histories:
    """An animal for each of the `rows` of the data."""
    setting, data = model.setting, model.setting.histories
    assert data.died is not None
    survival = fitted_values(model, coefficients, "survival", data)[..., ::2]
    moves = np.zeros((*survival.shape, survival.shape[2]))
    moves[..., setting.allowed] = np.nan_to_num(
        fitted_values(model, coefficients, "transition", data)
    )
    at_risk, occasion = setting.records.codes > 0, np.arange(data.occasions)
    after_death = (data.died[:, None] != NEVER) & (occasion > data.died[:, None])
    at_risk = (at_risk | (after_death & at_risk.any(axis=0)))[rows]
    state = setting.records.codes[rows, data.first[rows]].astype(np.int64) - 1
    codes, died = np.zeros(at_risk.shape, dtype=np.int8), np.full(len(rows), NEVER)
    for t, length in enumerate(setting.intervals):
        alive = survival[rows, t, state] ** length
        watched = at_risk[:, t] & (died == NEVER) & ~np.isnan(alive)
        codes[watched, t] = state[watched] + 1
        died[watched & (rng.random(len(rows)) > alive)] = t
        chances = moves[rows, t, state] + 1e-12 * setting.allowed[state]
        state = np.where(data.first[rows] <= t, choose(chances, rng.random(len(rows))), state)
    codes[:, -1] = (state + 1) * (at_risk[:, -1] & (died == NEVER))
    return replace(
        data,
        codes=codes,
        counts=np.ones(len(rows), dtype=np.int64),
        released=np.ones(len(rows), dtype=bool),
        states=setting.cycle.stages,
        labels=[f"animal {number}" for number in range(1, len(rows) + 1)],
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
        died=died,
    )


def biographies(
    model: Model, coefficients: Floats, animals: Ints, rng: np.random.Generator
) -> Histories:
    """A life for each of some `animals` of the data."""
    lives = _watched_to_the_end(model.setting.histories, animals)
    pieces, histories = lives.pieces, lives.histories()
    rows = np.arange(len(pieces.age))
    stage = (
        model.setting.records.translate(histories)[0][rows, histories.first].astype(np.int64) - 1
    )
    hazard = -np.log(
        fitted_values(model, coefficients, "survival", histories)[rows, histories.first, 2 * stage]
    )
    # A life ends in a death, or is censored where the fit has no hazard.
    with np.errstate(divide="ignore"):
        waiting = np.where(np.isnan(hazard), 0, rng.exponential(size=len(rows)) / np.abs(hazard))
    ends = np.flatnonzero(waiting < pieces.exposure)
    ends = ends[np.unique(lives.animal[pieces.spell[ends]], return_index=True)[1]]
    exit_age, end, last = lives.exit_age.copy(), lives.end.copy(), pieces.spell[ends]
    exit_age[last] = pieces.start[ends] + waiting[ends]
    end[last] = np.where(np.isnan(hazard[ends]), CENSORED, DIED)
    final = np.full(len(animals), len(end))
    final[lives.animal[last]] = last
    kept = np.flatnonzero(np.arange(len(end)) <= final[lives.animal])
    return lives.take(kept, exit_age=exit_age[kept], end=end[kept]).histories()


def _watched_to_the_end(data: Histories, animals: Ints) -> Biographies:
    real = data.biographies
    assert real is not None
    if real.born is None:
        horizon = np.full(len(real.end), real.exit_age.max() + _YEARS_BEYOND)
    else:
        horizon = (real.born + real.exit_age).max() - real.born
    # The spells are in the order of the animals.
    firsts = np.searchsorted(real.animal, np.arange(len(real.names) + 1))
    counts = np.diff(firsts)[animals]
    animal = np.arange(len(animals)).repeat(counts)
    spells = firsts[animals][animal] + np.arange(len(animal)) - np.searchsorted(animal, animal)
    return real.take(
        spells,
        animal=animal,
        names=[str(number + 1) for number in range(len(animals))],
        exit_age=np.where(real.died, horizon, real.exit_age)[spells],
        end=np.full(len(spells), CENSORED),
        disappeared=None,
    )
