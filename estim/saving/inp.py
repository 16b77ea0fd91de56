"""Histories as a MARK file."""

import json
import re
import string
from pathlib import Path

import numpy as np
import pandas as pd

from estim.data.histories import Histories, Trait
from estim.messages import plain_number
from estim.readers.tables.text import FilePath
from estim.recapture.model.contexts import distinct
from estim.saving.whole import written_whole

_MOST_GROUPS = 64


def write_inp(histories: Histories, path: FilePath, *, overwrite: bool = False) -> None:
    """Write histories for MARK. A comment at the top names the states, groups, covariates and
    times.

    States whose names are not single letters or digits become letters. An occasion without field
    work is written as dots.
    """
    with written_whole(Path(path), overwrite) as aside:
        aside.write_text(inp_text(histories), encoding="ascii")


def inp_text(histories: Histories) -> str:
    symbols = list(histories.states)
    if not all(re.fullmatch(r"[1-9A-Za-z]", name) for name in symbols):
        symbols = list(string.ascii_letters[: len(symbols)])
    characters = np.array(["0", *symbols, "."], dtype="S1")[histories.codes]
    strings = np.ascontiguousarray(characters).view(f"S{histories.occasions}").ravel().astype(str)
    usable, rows = [own for own in histories.traits if not own.fault], len(strings)
    groups: list[Trait] = []
    for trait in (own for own in usable if own.is_group):
        if len(distinct([own.values for own in (*groups, trait)], rows)[1]) <= _MOST_GROUPS:
            groups.append(trait)
    covariates = [own for own in usable if not own.is_group]
    column, firsts = distinct([own.values for own in groups], rows)
    frame = pd.DataFrame({"history": strings, "sign": np.where(histories.released, 1, -1)})
    frame = frame.assign(**{f"x{n}": own.values for n, own in enumerate(covariates)})
    counts = (
        frame.assign(column=column, count=histories.counts)
        .groupby([*frame, "column"])["count"]
        .sum()
    )
    table = counts.unstack(fill_value=0)
    lines = [
        " ".join([history, *(str(sign * count) for count in own), *map(repr, map(float, values))])
        + ";"
        for (history, sign, *values), own in zip(
            table.index, table.to_numpy().tolist(), strict=True
        )
    ]
    facts = {
        "source": histories.source,
        "occasions": histories.occasions,
        "first_occasion": histories.time(0),
        "intervals": [plain_number(step) for step in np.diff(histories.times)],
        "states": dict(zip(symbols, histories.states, strict=True)),
        "groups": {own.name: own.values[firsts].tolist() for own in groups},
        "covariates": [own.name for own in covariates],
    }
    # A name could otherwise end the comment, or a record.
    escapes = str.maketrans({"*": "\\u002a", ";": "\\u003b"})
    comments = [
        f"/* {key} = {json.dumps(value).translate(escapes)} */"
        for key, value in facts.items()
        if value
    ]
    return "\n".join([*comments, *lines, ""])
