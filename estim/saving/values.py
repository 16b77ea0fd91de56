"""Any argument of a call as JSON, and back, with the types that JSON lacks.

Text, whole and finite numbers, None and lists stand as they are. Anything else is an object with
one key, which says what it is.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.inference.estimates import Quantity
from estim.inference.inputs import Sampled
from estim.notes import Note
from estim.saving.inputs import pack_notes, unpack_notes


def encode(value: Any, number_of: Callable[[Any], int]) -> Any:
    """`number_of` stores a result or some data, and returns its number in the file."""

    def each(items: Any) -> list[Any]:
        return [encode(item, number_of) for item in items]

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, Note):
        return {"note": pack_notes([value])[0]}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if value is pd.NA:
        return {"missing": None}
    if isinstance(value, list):
        return each(value)
    if type(value) is tuple:
        return {"tuple": each(value)}
    if isinstance(value, Mapping):
        return {"dict": [each(pair) for pair in value.items()]}
    if isinstance(value, Quantity):
        return {"quantity": encode(vars(value), number_of)}
    if isinstance(value, np.ndarray):
        return {"array": each([str(value.dtype), value.shape, value.ravel().tolist()])}
    if isinstance(value, pd.Index):
        return {"index": each([list(value.names), value.tolist()])}
    if isinstance(value, pd.Series):
        return {"series": each([value.tolist(), value.index, str(value.dtype), value.name])}
    if isinstance(value, pd.DataFrame):
        values = [(column.tolist(), str(column.dtype)) for _, column in value.items()]
        return {"table": each([values, value.index, value.columns])}
    return {"part": number_of(value)}


def decode(value: Any, parts: list[Any]) -> Any:
    """`parts` are the results and data that have been opened so far."""
    if isinstance(value, list):
        return [decode(item, parts) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, packed),) = value.items()
    if kind == "note":
        return unpack_notes([packed])[0]
    if kind == "part":
        return parts[packed]
    return _MAKERS[kind](decode(packed, parts))


def _array(fields: list[Any]) -> np.ndarray:
    dtype, shape, values = fields
    return np.array(values, dtype=dtype).reshape(shape)


def _index(fields: list[Any]) -> pd.Index:
    names, values = fields
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(values, name=names[0])


def _table(fields: list[Any]) -> pd.DataFrame:
    values, index, columns = fields
    series = [pd.Series(column, dtype=dtype) for column, dtype in values]
    table = pd.DataFrame(dict(enumerate(series)), index=range(len(index)))
    return table.set_axis(index).set_axis(columns, axis=1)


_MAKERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "missing": lambda _: pd.NA,
    "tuple": tuple,
    "dict": dict,
    "quantity": lambda fields: (Sampled if "draws" in fields else Quantity)(**fields),
    "array": _array,
    "index": _index,
    "series": lambda fields: pd.Series(*fields),
    "table": _table,
}
