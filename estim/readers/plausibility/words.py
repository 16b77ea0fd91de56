"""The words for an animal's fate. They add to the evidence of the rows, and never replace it."""

import re
from collections.abc import Sequence
from itertools import filterfalse

from estim.readers.tables.numbers import MISSING, yes_or_no
from estim.readers.tables.roles import simplify

KINDS_WITH_DEATHS = (
    'To use deaths as data, write kind = "known_fate" if every death is found, as with collars; '
    '"live_dead" if only some are; or "recoveries" if animals are not seen alive after marking.'
)
FATES = ("alive", "dead", "removed", "not_found")
ALIVE, DEAD, REMOVED, NOT_FOUND = range(4)
# The second is a remark that has a word for death.
UNKNOWN, REMARKED = -1, -2

_DEATH = (
    r"dead|died|dies|deaths?|deceased|mortality|morts?|morte|muert[oae]|mort[oa]|tot|totfund|dood"
    r"|martw[ya]|killed|roadkill|road_kill|(de)?predated|predation|preyed|shot|harvested|hunted"
    r"|poached|culled|drowned|poisoned|starved|carcass|corpse|cadavre|cadaver|remains|skeleton"
    r"|euthani[sz]ed|euthanasia|sacrificed|necropsy|decede|fallecid[oa]|obito"
)
_FILLER = r"found|presumed|probably|confirmed|in_trap|trap|on_road|capture|signal|mode|freshly"
_ABSENCE = (
    r"(not|never|no|non|nao|pas|un)_?(re_?)?(found|seen|located|detected|heard|observed|sighted"
    r"|captured|caught|present|vue?|trouvee?|vist[oa]|encontrad[oa]|observad[oa])"
    r"|no_(signal|sighting|detection|contact)|lost_(signal|contact)|signal_lost"
)
_LIVING = r"alive|live|living|vivante?|viv[oa]"
_SEEN = r"seen|present|presente|sighted|resighted|found|located"
# These have their meanings only in a column of fates.
_GONE = r"absente?|ausente|missing|missed|lost|gone|disappeared|vanished|disparue?|desaparecid[oa]"
_RECOVERED = r"recovered|recovery|harvest"
_REMOVED = (
    r"removed|collected|translocated|cens(or(ed)?)?|emigrated|emigration|dispersed|transferred"
    r"|collar_(drop(ped|off)?|fail(ed|ure)?|removed|lost)|(dropped|slipped|lost|shed)_collar"
)
_HANDLED = (
    r"ok|active|normal|marked|ringed|banded|tagged|collared|(re)?captured?|recap|caught|released?"
    r"|new|resighting|survived|still_(alive|present)|end_of_(study|observation)|study_end(ed)?"
)
# Beside "alive" these draw no doubt, but as a fate they can mean a death.
_CONDITION = r"(re)?trap(ped)?|born|observed|injured|sick|healthy|good|poor|breeding|pregnant"
_OTHERS = (
    r"mother|father|dam|sire|mate|partner|chicks?|pups?|infants?|young|offspring|calf|cubs?|lamb"
    r"|fawn|nests?|nestlings?|eggs?|clutch|brood|litter|tree|snag|wood|branch|plant|prey|battery"
    r"|skin|feathers?|ticks?|photo|camera"
)
_FATE_HEADER = (
    r"status|statut|fate|state|etat|estado|condition|outcome|result|event|signal|presence"
    r"|detection|disposition|survival|encounter|sighting|type"
)
_QUESTION = r"(is_|was_|animal_|found_)?({})(_(y_n|yn|yes_no|1_0|0_1|flag|alive))?"
_ASKS_SEEN = (
    rf"{_SEEN}|captured|caught|presence|observed|detected|vu|visto|times_seen"
    r"|((n|no|number)_(of_)?)?detections?|(n|no|number)_(of_)?(sightings|captures)"
)
# A quick test, so that most cells of a long column need not be simplified.
_ANY_WORD = re.compile(rf"(?<![a-z0-9])({_DEATH}|{_ABSENCE})".replace("_", "."), re.IGNORECASE)


