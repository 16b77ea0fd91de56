"""Sources of vital rates.

A source answers one question: its values, for these draws, under these conditions. Typed values,
normal draws, bootstraps and posteriors are all sources, and the forecast does not know which it
has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, StudyYears, Weather
from estim.lifecycle import LifeCycle
from estim.vital_rates import RateSeries, RateStack


class RateSource(Protocol):
    """The source of one vital rate. Point estimates are a source with one draw."""

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        """The rate by run, step and stage (or move, or birth), with a run for each of `draws`.
        An axis along which the rate does not change may have length 1."""


@dataclass(frozen=True)
class RateSources:
    """The source of each vital rate of a life cycle, by its name, with `count` joint draws. If the
    cycle is expanded, the births are still the declared ones. With `fidelity`, emigrants are
    lost."""

    cycle: LifeCycle
    by_rate: Mapping[str, RateSource]
    count: int = 1

    @classmethod
    def typed(cls, stack: RateStack) -> "RateSources":
        by_rate = {name: Typed(values) for name, values in stack.by_rate().items()}
        return cls(stack.life_cycle, by_rate, len(stack))

    @classmethod
    def fitted(
        cls, cycle: LifeCycle, fitted: Mapping[str, RateSource], count: int = 1
    ) -> "RateSources":
        """Fitted rates, beside the births that the life cycle declares."""
        births = Typed(np.array([[birth.daughters for birth in cycle.declared.births]]))
        return cls(cycle, {"births": births, **fitted}, count)

    def with_source(self, rate: str, source: RateSource) -> "RateSources":
        return replace(self, by_rate={**self.by_rate, rate: source})

    def series(self, draws: Ints, conditions: Conditions) -> RateSeries:
        """Every rate through time, with a run for each of `draws`."""
        rates = {name: source.values(draws, conditions) for name, source in self.by_rate.items()}
        if self.cycle.is_expanded:
            rates["births"] = rates["births"][..., self.cycle.birth_of] * self.cycle.birth_weights
        if self.cycle.share_of is not None:
            rates["births"] = rates["births"] * rates.pop("class_share")[..., self.cycle.share_of]
        if "fidelity" in rates:
            rates["survival"] = rates["survival"] * rates.pop("fidelity")
        for name, values in rates.items():
            shape = (len(draws), conditions.steps, values.shape[2])
            rates[name] = values if values.shape == shape else np.broadcast_to(values, shape)
        return RateSeries(self.cycle, rates["survival"], rates["transition"], rates["births"])


class Typed:
    """Values that are the same in every year: one row if they are exact, or one for each draw."""

    def __init__(self, values: Floats) -> None:
        self._values = values

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        return (self._values if len(self._values) == 1 else self._values[draws])[:, None]


class TypedByYear:
    """The exact values of each given matrix, and those of their mean."""

    def __init__(self, yearly: Floats, mean: Floats) -> None:
        self._yearly, self._mean = yearly, mean

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if isinstance(conditions, Weather):
            return self._yearly[conditions.years]
        return self._yearly[None] if isinstance(conditions, StudyYears) else self._mean[None]


def given_matrices(yearly: RateStack, shares: Floats) -> RateSources:
    """Several matrices, each with its share of the years in the long run."""
    # These are the rates of the mean matrix, in which moves count by their survivors.
    survivors = shares[:, None] * (yearly.survival + 1e-300)
    transition = np.einsum("ys,yst->st", survivors / survivors.sum(axis=0), yearly.transition)
    cycle, shares = yearly.life_cycle, shares[None]
    mean = RateStack(cycle, shares @ yearly.survival, transition[None], shares @ yearly.daughters)
    means = mean.by_rate()
    return RateSources(
        cycle, {name: TypedByYear(values, means[name]) for name, values in yearly.by_rate().items()}
    )


class Mixture:
    """Each draw comes from one of several sources: the one that `chosen` gives."""

    def __init__(self, sources: Sequence[RateSource], chosen: Ints) -> None:
        self._sources, self._chosen = sources, chosen
        self._draw_in_source = np.zeros(len(chosen), dtype=np.int64)
        for number in range(len(sources)):
            self._draw_in_source[chosen == number] = np.arange((chosen == number).sum())

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        chosen = self._chosen[draws]
        order, parts = np.argsort(chosen, kind="stable"), []
        for runs in np.split(order, 1 + np.flatnonzero(np.diff(chosen[order]))):
            source, within = self._sources[chosen[runs[0]]], self._draw_in_source[draws[runs]]
            values = source.values(within, _of_runs(conditions, runs))
            if len(runs) == len(draws):
                return values
            parts.append((len(runs), values))
        # Like those of a fitted rate, the runs lie side by side in memory.
        shape = max(values.shape[1:] for _, values in parts)
        by_run = [
            np.broadcast_to(part, (count, *shape)).transpose(1, 2, 0) for count, part in parts
        ]
        joined = np.concatenate(by_run, axis=2, out=np.empty((*shape, len(draws))))
        if (np.diff(order) < 0).any():
            joined = joined.take(np.argsort(order), axis=2)
        return joined.transpose(2, 0, 1)


class Average:
    """Each draw is a weighted mean of several sources. `weights` are by draw and source."""

    def __init__(self, sources: Sequence[RateSource], weights: Floats) -> None:
        self._sources, self._weights = sources, weights

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if len(self._sources) == 1:
            return self._sources[0].values(draws, conditions)
        # The runs lie side by side in memory. Sources of each shape are summed apart, so that those
        # which never change are spread over the steps only once.
        totals: dict[tuple[int, ...], Floats] = {}
        for source, weights in zip(self._sources, self._weights[draws].T, strict=True):
            if not (runs := np.flatnonzero(weights)).size:
                continue
            values = source.values(draws[runs], _of_runs(conditions, runs)).transpose(1, 2, 0)
            part, shape = np.multiply(values, weights[runs], order="C"), values.shape[:2]
            if len(runs) < len(draws):
                totals.setdefault(shape, np.zeros((*shape, len(draws))))[..., runs] += part
            else:
                totals[shape] = np.add(part, totals[shape], out=part) if shape in totals else part
        return reduce(np.add, totals.values()).transpose(2, 0, 1)


def _of_runs(conditions: Conditions, runs: Ints) -> Conditions:
    return conditions.take(runs) if isinstance(conditions, Weather) else conditions
