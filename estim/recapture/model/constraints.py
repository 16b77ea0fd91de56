"""Which options of a rate are not free: those that the user fixes, those that the sampling rules
out, and those that are then all that is left."""

from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.messages import InputError
from estim.recapture.model.rates import Rate
from estim.recapture.model.setting import Setting
from estim.vital_rates import SUM_TOLERANCE


def fixed_values(setting: Setting, rate: Rate, contexts: pd.DataFrame) -> tuple[Floats, Bools]:
    """By context and option: the fixed value or NaN, and whether it takes a design row."""
    options = setting.outcomes(rate)
    fixed = np.full((len(contexts), len(options.state)), np.nan)
    for rule in (rule for rule in setting.fixed if rule.rate == rate):
        rows = np.ones(len(contexts), dtype=bool)
        if rule.time is not None:
            rows &= contexts["time"].to_numpy() == rule.time
        if rule.group:
            rows &= contexts[rule.group[0]].to_numpy() == rule.group[1]
        wanted = ~options.reference if rule.to is None else options.to == rule.to
        if rule.state is not None:
            wanted = wanted & (options.state == rule.state)
        cells = np.ix_(rows, wanted)
        if (np.abs(fixed[cells] - rule.value) > 0).any():
            raise InputError(
                f"{rule.place}: an earlier row fixes the same {rate} at another value. "
                "Narrow the rows by state, time or group so that they do not overlap."
            )
        fixed[cells] = rule.value
    if rate.detection:
        fixed[:, setting.records.unobservable[options.state] & ~options.reference] = 0.0
    if rate.detection and "time" in contexts:
        missed = contexts["time"].isin(setting.times(rate)[setting.unsampled])
        fixed[np.ix_(missed.to_numpy(), ~options.reference)] = 0.0

    def by_state(operation: np.ufunc, values: Any) -> Any:
        return operation.reduceat(values, options.starts[:-1], axis=1)[:, options.state]

    free = np.isnan(fixed)
    remainder, choices = 1 - by_state(np.add, np.nan_to_num(fixed)), by_state(np.add, 1 * free)
    spent = np.abs(remainder) <= SUM_TOLERANCE
    for option, row in np.argwhere((~spent & ((remainder < 0) | (choices == 0))).T)[:1]:
        raise InputError(
            f'The fixed {rate}s of state "{setting.cycle.stages[options.state[option]]}" sum to '
            f"{1 - remainder[row, option]:.6g}, but all must sum to 1. Correct the values."
        )
    settled = free & (spent | (choices == 1))
    fixed, free = np.where(settled, np.where(spent, 0.0, remainder), fixed), free & ~settled
    # When the reference is fixed, the first free option stands in for it.
    claim = free * np.where(options.reference, free.shape[1] + 1, np.arange(free.shape[1], 0, -1))
    return fixed, free & (claim < by_state(np.maximum, claim))
