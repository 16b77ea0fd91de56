"""The Arnason–Schwarz likelihood: the quick path, for models with nothing hidden but the stage.

Animals that share their rates form a group. Each group's rates are looked up, `segments` turns
them into its likelihood, and the derivatives that come back are added to those by the link.
"""

from functools import partial
from typing import NamedTuple

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner
from estim.lanes import LaneArray, Lanes, if_above, zeros
from estim.recapture.compiled.links import over_interval
from estim.recapture.compiled.segments import (
    ALIVE,
    DEAD,
    FIRST_CODE,
    MISSED,
    RECOGNISED,
    Chances,
    Moves,
    Releases,
    UncertainSegments,
    fill_never,
    loglik_of_releases,
    loglik_of_uncertain,
    reverse_never,
)


class Blocks(NamedTuple):
    """For each rate, where its options start in the link, by group and interval."""

    survival: Ints
    transition: Ints
    resighting: Ints
    assignment: Ints


class Codes(NamedTuple):
    """A sighting in state s is given record k (recognised, and then each uncertain code) with
    `weights[s, k]`, times the assignment `options[s, k]` unless it is −1."""

    weights: Floats
    options: Ints


class ArnasonSchwarz(NamedTuple):
    """A sighting has one of so many `records`. Without `codes` or `runs`, the loops for those are
    not compiled."""

    blocks: Blocks
    begin: Ints
    watched: Bools
    intervals: Floats
    moves: Moves
    records: int
    codes: Codes | None
    releases: Releases
    runs: UncertainSegments | None


class Scratch(NamedTuple):
    chances: Chances
    d_chances: Chances
    passes: LaneArray


def make_scratch(model: ArnasonSchwarz) -> Scratch:
    steps, states = len(model.intervals), len(model.moves.firsts) - 1
    return Scratch(_make_chances(model), _make_chances(model), zeros(4, steps + 1, states))


@partial(inner, allocates=True)
def _make_chances(model: ArnasonSchwarz) -> Chances:
    steps, states, moves = len(model.intervals), len(model.moves.firsts) - 1, len(model.moves.to)
    rates = zeros(steps, states, RECOGNISED + model.records)
    return Chances(rates, zeros(steps, moves), zeros(steps, moves), zeros(steps + 1, states))


def log_likelihood(
    model: ArnasonSchwarz,
    scratch: Scratch,
    counts: LaneArray,
    cells: LaneArray,
    values: LaneArray,
    d_values: LaneArray,
) -> Lanes:
    """Leaves the log probability of each counted cell in `cells`, and adds to `d_values`."""
    (chances, d_chances, passes), moves, total = scratch, model.moves, 0.0
    for group in range(len(model.begin)):
        _look_up_rates(model, group, values, chances, d_chances)
        _look_up_codes(model, model.codes, group, values, chances, d_chances)
        fill_never(model.begin[group], moves, chances)
        total += loglik_of_releases(
            group, model.releases, moves, counts, cells, chances, d_chances, passes
        )
        total += loglik_of_uncertain(
            group, model.runs, moves, counts, cells, chances, d_chances, passes
        )
        reverse_never(model.begin[group], moves, chances, d_chances)
        _reverse_codes(model, model.codes, group, values, d_values, d_chances)
        _reverse_look_up(model, group, values, d_values, chances, d_chances)
    return total


