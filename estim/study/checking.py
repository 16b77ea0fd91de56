"""What `estim check` shows, without fitting: how one file reads, or all the data of a study."""

import re
import tomllib
import warnings
from collections.abc import Callable, Iterator, Sequence
from inspect import signature
from itertools import chain
from pathlib import Path
from typing import Any

from estim.display import Shown
from estim.messages import Caution, EstimWarning, InputError, choices
from estim.readers import life_table, troops
from estim.readers.births import read_births
from estim.readers.histories.history_tables import occasion_columns, unnamed_history
from estim.readers.histories.inp import guess_columns
from estim.readers.histories.read import HISTORY_ROLES, read_histories, text_layout
from estim.readers.matrix import read_matrix
from estim.readers.tables.dates import month_number
from estim.readers.tables.grid import on_sheet
from estim.readers.tables.table import Role, Table
from estim.readers.weather import gauge
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly

READERS: dict[str, Callable[..., Shown]] = {
    "histories": read_histories,
    "births": read_births,
    "rainfall": read_rainfall,
    "troops": troops.read_troops,
    "life_table": life_table.read_life_table,
    "matrix": read_matrix,
    "yearly": read_yearly,
}
_ROLES = {
    **HISTORY_ROLES,
    "date": Role(HISTORY_ROLES["date"].usual + "|" + gauge.ROLES["date"].usual),
    "rain": Role(gauge.ROLES["rain"].usual, "mm"),
    "size": troops.ROLES["size"],
    **{name: life_table.ROLES[name] for name in ("age", "births")},
}


def readings(
    path: Path, kind: str | None, settings: list[str]
) -> Iterator[tuple[str, Shown, Sequence[str]]]:
    """Yield a name, the data and the notes for each file."""
    if path.suffix.lower() == ".toml":
        if kind or settings:
            raise InputError("--as and --set apply to a data file. Put the keys in the study file.")
        yield from _study_readings(path)
        return
    options = _parse_options(settings)
    kind = kind or kind_of(path, options)
    data, guessed = read_file(path, kind, options)
    notes = list(data.notes)
    if guessed:
        taken = f"The file does not say what its columns are. They were taken as {guessed}"
        notes.append(Caution(f"{taken}; a study file must declare them."))
    yield f"{path.name}, read as {kind.replace('_', ' ')}", data, notes


def _study_readings(path: Path) -> Iterator[tuple[str, Shown, Sequence[str]]]:
    """The histories are also checked against the life cycle and the formulas."""
    # These imports are slow, and a single file does not need them.
    from estim.recapture.model.random_years import with_random_term
    from estim.recapture.model.setting import Setting
    from estim.recapture.selection.candidates import designs_of
    from estim.study.file import read_study
    from estim.study.inputs import Inputs
    from estim.study.sections import ModelsSection

    study = read_study(path)
    inputs = Inputs(study, path)
    if inputs.histories:
        models = study.models or ModelsSection()
        options = models.arguments(Setting) | {"rainfall": inputs.rainfall, "yearly": inputs.yearly}
        setting = Setting(inputs.histories, inputs.cycle, **options)
        for design in chain(*designs_of(setting, models.given()).values()):
            with_random_term(design)
        yield "histories", inputs.histories, [*inputs.histories.notes, *setting.records.notes]
    for name in ("births", "rainfall", "yearly", "troops", "rates"):
        if data := getattr(inputs, name):
            yield name, data, data.notes


def _parse_options(texts: list[str]) -> dict[str, Any]:
    """The keys are written as in a study file, but a bare word needs no quotes."""
    options: dict[str, Any] = {}
    for text in texts:
        try:
            options |= tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            if not (pair := re.fullmatch(r"\s*(\w+)\s*=\s*([^{}\[\]]+)", text)):
                advice = 'Write, say, "unit = in".'
                raise InputError(f"--set {text} is not a key and a value. {advice}") from None
            options[pair[1]] = pair[2].strip()
    return options


def read_file(path: Path, kind: str, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the data, and any options that had to be guessed, for the user to check."""
    if kind not in READERS:
        raise InputError(f'There is no kind of file "{kind}". {choices(kind, READERS)}')
    keys = list(signature(READERS[kind]).parameters)[1:]
    for key in options:
        if key not in keys:
            raise InputError(f'"{key}" is not a key for {kind}. {choices(key, keys)}')
    undeclared = kind == "histories" and not options.keys() & {"groups", "covariates"}
    guessed = guess_columns(path) if undeclared and text_layout(path) == "MARK" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)
        return READERS[kind](path, **guessed, **options), guessed


def kind_of(path: Path, options: dict[str, Any]) -> str:
    """Guess what a file holds from its layout and its headers."""
    if text_layout(path) or options.get("columns", {}).keys() & {"animal", "history"}:
        return "histories"
    if path.suffix.lower() == ".dly" or "rain" in options.get("columns", {}):
        return "rainfall"
    table = Table(on_sheet(path, options.get("sheet")), _ROLES)
    has = table.has
    rows, columns = table.frame.shape
    dated = has("year") or has("date")
    months = sum(1 for name in set(table.frame.columns) if month_number(name))
    if months >= 12 or (has("rain") and dated and not table.matching(_ROLES["animal"].usual)):
        return "rainfall"
    if has("history") or (has("animal") and dated and not table.matching(_ROLES["size"].usual)):
        return "histories"
    if has("age") and (has("births") or table.matching(r"(survival|births)_\w+")):
        return "life_table"
    if has("size") or (columns == 1 and not unnamed_history(table)):
        return "troops"
    if 0 <= columns - rows <= 1 and not (dated or has("animal")):
        return "matrix"
    if not dated and (occasion_columns(table) or (not table.has_header and unnamed_history(table))):
        return "histories"
    if has("year") and not has("date") and table.frame[table.require("year")].is_unique:
        return "yearly"
    raise InputError(
        f"{path.name}: its columns ({', '.join(list(table.frame.columns)[:12])}) do not show what "
        f"it holds. Say which with estim check --as, from: {', '.join(READERS)}."
    )
