"""The stochastic growth rate log λs, by simulation (Caswell 2001, chapter 14).

The estimate is the mean growth of many short runs. For its interval, each draw gets one long run on
common random numbers, with the same run at the estimates as a control variate. The change that a
scenario makes is found from balanced runs, whose luck nearly cancels.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.ordered import Effects
from estim.forecast.environment.shocks import BALANCED_RUNS, Shocks
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Z95, spread
from estim.matrix import stochastic
from estim.vital_rates import RateSeries

# Steps that are discarded while the stage structure forgets its start.
SETTLING = 50
_RUNS, _BATCH = 2000, 100
_ROUNDING = 1e-14
# The balanced sets of runs that each round adds, until a scenario's change is exact enough.
_ROUNDS = (8, 8, 16, 32, 64)
# A Monte Carlo error of this share of a standard error adds a thousandth to the total error.
_NEGLIGIBLE = 0.04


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


_NO_LONG_RUN = LongRun(math.nan, math.nan, math.nan, None, None, np.zeros(0), 0.0)


class _ShortRuns(NamedTuple):
    """Independent short runs at the estimates: the mean log `growth` of each, the variance growth
    rate that they give, and the mean of all their matrices."""

    growth: Floats
    variance: float
    mean_matrix: Floats


class _CommonRuns(NamedTuple):
    """Long runs that all meet the same random numbers: the `control` at the estimates, by step, and
    for each draw how far its mean log growth is `ahead` of that, and its `variances`."""

    control: Floats
    outside: float
    ahead: Floats | None = None
    variances: Floats | None = None


def forecast_long_run(simulator: Simulator) -> LongRun:
    """The figures that a forecast reports as its own."""
    if not simulator.population.environment.stationary:
        return _NO_LONG_RUN
    common = _common_runs(simulator, simulator.options.run_length, simulator.simulated_draws)
    variance = _short_runs(simulator, _RUNS).variance
    return _combined(*_unchanged_growth(simulator), variance, common)


@np.errstate(invalid="ignore")
def long_run(simulator: Simulator, runs: int, length: int, draws: int) -> LongRun:
    """Rougher figures, from `runs` short runs and one of `length` steps for each of the `draws`."""
    if not simulator.population.environment.stationary:
        return _NO_LONG_RUN
    growth, variance, _ = _short_runs(simulator, runs)
    common = _common_runs(simulator, length, draws)
    return _combined(float(growth.mean()), _error(growth), variance, common)


@np.errstate(invalid="ignore")
def long_run_of_scenario(
    simulator: Simulator, length: int, draws: int, scenario: Effects
) -> LongRun:
    """The forecast's own log λs, plus the change that is made by the effects of a `scenario` in
    place of its own. The `variance` is NaN."""
    if not (scenario.stationary and simulator.population.environment.stationary):
        return _NO_LONG_RUN
    scenario, own = scenario.of_long_run, simulator.population.effects.of_long_run
    growth, error = _unchanged_growth(simulator)
    changed, unchanged = (_common_runs(simulator, length, draws, each) for each in (scenario, own))
    if scenario != own:
        wanted = _error(_short_runs(simulator, _RUNS).growth)
        if changed.ahead is not None and unchanged.ahead is not None:
            _, low, high = spread(changed.ahead - unchanged.ahead)
            wanted = float(np.fmax(wanted, _NEGLIGIBLE * (high - low) / (2 * Z95)))
        changes = _changes(simulator, scenario, wanted)
        growth, error = growth + changes.mean(), math.hypot(error, _error(changes))
    return _combined(growth, error, math.nan, changed._replace(variances=None))


def mean_matrix(simulator: Simulator) -> Floats:
    """The mean of all the matrices in the short runs of a forecast."""
    return _short_runs(simulator, _RUNS).mean_matrix


def _combined(growth: float, error: float, variance: float, common: _CommonRuns) -> LongRun:
    """The run at the estimates serves as a control variate: its error is subtracted from the growth
    of every draw, and its ratio to the true variance is divided out of their variances."""
    control, outside, ahead, variances = common
    if not np.isfinite(growth + control.sum()):
        return LongRun(-math.inf, math.nan, math.nan, None, None, control, outside)
    if variances is not None and variance > 1e-20:
        ratio = stochastic.batch_variance(control[None], _BATCH)[0] / variance
        variances = variances / (ratio or 1)
    growth_draws = None if ahead is None else growth + ahead
    return LongRun(growth, error, variance, growth_draws, variances, control, outside)


def one_long_run(simulator: Simulator, length: int) -> Shocks:
    """The random numbers that every draw meets."""
    return Shocks.drawn(1, SETTLING + length, simulator.options.rng("one long run"))


def _common_runs(
    simulator: Simulator, length: int, draws: int, scenario: Effects | None = None
) -> _CommonRuns:
    def simulate() -> _CommonRuns:
        shocks = one_long_run(simulator, length)
        at_estimates = simulator.at_estimates(shocks)
        control = settled_growth(simulator, simulator.series(at_estimates, scenario))[0]
        outside = simulator.share_extrapolated(simulator.weather(at_estimates, scenario))
        if not (draws and np.isfinite(control.sum())):
            return _CommonRuns(control, outside)
        order = simulator.once(
            ("order", draws), partial(_order_draws_for_batching, simulator, draws)
        )

        def of_draws(block: Ints, _: np.random.Generator) -> Floats:
            series = simulator.series(simulator.at_draws(order[block], shocks), scenario)
            by_step = settled_growth(simulator, series)
            with np.errstate(invalid="ignore"):  # A draw that dies out has a growth of −∞.
                return np.array([by_step.mean(axis=1), stochastic.batch_variance(by_step, _BATCH)])

        label = "Stochastic growth of the draws"
        parts = simulator.in_blocks(of_draws, draws, length, label, fill_lanes=True)
        means, variances = np.hstack(parts)[:, np.argsort(order)]
        return _CommonRuns(control, outside, means - control.mean(), variances)

    return simulator.once(("common runs", length, draws, scenario), simulate)


def _order_draws_for_batching(simulator: Simulator, draws: int) -> Ints:
    """Sort the draws by their model, and then by which of their rates vary between years. Many have
    a year SD of 0 for a rate, and a block of only those skips its year effects."""
    numbers, shocks = np.arange(draws), Shocks.drawn(1, 2, simulator.options.rng("two years"))
    series = simulator.series(simulator.at_draws(numbers, shocks))
    differs = np.hstack([np.abs(rate[:, 0] - rate[:, 1]) > 1e-9 for rate in series[1:]])
    return np.lexsort([*differs.T, simulator.population.ensemble.member_of(numbers)])


@np.errstate(invalid="ignore")
def _unchanged_growth(simulator: Simulator) -> tuple[float, float]:
    """log λs and its Monte Carlo error. Where growth is smooth in the weather, a few balanced runs
    give it more exactly than all the independent ones."""
    growth = _short_runs(simulator, _RUNS).growth
    if _error(growth) > _ROUNDING:
        growth = min(
            growth, _round(simulator, 0, simulator.population.effects.of_long_run), key=_error
        )
    return float(growth.mean()), _error(growth)


def _changes(simulator: Simulator, scenario: Effects, wanted: float) -> Floats:
    """By balanced set, the change in log λs that a scenario makes on common random numbers. Rounds
    are added until the error of their mean is no more than is `wanted`."""
    changes, own = np.zeros(0), simulator.population.effects.of_long_run
    for number in range(len(_ROUNDS)):
        changed, unchanged = (_round(simulator, number, each) for each in (scenario, own))
        changes = np.append(changes, changed - unchanged)
        if not _error(changes) > wanted:
            break
    return changes


def _error(values: Floats) -> float:
    """The standard error of their mean, which is never below that of rounding."""
    return max(float(values.std(ddof=1)) / math.sqrt(len(values)), _ROUNDING)


def _short_length(simulator: Simulator) -> int:
    return max(simulator.options.run_length // 20, 2 * _BATCH)


def _short_runs(simulator: Simulator, runs: int) -> _ShortRuns:
    steps = SETTLING + _short_length(simulator)

    def work(block: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        series = simulator.series(simulator.at_estimates(Shocks.drawn(len(block), steps, rng)))
        return settled_growth(simulator, series).mean(axis=1), len(block) * series.mean_matrix()

    def simulate() -> _ShortRuns:
        blocks = simulator.in_blocks(work, runs, steps, "Stochastic growth")
        growth = np.hstack([means for means, _ in blocks])
        with np.errstate(invalid="ignore"):
            variance = _short_length(simulator) * float(growth.var(ddof=1))
        return _ShortRuns(growth, variance, np.sum([total for _, total in blocks], axis=0) / runs)

    return simulator.once(("short runs", runs), simulate)


def _round(simulator: Simulator, number: int, scenario: Effects) -> Floats:
    """The mean log growth of each balanced set of short runs in one round."""
    steps = SETTLING + _short_length(simulator)

    def work(sets: Ints, rng: np.random.Generator) -> Floats:
        runs = simulator.at_estimates(Shocks.balanced(len(sets), steps, rng))
        by_run = settled_growth(simulator, simulator.series(runs, scenario)).mean(axis=1)
        return by_run.reshape(len(sets), BALANCED_RUNS).mean(axis=1)

    def simulate() -> Floats:
        label = f"Balanced runs, round {number + 1}"
        return np.hstack(simulator.in_blocks(work, _ROUNDS[number], BALANCED_RUNS * steps, label))

    return simulator.once(("balanced runs", number, scenario), simulate)


def settled_growth(simulator: Simulator, series: RateSeries) -> Floats:
    """The log growth by run and step, once the stage structure has settled."""
    return stochastic.log_growth(series, simulator.population.stage_vectors)[:, SETTLING:]
