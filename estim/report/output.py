"""Writing a run's files: all of them or none, and never over a file that estim did not write."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from estim.messages import InputError, listed
from estim.report.document import results_json
from estim.report.results import Results, Written


def check_folder(folder: Path) -> None:
    """Refuse, before any fitting, a folder that cannot be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another output folder.")


def write_outputs(results: Results, folder: Path, inputs: list[Path]) -> Written:
    from estim.report.page import render_page  # loads Matplotlib

    files = {f"{name}.csv": _csv(table) for name, table in results.tables.items()}
    files["report.html"] = render_page(results).encode()
    files["results.json"] = results_json(results, [*files, "results.json"]).encode()

    earlier = _earlier_outputs(folder)
    present = [name for name in {*files, *earlier} if (folder / name).exists()]
    read = {name for name in present if any((folder / name).samefile(path) for path in inputs)}
    if foreign := sorted(n for n in present if n in files and (n in read or n not in earlier)):
        raise InputError(
            f"{folder} already holds {listed(foreign)}, which this run reads or an earlier run did "
            "not write. Nothing was changed: choose another output folder."
        )
    try:
        _replace(folder, files, [name for name in present if name not in read])
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Nothing was changed: close any of its "
            "files that are open, or choose another output folder."
        ) from None
    return Written(folder, list(files), bool(present))


def _earlier_outputs(folder: Path) -> list[str]:
    """The files that an earlier run says it wrote here."""
    try:
        document = json.loads((folder / "results.json").read_bytes())
        names = document["files"] if "estim_version" in document else []
    except (OSError, ValueError, LookupError, TypeError):
        return []
    return [path.name for path in folder.iterdir() if path.name in names and path.is_file()]


def _replace(folder: Path, files: dict[str, bytes], old: list[str]) -> None:
    """Write everything aside, then swap it in by renaming; on any failure swap it back."""
    made = [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]
    moved: list[tuple[Path, Path]] = []
    staging = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".estim-", dir=folder))
        for name, content in files.items():
            (staging / name).write_bytes(content)
        moves = [(folder / name, staging / f"old-{name}") for name in old]
        for source, target in moves + [(staging / name, folder / name) for name in files]:
            source.replace(target)
            moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            target.replace(source)
        for path in filter(None, (staging, *made[-1:])):
            shutil.rmtree(path, ignore_errors=True)
        raise
    shutil.rmtree(staging)


def _csv(table: pd.DataFrame) -> bytes:
    # Built from objects, so that whole years beside empty cells stay whole.
    cells = [[_as_cell(value) for value in row] for row in table.to_numpy(dtype=object)]
    safe = pd.DataFrame(cells, columns=table.columns.map(_as_cell), dtype=object)
    return safe.to_csv(index=False, lineterminator="\n").encode()


def _as_cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return " ".join(map(repr, value))
    # A spreadsheet would run a name that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value
