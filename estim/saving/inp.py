"""Histories as a MARK file."""

import json
import re
import string
from pathlib import Path

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import distinct
from estim.data.histories import Histories
from estim.data.traits import Trait
from estim.messages import InputError, plain_number
from estim.readers.tables.text import FilePath
from estim.saving.whole import written_whole

_MOST_GROUPS = 64


@checked
def write_inp(histories: Histories, path: FilePath, *, overwrite: bool = False) -> None:
    """Write histories for MARK. A comment at the top names the states, groups, covariates and
    times.

    A lone state is written as 1, and states whose names are not single letters or digits become
    letters. An occasion without field work is written as dots. `read_histories` reads the comment
    too, and so gives back the same histories, but for `age_classes` and `mark_loss`, which must be
    given again. Histories with deaths are written as live-dead pairs.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import estim
    >>> folder = Path(tempfile.mkdtemp())
    >>> estim.write_inp(estim.datasets.load("sifaka").histories, folder / "sifaka.inp")
    """
    with written_whole(Path(path), overwrite) as aside:
        aside.write_text(inp_text(histories), encoding="ascii")


def fits_in_inp(histories: Histories) -> bool:
    ends_alive = "recovery" in histories.about.rates and (histories.codes[:, -1] > 0).any()
    return not (histories.biographies or ends_alive)


def inp_text(histories: Histories) -> str:
    symbols = list(histories.states)
    if not all(re.fullmatch(r"[1-9A-Za-z]", name) for name in symbols):
        symbols = list(string.ascii_letters[: len(symbols)])
    if len(symbols) == 1:  # MARK's models of one state know no other symbol.
        symbols = ["1"]
    codes, times = histories.codes, histories.times
    if within := histories.secondary:
        codes = np.where(within.records > 0, codes[:, within.occasion], within.records)
        times = times[within.occasion]
    characters = np.array(["0", *symbols, "."], dtype="S1")[codes]
    if histories.died is not None:
        characters = _as_pairs(histories, characters)
    strings = np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel().astype(str)
    usable = [trait for trait in histories.traits if not trait.fault]
    groups: list[Trait] = []
    for candidate in usable:
        values = [trait.values for trait in (*groups, candidate)]
        if candidate.is_group and len(distinct(values, len(strings))[1]) <= _MOST_GROUPS:
            groups.append(candidate)
    covariates = [trait for trait in usable if not trait.is_group]
    column, firsts = distinct([trait.values for trait in groups], len(strings))
    frame = pd.DataFrame({"history": strings, "sign": np.where(histories.released, 1, -1)})
    frame["ending"] = _endings(histories, symbols)
    frame = frame.assign(**{f"x{n}": trait.values for n, trait in enumerate(covariates)})
    counted = frame.assign(column=column, count=histories.counts)
    table = counted.groupby([*frame, "column"])["count"].sum().unstack(fill_value=0)
    lines = []
    for (history, sign, ending, *values), counts in zip(table.index, table.to_numpy(), strict=True):
        fields = [history, *map(str, sign * counts), *map(repr, map(float, values))]
        lines.append(" ".join(fields) + ";" + ending)
    facts = {
        "source": histories.source,
        "kind": None if histories.kind == "recaptures" else histories.kind,
        "occasions": len(times) - (histories.died is not None),
        "first_occasion": histories.time(0),
        "first_month": histories.first_month,
        "first_day": histories.first_day,
        "intervals": [plain_number(step) for step in np.diff(times)],
        "states": dict(zip(symbols, histories.states, strict=True)),
        "groups": {trait.name: trait.values[firsts].tolist() for trait in groups},
        "covariates": [trait.name for trait in covariates],
    }
    # A name could otherwise end the comment, or a record.
    escapes = str.maketrans({"*": "\\u002a", ";": "\\u003b"})
    comments = [
        f"/* {key} = {json.dumps(value).translate(escapes)} */"
        for key, value in facts.items()
        if value or value == 0
    ]
    return "\n".join([*comments, *lines, ""])


def _endings(histories: Histories, symbols: list[str]) -> np.ndarray:
    """Live-dead pairs have no place for the state that the last interval ends in, so a comment
    after each record holds it."""
    if histories.died is None or len(symbols) == 1:
        return np.full(len(histories.counts), "")
    comments = ["", *(f" /* ends in {symbol} */" for symbol in symbols), ""]
    return np.array(comments)[histories.codes[:, -1]]


def _as_pairs(histories: Histories, live: np.ndarray) -> np.ndarray:
    assert histories.died is not None
    if not fits_in_inp(histories):
        what = "biographies" if histories.biographies else "histories that end with live records"
        raise InputError(f"MARK's live-dead pairs cannot hold {what}. Keep the table instead.")
    dead = np.where(histories.died[:, None] == np.arange(histories.occasions - 1), b"1", b"0")
    return np.stack([live[:, :-1], dead], axis=2).reshape(len(live), -1)
