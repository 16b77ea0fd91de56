"""Growth through a sequence of matrices (Tuljapurkar 1990; Caswell 2001, chapter 14)."""

import math
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, for_kernel
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, Lanes, gather, if_above, load, log, scatter, zeros
from estim.matrix.growth import asymptotics
from estim.vital_rates import RateSeries, by_step


class StageVectors(NamedTuple):
    """A stage structure to start from, and the weights by which a population's size is measured."""

    structure: Floats
    weights: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "StageVectors":
        """The eigenvectors of a mean matrix. Measured by reproductive value, a population loses
        the short-lived wobbles that its stage structure adds to its growth."""
        long_run, ones = asymptotics(matrix[None]), np.ones(len(matrix))
        eigenvectors = (long_run.stable[0], long_run.reproductive[0])
        # The small addition lets a draw grow through stages that the estimates leave empty.
        return cls(*(ones if np.isnan(vector).any() else vector + 1e-12 for vector in eigenvectors))


def log_growth(series: RateSeries, vectors: StageVectors) -> Floats:
    """By run and step, the log of the factor by which a population changes; −∞ once gone."""
    return _project(series, vectors, np.zeros((0, *series.survival.shape[1:])))


def cell_sensitivities(series: RateSeries, vectors: StageVectors) -> Floats:
    """By run, step and cell: v(t + 1)w(t)ᵀ / v(t + 1)ᵀA(t)w(t), whose mean over a long run is the
    derivative of log λs by that cell (Caswell 2005). Both ends of a run need a burn-in."""
    cycle, before = series.life_cycle, np.zeros(series.survival.shape)
    _project(series, vectors, before)
    arrays = cycle.move_table, cycle.birth_table, *map(for_kernel, series[1:])
    with np.errstate(invalid="ignore"):  # A run that dies out has no derivative.
        return _backward(*arrays, vectors.weights, before)[..., None] * before[:, :, None]


def heyde_cohen(steps: Floats) -> float:
    """Heyde and Cohen's (1985) estimate of σ² from the log growth of one run."""
    t = np.arange(1, len(steps) + 1)
    distances = np.abs(np.cumsum(steps - steps.mean())) / t**1.5
    return float(math.pi / 2 * (distances.sum() / math.log(len(steps))) ** 2)


