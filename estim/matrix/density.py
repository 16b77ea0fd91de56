"""Births that depend on numbers, and the equilibria that follow (Dobson and Lyles 1989).

N is the number of animals in the counted stages, and f(N) the factor on births. U and F are the
survival and fertility matrices. Every array has a leading axis for the draws.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from estim.arrays import Bools, Floats, Ints, bisect
from estim.vital_rates import RateStack

# The logs of the fewest and the most animals at which an equilibrium is sought.
_FEWEST, _MOST = -40.0, 60.0


class Dynamics(IntEnum):
    """What becomes of a population at constant rates."""

    COLLAPSE = 0
    GROWTH = 1
    STABLE = 2
    DAMPED_OSCILLATION = 3
    CYCLES = 4


DYNAMICS = tuple(kind.name.lower() for kind in Dynamics)
IN_WORDS = {
    "collapse": "collapses at any size",
    "growth": "grows without limit",
    "stable": "settles smoothly",
    "damped_oscillation": "settles through damped oscillations",
    "cycles": "keeps cycling",
}


def chances_of(kinds: Ints) -> dict[str, float]:
    """The share of some draws with each of the `DYNAMICS`. It is empty without draws."""
    shares = np.bincount(kinds, minlength=len(DYNAMICS)) / max(len(kinds), 1)
    return dict(zip(DYNAMICS, shares.tolist(), strict=True)) if len(kinds) else {}


def share_uncrowded(size: Floats, capacity: Floats, strength: Floats) -> Floats:
    """Shepherd's (1982) 1/(1 + (N/K)ᵇ), with the capacity K and the strength b."""
    return expit(strength * (np.log(capacity) - np.log(np.maximum(size, 1e-300))))


def males_in_reach(males_per_female: Floats, mates_per_male: Floats, troops: Floats) -> Floats:
    """m: the matings that the males of one troop offer, for each unit of N."""
    return mates_per_male * males_per_female / (1 + males_per_female) / troops


def share_mated(size: Floats, males: Floats, consort: Floats, aggregation: Floats) -> Floats:
    """(1 − (1 + mN/k)^−(1 + k))^c, which is equations 4 and 5. m is `males_in_reach`, c the
    consort and k the aggregation, whose limit when it is large is the Poisson."""
    k = np.minimum(aggregation, 1e15)
    return (-np.expm1(-(1 + k) * np.log1p(size * males / k))) ** consort


class Feedback(NamedTuple):
    """The parameters of f(N), by draw. `counted` weighs the stages into N. Without regulation the
    `capacity` is infinite, and without a mating function so are the `males` in reach."""

    counted: Floats
    capacity: Floats
    strength: Floats
    males: Floats
    consort: Floats
    aggregation: Floats

    @classmethod
    def absent(cls, counted: Floats, draws: int) -> "Feedback":
        """f(N) = 1."""
        endless, one = np.full(draws, np.inf), np.ones(draws)
        return cls(counted, endless, one, endless, one, one)

    @property
    def regulated(self) -> bool:
        return bool(np.isfinite(self.capacity[0]))

    @property
    def mate_limited(self) -> bool:
        return bool(np.isfinite(self.males[0]))

    def take(self, draws: Ints) -> "Feedback":
        return Feedback(self.counted, *(parameter[draws] for parameter in self[1:]))

    def mated(self, size: Floats) -> Floats:
        if not self.mate_limited:
            return np.ones(np.shape(size))
        return share_mated(size, self.males, self.consort, self.aggregation)

    def uncrowded(self, size: Floats) -> Floats:
        return share_uncrowded(size, self.capacity, self.strength)

    def factor(self, size: Floats) -> Floats:
        """f(N)."""
        return self.mated(size) * self.uncrowded(size)

    def peak(self) -> Floats:
        """The log of the N at which f(N) is highest. It has one peak, found by bisection."""
        fewest, most = np.full(len(self.capacity), _FEWEST), np.full(len(self.capacity), _MOST)
        if not self.regulated:
            return most
        if not self.mate_limited:
            return fewest

        def is_falling(log_size: Floats) -> Bools:
            here, next_to_it = self.factor(np.exp(log_size)), self.factor(np.exp(log_size + 1e-4))
            # Far from the peak f(N) rounds to 0, and only the capacity tells the sides apart.
            return np.where(here > 0, next_to_it <= here, log_size > np.log(self.capacity))

        return bisect(is_falling, fewest, most)


def hunted(rates: RateStack, shares: Floats) -> RateStack:
    """The rates once these shares of each stage are taken, on top of other deaths."""
    return replace(rates, survival=(rates.survival - shares).clip(min=0))


def total_effort(rates: RateStack, pattern: Floats) -> Floats:
    """The effort at which no animal of the hunted stages survives."""
    return (rates.survival[:, pattern > 0] / pattern[pattern > 0]).max(axis=1)


