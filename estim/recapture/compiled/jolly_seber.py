"""The Jolly–Seber likelihood, given that an animal is caught at all (Link and Barker 2005).

It is the Arnason–Schwarz likelihood of the recaptures, times the chance of each first capture. With
survival φ, moves ψ and capture p = 1 − q, the unmarked animals u in stage s on occasion t are

    u[0, s] = the share of stage s on the first occasion,
    u[t + 1, s] = Σ_r u[t, r] q[t, r] φ[t, r] ψ[t, r, s] + b[t, s],

where the entries b, like u, are for each animal that was there on the first occasion (Schwarz and
Arnason 1996; Dupuis and Schwarz 2007). A first capture has the chance u[t, s] p[t, s] / Σ u p.

The link gives `entry` and `initial_stage` as pairs of outcomes, whose odds are used. Entries in an
interval of length Δ are those odds times (1 − S^Δ)/(1 − S), which is what a steady flow leaves
alive.

`d_x` is the derivative of the log-likelihood by x. It is split as in the EM algorithm, with the
animals that were never caught as the missing data, so that `add_gradient` gets their information.
"""

from typing import NamedTuple

from estim.arrays import Bools, Ints
from estim.kernels import borrowing, by_type
from estim.lanes import LaneArray, Lanes, if_above, lane, log, zeros
from estim.recapture.compiled import arnason_schwarz
from estim.recapture.compiled.arnason_schwarz import ArnasonSchwarz
from estim.recapture.compiled.hidden_markov import IMPOSSIBLE, log_derivative
from estim.recapture.compiled.links import over_interval

_scratch_of_recaptures = by_type({ArnasonSchwarz: arnason_schwarz.make_scratch})
_loglik_of_recaptures = by_type({ArnasonSchwarz: arnason_schwarz.log_likelihood}, borrows=True)
# The first axis of `Scratch.unmarked`. `_POWER` is the derivative of S^Δ by S.
_NUMBER, _D_NUMBER, _SEEN, _MISSED, _ALIVE, _DEAD, _POWER, _INFLOW = range(8)
# With fewer deaths than this, the inflow is just the length of the interval.
FEWEST_DEATHS = 1e-12


class FirstCaptures(NamedTuple):
    """Where each rate's outcomes start in the link, as (profiles, the rate's columns); and whether
    animals were looked for, as (profiles, occasions). A profile's animals share their rates."""

    survival: Ints
    transition: Ints
    resighting: Ints
    entry: Ints
    initial_stage: Ints
    watched: Bools


class JollySeber(NamedTuple):
    """The last of the cells are the first captures, by profile, occasion and stage."""

    recaptures: ArnasonSchwarz
    first: FirstCaptures


class Scratch(NamedTuple):
    recaptures: arnason_schwarz.Scratch
    unmarked: LaneArray


def make_scratch(model: JollySeber) -> Scratch:
    occasions, stages = model.first.watched.shape[1], len(model.recaptures.moves.firsts) - 1
    return Scratch(_scratch_of_recaptures(model.recaptures), zeros(8, occasions, stages))


def log_likelihood(
    model: JollySeber,
    scratch: Scratch,
    counts: LaneArray,
    cells: LaneArray,
    values: LaneArray,
    d_values: LaneArray,
) -> Lanes:
    """Leaves the log probability of each counted cell in `cells`, and adds to `d_values`."""
    total = _loglik_of_recaptures(
        model.recaptures, scratch.recaptures, counts, cells, values, d_values
    )
    work, profiles = scratch.unmarked, len(model.first.watched)
    _, occasions, stages = work.shape
    for profile in range(profiles):
        first_cell = len(cells) - (profiles - profile) * occasions * stages
        _look_up_rates(model, profile, values, work)
        caught, animals = _follow_unmarked(model, profile, values, work), 0.0
        for t in range(occasions):
            for s in range(stages):
                cell = first_cell + t * stages + s
                chance = work[_NUMBER, t, s] * work[_SEEN, t, s]
                if lane(counts[cell], 0) != 0.0:
                    cells[cell] = log(chance / caught)
                    total += counts[cell] * cells[cell]
                    animals += if_above(chance, IMPOSSIBLE, counts[cell], 0.0)
        at_start = log_derivative(animals, caught)
        _reverse_unmarked(model, profile, counts[first_cell:], at_start, values, d_values, work)
        if stages > 1:
            _reverse_initial_stages(model.first.initial_stage[profile, 0], values, d_values, work)
    return total


@borrowing
def _look_up_rates(model: JollySeber, profile: int, values: LaneArray, work: LaneArray) -> None:
    first, intervals = model.first, model.recaptures.intervals
    for t in range(work.shape[1]):
        for s in range(work.shape[2]):
            at, watched = first.resighting[profile, t] + 2 * s, first.watched[profile, t]
            work[_SEEN, t, s] = values[at] if watched else 0.0
            work[_MISSED, t, s] = values[at + 1] if watched else 1.0
            if t == len(intervals):
                continue
            at = first.survival[profile, t] + 2 * s
            alive, dead = values[at], values[at + 1]
            work[_POWER, t, s], work[_INFLOW, t, s] = 1.0, 1.0
            if intervals[t] != 1.0:
                alive, dead = over_interval(intervals[t], alive, dead)
                power, inflow = intervals[t] * alive / values[at], dead / values[at + 1]
                work[_POWER, t, s] = if_above(values[at], 0.0, power, 1.0)
                work[_INFLOW, t, s] = if_above(values[at + 1], FEWEST_DEATHS, inflow, intervals[t])
            work[_ALIVE, t, s], work[_DEAD, t, s] = alive, dead


