"""When in the year a life cycle counts its animals, and the two usual errors about that."""

import re

from estim.lifecycle import Birth
from estim.notes import Caution
from estim.vital_rates import RateStack

_NEWBORN = re.compile(
    r"(?i)(0|age.?0|newborn|neonate|egg|hatchling|nestling|chick|fledgling|pup|cub|calf|lamb|fawn)s?"
)
_OLDER = re.compile(r"(?i)(yearling|sub.?adult|adult)s?")
# A first stage that survives this much worse than its mothers looks like the first year of life.
_FIRST_YEAR_RATIO = 0.6


def timing_notes(rates: RateStack) -> list[str]:
    """For each kind of birth the timing that it implies, and any caution."""
    cycle, notes = rates.life_cycle, []
    survival = dict(zip(cycle.stages, rates.survival[0].tolist(), strict=True))
    parents = {birth.parent for birth in cycle.births}
    for birth in cycle.births:
        notes.append(_timing(birth))
        dies_young = survival[birth.into] < _FIRST_YEAR_RATIO * survival[birth.parent]
        newborn = _NEWBORN.fullmatch(birth.into) or (dies_young and birth.into not in parents)
        if not birth.on_entering and newborn:
            notes.append(Caution(_counted_twice(birth)))
        elif birth.on_entering and (_OLDER.fullmatch(birth.into) or birth.into == birth.parent):
            notes.append(Caution(_not_counted(birth)))
    return list(dict.fromkeys(notes))


def _timing(birth: Birth) -> str:
    if birth.on_entering:
        return (
            "Births with on_entering imply a census just after breeding. A mother must survive the "
            f'step to breed, and daughters is the number alive on joining stage "{birth.into}".'
        )
    return (
        "Births with by imply a census just before breeding. Daughters must then include their "
        f'survival through the first step, and stage "{birth.into}" holds animals one step old.'
    )


def _counted_twice(birth: Birth) -> str:
    return (
        f'Stage "{birth.into}" looks like the first year of life, but births with by take a step '
        "to reach it. The first year is then counted twice, which delays breeding by a step. If "
        f'daughters counts newborns, write on_entering = "{birth.parent}" in place of by.'
    )


def _not_counted(birth: Birth) -> str:
    return (
        f'Births with on_entering put newborns straight into stage "{birth.into}", so their first '
        "year's survival may not be counted at all. Unless daughters includes it, add a stage for "
        "the first year."
    )
