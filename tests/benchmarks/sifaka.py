"""The 32 models of Lawler et al. (2009) on the simulated sifaka, beside R's marked.

Each side goes from data in memory to the coefficients' errors. estim runs all its default starts
and its fit tests, on all cores; marked has one start and one core. The answers agree if estim never
fits worse, and the constant models fit alike. The whole example study is set beside marked's mean
model.
"""

import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import product

import numpy as np
from peers import EXAMPLE, Outcome, peak_megabytes, run_r, sifaka_cycle, timed

import estim

FILES = EXAMPLE / "simulated_sightings.csv", EXAMPLE / "simulated_rainfall.csv"
EFFECTS = ("", " * time", " * rain", " * lag(rain)")
FORMULAS = {
    "survival": [f"~ state{effect}" for effect in EFFECTS],
    "transition": [f"~ move{effect}" for effect in EFFECTS],
    "resighting": [f"~ state{effect}" for effect in EFFECTS[:2]],
}


def measure():
    histories, rain = estim.read_histories(FILES[0]), estim.read_rainfall(FILES[1])

    def work(workers):
        models = estim.fit_models(
            replace(histories),
            life_cycle=sifaka_cycle(),
            rainfall=rain,
            workers=workers,
            **FORMULAS,
        )
        assert all(fit.coefficients["se"].notna().any() for fit in models)
        return models.table.set_index(list(FORMULAS))["neg2loglik"]

    def whole_study():
        # As after an installation, Python may keep its bytecode.
        kept = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "estim", "run", EXAMPLE / "study.toml", "--out", out]
            subprocess.run(command, check=True, capture_output=True, env=kept)

    def times():
        return [timed(run, 5)[0] for run in (lambda: work(1), lambda: work(None), whole_study)]

    # marked takes minutes, in which a shared machine changes speed, so estim runs before and after.
    before = times()
    megabytes = peak_megabytes(), peak_megabytes(resource.RUSAGE_CHILDREN)
    name, theirs = run_r("marked", "marked_sifaka.R", *FILES)
    (alone, seconds, whole), table = np.mean([before, times()], axis=0).tolist(), work(None)
    gains = (
        np.array(theirs[1:] if theirs else 0) - table[list(product(*FORMULAS.values()))].to_numpy()
    )
    agree = np.nanmin(gains) > -0.01 and abs(gains[0]) < 0.01
    remark = f"{alone:.2f} s on one core."
    if theirs:
        remark += (
            f" marked fits {(gains >= 0.01).sum()} worse, and {np.isnan(gains).sum()} end on a "
            "singular Hessian."
        )
    yield Outcome(
        "32 sifaka models",
        seconds,
        name,
        theirs and theirs[0],
        agree,
        300,
        megabytes[0],
        remark=remark,
    )
    yield Outcome(
        "the example study, whole process",
        whole,
        f"one model in {name}",
        theirs and theirs[0] / 32,
        True,
        1,
        megabytes[1],
    )
