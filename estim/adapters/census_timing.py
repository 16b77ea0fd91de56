"""When in the year a life cycle counts its animals, and the two usual errors about that."""

import re

from estim.notes import Caution, Note, Stages
from estim.vital_rates import RateStack

_NEWBORN = re.compile(
    r"(?i)(0|age.?0|newborn|neonate|egg|hatchling|nestling|chick|fledgling|pup|cub|calf|lamb|fawn)s?"
)
_OLDER = re.compile(r"(?i)(yearling|sub.?adult|adult)s?")
# A first stage that survives this much worse than its mothers looks like the first year of life.
_FIRST_YEAR_RATIO = 0.6
_AFTER_BREEDING = (
    "Births with on_entering imply a census just after breeding. A mother must survive the step to "
    "breed, and daughters is the number alive on joining {stage}."
)
_BEFORE_BREEDING = (
    "Births with by imply a census just before breeding. Daughters must then include their "
    "survival through the first step, and {stage} holds animals one step old."
)
_COUNTED_TWICE = (
    'Stage "{into}" looks like the first year of life, but births with by take a step to reach it. '
    "The first year is then counted twice, which delays breeding by a step. If daughters counts "
    'newborns, write on_entering = "{parent}" in place of by.'
)
_NOT_COUNTED = (
    "Births with on_entering put newborns straight into {stage}, so their first year's survival "
    "may not be counted at all. Unless daughters includes it, add a stage for the first year."
)


def timing_notes(rates: RateStack) -> list[str]:
    """For each kind of birth the timing that it implies, and any caution."""
    cycle, notes = rates.life_cycle, list[str]()
    survival = dict(zip(cycle.stages, rates.survival[0].tolist(), strict=True))
    parents = {birth.parent for birth in cycle.births}
    for birth in cycle.births:
        into, parent, stage = birth.into, birth.parent, Stages(birth.into, "stage", quoted=True)
        if birth.on_entering:
            notes.append(Note("census_after_breeding", _AFTER_BREEDING, stage=stage))
            if _OLDER.fullmatch(into) or into == parent:
                notes.append(Caution("first_year_not_counted", _NOT_COUNTED, stage=stage))
        else:
            notes.append(Note("census_before_breeding", _BEFORE_BREEDING, stage=stage))
            dies_young = survival[into] < _FIRST_YEAR_RATIO * survival[parent]
            if _NEWBORN.fullmatch(into) or (dies_young and into not in parents):
                notes.append(Caution("first_year_twice", _COUNTED_TWICE, into=into, parent=parent))
    return list(dict.fromkeys(notes))
