"""The load of Lawler et al. (2009), 1,000 draws of 10,000 years, beside R's popbio.

usage: python tests/benchmarks/stochastic.py

estim's time covers the draws of the coefficients and of the rainfall parameters, the simulated rain
and the rates that follow from it. popbio is handed 200 finished matrices, for evenly spaced
quantiles of rain. The exit status is 1 if the answers differ, the ratio is under 100 or estim takes
500 MB.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from peers import peak_megabytes, run_r, timed, verdict
from scipy.stats import norm

import estim

EXAMPLE = Path(__file__).parents[2] / "datasets" / "sifaka"
STEPS, PEER_STEPS = 1000 * 10_000, 200_000
LINE = "{:12} {:7.3f} µs a step   log λs {:.5f}  "


def main():
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[0, 0, 0]])
    models = estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=estim.LifeCycle(
            moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]},
            births=[{"on_entering": 4, "into": 1, "daughters": 0.46}],
        ),
        rainfall=rain.rainfall,
        survival="~ state * lag(rain)",
    )
    seconds, found = timed(lambda: estim.project(models, rainfall=rain, draws=1000).stochastic, 5)
    megabytes, growth = peak_megabytes(), found.log_stochastic_lambda.estimate
    assert len(found.draws) == 1000
    print(LINE.format("estim", seconds / STEPS * 1e6, growth), f"peak memory {megabytes:.0f} MB")

    forecast, best = estim.project(models, draws=100), rain.best
    amounts = np.exp(norm.ppf((np.arange(200) + 0.5) / 200, best.mean, best.variance**0.5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrices.txt"
        np.savetxt(path, [forecast.at(rain=mm).matrix.to_numpy().ravel() for mm in amounts])
        peer = run_r("popbio", "popbio_growth.R", path, PEER_STEPS)
    if peer is None:
        return megabytes >= 500
    name, (each, theirs, low, high) = peer
    print(LINE.format(name, each * 1e6, theirs), f"({low:.5f} to {high:.5f})")
    return verdict(each / (seconds / STEPS), abs(growth - theirs) < high - low) or megabytes >= 500


if __name__ == "__main__":
    sys.exit(main())
