"""Turning an argument of the wrong kind into an `InputError`, by the annotations of a public call.

Only the kind of each value is judged here. Its range, and what goes with what, are the call's own
business.
"""

import inspect
import os
import re
from collections import abc
from collections.abc import Callable
from functools import cache, wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import numpy as np
import pandas as pd

from estim.messages import InputError, whole_number

Call = TypeVar("Call", bound=Callable[..., Any])

_LISTS = (abc.Sequence, abc.Iterable, abc.Collection, list)
_NAMES: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    abc.Mapping: "a dict",
    abc.Callable: "a function",
    **dict.fromkeys(_LISTS, "a list"),
}


class _WrongKind(Exception):
    """A value is not of the kind that an annotation asks for."""


def checked(call: Call) -> Call:
    """Make a call meet an argument of the wrong kind with an `InputError`.

    What is natural is converted: None for the default, one item for a list, 3.0 for 3, and a dict
    for a class that has `from_keys`. Other values are passed through, since they may well serve,
    and are named if the call fails. A `seed` is a whole number from 0 to 2¹²⁸ in every call.
    """
    signature = cache(lambda: inspect.signature(call))

    @wraps(call)
    def checking(*args: Any, **kwargs: Any) -> Any:
        try:
            bound = signature().bind(*args, **kwargs)
        except TypeError:
            return call(*args, **kwargs)  # Python words a missing or unknown argument best.
        suspects = []
        for name, value in bound.arguments.items():
            parameter = signature().parameters[name]
            try:
                bound.arguments[name] = _argument(parameter, value)
            except _WrongKind:
                if parameter.annotation in (bool, bool | None):  # "no" would count as true.
                    raise _refusal(parameter, value) from None
                suspects.append(parameter)
        try:
            return call(*bound.args, **bound.kwargs)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            is_explained = any(
                _explains(error, one.name, bound.arguments[one.name]) for one in suspects
            )
            if not suspects or is_explained:
                raise
            raise _refusal(suspects[0], bound.arguments[suspects[0].name]) from error

    return checking  # type: ignore[return-value]


def _argument(parameter: inspect.Parameter, value: Any) -> Any:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return value
    if value is None and parameter.default is not parameter.empty:
        return parameter.default
    if parameter.name == "seed":
        is_whole = isinstance(value, float) and value.is_integer()
        return whole_number(int(value) if is_whole else value, "seed", 0, 2**128)
    if parameter.annotation is parameter.empty:
        return value
    return _as_hinted(value, parameter.annotation, convert=True)


def _explains(error: Exception, name: str, value: Any) -> bool:
    """Whether the call has its own words for what is wrong with an argument."""
    about_it = rf"(?i)\b{name}\b(?! has no key)| {re.escape(repr(value))}\. "
    return isinstance(error, InputError) and bool(re.search(about_it, str(error)))


def _refusal(parameter: inspect.Parameter, value: Any) -> InputError:
    shown = f"a {type(value).__name__}" if "\n" in repr(value) else f"{value!r:.80}"
    return InputError(f"{parameter.name} is {shown}. Give {_described(parameter.annotation)}.")


def _as_hinted(value: Any, hint: Any, convert: bool) -> Any:
    """Return the value as the hint asks for it, or raise `_WrongKind`."""
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        if type(value) in inner:
            return value
        if isinstance(value, abc.Iterator):
            value = list(value)
        # An option that the value fits as it is comes before one that it can be converted to.
        for converting in (False, True) if convert else (False,):
            for option in inner:
                try:
                    return _as_hinted(value, option, converting)
                except _WrongKind:
                    continue
        raise _WrongKind
    if kind is Any or not isinstance(kind, type):  # This is a name that is imported only for mypy.
        return value
    if kind in (bool, int, float, str):
        return _scalar(value, kind, convert)
    if kind in _LISTS:
        return _list(value, inner[0] if inner else Any, convert)
    if kind is abc.Mapping and isinstance(value, abc.Mapping | pd.Series):
        if inner and inner[1] is not Any:
            return {key: _as_hinted(item, inner[1], convert=False) for key, item in value.items()}
        return value if isinstance(value, abc.Mapping) else value.to_dict()
    if isinstance(value, kind):
        return value
    if convert and isinstance(value, abc.Mapping) and hasattr(kind, "from_keys"):
        return kind.from_keys(value)
    raise _WrongKind


def _scalar(value: Any, kind: type, convert: bool) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if kind is bool:
        is_zero_or_one = type(value) is int and value in (0, 1)
        if isinstance(value, bool | np.bool_) or (convert and is_zero_or_one):
            return bool(value)
    elif kind is str:
        if isinstance(value, str):
            return value
        if convert and isinstance(value, Integral) and not isinstance(value, bool):
            return str(value)
    elif isinstance(value, Integral) or (kind is float and isinstance(value, Real)):
        return value
    elif convert and isinstance(value, Real) and float(value).is_integer():
        return int(float(value))
    raise _WrongKind


def _list(value: Any, item: Any, convert: bool) -> Any:
    is_many = isinstance(value, abc.Iterable) and not isinstance(
        value, str | bytes | abc.Mapping | pd.DataFrame
    )
    if is_many and getattr(value, "ndim", None) != 0:
        items = [_as_hinted(one, item, convert) for one in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, abc.Mapping) and (get_origin(item) or item) is not abc.Mapping:
        raise _WrongKind
    if convert and value is not None and not isinstance(value, pd.DataFrame):
        return [_as_hinted(value, item, convert=False)]
    raise _WrongKind


def _described(hint: Any) -> str:
    """An annotation in words, as in "a number or a list"."""
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        options = [*dict.fromkeys(_described(one) for one in inner if one is not NoneType)]
        return " or ".join(filter(None, [", ".join(options[:-1]), options[-1]]))
    name = _NAMES.get(kind) or f"a {getattr(kind, '__name__', kind)}"
    item = inner[-1] if inner else Any
    if kind in (*_LISTS, abc.Mapping) and item is not Any and not get_args(item):
        return f"{name} in which each value is {_described(item)}"
    return name
