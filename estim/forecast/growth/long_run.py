"""Simulating log λs: short runs at the estimates, and one long run for each draw."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import UNCHANGED, Scenario
from estim.forecast.environment.weather import BALANCED_RUNS, Shocks
from estim.forecast.simulator import Simulator
from estim.matrix import stochastic
from estim.vital_rates import RateSeries

# Steps that are discarded while the stage structure forgets its start.
SETTLING = 50
RUNS = 2000
_BATCH = 100
_ROUNDING = 1e-14
# The balanced sets of runs that each round adds, until a scenario's change is exact enough.
_ROUNDS = (8, 8, 16, 32, 64)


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


class _ShortRuns(NamedTuple):
    """Short runs at the estimates: the mean log `growth` of each, and the mean of all their
    matrices, which is worked out only for the `RUNS` of a forecast."""

    growth: Floats
    mean_matrix: Floats


class _AtEstimates(NamedTuple):
    """log λs, its Monte Carlo error, and the variance growth rate."""

    growth: float
    error: float
    variance: float


def long_run(simulator: Simulator, runs: int, length: int, draws: int) -> LongRun:
    """The estimates get `runs` short runs, and each of the `draws` one run of `length` steps."""
    at_estimates = partial(_from_short_runs, simulator, runs)
    return _with_draws(simulator, at_estimates, length, draws, UNCHANGED)


def long_run_of_scenario(
    simulator: Simulator, length: int, draws: int, scenario: Scenario
) -> LongRun:
    """`long_run` under a scenario. Its `variance` is NaN."""
    at_estimates = partial(_from_changes, simulator, scenario)
    return _with_draws(simulator, at_estimates, length, draws, scenario)


def mean_matrix(simulator: Simulator) -> Floats:
    """The mean of all the matrices in the short runs of a forecast."""
    return _short_runs(simulator, RUNS).mean_matrix


def _with_draws(
    simulator: Simulator,
    at_estimates: Callable[[], _AtEstimates],
    length: int,
    draws: int,
    scenario: Scenario,
) -> LongRun:
    """Add a long run for each draw.

    All draws meet the same random numbers, and the estimates meet those too. That run serves as a
    control variate: its error at the estimates is subtracted from the growth of every draw, and its
    ratio to the true variance is divided out of their variances.
    """
    population = simulator.population
    if scenario.trend or not population.environment.stationary:
        return LongRun(math.nan, math.nan, math.nan, None, None, np.zeros(0), 0.0)
    common = Shocks.drawn(1, SETTLING + length, simulator.options.rng("one long run"))

    def of_draws(block: Ints, _: np.random.Generator) -> Floats:
        by_step = _growth(
            simulator, simulator.series(simulator.at_draws(order[block], common), scenario)
        )
        with np.errstate(invalid="ignore"):
            return np.array([by_step.mean(axis=1), stochastic.batch_variance(by_step, _BATCH)])

    mean, error, variance = at_estimates()
    control = _growth(simulator, simulator.series(simulator.at_estimates(common), scenario))
    outside = simulator.share_extrapolated(simulator.at_estimates(common), scenario)
    if not np.isfinite(mean + control.sum()):
        return LongRun(-math.inf, math.nan, math.nan, None, None, control[0], outside)
    growth_draws = variance_draws = None
    if draws:
        order = simulator.once(("order", draws), partial(_like_together, simulator, draws))
        label = "Stochastic growth of the draws"
        parts = simulator.in_blocks(of_draws, draws, length, label, fill_lanes=True)
        means, variances = np.hstack(parts)[:, np.argsort(order)]
        ratio = stochastic.batch_variance(control, _BATCH)[0] / variance if variance > 1e-20 else 1
        growth_draws, variance_draws = means + (mean - control.mean()), variances / (ratio or 1)
    return LongRun(mean, error, variance, growth_draws, variance_draws, control[0], outside)


def _like_together(simulator: Simulator, draws: int) -> Ints:
    """The draws in order of their model, and then of which rates differ between two years. Many
    draws have no year effects on a rate, and a block of those is spared the work for it."""
    numbers, shocks = np.arange(draws), Shocks.drawn(1, 2, simulator.options.rng("two years"))
    series = simulator.series(simulator.at_draws(numbers, shocks))
    differs = np.hstack([np.abs(rate[:, 0] - rate[:, 1]) > 1e-9 for rate in series[1:]])
    return np.lexsort([*differs.T, simulator.population.member_of(numbers)])


@np.errstate(invalid="ignore")
def _from_short_runs(simulator: Simulator, runs: int) -> _AtEstimates:
    """Only independent runs give the variance. But where growth is smooth in the weather, a few
    balanced ones give the mean more exactly, and a forecast's own log λs is then theirs."""
    growth = _short_runs(simulator, runs).growth
    variance = _short_length(simulator) * float(growth.var(ddof=1))
    if runs == RUNS and _error(growth) > _ROUNDING:
        growth = min(growth, _round(simulator, 0, UNCHANGED), key=_error)
    return _AtEstimates(float(growth.mean()), _error(growth), variance)


