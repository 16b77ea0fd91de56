"""Births that depend on numbers, and the equilibria that follow (Dobson and Lyles 1989)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from estim.arrays import Bools, Floats, Ints, bisect
from estim.vital_rates import RateStack

DYNAMICS = ("collapse", "growth", "stable", "damped_oscillation", "cycles")
# The logs of the fewest and the most animals at which an equilibrium is sought.
_RANGE = (-40.0, 60.0)


class Feedback(NamedTuple):
    """By draw. `counted` weighs the stages into N. Without regulation `capacity` is infinite, and
    without a mating function `males`, the males within a female's reach for each unit of N."""

    counted: Floats
    capacity: Floats
    strength: Floats
    males: Floats
    consort: Floats
    aggregation: Floats

    @property
    def regulated(self) -> bool:
        return bool(np.isfinite(self.capacity[0]))

    @property
    def mate_limited(self) -> bool:
        return bool(np.isfinite(self.males[0]))

    def take(self, draws: Ints) -> "Feedback":
        return Feedback(self.counted, *(field[draws % len(field)] for field in self[1:]))

    def mated(self, size: Floats) -> Floats:
        """Equations 4 and 5. The Poisson is the limit of a large `aggregation`."""
        if not self.mate_limited:
            return np.ones(np.shape(size))
        k = np.minimum(self.aggregation, 1e15)
        return (-np.expm1(-(1 + k) * np.log1p(size * self.males / k))) ** self.consort

    def uncrowded(self, size: Floats) -> Floats:
        """Shepherd's (1982) 1/(1 + (N/K)ᵇ)."""
        return expit(self.strength * (np.log(self.capacity) - np.log(np.maximum(size, 1e-300))))

    def factor(self, size: Floats) -> Floats:
        return self.mated(size) * self.uncrowded(size)

    def peak(self) -> Floats:
        """The log of the size at which births are highest. The factor has one peak."""
        low, high = (np.full(len(self.capacity), end) for end in _RANGE)
        if not (self.regulated and self.mate_limited):
            return low if self.regulated else high

        def falling(log_size: Floats) -> Bools:
            here = self.factor(np.exp(log_size))
            beyond = log_size > np.log(self.capacity)
            return np.where(here > 0, self.factor(np.exp(log_size + 1e-4)) <= here, beyond)

        return bisect(falling, low, high)


def hunted(rates: RateStack, shares: Floats) -> RateStack:
    """The rates once these shares of each stage are taken, on top of other deaths."""
    return replace(rates, survival=(rates.survival - shares).clip(min=0))


def total_effort(rates: RateStack, pattern: Floats) -> Floats:
    """By draw, the effort at which no animal of the hunted stages survives."""
    return (rates.survival[:, pattern > 0] / pattern[pattern > 0]).max(axis=1)


def replacement(rates: RateStack) -> tuple[Floats, Floats]:
    """By draw, R0, and the stage structure once births are scaled so that R0 is 1."""
    survivors, fertility = rates.matrices()
    born = np.unique(rates.life_cycle.birth_table[:, 0])
    # A trace of death keeps the inverse finite where survival is 1.
    visits = np.linalg.inv(np.eye(survivors.shape[1]) * (1 + 1e-13) - survivors)[:, :, born]
    roots, vectors = np.linalg.eig(fertility[:, born] @ visits)
    draws = np.arange(len(roots))
    largest = roots.real.argmax(axis=1)
    structure = np.einsum("dsb,db->ds", visits, np.abs(vectors[draws, :, largest]))
    endless = (structure < -1e-9).any(axis=1)
    return np.where(endless, np.inf, roots.real[draws, largest]), np.abs(structure)


class Balance(NamedTuple):
    """By draw. Where no size `persists`, `threshold` is infinite and `equilibrium` 0. `structure`
    is the animals by stage for each one that is counted."""

    persists: Bools
    threshold: Floats
    equilibrium: Floats
    structure: Floats


def balance(rates: RateStack, feedback: Feedback, peak: Floats | None = None) -> Balance:
    """The two sizes at which births just replace deaths: where the factor is 1/R0."""
    net_rate, structure = replacement(rates)
    peak = feedback.peak() if peak is None else peak

    def grows(log_size: Floats) -> Bools:
        return feedback.factor(np.exp(log_size)) * np.minimum(net_rate, 1e300) > 1

    persists = grows(peak)
    lower = 0 * peak
    upper = np.full(len(peak), np.inf)
    if feedback.mate_limited:
        lower = np.exp(bisect(grows, np.full(len(peak), _RANGE[0]), peak))
    if feedback.regulated:
        upper = np.exp(bisect(lambda x: ~grows(x), peak, np.full(len(peak), _RANGE[1])))
    unit = np.maximum(structure @ feedback.counted, 1e-300)[:, None]
    threshold, equilibrium = np.where(persists, lower, np.inf), np.where(persists, upper, 0)
    return Balance(persists, threshold, equilibrium, structure / unit)


def dynamics(rates: RateStack, feedback: Feedback) -> tuple[Ints, np.ndarray]:
    """By draw, the position in `DYNAMICS`, and the largest root of the Jacobian at the upper
    equilibrium (NaN if there is none)."""
    steady_state = balance(rates, feedback)
    roots = np.full(len(rates), np.nan, dtype=complex)
    if not feedback.regulated:
        steady = (np.abs(replacement(rates)[0] - 1) < 1e-10) & (not feedback.mate_limited)
        return np.where(steady, 2, steady_state.persists), roots
    size = np.where(steady_state.persists, steady_state.equilibrium, 1)
    survivors, fertility = rates.matrices()
    above, here, below = (feedback.factor(size * (1 + h)) for h in (1e-6, 0, -1e-6))
    slope = (above - below) / 2e-6
    births = np.einsum("dij,dj->di", fertility, steady_state.structure) * slope[:, None]
    jacobian = survivors + here[:, None, None] * fertility + births[..., None] * feedback.counted
    every = np.linalg.eigvals(jacobian)
    root = every[np.arange(len(every)), np.abs(every).argmax(axis=1)]
    smooth = (np.abs(root.imag) < 1e-9) & (root.real >= 0)
    kind = np.where(smooth, 2, np.where(np.abs(root) < 1, 3, 4))
    return np.where(steady_state.persists, kind, 0), np.where(steady_state.persists, root, roots)


def critical_hunting(rates: RateStack, pattern: Floats, births: Floats | float = 1.0) -> Floats:
    """By draw, the effort at which growth stops, with births scaled by `births`. It is 0 where
    there is no growth, and infinite where taking every hunted animal does not stop it."""

    def stopped(effort: Floats) -> Bools:
        return replacement(hunted(rates, effort[:, None] * pattern))[0] * births <= 1

    most = total_effort(rates, pattern)
    effort = np.where(stopped(most), bisect(stopped, 0 * most, most, 40), np.inf)
    return np.where(stopped(0 * most), 0.0, effort)
