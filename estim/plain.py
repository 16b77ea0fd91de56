"""Results in the types that JSON has."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.inference.estimates import Quantity


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if value is pd.NA:
        return None
    if isinstance(value, Quantity):
        # Without a reason, a missing error is simply not known, and is left out.
        fields = {key: plain(field) for key, field in vars(value).items() if key != "draws"}
        return {k: field for k, field in fields.items() if value.reason or field is not None}
    if isinstance(value, pd.DataFrame):
        names = [str(name) for name in value.columns]
        columns = [[plain(cell) for cell in column.tolist()] for _, column in value.items()]
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist()) if value.dtype.kind in "fO" else value.tolist()
    return value
