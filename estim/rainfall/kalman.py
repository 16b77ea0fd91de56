"""The likelihood of an ARIMA model by a compiled Kalman filter (Harvey 1989, chapter 3).

statsmodels makes the fits. This filter gives the same likelihood in a small part of the time, and
so serves the search for starting values and the draws, which need it many thousand times.

A `position` is the mean, unless `d` is 1, and then the unconstrained parameters of the AR and the
MA polynomial. They are those of statsmodels' SARIMAX.
"""

import numpy as np

from estim.arrays import Floats
from estim.kernels import borrowing, inner, kernel

# No forecast can have less variance than the innovations, which have 1. Near a unit root a filter
# can lose its variances to rounding, and would then report a far too high likelihood.
LEAST_VARIANCE = 1 - 1e-6


@kernel
def polynomials(position: Floats, p: int, d: int) -> tuple[Floats, Floats]:
    """The AR and the MA lag polynomial, each with its leading 1."""
    return _polynomial(position[1 - d : 1 - d + p]), _polynomial(position[1 - d + p :])


@inner
def _polynomial(numbers: Floats) -> Floats:
    """A polynomial with all its roots outside the unit circle, from any numbers, by way of partial
    autocorrelations (Monahan 1984)."""
    terms = np.ones(len(numbers) + 1)
    for k in range(1, len(terms)):
        before = terms.copy()
        terms[k] = numbers[k - 1] / np.sqrt(1 + numbers[k - 1] ** 2)
        for i in range(1, k):
            terms[i] += terms[k] * before[k - i]
    return terms


@inner
def _stationary_state(ar: Floats, ma: Floats) -> tuple[Floats, Floats, Floats]:
    """The transition matrix T, the effect R of a shock, and the stationary covariance of the state.

    That is ΣₖTᵏRRᵀ(Tᵏ)ᵀ, which is summed by doubling. The last element of the state is left free
    for the level.
    """
    size = max(len(ar), len(ma) + 1)
    transition, covariance = np.zeros((size, size)), np.zeros((size, size))
    shock = np.zeros(size)
    for i in range(size - 1):
        transition[i, 0] = -ar[i + 1] if i + 1 < len(ar) else 0.0
        transition[i, i + 1] = 1.0 if i < size - 2 else 0.0
        shock[i] = ma[i] if i < len(ma) else 0.0
    _add_outer(covariance, 1.0, shock)
    power, later, scratch = transition.copy(), np.zeros((size, size)), np.zeros((size, size))
    for _ in range(30):
        _multiply(power, covariance, scratch)
        _multiply(scratch, power.T, later)
        _multiply(power, power, scratch)
        largest = 0.0
        for i in range(size):
            for j in range(size):
                covariance[i, j] += later[i, j]
                power[i, j] = scratch[i, j]
                largest = max(largest, abs(power[i, j]))
        if largest < 1e-9:
            break
    return transition, shock, covariance


@kernel
def concentrated_deviance(series: Floats, position: Floats, p: int, d: int) -> tuple[float, float]:
    """−2 log L at the best innovation variance, and that variance; or NaN if rounding spoils them.

    With n forecast errors eₜ whose variances are vₜσ², the best σ² is Σ(eₜ²/vₜ)/n, and −2 log L is
    n(log 2πσ² + 1) + Σ log vₜ. Years that are NaN are stepped over.
    """
    ar, ma = polynomials(position, p, d)
    transition, shock, covariance = _stationary_state(ar, ma)
    size = len(shock)
    state, updated, gain = np.zeros(size), np.zeros(size), np.zeros(size)
    scratch = np.zeros((size, size))
    # The level is the mean, or in a differenced model the year before. Log rain is the level plus
    # the first element of the state.
    transition[-1, -1], transition[-1, 0] = 1.0, d
    state[-1] = series[0] if d else position[0]
    squares, logs, years = 0.0, 0.0, 0
    for t in range(d, len(series)):
        for i in range(size):
            updated[i] = state[i]
        if not np.isnan(series[t]):
            for i in range(size):
                gain[i] = covariance[i, 0] + covariance[i, -1]
            error, variance = series[t] - state[0] - state[-1], gain[0] + gain[-1]
            if not variance > LEAST_VARIANCE:
                return np.nan, np.nan
            squares += error**2 / variance
            logs += np.log(variance)
            years += 1
            for i in range(size):
                updated[i] += gain[i] * error / variance
            _add_outer(covariance, -1 / variance, gain)
        for i in range(size):
            state[i] = 0.0
            for j in range(size):
                state[i] += transition[i, j] * updated[j]
        _multiply(transition, covariance, scratch)
        _multiply(scratch, transition.T, covariance)
        _add_outer(covariance, 1.0, shock)
    return years * (np.log(2 * np.pi * squares / years) + 1) + logs, squares / years


@borrowing
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    """Square matrices, too small for a library's product to pay."""
    for i in range(len(left)):
        for j in range(len(left)):
            total = 0.0
            for k in range(len(left)):
                total += left[i, k] * right[k, j]
            product[i, j] = total


@borrowing
def _add_outer(target: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(vector)):
        for j in range(len(vector)):
            target[i, j] += factor * vector[i] * vector[j]
