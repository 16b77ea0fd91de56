"""MARK's .inp files.

A record is a history, a frequency for each group, any covariates and a semicolon. A file may also
hold MARK's commands, and summaries in place of the records: m-arrays, recovery matrices and counts
of known fates. Each summary becomes the histories that have the same likelihood.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estim.data.histories import Histories
from estim.data.kinds import KINDS, InSessions, WithDeaths
from estim.data.traits import Trait
from estim.lifecycle import natural_order
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note
from estim.readers.histories.closed import with_sessions
from estim.readers.histories.fates import from_pairs, recoded
from estim.readers.histories.history_strings import decode, occasion_times
from estim.readers.tables.findings import about_file
from estim.readers.tables.text import file_name, read_text, without_comments

# The kinds of data, by the types that MARK's commands give them.
_TYPES = {
    "recaptures": r"live|cjs\w*|multistrata|popan|prad\w+|jolly|msjollyseber|linkbark\w+",
    "known_fate": r"known",
    "recoveries": r"(pm|re)?dead|brownie|recovery",
    "live_dead": r"both|burnham(ldre)?|livedead|mslivedead",
    "closed": r"closed|huggins(re)?|(hug)?(full)?het|hetclosed",
    "robust": r"robust|rdhuggins(re)?|rd(hf?|full)?het|h?(c|f?het)rdms|rdpd[glf]\w+",
}
_CALENDAR = ("first_month", "first_day")
_FACTS: dict[str, Any] = {
    "first_occasion": int | float,
    "intervals": list,
    "kind": str,
    "states": dict,
    "groups": dict,
    "covariates": list,
    **dict.fromkeys(_CALENDAR, int),
}
# The kinds of data, by the command that opens the summary of a group.
_SUMMARIES = {
    "recapture matrix": "m_arrays",
    "recovery matrix": "recoveries",
    "known fate": "known_fate",
}
COUNTS_OF_FATES = (
    "{source} holds counts, in which an animal counts anew in every interval. That is exact for "
    "models by time and group, but age and cohort mean nothing."
)
_IGNORED = re.compile(r"proc title|strata\s*=|(ic|icov)?label")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_FREQUENCY = re.compile(r"[+-]?[0-9]{1,9}(\.0*)?")
# A line of a file, and its fields.
Record = tuple[int, list[str]]
# A line, a history, and its frequency.
_Counted = tuple[int, str, float]


def read_inp(
    path: Path,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    occasions: int | None = None,
    encoding: str | None = None,
    kind: str | None = None,
    **timing: Any,
) -> Histories:
    """The histories are live-dead pairs if the `kind`, or the one that the file declares, has
    deaths."""
    text, notes = read_text(path, encoding)
    source = file_name(path)
    records, facts = _parse(text, source, notes)
    if kind == "recaptures" and facts.get("kind") == "m_arrays":
        kind = None
    if kind and (declared := facts.get("kind", kind)) != kind:
        text = f'{source} says that it holds {KINDS[declared].words}, but kind is "{kind}".'
        raise InputError(f"{text} Remove kind, or correct the file.")
    if kind == "m_arrays" and "kind" not in facts:
        raise InputError(f'{source} holds histories, and no "recapture matrix". Remove kind.')
    is_told, kind = bool(kind), kind or str(facts.get("kind", "recaptures"))
    if not is_told and kind != "recaptures":
        template = "{source} says that it holds {kind}, and is read so."
        notes.append(Note("kind_from_file", template, source=source, kind=KINDS[kind].words))
    paired = issubclass(KINDS[kind], WithDeaths)
    occasions = 2 * occasions if paired and occasions else occasions
    # The user's own times have their own unit.
    start = {key: facts[key] for key in _CALENDAR if key in facts and not timing}
    timing = {key: facts[key] for key in ("first_occasion", "intervals") if key in facts} | timing
    groups = groups or facts["groups"]
    covariates = [covariates] if isinstance(covariates, str) else covariates or facts["covariates"]
    columns = _frequency_columns(groups, covariates, source)
    for line, fields in records:
        _check_record(fields, columns, covariates, f"{source}, line {line}")
    labels = [f"line {line}" for line, _ in records]
    texts = [fields[0] for _, fields in records]
    if endings := _written_endings(text) if paired else {}:
        texts = [fields[0] + endings.get(line, "0") for line, fields in records]
        occasions = occasions and occasions + 1
    codes, states = decode(texts, labels, source, occasions, notes)
    values = np.array([fields[1:] for _, fields in records], dtype=float)
    frequencies = values[:, :columns].astype(np.int64)

    # Each record gives one history for each group that has animals. A minus sign marks animals
    # lost on their last capture, which are never netted against the rest.
    record, column = np.nonzero(frequencies)
    if not len(record):
        raise InputError(f"{source}: every frequency is 0, so it holds no animals.")
    if empty := len(records) - len(set(record)):
        said = f"set aside {counted(empty, 'line')} with a frequency of 0."
        notes.append(about_file(Note, "zero_frequencies", source, said))
    traits = (
        *(Trait(name, np.array(list(map(str, levels)))[column]) for name, levels in groups.items()),
        *(Trait(name, values[record, columns + n]) for n, name in enumerate(covariates)),
    )
    codes = codes[record]
    times = occasion_times(codes, source, notes, paired=paired, **timing)
    counts, released = np.abs(frequencies[record, column]), frequencies[record, column] > 0
    labels = [labels[row] for row in record]
    histories = Histories(
        codes, counts, released, states, times, labels, source, traits, tuple(notes), **start
    )
    histories = recoded(histories, codes)  # A state may occur only in lines without animals.
    if paired:
        histories = from_pairs(histories, kind, ends_live=bool(endings), **timing)
    elif issubclass(KINDS[kind], InSessions):
        histories = with_sessions(histories, kind)
    elif kind != histories.kind:
        histories = replace(histories, kind=kind)
    return _with_state_names(histories, facts.get("states", {}))


def _with_state_names(histories: Histories, names: Mapping[str, str]) -> Histories:
    renamed = [str(names.get(symbol, symbol)) for symbol in histories.states]
    if renamed == list(histories.states):
        return histories
    states = tuple(natural_order(renamed))
    recode = np.array([0, *(states.index(name) + 1 for name in renamed), -1])
    return replace(histories, codes=recode[histories.codes], states=states)


def guess_columns(path: Path) -> dict[str, Any]:
    """The `groups` and `covariates` that a file seems to have. Whole numbers are frequencies, but
    only as many as it takes to give every line one animal, if that can be done."""
    records, facts = _parse(read_text(path)[0], path.name, [])
    if facts["groups"] or facts["covariates"]:
        return {}
    columns = list(zip(*(fields[1:] for _, fields in records), strict=False))
    whole = [all(map(_FREQUENCY.fullmatch, column)) for column in columns]
    count = max([*whole, False].index(False), 1)
    animals = np.abs(np.array(columns[:count] if any(whole[:1]) else [], float)).cumsum(axis=0)
    count = next((n for n, total in enumerate(animals, 1) if (total == 1).all()), count)
    options: dict[str, Any] = {}
    if count > 1:
        options["groups"] = {"group": [f"g{n + 1}" for n in range(count)]}
    if len(columns) > count:
        options["covariates"] = [f"x{n + 1}" for n in range(len(columns) - count)]
    return options


def _frequency_columns(
    groups: Mapping[str, Sequence[Any]], covariates: Sequence[str], source: str
) -> int:
    example = 'groups = { sex = ["m", "m", "f", "f"], site = ["a", "b", "a", "b"] }'
    if not isinstance(groups, Mapping) or any(isinstance(v, str) for v in groups.values()):
        raise InputError(f"{source}: groups names each variable and its levels, as in {example}.")
    names = [*groups, *covariates]
    for name in names:
        if not str(name).isidentifier() or names.count(name) > 1:
            text = f'{source}: "{name}" cannot name a group or covariate.'
            raise InputError(f"{text} Give each its own name, of letters, digits and underscores.")
    lengths = {len(levels) for levels in groups.values()} or {1}
    if len(lengths) > 1 or 0 in lengths:
        text = f"{source}: each list in groups needs one label for each frequency column, in order,"
        raise InputError(f"{text} as in {example}.")
    return lengths.pop()


def _records(text: str, source: str) -> Iterator[Record]:
    """Each record's first line and fields. Comments and records may span lines."""
    text = without_comments(text, source)
    line = 1
    chunks = text.split(";")
    for chunk in chunks:
        start = line + chunk.count("\n", 0, len(chunk) - len(chunk.lstrip()))
        line += chunk.count("\n")
        if fields := chunk.split():
            yield start, fields
    if chunks[-1].strip():
        raise InputError(f"{source}, line {start}: the semicolon is missing. End each record so.")


