"""The one parallel map: on threads here, or on a Dask cluster, with the same results."""

import math
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from estim.inference import checkpoints
from estim.messages import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# A number of cores, the address of a Dask scheduler, or None for all cores.
Workers = int | str | None

# Work that ends sooner than this shows no progress.
_PATIENCE = 0.5
_CGROUP = Path("/sys/fs/cgroup")


def checked_workers(workers: Any) -> Workers:
    """A Dask client is held by its address, which unlike the client can be sent to a worker."""
    if hasattr(workers, "scheduler") and hasattr(workers, "submit"):
        from estim.inference.cluster import remember

        return remember(workers)
    address = isinstance(workers, str) and ":" in workers
    if not (workers is None or address or (isinstance(workers, Integral) and int(workers) > 0)):
        raise InputError(
            f"workers is {workers!r}. Give a whole number of cores, or a Dask scheduler's address "
            "such as tcp://host:8786; or omit it for all cores."
        )
    return workers


def local(workers: Workers) -> int | None:
    """The workers for a job that is too small to send to a cluster."""
    return None if isinstance(workers, str) else workers


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    workers: Workers,
    label: str,
    resumable: bool = False,
) -> list[Result]:
    """Apply a function to each item.

    Local workers are threads, since the work is compiled code that releases the interpreter lock.
    Linear algebra is held to one thread in each, so the results do not depend on their number.
    A `resumable` function returns an array or a tuple of them, and within `checkpoints.resuming`
    what it finishes is kept.
    """
    with checkpoints.progress(label, len(items), resumable) as done, one_thread():
        wanted = [number for number in range(len(items)) if number not in done]
        results = _start(function, [items[n] for n in wanted], checked_workers(workers))
        with closing(results):
            shown = _with_bar(results, len(done), len(items), label)
            for number, result in zip(wanted, shown, strict=True):
                done[number] = result
        return [done[number] for number in range(len(items))]


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices here are so small that threads only slow their linear algebra down."""
    with _libraries().limit(limits=1):
        yield


def _start(
    function: Callable[[Item], Result], items: list[Item], workers: Workers
) -> Generator[Result, None, None]:
    if isinstance(workers, str) and len(items) > 1:
        from estim.inference.cluster import cluster_map

        yield from cluster_map(function, items, workers)
    elif len(items) > 1 and workers != 1:
        pool = ThreadPoolExecutor(local(workers) or cores())
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield from map(function, items)


@cache
def cores() -> int:
    """The cores that this process may use, by its CPU affinity and any container's quota."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):  # cgroup 2 and 1
        with suppress(OSError, ValueError):  # Without a limit, the quota is "max" or −1.
            quota, period = map(int, " ".join((_CGROUP / f).read_text() for f in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def _with_bar(results: Iterable[Result], before: int, total: int, label: str) -> Iterator[Result]:
    """Pass the results on, with a bar that is wiped at the end. Logs and pipes get none."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # A notebook shows standard error as a warning.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    due, line = time.monotonic() + _PATIENCE, ""
    try:
        for done, result in enumerate(results, before + 1):
            if watched and done < total and time.monotonic() >= due:
                due = time.monotonic() + 0.1
                line = f"{label} [{'#' * (20 * done // total):.<20}] {done:,} of {total:,}"
                print(f"\r{line}", end="", file=stream, flush=True)
            yield result
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