def replacement(rates: RateStack) -> tuple[Floats, Floats]:
    """R0, the dominant root of F(I − U)⁻¹; and the stage structure, shaped (draw, stage), once
    births are scaled so that R0 is 1."""
    survivors, fertility = rates.matrices()
    born = np.unique(rates.life_cycle.birth_table[:, 0])
    # A trace of death keeps the inverse finite where survival is 1.
    visits = np.linalg.inv(np.eye(survivors.shape[1]) * (1 + 1e-13) - survivors)[:, :, born]
    roots, vectors = np.linalg.eig(fertility[:, born] @ visits)
    draws = np.arange(len(roots))
    largest = roots.real.argmax(axis=1)
    structure = np.einsum("dsb,db->ds", visits, np.abs(vectors[draws, :, largest]))
    grows_without_births = (structure < -1e-9).any(axis=1)
    return np.where(grows_without_births, np.inf, roots.real[draws, largest]), np.abs(structure)


class Balance(NamedTuple):
    """Where no size `persists`, the `threshold` is infinite and the `equilibrium` 0. `structure`
    is the animals by stage for each one that is counted."""

    persists: Bools
    threshold: Floats
    equilibrium: Floats
    structure: Floats


def balance(rates: RateStack, feedback: Feedback, peak: Floats | None = None) -> Balance:
    """The sizes at which births just replace deaths: the roots of f(N)·R0 = 1, by bisection on
    each side of the `peak` of f(N)."""
    net_rate, structure = replacement(rates)
    peak = feedback.peak() if peak is None else peak

    def grows(log_size: Floats) -> Bools:
        return feedback.factor(np.exp(log_size)) * np.minimum(net_rate, 1e300) > 1

    persists = grows(peak)
    lower, upper = np.zeros(len(peak)), np.full(len(peak), np.inf)
    if feedback.mate_limited:
        lower = np.exp(bisect(grows, np.full(len(peak), _FEWEST), peak))
    if feedback.regulated:
        upper = np.exp(bisect(lambda log_size: ~grows(log_size), peak, np.full(len(peak), _MOST)))
    counted = np.maximum(structure @ feedback.counted, 1e-300)[:, None]
    threshold, equilibrium = np.where(persists, lower, np.inf), np.where(persists, upper, 0)
    return Balance(persists, threshold, equilibrium, structure / counted)


def dynamics(rates: RateStack, feedback: Feedback) -> tuple[Ints, np.ndarray]:
    """The `Dynamics` of each draw, by local stability analysis (Caswell 2001, chapter 16), and the
    largest root of the Jacobian at the upper equilibrium, which is NaN if there is none."""
    steady_state = balance(rates, feedback)
    kinds = np.full(len(rates), Dynamics.COLLAPSE.value)
    if not feedback.regulated:
        kinds[steady_state.persists] = Dynamics.GROWTH
        if not feedback.mate_limited:
            kinds[np.abs(replacement(rates)[0] - 1) < 1e-10] = Dynamics.STABLE
        return kinds, np.full(len(rates), np.nan, dtype=complex)
    root = _largest_root(rates, feedback, steady_state)
    kinds[:] = Dynamics.CYCLES
    kinds[np.abs(root) < 1] = Dynamics.DAMPED_OSCILLATION
    kinds[(np.abs(root.imag) < 1e-9) & (root.real >= 0)] = Dynamics.STABLE
    kinds[~steady_state.persists] = Dynamics.COLLAPSE
    return kinds, np.where(steady_state.persists, root, np.nan)


def _largest_root(rates: RateStack, feedback: Feedback, steady_state: Balance) -> np.ndarray:
    """That of the Jacobian U + f(N)F + f′(N)·Fn·cᵀ, where n is the animals and c is `counted`."""
    size = np.where(steady_state.persists, steady_state.equilibrium, 1)
    survivors, fertility = rates.matrices()
    above, here, below = (feedback.factor(size * (1 + shift)) for shift in (1e-6, 0, -1e-6))
    slope_by_log_size = (above - below) / 2e-6
    births = np.einsum("dij,dj->di", fertility, steady_state.structure) * slope_by_log_size[:, None]
    jacobian = survivors + here[:, None, None] * fertility + births[..., None] * feedback.counted
    roots = np.linalg.eigvals(jacobian)
    return roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]


def critical_hunting(rates: RateStack, pattern: Floats, births: Floats | float = 1.0) -> Floats:
    """The effort at which growth stops, with births scaled by `births`. It is 0 where there is no
    growth, and infinite where taking every hunted animal does not stop it."""

    def stops_growth(effort: Floats) -> Bools:
        return replacement(hunted(rates, effort[:, None] * pattern))[0] * births <= 1

    none, most = np.zeros(len(rates)), total_effort(rates, pattern)
    effort = np.where(stops_growth(most), bisect(stops_growth, none, most, 40), np.inf)
    return np.where(stops_growth(none), 0.0, effort)