@borrowing
def _follow_unmarked(model: JollySeber, profile: int, values: LaneArray, work: LaneArray) -> Lanes:
    """Fill in u, and return Σ u p."""
    first, moves, number = model.first, model.recaptures.moves, work[_NUMBER]
    occasions, stages = number.shape
    total, caught = 0.0, 0.0
    for s in range(stages):
        at = first.initial_stage[profile, 0] + 2 * s
        number[0, s] = values[at] / values[at + 1] if stages > 1 else 1.0
        total += number[0, s]
    for s in range(stages):
        number[0, s] /= total
    for t in range(occasions - 1):
        for s in range(stages):
            at = first.entry[profile, t] + 2 * s
            number[t + 1, s] = work[_INFLOW, t, s] * values[at] / values[at + 1]
        for m in range(len(moves.to)):
            r = moves.origin[m]
            survivors = number[t, r] * work[_MISSED, t, r] * work[_ALIVE, t, r]
            number[t + 1, moves.to[m]] += survivors * values[first.transition[profile, t] + m]
    for t in range(occasions):
        for s in range(stages):
            caught += number[t, s] * work[_SEEN, t, s]
    return caught


@borrowing
def _reverse_unmarked(
    model: JollySeber,
    profile: int,
    counts: LaneArray,
    at_start: Lanes,
    values: LaneArray,
    d_values: LaneArray,
    work: LaneArray,
) -> None:
    """`counts` start with the profile's first captures. `at_start` is its number of animals on the
    first occasion, and so the derivative by any part of u that dies or ends the study unmarked."""
    first, moves = model.first, model.recaptures.moves
    number, d_number = work[_NUMBER], work[_D_NUMBER]
    occasions, stages = number.shape
    for t in range(occasions - 1, -1, -1):
        for r in range(stages):
            d_missed = at_start + 0.0
            if t < occasions - 1:
                missed, d_alive = number[t, r] * work[_MISSED, t, r], 0.0
                for m in range(moves.firsts[r], moves.firsts[r + 1]):
                    at, d_next = first.transition[profile, t] + int(m), d_number[t + 1, moves.to[m]]
                    d_values[at] += missed * work[_ALIVE, t, r] * d_next
                    d_alive += values[at] * d_next
                d_missed = work[_ALIVE, t, r] * d_alive + work[_DEAD, t, r] * at_start
                at = first.survival[profile, t] + 2 * r
                d_values[at] += missed * work[_POWER, t, r] * d_alive
                d_values[at + 1] += missed * work[_POWER, t, r] * at_start
                _reverse_entry(model, profile, t, r, at_start, values, d_values, work)
            d_seen = log_derivative(counts[t * stages + r], number[t, r] * work[_SEEN, t, r])
            d_number[t, r] = work[_SEEN, t, r] * d_seen + work[_MISSED, t, r] * d_missed
            if first.watched[profile, t]:
                at = first.resighting[profile, t] + 2 * r
                d_values[at] += number[t, r] * d_seen
                d_values[at + 1] += number[t, r] * d_missed


@borrowing
def _reverse_entry(
    model: JollySeber,
    profile: int,
    t: int,
    s: int,
    at_start: Lanes,
    values: LaneArray,
    d_values: LaneArray,
    work: LaneArray,
) -> None:
    at, d_entered = model.first.entry[profile, t] + 2 * s, work[_D_NUMBER, t + 1, s]
    slope = work[_INFLOW, t, s] / values[at + 1] / values[at + 1]
    d_values[at] += slope * d_entered
    d_values[at + 1] += slope * at_start
    if model.recaptures.intervals[t] != 1.0:
        d_inflow = values[at] / values[at + 1] * (d_entered - at_start)
        dies = model.first.survival[profile, t] + 2 * s + 1
        slope = (work[_POWER, t, s] - work[_INFLOW, t, s]) / values[dies]
        d_values[dies] += if_above(values[dies], FEWEST_DEATHS, slope * d_inflow, 0.0)


@borrowing
def _reverse_initial_stages(
    block: int, values: LaneArray, d_values: LaneArray, work: LaneArray
) -> None:
    shares, d_shares, d_mean = work[_NUMBER, 0], work[_D_NUMBER, 0], 0.0
    for s in range(len(shares)):
        d_mean += shares[s] * d_shares[s]
    for s in range(len(shares)):
        at = block + 2 * s
        slope = log_derivative(shares[s], values[at] * values[at + 1])
        d_values[at] += slope * d_shares[s]
        d_values[at + 1] += slope * d_mean