def _check_record(fields: list[str], columns: int, covariates: Sequence[str], place: str) -> None:
    expected = columns + len(covariates)
    if (given := len(fields) - 1) != expected:
        declared = counted(columns, "frequency column")
        if covariates:
            declared += f" and the covariates {listed(covariates)}"
        advice = (
            "Check for a missing semicolon, or name the extra columns with groups = "
            '{ sex = ["male", "female"] } or covariates = ["mass"].'
            if given > expected
            else "Correct the line, or the groups and covariates given."
        )
        raise InputError(
            f"{place}: the history is followed by {counted(given, 'value')}, but {declared} "
            f"{'is' if expected == 1 else 'are'} declared. {advice}"
        )
    for position, field in enumerate(fields[1:]):
        if position < columns and not _FREQUENCY.fullmatch(field):
            text = f'{place}: the frequency "{field}" is not a whole number.'
            raise InputError(f"{text} Correct it, or declare the column in covariates.")
        if not _NUMBER.fullmatch(field):
            name = covariates[position - columns]
            raise InputError(f'{place}: "{field}" is not a number. Give every animal its {name}.')


def _written_facts(text: str, source: str) -> dict[str, Any]:
    """What `write_inp` puts in comments at the top of a file, since MARK has no place for it."""
    facts: dict[str, Any] = {"groups": {}, "covariates": []}
    for key, value in re.findall(r"(?m)^/\* (\w+) = (.*) \*/$", text):
        if key in _FACTS and text.startswith('/* source = "'):
            with suppress(ValueError):
                if isinstance(fact := json.loads(value), _FACTS[key]):
                    facts[key] = fact
                    continue
            raise InputError(f'{source}: its comment "{key}" is damaged. Correct or remove it.')
    return facts


