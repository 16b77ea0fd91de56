"""The general likelihood: the forward–backward algorithm over hidden states (Pradel 2005).

This knows nothing of what the states mean. It is given the *edges* of a chain. Each leads from one
hidden state to another while it shows one *event*, and its chance is a product of *terms*, which
are outcomes of the rates. A `Chain` writes the edges.

The derivative of the log-likelihood by a term is the number of times that the term is expected to
have been used, divided by its value (Fisher's identity).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Floats, Ints
from estim.kernels import borrowing
from estim.lanes import LaneArray, Lanes, if_above, least, log, zeros
from estim.recapture.compiled.links import over_interval

# A forward pass is rescaled when its total falls below the first. The second counts as 0.
RESCALE_BELOW, IMPOSSIBLE = 1e-50, 1e-300


class Edges(NamedTuple):
    """Sorted by event, with each event's first in `firsts`. Those that end in hidden state 0, which
    is never left, come last, from `leaving` on. The chance of an edge is its weight
    times the terms in its row of `factors`, which is padded with the last term, a constant 1."""

    origin: NDArray[np.uint64]
    to: NDArray[np.uint64]
    firsts: NDArray[np.uint64]
    leaving: NDArray[np.uint64]
    factors: NDArray[np.uint64]
    weights: Floats


class Sequences(NamedTuple):
    """Distinct histories, sorted by profile, with each profile's first in `by_profile`. A history
    shows the `events` from `offsets[history]` on: one when it is marked, at the start of the
    interval `time`, and then one at the end of each interval. It starts in hidden state 0, and is
    not back there before its event number `last_record`."""

    by_profile: Ints
    time: Ints
    offsets: Ints
    events: Ints
    last_record: Ints


class HiddenMarkov(NamedTuple):
    """Animals with one *profile* share their rates. The terms of each rate begin at `term_starts`,
    and `blocks` says where they are in the link, by rate, profile and interval. The first rate is
    survival, whose terms are pairs of living and dying through one unit of time."""

    edges: Edges
    states: int
    term_starts: Ints
    blocks: Ints
    begin: Ints
    intervals: Floats
    sequences: Sequences


class Scratch(NamedTuple):
    """`terms` and `chances` are by interval, and `d_chances` are the derivatives by the latter.
    Only the edges of the events that a profile has `shown`, by interval, are worked out. With an
    individual covariate that is one event in each.
    `forward` and `scales` are by event of one history, and `backward` holds two such rows."""

    shown: Bools
    terms: LaneArray
    uses: LaneArray
    chances: LaneArray
    d_chances: LaneArray
    forward: LaneArray
    scales: LaneArray
    backward: LaneArray


def make_scratch(model: HiddenMarkov) -> Scratch:
    steps, terms, edges = len(model.intervals), model.term_starts[-1] + 1, len(model.edges.to)
    return Scratch(
        np.zeros((steps, len(model.edges.firsts) - 1), dtype=np.bool_),
        zeros(steps, terms),
        zeros(terms),
        zeros(steps, edges),
        zeros(steps, edges),
        zeros(steps + 2, model.states),
        zeros(steps + 1),
        zeros(2, model.states),
    )


def log_likelihood(
    model: HiddenMarkov,
    scratch: Scratch,
    counts: LaneArray,
    cells: LaneArray,
    values: LaneArray,
    d_values: LaneArray,
) -> Lanes:
    """Leaves the log probability of each history in `cells`, and adds to `d_values`."""
    total, by_profile = 0.0, model.sequences.by_profile
    for profile in range(len(model.begin)):
        for history in range(by_profile[profile], by_profile[profile + 1]):
            _mark_shown(model.sequences, history, scratch.shown)
        _fill_chances(model, profile, values, scratch)
        for history in range(by_profile[profile], by_profile[profile + 1]):
            chance, log_scale = _forward(model, history, scratch)
            cells[history] = log(chance) + log_scale
            total += counts[history] * cells[history]
            slope = log_derivative(counts[history], chance)
            _backward(model, history, slope, scratch)
        _add_derivatives(model, profile, values, d_values, scratch)
    return total


@borrowing
def _mark_shown(sequences: Sequences, history: int, shown: Bools) -> None:
    first = sequences.offsets[history]
    for k in range(sequences.offsets[history + 1] - first):
        shown[sequences.time[history] + max(k - 1, 0), sequences.events[first + k]] = True


@borrowing
def _fill_chances(model: HiddenMarkov, profile: int, values: LaneArray, scratch: Scratch) -> None:
    """Fill in one profile's terms and edge probabilities, and clear the derivatives."""
    starts, factors, firsts = model.term_starts, model.edges.factors, model.edges.firsts
    for t in range(model.begin[profile], len(model.intervals)):
        terms = scratch.terms[t]
        for rate in range(len(starts) - 1):
            shift = model.blocks[rate, profile, t] - starts[rate]
            for term in range(starts[rate], starts[rate + 1]):
                terms[term] = values[term + shift]
        terms[starts[-1]] = 1.0
        if model.intervals[t] != 1.0:
            for term in range(0, starts[1], 2):
                alive, dead = over_interval(model.intervals[t], terms[term], terms[term + 1])
                terms[term], terms[term + 1] = alive, dead
        for event in range(len(firsts) - 1):
            if not scratch.shown[t, event]:
                continue
            for edge in range(firsts[event], firsts[event + 1]):
                chance = terms[factors[edge, 0]] * model.edges.weights[edge]
                for factor in range(1, factors.shape[1]):
                    chance *= terms[factors[edge, factor]]
                scratch.chances[t, edge], scratch.d_chances[t, edge] = chance, 0.0


