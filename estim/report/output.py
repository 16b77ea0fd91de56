"""Writing a run's files: all of them or none, and never over a file that is the user's.

`results.json` lists the checksum of every output, so a later run can tell which were edited.
"""

import json
import os
import re
from collections.abc import Collection
from itertools import count
from pathlib import Path
from typing import NamedTuple

from estim.messages import WriteError, listed
from estim.report.document import results_document, results_json
from estim.report.folder import checksum, edited_name, put_in_place
from estim.report.results import Results, Written
from estim.report.tables import as_csv, as_documents
from estim.saving.inp import fits_in_inp, inp_text

RESULTS = "results.json"
# The checksum of results.json is that of its text with this in its place.
_BLANK = "0" * 64
# The files that a run writes whatever its numbers are, by the section that asks for them. The
# other names depend on the results, and are checked when those are known.
_ALWAYS = ("report.html", RESULTS, "tables.md", "tables.tex")
_TABLES = {
    "histories": "occasions m_array models rates coefficients averaged_rates",
    "goodness_of_fit": "goodness_of_fit goodness_of_fit_by_occasion",
    "births": "birth_models birth_rates birth_coefficients",
    "rainfall": "rainfall_annual rainfall_models",
    "troops": "troop_sizes troop_fits troop_tests",
    "bide": "bide",
    "regulation": "regulation",
    "population": "population stages sensitivities cell_sensitivities projection_matrix "
    "fundamental_matrix",
    "risk": "risk transient",
    "quota": "quota quota_summary",
    "scenarios": "scenarios",
    "bayes": "bayes_side_by_side",
}
# These are usually written too, and no one else would give a file such a name.
_LIKELY_TABLES = {
    "histories": "likelihood_ratio_tests covariate_tests analysis_of_deviance process_variance",
    "troops": "troop_ratios",
    "bide": "troop_risk",
    "population": "stochastic_sensitivities stochastic_cell_sensitivities stochastic_models "
    "forecast_year_effects life_table_response variance_response variance_split study_plans",
    "bayes": "bayes_rates bayes_coefficients bayes_models bayes_check bayes_rainfall bayes_troops",
}


class _Earlier(NamedTuple):
    """The outputs of an earlier run that are still there. `unchanged` gives their checksums.
    Those of a release that wrote no checksums are `unchecked`."""

    unchanged: dict[str, str]
    edited: list[str]
    unchecked: list[str]


def expected_files(parts: Collection[str]) -> list[str]:
    """The files that a study with these parts is likely to write."""
    lists = [_TABLES, _LIKELY_TABLES]
    names = (name for part in parts for tables in lists for name in tables.get(part, "").split())
    tables = [f"{name}.csv" for name in names]
    return [*_ALWAYS, *tables, *(["for_mark.inp"] if "histories" in parts else [])]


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
    """The figures are written as SVG, and also in any other `formats`."""
    # These imports load Matplotlib.
    from estim.report.figures import Figures
    from estim.report.page import render_page

    figures = Figures(results.names, formats)
    texts = {f"{name}.csv": as_csv(table) for name, table in results.tables.items()}
    texts["tables.md"], texts["tables.tex"] = as_documents(results.tables)
    if (histories := results.analysed_histories) and fits_in_inp(histories):
        texts["for_mark.inp"] = inp_text(histories)
    document = results_document(results)
    texts["report.html"] = render_page(results, figures)
    files = {name: text.encode(errors="replace") for name, text in texts.items()} | figures.files
    checksums = {name: checksum(content) for name, content in files.items()} | {RESULTS: _BLANK}
    blank = results_json(document, checksums)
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
