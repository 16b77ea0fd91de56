"""The Arnason–Schwarz likelihood: the quick path, for models with nothing hidden but the stage.

Animals that share their rates form a group. Each group's rates are looked up, `segments` turns
them into its likelihood, and the derivatives that come back are added to those by the link.
"""

from functools import partial
from typing import NamedTuple

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner
from estim.lanes import (
    LaneArray,
    Lanes,
    if_above,
    zeros,
)
from estim.recapture.compiled.links import over_interval
from estim.recapture.compiled.segments import (
    ALIVE,
    DEAD,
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


class ArnasonSchwarz(NamedTuple):
    """A sighting in state s is given record k (recognised, and then each code) with
    `weights[s, k]`, times the assignment `options[s, k]` unless it is −1."""

    blocks: Blocks
    begin: Ints
    watched: Bools
    intervals: Floats
    moves: Moves
    weights: Floats
    options: Ints
    releases: Releases
    runs: UncertainSegments | None


class Scratch(NamedTuple):
    chances: Chances
    d_chances: Chances
    passes: LaneArray


def make_scratch(model: ArnasonSchwarz) -> Scratch:
    steps, states = len(model.intervals), len(model.weights)
    return Scratch(_make_chances(model), _make_chances(model), zeros(4, steps + 1, states))


@partial(inner, allocates=True)
def _make_chances(model: ArnasonSchwarz) -> Chances:
    steps, (states, records), moves = len(model.intervals), model.weights.shape, len(model.moves.to)
    rates = zeros(steps, states, RECOGNISED + records)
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
        fill_never(model.begin[group], moves, chances)
        total += loglik_of_releases(
            group, model.releases, moves, counts, cells, chances, d_chances, passes
        )
        total += loglik_of_uncertain(
            group, model.runs, moves, counts, cells, chances, d_chances, passes
        )
        reverse_never(model.begin[group], moves, chances, d_chances)
        _reverse_look_up(model, group, values, d_values, chances, d_chances)
    return total


@inner
def _look_up_rates(
    model: ArnasonSchwarz, group: int, values: LaneArray, chances: Chances, d_chances: Chances
) -> None:
    """Fill in one group's rates, and clear their derivatives."""
    rates, blocks, weights, options = chances.rates, model.blocks, model.weights, model.options
    for t in range(model.begin[group], len(rates)):
        for s in range(len(weights)):
            at = blocks.survival[group, t] + 2 * s
            alive, dead = values[at], values[at + 1]
            if model.intervals[t] != 1.0:
                alive, dead = over_interval(model.intervals[t], alive, dead)
            rates[t, s, ALIVE], rates[t, s, DEAD] = alive, dead
            at, watched = blocks.resighting[group, t] + 2 * s, model.watched[group, t]
            rates[t, s, MISSED] = values[at + 1] if watched else 1.0
            for k in range(weights.shape[1]):
                rates[t, s, RECOGNISED + k] = values[at] * (weights[s, k] * watched)
                if options[s, k] >= 0:
                    option = blocks.assignment[group, t] + options[s, k]
                    rates[t, s, RECOGNISED + k] *= values[option]
            for k in range(rates.shape[2]):
                d_chances.rates[t, s, k] = 0.0
            d_chances.never[t, s] = 0.0
        at = blocks.transition[group, t]
        for m in range(len(model.moves.to)):
            chances.step[t, m] = rates[t, model.moves.origin[m], ALIVE] * values[at + m]
            d_chances.step[t, m], d_chances.unseen[t, m] = 0.0, 0.0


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
    rates, blocks, weights, options = chances.rates, model.blocks, model.weights, model.options
    d_rates = d_chances.rates
    for t in range(model.begin[group], len(rates)):
        at = blocks.transition[group, t]
        for m in range(len(model.moves.to)):
            d_values[at + m] += d_chances.step[t, m] * rates[t, model.moves.origin[m], ALIVE]
            d_rates[t, model.moves.origin[m], ALIVE] += d_chances.step[t, m] * values[at + m]
        for s in range(len(weights)):
            at, power = blocks.survival[group, t] + 2 * s, 1.0
            if model.intervals[t] != 1.0:
                power = model.intervals[t] * rates[t, s, ALIVE] / values[at]
                power = if_above(values[at], 0.0, power, 1.0)
            d_values[at] += power * d_rates[t, s, ALIVE]
            d_values[at + 1] += power * d_rates[t, s, DEAD]
            if not model.watched[group, t]:
                continue
            at = blocks.resighting[group, t] + 2 * s
            d_values[at + 1] += d_rates[t, s, MISSED]
            for k in range(weights.shape[1]):
                slope = d_rates[t, s, RECOGNISED + k] * weights[s, k]
                if options[s, k] >= 0:
                    option = blocks.assignment[group, t] + options[s, k]
                    d_values[option] += slope * values[at]
                    slope *= values[option]
                d_values[at] += slope
