"""A commented study file to start from."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estim.data.histories import Histories
from estim.messages import Caution, InputError
from estim.saving.whole import written_whole
from estim.study.survey import Survey, kind_of, survey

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
_SECTIONS = {"life_table": "population", "matrix": "population"}


def write_starter(files: Sequence[Path], out: Path) -> list[str]:
    """Write the study file, and return what must be put right before it runs."""
    sections: dict[str, list[str]] = {}
    found: dict[str, Survey] = {}
    title, faults = files[0].stem, []
    for path in files:
        kind = kind_of(path, {})
        if (name := _SECTIONS.get(kind, kind)) in sections:
            raise InputError(f"{path.name} is a second file for [{name}]. Give one of each kind.")
        title = path.stem if kind == "histories" else title
        relative = Path(os.path.relpath(path, out.parent)).as_posix()
        lines = [f"[{name}]", *['model = "ages"'] * (kind == "life_table")]
        lines.append(f"{'matrices' if kind == 'matrix' else 'file'} = {_toml(relative)}")
        try:
            found[kind] = own = survey(path, kind)
        except InputError as fault:
            faults.append(str(fault))
            lines += _comment(f"TO DO: {fault}")
        else:
            lines += [
                f"{key} = {_toml(value)}    # CHECK: a guess" for key, value in own.guessed.items()
            ]
            faults += [f"{path.name}: check the guessed groups and covariates."] * bool(own.guessed)
            cautions = (note for note in own.data.notes if isinstance(note, Caution))
            lines += [line for text in (own.data.headline(), *cautions) for line in _comment(text)]
        sections[name] = [*lines, *_HINTS[kind]]
    if "histories" in found:
        sections["models"] = list(_models(found))
    head = [
        f"# Run this with: estim run {re.sub(r'[^ -~]', '?', out.name)} --out results",
        "# A line that starts with # is a comment. Remove the # to use a setting.",
        f"title = {_toml(title)}",
    ]
    with written_whole(out) as aside:
        aside.write_text(
            "\n\n".join(map("\n".join, [head, *sections.values()])) + "\n", encoding="utf-8"
        )
    return faults


def _models(found: Mapping[str, Survey]) -> Iterator[str]:
    histories: Histories = found["histories"].data  # type: ignore[assignment]
    states, cut = histories.states, histories.segments
    base = "~ state" if len(states) > 1 else "~ 1"
    terms = ["time"] * (histories.occasions <= 40)
    terms += [name for name, levels in histories.groups.items() if 1 < len(levels) <= 4][:2]
    if "rainfall" in found and histories.time_unit != "time step":
        years = histories.year_of(histories.times[:-1])
        rain: Any = found["rainfall"].data
        terms += [
            term
            for lag, term in enumerate(("rain", "lag(rain)"))
            if np.isfinite(rain.at(years - lag)).all()
        ]
    yield "[models]"
    yield "# Every combination is fitted, and ranked."
    yield f"survival = {_toml([base, *(f'{base} + {term}'.replace('1 + ', '') for term in terms)])}"
    yield f"resighting = {_toml([base])}"
    yield '# c_hat = "tests"    # allow for overdispersion'
    seen = {
        (a, b)
        for a, b in np.unique(
            np.column_stack([cut.origin, cut.destination])[cut.gap == 1], axis=0
        ).tolist()
    }
    moves = {
        name: [to for b, to in enumerate(states) if (a, b) in seen] or [name]
        for a, name in enumerate(states)
    }
    yield "\n[life_cycle]"
    yield (
        "# These are the moves seen from one occasion to the next. Without the line, all "
        "are allowed."
    )
    yield f"# moves = {_toml(moves)}"
    yield "# Births turn on the forecast. Give your own number of daughters."
    yield f"# births = [{_toml({'by': states[-1], 'into': states[0], 'daughters': 0.3})}]"
    yield "\n# [population]\n# initial = 100    # animals now, for the risk of decline"
    yield "\n# [bayes]    # also sample the posterior"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(re.sub(r"[\x00-\x1f\x7f]", " ", text), 96)]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _toml(key) for key in value)
        return (
            "{ "
            + ", ".join(
                f"{key} = {_toml(own)}" for key, own in zip(keys, value.values(), strict=True)
            )
            + " }"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
