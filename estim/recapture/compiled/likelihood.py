"""The Arnason–Schwarz likelihood, conditional on first capture, with its exact gradient.

Animals that share their rates form a class. Each class's rates are looked up, `segments` turns
them into its likelihood, and the slopes that come back are passed on to the coefficients.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner, kernel
from estim.recapture.compiled.links import Link, probabilities, pull_back
from estim.recapture.compiled.segments import (
    ALIVE,
    DEAD,
    MISSED,
    RECOGNISED,
    Chances,
    Releases,
    Runs,
    count_releases,
    count_runs,
    fill_never,
    unwind_never,
)

SURVIVAL, TRANSITION, RESIGHTING, ASSIGNMENT = range(4)


class Layout(NamedTuple):
    """Everything about a model but its coefficients and its counts.

    `link` holds the options of all the rates, and `blocks[rate, class, interval]` says where that
    rate's options start. `moves` has rows of (from, to). A sighting in state s is given record k
    (recognised, and then each code) with `weights[s, k]`, times the assignment `options[s, k]` if
    that is not −1.
    """

    link: Link
    blocks: Ints
    begin: Ints
    watched: Bools
    intervals: Floats
    moves: Ints
    weights: Floats
    options: Ints
    releases: Releases
    runs: Runs


@kernel
def deviances(layout: Layout, points: Floats, counts: Floats, cells: Floats) -> Floats:
    """For each row of coefficients: −2 log-likelihood, its gradient, and the diagonal of its
    curvature under complete records, end to end.

    `counts` has one row for all the points, or one for each. The log probability of each counted
    cell is left in `cells`. A cell that cannot happen makes the value infinite and adds nothing to
    the gradient.
    """
    size, moves = points.shape[1], layout.moves
    steps, (states, records) = len(layout.intervals), layout.weights.shape
    shape, by_occasion = (steps, states, RECOGNISED + records), (steps + 1, states)
    chances = Chances(np.zeros(shape), np.zeros((steps, len(moves))), np.zeros(by_occasion))
    slopes = Chances(np.zeros(shape), np.zeros((steps, len(moves))), np.zeros(by_occasion))
    work, results = np.zeros((4, steps + 1, states)), np.zeros((len(points), 1 + 2 * size))
    for point in range(len(points)):
        own, result = counts[point % len(counts)], results[point]
        values = probabilities(layout.link, points[point])
        d_values = np.zeros(len(values))
        for group in range(len(layout.begin)):
            _look_up(layout, group, values, chances, slopes)
            fill_never(layout.begin[group], moves, chances)
            result[0] += count_releases(
                group, layout.releases, moves, own, cells, chances, slopes, work
            )
            if len(layout.runs.time):
                result[0] += count_runs(
                    group, layout.runs, moves, own, cells, chances, slopes, work
                )
            unwind_never(layout.begin[group], moves, chances, slopes)
            _pass_back(layout, group, values, d_values, chances, slopes)
        pull_back(layout.link, values, d_values, result[1 : 1 + size], result[1 + size :])
        for column in range(len(result)):
            result[column] *= -2.0 if column <= size else 2.0
    return results


@inner
def _look_up(layout: Layout, group: int, values: Floats, chances: Chances, slopes: Chances) -> None:
    """Fill in one class's rates, and clear its slopes."""
    rates, blocks, weights, options = chances.rates, layout.blocks, layout.weights, layout.options
    for t in range(layout.begin[group], len(rates)):
        for s in range(len(weights)):
            at = blocks[SURVIVAL, group, t] + 2 * s
            alive, dead = values[at], values[at + 1]
            if layout.intervals[t] != 1.0:
                log_alive = layout.intervals[t] * (np.log1p(-dead) if dead < 0.5 else np.log(alive))
                alive, dead = np.exp(log_alive), -np.expm1(log_alive)
            rates[t, s, ALIVE], rates[t, s, DEAD] = alive, dead
            at, watched = blocks[RESIGHTING, group, t] + 2 * s, layout.watched[group, t]
            rates[t, s, MISSED] = values[at + 1] if watched else 1.0
            for k in range(weights.shape[1]):
                rates[t, s, RECOGNISED + k] = values[at] * weights[s, k] * watched
                if options[s, k] >= 0:
                    rates[t, s, RECOGNISED + k] *= values[
                        blocks[ASSIGNMENT, group, t] + options[s, k]
                    ]
            for k in range(rates.shape[2]):
                slopes.rates[t, s, k] = 0.0
            slopes.never[t, s] = 0.0
        at = blocks[TRANSITION, group, t]
        for m in range(len(layout.moves)):
            chances.step[t, m] = rates[t, layout.moves[m, 0], ALIVE] * values[at + m]
            slopes.step[t, m] = 0.0


@inner
def _pass_back(
    layout: Layout, group: int, values: Floats, d_values: Floats, chances: Chances, slopes: Chances
) -> None:
    """The reverse of `_look_up`: add one class's slopes to those of the link's options."""
    rates, blocks, weights, options = chances.rates, layout.blocks, layout.weights, layout.options
    d_rates = slopes.rates
    for t in range(layout.begin[group], len(rates)):
        at = blocks[TRANSITION, group, t]
        for m in range(len(layout.moves)):
            d_values[at + m] += slopes.step[t, m] * rates[t, layout.moves[m, 0], ALIVE]
            d_rates[t, layout.moves[m, 0], ALIVE] += slopes.step[t, m] * values[at + m]
        for s in range(len(weights)):
            at, power = blocks[SURVIVAL, group, t] + 2 * s, 1.0
            if layout.intervals[t] != 1.0 and values[at] > 0.0:
                power = layout.intervals[t] * rates[t, s, ALIVE] / values[at]
            d_values[at] += power * d_rates[t, s, ALIVE]
            d_values[at + 1] += power * d_rates[t, s, DEAD]
            if not layout.watched[group, t]:
                continue
            at = blocks[RESIGHTING, group, t] + 2 * s
            d_values[at + 1] += d_rates[t, s, MISSED]
            for k in range(weights.shape[1]):
                slope = d_rates[t, s, RECOGNISED + k] * weights[s, k]
                if options[s, k] >= 0:
                    option = blocks[ASSIGNMENT, group, t] + options[s, k]
                    d_values[option] += slope * values[at]
                    slope *= values[option]
                d_values[at] += slope
