"""Writing a run's files: all of them or none, and never over a file that is the user's.

`results.json` lists the checksum of every output, so a later run can tell which were edited.
"""

import json
import os
import re
from collections.abc import Collection
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import PydanticSerializationError, to_json

from estim.messages import WriteError, listed
from estim.report.folder import checksum, edited_name, put_in_place
from estim.report.page import render_page
from estim.report.results import SECTIONS, Results, Written
from estim.report.tables import as_csv, as_documents

RESULTS = "results.json"
# The checksum of results.json is that of its text with this in its place.
_BLANK = "0" * 64


class _Earlier(NamedTuple):
    """The outputs of an earlier run that are still there. `unchanged` gives their checksums.
    Those of a release that wrote no checksums are `unchecked`."""

    unchanged: dict[str, str]
    edited: list[str]
    unchecked: list[str]


def expected_files(asked: Collection[str], usual: bool = True) -> list[str]:
    """The files that a study writes if it has `asked` for these parts, with or without those that
    are only `usual`. The other names depend on the results."""
    names = ["report.html", RESULTS, "tables.md", "tables.tex"]
    for kind in SECTIONS:
        names += kind.expected_files(asked, usual)
    return names


def check_names(folder: Path, names: Collection[str], inputs: list[Path]) -> _Earlier:
    """Refuse to write over a file that the run reads, or that no earlier run wrote."""
    try:
        earlier = _earlier_outputs(folder, inputs)
    except OSError as error:
        raise WriteError(f"{error.filename} cannot be read ({error.strerror}). Close it.") from None
    replaceable = {name for some in earlier for name in some}
    foreign = [name for name in names if name not in replaceable and os.path.lexists(folder / name)]
    if os.path.lexists(folder / "figures") and not (folder / "figures").is_dir():
        foreign.append("figures")
    if foreign:
        raise WriteError(
            f"{folder} already holds {listed(sorted(foreign))}, which this run reads or an earlier "
            "run did not write. Nothing was changed: move it, or choose another output folder."
        )
    return earlier


def write_outputs(
    results: Results,
    folder: Path,
    inputs: list[Path],
    formats: Collection[str] = (),
) -> Written:
    """Any figures are written as SVG, and also in any other `formats`."""
    texts = {f"{name}.csv": as_csv(table) for name, table in results.tables.items()}
    texts["tables.md"], texts["tables.tex"] = as_documents(results.tables)
    for section in results.sections:
        texts |= section.files()
    texts["report.html"], figures = _page_and_figures(results, formats)
    files = {name: text.encode(errors="replace") for name, text in texts.items()} | figures
    checksums = {name: checksum(content) for name, content in files.items()} | {RESULTS: _BLANK}
    blank = _as_json(results.document() | {"files": list(checksums), "checksums": checksums})
    files[RESULTS] = _with_own_checksum(blank, checksum(blank))
    earlier = check_names(folder, files, inputs)
    kept = {name: edited_name(folder, name) for name in earlier.edited if name in files}
    if earlier.unchecked:
        shelves = (f"earlier-run{f'-{n}' if n > 1 else ''}" for n in count(1))
        shelf = next(name for name in shelves if not os.path.lexists(folder / name))
        kept |= {name: f"{shelf}/{name}" for name in earlier.unchecked}
    put_in_place(folder, files, earlier.unchanged, kept)
    in_place = {name: name for name in earlier.edited if name not in files}
    return Written(folder, list(files), any(earlier), kept | in_place)


def _page_and_figures(results: Results, formats: Collection[str]) -> tuple[str, dict[str, bytes]]:
    if results.is_quick:
        return render_page(results), {}
    from estim.report.figures import Figures  # This loads Matplotlib.

    figures = Figures(results.stage_words, formats)
    with figures.for_templates() as names:
        return render_page(results, names), figures.files


def _as_json(document: dict[str, Any]) -> bytes:
    try:
        return to_json(document, indent=1) + b"\n"
    except PydanticSerializationError:  # The name of a file can hold bytes that are not text.
        return json.dumps(document, indent=1, ensure_ascii=False).encode(errors="replace") + b"\n"


def _with_own_checksum(document: bytes, of_itself: str) -> bytes:
    key = b'"results.json": "'
    return re.sub(re.escape(key) + b"[0-9a-f]{64}", key + of_itself.encode(), document, count=1)


def _earlier_outputs(folder: Path, inputs: list[Path]) -> _Earlier:
    earlier = _Earlier({}, [], [])
    try:
        document = json.loads((folder / RESULTS).read_bytes())
        names = document["files"] if "estim_version" in document else []
        checksums = document.get("checksums")
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return earlier
    for path in (*folder.glob("*"), *folder.glob("figures/*")):
        name = path.relative_to(folder).as_posix()
        if not isinstance(names, list) or name not in names or not path.is_file():
            continue
        if any(path.samefile(read) for read in inputs if read.exists()):
            continue
        content = path.read_bytes()
        if not isinstance(checksums, dict):
            earlier.unchecked.append(name)
        elif _is_unchanged(name, content, checksums.get(name)):
            earlier.unchanged[name] = checksum(content)
        else:
            earlier.edited.append(name)
    return earlier


def _is_unchanged(name: str, content: bytes, recorded: str | None) -> bool:
    if name == RESULTS:
        content = _with_own_checksum(content, _BLANK)
    return checksum(content) == recorded
