"""What `estim check` shows, without fitting: how one file reads, or all the data of a study."""

import re
import tomllib
import warnings
from collections.abc import Callable, Iterator, Sequence
from inspect import signature
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from estim.display import Shown
from estim.messages import EstimWarning, InputError, choices
from estim.notes import Caution, Note
from estim.readers import life_table, troops
from estim.readers.births import read_births
from estim.readers.counts import read_counts
from estim.readers.histories.inp import guess_columns
from estim.readers.histories.read import read_histories, text_layout
from estim.readers.matrix import read_matrix
from estim.readers.tables.findings import Finding, toml
from estim.readers.tables.sources import entries
from estim.readers.tables.text import file_name
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly
from estim.study.kinds import guess_history_kind, kind_of

READERS: dict[str, Callable[..., Shown]] = {
    "histories": read_histories,
    "births": read_births,
    "counts": read_counts,
    "rainfall": read_rainfall,
    "troops": troops.read_troops,
    "life_table": life_table.read_life_table,
    "matrix": read_matrix,
    "yearly": read_yearly,
}


class Reading(NamedTuple):
    """The `data` of a file, or else the `error`; the options that were `guessed`, for the user to
    check; and the findings that those `answered`."""

    data: Any
    guessed: dict[str, Any]
    answered: list[Finding]
    error: InputError | None = None


def finding_of(note: str) -> Finding | None:
    """The finding that a reader's note tells in brief."""
    return note.fields.get("finding") if isinstance(note, Note) else None


def in_full(note: str) -> str:
    if isinstance(note, Note) and (finding := finding_of(note)):
        return type(note)(note.code, "{text}", text=finding.in_full())
    return note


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
    if kind is None or kind == "traits":
        raise InputError(
            f"{path.name}: its columns do not show what it holds. Say which with estim check --as, "
            f"from: {', '.join(READERS)}. A table of traits is checked with its study file."
        )
    data, guessed, _, error = read_file(path, kind, options)
    if error:
        raise error
    notes = list(data.notes)
    if guessed:
        taken = ", ".join(f"{key} = {toml(value)}" for key, value in guessed.items())
        text = (
            "The file does not say all that it holds. It was read with {options}; a study file "
            "must declare that."
        )
        notes.append(Caution("options_guessed", text, options=taken))
    yield f"{file_name(path)}, read as {kind.replace('_', ' ')}", data, notes


def _study_readings(path: Path) -> Iterator[tuple[str, Shown, Sequence[str]]]:
    """The histories and the births are also checked against the life cycle and the formulas."""
    # These imports load every fitter, and a single file does not need them.
    from estim.births.design import BirthDesign, Covariates
    from estim.recapture.kinds.table import model_data
    from estim.recapture.model.design import with_random_term
    from estim.recapture.model.model_data import ModelData
    from estim.recapture.model.rates import RATES
    from estim.recapture.selection.candidates import check_model_count, designs_of, many_moves
    from estim.study.file import read_study
    from estim.study.inputs import Inputs
    from estim.study.sections import ModelsSection

    study = read_study(path)
    inputs = Inputs(study, path)
    if inputs.histories:
        models = study.models or ModelsSection()
        options = models.arguments(ModelData) | {
            "rainfall": inputs.rainfall,
            "yearly": inputs.yearly,
            "with_entry": models.entry is not None,
        }
        setting = model_data(inputs.histories, inputs.cycle, **options)
        check_model_count({name: getattr(models, name) for name in RATES})
        for design in chain(*designs_of(setting, models.given()).values()):
            with_random_term(design)
        notes = [*inputs.histories.notes, *setting.notes, many_moves(setting)]
        yield "histories", inputs.histories, [note for note in notes if note]
    if inputs.births:
        covariates = Covariates(inputs.births, inputs.rainfall, inputs.yearly)
        for formula in (study.births and study.births.formulas) or ():
            BirthDesign(covariates, formula)
        if inputs.births.states is not None and any(b.is_fitted for b in inputs.cycle.births):
            cycle = setting.cycle if inputs.histories else inputs.cycle
            for state in sorted(set(inputs.births.states)) if cycle.stages else ():
                cycle.index(state, f"{inputs.births.source}, the stage of a mother")
    for name in ("births", "counts", "rainfall", "yearly", "troops", "rates"):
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


def read_file(
    source: Path | list[Path], kind: str, options: dict[str, Any], most_answers: int = 0
) -> Reading:
    """Read with any options that must be guessed. Up to `most_answers` of the reader's findings
    are answered by a likely choice."""
    if kind not in READERS:
        raise InputError(f'There is no kind of file "{kind}". {choices(kind, READERS)}')
    keys = list(signature(READERS[kind]).parameters)[1:]
    for key in options:
        if key not in keys:
            raise InputError(f'"{key}" is not a key for {kind}. {choices(key, keys)}')
    guessed: dict[str, Any] = {}
    answered: list[Finding] = []
    question = None
    while True:
        try:
            if "m_arrays" in options:
                return Reading(_quietly(kind, None, options), guessed, answered)
            if kind == "histories" and not answered:
                guessed = _guess_options(source, options)
            return Reading(_quietly(kind, source, options | guessed), guessed, answered)
        except InputError as error:
            findings = getattr(error, "findings", [])
            likely = [one for one in findings if one.choices and one.choices[0].is_likely]
            if not likely or len(answered) == most_answers:
                return question or Reading(None, guessed, answered, error)
            if "columns" in likely[0].choices[0].keys:  # What follows may show this guess wrong.
                question = question or Reading(None, dict(guessed), list(answered), error)
            answered.append(likely[0])
            guessed |= likely[0].choices[0].keys


def _guess_options(source: Path | list[Path], options: dict[str, Any]) -> dict[str, Any]:
    """What a file of histories does not say: its kind, and the columns of a MARK file."""
    path = entries(source)[0]["file"]
    undeclared = not options.keys() & {"groups", "covariates"}
    guessed = guess_columns(path) if undeclared and text_layout(path) == "MARK" else {}
    is_told = options.keys() & {"kind", "accept", "leave_out", "not_released", "fates"}
    if not is_told and (found := guess_history_kind(path, guessed | options)):
        guessed["kind"] = found
    if guessed.get("kind") == "biographies" and "disappeared" not in options:
        censored = {"disappeared": "censored"}
        plain = _fault_of(source, guessed | options)
        if plain and plain != _fault_of(source, guessed | options | censored):
            guessed |= censored
    return guessed


def _fault_of(source: Path | list[Path], options: dict[str, Any]) -> str:
    try:
        _quietly("histories", source, options)
    except InputError as error:
        return str(error)
    return ""


def _quietly(kind: str, source: Path | list[Path] | None, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)
        return READERS[kind](source, **options)
