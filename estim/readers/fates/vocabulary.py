"""What became of an animal, in the user's own words."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estim.arrays import Bools, Ints
from estim.messages import InputError, check_keys, listed
from estim.readers.plausibility import words
from estim.readers.tables.findings import quoted, toml
from estim.readers.tables.numbers import MISSING, distinct_texts
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table, as_texts, folded

FATES = ("alive", "dead", "removed", "not_found")
ALIVE, DEAD, REMOVED, NOT_FOUND = range(4)
UNKNOWN = -1
# For each of the FATES, a value or a list of values.
Fates = Mapping[str, Any]
KINDS_WITH_DEATHS = (
    'To use deaths as data, write kind = "known_fate" if every death is found, as with collars; '
    '"live_dead" if only some are; or "recoveries" if animals are not seen alive after marking.'
)

_ALIVE = (
    r"ok|active|normal|marked|ringed|banded|tagged|collared|(re)?captured?|caught|released?|new"
    r"|resighting|survived|(still_)?(alive|present)|end_of_(study|observation)|study_end(ed)?"
)
_REMOVED = (
    r"removed|collected|translocated|censored|emigrated|emigration|dispersed|transferred"
    r"|collar_(dropped|failed|failure|removed)|(dropped|slipped)_collar"
)
_DISAPPEARED = r"(permanent_)?disappearance|unknown"
# The types of departure in the Primate Life History Database (Strier et al. 2010).
_DEPARTURES = {"d": DEAD, "e": REMOVED, "p": NOT_FOUND, "o": ALIVE}


def meaning(text: str) -> int:
    """The fate that a word usually stands for."""
    simple = simplify(text)
    if words.means_alive(text) or re.fullmatch(_ALIVE, simple):
        return ALIVE
    if re.fullmatch(_REMOVED, simple):
        return REMOVED
    if words.means_death(text, of_fate=True):
        return DEAD
    is_absent = words.means_absence(text, of_fate=True) or re.fullmatch(_DISAPPEARED, simple)
    return NOT_FOUND if is_absent else UNKNOWN


def declared(fates: Fates | None) -> dict[str, int]:
    """The user's words, folded, with the fate of each."""
    check_keys(fates or {}, FATES, "fates")
    known: dict[str, int] = {}
    for name, values in (fates or {}).items():
        for text in as_texts(values):
            if known.setdefault(folded(text), FATES.index(name)) != FATES.index(name):
                raise InputError(f'fates gives "{text}" two meanings. Give it one.')
    return known


def read_fates(table: Table, column: str, fates: Fates | None, lost: Bools | None = None) -> Ints:
    """The fate of each row. An empty cell means alive, unless other cells say so in words. The rows
    that are `lost` on capture are removals, whatever they say."""
    codes, texts = distinct_texts(table.frame[column])
    known = declared(fates)
    if simplify(column) == "depart_type":
        known = _DEPARTURES | known
    meanings = np.array([known.get(folded(text), meaning(text)) for text in texts])
    lost = np.zeros(len(codes), dtype=bool) if lost is None else lost
    meanings[np.bincount(codes, ~lost) == 0] = REMOVED
    blank = np.array([text.lower() in MISSING for text in texts]) & (meanings == UNKNOWN)
    if ALIVE not in meanings:
        meanings[blank] = ALIVE
    if (unknown := meanings == UNKNOWN).any():
        values = [text for text, is_unknown in zip(texts, unknown, strict=True) if is_unknown]
        given = dict(fates or {})
        line = toml(given | {"alive": [*as_texts(given.get("alive", ())), *values[:20]]})
        raise InputError(
            f"{table.place(int(unknown[codes].argmax()), column)}: the meaning of "
            f"{quoted(values)} is not known. List each under one of {listed(FATES)}, as in "
            f"fates = {line}."
        )
    if blank.all():
        table.caution(f'"{column}" is empty, so no animal dies. Check that it was saved whole.')
    table.note(f'in "{column}", {described(texts, meanings)}.')
    return np.where(lost, REMOVED, meanings[codes])


def described(texts: Sequence[str], meanings: Ints) -> str:
    """As in: "shot" is dead; "ok" is alive."""
    phrases = [
        f"{quoted(values)} was read as {name.replace('_', ' ')}"
        for fate, name in enumerate(FATES)
        if (values := sorted(text for text, m in zip(texts, meanings, strict=True) if m == fate))
    ]
    return "; ".join(phrases)


def choose_a_kind(place: str) -> InputError:
    return InputError(
        f"{place}: the animal is dead. {KINDS_WITH_DEATHS} To leave them out, write kind = "
        '"recaptures".'
    )
