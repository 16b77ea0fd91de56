"""Fit the 32 models of Lawler et al. (2009) to the simulated sifaka, in estim and in R's marked.

usage: python tests/benchmarks/sifaka.py

Each side starts from data already in memory and ends with the coefficients' errors. estim runs all
its default starts and its fit tests; marked runs one start for each model, and takes many minutes.
The answers agree if estim never fits worse, and the constant models fit alike. The exit status is
1 if they differ or the ratio on one core is under 100.
"""

import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from peers import peak_megabytes, run_r, timed, verdict

import estim

FOLDER = Path(__file__).resolve().parents[2] / "datasets" / "sifaka"
FILES = FOLDER / "simulated_sightings.csv", FOLDER / "simulated_rainfall.csv"
EFFECTS = ("", " * time", " * rain", " * lag(rain)")
FORMULAS = {
    "survival": [f"~ state{effect}" for effect in EFFECTS],
    "transition": [f"~ move{effect}" for effect in EFFECTS],
    "resighting": [f"~ state{effect}" for effect in EFFECTS[:2]],
}


def main():
    histories, rain = estim.read_histories(FILES[0]), estim.read_rainfall(FILES[1])
    cycle = estim.LifeCycle(moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]})

    def work(workers):
        models = estim.fit_models(
            replace(histories), life_cycle=cycle, rainfall=rain, workers=workers, **FORMULAS
        )
        assert all(fit.coefficients["se"].notna().any() for fit in models)
        return models.table.set_index(list(FORMULAS))["neg2loglik"]

    (seconds, table), (on_all, _) = (timed(lambda n=n: work(n), 5) for n in (1, None))
    ours = table[list(product(*FORMULAS.values()))].to_numpy()
    print(f"estim {seconds:.2f} s on one core, {on_all:.2f} s on all; {peak_megabytes():.0f} MB")
    if (peer := run_r("marked", "marked_sifaka.R", *FILES)) is None:
        return False
    name, (their_seconds, *theirs) = peer
    gains = np.array(theirs) - ours
    print(
        f"{name} {their_seconds:.0f} s on one core; its deviance is within 0.01 of estim's for "
        f"{(np.abs(gains) < 0.01).sum()} models and higher for {(gains >= 0.01).sum()}, by up to "
        f"{np.nanmax(gains):.2f}; {np.isnan(gains).sum()} ended on a singular Hessian.\n"
        f"On all cores the ratio is {their_seconds / on_all:,.0f}."
    )
    return verdict(their_seconds / seconds, np.nanmin(gains) > -0.01 and abs(gains[0]) < 0.01)


if __name__ == "__main__":
    sys.exit(main())
