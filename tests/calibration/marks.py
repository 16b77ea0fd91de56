"""Simulated studies in which marks are lost, in varying years.

The animals are simulated one by one. Each study estimates the loss from animals of its own that
carry a second, permanent mark, so that estimate has a real sampling error.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import estim

OCCASIONS, YEAR_SD, RESIGHTING, DAUGHTERS = 12, 0.25, 0.6, 0.5
# The typical survival at the ages 0, 1, 2, and 3 or more.
SURVIVAL = np.array([0.55, 0.7, 0.7, 0.82])
CLASSES = {"juvenile": 0, "subadult": 1, "adult": 3}
CYCLE = estim.LifeCycle(
    births=[{"on_entering": "adult", "into": "juvenile", "daughters": DAUGHTERS}]
)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


class World(NamedTuple):
    """The yearly `loss`, and the years of doubly marked animals from which it is estimated."""

    loss: float
    checked: int

    def simulate(self, rng):
        """Each year 60 young and 30 adults of unknown age are marked."""
        first = np.repeat(np.arange(OCCASIONS - 1), 90)
        age = np.resize([0, 0, 3], len(first))
        ringed = np.where(age == 0, "juvenile", "adult")
        known, seen = np.ones(len(first), bool), first[:, None] == np.arange(OCCASIONS)
        for t in range(OCCASIONS - 1):
            survival = expit(logit(SURVIVAL) + YEAR_SD * rng.standard_normal())[age.clip(max=3)]
            lives, keeps, shows = rng.random((3, len(first)))
            known &= (first > t) | ((lives < survival) & (keeps > self.loss))
            seen[:, t + 1] |= known & (first <= t) & (shows < RESIGHTING)
            age += first <= t
        histories = ["".join(row) for row in np.where(seen, "1", "0")]
        return pd.DataFrame({"ch": histories, "ringed": ringed})


WORLDS = {"5% ± 2% lost": World(0.05, 120)}


def true_lambda():
    """That of the Leslie matrix at the mean survival."""
    alive = expit(logit(SURVIVAL)[:, None] + YEAR_SD * _NODES) @ _WEIGHTS / _WEIGHTS.sum()
    matrix = np.diag(alive[:3], -1)
    matrix[3, 3], matrix[0, 2:] = alive[3], DAUGHTERS * alive[2:]
    return np.linalg.eigvals(matrix).real.max()


def analyse(name, number):
    """The estimate and limits of λ with the loss ignored, and corrected for."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    world, rng = WORLDS[name], np.random.default_rng([36, number])
    table, figures = world.simulate(rng), []
    loss = max(rng.binomial(world.checked, world.loss), 0.5) / world.checked
    with_error = {"estimate": loss, "se": np.sqrt(loss * (1 - loss) / world.checked)}
    for given in (None, with_error):
        keys = {"age_classes": CLASSES, "marked_at_age": "ringed", "mark_loss": given}
        histories = estim.read_histories(table, **keys)
        try:
            models = estim.fit_models(histories, life_cycle=CYCLE, goodness_of_fit=False, workers=1)
            growth = estim.project(models, draws=1000, seed=number, workers=1).lambda_
            figures.append([growth.estimate, growth.low, growth.high])
        except estim.InputError:
            figures.append([np.nan] * 3)
    return np.array(figures)


def report(name, results):
    """Print a row of the table, and return whether the last analysis misses its target. A study
    without a forecast counts as a miss."""
    truth, cells = true_lambda(), []
    for estimate, low, high in results.transpose(1, 2, 0):
        covered = np.mean((low <= truth) & (truth <= high))
        bias, width = np.nanmedian(estimate - truth), np.nanmedian(high - low)
        cells.append(f"{covered:.1%} ({bias:+.3f}; {width:.3f})")
    print(f"| {name} | {len(results):,} |", " | ".join(cells), "|", flush=True)
    return not 0.92 <= covered <= 0.98
