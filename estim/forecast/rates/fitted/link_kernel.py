"""The multinomial logit through time, compiled, since a forecast needs it for millions of years."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.kernels import inner, kernel
from estim.lanes import WIDTH, LaneArray, exp, if_above, larger, store, with_lane, zeros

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
    table, inputs = zeros(rows, outcomes, _BATCH), zeros(len(sloped), _BATCH)
    odds, totals = zeros(outcomes, _BATCH), zeros(_BATCH)
    for run in range(0, runs, WIDTH):
        for first in range(0, steps, _BATCH):
            batch = min(_BATCH, steps - first)
            for k in range(len(sloped)):
                kind, number = (features, k) if k < len(features) else (scores, k - len(features))
                _gather(inputs[k], kind[number], run, first, batch)
            if first == 0 or count > 1:
                _look_up(table, tables, draw_of_run, cases, run, first, batch)
            column = 0
            for state in range(len(starts) - 1):
                for o in range(starts[state], starts[state + 1]):
                    _fill_odds(table, inputs, sloped, o, batch, odds)
                for n in range(batch):
                    total = 1e-300
                    for o in range(starts[state], starts[state + 1]):
                        total += odds[o, n]
                    totals[n] = total
                for o in range(starts[state], starts[state + 1]):
                    if wanted[o]:
                        for n in range(batch):
                            value = table[SPAN, o, n] * odds[o, n] / totals[n] + table[OFFSET, o, n]
                            place = ((first + n) * columns + column) * runs + run
                            store(values, place, runs - run, value)
                        column += 1
    return values


@inner
def _fill_odds(
    table: LaneArray, inputs: LaneArray, sloped: Bools, outcome: int, batch: int, odds: LaneArray
) -> None:
    """One outcome's odds in a batch of steps."""
    moved, logits = False, odds[outcome]
    for k in range(len(sloped)):
        if sloped[k, outcome]:
            slopes, predictor = table[SLOPES + k, outcome], inputs[k]
            for n in range(batch):
                logits[n] = predictor[n] * slopes[n] + (logits[n] if moved else 0.0)
            moved = True
    at_zero = table[ODDS, outcome]
    for n in range(batch):
        factor = exp(if_above(logits[n], 400.0, 400.0, larger(logits[n], -400.0))) if moved else 1.0
        logits[n] = at_zero[n] * factor


@inner
def _look_up(
    table: LaneArray,
    tables: Floats,
    draw_of_run: Ints,
    cases: Ints,
    first_run: int,
    first_step: int,
    batch: int,
) -> None:
    """Fill in the tables of some runs for a batch of steps. The last run fills any spare lanes."""
    for n in range(batch):
        if n and tables.shape[1] == 1:
            for row in range(len(table)):
                for o in range(table.shape[1]):
                    table[row, o, n] = table[row, o, 0]
            continue
        for index in range(WIDTH):
            run = min(first_run + index, len(draw_of_run) - 1)
            source = tables[draw_of_run[run], cases[min(run, len(cases) - 1), first_step + n]]
            for row in range(len(table)):
                for o in range(table.shape[1]):
                    table[row, o, n] = with_lane(table[row, o, n], index, source[row, o])


@inner
def _gather(target: LaneArray, source: Floats, first_run: int, first_step: int, batch: int) -> None:
    """A batch of steps from some runs, or from the one run that serves them all."""
    for n in range(batch):
        step = np.uint64(first_step + n)
        values = source[0, step]
        if len(source) > 1:
            for index in range(WIDTH):
                run = np.uint64(min(first_run + index, len(source) - 1))
                values = with_lane(values, index, source[run, step])
        target[n] = values
