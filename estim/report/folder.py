"""The output folder: locked during a run, and changed by renames that can be undone or finished.

A run writes its files to a staging folder within it, with a plan of the renames that put them in
place. If the process is killed among those renames, the next run finishes the plan.
"""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from estim.messages import InputError, WriteError

_LOCK, _STAGING, _PLAN = ".estim-lock", ".estim-staging", "plan.json"
# What `flock` answers on a file system that has no locks, as on some network drives.
_NO_LOCKS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL}


class Move(NamedTuple):
    """A rename within the folder. A file that is to be deleted has the `checksum` that it had."""

    source: str
    target: str
    checksum: str | None = None


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock. Folders that were made, and stay empty, are removed."""
    with ExitStack() as stack:
        try:
            stack.enter_context(_created(folder))
            stack.enter_context(_locked(folder))
            _finish_interrupted(folder)
        except (OSError, UnicodeError) as error:
            raise _unwritable(folder, error) from None
        yield


@contextmanager
def _created(folder: Path) -> Iterator[None]:
    paths = (folder.absolute(), *folder.absolute().parents)
    nearest = next(path for path in paths if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another output folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for path in paths[: paths.index(nearest)]:
                path.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second run out of the folder. Where there are no locks, go on without one."""
    from filelock import FileLock, Timeout

    path = folder / _LOCK
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another output folder."
        ) from None
    except NotImplementedError:
        pass
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        # Where an open file can be deleted, that is done first, so no run locks a stale one.
        with suppress(OSError):
            path.unlink()
        lock.release()
        if os.name == "nt":
            with suppress(OSError):
                path.unlink()


def put_in_place(
    folder: Path, files: Mapping[str, bytes], old: Mapping[str, str], kept: Mapping[str, str]
) -> None:
    """Write the `files`, delete the `old` ones, and rename those that are `kept`; or do nothing.

    `old` gives the checksum of each file, and `kept` its new name.
    """
    staging = folder / _STAGING
    plan = [Move(name, other) for name, other in kept.items()]
    plan += [Move(name, f"{_STAGING}/old-{n}", old[name]) for n, name in enumerate(old)]
    plan += [Move(f"{_STAGING}/{n}", name) for n, name in enumerate(files)]
    parents = {parent for move in plan for name in move[:2] for parent in Path(name).parents[:-1]}
    new_folders = sorted(folder / parent for parent in parents if not (folder / parent).exists())
    done: list[Move] = []
    try:
        try:
            # Not mkdtemp, whose files only their owner can read on Windows.
            for path in new_folders:
                path.mkdir()
            for n, content in enumerate(files.values()):
                (staging / str(n)).write_bytes(content)
            (staging / "part").write_text(json.dumps(plan), encoding="ascii")
            (staging / "part").replace(staging / _PLAN)
            for move in plan:
                done.append(move)
                (folder / move.source).replace(folder / move.target)
        except BaseException:
            _undo(folder, done)
            shutil.rmtree(staging, ignore_errors=True)
            for path in reversed(new_folders):
                with suppress(OSError):
                    path.rmdir()
            raise
    except OSError as error:
        raise _unwritable(folder, error) from None
    _clear(staging)


def edited_name(folder: Path, name: str) -> str:
    """A name that no file has: for report.html, report.edited.html."""
    path, number = Path(name), 1
    while True:
        other = path.with_suffix(f".edited{f'-{number}' if number > 1 else ''}{path.suffix}")
        if not os.path.lexists(folder / other):
            return other.as_posix()
        number += 1


def _undo(folder: Path, moves: Sequence[Move]) -> None:
    for move in reversed(moves):
        if not (folder / move.source).exists() and (folder / move.target).exists():
            (folder / move.target).replace(folder / move.source)


def _finish_interrupted(folder: Path) -> None:
    staging = folder / _STAGING
    try:
        plan = [Move(*move) for move in json.loads((staging / _PLAN).read_bytes())]
    except (FileNotFoundError, ValueError, TypeError):
        plan = []
    names = [Path(name) for move in plan for name in move[:2]]
    if any(name.is_absolute() or ".." in name.parts for name in names):
        raise InputError(f"{staging} was not written by estim. Remove it.")
    # The renames are made in order, so the first new file in place shows that the old have gone.
    arriving = [move for move in plan if move.source.startswith(_STAGING)]
    if all((folder / move.source).exists() for move in arriving):
        for move in plan[: len(plan) - len(arriving)]:
            source, target = folder / move.source, folder / move.target
            is_due = source.exists() and not target.exists()
            if is_due and move.checksum in (None, checksum(source.read_bytes())):
                source.replace(target)
    for move in arriving:
        source, target = folder / move.source, folder / move.target
        if source.exists():
            if target.exists():  # It was edited or made since.
                target.replace(folder / edited_name(folder, move.target))
            target.parent.mkdir(exist_ok=True)
            source.replace(target)
    _clear(staging)


def _clear(staging: Path) -> None:
    with suppress(OSError):
        (staging / _PLAN).unlink()
    shutil.rmtree(staging, ignore_errors=True)


def _unwritable(folder: Path, error: Exception) -> WriteError:
    return WriteError(
        f"{folder} cannot be written ({getattr(error, 'strerror', None) or error}). Nothing was "
        "changed: close any of its files that are open and run again, or choose another output "
        "folder."
    )