def _written_endings(text: str) -> dict[int, str]:
    """By line, the state that ends the last interval, which `write_inp` puts in a comment too."""
    found = (re.search(r"; /\* ends in (\w) \*/", line) for line in text.split("\n"))
    return {line: ending[1] for line, ending in enumerate(found, 1) if ending}


def _parse(text: str, source: str, notes: list[str]) -> tuple[list[Record], dict[str, Any]]:
    """The records of a file, and the facts that its comments and its commands declare."""
    facts = _written_facts(text, source)
    records: list[Record] = []
    arrays: dict[int, list[Record]] = {}
    rows, levels = records, {}
    kind = facts.pop("kind", None)
    for line, fields in list(_records(text, source)):
        if fields[0][0] in "0123456789.":
            rows.append((line, fields))
            continue
        command, place = " ".join(fields), f"{source}, line {line}"
        lower = command.lower()
        if declared := re.search(r"^proc chmatrix.*etype\s*=\s*(\w+)", lower):
            kind = next((k for k, types in _TYPES.items() if re.fullmatch(types, declared[1])), "")
        if kind == "" or lower.startswith("nest survival"):
            other = f'the type "{declared[1]}"' if declared else "nest survival"
            raise InputError(f"{place}: estim does not fit data of {other}. Use MARK for them.")
        if lower.startswith(("proc estimate", "proc stop")):
            skipped = f"MARK's own models, from line {line} on, were not read."
            notes.append(about_file(Note, "mark_models_skipped", source, skipped))
            break
        if opened := [each for words, each in _SUMMARIES.items() if lower.startswith(words)]:
            kind = opened[0]
            named = re.search(r"group\s*=\s*([0-9]{1,3})\b", lower)
            if (group := int(named[1]) if named else len(arrays) + 1) in arrays:
                raise InputError(f"{place}: group {group} comes a second time. Correct its number.")
            rows = arrays[group] = []
        elif label := re.match(r"(?i)glabel\s*\(\s*([0-9]{1,4})\s*\)\s*=\s*(.+)", command):
            levels[int(label[1])] = label[2]
        elif lower.startswith("time interval"):
            facts["intervals"] = _numbers(re.split(r"[\s=]+", command)[2:], place)
        elif lower.startswith("icovariates"):
            facts["covariates"].extend(re.split(r"[\s=]+", command)[1:])
        elif not (lower.startswith("proc chmatrix") or _IGNORED.match(lower)):
            records.append((line, fields))
    if arrays:
        levels = levels or {n: f"g{n}" for n in arrays}
        groups = [arrays.get(number, []) for number in sorted({*levels, *arrays})]
        records.extend(_as_records(kind, groups, source))
        if kind == "known_fate":
            notes.append(Caution("mark_summary", COUNTS_OF_FATES, source=source))
    if not records:
        raise InputError(f"{source} holds no histories. Check that it was saved whole.")
    if len(levels) > 1:
        facts["groups"]["group"] = [levels[number] for number in sorted(levels)]
    return records, facts | ({"kind": kind} if kind in KINDS else {})


