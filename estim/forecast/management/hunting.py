"""Hunting at constant effort and at constant yield (Dobson 1988)."""

import math
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import Plotted, Shown
from estim.forecast.effects.actions import HuntingEffort
from estim.forecast.effects.males import Males
from estim.forecast.management.equilibrium import SettledYields
from estim.forecast.management.persistence import effort, mean_sample
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table, wide
from estim.inference.inputs import exact
from estim.lifecycle import masked_stages, stage_mask
from estim.matrix.density import Feedback, hunted
from estim.matrix.growth import growth_rates
from estim.matrix.harvest import Yields
from estim.messages import InputError, listed
from estim.notes import Caution, Note, Phrase, Stages

YIELDS = ("critical_hunting", "maximum_yield", "best_hunting", "best_equilibrium")
UNDER_QUOTA = ("quota_equilibrium", "quota_threshold")
_POINTS, _MOST_DRAWS, _MOST_SETTLED = 41, 1000, 200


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
        population, cycle = simulator.population, simulator.population.cycle
        projected = population.effects.find(HuntingEffort)
        if stages is not None:
            pattern = stage_mask(cycle, stages, "stages")
        elif projected:
            pattern = projected.pattern
        else:
            raise InputError(f"Name the hunted stages, from: {listed(cycle.declared.stages, 20)}.")
        shares = projected.shares if projected else np.zeros(len(pattern))
        elsewhere = np.where(pattern == 0, shares, 0)
        if population.effects.need_iteration:
            settled = SettledYields(simulator, pattern, _MOST_SETTLED, elsewhere)
            rates, feedback, self.regulated = settled.rates, settled.feedback, settled.is_regulated
            yields: Yields = settled
        else:
            rates, feedback = mean_sample(simulator, hunted=False)
            kept = np.arange(min(len(rates), _MOST_DRAWS + 1))
            rates, feedback = hunted(rates.take(kept), elsewhere), feedback.take(kept)
            yields, self.regulated = Yields(rates, feedback, pattern), feedback.regulated
        self.present = float(shares[pattern > 0].max())
        self.per, self._step = population.time.calendar_unit, population.time.step
        self.critical_hunting = effort(yields.critical)
        efforts = np.linspace(0, min(max(1.15 * yields.limit[0], 0.05, self.present), 1), _POINTS)
        growth = [growth_rates(hunted(rates, each * pattern).projections()) for each in efforts]
        curves = {"lambda": np.array(growth).T}  # by draw and effort

        names, unit = masked_stages(cycle, pattern), population.time.unit
        self._hunted = Phrase("{stages} in a {unit}", stages=Stages(names, "stage"), unit=unit)
        words = "Hunting is the share of {stages} taken in a {unit}, on top of other deaths."
        notes = [Note("hunting_is_a_share", words, stages=Stages(names, "stage"), unit=unit)]
        if elsewhere.any():
            words = "Those include the projected hunting of {stages}, which is no yield here."
            others = listed(masked_stages(cycle, elsewhere))
            notes.append(Note("other_hunting", words, stages=others))
        if population.effects.find(Males):
            words = (
                "These are efforts on females. λ and the critical effort hold the sex ratio as it "
                "is without them. To vary the hunting of either sex, compare scenarios."
            )
            notes.append(Note("hunting_of_females", words))
        if self.regulated:
            curves |= self._equilibria(yields, feedback, efforts)
            notes += self._find_yields(yields, quota)
        self.table = pd.DataFrame({"hunting": efforts})
        for name, curve in curves.items():
            draws = curve[1:] if len(curve) > 1 else None
            self.table = self.table.assign(**wide(name, curve[0], draws))
        self.notes = tuple(notes)

    def _equilibria(self, yields: Yields, feedback: Feedback, efforts: Floats) -> dict[str, Floats]:
        """The curves of a regulated population, by draw and effort."""
        by_effort = np.array([yields.at(np.full(len(yields.limit), each)) for each in efforts])
        threshold, equilibrium, taken = by_effort.transpose(1, 2, 0)
        curves = {"equilibrium": equilibrium, "yield": taken / self._step}
        if feedback.mate_limited:
            curves["threshold"] = threshold
        return curves

    def _find_yields(self, yields: Yields, quota: float | None) -> list[Note]:
        """Set the maximum yield, and the sizes under a quota. Return the notes on them."""
        best_effort = yields.best_effort()
        best = yields.at(best_effort)
        self.maximum_yield = first_and_rest(best.taken / self._step)
        self.best_hunting = first_and_rest(best_effort)
        self.best_equilibrium = first_and_rest(best.equilibrium)
        words = (
            "A fixed quota is riskier than a fixed effort: at the maximum yield, any fall in "
            "numbers ends in collapse."
        )
        notes = [Note("quota_is_riskier", words)]
        if quota is None:
            return notes
        per_step = exact(quota, "quota", "amount") * self._step
        equilibrium, threshold = yields.under_quota(per_step, best_effort)
        reason = None
        if equilibrium[0] == 0:
            reason = Caution(
                "yield_too_high", "No size sustains a yield of {quota:g}.", quota=quota
            )
            notes.append(reason)
        self.quota_equilibrium = first_and_rest(equilibrium, reason)
        self.quota_threshold = first_and_rest(threshold, reason)
        return notes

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
        ending = ""
        if self.regulated:
            ending = (
                f". The maximum sustainable yield is {self.maximum_yield.text(2)} animals a "
                f"{self.per}, and comes from taking {self.best_hunting.estimate:.1%}"
            )
        return Phrase("{limit} of {hunted}{ending}", limit=text, hunted=self._hunted, ending=ending)
