"""Writing a run's files: all of them or none, and never over a file that estim did not write."""

import json
import shutil
import tempfile
from pathlib import Path

from estim.messages import InputError, listed
from estim.report.document import results_json
from estim.report.results import Results, Written
from estim.report.tables import as_csv, as_documents
from estim.saving.inp import inp_text


def check_folder(folder: Path) -> None:
    """Refuse, before any fitting, a folder that cannot be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another output folder.")


def write_outputs(results: Results, folder: Path, inputs: list[Path]) -> Written:
    from estim.report.page import render_page  # loads Matplotlib

    texts = {f"{name}.csv": as_csv(table) for name, table in results.tables.items()}
    texts["tables.md"], texts["tables.tex"] = as_documents(results.tables)
    if results.histories:
        texts["for_mark.inp"] = inp_text(results.histories)
    texts["report.html"], figures = render_page(results)
    files = {name: text.encode() for name, text in texts.items()} | figures
    files["results.json"] = results_json(results, [*files, "results.json"]).encode()
    earlier = _earlier_outputs(folder)
    present = [name for name in {*files, *earlier} if (folder / name).exists()]
    read = {name for name in present if any((folder / name).samefile(path) for path in inputs)}
    replaceable = set(earlier) - read
    if foreign := sorted(name for name in present if name in files and name not in replaceable):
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
    """List the files that an earlier run says it wrote here."""
    try:
        document = json.loads((folder / "results.json").read_bytes())
        names = document["files"] if "estim_version" in document else []
    except (OSError, ValueError, LookupError, TypeError):
        return []
    paths = [*folder.glob("*"), *folder.glob("figures/*")]
    present = [path.relative_to(folder).as_posix() for path in paths if path.is_file()]
    return [name for name in present if name in names]


def _replace(folder: Path, files: dict[str, bytes], old: list[str]) -> None:
    """Write everything aside, then swap it in by renaming; on any failure swap it back."""
    innermost = folder.absolute()
    if any("/" in name for name in files):
        innermost /= "figures"
    new_folders = [path for path in (innermost, *innermost.parents) if not path.exists()]
    moved: list[tuple[Path, Path]] = []
    staging = None
    try:
        innermost.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".estim-", dir=folder))
        moves = [(folder / name, staging / f"old-{n}") for n, name in enumerate(old)]
        for n, (name, content) in enumerate(files.items()):
            (staging / str(n)).write_bytes(content)
            moves.append((staging / str(n), folder / name))
        for source, target in moves:
            source.replace(target)
            moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            target.replace(source)
        if staging:
            shutil.rmtree(staging, ignore_errors=True)
        if new_folders:
            shutil.rmtree(new_folders[-1], ignore_errors=True)
        raise
    shutil.rmtree(staging)
