"""The probabilities of one group's segments, and their derivatives by the rates.

A sighting in a known state cuts a history, so the data enter only as counts of "released at t in
r, next seen at u in s, or never". That costs at most T²S³, whatever the number of animals. A
segment that holds sightings in uncertain states, a *run*, needs its own forward pass.

Derivatives come from reverse-mode differentiation, written out: `d_x` is that of the log-likelihood
by `x`. Each `loglik_` function leaves the log probability of a counted cell in `cells`, adds to
`d_chances`, and returns its part of the log-likelihood. A count is 0 in all lanes or in none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Floats, Ints
from estim.kernels import inner
from estim.lanes import LaneArray, Lanes, if_above, lane, least, log

# The last axis of `Chances.rates`. The uncertain codes follow from FIRST_CODE on.
ALIVE, DEAD, MISSED, RECOGNISED, FIRST_CODE = range(5)
_RESCALE_BELOW = 1e-50


class Moves(NamedTuple):
    """The allowed moves, sorted by origin, with each origin's first in `firsts`. They are unsigned,
    so that indexing by them needs no test for a count from the end."""

    origin: NDArray[np.uint64]
    to: NDArray[np.uint64]
    firsts: NDArray[np.uint64]


class Releases(NamedTuple):
    """Sorted by group, with each group's first in `by_group`. A release owns the cells from
    `cells[release]`: first "never seen again", then one for each state at each later occasion, as
    far as its longest counted gap."""

    by_group: Ints
    time: Ints
    state: Ints
    cells: Ints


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

    `step` is "survive and make this move", and `never` is "not be seen after this occasion".
    """

    rates: LaneArray
    step: LaneArray
    never: LaneArray


@inner
def fill_never(begin: int, moves: Moves, chances: Chances) -> None:
    """Fill in Cormack's χ by recursion, since 1 less the recaptures loses digits when small."""
    rates, step, never = chances
    steps, states = rates.shape[:2]
    for s in range(states):
        never[steps, s] = 1.0
    for t in range(steps - 1, begin - 1, -1):
        for s in range(states):
            never[t, s] = rates[t, s, DEAD]
        for m in range(len(moves.to)):
            r, s = moves.origin[m], moves.to[m]
            never[t, r] += step[t, m] * rates[t, s, MISSED] * never[t + 1, s]


@inner
def reverse_never(begin: int, moves: Moves, chances: Chances, d_chances: Chances) -> None:
    """Pass the derivatives by `never` on to the rates."""
    rates, step, never = chances
    d_rates, d_step, d_never = d_chances
    for t in range(begin, len(rates)):
        for s in range(rates.shape[1]):
            d_rates[t, s, DEAD] += d_never[t, s]
        for m in range(len(moves.to)):
            r, s = moves.origin[m], moves.to[m]
            d_step[t, m] += d_never[t, r] * rates[t, s, MISSED] * never[t + 1, s]
            d_rates[t, s, MISSED] += d_never[t, r] * step[t, m] * never[t + 1, s]
            d_never[t + 1, s] += d_never[t, r] * step[t, m] * rates[t, s, MISSED]


