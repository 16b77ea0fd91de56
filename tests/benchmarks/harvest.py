"""The nine Tinjil threshold searches at 10,000 runs each, beside a plain NumPy loop over runs.

Both sides follow expected numbers under lognormal variation, to the quota with an even chance of
decline. The loop bisects ten times; it does 500 runs a search, and its time is scaled to 10,000.
"""

import time
from itertools import product

import numpy as np
from peers import EXAMPLE, Outcome, peak_megabytes, timed

import estim

SCHEDULES = EXAMPLE.parent / "tinjil" / "schedules.csv"
FOUNDERS = {4: 151.2, 6: 117.6, 8: 88.2, 10: 63}
CVS = {"births": 0.15, "infant_survival": 0.04, "survival": 0.05, "harvest": 0.05}
RUNS, PLAIN_RUNS = 10_000, 500


def forecasts():
    for survival, births in product(("low", "intermediate", "high"), repeat=2):
        columns = {"survival": f"survival_{survival}", "births": f"births_{births}"}
        yield estim.project(estim.read_life_table(SCHEDULES, columns=columns), variation=CVS)


def searches():
    plan = {"harvest": {"age": 2}, "years": 26, "offspring": "expected", "runs": RUNS, "risk": 0.5}
    return [forecast.quota(FOUNDERS, **plan).safe_quota.estimate for forecast in forecasts()]


def plain_search(forecast):
    matrix, worth = forecast.matrix.to_numpy(), forecast.stages["reproductive_value"].to_numpy()
    variances, survival = np.log1p(np.square([*CVS.values()])), np.diag(matrix, -1)
    shocks = np.random.default_rng(1).lognormal(-variances / 2, variances**0.5, (PLAIN_RUNS, 13, 4))
    low, high = 0, 128
    for _ in range(10):
        quota, declines = (low + high) / 2, 0
        for run in shocks:
            sizes = np.zeros(len(matrix))
            sizes[2:6] = list(FOUNDERS.values())
            for step, (births, infants, others, catch) in enumerate(run):
                if step == 1:
                    start = sizes @ worth
                alive = survival * others
                alive[0] = survival[0] * infants
                born = sizes @ matrix[0] * births
                sizes[1:], sizes[0] = sizes[:-1] * np.minimum(alive, 1), born
                sizes[1] = max(sizes[1] - 2 * quota * catch, 0)
            declines += sizes @ worth < start
        low, high = (low, quota) if declines > PLAIN_RUNS / 2 else (quota, high)
    return low


def measure():
    seconds, quotas = timed(searches, 3)
    megabytes, every, start = peak_megabytes(), list(forecasts()), time.perf_counter()
    theirs = [plain_search(forecast) for forecast in every]
    loop_seconds = (time.perf_counter() - start) * RUNS / PLAIN_RUNS
    agree = np.allclose(quotas, theirs, atol=1.5)
    yield Outcome(
        "nine Tinjil quota searches",
        seconds,
        "a NumPy loop",
        loop_seconds,
        agree,
        20,
        megabytes,
        500,
    )
