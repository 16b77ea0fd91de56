"""MARK's .inp files of live recaptures: a history, a frequency for each group, covariates, ";"."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estim.arrays import last_true
from estim.data.histories import Histories, Trait
from estim.messages import InputError, counted, listed
from estim.readers.histories.mark_deck import read_deck
from estim.readers.histories.strings import decode, occasion_times
from estim.readers.tables.text import read_text, without_comments

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FREQUENCY = re.compile(r"[+-]?[0-9]{1,9}(\.0*)?")


def read_inp(
    path: Path,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    occasions: int | None = None,
    **timing: Any,
) -> Histories:
    text, notes = read_text(path)
    source = path.name
    deck = read_deck(list(_records(text, source)), source, notes)
    records, timing = deck.records, deck.timing | timing
    groups = groups or deck.groups
    covariates = [covariates] if isinstance(covariates, str) else covariates or deck.covariates
    columns = _frequency_columns(groups, covariates, source)
    for line, fields in records:
        _check_record(fields, columns, covariates, f"{source}, line {line}")
    labels = [f"line {line}" for line, _ in records]
    codes, states = decode([fields[0] for _, fields in records], labels, source, occasions, notes)
    _refuse_recoveries(codes, source)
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
    times = occasion_times(codes, source, notes, **timing)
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


def guess_columns(path: Path) -> dict[str, Any]:
    """The `groups` and `covariates` that a file seems to have: whole numbers are frequencies."""
    deck = read_deck(list(_records(read_text(path)[0], path.name)), path.name, [])
    if deck.groups or deck.covariates:
        return {}
    columns = list(zip(*(fields[1:] for _, fields in deck.records), strict=False))
    whole = [all(map(_FREQUENCY.fullmatch, own)) for own in columns]
    count = max([*whole, False].index(False), 1)
    groups = {"groups": {"group": [f"g{n + 1}" for n in range(count)]}} if count > 1 else {}
    names = [f"x{n + 1}" for n in range(len(columns) - count)]
    return groups | ({"covariates": names} if names else {})


def _refuse_recoveries(codes: np.ndarray, source: str) -> None:
    """In MARK's live-dead pairs, marking is in the first of a pair and nothing follows a death."""
    if (
        codes.shape[1] % 2
        or codes.shape[1] < 6
        or len(distinct := np.unique(codes > 0, axis=0)) < 6
    ):
        return
    seen = distinct[distinct.any(axis=1)]
    last, dead = last_true(seen), seen[:, 1::2].sum(axis=1)
    if (
        (seen.argmax(axis=1) % 2 == 0).all()
        and (dead == last % 2).all()
        and len(set(last[dead > 0])) > 1
    ):
        raise InputError(
            f"{source} holds live-dead pairs (LDLD), as for dead recoveries or known fates. estim "
            "fits live recaptures only: keep the first character of each pair."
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
    text = without_comments(text, source)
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
