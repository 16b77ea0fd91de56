"""Writing one file whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from estim.messages import InputError


@contextmanager
def written_whole(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """A place to write, which is renamed to `path` if all goes well."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists, and was left as it is. Choose another name.")
    try:
        with tempfile.TemporaryDirectory(prefix=".estim-", dir=path.parent) as folder:
            yield (aside := Path(folder) / "new")
            aside.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Check its folder."
        ) from None
