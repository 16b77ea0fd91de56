"""The compiled Arnason–Schwarz likelihood, conditional on first capture, with its exact gradient.

A sighting in a known state cuts a history, so the data enter only as counts of "released at t in
r, next seen at u in s, or never", for each class of animals that share their rates. One evaluation
costs at most T²S³ for each class, whatever the number of animals in it.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from estim.arrays import Bools, Floats, Ints
from estim.recapture.links import Link, probabilities, pull_back

_RESCALE_BELOW = 1e-50


class Layout(NamedTuple):
    """Where the rates of each class are, and which outcomes of its releases are counted.

    `contexts[rate, class, interval]` is the block of that rate's probabilities to use. A release
    owns the cells from `cell_starts[release]`: first "never seen again", then one for each state
    at each later occasion, as far as its longest counted gap.
    """

    contexts: Ints
    watched: Bools
    intervals: Floats
    move_from: Ints
    move_to: Ints
    states: int
    release_starts: Ints
    release_time: Ints
    release_state: Ints
    cell_starts: Ints


class Links(NamedTuple):
    survival: Link
    transition: Link
    resighting: Link


@njit(cache=True, error_model="numpy")
def deviance(
    coefficients: Floats, links: Links, layout: Layout, counts: Floats, cells: Floats
) -> tuple[float, Floats]:
    """−2 log-likelihood and its gradient. The log probability of each counted cell is left in
    `cells`. A cell that cannot happen makes the value infinite and adds nothing to the gradient."""
    one = links.survival.matrix.shape[1]
    two = one + links.transition.matrix.shape[1]
    survival = probabilities(links.survival, coefficients[:one])
    transition = probabilities(links.transition, coefficients[one:two])
    resighting = probabilities(links.resighting, coefficients[two:])
    d_survival = np.zeros(len(survival))
    d_transition = np.zeros(len(transition))
    d_resighting = np.zeros(len(resighting))

    steps, states, moves = len(layout.intervals), layout.states, len(layout.move_from)
    # One class's rates by interval, and the derivatives of its log-likelihood by them.
    # Last axis: alive, dead, seen, missed. `step` is "survive and make this move".
    rates, d_rates = np.zeros((steps, states, 4)), np.zeros((steps, states, 4))
    step, d_step = np.zeros((steps, moves)), np.zeros((steps, moves))
    work = np.zeros((3, steps + 1, states))
    scales = np.zeros(steps)
    total = 0.0
    for group in range(len(layout.release_starts) - 1):
        first, stop = layout.release_starts[group], layout.release_starts[group + 1]
        begin = layout.release_time[first]
        for t in range(begin, steps):
            for s in range(states):
                at = 2 * (layout.contexts[0, group, t] * states + s)
                alive, dead = survival[at], survival[at + 1]
                if layout.intervals[t] != 1.0:
                    log_alive = layout.intervals[t] * (
                        np.log1p(-dead) if dead < 0.5 else np.log(alive)
                    )
                    alive, dead = np.exp(log_alive), -np.expm1(log_alive)
                rates[t, s, 0], rates[t, s, 1] = alive, dead
                at = 2 * (layout.contexts[2, group, t] * states + s)
                rates[t, s, 2] = resighting[at] if layout.watched[group, t] else 0.0
                rates[t, s, 3] = resighting[at + 1] if layout.watched[group, t] else 1.0
                for k in range(4):
                    d_rates[t, s, k] = 0.0
            at = layout.contexts[1, group, t] * moves
            for m in range(moves):
                step[t, m] = rates[t, layout.move_from[m], 0] * transition[at + m]
                d_step[t, m] = 0.0

        total += _never_seen(layout, first, stop, counts, cells, rates, step, d_rates, d_step, work)
        for release in range(first, stop):
            total += _next_seen(
                layout, release, counts, cells, rates, step, d_rates, d_step, work, scales
            )

        for t in range(begin, steps):
            at = layout.contexts[1, group, t] * moves
            for m in range(moves):
                d_transition[at + m] += d_step[t, m] * rates[t, layout.move_from[m], 0]
                d_rates[t, layout.move_from[m], 0] += d_step[t, m] * transition[at + m]
            for s in range(states):
                at = 2 * (layout.contexts[0, group, t] * states + s)
                if layout.intervals[t] == 1.0:
                    d_survival[at] += d_rates[t, s, 0]
                    d_survival[at + 1] += d_rates[t, s, 1]
                elif survival[at] > 0.0:
                    power = layout.intervals[t] * rates[t, s, 0] / survival[at]
                    d_survival[at] += power * d_rates[t, s, 0]
                    d_survival[at + 1] += power * d_rates[t, s, 1]
                if layout.watched[group, t]:
                    at = 2 * (layout.contexts[2, group, t] * states + s)
                    d_resighting[at] += d_rates[t, s, 2]
                    d_resighting[at + 1] += d_rates[t, s, 3]

    gradient = np.zeros(len(coefficients))
    pull_back(links.survival, survival, d_survival, gradient[:one])
    pull_back(links.transition, transition, d_transition, gradient[one:two])
    pull_back(links.resighting, resighting, d_resighting, gradient[two:])
    for column in range(len(gradient)):
        gradient[column] *= -2.0
    return -2.0 * total, gradient


@njit(cache=True, error_model="numpy")
def _never_seen(
    layout: Layout,
    first: int,
    stop: int,
    counts: Floats,
    cells: Floats,
    rates: Floats,
    step: Floats,
    d_rates: Floats,
    d_step: Floats,
    work: Floats,
) -> float:
    """The animals of one class never seen again. Their probability has a backward recursion of
    its own, because 1 less the sum of the recaptures would lose its digits when it is small."""
    steps, states, begin = len(layout.intervals), layout.states, layout.release_time[first]
    never, d_never = work[0], work[1]
    for s in range(states):
        never[steps, s], d_never[steps, s] = 1.0, 0.0
    for t in range(steps - 1, begin - 1, -1):
        for s in range(states):
            never[t, s], d_never[t, s] = rates[t, s, 1], 0.0
        for m in range(len(layout.move_from)):
            r, s = layout.move_from[m], layout.move_to[m]
            never[t, r] += step[t, m] * rates[t, s, 3] * never[t + 1, s]
    total = 0.0
    for release in range(first, stop):
        cell, t, r = (
            layout.cell_starts[release],
            layout.release_time[release],
            layout.release_state[release],
        )
        if counts[cell] != 0.0:
            cells[cell] = np.log(never[t, r])
            total += counts[cell] * cells[cell]
            if never[t, r] > 0.0:
                d_never[t, r] += counts[cell] / never[t, r]
    for t in range(begin, steps):
        for s in range(states):
            d_rates[t, s, 1] += d_never[t, s]
        for m in range(len(layout.move_from)):
            r, s = layout.move_from[m], layout.move_to[m]
            d_step[t, m] += d_never[t, r] * rates[t, s, 3] * never[t + 1, s]
            d_rates[t, s, 3] += d_never[t, r] * step[t, m] * never[t + 1, s]
            d_never[t + 1, s] += d_never[t, r] * step[t, m] * rates[t, s, 3]
    return total


@njit(cache=True, error_model="numpy")
def _next_seen(
    layout: Layout,
    release: int,
    counts: Floats,
    cells: Floats,
    rates: Floats,
    step: Floats,
    d_rates: Floats,
    d_step: Floats,
    work: Floats,
    scales: Floats,
) -> float:
    """The recaptures from one release: a forward pass, then its derivatives by a backward pass."""
    states, begin = layout.states, layout.release_time[release]
    base = layout.cell_starts[release] + 1
    span = (layout.cell_starts[release + 1] - base) // states
    # `hidden`: alive and not yet seen again, at the start of a step. `arrived`: at its end.
    hidden, arrived, slopes = work[0], work[1], work[2]
    for s in range(states):
        hidden[0, s] = 1.0 if s == layout.release_state[release] else 0.0
    total, log_scale = 0.0, 0.0
    for k in range(span):
        t = begin + k
        for s in range(states):
            arrived[k, s] = 0.0
        for m in range(len(layout.move_from)):
            arrived[k, layout.move_to[m]] += hidden[k, layout.move_from[m]] * step[t, m]
        left = 0.0
        for s in range(states):
            cell = base + k * states + s
            if counts[cell] != 0.0:
                cells[cell] = np.log(arrived[k, s]) + np.log(rates[t, s, 2]) + log_scale
                total += counts[cell] * cells[cell]
            hidden[k + 1, s] = arrived[k, s] * rates[t, s, 3]
            left += hidden[k + 1, s]
        # A very long gap would underflow. A constant factor leaves the derivatives exact.
        scales[k] = 1.0
        if 1e-300 < left < _RESCALE_BELOW:
            scales[k] = 1.0 / left
            log_scale += np.log(left)
            for s in range(states):
                hidden[k + 1, s] *= scales[k]

    d_hidden, d_arrived = slopes[0], slopes[1]
    for s in range(states):
        d_hidden[s] = 0.0
    for k in range(span - 1, -1, -1):
        t = begin + k
        for s in range(states):
            d_rates[t, s, 3] += d_hidden[s] * scales[k] * arrived[k, s]
            d_arrived[s] = d_hidden[s] * scales[k] * rates[t, s, 3]
            d_hidden[s] = 0.0
            count = counts[base + k * states + s]
            if count != 0.0 and arrived[k, s] > 0.0 and rates[t, s, 2] > 0.0:
                d_arrived[s] += count / arrived[k, s]
                d_rates[t, s, 2] += count / rates[t, s, 2]
        for m in range(len(layout.move_from)):
            r, s = layout.move_from[m], layout.move_to[m]
            d_step[t, m] += d_arrived[s] * hidden[k, r]
            d_hidden[r] += d_arrived[s] * step[t, m]
    return total
