"""The exact ARIMA likelihood by the Kalman filter (Harvey 1989), which steps over gaps.

It is compiled because a posterior needs it some hundred thousand times.
"""

import numpy as np

from estim.arrays import Floats
from estim.kernels import inner, kernel


@kernel
def polynomial(position: Floats) -> Floats:
    """The coefficients after the leading 1 of a polynomial with all its roots outside the unit
    circle, from any numbers, by way of partial autocorrelations (Monahan 1984)."""
    found = np.zeros(len(position))
    for k in range(len(position)):
        before, partial = found.copy(), position[k] / np.sqrt(1 + position[k] ** 2)
        for i in range(k):
            found[i] += partial * before[k - i - 1]
        found[k] = partial
    return found


@kernel
def filtered(
    series: Floats, position: Floats, p: int, d: int, errors: Floats
) -> tuple[float, float]:
    """−2 log L at the best innovation variance, and that variance.

    `position` is the mean, unless `d` is 1, and the numbers of the AR and the MA polynomial.
    `errors` receives each year's forecast error, scaled to the innovation variance.
    """
    ar, ma = polynomial(position[1 - d : 1 - d + p]), polynomial(position[1 - d + p :])
    # The last of the state is the mean, or in a differenced model the year before.
    size = max(p, len(ma) + 1) + 1
    step, spread, state = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    shock, gain = np.zeros(size), np.zeros(size)
    for i in range(size - 1):
        step[i, 0] = -ar[i] if i < p else 0.0
        step[i, i + 1] = 1.0 if i < size - 2 else 0.0
        shock[i] = 1.0 if i == 0 else ma[i - 1] if i <= len(ma) else 0.0
    _add_outer(spread, 1.0, shock, shock)
    power = step.copy()
    for _ in range(30):  # each pass doubles the years summed into the stationary covariance
        later = _product(_product(power, spread), power.T.copy())
        for i in range(size):
            for j in range(size):
                spread[i, j] += later[i, j]
        power = _product(power, power)
        if np.abs(power).max() < 1e-9:
            break
    step[-1, -1], step[-1, 0], state[-1] = 1.0, d, series[0] if d else position[0]
    back, squares, logs, years = step.T.copy(), 0.0, 0.0, 0
    for t in range(d, len(series)):
        miss = variance = 0.0
        if not np.isnan(series[t]):
            for i in range(size):
                gain[i] = spread[i, 0] + spread[i, -1]
            miss, variance = series[t] - state[0] - state[-1], gain[0] + gain[-1]
            errors[t] = miss / np.sqrt(variance)
            squares, logs, years = squares + errors[t] ** 2, logs + np.log(variance), years + 1
            _add_outer(spread, -1 / variance, gain, gain)
        for i in range(size):
            gain[i] = state[i] + (gain[i] * miss / variance if variance else 0.0)
        for i in range(size):
            state[i] = 0.0
            for j in range(size):
                state[i] += step[i, j] * gain[j]
        spread = _product(_product(step, spread), back)
        _add_outer(spread, 1.0, shock, shock)
    return years * (np.log(2 * np.pi * squares / years) + 1) + logs, squares / years


@kernel
def _product(left: Floats, right: Floats) -> Floats:
    found = np.zeros(left.shape)
    for i in range(len(left)):
        for k in range(len(left)):
            for j in range(len(left)):
                found[i, j] += left[i, k] * right[k, j]
    return found


@inner
def _add_outer(target: Floats, factor: float, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            target[i, j] += factor * left[i] * right[j]
