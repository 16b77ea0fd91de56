"""The likelihood of Arnason (1973) and Schwarz et al. (1993), where only the stage is hidden.

A sighting in a known state cuts a history into segments, so the data enter only as counts of
"released at t in r, next seen at u in s, or never". For T intervals and S states that costs at most
T²S³, whatever the number of animals. A segment that holds sightings in uncertain states, a *run*,
needs its own forward pass. Animals that share their rates form a *group*.

Derivatives come from reverse-mode differentiation, written out: `d_x` is that of the log-likelihood
by `x`. Each `_loglik_` function leaves the log probability of a counted cell in `cells`, adds to
`d_chances`, and returns its part of the log-likelihood. A count is 0 in all lanes or in none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Floats, Ints
from estim.kernels import borrowing, inner
from estim.lanes import LaneArray, Lanes, if_above, lane, least, log, zeros
from estim.recapture.compiled.hidden_markov import RESCALE_BELOW, divisor, log_derivative
from estim.recapture.compiled.links import over_interval

# The last axis of `Chances.rates`. The uncertain codes follow from FIRST_CODE on.
ALIVE, DEAD, MISSED, RECOGNISED, FIRST_CODE = range(5)


class Moves(NamedTuple):
    """The allowed moves, sorted by origin, with each origin's first in `firsts`. `arrivals` lists
    them by destination, with each one's first in `first_arrivals`. They are unsigned, so that
    indexing by them needs no test for a count from the end."""

    origin: NDArray[np.uint64]
    to: NDArray[np.uint64]
    firsts: NDArray[np.uint64]
    arrivals: NDArray[np.uint64]
    first_arrivals: NDArray[np.uint64]


class Releases(NamedTuple):
    """Sorted by group, with each group's first in `by_group`. A release owns the cells from
    `cells[release]` on, in the order of their `gaps`. The animals of a cell are next seen after its
    gap and in its `destinations`, or never again if the gap is 0."""

    by_group: Ints
    time: Ints
    state: Ints
    cells: Ints
    gaps: Ints
    destinations: Ints


class UncertainSegments(NamedTuple):
    """Sorted by group. A run weighs the states by `head` at its first sighting, meets the
    `records` from `offsets[run]` on, and weighs the states by `tail` at its last sighting.
    If it `vanishes`, it is then released and never seen again."""

    by_group: Ints
    time: Ints
    head: Floats
    offsets: Ints
    records: Ints
    tail: Floats
    vanishes: Ints


class Chances(NamedTuple):
    """One group's probabilities by interval, or the derivatives of its log-likelihood by them.

    `rates` is (T, S, outcomes). `step` (T, moves) is "survive and make this move", `unseen`
    (T, moves) is "do that and be missed", and `never` (T + 1, S) is "not be seen again".
    """

    rates: LaneArray
    step: LaneArray
    unseen: LaneArray
    never: LaneArray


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
    """A model's structure. `begin` is each group's first interval, and `watched` (groups, T) says
    whether field work ended an interval. A sighting has one of so many `records`. Without `codes`
    or `runs`, the loops for those are not compiled."""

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


@inner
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
    chances, d_chances, passes = scratch
    moves, total = model.moves, 0.0
    for group in range(len(model.begin)):
        _look_up_rates(model, group, values, chances, d_chances)
        _look_up_codes(model, model.codes, group, values, chances, d_chances)
        _fill_never(model.begin[group], moves, chances)
        total += _loglik_of_releases(
            group, model.releases, moves, counts, cells, chances, d_chances, passes
        )
        total += _loglik_of_uncertain(
            group, model.runs, moves, counts, cells, chances, d_chances, passes
        )
        _reverse_never(model.begin[group], moves, chances, d_chances)
        _reverse_codes(model, model.codes, group, values, d_values, d_chances)
        _reverse_look_up(model, group, values, d_values, chances, d_chances)
    return total


@borrowing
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


@borrowing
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


@borrowing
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
        if not model.watched[group, t]:
            continue
        for s in range(len(weights)):
            seen, d_seen = values[blocks.resighting[group, t] + 2 * s], 0.0
            for k in range(model.records):
                slope = d_rates[t, s, RECOGNISED + k] * weights[s, k]
                if options[s, k] >= 0:
                    option = blocks.assignment[group, t] + options[s, k]
                    d_values[option] += slope * seen
                    slope *= values[option]
                d_seen += slope
            d_rates[t, s, RECOGNISED] = d_seen


@borrowing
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


@borrowing
def _fill_never(begin: int, moves: Moves, chances: Chances) -> None:
    """Fill in Cormack's χ by recursion, since 1 less the recaptures loses digits when small."""
    rates, step, unseen, never = chances
    steps, states = rates.shape[:2]
    for s in range(states):
        never[steps, s] = 1.0
    for t in range(steps - 1, begin - 1, -1):
        for r in range(states):
            chance = rates[t, r, DEAD]
            for m in range(moves.firsts[r], moves.firsts[r + 1]):
                unseen[t, m] = step[t, m] * rates[t, moves.to[m], MISSED]
                chance += unseen[t, m] * never[t + 1, moves.to[m]]
            never[t, r] = chance


