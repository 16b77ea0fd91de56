"""The errors of one-year forecasts and their variances, from statsmodels.

A search needs them thousands of times, and the public calls of statsmodels spend most of their time
on checks and result objects. So its inner routines are called where they exist.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from estim.arrays import Floats
from estim.rainfall.kalman import autocovariances, polynomials

# From a position to the errors and their variances, for innovations of variance 1. The years are
# those with rain, less the first if the model is differenced.
Forecaster = Callable[[Floats], tuple[Floats, Floats]]


def forecaster(series: Floats, p: int, d: int, q: int) -> Forecaster:
    if not np.isnan(series).any():
        with suppress(ImportError):
            return _by_innovations_algorithm(series, p, d)
    return _by_kalman_filter(series, p, d, q)


def _by_innovations_algorithm(series: Floats, p: int, d: int) -> Forecaster:
    """The steps of statsmodels' `arma_innovations` (Brockwell and Davis), which allow no gaps."""
    from statsmodels.tsa.innovations._arma_innovations import (
        darma_innovations_algo_fast,
        darma_innovations_filter,
        darma_transformed_acovf_fast,
    )

    changes = np.diff(series)

    def forecast(position: Floats) -> tuple[Floats, Floats]:
        ar_polynomial, ma_polynomial, by_lag = autocovariances(position, p, d)
        ar, ma = -ar_polynomial[1:], ma_polynomial[1:]
        deviations = changes if d else series - position[0]
        transformed = darma_transformed_acovf_fast(ar_polynomial, ma_polynomial, by_lag)
        weights, variances = darma_innovations_algo_fast(len(deviations), ar, ma, *transformed)
        errors = darma_innovations_filter(deviations, ar, ma, weights)
        return np.asarray(errors), np.asarray(variances)

    return forecast


def _by_kalman_filter(series: Floats, p: int, d: int, q: int) -> Forecaster:
    """The state-space form of statsmodels' SARIMAX, which steps over gaps."""
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = SARIMAX(series[d:], order=(p, d, q))
    model.update(np.append(np.zeros(p + q), 1.0))
    system, observed = model.ssm, np.flatnonzero(~np.isnan(series[d:]))
    if d:  # The first year is given, so the level is measured from it and starts at exactly 0.
        system.initialization = Initialization(model.k_states)
        system.initialization.set(0, "known", constant=[0.0])
        system.initialization.set((1, model.k_states), "stationary")

    def forecast(position: Floats) -> tuple[Floats, Floats]:
        ar, ma = polynomials(position, p, d)
        system.transition[d : d + p, d, 0] = -ar[1:]
        system.selection[d : d + 1 + q, 0, 0] = ma
        system.obs_intercept[0, 0] = series[0] if d else position[0]
        try:
            run = system._filter()
            errors, variances = np.asarray(run.forecast_error), np.asarray(run.forecast_error_cov)
        except AttributeError:
            result = system.filter()
            errors, variances = result.forecasts_error, result.forecasts_error_cov
        return errors[0][observed], variances[0, 0][observed]

    return forecast
