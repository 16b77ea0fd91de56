"""Results in the types that JSON has."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.inference.estimates import Quantity

_PLAIN = (str, int)


def records(
    table: pd.DataFrame, change: Callable[[Any], Any] | None = None
) -> list[dict[str, Any]]:
    """The rows of a table, with any `change` made to each cell."""
    names, rows = [str(name) for name in table.columns], table.to_numpy(dtype=object).tolist()
    return [dict(zip(names, map(change, row) if change else row, strict=True)) for row in rows]


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, _PLAIN):
        return value
    if value is pd.NA:
        return None
    if isinstance(value, Quantity):
        # Without a reason, a missing error is simply not known, and is left out.
        fields = {key: plain(field) for key, field in vars(value).items() if key != "draws"}
        return {k: field for k, field in fields.items() if value.reason or field is not None}
    if isinstance(value, pd.DataFrame):
        return records(value, plain)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist()) if value.dtype.kind in "fO" else value.tolist()
    return value