@borrowing
def _reverse_never(begin: int, moves: Moves, chances: Chances, d_chances: Chances) -> None:
    """Pass the derivatives by `never` and by `unseen` on to the rates."""
    rates, step, unseen, never = chances
    d_rates, d_step, d_unseen, d_never = d_chances
    for t in range(begin, len(rates)):
        for r in range(rates.shape[1]):
            d_chance = d_never[t, r]
            d_rates[t, r, DEAD] += d_chance
            for m in range(moves.firsts[r], moves.firsts[r + 1]):
                s = moves.to[m]
                slope = d_unseen[t, m] + d_chance * never[t + 1, s]
                d_step[t, m] += slope * rates[t, s, MISSED]
                d_rates[t, s, MISSED] += slope * step[t, m]
                d_never[t + 1, s] += d_chance * unseen[t, m]


@borrowing
def _loglik_of_releases(
    group: int,
    releases: Releases,
    moves: Moves,
    counts: LaneArray,
    cells: LaneArray,
    chances: Chances,
    d_chances: Chances,
    work: LaneArray,
) -> Lanes:
    """A forward pass follows the animals of a release that are not yet seen again. Each cell draws
    on those, and a backward pass then gives the derivatives."""
    rates, step, unseen, never = chances
    d_rates, d_step, d_unseen, d_never = d_chances
    states, total = rates.shape[1], 0.0
    hidden, d_hidden, scales, log_scales = work[0], work[1], work[2, :, 0], work[3, :, 0]
    for release in range(releases.by_group[group], releases.by_group[group + 1]):
        begin, origin = releases.time[release], releases.state[release]
        span = releases.gaps[releases.cells[release + 1] - 1]
        for s in range(states):
            hidden[0, s], d_hidden[0, s] = 1.0 if s == origin else 0.0, 0.0
        log_scales[0] = 0.0
        for k in range(1, span):
            # A very long gap would underflow. A constant factor leaves the derivatives exact.
            left = _forward(moves, unseen[begin + k - 1], hidden[k - 1], hidden[k])
            scales[k], log_scales[k] = 1.0, log_scales[k - 1]
            if least(left) < RESCALE_BELOW:
                left = divisor(left)
                scales[k] = 1.0 / left
                log_scales[k] += log(left)
            for s in range(states):
                hidden[k, s], d_hidden[k, s] = hidden[k, s] * scales[k], 0.0
        first, stop = np.uint64(releases.cells[release]), np.uint64(releases.cells[release + 1])
        for cell in range(first, stop):
            if releases.gaps[cell] == 0:
                chance, log_scale = never[begin, origin], 0.0
                d_never[begin, origin] += log_derivative(counts[cell], chance)
            else:
                # An unsigned index is not checked for its sign.
                gap, to = np.uint64(releases.gaps[cell] - 1), np.uint64(releases.destinations[cell])
                last, arrived = np.uint64(begin) + gap, 0.0
                for n in range(moves.first_arrivals[to], moves.first_arrivals[to + np.uint64(1)]):
                    m = moves.arrivals[n]
                    arrived += hidden[gap, moves.origin[m]] * step[last, m]
                chance, log_scale = arrived * rates[last, to, RECOGNISED], log_scales[gap]
                slope = log_derivative(counts[cell], chance)
                d_rates[last, to, RECOGNISED] += slope * arrived
                slope *= rates[last, to, RECOGNISED]
                for n in range(moves.first_arrivals[to], moves.first_arrivals[to + np.uint64(1)]):
                    m = moves.arrivals[n]
                    d_step[last, m] += slope * hidden[gap, moves.origin[m]]
                    d_hidden[gap, moves.origin[m]] += slope * step[last, m]
            if lane(counts[cell], 0) != 0.0:
                cells[cell] = log(chance) + log_scale
                total += counts[cell] * cells[cell]
        for k in range(span - 1, 0, -1):
            t = begin + k - 1
            for m in range(len(moves.to)):
                slope = d_hidden[k, moves.to[m]] * scales[k]
                d_unseen[t, m] += slope * hidden[k - 1, moves.origin[m]]
                d_hidden[k - 1, moves.origin[m]] += slope * unseen[t, m]
    return total


