"""A commented study file to start from."""

import json
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estim.data.histories import Histories
from estim.data.yearly import Rainfall
from estim.messages import Caution, InputError
from estim.saving.whole import written_whole
from estim.study.checking import kind_of, read_file

_HINTS = {
    "histories": (
        '# columns = { animal = "...", date = "...", state = "..." }',
        '# where = { species = "..." }',
        "# season = [11, 3]    # the first and last month of an occasion",
    ),
    "rainfall": ("# year_starts = 7", "# seasons = { wet = [11, 12, 1, 2, 3] }"),
    "troops": ("# minimum = 2    # the smallest group that could be recorded", '# by = ["site"]'),
    "life_table": (
        '# census = "post_breeding"',
        "# initial = 100",
        "# harvest = { age = 2, risk = 0.1 }",
    ),
    "matrix": ('# fertility = ["..."]    # the rows that are births; by default the first',),
    "yearly": (),
}
# For these kinds of file, the section is `[population]` and starts with these words.
_POPULATION_KEYS = {"life_table": 'model = "ages"\nfile', "matrix": "matrices"}


def write_starter(files: Sequence[Path], out: Path) -> list[str]:
    """Write the study file, and return what must be put right before it runs."""
    sections: dict[str, list[str]] = {}
    data_by_kind = {}
    title = files[0].stem
    faults = []
    for path in files:
        kind = kind_of(path, {})
        name = "population" if kind in _POPULATION_KEYS else kind
        if name in sections:
            raise InputError(f"{path.name} is a second file for [{name}]. Give one of each kind.")
        if kind == "histories":
            title = path.stem
        relative = Path(os.path.relpath(path, out.parent)).as_posix()
        lines = [f"[{name}]", f"{_POPULATION_KEYS.get(kind, 'file')} = {_toml(relative)}"]
        try:
            data, guessed = read_file(path, kind, {})
        except InputError as fault:
            faults.append(str(fault))
            lines += _comment(f"TO DO: {fault}")
        else:
            data_by_kind[kind] = data
            lines += [f"{key} = {_toml(guessed[key])}    # CHECK: a guess" for key in guessed]
            if guessed:
                faults.append(f"{path.name}: check the guessed groups and covariates.")
            cautions = (note for note in data.notes if isinstance(note, Caution))
            lines += [line for text in (data.headline(), *cautions) for line in _comment(text)]
        sections[name] = [*lines, *_HINTS[kind]]
    if histories := data_by_kind.get("histories"):
        sections["models"] = _models(histories, data_by_kind.get("rainfall"))
        sections["life_cycle"] = _life_cycle(histories)
    head = [
        f"# Run this with: estim run {re.sub(r'[^ -~]', '?', out.name)} --out results",
        "# A line that starts with # is a comment. Remove the # to use a setting.",
        f"title = {_toml(title)}",
    ]
    text = "\n\n".join(map("\n".join, [head, *sections.values()]))
    with written_whole(out) as aside:
        aside.write_text(text + "\n", encoding="utf-8")
    return faults


def _models(histories: Histories, rainfall: Rainfall | None) -> list[str]:
    base = "~ state" if len(histories.states) > 1 else "~ 1"
    terms = ["time"] if histories.occasions <= 40 else []
    terms += [name for name, levels in histories.groups.items() if 1 < len(levels) <= 4][:2]
    if rainfall and histories.time_unit != "time step":
        years = histories.year_of(histories.times[:-1])
        for lag, term in enumerate(("rain", "lag(rain)")):
            if np.isfinite(rainfall.at(years - lag)).all():
                terms.append(term)
    formulas = [base, *(f"{base} + {term}".replace("1 + ", "") for term in terms)]
    return [
        "[models]",
        "# Every combination is fitted, and ranked.",
        f"survival = {_toml(formulas)}",
        f"resighting = {_toml([base])}",
        '# c_hat = "tests"    # allow for overdispersion',
    ]


def _life_cycle(histories: Histories) -> list[str]:
    states = histories.states
    segments = histories.segments
    moves = {}
    for origin, name in enumerate(states):
        seen = segments.destination[(segments.origin == origin) & (segments.gap == 1)]
        moves[name] = [to for index, to in enumerate(states) if index in seen] or [name]
    return [
        "[life_cycle]",
        "# These are the moves seen from one occasion to the next. Without the line, all "
        "are allowed.",
        f"# moves = {_toml(moves)}",
        "# Births turn on the forecast. Give your own number of daughters.",
        f"# births = [{_toml({'by': states[-1], 'into': states[0], 'daughters': 0.3})}]",
        "\n# [population]\n# initial = 100    # animals now, for the risk of decline",
        "\n# [bayes]    # also sample the posterior",
    ]


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(re.sub(r"[\x00-\x1f\x7f]", " ", text), 96)]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = []
        for key, item in value.items():
            bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
            pairs.append(f"{key if bare else _toml(key)} = {_toml(item)}")
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
