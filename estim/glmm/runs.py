"""Years in runs: the AR(1) recursion of `years`, compiled for futures of very many steps.

From independent numbers ε with a variance of 1, a score x has the autocorrelation φ and the same
variance if x[t] = φ x[t − 1] + sqrt(1 − φ²) ε[t].
"""

import numpy as np

from estim.arrays import Floats
from estim.glmm.years import Memory
from estim.kernels import borrowing, kernel
from estim.lanes import LaneArray, gather

# The columns of a packed memory. The mean of each score in the first year follows from _MEANS on.
_KEPT, _RENEWED, _SPREAD, _MEANS = range(4)


@kernel
def put_in_runs(values: Floats, autocorrelation: Floats) -> None:
    """Turn ε into x in place, from the first step as it stands. The `values` are shaped (run, step,
    series), and φ is by run."""
    runs, steps, series = values.shape
    for run in range(runs):
        kept = autocorrelation[run]
        renewed = np.sqrt(1 - kept**2)
        for step in range(1, steps):
            for k in range(series):
                values[run, step, k] *= renewed
                values[run, step, k] += kept * values[run, step - 1, k]


def packed(memory: Memory | None) -> Floats:
    """A row for each run, as `put_lanes_in_runs` reads them. Without a memory there are none."""
    if memory is None:
        return np.zeros((0, 0))
    kept, spread, means = memory
    return np.ascontiguousarray(np.column_stack([kept, np.sqrt(1 - kept**2), spread, means]))


@borrowing
def put_lanes_in_runs(
    values: LaneArray,
    latest: LaneArray,
    memory: Floats,
    score: int,
    run: int,
    first: int,
    batch: int,
) -> None:
    """The same within a kernel, for one score in the lanes of the runs from `run` on, and a `batch`
    of steps from the `first` on. Its `latest` value is kept for the next batch."""
    kept, renewed = gather(memory, run, _KEPT), gather(memory, run, _RENEWED)
    value = latest[score]
    for n in range(batch):
        if first + n:
            value = kept * value + renewed * values[n]
        else:
            value = gather(memory, run, _MEANS + score) + gather(memory, run, _SPREAD) * values[n]
        values[n] = value
    latest[score] = value
