"""A result remembers the call that made it, so that it can be saved as that call.

A forecast and all that follows from it depend only on their evidence, their arguments and the seed.
So a file needs none of their inner objects, and a new argument is saved with no further code. Mark
a public call with `recorded`, below any `checked` or `property`.
"""

import inspect
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from contextvars import ContextVar
from copy import copy
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

import estim
from estim.members import OffersMembers

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
# These say where the work is done, and change no result. A file must never be able to set them.
OF_THE_MACHINE = ("workers", "checkpoint")
# By the name of a long job, what it has finished: for each item's number, some arrays.
Work = dict[str, dict[int, Any]]


class Call(NamedTuple):
    """`name` is that of a member of the result `of`, or else a name in `estim` such as "project".
    `work` holds what would be slow to do again."""

    name: str
    of: Any
    arguments: dict[str, Any]
    work: Work


class _Running(NamedTuple):
    """A call that has not returned yet. `read` pairs each source that it has read with its data."""

    read: list[tuple[Any, Any]]
    work: Work


_RUNNING: ContextVar[_Running | None] = ContextVar("running", default=None)
_REPEATING: ContextVar[Call | None] = ContextVar("repeating", default=None)


def recorded(function: Function) -> Function:
    """Make the result of a function, a constructor or a method remember this call."""

    @wraps(function)
    def recording(*args: Any, **kwargs: Any) -> Any:
        repeated = _REPEATING.get()
        running = _Running([], dict(repeated.work) if repeated else {})
        token = _RUNNING.set(running)
        try:
            result = function(*args, **kwargs)
        finally:
            _RUNNING.reset(token)
        bound, arguments = inspect.signature(function).bind(*args, **kwargs), dict[str, Any]()
        for name, value in bound.arguments.items():
            is_the_rest = bound.signature.parameters[name].kind == inspect.Parameter.VAR_KEYWORD
            arguments |= value if is_the_rest else {name: value}
        of, name, made = arguments.pop("self", None), function.__name__, result
        if name == "__init__":
            of, name, made = None, function.__qualname__.partition(".")[0], of
        elif arguments.pop("cls", None):
            name = function.__qualname__
        for key in OF_THE_MACHINE:
            arguments.pop(key, None)
        if made is not None:
            vars(made)["_call"] = Call(name, of, _snapshot(arguments, running.read), running.work)
        return result

    vars(recording)["is_recorded"] = True
    return recording  # type: ignore[return-value]


def as_member(value: Result, name: str, of: Any) -> Result:
    """Make a result remember that it is the public attribute `name` of another."""
    if value is not None:
        vars(value)["_call"] = Call(name, of, {}, {})
    return value


def call_of(result: Any) -> Call | None:
    return getattr(result, "_call", None)


def read_once(reader: Callable[[Any], Result], source: Any, kind: type[Result]) -> Result:
    """The data of this `kind` in a source. A recorded call remembers those in place of the source,
    since a file may change or move."""
    if isinstance(source, kind):
        return source
    if _REPEATING.get():
        raise ValueError("it asks for another file to be read")
    data = reader(source)
    if running := _RUNNING.get():
        running.read.append((source, data))
    return data


def work_of_running_call() -> Work | None:
    running = _RUNNING.get()
    return running.work if running else None


def repeat(call: Call, functions: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Make a call again. It must be a recorded one, or name a public attribute, so the name in a
    file cannot lead to any other code. `functions` are further ones, by name."""
    if call.name.startswith("_") and call.name != "__getitem__":
        raise LookupError(call.name)
    if call.of is not None:
        if not isinstance(call.of, OffersMembers):
            raise LookupError(call.name)
        found = getattr(call.of, call.name)
    elif functions and call.name in functions:
        found = functions[call.name]
    else:
        owner, _, method = call.name.partition(".")
        found = getattr(estim, owner)
        found = getattr(found, method) if method else found
    if call.of is not None and not callable(found):
        return found
    function = found.__init__ if inspect.isclass(found) else found
    if not getattr(function, "is_recorded", False) or call.arguments.keys() & {*OF_THE_MACHINE}:
        raise LookupError(call.name)
    token = _REPEATING.set(call)
    try:
        return found(**call.arguments)
    finally:
        _REPEATING.reset(token)


def _snapshot(value: Any, read: list[tuple[Any, Any]]) -> Any:
    """A copy of an argument that its owner cannot change, with data in place of what was `read`."""
    for source, data in read:
        if value is source:
            return data
    if isinstance(value, Mapping):
        return {key: _snapshot(item, read) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_snapshot(item, read) for item in value)
    if isinstance(value, set | frozenset | KeysView | ValuesView | range):
        return list(value)
    if isinstance(value, Iterator):  # It is used up, and would not pickle.
        return iter(())
    return copy(value) if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value
