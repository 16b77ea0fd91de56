"""What can be taken for ever: a quota from a growing population, a yield from a regulated one."""

import numpy as np

from estim.arrays import Floats, bisect
from estim.matrix.density import Feedback, balance, critical_hunting, hunted, total_effort
from estim.matrix.growth import asymptotics, growth_rates
from estim.vital_rates import RateStack


def first_harvest(
    matrix: Floats, initial: Floats, added: Floats, shares: Floats, start: int
) -> int:
    """The first step from `start` on that ends with animals to take."""
    present = initial > 0
    for step in range(start + len(matrix) + len(added)):
        present = (matrix > 0) @ present | (added[step] > 0 if step < len(added) else False)
        if step >= start and (present & (shares > 0)).any():
            return step
    return start


def sustainable_harvest(
    matrices: Floats, initial: Floats, added: Floats, shares: Floats, first: int
) -> Floats:
    """By draw, the most that can leave in every step from `first` on: (λ − 1)·v·n / v·shares.

    n is the population at the start of that step, with later releases and removals discounted by λ.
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


class Yields:
    """Equilibria under constant effort. The yield is what is taken in one step."""

    def __init__(self, rates: RateStack, feedback: Feedback, pattern: Floats) -> None:
        self._rates, self._feedback, self._pattern = rates, feedback, pattern
        self._peak = feedback.peak()
        most = total_effort(rates, pattern)
        best = feedback.factor(np.exp(self._peak)) if feedback.mate_limited else 1.0
        self.critical = critical_hunting(rates, pattern, best)
        self.limit = np.minimum(self.critical, most)

    def at(self, effort: Floats) -> tuple[Floats, Floats, Floats]:
        """By draw: the threshold, the equilibrium and the yield."""
        left = hunted(self._rates, effort[:, None] * self._pattern)
        steady_state = balance(left, self._feedback, self._peak)
        taken = np.einsum("ds,ds->d", self._rates.survival - left.survival, steady_state.structure)
        return steady_state.threshold, steady_state.equilibrium, taken * steady_state.equilibrium

    def best_effort(self) -> Floats:
        step = 1e-6 * self.limit
        highest = self.limit - step
        return bisect(lambda h: self.at(h + step)[2] <= self.at(h)[2], 0 * step, highest, 22)

    def under_quota(self, quota: float, best: Floats) -> tuple[Floats, Floats]:
        """The size at which a constant yield settles, and that below which it ends in collapse."""
        light = bisect(lambda h: self.at(h)[2] >= quota, 0 * best, best, 30)
        heavy = bisect(lambda h: self.at(h)[2] <= quota, best, self.limit, 30)
        lowest = self.at(np.minimum(heavy, self.limit * (1 - 1e-8)))[1]
        if self._feedback.mate_limited:
            lowest = np.where(heavy > self.limit * (1 - 1e-6), self._lower_branch(quota), lowest)
        possible = self.at(best)[2] >= quota
        return np.where(possible, self.at(light)[1], 0), np.where(possible, lowest, np.inf)

    def _lower_branch(self, quota: float) -> Floats:
        """A small quota meets the curve of equilibria where mates, not room, are what is short."""

        def taken(effort: Floats) -> Floats:
            lower, upper, most = self.at(effort)
            rate = most / np.maximum(upper, 1e-300)
            return np.where(upper > 0, rate * np.minimum(lower, 1e300), np.inf)

        return self.at(bisect(lambda h: taken(h) >= quota, 0 * self.limit, self.limit, 30))[0]
