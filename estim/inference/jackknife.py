"""The leave-one-out jackknife on a frequency table (Cohen 1969)."""

from collections.abc import Callable

import numpy as np

from estim.arrays import Floats, Ints


def jackknife(statistic: Callable[[Ints], Floats], frequencies: Ints) -> tuple[Floats, Floats]:
    """The mean of the pseudo-values Nθ − (N − 1)θ₋ᵢ, and its standard error sd/√N.

    Units in one class leave the same table behind, so the statistic is computed once a class.
    A component that is not finite for every table comes back as NaN.
    """
    total = frequencies.sum()
    whole = statistic(frequencies)
    classes = np.flatnonzero(frequencies)
    if total < 2:
        return np.full_like(whole, np.nan), np.full_like(whole, np.nan)
    positions = np.arange(len(frequencies))
    without = np.array([statistic(frequencies - (positions == one)) for one in classes])
    usable = np.isfinite(whole) & np.isfinite(without).all(axis=0)
    pseudo = total * np.where(usable, whole, np.nan) - (total - 1) * without
    weights = frequencies[classes]
    mean = weights @ pseudo / total
    return mean, np.sqrt(weights @ (pseudo - mean) ** 2 / (total * (total - 1)))
