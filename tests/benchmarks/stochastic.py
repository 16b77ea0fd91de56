"""The load of Lawler et al. (2009), 1,000 draws of 10,000 years, beside R's popbio.

estim's time covers the draws of the coefficients and of the rainfall parameters, the simulated rain
and the rates that follow from it. popbio is handed 200 finished matrices, for evenly spaced
quantiles of rain.
"""

import tempfile
from pathlib import Path

import numpy as np
from peers import EXAMPLE, Outcome, peak_megabytes, run_r, sifaka_cycle, timed
from scipy.stats import norm

import estim

STEPS, PEER_STEPS = 1000 * 10_000, 200_000


def measure():
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[0, 0, 0]])
    models = estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=sifaka_cycle(),
        rainfall=rain.rainfall,
        survival="~ state * lag(rain)",
    )
    seconds, result = timed(lambda: estim.project(models, rainfall=rain, draws=1000).stochastic, 5)
    megabytes, growth = peak_megabytes(), result.log_stochastic_lambda.estimate
    assert len(result.draws) == 1000
    forecast, best = estim.project(models, draws=100), rain.best
    amounts = np.exp(norm.ppf((np.arange(200) + 0.5) / 200, best.mean, best.variance**0.5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrices.txt"
        np.savetxt(path, [forecast.at(rain=mm).matrix.to_numpy().ravel() for mm in amounts])
        name, theirs = run_r("popbio", "popbio_growth.R", path, PEER_STEPS)
    agree = abs(growth - theirs[1]) < theirs[3] - theirs[2]
    yield Outcome(
        "10 million steps of stochastic growth",
        seconds,
        name,
        theirs[0] * STEPS,
        agree,
        100,
        megabytes,
        500,
    )
