"""3,499 simulated animals whose survival follows their own mass, beside R's marked.

As in MARK's example indcov1, 500 are marked on each of the first seven of eight occasions. marked
is timed with its Fortran and its TMB back end, and the faster counts, by its median of five. The
lower deviance is the one compared, since the Fortran fit can stop short of the optimum.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from peers import Outcome, meanwhile, peak_megabytes, timed

import estim

CORES = 2


def measure():
    rng = np.random.default_rng(1)
    mass = rng.standard_normal(3499).round(4)
    survival = 1 / (1 + np.exp(-1 - 0.5 * mass + 0.3 * mass**2))
    since = np.arange(8) - np.arange(3499)[:, None] // 500
    alive = ((rng.random(since.shape) < survival[:, None]) | (since <= 0)).cumprod(axis=1)
    seen = alive * ((since == 0) | (since > 0) & (rng.random(alive.shape) < 0.7))
    frame = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen], "mass": mass})
    histories = estim.read_histories(frame)

    def work():
        fit = estim.fit_models(replace(histories), survival="~ mass + I(mass^2)", workers=1).best
        assert fit.coefficients["se"].notna().all()
        return fit.neg2loglik

    work()  # compiles
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "animals.csv", index=False)
        peer = "marked", "marked_covariate.R", path
        (name, theirs), ((seconds, deviance),) = meanwhile(peer, lambda: timed(work, 5))
    agree = abs(theirs[1] - deviance) < 0.01
    remark = f"−2 log L {deviance:.3f} and {theirs[1]:.3f}"
    yield Outcome(
        "3,499 animals with a covariate",
        seconds,
        name,
        theirs[0],
        agree,
        60,
        peak_megabytes(),
        remark=remark,
    )
