"""Notes: what estim tells its user beside a result.

A note is a code and fields, and its severity is its class: a `Note` or a `Caution`. Other code
selects notes by their code and reads their fields, and never looks at their words. To a user's
program a note is also the `str` of its words. A report words it afresh, in order to call the stages
by the names that the study gives them.
"""

import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

from estim.messages import EstimWarning, listed

_ADVICE = " {advice}"
_WRAPPERS = ("estim.arguments", "estim.recording", "functools")


class StageWords(NamedTuple):
    """How a report speaks of stages: by one `noun`, and by the `labels` of some codes."""

    noun: str
    labels: Mapping[str, str]


BY_CODE = StageWords("state", {})


class Phrase(str):
    """Words that keep the `str.format` template and the fields that they were made from.

    A field that is itself a phrase is worded along with it. Phrases are put together as fields, by
    `+`, or by `joined`, `joined_list` and `joined_prose`. Any other operation of `str`, an f-string
    included, gives plain words.
    """

    template: str
    fields: Mapping[str, Any]

    def __new__(cls, template: str, /, **fields: Any) -> Self:
        phrase = super().__new__(cls, template.format(**fields))
        phrase.template, phrase.fields = template, fields
        return phrase

    def __reduce__(self) -> tuple[Any, ...]:
        return str.__new__, (type(self), str(self)), vars(self)

    def __add__(self, other: str) -> "Phrase":
        return Phrase("{first}{second}", first=self, second=other)

    def __radd__(self, other: str) -> "Phrase":
        return Phrase("{first}{second}", first=other, second=self)

    def worded(self, words: StageWords) -> str:
        """The text, with its stages called as a report calls them."""
        fields = {name: worded(value, words) for name, value in self.fields.items()}
        return self.template.format(**fields)


class Stages(Phrase):
    """One stage or a list of them, after any noun: `Stages(["A", "B"], "states")` reads
    "states A, B", and `Stages("A", "stage", quoted=True)` has the code in quotation marks."""

    def __new__(cls, codes: str | Iterable[str], noun: str = "", *, quoted: bool = False) -> Self:
        codes = [codes] if isinstance(codes, str) else [str(code) for code in codes]
        stages = super().__new__(cls, "{text}", text=_name_stages(codes, noun, quoted))
        stages.fields = {"codes": codes, "noun": noun, "quoted": quoted}
        return stages

    def worded(self, words: StageWords) -> str:
        noun = self.fields["noun"]
        if noun:
            replacement = words.noun + ("s" if noun.endswith("s") else "")
            noun = replacement.capitalize() if noun[0].isupper() else replacement
        labels = [words.labels.get(code, code) for code in self.fields["codes"]]
        return _name_stages(labels, noun, self.fields["quoted"])


class Note(Phrase):
    """A remark on a result. Its `code` says what it is about, and stays the same when its words
    change, as in `Note("rounded_start", "The {total} animals were rounded.", total=12)`."""

    code: str

    def __new__(cls, code: str, template: str, /, **fields: Any) -> Self:
        note = super().__new__(cls, template, **fields)
        note.code = code
        return note

    def about(self, subject: str) -> Self:
        """The same note, led by what it is about: "female: ..."."""
        fields = {**self.fields, "about": subject}
        return type(self)(self.code, "{about}: " + self.template, **fields)


class Caution(Note):
    """A note that may change how a result is read.

    If its template ends in " {advice}", that field says what to do and the rest is its `finding`.
    Cautions that have one cause can then be told together, with only one of their advices.
    """

    @property
    def advice(self) -> str:
        return self.fields["advice"] if self.template.endswith(_ADVICE) else ""

    @property
    def finding(self) -> Phrase:
        return Phrase(self.template.removesuffix(_ADVICE), **self.fields)


def worded(value: Any, words: StageWords) -> Any:
    """A phrase as a report words it. Anything else is returned as it is."""
    return value.worded(words) if isinstance(value, Phrase) else value


def words_of(error: Exception) -> str:
    """The message of an error, which is still a phrase if it was raised as one."""
    return error.args[0] if len(error.args) == 1 else str(error)


def joined(parts: Iterable[str], separator: str = " ") -> Phrase:
    """`separator.join(parts)`, as a phrase in which each part keeps its fields."""
    fields = {f"part{number}": part for number, part in enumerate(parts)}
    return Phrase(separator.join(f"{{{name}}}" for name in fields), **fields)


def joined_list(parts: Iterable[str], most: int = 8) -> Phrase:
    """`messages.listed`, as a phrase in which each part keeps its fields."""
    parts = list(parts)
    if len(parts) > most + 1:
        return joined(parts[:most], ", ") + f" and {len(parts) - most:,} more"
    return joined(parts, ", ")


def joined_prose(parts: Iterable[str]) -> Phrase:
    """`messages.in_prose`, as a phrase in which each part keeps its fields."""
    *others, last = parts
    return joined([joined(others, ", "), last] if others else [last], " and ")


def announce(notes: Iterable[str], depth: int = 0) -> None:
    """Raise each caution as a warning at the line that called a public function, which is `depth`
    calls above the caller."""
    for note in notes:
        if isinstance(note, Caution):
            # Checking and recording a call each put one more call on the way.
            level = 2 + depth
            while sys._getframe(level).f_globals.get("__name__") in _WRAPPERS:
                level += 1
            warnings.warn(note, EstimWarning, stacklevel=level + 1)


def _name_stages(names: list[str], noun: str, quoted: bool) -> str:
    if quoted:
        names = [f'"{name}"' for name in names]
    return f"{noun} {listed(names)}" if noun else listed(names)
