"""Whether animals were caught as often within a session as a fit expects.

Animals that differ, or that learn, leave more single captures and more frequent ones than equal
chances do. The fit is held at its estimates in the simulated studies, so the test is conservative.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.recapture.goodness.deaths import freeman_tukey
from estim.recapture.simulate import simulate_study

if TYPE_CHECKING:
    from estim.recapture.fit import Fit

# At most so many animals are simulated at once.
_MOST_ANIMALS = 50_000


def frequency_distances(fit: Fit, replicates: int, seed: int) -> tuple[float, Floats]:
    """The Freeman–Tukey distance from the expected frequencies: of the data, and of each simulated
    study."""
    data, rng = fit.model.setting.histories, np.random.default_rng(seed)
    tables: list[Floats] = []
    at_once = max(min(_MOST_ANIMALS // data.animals, replicates), 1)
    while len(tables) < replicates:
        # Each animal's copies follow each other, and belong to one study each.
        studies = _times_caught(simulate_study(fit.model, fit.estimates, rng, at_once))
        tables += [_table(studies[n::at_once], data) for n in range(at_once)]
    simulated = np.array(tables[:replicates])
    expected, observed = simulated.mean(axis=0), _times_caught(data).repeat(data.counts, axis=0)
    distances = np.array([freeman_tukey(table, expected) for table in simulated])
    return freeman_tukey(_table(observed, data), expected), distances


def _times_caught(histories: Histories) -> np.ndarray:
    """By animal and session."""
    records, _, session = histories.sessions
    return np.add.reduceat(1 * (records > 0), np.unique(session, return_index=True)[1], axis=1)


def _table(times_caught: np.ndarray, data: Histories) -> Floats:
    """The number of animals and sessions with each number of captures above 0."""
    most = np.bincount(data.sessions.session).max()
    return np.bincount(times_caught.ravel(), minlength=most + 1)[1:].astype(float)
