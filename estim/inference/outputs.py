"""What a user's own function returns, as names and numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.messages import InputError


def named_numbers(value: Any) -> tuple[list[str], Floats]:
    named = isinstance(value, Mapping | pd.Series)
    try:
        numbers: Any = np.real_if_close(np.ravel(list(dict(value).values()) if named else value))
        if np.iscomplexobj(numbers) or value is None or not numbers.size:
            raise ValueError
        numbers = numbers.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The function returned {value!r:.60}. Return a number, or an array or dict of them."
        ) from None
    if named and len(numbers) == len(value):
        return [str(name) for name in dict(value)], numbers
    return ["value"] if numbers.size == 1 else [str(n) for n in range(numbers.size)], numbers
