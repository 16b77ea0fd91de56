"""Simulated studies in which survival drifts, or only seems to, with the band of each future.

usage: python -m tests.calibration.drift [STUDIES]
"""

import sys
import warnings
import zlib

import numpy as np
from scipy.special import expit, logit

import estim
from tests.calibration.years import ANIMALS, HORIZON, RECORD, STAGES, World


class Drifting(World):
    """Logit survival falls by `DRIFT` a year, in the study and after it."""

    DRIFT = 0.05

    def rates(self, shocks):
        rain, survival, daughters = super().rates(shocks)
        from_middle = np.arange(len(shocks)) - RECORD - (self.years - 2) / 2
        return rain, expit(logit(survival) - self.DRIFT * from_middle[:, None, None]), daughters


WORLDS = [
    Drifting("a drift, SD 0.15", sd=0.15, birth_sd=0),
    Drifting("a drift, SD 0.4", birth_sd=0),
    World("no drift, independent years", birth_sd=0),
    World("no drift, runs", birth_sd=0, autocorrelation=0.6),
]


def analyse(world, number):
    """The shares of true futures that the forecast's band holds, that the band with the trend
    holds, and that either does. The second is NaN if no trend was found."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng = np.random.default_rng([zlib.crc32(world.name.encode()), number])
    *data, futures = world.simulate(rng)
    forecast = world.forecast(*data, number)
    initial = dict(zip(STAGES, ANIMALS.tolist(), strict=True))

    def held(risk):
        low, high = risk.table[["low", "high"]].iloc[-1]
        return (low <= futures) & (futures <= high)

    own = held(forecast.risk(initial, years=HORIZON, runs=1000))
    if (continued := forecast.continued_trend(initial, years=HORIZON, runs=1000)) is None:
        return np.array([own.mean(), np.nan, own.mean()])
    return np.array([own.mean(), held(continued).mean(), (own | held(continued)).mean()])


def report(world, results):
    """Print the studies, the share with a trend, the forecast's band in all and in those, the band
    with the trend in those, and either band in all."""
    own, continued, either = results.T
    found = np.isfinite(continued)
    shares = (found, own, own[found], continued[found], either)
    cells = [f"{share.mean():.0%}" if share.size else "" for share in shares]
    print("|", " | ".join([world.name, str(len(results)), *cells]), "|", flush=True)


if __name__ == "__main__":
    studies = int(sys.argv[1]) if sys.argv[1:] else 100
    for each in WORLDS:
        report(each, np.array([analyse(each, number) for number in range(studies)]))
