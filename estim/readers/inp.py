"""MARK's .inp files of live recaptures: a history, a frequency for each group, covariates, ";"."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estim.messages import InputError, counted, listed
from estim.readers.strings import decode, occasion_times
from estim.readers.text import read_text
from estim.recapture.histories import Histories, Trait

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FREQUENCY = re.compile(r"[+-]?[0-9]{1,9}(\.0*)?")


def read_inp(
    path: Path,
    groups: Mapping[str, Sequence[Any]],
    covariates: Sequence[str],
    first_occasion: float | None,
    intervals: Sequence[float] | None,
) -> Histories:
    text, notes = read_text(path)
    source = path.name
    columns = _frequency_columns(groups, covariates, source)
    records = list(_records(text, source))
    if not records:
        raise InputError(f"{source} holds no histories. Check that it was saved whole.")
    for line, fields in records:
        _check_record(fields, columns, covariates, f"{source}, line {line}")
    labels = [f"line {line}" for line, _ in records]
    codes, states = decode([fields[0] for _, fields in records], labels, source)
    numbers = np.array([fields[1:] for _, fields in records], dtype=float)
    frequencies = numbers[:, :columns].astype(np.int64)

    # Each record gives one history for each group that has animals. A minus sign marks animals
    # lost on their last capture, which are never netted against the rest.
    record, column = np.nonzero(frequencies)
    if not record.size:
        raise InputError(f"{source}: every frequency is 0, so it holds no animals.")
    if empty := len(records) - len(np.unique(record)):
        notes.append(f"{source}: set aside {counted(empty, 'line')} with a frequency of 0.")
    traits = [
        Trait(name, np.array([str(level) for level in levels])[column])
        for name, levels in groups.items()
    ]
    traits += [Trait(name, numbers[record, columns + n]) for n, name in enumerate(covariates)]
    # States that occur only in lines without animals are not states of these data.
    codes = codes[record]
    present = np.unique(codes[codes > 0])
    times = occasion_times(codes, first_occasion, intervals, source, notes)
    return Histories(
        codes=np.where(codes > 0, np.searchsorted(present, codes) + 1, codes),
        counts=np.abs(frequencies[record, column]),
        released=frequencies[record, column] > 0,
        states=tuple(states[code - 1] for code in present),
        times=times,
        labels=[labels[row] for row in record],
        source=source,
        traits=tuple(traits),
        notes=tuple(notes),
    )


def _frequency_columns(
    groups: Mapping[str, Sequence[Any]], covariates: Sequence[str], source: str
) -> int:
    example = 'groups = { sex = ["m", "m", "f", "f"], site = ["a", "b", "a", "b"] }'
    if not isinstance(groups, Mapping) or any(isinstance(v, str) for v in groups.values()):
        raise InputError(f"{source}: groups names each variable and its levels, as in {example}.")
    names = [*groups, *covariates]
    for name in names:
        if not str(name).isidentifier() or names.count(name) > 1:
            raise InputError(
                f'{source}: "{name}" cannot name a group or covariate. Names are used in formulas, '
                "so give each its own, made of letters, digits and underscores."
            )
    lengths = {len(levels) for levels in groups.values()} or {1}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(
            f"{source}: each list in groups needs one label for each frequency column, in the "
            f"order of the file, as in {example}."
        )
    return lengths.pop()


def _records(text: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and fields. Comments and records may span lines."""
    text = re.sub(r"/\*.*?\*/", lambda m: " " + "\n" * m[0].count("\n"), text, flags=re.DOTALL)
    if stray := re.search(r"/\*|\*/", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise InputError(
            f'{source}, line {line}: "{stray[0]}" has no partner. Write comments as /* ... */.'
        )
    line = 1
    *closed, tail = text.split(";")
    for chunk in [*closed, tail]:
        start = line + chunk.count("\n", 0, len(chunk) - len(chunk.lstrip()))
        line += chunk.count("\n")
        if fields := chunk.split():
            yield start, fields
    if tail.strip():
        raise InputError(
            f"{source}, line {start}: the semicolon is missing. End each record with one."
        )


def _check_record(fields: list[str], columns: int, covariates: Sequence[str], place: str) -> None:
    expected = columns + len(covariates)
    if (found := len(fields) - 1) != expected:
        declared = counted(columns, "frequency column") + (
            f" and the covariates {listed(covariates)}" if covariates else ""
        )
        advice = (
            "Check for a missing semicolon, or name the extra columns with groups = "
            '{ sex = ["male", "female"] } or covariates = ["mass"].'
            if found > expected
            else "Correct the line, or the groups and covariates given."
        )
        raise InputError(
            f"{place}: the history is followed by {counted(found, 'value')}, but {declared} "
            f"{'is' if expected == 1 else 'are'} declared. {advice}"
        )
    for position, field in enumerate(fields[1:]):
        if position < columns and not _FREQUENCY.fullmatch(field):
            raise InputError(
                f'{place}: the frequency "{field}" is not a whole number. Correct it, or declare '
                "the column in covariates."
            )
        if not _NUMBER.fullmatch(field):
            raise InputError(
                f'{place}: "{field}" is not a number. Give every animal a value for '
                f"{covariates[position - columns]}."
            )
