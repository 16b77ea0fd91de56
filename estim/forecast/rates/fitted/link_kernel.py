"""The multinomial logit through time, compiled, since a forecast needs it for millions of years."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner, kernel
from estim.lanes import WIDTH, LaneArray, exp, if_above, lane, larger, with_lane, zeros

# The rows of a table. The slopes of the logit along each predictor follow from SLOPES on.
ODDS, SPAN, OFFSET, SLOPES = range(4)
_BATCH = 16


@kernel
def multinomial_logit(
    tables: Floats,
    features: Floats,
    scores: Floats,
    sloped: Bools,
    draw_of_run: Ints,
    cases: Ints,
    starts: Ints,
    wanted: Bools,
) -> Floats:
    """Each wanted outcome's offset, plus its span times its share of the odds of its state.

    `tables` are by draw, case, row and outcome. The predictors are the `features` and then the
    `scores`, and `sloped` says which moves which outcome. Steps go through the lanes, a batch
    of them at a time.
    """
    steps, (_, count, rows, outcomes) = cases.shape[1], tables.shape
    columns = 0
    for o in range(outcomes):
        columns += wanted[o]
    values = np.empty((len(draw_of_run), steps, columns))
    table, inputs = zeros(rows, outcomes, _BATCH), zeros(len(sloped), _BATCH)
    weights, totals = zeros(outcomes, _BATCH), zeros(_BATCH)
    for run in range(len(values)):
        of_draw, run_cases = tables[draw_of_run[run]], cases[run % len(cases)]
        for first in range(0, steps, WIDTH * _BATCH):
            stop = min(first + WIDTH * _BATCH, steps)
            batch = (stop - first + WIDTH - 1) // WIDTH
            for k in range(len(sloped)):
                kind, number = (features, k) if k < len(features) else (scores, k - len(features))
                _load(inputs[k], kind[number, run % kind.shape[1], first:stop])
            if first == 0 or count > 1:
                _look_up(table, of_draw, run_cases[first:stop])
            column = 0
            for state in range(len(starts) - 1):
                for n in range(batch):
                    totals[n] = 1e-300
                for o in range(starts[state], starts[state + 1]):
                    _add_odds(table[:, o], inputs, sloped[:, o], batch, weights[o], totals)
                for o in range(starts[state], starts[state + 1]):
                    if wanted[o]:
                        for n in range(batch):
                            share = weights[o, n] / totals[n]
                            weights[o, n] = table[SPAN, o, n] * share + table[OFFSET, o, n]
                        _store(values[run, first:stop, column], weights[o])
                        column += 1
    return values


@inner
def _add_odds(
    table: LaneArray,
    inputs: LaneArray,
    sloped: Bools,
    batch: int,
    odds: LaneArray,
    totals: LaneArray,
) -> None:
    """Fill in one outcome's odds in a batch of steps, and add them to the totals of its state."""
    moved = False
    for n in range(batch):
        odds[n] = 0.0
    for k in range(len(sloped)):
        if sloped[k]:
            moved = True
            for n in range(batch):
                odds[n] += inputs[k, n] * table[SLOPES + k, n]
    for n in range(batch):
        factor = exp(if_above(odds[n], 400.0, 400.0, larger(odds[n], -400.0))) if moved else 1.0
        odds[n] = table[ODDS, n] * factor
        totals[n] += odds[n]


@inner
def _look_up(table: LaneArray, by_case: Floats, cases: Ints) -> None:
    for row in range(by_case.shape[1]):
        for o in range(by_case.shape[2]):
            for n in range((len(cases) + WIDTH - 1) // WIDTH):
                values = by_case[0, row, o]
                for index in range(WIDTH if len(by_case) > 1 else 0):
                    case = cases[min(n * WIDTH + index, len(cases) - 1)]
                    values = with_lane(values, index, by_case[case, row, o])
                table[row, o, n] = values


@inner
def _load(target: LaneArray, source: Floats) -> None:
    """Consecutive numbers into consecutive lanes. The last number fills any spare ones."""
    for n in range((len(source) + WIDTH - 1) // WIDTH):
        values = 0.0
        for index in range(WIDTH):
            values = with_lane(
                values, index, source[np.uint64(min(n * WIDTH + index, len(source) - 1))]
            )
        target[n] = values


@inner
def _store(target: Floats, source: LaneArray) -> None:
    whole = len(target) // WIDTH
    for n in range(whole):
        for index in range(WIDTH):
            target[n * WIDTH + index] = lane(source[n], index)
    for index in range(len(target) - whole * WIDTH):
        target[whole * WIDTH + index] = lane(source[whole], index)
