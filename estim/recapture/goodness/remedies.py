"""The table of remedies: the term that allows for each kind of misfit, and what it explains."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estim.data.kinds import Kind
from estim.recapture.model.design import Design, without_effects


class Failure(NamedTuple):
    """A test that fails, for one group or for all. It `is_clear` if chance is no likely cause."""

    test: str
    group: str | None
    z: float
    is_clear: bool


class Remedy(NamedTuple):
    """It sets some `options` of `fit_models`, and adds `terms` to the formulas of some rates. It is
    tried if one of the tests that it `answers` fails, and takes those that it `explains` out of ĉ.
    A kind of histories lists the `name` of each remedy that it can take.
    """

    name: str
    cause: str
    advice: str
    options: Mapping[str, Any]
    terms: Mapping[str, str]
    answers: tuple[str, ...]
    explains: tuple[str, ...]


BY_FREQUENCY = "capture frequencies"
_NEWLY_MARKED, _AT_ONCE = ("3.SR", "3G.SR"), ("2.CT", "M.ITEC")
_LASTING = ("3.SM", "3G.SM", "2.CL", "M.LTEC")
TRANSIENTS = Remedy(
    "transients",
    "transients",
    "write transients = true",
    {"transients": True},
    {},
    _NEWLY_MARKED,
    _NEWLY_MARKED,
)
TRAP_RESPONSE = Remedy(
    "trap_response",
    "a trap response",
    "add seen_before to the resighting formula",
    {},
    {"resighting": "seen_before"},
    _AT_ONCE,
    _AT_ONCE,
)
MEMORY = Remedy(
    "memory",
    "memory",
    "add move:previous to the transition formula",
    {},
    {"transition": "move:previous"},
    ("WBWA",),
    ("WBWA",),
)
CLASSES = Remedy(
    "classes",
    "unequal animals",
    "write classes = 2, and add class to the resighting formula",
    {"classes": 2},
    {"resighting": "class"},
    (*_LASTING, *_NEWLY_MARKED, *_AT_ONCE, BY_FREQUENCY),
    (*_NEWLY_MARKED, *_AT_ONCE),
)
REMEDIES = (TRANSIENTS, TRAP_RESPONSE, MEMORY, CLASSES)
# These explain a test too, but are never tried unasked.
_AFTER_MARKING = TRANSIENTS._replace(cause="another survival just after marking")
_UNEQUAL_SURVIVAL = CLASSES._replace(cause="unequal survival", explains=_NEWLY_MARKED)


def remedies_for(failures: Iterable[Failure], kind: Kind) -> list[Remedy]:
    """Those that some failures call for, among the remedies that a kind of histories can take."""
    failures = list(failures)
    return [
        remedy
        for remedy in REMEDIES
        if remedy.name in kind.remedies and any(_answers(remedy, each) for each in failures)
    ]


def _answers(remedy: Remedy, failure: Failure) -> bool:
    """Transients make the newly marked vanish more often. Unequal animals do that too, and look
    like a liking for traps. So neither is tried for the opposite."""
    if failure.test not in remedy.answers:
        return False
    if failure.test in _NEWLY_MARKED:
        return not failure.z < 0
    return not (remedy is CLASSES and failure.z > 0)


def remedies_in(designs: Sequence[Design]) -> list[Remedy]:
    """Those that any of some designs have. Of two that explain one test, the later is named."""

    def has(rate: str, variable: str) -> bool:
        return any(d.rate.name == rate and variable in d.contexts.hidden for d in designs)

    survival = [without_effects(design) for design in designs if design.rate.name == "survival"]
    present = [
        (_UNEQUAL_SURVIVAL, has("survival", "class")),
        (CLASSES, has("resighting", "class")),
        (_AFTER_MARKING, has("survival", "previous") or any(map(_frees_age_0, survival))),
        (TRANSIENTS, any(design.rate.name == "transience" for design in designs)),
        (TRAP_RESPONSE, has("resighting", "seen_before")),
        (MEMORY, has("transition", "previous")),
    ]
    return [remedy for remedy, is_present in present if is_present]


def _frees_age_0(design: Design) -> bool:
    """Whether the interval after marking can differ from the rest by any amount."""
    if "age" not in design.formula.variables or not design.size or design.setting.cycle.first_ages:
        return False
    is_first = design.contexts.frame["age"].to_numpy().repeat(len(design.outcomes.state)) == 0
    wanted = (is_first & design.informed).astype(float)
    fitted = design.link.matrix @ design.closest(wanted)
    return bool(np.allclose(fitted[design.informed], wanted[design.informed], atol=1e-6))