@np.errstate(invalid="ignore")
def _from_changes(simulator: Simulator, scenario: Scenario) -> _AtEstimates:
    """The unchanged log λs, plus the change that a scenario makes on common random numbers.
    Rounds are added until the change is as exact as the mean of the independent `RUNS`."""
    mean, error, _ = _from_short_runs(simulator, RUNS)
    if scenario == UNCHANGED:
        return _AtEstimates(mean, error, math.nan)
    changes, wanted = np.zeros(0), _error(_short_runs(simulator, RUNS).growth)
    for number in range(len(_ROUNDS)):
        changed, unchanged = (_round(simulator, number, each) for each in (scenario, UNCHANGED))
        changes = np.append(changes, changed - unchanged)
        if not _error(changes) > wanted:
            break
    return _AtEstimates(mean + changes.mean(), math.hypot(error, _error(changes)), math.nan)


def _error(values: Floats) -> float:
    """The standard error of their mean, which is never below that of rounding."""
    return max(float(values.std(ddof=1)) / math.sqrt(len(values)), _ROUNDING)


def _short_length(simulator: Simulator) -> int:
    return max(simulator.options.run_length // 20, 2 * _BATCH)


def _short_runs(simulator: Simulator, runs: int) -> _ShortRuns:
    steps = SETTLING + _short_length(simulator)

    def work(block: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        series = simulator.series(simulator.at_estimates(Shocks.drawn(len(block), steps, rng)))
        matrix = series.mean_matrix() if runs == RUNS else np.zeros(())
        return _growth(simulator, series).mean(axis=1), len(block) * matrix

    def simulate() -> _ShortRuns:
        blocks = simulator.in_blocks(work, runs, steps, "Stochastic growth")
        growth, matrices = zip(*blocks, strict=True)
        return _ShortRuns(np.hstack(growth), np.sum(matrices, axis=0) / runs)

    return simulator.once(("short runs", runs), simulate)


def _round(simulator: Simulator, number: int, scenario: Scenario) -> Floats:
    """The mean log growth of each balanced set of short runs in one round."""
    steps = SETTLING + _short_length(simulator)

    def work(sets: Ints, rng: np.random.Generator) -> Floats:
        runs = simulator.at_estimates(Shocks.balanced(len(sets), steps, rng))
        by_run = _growth(simulator, simulator.series(runs, scenario)).mean(axis=1)
        return by_run.reshape(len(sets), BALANCED_RUNS).mean(axis=1)

    def simulate() -> Floats:
        label = f"Balanced runs, round {number + 1}"
        return np.hstack(simulator.in_blocks(work, _ROUNDS[number], BALANCED_RUNS * steps, label))

    return simulator.once(("balanced runs", number, scenario), simulate)


def _growth(simulator: Simulator, series: RateSeries) -> Floats:
    return stochastic.log_growth(series, simulator.population.stage_vectors)[:, SETTLING:]
