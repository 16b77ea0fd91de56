"""What a MARK file can hold beside its histories: commands, summary arrays, other kinds of data."""

import re
from typing import Any, NamedTuple

from estim.messages import Caution, InputError

Record = tuple[int, list[str]]
_OTHER_DATA = {
    "recovery matrix": "dead recoveries",
    "nest survival": "nest survival",
    "known fate": "known fates",
}
_LIVE = (
    "live",
    "cjs",
    "multistrata",
    "popan",
    "pradel",
    "pradrec",
    "pradsen",
    "pradlambda",
    "jolly",
    "linkbarker",
)
_IGNORED = re.compile(r"proc title|strata\s*=|(ic|icov)?label")


class Deck(NamedTuple):
    records: list[Record]
    groups: dict[str, list[str]]
    covariates: list[str]
    timing: dict[str, Any]


def read_deck(statements: list[Record], source: str, notes: list[str]) -> Deck:
    deck, levels = Deck([], {}, [], {}), {}
    arrays: list[list[Record]] = []
    for line, fields in statements:
        if len(fields[0]) and fields[0][0] in "0123456789.":
            (arrays[-1] if arrays else deck.records).append((line, fields))
            continue
        text, place = " ".join(fields), f"{source}, line {line}"
        lower = text.lower()
        other = next((kind for words, kind in _OTHER_DATA.items() if lower.startswith(words)), None)
        kind = re.search(r"^proc chmatrix.*etype\s*=\s*(\w+)", lower)
        if other or (kind and kind[1] not in _LIVE):
            name = other or f'the type "{kind[1] if kind else ""}"'
            raise InputError(
                f"{place}: these data are of {name}. estim fits live recaptures only; use "
                "MARK for them."
            )
        if lower.startswith(("proc estimate", "proc stop")):
            notes.append(f"{source}: MARK's own models, from line {line} on, were not read.")
            break
        if lower.startswith("recapture matrix"):
            arrays.append([])
        elif label := re.match(r"(?i)glabel\s*\(\s*([0-9]{1,4})\s*\)\s*=\s*(.+)", text):
            levels[int(label[1])] = label[2]
        elif lower.startswith("time interval"):
            deck.timing["intervals"] = _numbers(re.split(r"[\s=]+", text)[2:], place)
        elif lower.startswith("icovariates"):
            deck.covariates.extend(re.split(r"[\s=]+", text)[1:])
        elif not (lower.startswith("proc chmatrix") or _IGNORED.match(lower)):
            deck.records.append((line, fields))
    if arrays:
        levels = levels or {n + 1: f"g{n + 1}" for n in range(len(arrays))}
        deck.records.extend(_from_arrays(arrays, source))
        notes.append(
            Caution(
                f"{source} is an m-array, in which every release counts as an animal of its own. "
                "That is exact for models by time and group, but age, cohort and the tests 3 mean "
                "nothing."
            )
        )
    if not deck.records:
        raise InputError(f"{source} holds no histories. Check that it was saved whole.")
    if len(levels) > 1:
        deck.groups["group"] = [levels[number] for number in sorted(levels)]
    return deck


def _numbers(fields: list[str], place: str) -> list[float]:
    try:
        return [float(field) for field in fields]
    except ValueError:
        raise InputError(f"{place}: only numbers belong here. Correct the line.") from None


def _from_arrays(arrays: list[list[Record]], source: str) -> list[Record]:
    """Each array has a row of recaptures for each release, and then a row of the releases."""
    records = []
    for group, rows in enumerate(arrays):
        size = len(rows) - 1
        for release, (line, fields) in enumerate(rows[:-1]):
            counts = _numbers(fields, place := f"{source}, line {line}")
            totals = _numbers(rows[-1][1], f"{source}, line {rows[-1][0]}")
            if (
                len(counts) != size - release
                or len(totals) != size
                or not sum(counts) <= totals[release]
            ):
                raise InputError(
                    f"{place}: the m-array is not a triangle that its releases cover. Correct it."
                )
            for gap, count in enumerate([sum(counts) - totals[release], *counts]):
                history = "".join("01"[t in (release, release + gap)] for t in range(size + 1))
                # A recapture ends its history, as a loss does, since its release is counted anew.
                numbers = [f"{-count * (own == group):f}" for own in range(len(arrays))]
                records.append((line, [history, *numbers]))
    return records
