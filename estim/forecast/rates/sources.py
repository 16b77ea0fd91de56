"""Sources of vital rates. Whatever its origin, each gives any of its draws under any conditions."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, StudyYears, Usual, Weather
from estim.lifecycle import LifeCycle
from estim.vital_rates import RateSeries, RateStack, VitalRates


class Source(Protocol):
    """Point estimates are a source with one draw."""

    cycle: LifeCycle

    def __len__(self) -> int: ...

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        """The rates of one run for each entry of `draws`."""


def usual_rates(source: Source, count: int | None = None) -> RateStack:
    """The first `count` draws, or all, under mean conditions."""
    return source.course(np.arange(len(source))[:count], Usual()).stack()


class Given:
    """Typed rates, or given matrices with the long-run share of each."""

    def __init__(self, rates: VitalRates, shares: Floats) -> None:
        self.cycle, yearly = rates.stack.life_cycle, rates.yearly
        self._constant, self._yearly = Drawn(rates.stack), yearly.packed()
        self._mean = self._yearly
        if len(yearly) > 1:
            # These are the rates of the mean matrix, in which moves count by their survivors.
            weights = shares[:, None] * (yearly.survival + 1e-300)
            moves = np.einsum("ys,yst->st", weights / weights.sum(axis=0), yearly.transition)
            survival, daughters = (
                shares[None] @ own for own in (yearly.survival, yearly.daughters)
            )
            self._mean = (survival, moves[self.cycle.allowed()][None], daughters)

    def __len__(self) -> int:
        return 1

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        rates, years = self._yearly, np.arange(conditions.steps)
        if isinstance(conditions, Weather):
            years = conditions.years
            if len(rates[0]) == 1:
                return self._constant.course(0 * draws, conditions)
        elif not isinstance(conditions, StudyYears):
            rates, years = self._mean, 0 * years
        years = np.broadcast_to(years, (len(draws), conditions.steps))
        return RateSeries(self.cycle, *(rate[years] for rate in rates))


class Mixture:
    """Draws of which each comes from the member that `chosen` gives."""

    def __init__(self, members: Sequence[Source], chosen: Ints) -> None:
        self.cycle, self._members, self.chosen = members[0].cycle, members, chosen
        self._within = np.zeros(len(chosen), dtype=np.int64)
        for member in range(len(members)):
            self._within[chosen == member] = np.arange((chosen == member).sum())

    def __len__(self) -> int:
        return len(self.chosen)

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        chosen = self.chosen[draws]
        rates: list[Floats] = []
        for member in np.unique(chosen):
            runs = np.flatnonzero(chosen == member)
            own = conditions.take(runs) if isinstance(conditions, Weather) else conditions
            part = self._members[member].course(self._within[draws[runs]], own)
            if len(runs) == len(draws):
                return part
            rates = rates or [np.empty((len(draws), *rate.shape[1:])) for rate in part[1:]]
            for whole, rate in zip(rates, part[1:], strict=True):
                whole[runs] = rate
        return RateSeries(self.cycle, *rates)


class Drawn:
    """Draws of rates that are the same in every year."""

    def __init__(self, rates: RateStack) -> None:
        self.cycle, self._rates = rates.life_cycle, rates.packed()

    def __len__(self) -> int:
        return len(self._rates[0])

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        shape = (len(draws), conditions.steps)
        rates = (np.broadcast_to(own[draws, None], (*shape, own.shape[1])) for own in self._rates)
        return RateSeries(self.cycle, *rates)


class Blend:
    """Draws of which each is a mean of the same draw of several sources, by its own weights."""

    def __init__(self, members: Sequence[Source], weights: Floats) -> None:
        self.cycle, self._members, self._weights = members[0].cycle, members, weights

    def __len__(self) -> int:
        return len(self._weights)

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        widths = (len(self.cycle.stages), len(self.cycle.move_table))
        survival, moves = (np.zeros((len(draws), conditions.steps, width)) for width in widths)
        for member, weights in zip(self._members, self._weights[draws].T, strict=True):
            if (runs := np.flatnonzero(weights)).size:
                own = conditions.take(runs) if isinstance(conditions, Weather) else conditions
                part = member.course(draws[runs], own)
                survival[runs] += weights[runs, None, None] * part.survival
                moves[runs] += weights[runs, None, None] * part.moves
        return RateSeries.with_set_births(self.cycle, survival, moves)
