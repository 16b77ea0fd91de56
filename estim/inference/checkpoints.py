"""Keeping what a long simulation has finished, so that an interrupted one can go on."""

import hashlib
import itertools
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from estim.messages import InputError, WriteError
from estim.recording import Work, work_of_running_call
from estim.version import __version__

# Work is written down this often, in seconds, so a short simulation never touches the disk.
INTERVAL = 3.0
# A file that a crash left empty or cut short is skipped, and its work is done again.
_DAMAGE = (OSError, ValueError, EOFError, LookupError, TypeError, zipfile.BadZipFile)
# Within `resuming`: its folder, and a counter that numbers the resumable maps in their order.
_SCOPE: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("scope", default=None)
# The same within a recorded call, which keeps the results for `save`: its work, and their name.
_KEPT: ContextVar[tuple[Work, str, Iterator[int]] | None] = ContextVar("kept", default=None)


@contextmanager
def resuming(folder: Any, *inputs: Any) -> Iterator[None]:
    """Within this, resumable maps keep their results under `folder`, if one is given.

    `inputs` must determine all that is computed. They name the place, so that other work is never
    taken for this. It is removed at the end, unless the work was interrupted or its outputs
    could not be written. A recorded call keeps the results too, with or without a folder.
    """
    digest = hashlib.sha256(__version__.encode())
    for value in inputs:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    name, work = digest.hexdigest()[:20], work_of_running_call()
    token = _KEPT.set(None if work is None else (work, name, itertools.count()))
    try:
        with nullcontext() if folder is None else _in_folder(folder, name):
            yield
    finally:
        _KEPT.reset(token)


@contextmanager
def _in_folder(folder: Any, name: str) -> Iterator[None]:
    place = Path(folder).absolute() / f".estim-progress-{name}"
    made = [path for path in place.parents if not path.exists()]
    token = _SCOPE.set((place, itertools.count()))
    try:
        yield
    except WriteError:
        raise
    except InputError:
        _remove(place, made)
        raise
    else:
        _remove(place, made)
    finally:
        _SCOPE.reset(token)


@contextmanager
def progress(label: str, total: int, resumable: bool) -> Iterator["_Results"]:
    """The results of one map by their numbers, starting with those that were kept."""
    scope, folder = _SCOPE.get(), None
    if scope and resumable:
        place, numbers = scope
        folder = place / f"{next(numbers)} {label} {total}"
    done = _Results(folder)
    if (kept := _KEPT.get()) and resumable:
        work, name, numbers = kept
        in_call = work.setdefault(f"{name} {next(numbers)} {label} {total}", {})
        done.update(in_call)
    else:
        in_call = {}
    tokens = _SCOPE.set(None), _KEPT.set(None)  # a map within a map is part of its item
    try:
        yield done
    except BaseException:
        done.write()
        raise
    else:
        if done.folder and done.folder.exists():
            done.write()
        in_call.update(done)
    finally:
        _SCOPE.reset(tokens[0])
        _KEPT.reset(tokens[1])


class _Results(dict[int, Any]):
    """Results by the number of their item, which are written to `folder` from time to time.

    In a file, the array of item 7 is named "7", and the parts of a tuple "7 0", "7 1" and so on.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._due = time.monotonic() + INTERVAL
        self._unwritten: list[int] = []
        if folder is None:
            return
        for path in folder.glob("*.npz"):
            with suppress(*_DAMAGE), np.load(path) as kept:
                parts: dict[int, list[Any]] = {}
                for name in kept.files:
                    parts.setdefault(int(name.split()[0]), []).append(kept[name][()])
                single = len(kept.files[0].split()) == 1
                self.update({n: part[0] if single else tuple(part) for n, part in parts.items()})

    def __setitem__(self, number: int, result: Any) -> None:
        super().__setitem__(number, result)
        self._unwritten.append(number)
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        if self.folder and self._unwritten:
            arrays: dict[str, Any] = {}
            for n in self._unwritten:
                if isinstance(self[n], tuple):
                    arrays |= {f"{n} {k}": part for k, part in enumerate(self[n])}
                else:
                    arrays[str(n)] = self[n]
            # A disk that is full or read-only costs the checkpoint, not the run.
            with suppress(OSError):
                self.folder.mkdir(parents=True, exist_ok=True)
                with (aside := self.folder / "part").open("wb") as stream:
                    np.savez(stream, **arrays)
                aside.replace(self.folder / f"{self._unwritten[0]}.npz")
        self._unwritten = []
        self._due = time.monotonic() + INTERVAL


def _remove(place: Path, made: list[Path]) -> None:
    shutil.rmtree(place, ignore_errors=True)
    with suppress(OSError):
        for path in made:
            path.rmdir()
