"""The probabilities of one class's segments, and their derivatives by the rates.

A sighting in a known state cuts a history, so the data enter only as counts of "released at t in
r, next seen at u in s, or never". That costs at most T²S³, whatever the number of animals. A
segment that holds sightings in uncertain states is a *run*, and has a forward pass of its own.

Each function leaves the log probability of a counted cell in `cells`, adds to `slopes`, and
returns its part of the log-likelihood.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.kernels import inner

# The last axis of `Chances.rates`. The uncertain codes follow from FIRST_CODE on.
ALIVE, DEAD, MISSED, RECOGNISED, FIRST_CODE = range(5)
_RESCALE_BELOW = 1e-50


class Releases(NamedTuple):
    """Sorted by class, with each class's first in `by_class`. A release owns the cells from
    `cells[release]`: first "never seen again", then one for each state at each later occasion, as
    far as its longest counted gap."""

    by_class: Ints
    time: Ints
    state: Ints
    cells: Ints


class Runs(NamedTuple):
    """Sorted by class. A run weighs the states by `head` at its first sighting, meets the
    `records` from `offsets[run]` on, and weighs the states by `tail` at its last sighting.
    If it `vanishes`, it is then released and never seen again."""

    by_class: Ints
    time: Ints
    head: Floats
    offsets: Ints
    records: Ints
    tail: Floats
    vanishes: Ints


class Chances(NamedTuple):
    """One class's probabilities by interval, or the derivatives of its log-likelihood by them.

    `step` is "survive and make this move", and `never` is "not be seen after this occasion".
    """

    rates: Floats
    step: Floats
    never: Floats


@inner
def fill_never(begin: int, moves: Ints, chances: Chances) -> None:
    """A backward recursion, because 1 less the recaptures would lose its digits when small."""
    rates, step, never = chances
    steps, states = rates.shape[:2]
    for s in range(states):
        never[steps, s] = 1.0
    for t in range(steps - 1, begin - 1, -1):
        for s in range(states):
            never[t, s] = rates[t, s, DEAD]
        for m in range(len(moves)):
            r, s = moves[m, 0], moves[m, 1]
            never[t, r] += step[t, m] * rates[t, s, MISSED] * never[t + 1, s]


@inner
def unwind_never(begin: int, moves: Ints, chances: Chances, slopes: Chances) -> None:
    """Pass the slopes by `never` on to the rates."""
    rates, step, never = chances
    d_rates, d_step, d_never = slopes
    for t in range(begin, len(rates)):
        for s in range(rates.shape[1]):
            d_rates[t, s, DEAD] += d_never[t, s]
        for m in range(len(moves)):
            r, s = moves[m, 0], moves[m, 1]
            d_step[t, m] += d_never[t, r] * rates[t, s, MISSED] * never[t + 1, s]
            d_rates[t, s, MISSED] += d_never[t, r] * step[t, m] * never[t + 1, s]
            d_never[t + 1, s] += d_never[t, r] * step[t, m] * rates[t, s, MISSED]


@inner
def count_releases(
    group: int,
    releases: Releases,
    moves: Ints,
    counts: Floats,
    cells: Floats,
    chances: Chances,
    slopes: Chances,
    work: Floats,
) -> float:
    """For each release, one forward pass gives all its cells and one backward pass their slopes."""
    rates, step, never = chances
    d_rates, d_step, d_never = slopes
    states = rates.shape[1]
    # `hidden`: alive and not yet seen again, at the start of a step. `arrived`: at its end.
    hidden, arrived, scales, d_hidden, d_arrived = work[0], work[1], work[2], work[3, 0], work[3, 1]
    total = 0.0
    for release in range(releases.by_class[group], releases.by_class[group + 1]):
        begin, origin, base = (
            releases.time[release],
            releases.state[release],
            releases.cells[release],
        )
        if counts[base] != 0.0:
            cells[base] = np.log(never[begin, origin])
            total += counts[base] * cells[base]
            if never[begin, origin] > 0.0:
                d_never[begin, origin] += counts[base] / never[begin, origin]
        span, log_scale = (releases.cells[release + 1] - base - 1) // states, 0.0
        for s in range(states):
            hidden[0, s], d_hidden[s] = 1.0 * (s == origin), 0.0
        for k in range(span):
            t, left = begin + k, 0.0
            for s in range(states):
                arrived[k, s] = 0.0
            for m in range(len(moves)):
                arrived[k, moves[m, 1]] += hidden[k, moves[m, 0]] * step[t, m]
            for s in range(states):
                cell = base + 1 + k * states + s
                if counts[cell] != 0.0:
                    cells[cell] = np.log(arrived[k, s] * rates[t, s, RECOGNISED]) + log_scale
                    total += counts[cell] * cells[cell]
                hidden[k + 1, s] = arrived[k, s] * rates[t, s, MISSED]
                left += hidden[k + 1, s]
            # A very long gap would underflow. A constant factor leaves the derivatives exact.
            scales[k, 0] = 1.0
            if 1e-300 < left < _RESCALE_BELOW:
                scales[k, 0] = 1.0 / left
                log_scale += np.log(left)
                for s in range(states):
                    hidden[k + 1, s] /= left
        for k in range(span - 1, -1, -1):
            t = begin + k
            for s in range(states):
                d_rates[t, s, MISSED] += d_hidden[s] * scales[k, 0] * arrived[k, s]
                d_arrived[s], d_hidden[s] = d_hidden[s] * scales[k, 0] * rates[t, s, MISSED], 0.0
                count = counts[base + 1 + k * states + s]
                if count != 0.0 and arrived[k, s] > 0.0 and rates[t, s, RECOGNISED] > 0.0:
                    d_arrived[s] += count / arrived[k, s]
                    d_rates[t, s, RECOGNISED] += count / rates[t, s, RECOGNISED]
            for m in range(len(moves)):
                d_step[t, m] += d_arrived[moves[m, 1]] * hidden[k, moves[m, 0]]
                d_hidden[moves[m, 0]] += d_arrived[moves[m, 1]] * step[t, m]
    return total


@inner
def count_runs(
    group: int,
    runs: Runs,
    moves: Ints,
    counts: Floats,
    cells: Floats,
    chances: Chances,
    slopes: Chances,
    work: Floats,
) -> float:
    """The forward algorithm, rescaled at every step. The runs own the last of the cells."""
    rates, step, never = chances
    d_rates, d_step, d_never = slopes
    states = rates.shape[1]
    hidden, arrived, sums, d_hidden, d_arrived = work[0], work[1], work[2], work[3, 0], work[3, 1]
    total = 0.0
    for run in range(runs.by_class[group], runs.by_class[group + 1]):
        cell, begin, base = len(cells) - len(runs.time) + run, runs.time[run], runs.offsets[run]
        span, log_scale, chance = runs.offsets[run + 1] - base, 0.0, 0.0
        for s in range(states):
            hidden[0, s] = runs.head[run, s]
        for k in range(span):
            sums[k, 0] = 1e-300
            for s in range(states):
                arrived[k, s] = 0.0
            for m in range(len(moves)):
                arrived[k, moves[m, 1]] += hidden[k, moves[m, 0]] * step[begin + k, m]
            for s in range(states):
                hidden[k + 1, s] = arrived[k, s] * rates[begin + k, s, runs.records[base + k]]
                sums[k, 0] += hidden[k + 1, s]
            log_scale += np.log(sums[k, 0])
            for s in range(states):
                hidden[k + 1, s] /= sums[k, 0]
        for s in range(states):
            d_hidden[s] = runs.tail[run, s] * (never[begin + span, s] if runs.vanishes[run] else 1)
            chance += hidden[span, s] * d_hidden[s]
        cells[cell] = np.log(chance) + log_scale
        total += counts[cell] * cells[cell]
        if not chance > 0.0:
            continue
        for s in range(states):
            d_hidden[s] *= counts[cell] / chance
            if runs.vanishes[run]:
                d_never[begin + span, s] += (
                    counts[cell] / chance * hidden[span, s] * runs.tail[run, s]
                )
        for k in range(span - 1, -1, -1):
            t, record = begin + k, runs.records[base + k]
            for s in range(states):
                d_rates[t, s, record] += d_hidden[s] / sums[k, 0] * arrived[k, s]
                d_arrived[s], d_hidden[s] = d_hidden[s] / sums[k, 0] * rates[t, s, record], 0.0
            for m in range(len(moves)):
                d_step[t, m] += d_arrived[moves[m, 1]] * hidden[k, moves[m, 0]]
                d_hidden[moves[m, 0]] += d_arrived[moves[m, 1]] * step[t, m]
    return total
