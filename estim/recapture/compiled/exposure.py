"""The likelihood of animals that are followed, so that nothing about them is hidden.

It is a sum over cells, each of which has one outcome of the link and one of three forms. With the
survival S through one unit of time, whose hazard is h = −log S, the log probability of a cell is

    LASTS        length × log S, for time survived; or the log chance of a move;
    DIES_WITHIN  log(1 − S^length), for a death at some time in an interval;
    DIES_AT      log h, for a death at a known time.
"""

from typing import NamedTuple

from estim.arrays import Floats, Ints
from estim.lanes import LaneArray, Lanes, if_above, log, zeros
from estim.recapture.compiled.links import over_interval

LASTS, DIES_WITHIN, DIES_AT = range(3)
_IMPOSSIBLE = 1e-300


class Exposures(NamedTuple):
    """For survival, `outcome` is that of living, and the next one is that of dying."""

    outcome: Ints
    form: Ints
    length: Floats


def make_scratch(model: Exposures) -> LaneArray:
    return zeros(0)


def log_likelihood(
    model: Exposures,
    scratch: LaneArray,
    counts: LaneArray,
    cells: LaneArray,
    values: LaneArray,
    d_values: LaneArray,
) -> Lanes:
    """Leaves the log probability of each cell in `cells`, and adds to `d_values`."""
    total = 0.0
    for cell in range(len(model.outcome)):
        at, length = model.outcome[cell], model.length[cell]
        value = values[at]
        if model.form[cell] == LASTS:
            cells[cell] = length * log(value)
            d_values[at] += if_above(value, _IMPOSSIBLE, counts[cell] * length / value, 0.0)
        else:
            dies = values[at + 1]
            if model.form[cell] == DIES_AT:
                chance, slope = if_above(dies, 1e-8, 0.0 - log(value), dies), 1.0 / value
            else:
                alive, chance = over_interval(length, value, dies)
                slope = if_above(value, 0.0, length * alive / value, 1.0)
            cells[cell] = log(chance)
            d_values[at + 1] += if_above(chance, _IMPOSSIBLE, counts[cell] * slope / chance, 0.0)
        total += counts[cell] * cells[cell]
    return total
