"""Survival with random years in one state, beside R's marked with TMB.

The study is simulated: 65 animals are marked on each of 8 occasions. Set RANDOM_YEARS_HISTORIES to
a file to time other histories. Each side goes from histories in memory to standard errors, and the
two must agree on the deviance, the SD, the coefficients and their errors.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from peers import Outcome, peak_megabytes, run_r, timed
from scipy.special import expit

import estim
from estim.recapture.simulate import simulate_histories


def measure():
    survival = expit(np.random.default_rng(1).normal(1.4, 0.5, (7, 1)))
    histories = simulate_histories(
        "1", marked=np.full((8, 1), 65), survival=survival, transition=1, resighting=0.8, seed=1
    )
    if source := os.environ.get("RANDOM_YEARS_HISTORIES"):
        histories = estim.read_histories(source)

    def work():
        fit = estim.fit_models(replace(histories), survival="~ 1 + (1 | time)").best
        return fit, fit.coefficients

    seconds, (fit, coefficients) = timed(work, 11)
    megabytes, sd = peak_megabytes(), fit.year_effects["estimate"][0]
    ours = [fit.neg2loglik, sd, *coefficients["estimate"], *coefficients["se"]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "histories.txt"
        np.savetxt(path, histories.codes.repeat(histories.counts, axis=0), "%d", delimiter="")
        name, theirs = run_r("marked", "marked_random_years.R", path)
    agree = np.allclose(ours, theirs[1:], rtol=0, atol=1e-3)
    remark = f"−2 log L {ours[0]:.3f} and {theirs[1]:.3f}"
    label = f"{histories.animals} animals with random years"
    yield Outcome(label, seconds, name, theirs[0], agree, 10, megabytes, remark=remark)
