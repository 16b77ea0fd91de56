"""The one parallel map: on threads here, or on a Dask cluster, with the same results."""

import math
import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from estim.inference import checkpoints
from estim.messages import InputError
from estim.version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")
# A number of cores, the address of a Dask scheduler, or None for all cores.
Workers = int | str | None

# Work that ends sooner than this shows no progress.
_PATIENCE = 0.5


class _Map(NamedTuple):
    """A map that is running on so many `threads`. The event is set when it has `ended`."""

    threads: int
    ended: threading.Event


# In a thread of a pool, the maps that enclose it.
_ENCLOSING: ContextVar[tuple[_Map, ...]] = ContextVar("enclosing", default=())
_CLIENTS: dict[str, Any] = {}
_CONNECTION_TIMEOUT = 30
_CGROUP = Path("/sys/fs/cgroup")


def checked_workers(workers: Any) -> Workers:
    """A Dask client is held by its address, which unlike the client can be sent to a worker."""
    if hasattr(workers, "scheduler") and hasattr(workers, "submit"):
        address = str(workers.scheduler.address)
        _CLIENTS[address] = workers
        return address
    is_address = isinstance(workers, str) and ":" in workers
    is_count = isinstance(workers, Integral) and int(workers) > 0
    if not (workers is None or is_address or is_count):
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
    what it finishes is kept. A map within a map stops after its current item when the outer one
    fails or is interrupted.
    """
    with checkpoints.progress(label, len(items), resumable) as done, one_thread():
        wanted = [number for number in range(len(items)) if number not in done]
        results = _start(function, [items[n] for n in wanted], checked_workers(workers))
        with closing(results), progress_bar(label, len(items), len(done)) as advance:
            for number, result in zip(wanted, results, strict=True):
                done[number] = result
                advance()
                if any(each.ended.is_set() for each in _ENCLOSING.get()):
                    raise CancelledError
        return [done[number] for number in range(len(items))]


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices here are so small that threads only slow their linear algebra down."""
    with _libraries().limit(limits=1):
        yield


def _start(
    function: Callable[[Item], Result], items: list[Item], workers: Workers
) -> Generator[Result, None, None]:
    # A map within a map has its share of the cores. More threads would only contend for the lock.
    threads = (local(workers) or cores()) // math.prod(each.threads for each in _ENCLOSING.get())
    if len(items) > 1 and isinstance(workers, str):
        yield from _cluster_map(function, items, workers)
    elif len(items) > 1 and threads > 1:
        yield from _thread_map(function, items, threads)
    else:
        yield from map(function, items)


def _thread_map(
    function: Callable[[Item], Result], items: list[Item], threads: int
) -> Iterator[Result]:
    ended = threading.Event()
    enclosing = (*_ENCLOSING.get(), _Map(min(threads, len(items)), ended))
    pool = ThreadPoolExecutor(threads, initializer=_ENCLOSING.set, initargs=(enclosing,))
    try:
        yield from pool.map(function, items)
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)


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


@contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """Give a function that advances a bar by one item. The bar is wiped at the end.

    It shows in a terminal and in Jupyter. Logs and pipes get none, and nor does a map within a map.
    """
    if "ipykernel" in sys.modules:  # A notebook shows standard error as a warning.
        stream, watched = sys.stdout, True
    else:
        stream, watched = sys.stderr, sys.stderr is not None and sys.stderr.isatty()
    due, line = time.monotonic() + _PATIENCE, ""

    def advance() -> None:
        nonlocal done, due, line
        done += 1
        if watched and not _ENCLOSING.get() and done < total and time.monotonic() >= due:
            due = time.monotonic() + 0.1
            line = f"{label} [{'#' * (20 * done // total):.<20}] {done:,} of {total:,}"
            print(f"\r{line}", end="", file=stream, flush=True)

    try:
        yield advance
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)


def _cluster_map(function: Callable[[Any], Any], items: list[Any], address: str) -> Iterator[Any]:
    client = _connect(address)
    name = f"estim-{uuid.uuid4().hex}"
    import cloudpickle

    # The function is the result of a task, not scattered data, so it outlives a lost worker.
    shared = client.submit(_open, cloudpickle.dumps(function), __version__, key=f"open-{name}")
    # Keys of a group of their own make Dask spread the items, not keep them beside the function.
    keys = [(name, n) for n in range(len(items))]
    futures = client.map(_apply, items, function=shared, key=keys)
    try:
        for number, future in enumerate(futures):
            yield future.result()
            futures[number] = None
    finally:
        client.cancel([task for task in (shared, *futures) if task is not None])


class _Shared:
    """A function that moves between workers as the bytes sent, since pickle refuses closures."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self.function = payload, pickle.loads(payload)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._payload,)


def _open(payload: bytes, version: str) -> _Shared:
    if version != __version__:
        raise InputError(
            f"A Dask worker has estim {__version__}, not {version}. Install the same on all."
        )
    return _Shared(payload)


def _apply(item: Any, function: _Shared) -> Any:
    with one_thread():
        return function.function(item)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        advice = 'Install estim with its extra: pip install ".[dask]".'
        raise InputError(f"A cluster needs Dask. {advice}") from None
    try:
        if address not in _CLIENTS or _CLIENTS[address].status != "running":
            _CLIENTS[address] = Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
        _CLIENTS[address].wait_for_workers(1, timeout=4 * _CONNECTION_TIMEOUT)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler with a worker answers at {address}. Start them, or check "
            "the address."
        ) from None
    return _CLIENTS[address]
