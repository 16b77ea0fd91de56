"""What can be taken for ever: a quota from a growing population, a yield from a regulated one."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, bisect
from estim.matrix.density import Feedback, balance, critical_hunting, hunted, total_effort
from estim.matrix.growth import asymptotics, growth_rates
from estim.vital_rates import RateStack


def first_harvest(
    matrix: Floats, initial: Floats, added: Floats, shares: Floats, start: int
) -> int:
    """The first step from `start` on that ends with animals in a stage that has a share of the
    harvest. `added` is the animals released or removed, by step and stage."""
    present = initial > 0
    for step in range(start + len(matrix) + len(added)):
        present = (matrix > 0) @ present
        if step < len(added):
            present |= added[step] > 0
        if step >= start and (present & (shares > 0)).any():
            return step
    return start


def sustainable_harvest(
    matrices: Floats, initial: Floats, added: Floats, shares: Floats, first: int
) -> Floats:
    """By draw, the most that can leave in every step from `first` on: (λ − 1)·v·n / v·shares.

    v is the reproductive value, and n the population at the start of that step, with later
    releases and removals discounted by λ.
    `initial` is by stage, or by draw and stage. The result is 0 without growth, and infinite if
    growth goes on when the whole class is taken.
    """
    long_run = asymptotics(matrices)
    now = np.broadcast_to(initial, matrices.shape[:2])
    growth, worth = long_run.growth, long_run.reproductive
    for step in range(first):
        change = added[step] if step < len(added) else 0
        now = (np.einsum("dij,dj->di", matrices, now) + change).clip(0)
    later = added[first:]
    discounts = np.maximum(growth, 1)[:, None] ** -np.arange(1.0, len(later) + 1)
    capital = np.einsum("di,di->d", worth, now + discounts @ later).clip(min=0)
    unlimited = growth_rates(matrices * (shares == 0)[:, None]) > 1
    with np.errstate(divide="ignore", invalid="ignore"):
        quota = (growth - 1) * capital / (worth @ shares)
    return np.where(growth <= 1, 0, np.where(unlimited, np.inf, quota))


class SteadyYield(NamedTuple):
    """By draw: the two equilibria under an effort, and what is `taken` in a step at the upper."""

    threshold: Floats
    equilibrium: Floats
    taken: Floats


class Yields:
    """Equilibria under constant effort (Dobson 1988), by draw. An effort h takes h·`pattern` of
    each stage. `critical` is the effort beyond which no size persists, and `limit` the lesser of
    that and the effort that takes every hunted animal."""

    def __init__(self, rates: RateStack, feedback: Feedback, pattern: Floats) -> None:
        self._rates, self._feedback, self._pattern = rates, feedback, pattern
        self._peak = feedback.peak()
        best_births = feedback.factor(np.exp(self._peak)) if feedback.mate_limited else 1.0
        self.critical = critical_hunting(rates, pattern, best_births)
        self.limit = np.minimum(self.critical, total_effort(rates, pattern))

    def at(self, effort: Floats) -> SteadyYield:
        left = hunted(self._rates, effort[:, None] * self._pattern)
        steady = balance(left, self._feedback, self._peak)
        per_animal = np.einsum("ds,ds->d", self._rates.survival - left.survival, steady.structure)
        return SteadyYield(steady.threshold, steady.equilibrium, per_animal * steady.equilibrium)

    def best_effort(self) -> Floats:
        """The effort with the maximum sustainable yield, by bisection on the sign of its slope."""
        step = 1e-6 * self.limit

        def is_past_best(effort: Floats) -> Bools:
            return self.at(effort + step).taken <= self.at(effort).taken

        return bisect(is_past_best, np.zeros(len(step)), self.limit - step, 22)

    def under_quota(self, quota: float, best: Floats) -> tuple[Floats, Floats]:
        """The size at which a constant yield settles, and that below which it ends in collapse.
        They are the equilibria of the two efforts, either side of the `best`, that yield it."""
        light = bisect(lambda effort: self.at(effort).taken >= quota, np.zeros(len(best)), best, 30)
        heavy = bisect(lambda effort: self.at(effort).taken <= quota, best, self.limit, 30)
        lowest = self.at(np.minimum(heavy, self.limit * (1 - 1e-8))).equilibrium
        if self._feedback.mate_limited:
            lowest = np.where(heavy > self.limit * (1 - 1e-6), self._lower_branch(quota), lowest)
        possible = self.at(best).taken >= quota
        return np.where(possible, self.at(light).equilibrium, 0), np.where(possible, lowest, np.inf)

    def _lower_branch(self, quota: float) -> Floats:
        """A small quota meets the curve of equilibria where mates, not room, are what is short."""

        def yields_quota(effort: Floats) -> Bools:
            lower, upper, taken = self.at(effort)
            per_animal = taken / np.maximum(upper, 1e-300)
            return (upper <= 0) | (per_animal * np.minimum(lower, 1e300) >= quota)

        return self.at(bisect(yields_quota, np.zeros(len(self.limit)), self.limit, 30)).threshold
