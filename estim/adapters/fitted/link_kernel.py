"""The multinomial logit through time, compiled, since a forecast needs it for millions of years."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, for_kernel
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, LaneArray, exp, gather, if_above, larger, store, write_lane, zeros
from estim.recapture.model.rates import Outcomes

# The rows of a table. The slopes of the logit along each predictor follow from SLOPES on.
ODDS, SPAN, OFFSET, SLOPES = range(4)
_BATCH = 16
NO_PREDICTORS = np.zeros((0, 1, 1))


class LinkTables(NamedTuple):
    """The link of some draws of one rate. In a run and step, outcome o has the probability

        offset[o] + span[o] * w[o] / (the sum of w over the outcomes of its state),
        w[o] = odds[o] * exp(the sum over k of slopes[k, o] * predictor[k]).

    Attributes
    ----------
    tables
        Those numbers, shaped (draw, case, row, outcome). A case is one set of design rows, such as
        those of a study year.
    sloped
        By predictor and outcome, whether any slope is not 0.
    draw_of_run
        The table that each run uses.
    """

    outcomes: Outcomes
    tables: Floats
    sloped: Bools
    draw_of_run: Ints

    def probabilities(
        self, cases: Ints, features: Floats = NO_PREDICTORS, scores: Floats = NO_PREDICTORS
    ) -> Floats:
        """The probabilities, shaped (run, step, named outcome).

        `cases` is shaped (run, step). The predictors are the `features` of rain and then the year
        `scores`, both (predictor, run, step). In each of the three, one run can serve all.
        """
        return multinomial_logit(
            self.tables,
            for_kernel(features),
            for_kernel(scores),
            self.sloped,
            self.draw_of_run,
            np.ascontiguousarray(cases),
            self.outcomes.starts,
            self.outcomes.named,
        ).transpose(2, 0, 1)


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
    """The loop of `LinkTables.probabilities`, whose result is shaped (step, wanted outcome, run).

    `starts` gives the first outcome of each state. Each run has a lane, and the steps are taken a
    batch at a time.
    """
    runs, steps, (_, count, rows, outcomes) = len(draw_of_run), cases.shape[1], tables.shape
    columns = 0
    for o in range(outcomes):
        if wanted[o]:
            columns += 1
    values = np.empty((steps, columns, runs))
    # With one case, each group of lanes keeps a table. Otherwise each step of a batch has one.
    by_step = count > 1
    table = zeros(_BATCH if by_step else (runs + WIDTH - 1) // WIDTH, rows, outcomes)
    inputs, odds, totals = zeros(len(sloped), _BATCH), zeros(outcomes, _BATCH), zeros(_BATCH)
    for first in range(0, steps, _BATCH):
        batch = min(_BATCH, steps - first)
        for run in range(0, runs, WIDTH):
            found = table[0 if by_step else run // WIDTH :]
            if by_step or first == 0:
                for n in range(batch if by_step else 1):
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
                            at = n if by_step else 0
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
                slope = table[n if by_step else 0, SLOPES + k, outcome]
                odds[n] = inputs[k, n] * slope + (odds[n] if moved else 0.0)
            moved = True
    for n in range(batch):
        factor = exp(if_above(odds[n], 400.0, 400.0, larger(odds[n], -400.0))) if moved else 1.0
        odds[n] = table[n if by_step else 0, ODDS, outcome] * factor
        totals[n] += odds[n]


@borrowing
def _look_up(
    table: LaneArray, tables: Floats, draw_of_run: Ints, cases: Ints, first_run: int, step: int
) -> None:
    """Fill in the table of some runs in one step. The last run fills any spare lanes."""
    for index in range(WIDTH):
        run = min(first_run + index, len(draw_of_run) - 1)
        write_lane(table, index, tables[draw_of_run[run], cases[min(run, len(cases) - 1), step]])
