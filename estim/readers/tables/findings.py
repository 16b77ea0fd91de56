"""Findings: what a plausibility check doubts, and the lines that settle it either way."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from estim.messages import InputError
from estim.notes import Caution, Note

_MOST_NAMED = 12


class Finding(NamedTuple):
    """A doubt about some `values` of a `subject`, which is usually a column.

    `text` says what was found, and where. `remedy` says what to write if the doubt is right. A
    `serious` finding changes the answer, and is refused until the user chooses.
    """

    subject: str
    values: Sequence[str]
    text: str
    remedy: str
    serious: bool


class Review:
    """Decides what becomes of each finding, given the user's `accept`."""

    def __init__(self, source: str, notes: list[str], accept: str | Sequence[str] | None) -> None:
        self.source, self.notes = source, notes
        self.accept = [accept] if isinstance(accept, str) else [str(one) for one in accept or ()]
        self._accepted = set(map(_folded, self.accept))

    def accepts(self, subject: str, value: str = "") -> bool:
        return bool({_folded(subject), _folded(f"{subject}: {value}")} & self._accepted)

    def report(self, finding: Finding) -> None:
        subject, values = finding.subject, finding.values
        fields = {"source": self.source, "subject": subject, "values": values, "text": finding.text}
        if all(self.accepts(subject, value) for value in values or [""]):
            template = "{source}: {text} This was accepted as it stands."
            self.notes.append(Note("finding_accepted", template, **fields))
            return
        entries = [f"{subject}: {value}" for value in values]
        if not 0 < len(entries) <= _MOST_NAMED:
            entries = [subject]
        caution = Caution(
            "finding",
            "{source}: {text} {remedy} If the data are right as they are, write accept = {accept}.",
            remedy=finding.remedy,
            accept=toml(list(dict.fromkeys([*self.accept, *entries]))),
            **fields,
        )
        if finding.serious:
            raise InputError(caution)
        self.notes.append(caution)


def about_file(severity: type[Note], code: str, source: str, text: str) -> Note:
    """A reader's `Note` or `Caution`, which starts with the name of the file."""
    return severity(code, "{source}: {text}", source=source, text=text)


def _folded(entry: str) -> str:
    return re.sub(r"\s*:\s*", ":", entry.strip().casefold())


def toml(value: Any) -> str:
    """A value as a study file writes it."""
    if isinstance(value, Mapping):
        pairs = []
        for key, item in value.items():
            bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
            pairs.append(f"{key if bare else toml(key)} = {toml(item)}")
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def quoted(values: Sequence[str], most: int = 5) -> str:
    """Some values in quotation marks, each cut to the length of a phrase."""
    shown = [f'"{value[:60]}"' for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")
