"""Leslie models from a life table (Crockett et al. 1996; Caswell 2001, chapter 2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.inference.inputs import RATE_KINDS, Input, as_input, checked_cvs, lognormal
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed, one_of, plain_number
from estim.notes import Caution, Note
from estim.recording import recorded
from estim.vital_rates import RateStack, VitalRates

CENSUSES = {
    "as_given": "Births are the first row of the matrix as they stand",
    "pre_breeding": "The census comes just before births, so the first class is one step old",
    "post_breeding": "The census comes just after births, so a mother must survive the step first",
}


class AgeSchedule(VitalRates):
    """The result of `estim.read_life_table`. Its stages are named by their starting ages."""

    drawn_by = "growth.of_life_table"

    @recorded
    def __init__(
        self,
        ages: Floats,
        survival: Sequence[Any],
        births: Sequence[Any],
        census: str,
        errors: Mapping[str, Any] | None,
        source: str,
        notes: Sequence[str],
    ) -> None:
        """`survival` and `births` have a number for each age, or an `estimate` with its `se`."""
        notes = list(notes)
        survival = [as_input(rate, "survival", "probability") for rate in survival]
        births = [as_input(rate, "births", "amount") for rate in births]
        one_of(census, "census", CENSUSES)
        self._errors = checked_cvs(errors, "errors", RATE_KINDS)
        self.step_years = float(ages[1] - ages[0])
        self.census = census
        names = [str(plain_number(age)) for age in ages]
        classes = _classes_reached(survival)
        if classes < len(ages):
            text = "{source}: no animal reaches age {ages}, so those rows are not used."
            notes.append(Note("ages_unreached", text, source=source, ages=listed(names[classes:])))
        names = names[:classes]
        self._survival, self._births = survival[:classes], births[:classes]
        alive = np.array([rate.estimate for rate in self._survival])
        born = np.array([rate.estimate for rate in self._births])
        self._table = pd.DataFrame({"age": ages[:classes], "survival": alive, "births": born})
        if alive[-1] > 0:
            caution = Caution(
                "last_age_is_open",
                "{source}: survival at the last age, {age}, is above 0, so that class holds all "
                "older animals too. Set it to 0 if none lives longer.",
                source=source,
                age=names[-1],
            )
            notes.append(caution)
        if census != "as_given" and (ages[0] != 0 or born[0] > 0):
            raise InputError(
                f"{source}: a {census} census needs a table that starts at age 0, with no births "
                'at that age. Correct it, or use census = "as_given".'
            )
        self._breeding = np.flatnonzero(born) if born.any() else np.array([classes - 1])
        self._cycle = self._life_cycle(names, self._daughters(alive[None], born[None])[0])
        text = "{timing}. They are daughters in one step."
        notes.append(Note("life_table_census", text, timing=CENSUSES[census]))
        self.hold(self._stack(alive[None], born[None]), f"The life table in {source}", notes)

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

    def _life_cycle(self, names: list[str], daughters: Floats) -> LifeCycle:
        """Each class leads to the next, and the last to itself."""
        stages = names[1:] if self.census == "pre_breeding" else names
        paid = "on_entering" if self.census == "post_breeding" else "by"
        moves = {stage: [to] for stage, to in zip(stages, [*stages[1:], stages[-1]], strict=True)}
        births = [
            {paid: names[age], "into": stages[0], "daughters": float(number)}
            for age, number in zip(self._breeding, daughters, strict=True)
        ]
        return LifeCycle(moves=moves, births=births)

    def _daughters(self, survival: Floats, births: Floats) -> Floats:
        """The daughters at the census, (draws, breeding ages), from rates shaped (draws, ages)."""
        daughters = births[:, self._breeding]
        if self.census == "pre_breeding":
            return daughters * survival[:, :1]
        return daughters

    def _stack(self, survival: Floats, births: Floats) -> RateStack:
        moves = self._cycle.allowed().astype(float)
        transition = np.broadcast_to(moves, (len(survival), *moves.shape))
        daughters = self._daughters(survival, births)
        return RateStack(self._cycle, survival[:, -len(moves) :], transition, daughters)


def _classes_reached(survival: Sequence[Input]) -> int:
    """The age classes up to the first that no animal survives, and at least two."""
    for classes, rate in enumerate(survival, 1):
        if rate.estimate == 0:
            return max(classes, 2)
    return max(len(survival), 2)
