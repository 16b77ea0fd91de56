"""Writing one file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from estim.messages import InputError


@contextmanager
def written_whole(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """A place to write, which is renamed to `path` if all goes well. It lies beside `path`, and so
    gets the permissions that its folder gives to any new file."""
    aside = path.parent / f".estim-{uuid.uuid4().hex[:12]}"
    try:
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists, and was left as it is. Choose another name.")
        try:
            aside.touch()
            path.exists()  # This raises if the name is too long.
            yield aside
            aside.replace(path)
        finally:
            with suppress(OSError):
                aside.unlink()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Check its name and folder."
        ) from None
