"""Hunting at constant effort and at constant yield (Dobson 1988)."""

import math
from typing import Any

import numpy as np
import pandas as pd

from estim.display import Plotted, Shown
from estim.forecast.management.persistence import effort
from estim.forecast.management.pressures import masked_stages, stage_mask
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table, wide
from estim.inference.inputs import exact
from estim.matrix.density import hunted
from estim.matrix.growth import growth_rates
from estim.matrix.harvest import Yields
from estim.messages import InputError, listed
from estim.notes import Caution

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

    def __init__(self, simulator: Simulator, stages: Any, quota: float | None) -> None:
        population = simulator.population
        pattern = population.pressures.pattern
        if stages is not None:
            pattern = stage_mask(population.cycle, stages, "stages")
        if pattern is None:
            raise InputError(
                f"Name the hunted stages, from: {listed(population.cycle.declared.stages, 20)}."
            )
        rates, feedback = simulator.mean_sample(hunted=False)
        kept = np.arange(min(len(rates), _MOST_DRAWS + 1))
        projected = population.pressures.hunting
        elsewhere = projected * (pattern == 0)
        rates, feedback = hunted(rates.take(kept), elsewhere), feedback.take(kept)
        self.regulated, self.present = feedback.regulated, float(projected[pattern > 0].max())
        self.per = population.calendar_unit
        yields = Yields(rates, feedback, pattern)
        self.critical_hunting = effort(yields.critical)
        efforts = np.linspace(0, min(max(1.15 * yields.limit[0], 0.05, self.present), 1), _POINTS)
        growth = [growth_rates(hunted(rates, h * pattern).projections()) for h in efforts]
        curves = {"lambda": np.array(growth).T}
        names = masked_stages(population.cycle, pattern)
        self._hunted = f"stage {listed(names)} in a {population.time_unit}"
        notes = [
            f"Hunting is the share of {listed(names)} taken in a {population.time_unit}, on top of "
            "other deaths."
        ]
        if elsewhere.any():
            others = listed(masked_stages(population.cycle, elsewhere))
            notes.append(
                f"Those include the projected hunting of {others}, which is no yield here."
            )
        if self.regulated:
            by_effort = np.array([yields.at(np.full(len(rates), h)) for h in efforts])
            threshold, equilibrium, taken = by_effort.transpose(1, 2, 0)
            curves |= {"equilibrium": equilibrium, "yield": taken / population.step}
            if feedback.mate_limited:
                curves["threshold"] = threshold
            best = yields.best_effort()
            _, size, most = yields.at(best)
            self.maximum_yield, self.best_hunting, self.best_equilibrium = map(
                first_and_rest, (most / population.step, best, size)
            )
            notes.append(
                "A fixed quota is riskier than a fixed effort: at the maximum yield, any fall in "
                "numbers ends in collapse."
            )
            if quota is not None:
                sizes = yields.under_quota(exact(quota, "quota", "amount") * population.step, best)
                reason = None if sizes[0][0] else f"No size sustains a yield of {quota:g}."
                self.quota_equilibrium, self.quota_threshold = (
                    first_and_rest(size, reason) for size in sizes
                )
                if reason:
                    notes.append(Caution(reason))
        self.table = pd.DataFrame({"hunting": efforts})
        for name, curve in curves.items():
            draws = curve[1:] if len(curve) > 1 else None
            self.table = self.table.assign(**wide(name, curve[0], draws))
        self.notes = tuple(notes)

    def summary(self) -> pd.DataFrame:
        """The critical effort and the yields, where they exist."""
        return quantity_table({name: getattr(self, name) for name in YIELDS + UNDER_QUOTA}).dropna(
            subset="estimate"
        )

    def headline(self) -> str:
        if reason := self.critical_hunting.reason:
            return reason.rstrip(".")
        critical = self.critical_hunting
        text = f"The population collapses if hunting takes more than {critical.estimate:.1%}"
        if not math.isnan(critical.low):
            high = "no upper limit" if math.isnan(critical.high) else f"{critical.high:.1%}"
            text += f" (95% interval {critical.low:.1%} to {high})"
        text += f" of {self._hunted}"
        if self.regulated:
            text += (
                f". The maximum sustainable yield is {self.maximum_yield.text(2)} animals a "
                f"{self.per}, and comes from taking {self.best_hunting.estimate:.1%}"
            )
        return text
