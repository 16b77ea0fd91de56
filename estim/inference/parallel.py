"""The one parallel map, and the progress that it shows."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from estim.messages import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Work that ends sooner than this shows no progress.
_PATIENCE = 0.5


def check_workers(workers: int | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers is {workers!r}. Give a whole number, or omit it for all cores.")


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], *, workers: int | None, label: str
) -> list[Result]:
    """Apply a function to each item, on all cores unless `workers` gives a number.

    The workers are threads, since the work is compiled code that releases the interpreter lock.
    Linear algebra is held to one thread in each, so the results do not depend on their number.
    """
    check_workers(workers)
    with _libraries().limit(limits=1):
        results: Iterable[Result] = map(function, items)
        if len(items) > 1 and workers != 1:
            import joblib

            run = joblib.Parallel(workers or -1, prefer="threads", return_as="generator")
            results = run(map(joblib.delayed(function), items))
        return list(_with_progress(results, len(items), label))


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def _with_progress(results: Iterable[Result], total: int, label: str) -> Iterator[Result]:
    """Pass the results on, with a bar that is wiped at the end. Logs and pipes get none."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # A notebook shows standard error as a warning.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    due, line = time.monotonic() + _PATIENCE, ""
    try:
        for done, result in enumerate(results, 1):
            if watched and done < total and time.monotonic() >= due:
                due = time.monotonic() + 0.1
                line = f"{label} [{'#' * (20 * done // total):.<20}] {done:,} of {total:,}"
                print(f"\r{line}", end="", file=stream, flush=True)
            yield result
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
