"""The multinomial logit through time, compiled, since a forecast needs it for millions of years."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, LaneArray, exp, gather, if_above, larger, store, write_lane, zeros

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
    `scores`, and `sloped` says which moves which outcome. Each run has a lane, and so the result is
    by step, outcome and run. The steps are taken a batch at a time.
    """
    runs, steps, (_, count, rows, outcomes) = len(draw_of_run), cases.shape[1], tables.shape
    columns = 0
    for o in range(outcomes):
        columns += wanted[o]
    values = np.empty((steps, columns, runs))
    # With one case, each group of lanes keeps a table. Otherwise each step of a batch has one.
    by_step = count > 1
    table = zeros(_BATCH if by_step else (runs + WIDTH - 1) // WIDTH, rows, outcomes)
    inputs, odds, totals = zeros(len(sloped), _BATCH), zeros(outcomes, _BATCH), zeros(_BATCH)
    for first in range(0, steps, _BATCH):
        batch = min(_BATCH, steps - first)
        for run in range(0, runs, WIDTH):
            found = table[0 if by_step else run // WIDTH :]
            for n in range(batch if by_step else first == 0):
                _look_up(found[n], tables, draw_of_run, cases, run, first + n)
            for k in range(len(sloped)):
                kind, number = (features, k) if k < len(features) else (scores, k - len(features))
                for n in range(batch):
                    inputs[k, n] = gather(kind[number], run, first + n)
            column = 0
            for state in range(len(starts) - 1):
                for n in range(batch):
                    totals[n] = 1e-300
                for o in range(starts[state], starts[state + 1]):
                    _fill_odds(odds[o], totals, found, by_step, inputs, sloped, o, batch)
                for o in range(starts[state], starts[state + 1]):
                    if wanted[o]:
                        for n in range(batch):
                            at = n * by_step
                            value = (
                                found[at, SPAN, o] * odds[o, n] / totals[n] + found[at, OFFSET, o]
                            )
                            place = ((first + n) * columns + column) * runs + run
                            store(values, place, runs - run, value)
                        column += 1
    return values


@borrowing
def _fill_odds(
    odds: LaneArray,
    totals: LaneArray,
    table: LaneArray,
    by_step: bool,
    inputs: LaneArray,
    sloped: Bools,
    outcome: int,
    batch: int,
) -> None:
    """One outcome's odds in a batch of steps. They are also added to the totals of its state."""
    moved = False
    for k in range(len(sloped)):
        if sloped[k, outcome]:
            for n in range(batch):
                slope = table[n * by_step, SLOPES + k, outcome]
                odds[n] = inputs[k, n] * slope + (odds[n] if moved else 0.0)
            moved = True
    for n in range(batch):
        factor = exp(if_above(odds[n], 400.0, 400.0, larger(odds[n], -400.0))) if moved else 1.0
        odds[n] = table[n * by_step, ODDS, outcome] * factor
        totals[n] += odds[n]


@borrowing
def _look_up(
    table: LaneArray, tables: Floats, draw_of_run: Ints, cases: Ints, first_run: int, step: int
) -> None:
    """Fill in the table of some runs in one step. The last run fills any spare lanes."""
    for index in range(WIDTH):
        run = min(first_run + index, len(draw_of_run) - 1)
        write_lane(table, index, tables[draw_of_run[run], cases[min(run, len(cases) - 1), step]])
