"""Coefficients of variation for births, for infants' survival and for that of the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estim.arrays import Floats
from estim.inference.inputs import exact
from estim.messages import InputError, check_keys

RATE_KINDS = ("births", "infant_survival", "survival")


def checked_cvs(given: Mapping[str, Any] | None, place: str, kinds: Sequence[str]) -> Floats:
    """Return a CV for each kind of rate, with 0 where none is given."""
    given = {} if given is None else given
    check_keys(given, kinds, place)
    for kind, value in given.items():
        if exact(value, f"{place}.{kind}", "amount") > 3:
            raise InputError(f"{place}.{kind} is {value}. Give a CV as a share: 0.15 for 15%.")
    return np.array([float(given.get(kind, 0)) for kind in kinds])
