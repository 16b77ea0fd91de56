"""Simulated log rain, for many runs and parameter draws at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estim.arrays import Floats, Ints
from estim.data.yearly import Rainfall
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, LaneArray, Lanes, gather, scatter, zeros

# Every run starts this many years early, at the mean, and so reaches the stationary state.
BURN_IN = 200
# Observed years further back than this say nothing more about the future.
_MEMORY = 15
# The share of a shock below which nothing is left of it.
_FORGOTTEN = 1e-12


class Parameters(NamedTuple):
    """ARMA parameters with a leading draw axis. Differencing is multiplied into `ar`."""

    mean: Floats
    variance: Floats
    ar: Floats
    ma: Floats

    def take(self, draws: Ints) -> "Parameters":
        return Parameters._make(values[draws] for values in self)

    @classmethod
    def joined(cls, models: Sequence["Parameters"]) -> "Parameters":
        """Draws from models of different orders, padded with zeros."""
        mean, variance, ar, ma = zip(*models, strict=True)

        def padded(parts: Sequence[Floats]) -> Floats:
            width = max(part.shape[1] for part in parts)
            return np.vstack([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

        return cls(np.concatenate(mean), np.concatenate(variance), padded(ar), padded(ma))

    def responses(self, years: int) -> Floats:
        """The impulse response: the weights of the model written as a moving average."""
        return _filter(self.ar, self.ma, np.eye(1, years))

    @property
    def total_variance(self) -> Floats:
        """The variance of log rain in the stationary state."""
        return self.variance * (self.responses(5 * BURN_IN) ** 2).sum(axis=1)


def log_rain(
    parameters: Parameters, normals: Floats, observed: Rainfall | None = None, first_year: int = 0
) -> Floats:
    """Turn standard normal numbers, shaped (run, BURN_IN + year), into log rain of that shape.

    There is one draw of the parameters, or one run of numbers, or as many of each. With `observed`,
    the runs pass through its years, and `first_year` is the first after the burn-in.
    """
    shocks = np.sqrt(parameters.variance)[:, None] * normals
    deviations = _filter(parameters.ar, parameters.ma, shocks)
    if observed is not None:
        at = observed.years - first_year + BURN_IN
        inside = (at >= 0) & (at < normals.shape[1]) & (observed.mm > 0)
        used = inside & (at >= at[inside & (at <= BURN_IN)].max(initial=0) - _MEMORY)
        if used.any():
            at, logs = at[used], np.log(observed.mm[used])
            errors = logs - parameters.mean[:, None] - deviations[:, at]
            _condition_shocks(shocks, parameters, at, errors)
            deviations = _filter(parameters.ar, parameters.ma, shocks)
    return parameters.mean[:, None] + deviations


def _condition_shocks(shocks: Floats, parameters: Parameters, at: Ints, errors: Floats) -> None:
    """Change the `shocks` (runs, years) in place, so that each run passes through a record.

    This is conditioning by kriging. `errors` (runs, records) is the record less the run, in the
    years `at`. With A the response of those years to each shock, the least change that removes
    the errors e is Aᵀ(AAᵀ)⁻¹e. It leaves a true conditional draw, whatever gaps the record has.
    """
    responses = parameters.responses(at[-1] + 1)
    lasting = np.flatnonzero((np.abs(responses) > _FORGOTTEN).any(axis=0))[-1]
    window = slice(max(at[0] - lasting, 0), at[-1] + 1)
    # A is by run, recorded year and shock: the response at that age, or 0 for a later shock.
    backwards = np.pad(responses[:, ::-1], [(0, 0), (0, at[-1] - at[0])])
    effects = sliding_window_view(backwards, window.stop - window.start, axis=1)
    effects = effects[:, window.start + at[-1] - at]
    multipliers = np.linalg.solve(effects @ effects.swapaxes(1, 2), errors[..., None])
    shocks[:, window] += (multipliers.swapaxes(1, 2) @ effects)[:, 0]


@kernel
def _filter(ar: Floats, ma: Floats, shocks: Floats) -> Floats:
    """The ARMA recursion, with a lane for each run."""
    values = np.empty((max(len(ar), len(shocks)), shocks.shape[1]))
    of_values, of_shocks = zeros(2, ar.shape[1]), zeros(2, ma.shape[1])
    for run in range(0, len(values), WIDTH):
        _begin(of_values, ar, run)
        _begin(of_shocks, ma, run)
        for t in range(shocks.shape[1]):
            shock = gather(shocks, run, t)
            value = _add_lags(of_values, _add_lags(of_shocks, shock))
            _remember(of_shocks, shock)
            _remember(of_values, value)
            scatter(values, run, t, value)
    return values


@borrowing
def _begin(lags: LaneArray, coefficients: Floats, run: int) -> None:
    """The first row of `lags` holds coefficients, and the second the numbers that they multiply."""
    for lag in range(lags.shape[1]):
        lags[0, lag], lags[1, lag] = gather(coefficients, run, lag), 0.0


@borrowing
def _add_lags(lags: LaneArray, total: Lanes) -> Lanes:
    for lag in range(lags.shape[1]):
        total += lags[0, lag] * lags[1, lag]
    return total


@borrowing
def _remember(lags: LaneArray, latest: Lanes) -> None:
    for lag in range(lags.shape[1]):
        lags[1, lag], latest = latest, lags[1, lag]
