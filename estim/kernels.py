"""How loops are compiled: cached on disk, and free of the interpreter lock so that threads can
run them side by side."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit
from numba.core import event


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package nor the user's cache can be written to
        return njit(function, **options)


# For a loop that only kernels call and that makes no array. Without reference counts its calls are
# much cheaper, inlining spares a copy of its tuples of arrays, and without a wrapper it compiles
# sooner.
inner = partial(
    kernel,
    _nrt=False,
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    fastmath={"contract", "arcp"},
)


class _Notice(event.Listener):
    """Says once, when one of these kernels is not in the cache, why nothing seems to happen."""

    said = False

    def on_start(self, happening: Any) -> None:
        loop = happening.data["dispatcher"]
        if (
            loop.py_func.__module__.startswith("estim.")
            and not self.said
            and sys.stderr is not None
        ):
            self.said = True
            later = (
                "Later runs skip this."
                if loop.stats.cache_path
                else "To keep them, set NUMBA_CACHE_DIR to a folder that you can write to."
            )
            print("estim is compiling its loops.", later, file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
