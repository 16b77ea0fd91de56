"""log λs and the variance of growth by simulation, for the estimates and for the draws."""

import math
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.basis import Basis, Runs
from estim.forecast.environment.conditions import UNCHANGED, Scenario, Shocks
from estim.matrix.stochastic import batch_variance, log_growth

# Steps that are discarded while the stage structure forgets its start.
SETTLING = 50
RUNS = 2000
_BATCH = 100


class LongRun(NamedTuple):
    """`error` is the Monte Carlo error of `growth`. `one_run` is the log growth of each step of
    one long run at the estimates. `outside` is the share of rain beyond the range fitted."""

    growth: float
    error: float
    variance: float
    growth_draws: Floats | None
    variance_draws: Floats | None
    one_run: Floats
    outside: float


def long_run(
    basis: Basis, runs: int, length: int, draws: int, scenario: Scenario = UNCHANGED
) -> LongRun:
    """The estimates get `runs` short runs, and each of the `draws` one run of `length` steps.

    All draws meet the same random numbers. The estimates meet those too, which shows how lucky
    that one run was, and the draws are corrected by as much.
    """

    def growth(own: Runs) -> Floats:
        return log_growth(basis.course(own, scenario), basis.frame)[:, SETTLING:]

    def of_estimates(block: Ints, rng: np.random.Generator) -> Floats:
        shocks = Shocks.drawn(len(block), SETTLING + steps, rng)
        return growth(basis.at_estimates(shocks)).sum(axis=1)

    def of_draws(block: Ints, _: np.random.Generator) -> Floats:
        own = growth(basis.at_draws(order[block], common))
        with np.errstate(invalid="ignore"):
            return np.column_stack([own.mean(axis=1), batch_variance(own, _BATCH)])

    steps = max(basis.options.run_length // 20, 2 * _BATCH)
    totals = np.concatenate(
        basis.in_blocks(of_estimates, runs, SETTLING + steps, "Stochastic growth")
    )
    common = Shocks.drawn(1, SETTLING + length, basis.rng("one long run"))
    one_run = growth(basis.at_estimates(common))
    outside = basis.share_outside(basis.at_estimates(common), scenario)
    if not np.isfinite(totals.sum() + one_run.sum()):
        return LongRun(-math.inf, math.nan, math.nan, None, None, one_run[0], outside)
    mean, variance = float(totals.mean() / steps), float(totals.var(ddof=1) / steps)
    growth_draws = variance_draws = None
    if draws:
        # A block is quicker if its draws are of one model.
        order = np.argsort(basis.model_of(np.arange(draws)), kind="stable")
        parts = basis.in_blocks(of_draws, draws, length, "Stochastic growth of the draws")
        found = np.vstack(parts)[np.argsort(order)]
        luck = batch_variance(one_run, _BATCH)[0] / variance if variance > 1e-20 else 1.0
        growth_draws = found[:, 0] + (mean - one_run.mean())
        variance_draws = found[:, 1] / (luck or 1.0)
    error = math.sqrt(variance / (steps * runs))
    return LongRun(mean, error, variance, growth_draws, variance_draws, one_run[0], outside)
