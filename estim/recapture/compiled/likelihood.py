"""The Arnason–Schwarz likelihood, conditional on first capture, with its exact gradient.

Animals that share their rates form a class. Each class's rates are looked up, `segments` turns
them into its likelihood, and the derivatives that come back are passed on to the coefficients.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner, kernel
from estim.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    if_above,
    lane,
    read_lane,
    with_lane,
    write_lane,
    zeros,
)
from estim.recapture.compiled.links import Link, add_gradient, fill_probabilities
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
    """For each rate, where its options start in the link, by class and interval."""

    survival: Ints
    transition: Ints
    resighting: Ints
    assignment: Ints


class Layout(NamedTuple):
    """Everything about a model but its coefficients and its counts.

    `link` holds the options of all the rates. A sighting in state s is given record k (recognised,
    and then each code) with `weights[s, k]`, times the assignment `options[s, k]` unless it is −1.
    `precision` is empty, or adds that multiple of each coefficient's square to the deviance.
    """

    link: Link
    blocks: Blocks
    begin: Ints
    watched: Bools
    intervals: Floats
    moves: Moves
    weights: Floats
    options: Ints
    releases: Releases
    runs: UncertainSegments
    precision: Floats


class Workspace(NamedTuple):
    """What `evaluate` reads, which is `point` and `counts`, and what it writes.

    `result` is −2 log-likelihood, its gradient, and the diagonal of its curvature under complete
    records, end to end. `cells` is the log probability of each counted cell. One that cannot happen
    makes the deviance infinite, and adds nothing to the gradient.
    """

    point: LaneArray
    counts: LaneArray
    result: LaneArray
    cells: LaneArray
    values: LaneArray
    d_values: LaneArray
    chances: Chances
    d_chances: Chances
    passes: LaneArray


@partial(inner, allocates=True, forceinline=False)
def make_workspace(layout: Layout, counts: Floats) -> Workspace:
    steps, (states, records) = len(layout.intervals), layout.weights.shape
    kinds = RECOGNISED + records
    moves = len(layout.moves.to)
    options, size = layout.link.matrix.shape
    work = Workspace(
        zeros(size),
        zeros(len(counts)),
        zeros(1 + 2 * size),
        zeros(len(counts)),
        zeros(options),
        zeros(options),
        Chances(zeros(steps, states, kinds), zeros(steps, moves), zeros(steps + 1, states)),
        Chances(zeros(steps, states, kinds), zeros(steps, moves), zeros(steps + 1, states)),
        zeros(4, steps + 1, states),
    )
    for cell in range(len(counts)):
        work.counts[cell] = counts[cell]
    return work


@kernel
def deviances(layout: Layout, points: Floats, counts: Floats, cells: Floats) -> Floats:
    """The `Workspace.result` of each row of coefficients.

    `counts` has one row for all the points, or one for each. The `Workspace.cells` of the first
    point are left in `cells`, as far as it has room.
    """
    work = make_workspace(layout, counts[0])
    results = np.zeros((len(points), 1 + 2 * points.shape[1]))
    for first in range(0, len(points), WIDTH):
        used = min(WIDTH, len(points) - first)
        for index in range(used):
            write_lane(work.point, index, points[first + index])
            if len(counts) > 1:
                write_lane(work.counts, index, counts[first + index])
        evaluate(layout, work)
        for index in range(used):
            read_lane(work.result, index, results[first + index])
        if first == 0:
            read_lane(work.cells, 0, cells)
    return results


@partial(inner, forceinline=False)
def evaluate(layout: Layout, work: Workspace) -> None:
    point, counts, result, cells, values, d_values, chances, d_chances, passes = work
    size, moves = len(point), layout.moves
    fill_probabilities(layout.link, point, values)
    for option in range(len(values)):
        d_values[option] = 0.0
    for column in range(len(result)):
        result[column] = 0.0
    for group in range(len(layout.begin)):
        _look_up_rates(layout, group, values, chances, d_chances)
        fill_never(layout.begin[group], moves, chances)
        result[0] += loglik_of_releases(
            group, layout.releases, moves, counts, cells, chances, d_chances, passes
        )
        if len(layout.runs.time):
            result[0] += loglik_of_uncertain(
                group, layout.runs, moves, counts, cells, chances, d_chances, passes
            )
        reverse_never(layout.begin[group], moves, chances, d_chances)
        _reverse_look_up(layout, group, values, d_values, chances, d_chances)
    add_gradient(layout.link, values, d_values, result[1 : 1 + size], result[1 + size :])
    for column in range(len(result)):
        result[column] *= -2.0 if column <= size else 2.0
    for column in range(len(layout.precision)):
        result[0] += layout.precision[column] * point[column] * point[column]
        result[1 + column] += 2.0 * layout.precision[column] * point[column]
        result[1 + size + column] += 2.0 * layout.precision[column]


@inner
def _over_interval(interval: float, alive: Lanes, dead: Lanes) -> tuple[Lanes, Lanes]:
    """Survival and death over an interval that is not one unit long."""
    for index in range(WIDTH):
        lives, dies = lane(alive, index), lane(dead, index)
        log_alive = interval * (np.log1p(-dies) if dies < 0.5 else np.log(lives))
        alive = with_lane(alive, index, np.exp(log_alive))
        dead = with_lane(dead, index, -np.expm1(log_alive))
    return alive, dead


@inner
def _look_up_rates(
    layout: Layout, group: int, values: LaneArray, chances: Chances, d_chances: Chances
) -> None:
    """Fill in one class's rates, and clear their derivatives."""
    rates, blocks, weights, options = chances.rates, layout.blocks, layout.weights, layout.options
    for t in range(layout.begin[group], len(rates)):
        for s in range(len(weights)):
            at = blocks.survival[group, t] + 2 * s
            alive, dead = values[at], values[at + 1]
            if layout.intervals[t] != 1.0:
                alive, dead = _over_interval(layout.intervals[t], alive, dead)
            rates[t, s, ALIVE], rates[t, s, DEAD] = alive, dead
            at, watched = blocks.resighting[group, t] + 2 * s, layout.watched[group, t]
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
        for m in range(len(layout.moves.to)):
            chances.step[t, m] = rates[t, layout.moves.origin[m], ALIVE] * values[at + m]
            d_chances.step[t, m] = 0.0


@inner
def _reverse_look_up(
    layout: Layout,
    group: int,
    values: LaneArray,
    d_values: LaneArray,
    chances: Chances,
    d_chances: Chances,
) -> None:
    """Add the derivatives by one class's rates to those by the link's options."""
    rates, blocks, weights, options = chances.rates, layout.blocks, layout.weights, layout.options
    d_rates = d_chances.rates
    for t in range(layout.begin[group], len(rates)):
        at = blocks.transition[group, t]
        for m in range(len(layout.moves.to)):
            d_values[at + m] += d_chances.step[t, m] * rates[t, layout.moves.origin[m], ALIVE]
            d_rates[t, layout.moves.origin[m], ALIVE] += d_chances.step[t, m] * values[at + m]
        for s in range(len(weights)):
            at, power = blocks.survival[group, t] + 2 * s, 1.0
            if layout.intervals[t] != 1.0:
                power = layout.intervals[t] * rates[t, s, ALIVE] / values[at]
                power = if_above(values[at], 0.0, power, 1.0)
            d_values[at] += power * d_rates[t, s, ALIVE]
            d_values[at + 1] += power * d_rates[t, s, DEAD]
            if not layout.watched[group, t]:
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
