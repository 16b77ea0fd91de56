"""Typed limits on numbers: crowding, a ceiling, the habitat that sets both, and a shortage of mates
(Dobson and Lyles 1989). N is the number of animals in the `counted` stages."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.effect import Effect, Limit, Parameter, Scope, Step, find
from estim.inference.inputs import Input, as_input, exact
from estim.lifecycle import masked_stages
from estim.matrix.density import Feedback, males_in_reach, share_mated, share_uncrowded
from estim.messages import InputError, check_keys, listed, one_of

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
class Crowding(Limit):
    """Rates are multiplied by 1/(1 + (N/K)ᵇ), with the `capacity` K and the `strength` b: the
    `births` and the `survival` that these masks mark."""

    counted: Floats
    capacity: Parameter
    strength: Parameter
    births: Floats
    survival: Floats

    @classmethod
    def of(cls, given: Any, counted: Floats, scope: Scope, rng: np.random.Generator) -> Self:
        check_keys(given, (*_REGULATION, "rate", "stage"), "regulation")
        numbers = {key: given[key] for key in _REGULATION if key in given}
        rates = np.ravel(given.get("rate", "births")).tolist()
        rates = [one_of(rate, "regulation.rate", ("births", "survival")) for rate in rates]
        named = scope.mask(given.get("stage", scope.cycle.declared.stages), "regulation.stage")
        births = named[scope.cycle.birth_table[:, 1]] * ("births" in rates)
        survival = named * ("survival" in rates)
        if not (births.any() or survival.any()):
            raise InputError("regulation.stage has no births. Name mothers, or the rate survival.")
        parameters = _parameters(numbers, "regulation", _REGULATION, scope.draws, rng)
        return cls(counted, **parameters, births=births, survival=survival)

    def before_step(self, step: Step) -> Step:
        capacity = self.capacity.at(step.draws) * step.habitat
        share = share_uncrowded(step.animals @ self.counted, capacity, self.strength.at(step.draws))
        if self.survival.any():
            step = step._replace(
                survival=step.survival * np.where(self.survival, share[:, None], 1)
            )
        return step._replace(daughters=step.daughters * np.where(self.births, share[:, None], 1))

    @property
    def scales_births(self) -> bool:
        return bool(self.births.all() and not self.survival.any())

    @property
    def is_uncertain(self) -> bool:
        return self.capacity.is_uncertain or self.strength.is_uncertain


@dataclass(frozen=True, eq=False)
class Ceiling(Limit):
    """At the end of a step, the stages of each total that is above its limit are scaled down alike.
    `masks` has a row of substages for each of the `limits`, which count females. Any males of those
    stages are scaled down with them."""

    keys = ("ceiling",)

    masks: Floats
    limits: tuple[Parameter, ...]

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        ceiling, cycle = given["ceiling"], scope.cycle
        if ceiling is None or ceiling is False or (isinstance(ceiling, Mapping) and not ceiling):
            return None
        if not isinstance(ceiling, Mapping) or "estimate" in ceiling:
            limit = scope.parameter(ceiling, "ceiling", "positive", "ceiling")
            return cls(np.ones((1, len(cycle.stages))), (limit,))
        by_name = {str(name): value for name, value in ceiling.items()}
        check_keys(by_name, [*scope.totals, *cycle.declared.stages], "ceiling")
        masks = np.array([scope.mask(name, "ceiling") for name in by_name])
        if (shared := masks.sum(axis=0) > 1).any():
            names = listed(np.array(list(by_name))[masks[:, shared].any(axis=1)])
            raise InputError(
                f"ceiling: stage {listed(masked_stages(cycle, shared.astype(float)))} is under "
                f"more than one of {names}. Give each stage one ceiling at most."
            )
        limits = [scope.parameter(x, f"ceiling.{n}", "positive", n) for n, x in by_name.items()]
        return cls(masks, tuple(limits))

    def after_step(self, animals: Floats, step: Step) -> Floats:
        stages = self.masks.shape[1]
        for mask, limit in zip(self.masks, self.limits, strict=True):
            room, total = limit.at(step.draws) * step.habitat, animals[:, :stages] @ mask
            luck = None if step.rng is None else step.rng.random(len(animals))
            if not (over := np.flatnonzero(total > room)).size:
                continue
            kept = (room / total.clip(min=1e-300))[over, None]
            for first in range(0, animals.shape[1], stages):
                cells = np.ix_(over, first + np.flatnonzero(mask))
                left = animals[cells] * kept
                if luck is not None:  # Rounding the running totals keeps each mean, and the total.
                    left = np.diff(np.floor(left.cumsum(axis=1) + luck[over, None]), prepend=0)
                animals[cells] = left
        return animals

    def described(self, per: str) -> str:
        return "the ceiling"

    @property
    def is_uncertain(self) -> bool:
        return any(limit.is_uncertain for limit in self.limits)


@dataclass(frozen=True, eq=False)
class Habitat(Effect):
    """The `capacities` from some years on; and by step, the `factors` by which the room for animals
    has changed. Those are relative to the limit, so another ceiling makes them anew."""

    keys = ("habitat", "ceiling")

    capacities: Mapping[Any, float]
    factors: Floats

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        before, calendar = find(Habitat, scope.baseline), scope.calendar
        capacities = given.get("habitat", before.capacities if before else {})
        if isinstance(capacities, Mapping) and not capacities:
            return None
        crowding, ceiling = find(Crowding, scope.baseline), find(Ceiling, scope.baseline)
        limits = ceiling.limits if ceiling else ()
        if crowding:
            limits = (crowding.capacity,)
        if len(limits) != 1 or not isinstance(capacities, Mapping):
            raise InputError(
                "habitat gives the capacity from a year on, as in { 28 = 12 }, and so needs "
                "regulation, or one ceiling."
            )
        factors = np.ones(calendar.steps)
        for step, year in sorted((calendar.occasion(year, "habitat"), year) for year in capacities):
            capacity = exact(capacities[year], f"habitat in {year}", "positive")
            factors[step:] = capacity / limits[0].estimate
        return cls(capacities, factors)

    def before_step(self, step: Step) -> Step:
        return step._replace(habitat=step.habitat * self.factors[step.number])

    def described(self, per: str) -> str | None:
        return "the change of habitat" if (self.factors != 1).any() else None


@dataclass(frozen=True, eq=False)
class MateShortage(Limit):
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
    def scales_births(self) -> bool:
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