def _has(words: str, text: str) -> bool:
    return bool(re.search(rf"(^|_)({words})(_|$)", simplify(text)))


def _is(words: str, text: str) -> bool:
    return bool(re.fullmatch(words, simplify(text)))


def means_alive(text: str) -> bool:
    return "?" not in text and _is(f"{_LIVING}|{_SEEN}", text)


def means_death(text: str, of_fate: bool = False) -> bool:
    """Whether the whole of a cell says so."""
    words = f"{_DEATH}|{_RECOVERED}|{_REMOVED}" if of_fate else _DEATH
    return text in ("†", "✝") or _is(rf"(({_FILLER})_)*({words})(_({_FILLER}|{words}))*", text)


def mentions_death(text: str) -> bool:
    return _has(_DEATH, text) and not _has(f"(no|not|non)_({_DEATH})|{_OTHERS}", text)


def means_absence(text: str, of_fate: bool = False) -> bool:
    if of_fate:
        return _is(_GONE, text) or (_has(_ABSENCE, text) and not _has(_OTHERS, text))
    return _is(_ABSENCE, text)


def meaning(text: str) -> int:
    """The fate that a word in a column of fates stands for. "dead?" has none."""
    if "?" in text:
        return UNKNOWN
    if means_alive(text) or _is(_HANDLED, text):
        return ALIVE
    if _is(_REMOVED, text):
        return REMOVED
    if means_death(text, of_fate=True):
        return DEAD
    is_absent = means_absence(text, True) or _is("(permanent_)?disappearance|unknown", text)
    return NOT_FOUND if is_absent else UNKNOWN


def _answers(header: str, texts: Sequence[str]) -> dict[str, int]:
    """The fate of each cell, if the header asks "dead?", "alive?" or "seen?", and they answer."""
    answers = {text: yes_or_no(text) for text in texts if text.lower() not in MISSING}
    answers |= {text: True for text in answers if text.isdecimal() and int(text) > 1}
    questions = {
        "dead|died|death|mortality|killed|removed|mort|muerto|morto": (DEAD, ALIVE),
        f"{_LIVING}|released": (ALIVE, DEAD if False in answers.values() else NOT_FOUND),
        _ASKS_SEEN: (ALIVE, NOT_FOUND),
    }
    for words, (yes, no) in questions.items():
        if _is(_QUESTION.format(words), header) and None not in answers.values():
            blanks = {} if False in answers.values() else dict.fromkeys(texts, no)
            return blanks | {text: yes if answer else no for text, answer in answers.items()}
    return {}


def not_alive(header: str, texts: Sequence[str]) -> dict[str, int]:
    """The cells of any column that say that the animal was DEAD or NOT_FOUND. One that only hints
    at it is REMARKED, or UNKNOWN if it stands beside "alive"."""
    if _has(f"{_OTHERS}|tag|ring|band", header):
        return {}
    is_short = len(texts) <= 50
    if is_short and (answers := _answers(header, texts)):
        return {text: fate for text, fate in answers.items() if fate != ALIVE}
    says_alive = is_short and any(_is(_LIVING, text) for text in texts)
    of_fate = is_short and (_has(_FATE_HEADER, header) or any(map(means_alive, texts)))
    has_initials = of_fate and {*texts} - {""} <= {"A", "L", "D", "M", "NF", "NS", "U"}
    fates, of_life = {}, f"{_LIVING}|{_SEEN}|{_HANDLED}|{_CONDITION}"
    for text in texts if is_short else filter(_ANY_WORD.search, filterfalse(str.isdigit, texts)):
        if means_death(text, of_fate) or (has_initials and text == "D"):
            fates[text] = DEAD
        elif means_absence(text, of_fate) or (has_initials and text in ("NF", "NS")):
            fates[text] = NOT_FOUND
        elif mentions_death(text):
            fates[text] = REMARKED
        elif says_alive and text.lower() not in MISSING and not _has(of_life, text):
            fates[text] = UNKNOWN
    return fates
