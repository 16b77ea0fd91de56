"""Plain Python work side by side. It holds the interpreter lock, so threads would not help."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from estim.inference.parallel import Workers, cores, local

Result = TypeVar("Result")
# With fewer jobs than this, a process costs more than it saves.
_JOBS_EACH = 4
_inherited: list[Callable[[], Any]] = []


def in_forks(jobs: Sequence[Callable[[], Result]], workers: Workers) -> list[Result]:
    """The result of each job, from copies of this process where those are safe to make."""
    count = min(local(workers) or cores(), len(jobs) // _JOBS_EACH)
    if count > 1 and _can_fork():
        try:
            pool = multiprocessing.get_context("fork").Pool(count, _begin, [jobs])
        except (OSError, ImportError):  # Some hosts allow no processes, or have no semaphores.
            return [job() for job in jobs]
        with pool:
            return pool.map(_run, range(len(jobs)), chunksize=1)
    return [job() for job in jobs]


def _can_fork() -> bool:
    """A copy has only one thread, and would wait for ever on a lock that another had held."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return False
    return len(list(Path("/proc/self/task").glob("*"))) == 1


def _begin(jobs: Sequence[Callable[[], Any]]) -> None:
    _inherited[:] = jobs
    # Ctrl-C is for the parent to answer, which then ends its copies.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run(number: int) -> Any:
    return _inherited[number]()
