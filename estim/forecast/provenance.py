"""Where the vital rates of a forecast came from, and what to know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.forecast.sources import RateKey
from estim.lifecycle import LifeCycle
from estim.matrix.perturbation import rate_names
from estim.notes import Note
from estim.vital_rates import VitalRates


class Step(NamedTuple):
    """One thing that a forecast does to a rate, in `words`, and the rate's `values` after it."""

    words: str
    values: Floats


class Derivation(NamedTuple):
    """How a fitted rate gets from its table to the forecast, by column of its source.

    Attributes
    ----------
    estimate, se
        The average over the table's models and its error, or NaN where there is no estimate.
    basis
        How the table's rates were reduced to one, as in "a mean over the study years", or "".
    steps
        The last gives the value under mean conditions, unless that `is_replaced` by a typed one.
    """

    estimate: Floats
    se: Floats
    basis: str
    steps: Sequence[Step]
    is_replaced: Bools


class Chains(NamedTuple):
    """The chains of a posterior, whose `shape` is (chain, draw). With their draws laid end to end,
    `order` gives the one behind each draw of the forecast. None is repeated until all are used."""

    shape: tuple[int, int]
    order: Ints

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def in_their_order(self) -> Ints:
        """The draw of the forecast that has each of the posterior's."""
        return np.argsort(self.order[: self.size])


@dataclass(frozen=True, eq=False)
class Provenance:
    """The adapters write this, and results and reports read it. It changes no rate.

    Attributes
    ----------
    origin
        Where the rates came from as a whole, as in "Typed rates".
    evidence
        What the adapter made the sources from. A fit is only carried, for those who know its type.
    rows
        Where each single rate came from, as in "fitted to the histories". It is empty if the rates
        came as one whole, as those of a matrix or a life table do.
    uncertainty
        How the draws were made: "normal", "bootstrap" or "posterior".
    lineage
        Forecasts with equal lineages have the same draws of the coefficients, and so are compared
        draw by draw.
    chains
        Those that the draws came from, if any.
    year_sds
        A table of the SD between years of each rate that has random years, on its link scale.
    models, birth_models
        The tables of the models of the histories, and of the births, that the forecast uses.
    derivations
        By the name of each fitted rate, how it follows from the table of rates.
    notes, weather_notes, action_notes, red_list_notes
        What to know of the rates; of the simulated years; of futures under any effect; and of a Red
        List that starts from the estimated animals.
    """

    origin: str
    evidence: object = None
    rows: Mapping[RateKey, str] = field(default_factory=dict)
    uncertainty: str = "normal"
    lineage: tuple[Any, ...] = ()
    chains: Chains | None = None
    year_sds: pd.DataFrame | None = None
    models: pd.DataFrame | None = None
    birth_models: pd.DataFrame | None = None
    derivations: Mapping[str, Derivation] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    weather_notes: tuple[str, ...] = ()
    action_notes: tuple[Note, ...] = ()
    red_list_notes: tuple[Note, ...] = ()

    @property
    def typed(self) -> VitalRates | None:
        """The evidence, if it is typed rates, matrices or a life history."""
        return self.evidence if isinstance(self.evidence, VitalRates) else None

    def source_column(self, cycle: LifeCycle) -> list[str]:
        """Where each rate of a declared life cycle came from, in the order of `rate_names`."""
        column = []
        for stage in range(len(cycle.stages)):
            source = self.rows.get(("survival", stage), self.origin)
            if ("fidelity", stage) in self.rows:
                source += ", times fidelity"
            column.append(source)
        for rate, state, to in rate_names(cycle):
            if rate == "transition":
                column.append(self.rows.get((rate, cycle.move_index(state, to)), self.origin))
        for birth in range(len(cycle.births)):
            column.append(self.rows.get(("births", birth), self.origin))
        return column
