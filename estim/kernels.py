"""How loops are compiled, with Numba.

| decorator   | marks a function that                                                          |
| `kernel`    | Python calls. It is cached on disk and releases the interpreter lock.          |
| `inner`     | only kernels call. It is compiled into its callers.                            |
| `borrowing` | is `inner`, and opts out of reference counting. It makes and returns no array. |

All of them run in one of three ways:

- Fast, on the tested versions of Numba: with its private options, and eight `lanes`.
- Portable, on any other version or if the private parts fail: with public options and one lane.
- Interpreted, with NUMBA_DISABLE_JIT=1: as plain Python, which a debugger can step through.
"""

import hashlib
import linecache
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import update_wrapper
from types import ModuleType
from typing import Any

import numba
import numba.extending
import numpy as np

# `make test-lowest` runs the first of these and `.ci/install` the newest that PyMC allows.
TESTED_NUMBA = ("0.60", "0.61", "0.62", "0.63", "0.64", "0.65", "0.66", "0.67", "0.68")
INTERPRETED = bool(numba.config.DISABLE_JIT)
# Inlining spares a copy of each tuple of arrays, and without wrappers a function compiles sooner.
_INNER_OPTIONS = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "arcp"},
}
_BORROWING_OPTIONS = _INNER_OPTIONS | {"_nrt": False}
_PRIVATE_OPTIONS = {"_nrt", "forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"}
# By the name of each module that has kernels, a hash of all that they are compiled from.
_fingerprints: dict[str, str] = {}


def _has_private_options() -> bool:
    if INTERPRETED or ".".join(numba.__version__.split(".")[:2]) not in TESTED_NUMBA:
        return False
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return _PRIVATE_OPTIONS.issubset(dir(CPUTargetOptions))


# `lanes` turns this off if its own use of the private parts fails.
fast = _has_private_options()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on its first call. Its arithmetic gives inf or NaN and never raises."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)
    options = _supported(options) | {"nogil": True}
    # Numba watches only a function's own file, but names its cache files after the function. So a
    # fingerprint in that name keeps stale code from being loaded.
    function.__qualname__ += f"_{_fingerprint(function)}"
    if options.get("no_cpython_wrapper"):
        return _KernelsOnly(numba.njit(function, **options))
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package nor the user's cache can be written to.
        return numba.njit(function, **options)
    if hasattr(compiled, "_cache"):
        compiled._cache = _OptionalCache(compiled._cache)
    return compiled


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call. It may make arrays and return them."""
    return kernel(function, **_INNER_OPTIONS | options)


def borrowing(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an `inner` function that counts no references to the arrays that it is lent.

    That makes a call in a hot loop much cheaper. The function must return no array, not even a
    view, since its caller would then free that array twice.
    """
    return kernel(function, **_BORROWING_OPTIONS | options)


def by_type(functions: Mapping[type, Callable[..., Any]], *, borrows: bool = False) -> Any:
    """An `inner` function that dispatches on the class of its first argument, a named tuple.

    `functions` are plain ones. The choice is made when the caller is compiled, so the others are
    not compiled at all. With `borrows`, they are compiled as `borrowing` ones.
    """

    def call(first: Any, *rest: Any) -> Any:
        return functions[type(first)](first, *rest)

    def choose(first: Any, *rest: Any) -> Any:
        return functions[first.instance_class]

    if not INTERPRETED:
        for function in functions.values():
            _fingerprint(function)  # Its callers are cached, and must notice a change in it.
        options = _supported(_BORROWING_OPTIONS if borrows else _INNER_OPTIONS)
        numba.extending.overload(call, jit_options=options, strict=False)(choose)
    return call


def _supported(options: Mapping[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in options.items() if fast or name not in _PRIVATE_OPTIONS}
    return kept | {"error_model": "numpy"}


class _OptionalCache:
    """A kernel's cache on disk, whose failures cost a compilation and never the run.

    Numba raises whatever unpickling a damaged file or writing to a full disk raises. After either,
    the kernel's index is emptied, so that it names no file that is damaged or was not written.
    """

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        return self._attempt(self.cache.load_overload, arguments)

    def save_overload(self, *arguments: Any) -> None:
        self._attempt(self.cache.save_overload, arguments)

    def _attempt(self, action: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            return action(*arguments)
        except Exception:
            with suppress(OSError):
                self.cache.flush()
            return None


class _KernelsOnly:
    """A compiled function without a wrapper, which a call from Python would crash."""

    def __init__(self, compiled: Any) -> None:
        update_wrapper(self, compiled.py_func)
        self.compiled, self._numba_type_ = compiled, numba.typeof(compiled)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(
            f"{self.compiled.__name__} can be called only from a kernel. To call it from Python, "
            "set NUMBA_DISABLE_JIT=1 before Python starts."
        )


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's file, this file, and the globals that are defined above it."""
    parts = [str(fast)]
    for file in (function.__code__.co_filename, __file__):
        linecache.checkcache(file)
        parts += linecache.getlines(file, function.__globals__)
    package = function.__module__.partition(".")[0]
    for value in _globals(function.__globals__):
        if isinstance(value, ModuleType) and value.__name__.startswith(f"{package}."):
            parts += map(_compiled_in, _globals(vars(value)))
        parts.append(_compiled_in(value))
    _fingerprints[function.__module__] = hashlib.sha256("".join(parts).encode()).hexdigest()[:12]
    return _fingerprints[function.__module__]


def _globals(namespace: dict[str, Any]) -> list[Any]:
    return [value for name, value in namespace.items() if not name.startswith("__")]


def _compiled_in(value: Any) -> str:
    """What Numba would copy from a global into machine code: a constant, or another kernel."""
    if isinstance(value, int | float | str | np.generic):
        return f"{value!r},"
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype}{value.tolist()}"
    if isinstance(value, tuple):
        return f"({''.join(map(_compiled_in, value))})"
    if isinstance(value, type) and issubclass(value, tuple):
        return str(getattr(value, "_fields", ""))
    return _fingerprints.get(getattr(value, "__module__", ""), "")


with suppress(ImportError, AttributeError):  # The notice is not worth failing for.
    from numba.core import event

    class _Notice(event.Listener):
        """Says once, when a kernel is not in the cache, why nothing seems to happen."""

        said = False

        def on_start(self, compilation: Any) -> None:
            with suppress(KeyError, AttributeError):
                compiled = compilation.data["dispatcher"]
                if self.said or not sys.stderr or not compiled.__module__.startswith("estim."):
                    return
                self.said = True
                advice = "Later runs skip this."
                if not compiled.stats.cache_path:
                    advice = "To keep them, set NUMBA_CACHE_DIR to a folder that you can write to."
                if not fast:
                    advice += f" They are faster with Numba {TESTED_NUMBA[-1]}."
                print("estim is compiling its loops.", advice, file=sys.stderr, flush=True)

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", _Notice())
