"""Histories written as strings, such as 0A0B, wherever they come from."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estim.arrays import Floats
from estim.data.encounters import MOST_OCCASIONS, NOT_SAMPLED, NOT_SEEN, check_size
from estim.data.histories import Histories
from estim.data.traits import Trait
from estim.lifecycle import natural_order
from estim.messages import InputError, counted, listed, plain_number, whole_number
from estim.notes import Caution, Note
from estim.readers.tables.findings import about_file
from estim.readers.tables.numbers import is_spreadsheet_error
from estim.readers.tables.table import Table
from estim.readers.tables.text import file_name, read_text, without_comments

_SEPARATED = re.compile(r"[^\s,]+(?:(?: *, *| +)[^\s,]+)+")
_HEADED_LABELS = {"H", "S", "RC", "LC", "$COV", "COV"}
_THOUSANDS = re.compile(r"[0-9]{1,3}([, ][0-9]{3})+")


def decode(
    texts: Sequence[str], labels: list[str], source: str, occasions: int | None, notes: list[str]
) -> tuple[NDArray[np.int8], tuple[str, ...]]:
    """Return the codes and states of some histories, in which 0 is "not seen" and a dot is "not
    sampled". Lost leading zeros are put back only if the number of `occasions` is given."""
    # The R package marked puts commas between occasions. A spreadsheet can write 1,01101E+17.
    is_separated = all(_SEPARATED.fullmatch(text) and "E+" not in text for text in texts)
    is_number = is_separated and all(map(_THOUSANDS.fullmatch, texts))
    for text, label in zip(texts, labels, strict=True):
        if is_spreadsheet_error(text):
            raise InputError(f'{source}, {label}: "{text}" is a spreadsheet error. Correct it.')
        if is_number or re.fullmatch(r"[0-9][.,]?[0-9]*[eE][+-][0-9]+", text):
            fault = f'{source}, {label}: the history "{text}" was formatted as a number in a'
            raise InputError(f"{fault} spreadsheet, and may lack digits. Export it again as text.")
        if not is_separated and (stray := re.search(r"[\s,;\"'/]", text)):
            fault = f'{source}, {label}: the history "{text}" holds "{stray[0]}".'
            raise InputError(f"{fault} Put commas between all the occasions, or between none.")
    could_lack_zeros = [text.isdigit() and text[0] != "0" for text in texts]
    rows: list[Any] = [re.split(r" *, *| +", text) if is_separated else text for text in texts]
    usual = occasions or Counter(map(len, rows)).most_common(1)[0][0]
    advice = "Give every history one character for each occasion."
    if occasions is not None:
        whole_number(occasions, "occasions", 2, MOST_OCCASIONS)
        short = [n for n, row in enumerate(rows) if could_lack_zeros[n] and len(row) < occasions]
        for n in short:
            rows[n] = rows[n].zfill(occasions)
        if short:
            text = f"put back the leading zeros of {counted(len(short), 'history string')}."
            notes.append(about_file(Caution, "zeros_restored", source, text))
    elif all(could_lack_zeros):
        usual = max(map(len, rows))
        advice = "If a spreadsheet dropped leading zeros, export it as text, or give occasions."
    odd = [f'{labels[n]} ("{texts[n]:.30}")' for n, row in enumerate(rows) if len(row) != usual]
    if odd:
        fault = f"{source}: the histories differ in length. Expected {usual} occasions, but see"
        raise InputError(f"{fault} {listed(odd, 4)}. {advice}")
    check_size(source, usual, 1, len(rows))
    cells = np.array(rows) if is_separated else np.array(rows).view("U1").reshape(len(rows), -1)
    index, found = pd.factorize(cells.ravel())
    names = [text if text.strip("0") else "0" for text in map(str, found)]
    states = tuple(natural_order(set(names) - {"0", "."}))
    check_size(source, usual, len(states))
    meanings = {"0": NOT_SEEN, ".": NOT_SAMPLED} | {name: n for n, name in enumerate(states, 1)}
    return np.array([meanings[name] for name in names], np.int8)[index].reshape(cells.shape), states