def batch_variance(steps: Floats, length: int) -> Floats:
    """For each run, the variance of log growth over batches of steps, per step."""
    batches = steps[:, : steps.shape[1] // length * length].reshape(len(steps), -1, length)
    return batches.sum(axis=2).var(axis=1, ddof=1) / length


def small_noise(mean: Floats, matrices: Floats) -> float:
    """Tuljapurkar's second-order approximation to log λs, from matrices by run and step.

    It is log λ of the mean matrix, less half the variance of the first-order change in λ, plus a
    term for autocorrelation: each year's matrix meets the structure that earlier years left.
    """
    long_run = asymptotics(mean[None])
    growth, right, left = long_run.growth[0], long_run.stable[0], long_run.reproductive[0]
    if not left @ right > 0:
        return math.nan
    left, changes = left / (left @ right), (matrices - mean) / growth
    remainder = np.eye(len(mean)) - np.outer(right, left)
    pushes, responses = np.einsum("rtij,j->tri", changes, right), left @ changes
    displaced, onward = pushes @ remainder.T, (remainder @ mean).T / growth
    for t in range(1, len(displaced)):
        displaced[t] += displaced[t - 1] @ onward
    carried = np.einsum("rti,tri->", responses[:, 1:], displaced[:-1]) / pushes[..., 0].size
    return float(np.log(growth) - (pushes @ left).var() / 2 + carried)


class _Rates(NamedTuple):
    """One rate of a series as it lies in memory. The columns of each step follow each other, and
    `step` is their number, or 0 if one step serves all. `values` has a row for each of those and a
    column for each run if the `runs_last`, and is otherwise the other way round."""

    values: Floats
    step: int
    runs_last: bool

    @classmethod
    def of(cls, rate: Floats) -> "_Rates":
        rate = by_step(rate)
        runs, steps, columns = rate.shape
        runs_last = steps == 1 or rate.strides[0] < rate.strides[1]
        values = rate.reshape(runs, steps * columns)
        return cls(for_kernel(values.T if runs_last else values), columns * (steps > 1), runs_last)


def _project(series: RateSeries, vectors: StageVectors, kept: Floats) -> Floats:
    """`kept` gets the structure before each step, if it has any runs."""
    cycle, rates, (runs, steps, size) = series.life_cycle, series[1:], series.survival.shape
    tables = cycle.move_table.astype(np.uint64), cycle.birth_table.astype(np.uint64)
    growth = np.empty((runs, steps))
    _forward(*tables, *map(_Rates.of, rates), *vectors, growth, kept.reshape(-1, steps * size))
    return growth


@kernel
def _forward(
    routes: Ints,
    births: Ints,
    survival: _Rates,
    moves: _Rates,
    daughters: _Rates,
    start: Floats,
    weights: Floats,
    growth: Floats,
    kept: Floats,
) -> None:
    """Fill in the log `growth` of each run and step."""
    (runs, steps), size = growth.shape, len(start)
    state = zeros(4, size)
    now, alive, arrived, born = state[0], state[1], state[2], state[3]
    for first in range(0, runs, WIDTH):
        total = 0.0
        for s in range(size):
            now[s] = start[s]
            total += weights[s] * start[s]
        # The animals are scaled to a size of 1 only after their step, which so need not wait for
        # the division. Their size is then the factor by which they grew.
        scale = 1.0 / total
        for t in range(steps):
            for s in range(size if len(kept) else 0):
                scatter(kept, first, t * size + s, now[s] * scale)
            for s in range(size):
                alive[s], arrived[s], born[s] = now[s] * _of_runs(survival, first, t, s), 0.0, 0.0
            for m in range(len(routes)):
                arrived[routes[m, 1]] += alive[routes[m, 0]] * _of_runs(moves, first, t, m)
            for b in range(len(births)):
                parents = arrived[births[b, 1]] if births[b, 2] else now[births[b, 1]]
                born[births[b, 0]] += parents * _of_runs(daughters, first, t, b)
            factor = 0.0
            for s in range(size):
                # A stage that fades away must not reach subnormal numbers, which are very slow.
                share = (arrived[s] + born[s]) * scale
                now[s] = if_above(share, 1e-200, share, 0.0)
                factor += weights[s] * now[s]
            scale = if_above(factor, 0.0, 1.0 / factor, 0.0)
            scatter(growth, first, t, log(factor))


@borrowing
def _of_runs(rates: _Rates, first: int, t: int, column: int) -> Lanes:
    """One rate in the runs from `first` on. The last run fills any lanes that are left."""
    place, runs = t * rates.step + column, rates.values.shape[1]
    if rates.runs_last:
        return load(rates.values, place * runs + first, runs - first)
    return gather(rates.values, first, place)


@kernel
def _backward(
    routes: Ints,
    births: Ints,
    survival: Floats,
    moves: Floats,
    daughters: Floats,
    end: Floats,
    before: Floats,
) -> Floats:
    """Reproductive value after each step, scaled so that the population there is worth 1."""
    runs, steps, size = survival.shape
    values = np.zeros((runs, steps, size))
    after = np.zeros(size)
    arriving = np.zeros(size)
    now = np.zeros(size)
    for run in range(runs):
        for s in range(size):
            after[s] = end[s]
        for t in range(steps - 1, -1, -1):
            for s in range(size):
                arriving[s], now[s] = after[s], 0.0
            for b in range(len(births)):
                if births[b, 2]:
                    arriving[births[b, 1]] += daughters[run, t, b] * after[births[b, 0]]
                else:
                    now[births[b, 1]] += daughters[run, t, b] * after[births[b, 0]]
            for m in range(len(routes)):
                r = routes[m, 0]
                now[r] += survival[run, t, r] * moves[run, t, m] * arriving[routes[m, 1]]
            total = 0.0
            for s in range(size):
                total += now[s] * before[run, t, s]
            for s in range(size):
                values[run, t, s], after[s] = after[s] / total, now[s] / total
    return values
