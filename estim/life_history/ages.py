"""Leslie models from a life table (Crockett et al. 1996; Caswell 2001, chapter 2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.inference.inputs import Input, lognormal
from estim.life_history.variation import RATE_KINDS, checked_cvs
from estim.lifecycle import LifeCycle
from estim.messages import Caution, InputError, listed, one_of, plain_number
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
        self.step_years, self.census = float(ages[1] - ages[0]), census
        names = [str(plain_number(age)) for age in ages]
        reached = next((n for n, own in enumerate(survival, 1) if not own.estimate), len(ages))
        reached = max(reached, 2)
        if reached < len(ages):
            notes.append(
                f"{source}: no animal reaches age {listed(names[reached:])}, so those rows "
                "are not used."
            )
        self._inputs, names = (survival[:reached], births[:reached]), names[:reached]
        point = [np.array([[one.estimate for one in own]]) for own in self._inputs]
        self._table = pd.DataFrame(
            {"age": ages[:reached], "survival": point[0][0], "births": point[1][0]}
        )
        if point[0][0, -1] > 0:
            notes.append(
                Caution(
                    f"{source}: survival at the last age, {names[-1]}, is above 0, so that class "
                    "holds all older animals too. Set it to 0 if none lives longer."
                )
            )
        if census != "as_given" and (ages[0] != 0 or point[1][0, 0] > 0):
            raise InputError(
                f"{source}: a {census} census needs a table that starts at age 0, with no births "
                'at that age. Correct it, or use census = "as_given".'
            )
        self._breeding = np.flatnonzero(point[1][0]) if point[1].any() else np.array([reached - 1])
        stages = names[census == "pre_breeding" :]
        paid = "on_entering" if census == "post_breeding" else "by"
        self._cycle = LifeCycle(
            moves={
                stage: [to] for stage, to in zip(stages, [*stages[1:], stages[-1]], strict=True)
            },
            births=[
                {paid: names[age], "into": stages[0], "daughters": float(each)}
                for age, each in zip(self._breeding, self._daughters(*point)[0], strict=True)
            ],
        )
        notes.append(f"{CENSUSES[census]}. They are daughters in one step.")
        self.hold(self._stack(*point), f"The life table in {source}", notes)

    def draws(self, count: int, rng: np.random.Generator) -> RateStack | None:
        if not self._errors.any() and not any(one.sample for own in self._inputs for one in own):
            return None
        survival, births = (
            np.column_stack([one.draws(count, rng) for one in own]) for own in self._inputs
        )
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
        return RateStack(
            self._cycle,
            survival[:, -len(moves) :],
            np.broadcast_to(moves, (len(survival), *moves.shape)),
            self._daughters(survival, births),
        )
