"""Words for death and absence. They add to the evidence of the rows, and never replace it."""

import re

from estim.readers.tables.numbers import MISSING
from estim.readers.tables.table import simplify

KINDS_WITH_DEATHS = (
    'To use deaths as data, write kind = "known_fate" if every death is found, as with collars; '
    '"live_dead" if only some are; or "recoveries" if animals are not seen alive after marking.'
)
_DEATH = (
    r"dead|died|dies|deaths?|deceased|mortality|morts?|morte|muert[oae]|mort[oa]|tot|totfund|dood"
    r"|martw[ya]|killed|roadkill|road_kill|(de)?predated|predation|preyed|shot|harvested|hunted"
    r"|poached|culled|drowned|poisoned|starved|carcass|corpse|cadavre|cadaver|remains|skeleton"
    r"|euthani[sz]ed|euthanasia|sacrificed|necropsy|decede|fallecid[oa]|obito"
)
# These mean a death or a removal only in a column that tells of the animal's fate.
_REMOVAL = r"recovered|recovery|removed|collected|harvest|translocated|censored"
_ABSENCE = (
    r"(not|never|no|non|nao|pas|un)_?(re_?)?(found|seen|located|detected|heard|observed|sighted"
    r"|captured|caught|present|vue?|trouvee?|vist[oa]|encontrad[oa]|observad[oa])"
    r"|no_(signal|sighting|detection|contact)|lost_(signal|contact)|signal_lost"
)
_GONE = r"absente?|ausente|missing|missed|lost|gone|disappeared|vanished|disparue?|desaparecid[oa]"
_LIVING = r"alive|live|living|vivante?|viv[oa]"
_ALIVE = rf"{_LIVING}|seen|present|presente|sighted|resighted|found|located"
_HANDLED = (
    r"new|(re)?(captured?|caught|trap(ped)?|released?|marked|ringed|banded|tagged|collared)|recap"
    r"|born|observed|injured|wounded|sick|healthy|ok|good|poor|breeding|pregnant"
)
_INITIALS = {"A", "L", "S", "D", "M", "NF", "NS", "U"}
_OTHERS = (
    r"mother|father|dam|sire|mate|partner|chicks?|pups?|infants?|young|offspring|calf|cubs?|lamb"
    r"|fawn|nests?|nestlings?|eggs?|clutch|brood|litter|tree|snag|wood|branch|plant|prey|battery"
    r"|skin|feathers?|ticks?|photo|camera"
)
_FATE_HEADER = (
    r"status|statut|fate|state|etat|estado|condition|outcome|result|event|signal|presence"
    r"|detection|disposition|survival|encounter|sighting|type"
)
_FILLER = r"found|presumed|probably|confirmed|in_trap|trap|on_road|capture|signal|mode|freshly"
# A quick test, so that most cells need not be simplified.
ANY_WORD = re.compile(
    r"(?i)dea[dt]|die[ds]|d[eé]c[eé]|mort|muert|tot|dood|martw|kill|preda|prey|shot|harv|hunt|poach"
    r"|cull|drown|poison|starv|carca|corps|cad[aá]v|remain|skelet|euth|sacrif|necro|fallec|[oó]bito"
    r"|recov|remov|collect|transloc|censor|no[tn _]|never|n[aã]o|pas|un|lost|a[bu]sen|miss|gone"
    r"|d[ie]sap|dispar|vanish|[†✝]"
)


def _has(words: str, simple: str) -> bool:
    return bool(re.search(rf"(^|_)({words})(_|$)", simple))


def is_about_others(text: str) -> bool:
    """Whether a header or a remark speaks of a nest, a mother or the like."""
    return _has(_OTHERS, simplify(text))


def tells_of_fate(header: str, texts: list[str]) -> bool:
    return _has(_FATE_HEADER, simplify(header)) or any(map(means_alive, texts[:50]))


def means_alive(text: str) -> bool:
    return bool(re.fullmatch(_ALIVE, simplify(text)))


def mentions_death(text: str) -> bool:
    simple = simplify(text)
    denied = re.search(rf"(^|_)(no|not|non)_({_DEATH})", simple)
    found = _has(_DEATH, simple) or text in ("†", "✝")
    return found and not denied and not is_about_others(text)


def means_death(text: str, of_fate: bool = False) -> bool:
    """Whether the whole of a cell says so."""
    words = f"{_DEATH}|{_REMOVAL}" if of_fate else _DEATH
    pattern = rf"(({_FILLER})_)*({words})(_({_FILLER}|{words}))*"
    return bool(re.fullmatch(pattern, simplify(text))) or text in ("†", "✝")


def means_absence(text: str, of_fate: bool = False) -> bool:
    simple = simplify(text)
    if of_fate and _has(_ABSENCE, simple) and not is_about_others(text):
        return True
    return bool(re.fullmatch(f"{_ABSENCE}|{_GONE}" if of_fate else _ABSENCE, simple))


def initials_of_fates(header: str, texts: list[str]) -> tuple[list[str], list[str]]:
    """In a column of fates with only such initials as A, D and NF, those for dead and not found."""
    codes = {text: text.upper() for text in texts if text.lower() not in MISSING}
    if not _has(_FATE_HEADER, simplify(header)) or not {*codes.values()} <= _INITIALS:
        return [], []
    if not {*codes.values()} & {"A", "L", "S"}:
        return [], []
    dead = [text for text, code in codes.items() if code == "D"]
    return dead, [text for text, code in codes.items() if code in ("NF", "NS")]


def other_than_alive(texts: list[str]) -> list[str]:
    """In a column that says "alive", the values that do not say as much."""
    if len(texts) > 20 or not any(re.fullmatch(_LIVING, simplify(text)) for text in texts):
        return []
    given = [text for text in texts if text.lower() not in MISSING]
    return [text for text in given if not _has(f"{_ALIVE}|{_HANDLED}", simplify(text))]
