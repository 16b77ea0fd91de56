"""Simulated studies with transients, a trap response, unequal animals or memory, in varying years.

The animals are simulated here one by one, without the package's own chain. Unequal animals are
of two kinds in one world. In another their resighting is logit-normal, which two classes can only
approximate.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import estim

OCCASIONS, YEAR_SD, DAUGHTERS = 12, 0.25, 0.2
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
# The chance of changing site: for a newcomer, for one that stayed last time, and for one that
# moved.
NEW, STAYED, MOVED = 0.25, 0.1, 0.6


class World(NamedTuple):
    """`survival` has a typical value for each site. `remedy` holds the options of `fit_models`."""

    remedy: dict
    survival: tuple = (0.8,)
    strangers: int = 0
    resighting: tuple = (0.6, 0.6)
    resighting_sd: float = 0.0
    two_kinds: bool = False

    @property
    def cycle(self):
        sites = "AB"[: len(self.survival)]
        births = [{"by": site, "into": site, "daughters": DAUGHTERS} for site in sites]
        return estim.LifeCycle(moves=dict.fromkeys(sites, tuple(sites)), births=births)

    def true_lambda(self):
        """At the mean survival. The substages are by site: new, stayed and moved."""
        logits = logit(self.survival)[:, None] + YEAR_SD * _NODES
        alive = expit(logits) @ _WEIGHTS / _WEIGHTS.sum()
        if len(alive) == 1:
            return alive[0] + DAUGHTERS
        matrix = np.zeros((2, 3, 2, 3))
        for site in range(2):
            moves = np.array([NEW, STAYED, MOVED])
            matrix[site, 0, site] = DAUGHTERS
            matrix[site, 1, site] = alive[site] * (1 - moves)
            matrix[1 - site, 2, site] = alive[site] * moves
        return np.linalg.eigvals(matrix.reshape(6, 6)).real.max()

    def simulate(self, rng, size=1):
        """There are 150 residents times `size`. An animal is marked when it is first found, which
        with two sites is on arrival."""
        arrival = np.repeat(np.arange(OCCASIONS), [150 * size] + [30 * size] * (OCCASIONS - 1))
        strangers = np.repeat(np.arange(OCCASIONS), self.strangers * size)
        is_stranger = np.arange(len(arrival) + len(strangers)) >= len(arrival)
        arrival, sites = np.append(arrival, strangers), len(self.survival)
        count = len(arrival)
        site, leaving = rng.integers(sites, size=count), np.full(count, NEW)
        scores = rng.standard_normal(count)
        ease = self.resighting_sd * (np.sign(scores) if self.two_kinds else scores)
        alive, seen = np.ones(count, bool), np.zeros(count, bool)
        codes = np.full((count, OCCASIONS), "0")
        for t in range(OCCASIONS):
            chance = expit(logit(self.resighting)[1 * seen] + ease)
            chance[(arrival == t) & (is_stranger | (sites > 1))] = 1
            seen = alive & (arrival <= t) & (rng.random(count) < chance)
            codes[seen, t] = np.array(["A", "B"])[site[seen]]
            survival = expit(logit(self.survival) + YEAR_SD * rng.standard_normal())[site]
            here = arrival <= t
            alive &= ~here | (~is_stranger & (rng.random(count) < survival))
            moved = here & (sites > 1) & (rng.random(count) < leaving)
            site, leaving = site ^ moved, np.where(here, np.where(moved, MOVED, STAYED), leaving)
        return pd.DataFrame({"ch": ["".join(row) for row in codes[(codes != "0").any(axis=1)]]})


WORLDS = {
    "transients": World({"transients": True}, strangers=12),
    "trap response": World({"resighting": "~ seen_before"}, resighting=(0.3, 0.75)),
    "unequal animals": World({"classes": 2}, resighting=(0.45, 0.45), resighting_sd=1.5),
    "two kinds of animal": World(
        {"classes": 2}, resighting=(0.45, 0.45), resighting_sd=1.2, two_kinds=True
    ),
    "memory": World({"transition": "~ move * previous"}, survival=(0.9, 0.6)),
}


def analyse(name, number):
    """The true λ, and its estimate and limits without and with the remedy."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    world = WORLDS[name]
    histories = estim.read_histories(world.simulate(np.random.default_rng([18, number])))
    figures = [world.true_lambda()]
    for remedy in ({}, world.remedy):
        options = {"life_cycle": world.cycle, "goodness_of_fit": False, "workers": 1}
        try:
            models = estim.fit_models(histories, **options, **remedy)
            growth = estim.project(models, draws=1000, seed=number, workers=1).lambda_
            figures += [growth.estimate, growth.low, growth.high]
        except estim.InputError:
            figures += [np.nan] * 3
    return np.array(figures)


def report(name, results):
    """Print a row of the table, and return whether the remedy misses its target. A study without
    a forecast counts as a miss."""
    truth, cells = results[:, 0], []
    for estimate, low, high in (results[:, 1:4].T, results[:, 4:].T):
        covered = np.mean((low <= truth) & (truth <= high))
        bias, width = np.nanmedian(estimate - truth), np.nanmedian(high - low)
        cells.append(f"{covered:.1%} ({bias:+.3f}; {width:.3f})")
    print(f"| {name} | {len(truth):,} |", " | ".join(cells), "|", flush=True)
    return not 0.93 <= covered <= 0.98
