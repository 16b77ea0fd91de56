"""Findings: what a reader doubts or refuses, the lines that settle it, and its message."""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from estim.messages import InputError, counted
from estim.notes import Caution, Note, joined

_LONGEST_MESSAGE = 490
_LONGEST_ACCEPT = 90
_SEE_CHECK = "estim check gives the rest."


class Choice(NamedTuple):
    """Keys to write if a `condition` holds. `estim init` writes one that `is_likely` by itself."""

    condition: str
    keys: Mapping[str, Any]
    is_likely: bool = False

    def __str__(self) -> str:
        return f"{self.condition}, write {' and '.join(toml_lines(self.keys))}."


class Finding(NamedTuple):
    """A doubt about some `values` of a `subject`, which is usually a column.

    `text` says what was found, and where. The `remedies` come likeliest first. A `serious` finding
    changes the answer, and is refused until the user chooses. One without a subject cannot be
    accepted. `rest` is what only `estim check` has room for.
    """

    subject: str
    values: Sequence[str]
    text: str
    remedies: Sequence[str | Choice] = ()
    serious: bool = True
    rest: str = ""

    @property
    def choices(self) -> list[Choice]:
        return [remedy for remedy in self.remedies if isinstance(remedy, Choice)]

    def in_full(self) -> str:
        return " ".join([self.text, *map(str, self.remedies), self.rest]).strip()

    def in_brief(self, ending: str = "") -> str:
        """The text, the likeliest remedy and the line that accepts it, as far as there is room."""
        remedies = [str(remedy) for remedy in self.remedies]
        accept = [remedies.pop()] if self.subject else []
        ending = ending or (_SEE_CHECK if remedies[1:] or self.rest else "")
        for parts in ([*remedies[:1], *accept, ending], [*remedies[:1], ending or _SEE_CHECK]):
            if len(message := joined([self.text, *filter(None, parts)])) <= _LONGEST_MESSAGE:
                return message
        return f"{textwrap.shorten(self.text, _LONGEST_MESSAGE - 50)} {ending or _SEE_CHECK}"


class FindingsError(InputError):
    """All the serious `findings` of a file. The message tells the first, and counts the others."""

    findings: Sequence[Finding] = ()


def refusal(first: Finding, *others: Finding) -> FindingsError:
    ending = f"estim check gives {counted(len(others), 'more finding')}." if others else ""
    error = FindingsError(first.in_brief(ending))
    error.findings = [first, *others]
    return error


class Review:
    """Decides what becomes of each finding, given the user's `accept`.

    A serious finding is raised at once. Within `with review:` all are raised together, at its end.
    """

    def __init__(self, source: str, notes: list[str], accept: str | Sequence[str] | None) -> None:
        self.source, self.notes = source, notes
        self.accept = [accept] if isinstance(accept, str) else [str(one) for one in accept or ()]
        self._accepted = set(map(_folded, self.accept))
        self._held: list[Finding] = []
        self._depth = 0

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._depth -= 1
        held, self._held = self._held, []
        if held and isinstance(error, InputError):
            held += getattr(error, "findings", [Finding("", [], str(error))])
        if held and isinstance(error, InputError | None):
            raise refusal(*held) from None

    def accepts(self, subject: str, value: str = "") -> bool:
        return bool({_folded(subject), _folded(f"{subject}: {value}")} & self._accepted)

    def report(self, finding: Finding) -> None:
        subject, values = finding.subject, finding.values
        if all(self.accepts(subject, value) for value in values or [""]):
            text = f"{finding.text} This was accepted as it stands."
            self.notes.append(about_file(Note, "finding_accepted", self.source, text))
            return
        entries = [f"{subject}: {value}" for value in values]
        if not 0 < len("".join(entries)) <= _LONGEST_ACCEPT:
            entries = [subject]
        accept = Choice("If all is right", {"accept": [*dict.fromkeys([*self.accept, *entries])]})
        text = f"{self.source}: " + finding.text
        finding = finding._replace(text=text, remedies=[*finding.remedies, accept])
        if finding.serious:
            self.refuse(finding)
        else:
            brief = finding.in_brief()
            self.notes.append(Caution("finding", "{text}", text=brief, finding=finding))

    def refuse(self, finding: Finding) -> None:
        if not self._depth:
            raise refusal(finding)
        self._held.append(finding)


def about_file(severity: type[Note], code: str, source: str, text: str) -> Note:
    """A reader's `Note` or `Caution`, which starts with the name of the file."""
    return severity(code, "{source}: {text}", source=source, text=text)


def _folded(entry: str) -> str:
    return re.sub(r"\s*:\s*", ":", entry.strip().casefold())


def toml_lines(keys: Mapping[str, Any]) -> list[str]:
    """Some keys and their values, as a study file writes them."""
    bare = re.compile(r"[A-Za-z0-9_]+")
    return [f"{key if bare.fullmatch(key) else toml(key)} = {toml(keys[key])}" for key in keys]


def toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_lines(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def quoted(values: Sequence[str], most: int = 4) -> str:
    """Some values in quotation marks, each cut to the length of a phrase."""
    most = most if len("".join(values[:most])) <= 80 else 2
    shown = [f'"{value[:40]}"' for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")
