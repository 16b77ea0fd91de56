"""Plain Python work side by side. It holds the interpreter lock, so threads would not help."""

import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from estim.inference import checkpoints, parallel
from estim.inference.parallel import Workers, cores, local, one_thread, with_bar

Result = TypeVar("Result")
# With fewer jobs than this, a process costs more than it saves.
_JOBS_EACH = 3
_inherited: list[Callable[[], Any]] = []


def in_forks(
    jobs: Sequence[Callable[[], Result]],
    workers: Workers,
    label: str,
    meanwhile: Callable[[], Any] | None = None,
) -> list[Result]:
    """The result of each job, from copies of this process where those are safe to make.

    A job must return all that it finds, since what it changes in a copy is lost. It keeps no
    checkpoints. This process calls `meanwhile` while it waits.
    """
    with checkpoints.progress(label, len(jobs), resumable=False), one_thread():
        results = _results(jobs, local(workers) or cores(), meanwhile or (lambda: None))
        with closing(results):
            return list(with_bar(results, 0, len(jobs), label))


def _results(
    jobs: Sequence[Callable[[], Result]], available: int, meanwhile: Callable[[], Any]
) -> Generator[Result, None, None]:
    count, others = min(available, len(jobs) // _JOBS_EACH), multiprocessing.active_children()
    pool = _pool(count, jobs, available // count) if count > 1 else None
    if pool is None:
        meanwhile()
        yield from (job() for job in jobs)
        return
    with pool:
        copies = [child for child in multiprocessing.active_children() if child not in others]
        promised = [pool.apply_async(_run, [number]) for number in range(len(jobs))]
        meanwhile()
        for job, promise in zip(jobs, promised, strict=True):
            # A copy can be killed, as for lack of memory. Its job would then never end.
            while not promise.ready() and sum(copy.is_alive() for copy in copies) == count:
                promise.wait(0.2)
            yield promise.get() if promise.ready() else job()


def _pool(count: int, jobs: Sequence[Callable[[], Any]], threads: int) -> Any:
    if not _can_fork():
        return None
    try:
        return multiprocessing.get_context("fork").Pool(count, _begin, [jobs, threads])
    except (OSError, ImportError):  # Some hosts allow no processes, or have no semaphores.
        return None


def _can_fork() -> bool:
    """A copy has only one thread, and would wait for ever on a lock that another had held."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return False
    for _ in range(10 if threading.active_count() == 1 else 0):
        if len(list(Path("/proc/self/task").glob("*"))) == 1:
            return True
        time.sleep(0.001)  # A thread that Python has joined takes a moment to go.
    return False


def _begin(jobs: Sequence[Callable[[], Any]], threads: int) -> None:
    _inherited[:] = jobs
    parallel.THREADS_OF_A_COPY.set(threads)
    # Ctrl-C is for the parent to answer, which then ends its copies.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run(number: int) -> Any:
    return _inherited[number]()