def spaced_times(
    occasions: int, source: str, first_occasion: float | None, intervals: Sequence[float] | None
) -> Floats:
    steps = np.ones(occasions - 1) if intervals is None else np.array(intervals, dtype=float)
    if steps.shape != (occasions - 1,) or not (np.isfinite(steps) & (steps >= 0)).all():
        text = f"{source} has {counted(occasions, 'occasion')}, so intervals needs"
        raise InputError(
            f"{text} {counted(occasions - 1, 'number')} of 0 or more, not {intervals}."
        )
    first = 1 if first_occasion is None else first_occasion
    return np.round(first + np.append(0, steps.cumsum()), 9)


def occasion_times(
    codes: NDArray[np.int8],
    source: str,
    notes: list[str],
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
    *,
    paired: bool = False,
) -> Floats:
    """The time of each column of some histories. Adds a caution about columns with no sighting.
    Columns that are `paired` are only numbered, since two of them make an occasion."""
    if paired:
        return np.arange(1.0, codes.shape[1] + 1)
    times = spaced_times(codes.shape[1], source, first_occasion, intervals)
    marked = np.maximum.accumulate(codes > 0, axis=1)
    empty = ~(codes > 0).any(axis=0) & (marked & (codes == NOT_SEEN)).any(axis=0)
    if empty.any():
        text = f"no animal was seen at time {listed(map(plain_number, times[empty]))}. That is read"
        text += " as a search that found none. If there was no field work, write dots instead."
        notes.append(about_file(Caution, "empty_occasions", source, text))
    return times


def read_headed(
    path: Path, occasions: int | None = None, encoding: str | None = None, **timing: Any
) -> Histories:
    """E-SURGE's headed format: a line that labels the columns H:, S:, RC:, $COV: and COV:."""
    source = file_name(path)
    text, notes = read_text(path, encoding)
    lines = enumerate(without_comments(text, source).split("\n"), 1)
    rows = {number: line.split() for number, line in lines if line.strip()}
    header = rows.pop(min(rows)) if rows else []
    kinds = np.array([label.partition(":")[0].upper() for label in header])
    table = Table(pd.DataFrame(index=list(rows)), source, {})
    table.notes = notes
    if "H" not in kinds or set(kinds) - _HEADED_LABELS or (kinds == "S").sum() > 1 or not rows:
        advice = "H:, S: (once), RC:, $COV:name or COV:name, and put the histories below."
        raise InputError(f"{source}: in the first line, label each column {advice}")
    fault = f"the header has {len(header)} values, and this line has not. Correct it."
    table.refuse_rows(np.array([len(row) != len(header) for row in rows.values()]), fault)
    cells = np.array(list(rows.values()), dtype=object)
    counts, removed = np.ones(len(rows), dtype=np.int64), np.zeros(len(rows), dtype=bool)
    traits: dict[str, Any] = {}
    for number in np.flatnonzero(kinds != "H"):
        kind, label = kinds[number], header[number]
        table.frame[label] = cells[:, number]
        name = re.sub(r"\W", "_", label.partition(":")[2]) or f"x{number + 1}"
        if kind == "S":
            counts = table.whole_numbers(label, least=-(10**9))
        elif kind == "RC":  # −1 is a removal at the last capture.
            removed |= table.whole_numbers(label, least=-1, most=0) < 0
        elif kind == "LC":
            table.refuse_cells(table.numbers(label) != 0, label, "is left censoring. Remove it.")
        elif name in traits or not name.isidentifier():
            raise InputError(f'{source}: "{name}" cannot name a covariate. Rename it.')
        elif kind == "$COV":
            traits[name] = cells[:, number].astype(str)
        else:
            traits[name] = table.numbers(label)
            table.refuse_cells(np.isnan(traits[name]), label, "is not a number. Correct it.")
    table.set_aside(~(kept := counts != 0), "with a frequency of 0", Note)
    written, labels = list(map(" ".join, cells[kept][:, kinds == "H"])), table.row_labels()
    codes, states = decode(written, labels, source, occasions, notes)
    year = re.search(r"(19|20)[0-9]{2}", header[(kinds == "H").argmax()])
    if year and "first_occasion" not in timing:
        text = f"occasions count from 1. For years, add first_occasion = {year[0]}."
        table.note("occasions_from_one", text)
    times = occasion_times(codes, source, notes, **timing)
    animals, released = np.abs(counts[kept]), ((counts > 0) & ~removed)[kept]
    columns = tuple(Trait(name, values[kept]) for name, values in traits.items())
    return Histories(codes, animals, released, states, times, labels, source, columns, tuple(notes))
