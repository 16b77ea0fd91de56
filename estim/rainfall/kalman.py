"""The compiled parts of an ARIMA model: its polynomials, autocovariances and Kalman filter.

Fits take their likelihood from statsmodels. The filter here (Harvey 1989) is for draws from a
posterior, which need it some hundred thousand times.

A `position` is the mean, unless `d` is 1, and then the numbers of the AR and the MA polynomial.
"""

import numpy as np

from estim.arrays import Floats
from estim.kernels import borrowing, inner, kernel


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
    """The transition matrix, the effect of a shock, and the stationary covariance of the state.
    Its last element is left free for the level."""
    size = max(len(ar), len(ma) + 1)
    transition, covariance = np.zeros((size, size)), np.zeros((size, size))
    shock = np.zeros(size)
    for i in range(size - 1):
        transition[i, 0] = -ar[i + 1] if i + 1 < len(ar) else 0.0
        transition[i, i + 1] = 1.0 if i < size - 2 else 0.0
        shock[i] = ma[i] if i < len(ma) else 0.0
    _add_outer(covariance, 1.0, shock, shock)
    power = transition.copy()
    for _ in range(30):  # Each pass doubles the years that are summed.
        later, power, largest = _carried(power, covariance), _product(power, power), 0.0
        for i in range(size):
            for j in range(size):
                covariance[i, j] += later[i, j]
                largest = max(largest, abs(power[i, j]))
        if largest < 1e-9:
            break
    return transition, shock, covariance


@kernel
def autocovariances(position: Floats, p: int, d: int) -> tuple[Floats, Floats, Floats]:
    """The two polynomials, and as many autocovariances as the innovations algorithm reads."""
    ar, ma = polynomials(position, p, d)
    transition, _, covariance = _stationary_state(ar, ma)
    by_lag = np.zeros(2 * max(len(ar), len(ma)))
    for lag in range(len(by_lag)):
        by_lag[lag] = covariance[0, 0]
        covariance = _product(transition, covariance)
    return ar, ma, by_lag


@kernel
def concentrated_deviance(series: Floats, position: Floats, p: int, d: int) -> tuple[float, float]:
    """−2 log L at the best innovation variance, and that variance. Gaps are stepped over."""
    ar, ma = polynomials(position, p, d)
    transition, shock, covariance = _stationary_state(ar, ma)
    size = len(shock)
    state, gain = np.zeros(size), np.zeros(size)
    # The level is the mean, or in a differenced model the year before.
    transition[-1, -1], transition[-1, 0] = 1.0, d
    state[-1] = series[0] if d else position[0]
    squares, logs, years = 0.0, 0.0, 0
    for t in range(d, len(series)):
        error = variance = 0.0
        if not np.isnan(series[t]):
            for i in range(size):
                gain[i] = covariance[i, 0] + covariance[i, -1]
            error, variance = series[t] - state[0] - state[-1], gain[0] + gain[-1]
            squares += (error / np.sqrt(variance)) ** 2
            logs += np.log(variance)
            years += 1
            _add_outer(covariance, -1 / variance, gain, gain)
        for i in range(size):
            gain[i] = state[i] + (gain[i] * error / variance if variance else 0.0)
        for i in range(size):
            state[i] = 0.0
            for j in range(size):
                state[i] += transition[i, j] * gain[j]
        covariance = _carried(transition, covariance)
        _add_outer(covariance, 1.0, shock, shock)
    return years * (np.log(2 * np.pi * squares / years) + 1) + logs, squares / years


@inner
def _carried(transition: Floats, covariance: Floats) -> Floats:
    """The covariance of the state after a transition."""
    half, result = _product(transition, covariance), np.zeros(covariance.shape)
    for i in range(len(half)):
        for j in range(len(half)):
            for k in range(len(half)):
                result[i, j] += half[i, k] * transition[j, k]
    return result


@inner
def _product(left: Floats, right: Floats) -> Floats:
    result = np.zeros(left.shape)
    for i in range(len(left)):
        for k in range(len(left)):
            for j in range(len(left)):
                result[i, j] += left[i, k] * right[k, j]
    return result


@borrowing
def _add_outer(target: Floats, factor: float, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            target[i, j] += factor * left[i] * right[j]