@inner
def _look_up_rates(
    model: ArnasonSchwarz, group: int, values: LaneArray, chances: Chances, d_chances: Chances
) -> None:
    """Fill in one group's rates as if every state were recognised, and clear their derivatives."""
    rates, blocks = chances.rates, model.blocks
    for t in range(model.begin[group], len(rates)):
        for s in range(rates.shape[1]):
            at = blocks.survival[group, t] + 2 * s
            alive, dead = values[at], values[at + 1]
            if model.intervals[t] != 1.0:
                alive, dead = over_interval(model.intervals[t], alive, dead)
            rates[t, s, ALIVE], rates[t, s, DEAD] = alive, dead
            at, watched = blocks.resighting[group, t] + 2 * s, model.watched[group, t]
            rates[t, s, MISSED] = values[at + 1] if watched else 1.0
            rates[t, s, RECOGNISED] = values[at] if watched else 0.0
            for k in range(FIRST_CODE):
                d_chances.rates[t, s, k] = 0.0
            d_chances.never[t, s] = 0.0
        at = blocks.transition[group, t]
        for m in range(len(model.moves.to)):
            chances.step[t, m] = rates[t, model.moves.origin[m], ALIVE] * values[at + m]
            d_chances.step[t, m], d_chances.unseen[t, m] = 0.0, 0.0


@inner
def _look_up_codes(
    model: ArnasonSchwarz,
    codes: Codes | None,
    group: int,
    values: LaneArray,
    chances: Chances,
    d_chances: Chances,
) -> None:
    """Share each chance of a sighting among the records."""
    if codes is None:
        return
    rates, (weights, options) = chances.rates, codes
    for t in range(model.begin[group], len(rates)):
        for s in range(len(weights)):
            seen = rates[t, s, RECOGNISED]
            for k in range(model.records):
                chance = seen * weights[s, k]
                if options[s, k] >= 0:
                    chance *= values[model.blocks.assignment[group, t] + options[s, k]]
                rates[t, s, RECOGNISED + k], d_chances.rates[t, s, RECOGNISED + k] = chance, 0.0


@inner
def _reverse_codes(
    model: ArnasonSchwarz,
    codes: Codes | None,
    group: int,
    values: LaneArray,
    d_values: LaneArray,
    d_chances: Chances,
) -> None:
    """Pass the derivatives by the records on to the assignments, and to the chance of a sighting,
    whose derivative is left in place of that by `RECOGNISED`."""
    if codes is None:
        return
    d_rates, blocks, (weights, options) = d_chances.rates, model.blocks, codes
    for t in range(model.begin[group], len(d_rates)):
        for s in range(len(weights) if model.watched[group, t] else 0):
            seen, d_seen = values[blocks.resighting[group, t] + 2 * s], 0.0
            for k in range(model.records):
                slope = d_rates[t, s, RECOGNISED + k] * weights[s, k]
                if options[s, k] >= 0:
                    option = blocks.assignment[group, t] + options[s, k]
                    d_values[option] += slope * seen
                    slope *= values[option]
                d_seen += slope
            d_rates[t, s, RECOGNISED] = d_seen


@inner
def _reverse_look_up(
    model: ArnasonSchwarz,
    group: int,
    values: LaneArray,
    d_values: LaneArray,
    chances: Chances,
    d_chances: Chances,
) -> None:
    """Add the derivatives by one group's rates to those by the link's options."""
    rates, d_rates, blocks = chances.rates, d_chances.rates, model.blocks
    for t in range(model.begin[group], len(rates)):
        at = blocks.transition[group, t]
        for m in range(len(model.moves.to)):
            d_values[at + m] += d_chances.step[t, m] * rates[t, model.moves.origin[m], ALIVE]
            d_rates[t, model.moves.origin[m], ALIVE] += d_chances.step[t, m] * values[at + m]
        for s in range(rates.shape[1]):
            at, power = blocks.survival[group, t] + 2 * s, 1.0
            if model.intervals[t] != 1.0:
                power = model.intervals[t] * rates[t, s, ALIVE] / values[at]
                power = if_above(values[at], 0.0, power, 1.0)
            d_values[at] += power * d_rates[t, s, ALIVE]
            d_values[at + 1] += power * d_rates[t, s, DEAD]
            if model.watched[group, t]:
                at = blocks.resighting[group, t] + 2 * s
                d_values[at] += d_rates[t, s, RECOGNISED]
                d_values[at + 1] += d_rates[t, s, MISSED]
