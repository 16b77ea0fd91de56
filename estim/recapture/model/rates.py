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
    `Records.outcomes`, or −1 for an event that leads nowhere. The `reference` outcome of each state
    has a logit of 0. `starts` gives the first outcome of each state, and then the total.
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


def _without_estimated_codes(records: Records) -> str | None:
    if records.estimated.any():
        return None
    return (
        "There are assignment formulas, but no assignment probabilities to estimate. List the "
        'states behind a code, as in uncertain = { U = ["4", "5"] }.'
    )


@dataclass(frozen=True)
class Rate:
    """One row of the table.

    Attributes
    ----------
    name
        Its name in formulas' keys, in tables and in saved files.
    outcomes, link
        What can happen to an animal in each state, and how logits become probabilities.
    timing
        Whether it acts during an interval, and is labelled by the start, or at the sighting that
        ends the interval.
    default_formula
        The formula when the user gives none.
    projected
        Whether it is a vital rate, which the population model needs.
    detection
        Whether it is 0 in unobservable states, and on occasions without field work.
    always_listed
        Whether a model lists its default formula even when that has nothing to estimate.
    refusal
        Gives the reason why some data cannot have this rate, or None if they can.
    """

    name: str
    outcomes: Callable[[Records], Outcomes]
    link: Literal["logit", "multinomial logit"]
    timing: Literal["interval", "sighting"]
    default_formula: str
    projected: bool = False
    detection: bool = False
    always_listed: bool = True
    refusal: Callable[[Records], str | None] | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def at_sighting(self) -> bool:
        return self.timing == "sighting"

    @property
    def has_moves(self) -> bool:
        """Whether each outcome has a destination, so that its formulas can use `move`."""
        return self.link == "multinomial logit"


_ROWS = (
    Rate("survival", _event_or_not, "logit", "interval", "~ state", projected=True),
    Rate(
        "transition",
        _allowed_moves,
        "multinomial logit",
        "interval",
        "~ move",
        projected=True,
        always_listed=False,
    ),
    Rate("resighting", _event_or_not, "logit", "sighting", "~ state", detection=True),
    Rate(
        "assignment",
        _recognised_or_coded,
        "multinomial logit",
        "sighting",
        "~ move",
        refusal=_without_estimated_codes,
    ),
)
RATES = {rate.name: rate for rate in _ROWS}
