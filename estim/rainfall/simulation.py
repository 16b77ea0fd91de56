"""Simulated annual rainfall."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from estim.rainfall.series import Rainfall


def simulate_rainfall(
    years: range,
    *,
    mean: float,
    variance: float,
    ar: Sequence[float] = (),
    ma: Sequence[float] = (),
    seed: int,
) -> Rainfall:
    """Draw a series from a stationary ARMA model of log rain, with the parameters of `Arma`."""
    slowest = np.abs(np.roots([1, *np.negative(ar)])).max(initial=0.5)
    if slowest >= 1:
        raise ValueError(f"ar = {list(ar)} is not stationary.")
    # Long enough for the start from the mean to be forgotten to rounding error.
    burn_in = len(ma) + int(np.log(1e-16) / np.log(slowest))
    shocks = np.random.default_rng(seed).normal(0, np.sqrt(variance), burn_in + len(years))
    logs = mean + lfilter([1, *ma], [1, *np.negative(ar)], shocks)[burn_in:]
    return Rainfall(np.array(years), np.exp(logs), "simulated rain", ("This rain is simulated.",))
