"""E-SURGE's headed format: a line that labels the columns H:, S:, RC:, $COV: and COV:."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estim.data.histories import Histories
from estim.data.traits import Trait
from estim.messages import InputError, counted
from estim.readers.histories.history_strings import (
    check_frequencies,
    codes_of_cells,
    decode,
    occasion_times,
)
from estim.readers.tables.numbers import to_numbers
from estim.readers.tables.text import file_name, read_text, without_comments

_KINDS = ("H", "S", "RC", "LC", "$COV", "COV")


def read_headed(
    path: Path, occasions: int | None = None, encoding: str | None = None, **timing: Any
) -> Histories:
    source = file_name(path)
    text, notes = read_text(path, encoding)
    lines = enumerate(without_comments(text, source).split("\n"), 1)
    rows = [(number, line.split()) for number, line in lines if line.strip()]
    top, header = rows.pop(0) if rows else (1, [])
    kinds = [label.partition(":")[0].upper() if ":" in label else label for label in header]
    if "H" not in kinds or set(kinds) - {*_KINDS} or kinds.count("S") > 1 or not rows:
        raise InputError(
            f"{source}, line {top}: label each column H:, S: (once), RC:, $COV:name or "
            "COV:name, and put the histories below."
        )
    for number, fields in rows:
        if len(fields) != len(header):
            raise InputError(
                f"{source}, line {number} has {counted(len(fields), 'value')}, but the header has "
                f"{counted(len(header), 'column')}. Correct the line."
            )
    cells = np.array([fields for _, fields in rows], dtype=object)
    labels = [f"line {number}" for number, _ in rows]

    def numbers(column: int, allowed: Any = None, wanted: str = "a number") -> np.ndarray:
        values = to_numbers(pd.Series(cells[:, column]), lambda row: f"{source}, {labels[row]}")
        if (wrong := np.isnan(values) if allowed is None else ~allowed(values)).any():
            row = int(wrong.argmax())
            raise InputError(
                f'{source}, {labels[row]}: "{cells[row, column]}" under {header[column]} is '
                f"not {wanted}. Correct it."
            )
        return values

    counts, removed = np.ones(len(rows)), np.zeros(len(rows), dtype=bool)
    traits: list[Trait] = []
    for column, kind in enumerate(kinds):
        name = re.sub(r"\W", "_", header[column].partition(":")[2]) or f"x{column + 1}"
        if kind == "S":
            counts = numbers(column, lambda x: (x % 1 == 0) & (np.abs(x) < 1e9), "a whole number")
        elif kind == "RC":
            wanted = "0, or −1 for removed at its last capture"
            removed |= numbers(column, lambda x: np.isin(x, (0, -1)), wanted) < 0
        elif kind == "LC":
            numbers(column, lambda x: x == 0, "0, and left censoring is not supported")
        elif kind != "H":
            if name in (trait.name for trait in traits) or not name.isidentifier():
                raise InputError(
                    f'{source}: "{name}" cannot name a covariate in formulas. Rename it.'
                )
            values = cells[:, column].astype(str) if kind == "$COV" else numbers(column)
            traits.append(Trait(name, values))
    kept = counts != 0
    check_frequencies(kept, source, notes)
    labels = np.array(labels)[kept].tolist()
    codes, states = _codes(cells[kept][:, np.array(kinds) == "H"], labels, source, occasions, notes)
    year = re.search(r"(19|20)[0-9]{2}", header[kinds.index("H")])
    if year and "first_occasion" not in timing:
        advice = f"For years, add first_occasion = {year[0]}."
        notes.append(f"{source}: occasions count from 1. {advice}")
    animals = np.abs(counts[kept]).astype(np.int64)
    released = (counts > 0)[kept] & ~removed[kept]
    times = occasion_times(codes, source, notes, **timing)
    columns = tuple(trait._replace(values=trait.values[kept]) for trait in traits)
    return Histories(codes, animals, released, states, times, labels, source, columns, tuple(notes))


def _codes(
    cells: np.ndarray, labels: list[str], source: str, occasions: int | None, notes: list[str]
) -> tuple[Any, tuple[str, ...]]:
    if cells.shape[1] == 1:
        return decode(cells[:, 0].tolist(), labels, source, occasions, notes)
    return codes_of_cells(cells, source)
