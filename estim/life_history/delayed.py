"""The delayed-recruitment model of Dobson and Lyles (1989) and Dobson (1988)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, bisect
from estim.inference.inputs import Input, as_input, beta_draws, exact
from estim.lifecycle import LifeCycle
from estim.messages import InputError, whole_number
from estim.notes import Caution, Note, announce
from estim.recording import recorded
from estim.vital_rates import RateStack, VitalRates

INFANT, ADULT = "infant", "adult"
_LATEST = 48


class DelayedRecruitment(VitalRates):
    """Infants, juveniles and adults, from four numbers. Growth solves λᵃ(λ − s) = sᵃiF.

    The step is an inter-birth interval for primates, and a year for birds. The first three numbers
    may each carry an error, limits or draws.

    Parameters
    ----------
    survival
        s, of juveniles and adults through one step.
    relative_infant_survival
        i: infants survive their first step with the chance s·i.
    fecundity
        F, the daughters of an adult in one step.
    maturity
        a, the age at first birth in steps. Between whole numbers, some females mature a step later
        than the rest, so that sᵃi of the infants still become adults.

    Examples
    --------
    >>> import estim
    >>> rates = estim.DelayedRecruitment(
    ...     survival=0.9, relative_infant_survival=0.6, fecundity=1, maturity=3
    ... )
    >>> round(estim.project(rates).lambda_, 3)
    1.172
    """

    hunted = (ADULT,)

    @recorded
    def __init__(
        self, *, survival: Any, relative_infant_survival: Any, fecundity: Any, maturity: float
    ) -> None:
        inputs = (
            as_input(survival, "survival", "probability"),
            as_input(relative_infant_survival, "relative_infant_survival", "amount"),
            as_input(fecundity, "fecundity", "amount"),
        )
        self._build(inputs, _as_given, maturity, "Delayed recruitment")
        announce(self.notes)

    @classmethod
    @recorded
    def from_annual(
        cls,
        *,
        adult_survival: Any,
        birth_rate: Any,
        first_birth: float,
        infant_survival: Any = None,
        survival_to_maturity: Any = None,
        share_of_daughters: float = 0.5,
    ) -> "DelayedRecruitment":
        """The model in inter-birth intervals, from the yearly rates that field studies report.

        Parameters
        ----------
        birth_rate
            Young of both sexes for each adult female in a year. One step is its reciprocal.
        first_birth
            The age at first birth, in years.
        infant_survival, survival_to_maturity
            One of them: through the first year, or from birth to the first birth.

        Examples
        --------
        >>> import estim
        >>> rates = estim.DelayedRecruitment.from_annual(
        ...     adult_survival=0.93, infant_survival=0.75, birth_rate=0.5, first_birth=6
        ... )
        >>> round(estim.project(rates).intrinsic_rate, 3)
        0.036
        """
        if (infant_survival is None) == (survival_to_maturity is None):
            raise InputError("Give one of infant_survival and survival_to_maturity.")
        to_maturity = infant_survival is None
        name = "survival_to_maturity" if to_maturity else "infant_survival"
        inputs = (
            as_input(adult_survival, "adult_survival", "probability"),
            as_input(survival_to_maturity if to_maturity else infant_survival, name, "probability"),
            as_input(birth_rate, "birth_rate", "positive"),
        )
        step = 1 / inputs[2].estimate
        age = exact(first_birth, "first_birth", "positive")
        daughters = exact(share_of_daughters, "share_of_daughters", "probability")
        if age < step:
            raise InputError(
                f"first_birth, {age:g} years, is less than the inter-birth interval of {step:.3g}. "
                "Check birth_rate, or type the model's own rates for a shorter step."
            )
        converted = partial(_per_step, step, age if to_maturity else 1, daughters)
        model = cls.__new__(cls)
        model.step_years = step
        model._build(inputs, converted, age / step, "Delayed recruitment, from yearly rates")
        announce(model.notes)
        return model

    @classmethod
    @recorded
    def from_counts(
        cls,
        *,
        female_years: float,
        deaths: int,
        births: int,
        infant_deaths: int,
        first_birth: float,
        share_of_daughters: float = 0.5,
    ) -> "DelayedRecruitment":
        """The model from a short study's counts, each rate with its Jeffreys posterior.

        Parameters
        ----------
        female_years, deaths
            The years for which adult females were watched, summed over them, and how many died.
        births, infant_deaths
            Their young of both sexes, and how many of those died in their first year.

        Examples
        --------
        >>> import estim
        >>> rates = estim.DelayedRecruitment.from_counts(
        ...     female_years=240, deaths=17, births=120, infant_deaths=30, first_birth=6
        ... )
        >>> round(estim.project(rates).lambda_, 3)
        1.078
        """
        time = exact(female_years, "female_years", "positive")
        died = whole_number(deaths, "deaths", 0, 10**9)
        born = whole_number(births, "births", 1, 10**9)
        lost = whole_number(infant_deaths, "infant_deaths", 0, born)
        infants = Input(1 - lost / born, partial(beta_draws, born - lost + 0.5, lost + 0.5))
        model = cls.from_annual(
            adult_survival=Input(math.exp(-died / time), partial(_survival_draws, died, time)),
            infant_survival=infants,
            birth_rate=Input(born / time, partial(_rate_draws, born, time)),
            first_birth=first_birth,
            share_of_daughters=share_of_daughters,
        )
        model.origin = f"Delayed recruitment, from {time:g} female-years"
        assumed = Note(
            "short_study_assumed_typical",
            "Juveniles are taken to survive as adults do, and the years of the study "
            "to be typical.",
        )
        model.notes += (assumed,)
        return model

    def draws(self, count: int, rng: np.random.Generator) -> RateStack | None:
        if not any(rate.sample for rate in self._inputs):
            return None
        return self._stack(*self._convert(*(rate.draws(count, rng) for rate in self._inputs)))

    def vary_survival(self, yearly_cv: float, of_infants: float | None) -> None:
        """Let survival vary with these CVs between years. By default infants vary as adults do."""
        cv = math.sqrt((1 + yearly_cv**2) ** (self.step_years or 1) - 1)
        self.survival_cvs = (cv if of_infants is None else of_infants, *[cv] * len(self.counted))
        note = Note(
            "survival_varies_between_steps",
            "Survival varies between steps as much as the fit implies, with a CV of {cv:.2g} for "
            "adults. The stages have their good and bad steps together, and rain is not simulated.",
            cv=cv,
        )
        self.notes += (note,)

    def parameters(self, stack: RateStack) -> tuple[Floats, Floats, Floats]:
        """s, i and F of each draw."""
        adult = stack.survival[:, -1]
        return adult, stack.survival[:, 0] / np.maximum(adult, 1e-300), stack.daughters[:, 0]

    def critical_survival(self, infant: Any, fecundity: Any, hunting: Any) -> Floats:
        """The s at which sᵃiF = 1 − s + h. It is infinite if survival of 1 is not enough."""
        output = np.asarray(infant * fecundity, dtype=float)
        low = np.zeros(np.broadcast(output, hunting).shape)
        needed = bisect(lambda s: s**self.maturity * output >= 1 - s + hunting, low, low + 1)
        return np.where(output >= hunting, needed, np.inf)

    def summary(self) -> pd.DataFrame:
        """The model's four numbers, and the length of its step if that is known."""
        names = ("survival", "relative_infant_survival", "fecundity", "maturity", "step_years")
        values = [*np.ravel(self.parameters(self.stack)), self.maturity, self.step_years]
        return pd.DataFrame({"quantity": names, "estimate": values}).dropna()

    def _build(
        self, inputs: tuple[Input, ...], convert: Callable[..., Any], maturity: Any, origin: str
    ) -> None:
        self._inputs, self._convert = inputs, convert
        self.maturity = round(exact(maturity, "maturity", "positive"), 9)
        if not 1 <= self.maturity <= _LATEST:
            raise InputError(
                f"maturity is {maturity:g}. Give a number of steps from 1 to {_LATEST}."
            )
        juveniles = [f"juvenile {n}" for n in range(1, math.ceil(self.maturity))]
        stages = [INFANT, *juveniles, ADULT]
        moves = {stage: [to] for stage, to in zip(stages, [*stages[1:], ADULT], strict=True)}
        if self.maturity % 1:
            moves[stages[-3]].append(ADULT)
        survival, infant, fecundity = convert(*(np.array([rate.estimate]) for rate in inputs))
        births = [{"by": ADULT, "into": INFANT, "daughters": float(fecundity[0])}]
        self._cycle = LifeCycle(moves=moves, births=births)
        self.counted = tuple(stages[1:])
        if (first := float(survival[0] * infant[0])) > 1 + 1e-12:
            raise InputError(
                f"relative_infant_survival is {infant[0]:.4g}, so infants would survive with the "
                f"probability {first:.4g}. Check the survival of the young against that of adults."
            )
        notes = []
        if infant[0] > 1:
            text = "Infants survive better than adults here."
            notes.append(Caution("infants_outlive_adults", text))
        self.hold(self._stack(survival, infant, fecundity), origin, notes)

    def _stack(self, survival: Floats, infant: Floats, fecundity: Floats) -> RateStack:
        """The rates by stage, from arrays of s, i and F by draw.

        If maturity has the fraction f, the share (1 − sᶠ)/(1 − s) of the females takes the extra
        step as a juvenile, so that sᶠ of them all survive it.
        """
        size = len(self._cycle.stages)
        alive = np.repeat(survival[:, None], size, axis=1)
        alive[:, 0] = np.minimum(survival * infant, 1)
        moves = np.tile(self._cycle.allowed().astype(float), (len(survival), 1, 1))
        if part := self.maturity % 1:
            deaths = np.maximum(1 - survival, 1e-9)
            moves[:, -3, -2] = (1 - (1 - deaths) ** part) / deaths
            moves[:, -3, -1] = 1 - moves[:, -3, -2]
        return RateStack(self._cycle, alive, moves, fecundity[:, None])


def _as_given(*rates: Floats) -> tuple[Floats, ...]:
    return rates


def _per_step(
    step: float, span: float, daughters: float, adult: Floats, young: Floats, births: Floats
) -> tuple[Floats, ...]:
    """s, i and F from yearly rates. `young` is the survival of the young over `span` years."""
    of_adults = np.maximum(adult**span, 1e-300)
    return adult**step, young / of_adults, daughters * births * step


def _rate_draws(events: int, time: float, count: int, rng: np.random.Generator) -> Floats:
    """The Jeffreys posterior of a Poisson rate."""
    return rng.gamma(events + 0.5, 1 / time, count)


def _survival_draws(deaths: int, time: float, count: int, rng: np.random.Generator) -> Floats:
    return np.exp(-_rate_draws(deaths, time, count, rng))