def _numbers(fields: list[str], place: str) -> list[float]:
    if not all(map(_NUMBER.fullmatch, fields)):
        raise InputError(f"{place}: only numbers belong here. Correct the line.")
    return list(map(float, fields))


def _triangle(rows: list[Record], source: str, name: str) -> Iterator[tuple[int, list[float]]]:
    """A row of outcomes for each release, and then a row of the releases. Yields the line of each
    release, with the number never found again and then the number found after each interval."""
    totals = _numbers(rows[-1][1], f"{source}, line {rows[-1][0]}")
    width = len(rows[0][1])
    for release, (line, fields) in enumerate(rows[:-1]):
        counts = _numbers(fields, place := f"{source}, line {line}")
        if len(counts) == width and not any(counts[:release]):
            counts = counts[release:]
        triangular = len(counts) == width - release > 0 and len(totals) == len(rows) - 1
        if not (triangular and min(counts) >= 0 and sum(counts) <= totals[release]):
            raise InputError(f"{place}: the {name} is no triangle within its releases. Correct it.")
        yield line, [totals[release] - sum(counts), *counts]


def _m_array(rows: list[Record], source: str) -> Iterator[_Counted]:
    for release, (line, counts) in enumerate(_triangle(rows, source, "m-array")):
        for gap, count in enumerate(counts):
            seen = (release, release + gap)
            history = "".join("1" if t in seen else "0" for t in range(release + len(counts)))
            # A recapture ends its history, as a loss does, since its release is counted anew.
            yield line, history, -count if gap else count


def _recovery_matrix(rows: list[Record], source: str) -> Iterator[_Counted]:
    for release, (line, counts) in enumerate(_triangle(rows, source, "recovery matrix")):
        for years, count in enumerate(counts):
            ones = (2 * release, 2 * (release + years) - 1 if years else -1)
            length = 2 * (release + len(counts) - 1)
            yield line, "".join("1" if t in ones else "0" for t in range(length)), count


def _known_fates(rows: list[Record], source: str) -> Iterator[_Counted]:
    """A row for each interval, with the animals at risk and those of them that died."""
    for interval, (line, fields) in enumerate(rows):
        counts = _numbers(fields, place := f"{source}, line {line}")
        if len(counts) != 2 or not 0 <= counts[1] <= counts[0]:
            raise InputError(f"{place}: give the number at risk, and how many of them died.")
        for pair, count in (("10", counts[0] - counts[1]), ("11", counts[1])):
            yield line, "00" * interval + pair + "00" * (len(rows) - interval - 1), count


def _as_records(kind: Any, groups: list[list[Record]], source: str) -> Iterator[Record]:
    """The summary of each group as histories, with a column of frequencies for each group."""
    read = {"m_arrays": _m_array, "recoveries": _recovery_matrix}.get(kind, _known_fates)
    for group, rows in enumerate(groups):
        for line, history, count in read(rows, source) if rows else ():
            if count:
                yield line, [history, *(f"{count * (n == group):f}" for n in range(len(groups)))]