@borrowing
def _loglik_of_uncertain(
    group: int,
    runs: UncertainSegments | None,
    moves: Moves,
    counts: LaneArray,
    cells: LaneArray,
    chances: Chances,
    d_chances: Chances,
    work: LaneArray,
) -> Lanes:
    """The forward algorithm, rescaled at every step. The runs own the last of the cells."""
    if runs is None:  # The rest is then not compiled.
        return 0.0
    rates, step, _, never = chances
    d_rates, d_step, _, d_never = d_chances
    states = rates.shape[1]
    hidden, arrived, sums, d_hidden, d_arrived = work[0], work[1], work[2], work[3, 0], work[3, 1]
    total = 0.0
    for run in range(runs.by_group[group], runs.by_group[group + 1]):
        cell, begin, base = len(cells) - len(runs.time) + run, runs.time[run], runs.offsets[run]
        span, log_scale, chance = runs.offsets[run + 1] - base, 0.0, 0.0
        for s in range(states):
            hidden[0, s] = runs.head[run, s]
        for k in range(span):
            sums[k, 0] = 1e-300
            _forward(moves, step[begin + k], hidden[k], arrived[k])
            for s in range(states):
                hidden[k + 1, s] = arrived[k, s] * rates[begin + k, s, runs.records[base + k]]
                sums[k, 0] += hidden[k + 1, s]
            log_scale += log(sums[k, 0])
            for s in range(states):
                hidden[k + 1, s] /= sums[k, 0]
        for s in range(states):
            d_hidden[s] = runs.tail[run, s]
            if runs.vanishes[run]:
                d_hidden[s] *= never[begin + span, s]
            chance += hidden[span, s] * d_hidden[s]
        cells[cell] = log(chance) + log_scale
        total += counts[cell] * cells[cell]
        slope = log_derivative(counts[cell], chance)
        for s in range(states):
            d_hidden[s] *= slope
            if runs.vanishes[run]:
                d_never[begin + span, s] += slope * hidden[span, s] * runs.tail[run, s]
        for k in range(span - 1, -1, -1):
            t, record = begin + k, runs.records[base + k]
            for s in range(states):
                d_rates[t, s, record] += d_hidden[s] / sums[k, 0] * arrived[k, s]
                d_arrived[s] = d_hidden[s] / sums[k, 0] * rates[t, s, record]
                d_hidden[s] = 0.0
            for m in range(len(moves.to)):
                d_step[t, m] += d_arrived[moves.to[m]] * hidden[k, moves.origin[m]]
                d_hidden[moves.origin[m]] += d_arrived[moves.to[m]] * step[t, m]
    return total


@borrowing
def _forward(moves: Moves, step: LaneArray, hidden: LaneArray, arrived: LaneArray) -> Lanes:
    """Take the animals one step on, and return the sum of those that arrive."""
    total = 0.0
    for s in range(len(arrived)):
        flow = 0.0
        for n in range(moves.first_arrivals[s], moves.first_arrivals[s + 1]):
            m = moves.arrivals[n]
            flow += hidden[moves.origin[m]] * step[m]
        arrived[s] = flow
        total += flow
    return total
