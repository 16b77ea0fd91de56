"""A design with a random effect of each year added to its logits."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.messages import InputError
from estim.recapture.compiled.links import Link
from estim.recapture.model.constraints import fixed_values
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import Design


class RandomYearDesign(Design):
    """The columns of the design `fixed`, and then one effect for each interval and series.

    The effect of series `s` in interval `year` is the coefficient at
    `fixed.size + year * len(series) + s`. It moves the logit of each outcome by `loadings[s]`.
    These columns are not orthonormal, and only a penalty on the effects identifies them.
    """

    def __init__(
        self, fixed: Design, series: Sequence[str], loadings: Floats, years: int | None = None
    ) -> None:
        """If a number of `years` is given, only the last so many have effects."""
        self.fixed, self.series, self.loadings = fixed, list(series), loadings
        self.setting, self.rate, self.outcomes = fixed.setting, fixed.rate, fixed.outcomes
        self.formula = fixed.formula
        times = self.setting.times(self.rate)
        self.times = np.unique(times)[-(years or 0) :]
        self.needs = fixed.needs._replace(names=fixed.needs.names | {"time"})
        self.contexts = Contexts(self.setting, self.rate, self.needs, self.setting.histories)
        self.column_scale = np.append(fixed.column_scale, np.ones(len(self.times) * len(series)))

        width = len(self.outcomes.state)
        context = fixed.contexts.of(*self.contexts.examples)
        rows = (context[:, None] * width + np.arange(width)).ravel()
        values, self._needs_row = fixed_values(self.setting, self.rate, self.contexts.frame)
        matrix = self._with_effects(fixed.link.matrix[rows], times[self.contexts.examples[1]])
        self.link, self._known = self._assemble(matrix, values, fixed._known[rows])

    @classmethod
    def usual(cls, fixed: Design) -> "RandomYearDesign":
        """One series for all states, or for a rate with moves one series for each move."""
        free = fixed.informed.reshape(len(fixed.contexts), -1).sum(axis=0) > 0
        if not fixed.rate.has_moves:
            return cls(fixed, ["all states"], free[None].astype(float))
        moves = np.array(fixed.setting.outcome_levels(fixed.rate))
        return cls(fixed, moves[free].tolist(), np.eye(len(free))[free])

    @property
    def size(self) -> int:
        return len(self.column_scale)

    @property
    def dated(self) -> bool:
        return True

    @property
    def terms(self) -> dict[str, slice]:
        return self.fixed.terms

    @cached_property
    def informed(self) -> Bools:  # type: ignore[override]
        return (self._needs_row & self._informed_outcomes()).ravel()

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        """A time outside the study has an effect of 0, as do contexts without a time."""
        if contexts is self.contexts.frame:
            return self.link, self._known
        link, known = self.fixed.link_at(contexts)
        times = np.asarray(contexts.get("time", np.full(len(contexts), np.nan)))
        values = link.fixed.reshape(len(contexts), len(self.outcomes.state))
        return self._assemble(self._with_effects(link.matrix, times), values, known)

    def _with_effects(self, matrix: Floats, times: Floats) -> Floats:
        """Append the columns of the effects to the fixed design's rows for some contexts."""
        in_year = times[:, None] == self.times
        effects = in_year[:, None, :, None] * self.loadings.T[:, None]
        return np.hstack([matrix, effects.reshape(len(matrix), self.size - self.fixed.size)])


def with_random_term(fixed: Design) -> Design:
    """The design with the random years that its formula asks for, if any."""
    formula = fixed.formula
    if not formula.random:
        return fixed
    if not fixed.setting.histories.is_dated:
        raise InputError(f"{formula.place}: random years need biographies with dates.")
    if not fixed.size:
        raise InputError(f"{formula.place} has nothing to estimate. Remove its random term.")
    design = RandomYearDesign.usual(fixed)
    if formula.random == "state":
        free = design.loadings.sum(axis=0)
        states = np.unique(fixed.outcomes.state[free > 0])
        names = [fixed.setting.cycle.stages[state] for state in states]
        design = RandomYearDesign(fixed, names, free * (states[:, None] == fixed.outcomes.state))
    columns, effects = np.hsplit(design.link.matrix[design.informed], [fixed.size])
    residuals = effects - columns @ np.linalg.lstsq(columns, effects)[0]
    left = np.abs(residuals).reshape(-1, len(design.series)).max(axis=0, initial=0)
    if (left < 1e-7).any():
        raise InputError(
            f"{formula.place}: the fixed terms already give every year its own value "
            f"({design.series[left.argmin()]}), which leaves nothing for random years. Remove the "
            "random term, or the terms that change with time."
        )
    return design


def without_effects(design: Design) -> Design:
    return design.fixed if isinstance(design, RandomYearDesign) else design