@borrowing
def _stop(model: HiddenMarkov, history: int, k: int, event: int) -> int:
    """The end of the edges to follow at a history's event number `k`.

    Deaths that a later record rules out are left out, since they would dominate the rescaling.
    """
    if k < model.sequences.last_record[history]:
        return model.edges.leaving[event]
    return model.edges.firsts[event + 1]


@borrowing
def _forward(model: HiddenMarkov, history: int, scratch: Scratch) -> tuple[Lanes, Lanes]:
    """The forward pass. Returns c and log s, where the history's probability is c·s."""
    edges, sequences, forward = model.edges, model.sequences, scratch.forward
    first, log_scale, total = sequences.offsets[history], 0.0, 0.0
    for state in range(model.states):
        forward[0, state] = 1.0 if state == 0 else 0.0
    for k in range(sequences.offsets[history + 1] - first):
        event = sequences.events[first + k]
        chances = scratch.chances[sequences.time[history] + max(k - 1, 0)]
        for state in range(model.states):
            forward[k + 1, state] = 0.0
        total = 0.0
        for edge in range(edges.firsts[event], _stop(model, history, k, event)):
            flow = forward[k, edges.origin[edge]] * chances[edge]
            forward[k + 1, edges.to[edge]] += flow
            total += flow
        # A very long history would underflow. A constant factor leaves the derivatives exact.
        scratch.scales[k] = 1.0
        if least(total) < RESCALE_BELOW:
            size = divisor(total)
            scratch.scales[k] = 1.0 / size
            log_scale += log(size)
            total /= size
            for state in range(model.states):
                forward[k + 1, state] /= size
    return total, log_scale


@borrowing
def _backward(model: HiddenMarkov, history: int, slope: Lanes, scratch: Scratch) -> None:
    """The backward pass, which adds to `d_chances`. `slope` is d log-likelihood / dc."""
    edges, sequences = model.edges, model.sequences
    first, later, earlier = sequences.offsets[history], scratch.backward[0], scratch.backward[1]
    for state in range(model.states):
        earlier[state] = slope
    for k in range(sequences.offsets[history + 1] - first - 1, -1, -1):
        event, t = sequences.events[first + k], sequences.time[history] + max(k - 1, 0)
        for state in range(model.states):
            later[state], earlier[state] = earlier[state] * scratch.scales[k], 0.0
        for edge in range(edges.firsts[event], _stop(model, history, k, event)):
            origin, onward = edges.origin[edge], later[edges.to[edge]]
            scratch.d_chances[t, edge] += scratch.forward[k, origin] * onward
            earlier[origin] += scratch.chances[t, edge] * onward


@borrowing
def _add_derivatives(
    model: HiddenMarkov, profile: int, values: LaneArray, d_values: LaneArray, scratch: Scratch
) -> None:
    """Pass the derivatives by one profile's edges on to the link's outcomes, and clear `shown`."""
    starts, factors, uses = model.term_starts, model.edges.factors, scratch.uses
    firsts = model.edges.firsts
    for t in range(model.begin[profile], len(model.intervals)):
        terms = scratch.terms[t]
        for term in range(len(uses)):
            uses[term] = 0.0
        for event in range(len(firsts) - 1):
            if not scratch.shown[t, event]:
                continue
            scratch.shown[t, event] = False
            for edge in range(firsts[event], firsts[event + 1]):
                animals = scratch.chances[t, edge] * scratch.d_chances[t, edge]
                for factor in range(factors.shape[1]):
                    uses[factors[edge, factor]] += animals
        for rate in range(len(starts) - 1):
            shift = model.blocks[rate, profile, t] - starts[rate]
            for term in range(starts[rate], starts[rate + 1]):
                slope = uses[term] / terms[term]
                if rate == 0 and model.intervals[t] != 1.0:
                    alive = term - term % 2
                    slope *= model.intervals[t] * terms[alive] / values[alive + shift]
                    slope = if_above(values[alive + shift], 0.0, slope, 0.0)
                d_values[term + shift] += if_above(terms[term], IMPOSSIBLE, slope, 0.0)


@borrowing
def divisor(total: Lanes) -> Lanes:
    """What to rescale a forward pass by: its total, where that is tiny but possible, or else 1."""
    return if_above(total, RESCALE_BELOW, 1.0, if_above(total, IMPOSSIBLE, total, 1.0))


@borrowing
def log_derivative(count: Lanes, chance: Lanes) -> Lanes:
    """The derivative of count · log(chance). A cell that cannot happen has none."""
    return if_above(chance, IMPOSSIBLE, count / chance, 0.0)
