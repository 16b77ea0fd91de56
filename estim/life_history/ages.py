"""Leslie models from a life table (Crockett et al. 1996; Caswell 2001, chapter 2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.inference.inputs import RATE_KINDS, Input, checked_cvs, lognormal
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed, one_of, plain_number
from estim.notes import Caution
from estim.vital_rates import RateStack, VitalRates

CENSUSES = {
    "as_given": "Births are the first row of the matrix as they stand",
    "pre_breeding": "The census comes just before births, so the first class is one step old",
    "post_breeding": "The census comes just after births, so a mother must survive the step first",
}


class AgeSchedule(VitalRates):
    """The result of `estim.read_life_table`. Its stages are named by their starting ages."""

    def __init__(
        self,
        ages: Floats,
        survival: Sequence[Input],
        births: Sequence[Input],
        census: str,
        errors: Mapping[str, Any] | None,
        source: str,
        notes: list[str],
    ) -> None:
        one_of(census, "census", CENSUSES)
        self._errors = checked_cvs(errors, "errors", RATE_KINDS)
        self.step_years = float(ages[1] - ages[0])
        self.census = census
        names = [str(plain_number(age)) for age in ages]
        ends = (n for n, rate in enumerate(survival, 1) if not rate.estimate)
        classes = max(next(ends, len(ages)), 2)
        if classes < len(ages):
            unused = listed(names[classes:])
            notes.append(f"{source}: no animal reaches age {unused}, so those rows are not used.")
        names = names[:classes]
        self._survival, self._births = survival[:classes], births[:classes]
        alive = np.array([rate.estimate for rate in self._survival])
        born = np.array([rate.estimate for rate in self._births])
        self._table = pd.DataFrame({"age": ages[:classes], "survival": alive, "births": born})
        if alive[-1] > 0:
            caution = Caution(
                f"{source}: survival at the last age, {names[-1]}, is above 0, so that class "
                "holds all older animals too. Set it to 0 if none lives longer."
            )
            notes.append(caution)
        if census != "as_given" and (ages[0] != 0 or born[0] > 0):
            raise InputError(
                f"{source}: a {census} census needs a table that starts at age 0, with no births "
                'at that age. Correct it, or use census = "as_given".'
            )
        self._breeding = np.flatnonzero(born) if born.any() else np.array([classes - 1])
        stages = names[1:] if census == "pre_breeding" else names
        paid = "on_entering" if census == "post_breeding" else "by"
        point = alive[None], born[None]
        moves = {stage: [to] for stage, to in zip(stages, [*stages[1:], stages[-1]], strict=True)}
        rows = [
            {paid: names[age], "into": stages[0], "daughters": float(daughters)}
            for age, daughters in zip(self._breeding, self._daughters(*point)[0], strict=True)
        ]
        self._cycle = LifeCycle(moves=moves, births=rows)
        notes.append(f"{CENSUSES[census]}. They are daughters in one step.")
        self.hold(self._stack(*point), f"The life table in {source}", notes)

    def draws(self, count: int, rng: np.random.Generator) -> RateStack | None:
        sampled = any(rate.sample for rate in (*self._survival, *self._births))
        if not sampled and not self._errors.any():
            return None
        survival = np.column_stack([rate.draws(count, rng) for rate in self._survival])
        births = np.column_stack([rate.draws(count, rng) for rate in self._births])
        of_births, of_infants, of_others = lognormal(self._errors, rng.normal(size=(count, 3))).T
        survival[:, 0] *= of_infants
        survival[:, 1:] *= of_others[:, None]
        return self._stack(survival.clip(max=1), births * of_births[:, None])

    def summary(self) -> pd.DataFrame:
        """Survival and births by age, and the share of newborns that reach each age."""
        return self._table.assign(survivorship=np.cumprod([1, *self._table["survival"][:-1]]))

    def _daughters(self, survival: Floats, births: Floats) -> Floats:
        return births[:, self._breeding] * (survival[:, :1] if self.census == "pre_breeding" else 1)

    def _stack(self, survival: Floats, births: Floats) -> RateStack:
        moves = self._cycle.allowed().astype(float)
        transition = np.broadcast_to(moves, (len(survival), *moves.shape))
        daughters = self._daughters(survival, births)
        return RateStack(self._cycle, survival[:, -len(moves) :], transition, daughters)
