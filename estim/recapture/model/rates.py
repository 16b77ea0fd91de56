"""The table of rates. Designs, constraints, tables, saved files and reports all loop over it.

A new rate is a row here and a term in the likelihood: docs/architecture.md gives the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from estim.arrays import Bools, Ints
from estim.recapture.model.records import Records


class Outcomes(NamedTuple):
    """The outcomes among which one rate shares out probability, state by state.

    `state` is the state that an outcome starts from. `to` is where it leads, as a position in
    `Records.outcomes` or among the classes, or −1 for an event that leads nowhere. The `reference`
    outcome of each state has a logit of 0. `starts` gives the first outcome of each state, and then
    the total.
    """

    state: Ints
    to: Ints
    reference: Bools
    starts: Ints

    @classmethod
    def of(cls, state: Ints, to: Ints, reference: Bools) -> "Outcomes":
        return cls(state, to, reference, np.searchsorted(state, np.arange(state[-1] + 2)))

    @property
    def named(self) -> Bools:
        """All but the complements of events, such as deaths and misses."""
        return (self.to >= 0) | ~self.reference


def _event_or_not(records: Records) -> Outcomes:
    """For each state the event, and as the reference its complement."""
    states = len(records.cycle.stages)
    state = np.repeat(np.arange(states), 2)
    return Outcomes.of(state, np.full(2 * states, -1), np.tile([False, True], states))


def _allowed_moves(records: Records) -> Outcomes:
    state, to = records.cycle.move_table.T
    return Outcomes.of(state, to, to == np.array(records.cycle.references())[state])


def _recognised_or_coded(records: Records) -> Outcomes:
    """Being recognised, as the reference, and each uncertain code whose chance is estimated."""
    is_stage = np.arange(len(records.outcomes)) < len(records.cycle.stages)
    state, to = np.nonzero(records.weights.T * (records.estimated | is_stage))
    return Outcomes.of(state, to, to == state)


def _each_class(records: Records) -> Outcomes:
    state, to = np.indices((len(records.cycle.stages), records.classes)).reshape(2, -1)
    return Outcomes.of(state, to, to == 0)


def _unobservable(records: Records) -> Bools:
    return records.unobservable


def _entered_only_by_birth(records: Records) -> Bools:
    return np.asarray(~records.cycle.allowed().any(axis=0))


def _without_transients(records: Records) -> str | None:
    return None if records.transients else "The model has no transience. Add transients = true."


def _without_classes(records: Records) -> str | None:
    return None if records.classes > 1 else "The model has no hidden classes. Add classes = 2."


def _without_estimated_codes(records: Records) -> str | None:
    if records.estimated.any():
        return None
    return (
        "There are no assignment probabilities to estimate. List the states behind a code, as in "
        'uncertain = { U = ["4", "5"] }.'
    )


def _without_initial_stages(records: Records) -> str | None:
    if refusal := records.histories.about.why_no_rate("entry"):
        return refusal
    return None if len(records.cycle.stages) > 1 else "There is only one stage. Remove it."


@dataclass(frozen=True)
class Rate:
    """One row of the table.

    Attributes
    ----------
    name
        Its name in formulas' keys, in tables and in saved files.
    outcomes, outcome_variable
        What can happen to an animal in each state, and the variable that names those outcomes in
        formulas. The link is a multinomial logit, which for one event is the plain logit.
    timing
        Whether it acts at marking or during an interval, and is labelled by the start of that
        interval, or at the sighting that ends it.
    default_formula
        The formula when the user gives none.
    projected
        Whether it is a vital rate, which the population model needs.
    detection
        Whether it is 0 on occasions without field work.
    of_finding
        Whether it is a chance of finding an animal. A forecast lets those vary by year too, so that
        their variation is not taken for that of survival.
    relative
        Whether it is a number of animals for each of some others, and no probability. That number
        is the odds of its event, so its link is the log. Tables of rates leave it out.
    zero_in
        Gives the states in which it is 0.
    needs_chain
        Whether only the general likelihood has it, and not the quick path.
    always_listed
        Whether a model lists its default formula even when that has nothing to estimate.
    refusal
        For a rate that an option adds: gives the reason why some records lack it, or None. Any
        other rate is in the models of the kinds of histories that list it.
    """

    name: str
    outcomes: Callable[[Records], Outcomes]
    outcome_variable: Literal["move", "class"] | None
    timing: Literal["marking", "interval", "sighting"]
    default_formula: str
    projected: bool = False
    detection: bool = False
    of_finding: bool = False
    relative: bool = False
    zero_in: Callable[[Records], Bools] | None = None
    needs_chain: bool = False
    always_listed: bool = True
    refusal: Callable[[Records], str | None] | None = None

    def __str__(self) -> str:
        return self.name.replace("_", " ")

    def why_not(self, records: Records) -> str | None:
        """Why some records cannot have this rate; None if they have it."""
        if self.refusal:
            return self.refusal(records)
        return records.histories.about.why_no_rate(self.name)

    @property
    def at_sighting(self) -> bool:
        return self.timing == "sighting"

    @property
    def has_moves(self) -> bool:
        """Whether each outcome has a destination, so that its formulas can use `move`."""
        return self.outcome_variable == "move"


_ROWS = (
    Rate("survival", _event_or_not, None, "interval", "~ state", projected=True),
    Rate(
        "transition",
        _allowed_moves,
        "move",
        "interval",
        "~ move",
        projected=True,
        always_listed=False,
    ),
    Rate(
        "resighting",
        _event_or_not,
        None,
        "sighting",
        "~ state",
        detection=True,
        of_finding=True,
        zero_in=_unobservable,
    ),
    Rate(
        "assignment",
        _recognised_or_coded,
        "move",
        "sighting",
        "~ move",
        refusal=_without_estimated_codes,
    ),
    Rate(
        "transience",
        _event_or_not,
        None,
        "marking",
        "~ state",
        zero_in=_entered_only_by_birth,
        needs_chain=True,
        refusal=_without_transients,
    ),
    Rate("class_share", _each_class, "class", "marking", "~ class", refusal=_without_classes),
    Rate("recovery", _event_or_not, None, "interval", "~ state", of_finding=True, needs_chain=True),
    Rate("fidelity", _event_or_not, None, "interval", "~ state", needs_chain=True),
    Rate("emigration", _event_or_not, None, "interval", "~ 1"),
    Rate("entry", _event_or_not, None, "interval", "~ state", relative=True),
    Rate(
        "initial_stage",
        _event_or_not,
        None,
        "marking",
        "~ 0 + state",
        relative=True,
        refusal=_without_initial_stages,
    ),
)
RATES = {rate.name: rate for rate in _ROWS}
# The table of models has a column for each of these, whatever the data.
USUAL_RATES = ("survival", "transition", "resighting", "assignment")