@inner
def loglik_of_releases(
    group: int,
    releases: Releases,
    moves: Moves,
    counts: LaneArray,
    cells: LaneArray,
    chances: Chances,
    d_chances: Chances,
    work: LaneArray,
) -> Lanes:
    """A forward pass gives all the cells of a release, and a backward pass the derivatives."""
    rates, step, never = chances
    d_rates, d_step, d_never = d_chances
    states = rates.shape[1]
    # `hidden`: alive and not yet seen again, at the start of a step. `arrived`: at its end.
    hidden, arrived, scales, d_hidden, d_arrived = work[0], work[1], work[2], work[3, 0], work[3, 1]
    total = 0.0
    for release in range(releases.by_group[group], releases.by_group[group + 1]):
        begin = releases.time[release]
        origin = releases.state[release]
        base = releases.cells[release]
        if lane(counts[base], 0) != 0.0:
            cells[base] = log(never[begin, origin])
            total += counts[base] * cells[base]
            d_never[begin, origin] += _log_derivative(counts[base], never[begin, origin])
        span, log_scale = (releases.cells[release + 1] - base - 1) // states, 0.0
        for s in range(states):
            hidden[0, s] = 1.0 if s == origin else 0.0
            d_hidden[s] = 0.0
        for k in range(span):
            t, unseen = begin + k, 0.0
            # In its first step an animal can only be where it was released.
            low, high = (0, states) if k else (origin, origin + 1)
            _forward(moves, low, high, step[t], hidden[k], arrived[k])
            for s in range(states):
                cell = base + 1 + k * states + s
                if lane(counts[cell], 0) != 0.0:
                    cells[cell] = log(arrived[k, s] * rates[t, s, RECOGNISED]) + log_scale
                    total += counts[cell] * cells[cell]
                hidden[k + 1, s] = arrived[k, s] * rates[t, s, MISSED]
                unseen += hidden[k + 1, s]
            # A very long gap would underflow. A constant factor leaves the derivatives exact.
            scales[k, 0] = 1.0
            if k + 1 < span and least(unseen) < _RESCALE_BELOW:
                unseen = if_above(
                    unseen, _RESCALE_BELOW, 1.0, if_above(unseen, 1e-300, unseen, 1.0)
                )
                scales[k, 0] = 1.0 / unseen
                log_scale += log(unseen)
                for s in range(states):
                    hidden[k + 1, s] /= unseen
        for k in range(span - 1, -1, -1):
            t = begin + k
            for s in range(states):
                d_rates[t, s, MISSED] += d_hidden[s] * scales[k, 0] * arrived[k, s]
                d_arrived[s] = d_hidden[s] * scales[k, 0] * rates[t, s, MISSED]
                count = counts[base + 1 + k * states + s]
                if lane(count, 0) != 0.0:
                    slope = _log_derivative(count, arrived[k, s] * rates[t, s, RECOGNISED])
                    d_arrived[s] += slope * rates[t, s, RECOGNISED]
                    d_rates[t, s, RECOGNISED] += slope * arrived[k, s]
            low, high = (0, states) if k else (origin, origin + 1)
            _backward(moves, low, high, step[t], hidden[k], d_arrived, d_step[t], d_hidden)
    return total


@inner
def loglik_of_uncertain(
    group: int,
    runs: UncertainSegments,
    moves: Moves,
    counts: LaneArray,
    cells: LaneArray,
    chances: Chances,
    d_chances: Chances,
    work: LaneArray,
) -> Lanes:
    """The forward algorithm, rescaled at every step. The runs own the last of the cells."""
    rates, step, never = chances
    d_rates, d_step, d_never = d_chances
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
            _forward(moves, 0, states, step[begin + k], hidden[k], arrived[k])
            for s in range(states):
                hidden[k + 1, s] = arrived[k, s] * rates[begin + k, s, runs.records[base + k]]
                sums[k, 0] += hidden[k + 1, s]
            log_scale += log(sums[k, 0])
            for s in range(states):
                hidden[k + 1, s] /= sums[k, 0]
        for s in range(states):
            d_hidden[s] = runs.tail[run, s] * (never[begin + span, s] if runs.vanishes[run] else 1)
            chance += hidden[span, s] * d_hidden[s]
        cells[cell] = log(chance) + log_scale
        total += counts[cell] * cells[cell]
        slope = _log_derivative(counts[cell], chance)
        for s in range(states):
            d_hidden[s] *= slope
            if runs.vanishes[run]:
                d_never[begin + span, s] += slope * hidden[span, s] * runs.tail[run, s]
        for k in range(span - 1, -1, -1):
            t, record = begin + k, runs.records[base + k]
            for s in range(states):
                d_rates[t, s, record] += d_hidden[s] / sums[k, 0] * arrived[k, s]
                d_arrived[s] = d_hidden[s] / sums[k, 0] * rates[t, s, record]
            _backward(moves, 0, states, step[t], hidden[k], d_arrived, d_step[t], d_hidden)
    return total


@inner
def _forward(
    moves: Moves, low: int, high: int, step: LaneArray, hidden: LaneArray, arrived: LaneArray
) -> None:
    """One step of the animals in the states from `low` up to `high`."""
    for s in range(len(arrived)):
        arrived[s] = 0.0
    for m in range(moves.firsts[low], moves.firsts[high]):
        arrived[moves.to[m]] += hidden[moves.origin[m]] * step[m]


@inner
def _backward(
    moves: Moves,
    low: int,
    high: int,
    step: LaneArray,
    hidden: LaneArray,
    d_arrived: LaneArray,
    d_step: LaneArray,
    d_hidden: LaneArray,
) -> None:
    for r in range(low, high):
        share, slope = hidden[r], 0.0
        for m in range(moves.firsts[r], moves.firsts[r + 1]):
            d_step[m] += d_arrived[moves.to[m]] * share
            slope += d_arrived[moves.to[m]] * step[m]
        d_hidden[r] = slope


@inner
def _log_derivative(count: Lanes, chance: Lanes) -> Lanes:
    """The derivative of count · log(chance). A cell that cannot happen has none."""
    return if_above(chance, 1e-300, count / chance, 0.0)
