"""Plain Python work side by side. It holds the interpreter lock, so threads would not help."""

import gc
import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from estim.inference import checkpoints, parallel
from estim.inference.parallel import Workers, cores, local, one_thread, with_bar

Result = TypeVar("Result")
# With fewer jobs than this, a process costs more than it saves.
_JOBS_EACH = 3
_inherited: list[Callable[[], Any]] = []


@contextmanager
def in_forks(
    jobs: Sequence[Callable[[], Result]], workers: Workers, label: str
) -> Iterator[Callable[[], list[Result]]]:
    """Start some jobs in copies of this process, where those are safe to make. Gives a call that
    returns their results. Until then, this process is free for other work.

    A job must return all that it finds, since what it changes in a copy is lost. It keeps no
    checkpoints.
    """

    def results() -> list[Result]:
        with closing(with_bar((outcome() for outcome in outcomes), 0, len(jobs), label)) as shown:
            return list(shown)

    available = local(workers) or cores()
    count = min(available, len(jobs) // _JOBS_EACH)
    with (
        checkpoints.progress(label, len(jobs), resumable=False),
        one_thread(),
        _started(jobs, count if count > 1 else 0, available // max(count, 1)) as outcomes,
    ):
        yield results


@contextmanager
def aside(job: Callable[[], Result], workers: Workers) -> Iterator[Callable[[], Result]]:
    """Start one job in a copy, if a core is spare. Gives a call that returns its result."""
    with _started([job], int((local(workers) or cores()) > 1), 1) as (outcome,):
        yield outcome


@contextmanager
def _started(
    jobs: Sequence[Callable[[], Result]], count: int, threads: int
) -> Iterator[Sequence[Callable[[], Result]]]:
    """For each job, a call that waits for it in one of `count` copies, or else does it here."""
    others = multiprocessing.active_children()
    if not (count and (pool := _pool(count, jobs, threads))):
        yield jobs
        return

    def outcome(job: Callable[[], Result], promise: Any) -> Result:
        # A copy can be killed, as for lack of memory. Its job would then never end.
        while not promise.ready() and sum(copy.is_alive() for copy in copies) == count:
            promise.wait(0.2)
        return promise.get() if promise.ready() else job()

    with pool:
        copies = [child for child in multiprocessing.active_children() if child not in others]
        yield [partial(outcome, job, pool.apply_async(_run, [n])) for n, job in enumerate(jobs)]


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
    if threading.active_count() > 1:
        return False
    for _ in range(10):
        if len(list(Path("/proc/self/task").glob("*"))) == 1:
            return True
        time.sleep(0.001)  # A thread that Python has joined takes a moment to go.
    return False


def _begin(jobs: Sequence[Callable[[], Any]], threads: int) -> None:
    _inherited[:] = jobs
    gc.freeze()  # Looking for garbage among the inherited objects would copy all their memory.
    parallel.THREADS_OF_A_COPY.set(threads)
    # Ctrl-C is for the parent to answer, which then ends its copies.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run(number: int) -> Any:
    return _inherited[number]()
