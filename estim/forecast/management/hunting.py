"""Hunting at constant effort and at constant yield (Dobson 1988)."""

import math
from typing import Any

import numpy as np
import pandas as pd

from estim.display import Plotted, Shown
from estim.forecast.basis import Basis
from estim.forecast.growth.analysis import first_and_rest, wide
from estim.forecast.management.persistence import effort
from estim.forecast.management.pressures import stage_mask
from estim.inference.estimates import Quantity, quantity_table
from estim.inference.inputs import exact
from estim.matrix.density import hunted
from estim.matrix.growth import asymptotics
from estim.matrix.harvest import Yields
from estim.messages import Caution, InputError, listed

YIELDS = ("critical_hunting", "maximum_yield", "best_hunting", "best_equilibrium")
UNDER_QUOTA = ("quota_equilibrium", "quota_threshold")
_POINTS, _MOST_DRAWS = 41, 1000


class Hunting(Shown, Plotted):
    """The result of `hunting`. `table` gives λ, the equilibrium and the yield by effort. `plot`
    takes the `kind`s "yield", "equilibrium" and "lambda".

    Attributes
    ----------
    critical_hunting
        The share of the hunted stages in each step beyond which no size persists.
    maximum_yield, best_hunting, best_equilibrium
        The largest sustainable yield a year, the effort that gives it, and the size then.
    quota_equilibrium, quota_threshold
        Under the constant yield `quota`: the size that settles, and that below which it collapses.
    """

    drawn_by = "pressures.hunting"
    maximum_yield = best_hunting = best_equilibrium = Quantity(
        math.nan, reason="Without regulation there is no equilibrium."
    )
    quota_equilibrium = quota_threshold = Quantity(
        math.nan, reason="These need regulation and a quota."
    )

    def __init__(self, basis: Basis, stages: Any, quota: float | None) -> None:
        pattern = basis.pressures.pattern
        if stages is not None:
            pattern = stage_mask(basis.cycle, stages, "stages")
        if pattern is None:
            raise InputError(f"Name the hunted stages, from: {listed(basis.cycle.stages, 20)}.")
        rates, feedback = basis.sample(before_hunting=True)
        kept = np.arange(min(len(rates), _MOST_DRAWS + 1))
        rates, feedback = rates.take(kept), feedback.take(kept)
        self.regulated, self.present = feedback.regulated, float(basis.pressures.hunting.max())
        self.per = "year" if basis.step_years else basis.time_unit
        yields = Yields(rates, feedback, pattern)
        self.critical_hunting = effort(yields.critical)
        efforts = np.linspace(0, min(max(1.15 * yields.limit[0], 0.05, self.present), 1), _POINTS)
        growth = [asymptotics(hunted(rates, h * pattern).projections()).growth for h in efforts]
        curves = {"lambda": np.array(growth).T}
        names = np.array(basis.cycle.stages)[pattern > 0]
        notes = [
            f"Hunting is the share of {listed(names)} taken in a {basis.time_unit}, on top of "
            "other deaths."
        ]
        if self.regulated:
            found = np.array([yields.at(np.full(len(rates), h)) for h in efforts]).T
            curves |= {"equilibrium": found[:, 1], "yield": found[:, 2] / basis.step}
            curves |= {"threshold": found[:, 0]} if feedback.mate_limited else {}
            best = yields.best_effort()
            _, size, most = yields.at(best)
            self.maximum_yield, self.best_hunting, self.best_equilibrium = map(
                first_and_rest, (most / basis.step, best, size)
            )
            notes.append(
                "A fixed quota is riskier than a fixed effort: at the maximum yield, any fall in "
                "numbers ends in collapse."
            )
            if quota is not None:
                sizes = yields.under_quota(exact(quota, "quota", "amount") * basis.step, best)
                reason = None if sizes[0][0] else f"No size sustains a yield of {quota:g}."
                self.quota_equilibrium, self.quota_threshold = (
                    first_and_rest(own, reason) for own in sizes
                )
                notes += [Caution(reason)] if reason else []
        self.table = pd.DataFrame({"hunting": efforts})
        for name, own in curves.items():
            self.table = self.table.assign(**wide(name, own[0], own[1:] if len(own) > 1 else None))
        self.notes = tuple(notes)

    def summary(self) -> pd.DataFrame:
        """The critical effort and the yields, where they exist."""
        return quantity_table({name: getattr(self, name) for name in YIELDS + UNDER_QUOTA}).dropna(
            subset="estimate"
        )

    def headline(self) -> str:
        if reason := self.critical_hunting.reason:
            return reason.rstrip(".")
        text = f"The population collapses beyond a hunting of {self.critical_hunting.text(3)}"
        if self.regulated:
            text += (
                f". The maximum sustainable yield is {self.maximum_yield.text(2)} a {self.per}, at "
                f"a hunting of {self.best_hunting.estimate:.3f}"
            )
        return text
