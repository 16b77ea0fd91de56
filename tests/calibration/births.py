"""Simulated studies in which births are counted, follow rain and vary by year, as survival does."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import estim
from tests.calibration import years

WORLD = years.World(years=12, sd=0.3, rain_effect=0.3)
CYCLE = estim.LifeCycle(
    moves=years.CYCLE.moves, births=[{"by": "adult", "into": "young", "daughters": "fitted"}]
)
MOTHERS = 30


def young(rain, rng):
    """The mean for each mother, in years that follow this much rain."""
    return 0.9 * np.exp(0.15 * (rain - 650) / 227 + 0.25 * rng.standard_normal(rain.shape))


@cache
def true_log_stochastic_lambda():
    """From two million years."""
    rng = np.random.default_rng(0)
    rain, effects = WORLD.weather((2100, 1000), rng)
    animals, logs = np.ones((1000, 3, 1)), []
    for survival, daughters in zip(
        WORLD.survival(rain, effects), young(rain, rng) / 2, strict=True
    ):
        matrices = years.matrices(survival)
        matrices[:, 0, 2] = daughters
        animals = matrices @ animals
        logs.append(np.log(total := animals.sum(axis=1, keepdims=True)))
        animals /= total
    return np.mean(logs[100:])


def analyse(number):
    """The truth of log λs, and its estimate and limits."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng = np.random.default_rng([99, number])
    histories, rain, _ = WORLD.simulate(rng)
    year = rain.years[years.RECORD :]
    counts = rng.poisson(MOTHERS * young(rain.at(year - 1), rng))
    table = {
        "year": year,
        "young": counts,
        "mothers": MOTHERS,
        "daughters": rng.binomial(counts, 0.5),
    }
    formulas = ["~ 1", "~ rain", "~ lag(rain)"]
    births = estim.fit_births(pd.DataFrame(table), formulas=formulas, rainfall=rain)
    options = {"life_cycle": CYCLE, "rainfall": rain, "goodness_of_fit": False, "workers": 1}
    models = estim.fit_models(histories, survival=years.FORMULAS, **options)
    options = {"draws": 1000, "run_length": 1000, "seed": number, "workers": 1}
    arma = estim.fit_arma(rain, orders=[[1, 0, 0]])
    forecast = estim.project(models, births=births, rainfall=arma, **options)
    return np.array([true_log_stochastic_lambda(), *years.growth(forecast)[1]])


def report(results):
    """Print the coverage, and return whether it misses its target."""
    truth, estimate, low, high = results.T
    covered = np.mean((low <= truth) & (truth <= high))
    print(
        f"Counted births: log λs is covered in {covered:.1%} of {len(truth):,} studies, with a "
        f"median bias of {np.median(estimate - truth):+.4f}.",
        flush=True,
    )
    return not 0.93 <= covered <= 0.98
