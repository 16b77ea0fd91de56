"""Effects by which births depend on numbers: crowding, the habitat that sets it, and a shortage of
mates (Dobson and Lyles 1989). In each, N is the number of animals in the `counted` stages."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.effect import Effect, Parameter, Scope, Step, find
from estim.inference.inputs import Input, as_input, exact
from estim.matrix.density import Feedback, males_in_reach, share_mated, share_uncrowded
from estim.messages import InputError, check_keys, listed

POISSON_AGGREGATION = Input(math.inf)
# The keys of each, with their defaults, in the order in which they are drawn.
_REGULATION = {"capacity": None, "strength": None}
_MATING = {
    "males_per_female": 1,
    "mates_per_male": 1,
    "troops": None,
    "consort": 1,
    "aggregation": POISSON_AGGREGATION,
}


@dataclass(frozen=True, eq=False)
class Crowding(Effect):
    """Births are multiplied by 1/(1 + (N/K)ᵇ), with the `capacity` K and the `strength` b."""

    counted: Floats
    capacity: Parameter
    strength: Parameter

    @classmethod
    def of(cls, given: Any, counted: Floats, draws: int, rng: np.random.Generator) -> Self:
        return cls(counted, **_parameters(given, "regulation", _REGULATION, draws, rng))

    def before_step(self, step: Step) -> Step:
        capacity = self.capacity.at(step.draws) * step.habitat
        share = share_uncrowded(step.animals @ self.counted, capacity, self.strength.at(step.draws))
        return step._replace(daughters=step.daughters * share[:, None])

    @property
    def is_density_dependent(self) -> bool:
        return True

    @property
    def is_uncertain(self) -> bool:
        return self.capacity.is_uncertain or self.strength.is_uncertain


@dataclass(frozen=True, eq=False)
class Habitat(Effect):
    """By step, the `factors` by which the room for animals has changed."""

    keys = ("habitat",)

    factors: Floats

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        capacities, calendar = given["habitat"], scope.calendar
        crowding = find(Crowding, scope.baseline)
        if crowding is None or not isinstance(capacities, Mapping):
            raise InputError(
                "habitat gives the capacity from a year on, as in { 28 = 12 }, and so needs "
                "regulation."
            )
        factors = np.ones(calendar.steps)
        for step, year in sorted((calendar.occasion(year, "habitat"), year) for year in capacities):
            capacity = exact(capacities[year], f"habitat in {year}", "positive")
            factors[step:] = capacity / crowding.capacity.estimate
        return cls(factors) if (factors != 1).any() else None

    def before_step(self, step: Step) -> Step:
        return step._replace(habitat=step.habitat * self.factors[step.number])

    def described(self, per: str) -> str:
        return "the change of habitat"


@dataclass(frozen=True, eq=False)
class MateShortage(Effect):
    """Births are multiplied by the share of females that find a mate in their troop."""

    counted: Floats
    males_per_female: Parameter
    mates_per_male: Parameter
    troops: Parameter
    consort: Parameter
    aggregation: Parameter

    @classmethod
    def of(cls, given: Any, counted: Floats, draws: int, rng: np.random.Generator) -> Self:
        return cls(counted, **_parameters(given, "mating", _MATING, draws, rng))

    @cached_property
    def males(self) -> Parameter:
        """The males within a female's reach, for each unit of N."""
        parts = self.males_per_female, self.mates_per_male, self.troops
        estimate = males_in_reach(*(part.at(None) for part in parts))
        return Parameter(float(estimate[0]), males_in_reach(*(part.draws for part in parts)))

    def before_step(self, step: Step) -> Step:
        parameters = (each.at(step.draws) for each in (self.males, self.consort, self.aggregation))
        share = share_mated(step.animals @ self.counted, *parameters)
        return step._replace(daughters=step.daughters * share[:, None])

    @property
    def is_density_dependent(self) -> bool:
        return True

    @property
    def is_uncertain(self) -> bool:
        return any(each.is_uncertain for each in (self.males, self.consort, self.aggregation))


def feedback(effects: Iterable[Effect], counted: Floats, draws: Ints) -> Feedback:
    """Crowding and mating in the form that the algebra of equilibria takes, with the estimates in
    the first row and then a row for each of the `draws`."""

    def rows(parameter: Parameter) -> Floats:
        return np.append(parameter.estimate, parameter.at(draws))

    joint = Feedback.absent(counted, 1 + len(draws))
    if crowding := find(Crowding, effects):
        joint = joint._replace(capacity=rows(crowding.capacity), strength=rows(crowding.strength))
    if mating := find(MateShortage, effects):
        joint = joint._replace(
            males=rows(mating.males),
            consort=rows(mating.consort),
            aggregation=rows(mating.aggregation),
        )
    return joint


def _parameters(
    given: Any, place: str, defaults: Mapping[str, Any], draws: int, rng: np.random.Generator
) -> dict[str, Parameter]:
    check_keys(given, defaults, place)
    values = {**defaults, **given}
    if missing := [key for key, value in values.items() if value is None]:
        raise InputError(f"{place} has no {listed(missing)}. Add it.")
    return {
        key: Parameter.drawn(as_input(value, f"{place}.{key}", "positive"), draws, rng)
        for key, value in values.items()
    }
