"""Simulated studies in worlds with good and bad years, analysed as a user would analyse them."""

import warnings
import zlib
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, logit

import estim
from estim.forecast.growth.long_run import long_run
from estim.inference.estimates import quantity
from estim.recapture.simulate import simulate_histories

STAGES = {"young": ["subadult"], "subadult": ["subadult", "adult"], "adult": ["adult"]}
SURVIVAL, MOVES = np.array([0.6, 0.75, 0.85]), np.array([[0, 1, 0], [0, 0.6, 0.4], [0, 0, 1]])
ANIMALS, RECRUITS, MOTHERS, DAUGHTERS = np.array([35, 40, 75]), 35, 30, 0.45
HORIZON, RECORD, FUTURES = 20, 40, 1000


def autoregressive(coefficient, shocks):
    """Along the first axis, with the first shock as the first value."""
    scaled = np.concatenate([shocks[:1], shocks[1:] * (1 - coefficient**2) ** 0.5])
    return lfilter([1], [1, -coefficient], scaled, axis=0)


def matrices(survival, daughters):
    matrix = (survival[..., None] * MOVES).swapaxes(-1, -2)
    matrix[..., 0, 2] += daughters
    return matrix


class World(NamedTuple):
    """Logit survival has year effects with this `sd`, and log births with the `birth_sd`; without
    one, births are typed. Both have the `autocorrelation`, and the `correlation` with each other.
    Survival changes by `rain_effect` for one SD of the year before's rain. A `twist` is something
    that the forecast's model does not assume. `band` is the target for the band's coverage."""

    name: str
    years: int = 15
    sd: float = 0.4
    birth_sd: float = 0.25
    autocorrelation: float = 0
    correlation: float = 0
    rain_effect: float | None = None
    twist: str = ""
    band: tuple[float, float] = (0, 1)

    def rates(self, shocks):
        """The rain of Lawler et al. (2009), survival and daughters, from standard normal `shocks`.
        Those are by year, then any runs, and then for each of the three."""
        rain = np.exp(6.419 + 0.3395 * autoregressive(0.208, shocks[..., 0]))
        scores, own = np.moveaxis(autoregressive(self.autocorrelation, shocks[..., 1:]), -1, 0)
        of_births = self.correlation * scores + (1 - self.correlation**2) ** 0.5 * own
        if self.twist == "disasters":  # One year in ten. The mean is still 0, and the SD 1.
            scores = 0.6 * scores - 0.8 * ((shocks[..., 0] < -1.2816) - 0.1) / 0.3
        stages = [2, 1, 0] if self.twist == "young" else [1, 1, 1]
        of_rain = (self.rain_effect or 0) * (np.roll(rain, 1, axis=0) - 650) / 227
        logits = logit(SURVIVAL) + of_rain[..., None] + self.sd * scores[..., None] * stages
        return rain, expit(logits), DAUGHTERS * np.exp(self.birth_sd * of_births)

    def simulate(self, rng):
        """The histories, the counts of young, the record of rain, and the animals that each of many
        true futures ends with. Those go on from the last year of the study."""
        past = RECORD + self.years - 1
        shocks = rng.standard_normal((past + HORIZON, FUTURES, 3))
        shocks[:past] = shocks[:past, :1]
        rain, survival, daughters = self.rates(shocks)
        resighting = np.full((self.years - 1, 1), 0.7)
        if self.twist == "resighting":
            resighting = expit(logit(resighting) + 0.6 * rng.standard_normal(resighting.shape))
        if self.twist == "thin":
            resighting[-1] = 0.15
        histories = simulate_histories(
            list(STAGES),
            marked=np.vstack([ANIMALS, np.tile([RECRUITS, 0, 0], (self.years - 1, 1))]),
            survival=survival[RECORD:past, 0],
            transition=MOVES,
            resighting=resighting,
            first_occasion=2001,
            seed=int(rng.integers(1 << 62)),
        )
        years = np.arange(2001 - RECORD, 2000 + self.years)
        young = rng.poisson(2 * MOTHERS * daughters[RECORD:past, 0])
        births = pd.DataFrame({"year": years[RECORD:], "young": young, "mothers": MOTHERS})
        births["daughters"] = rng.binomial(young, 0.5)
        animals = np.tile(ANIMALS, (FUTURES, 1))
        for chances, mean in zip(survival[past:], daughters[past:], strict=True):
            young, subadults, adults = rng.binomial(animals, chances).T
            matured, born = rng.binomial(subadults, MOVES[1, 2]), rng.poisson(mean * animals[:, 2])
            animals = np.column_stack([born, young + subadults - matured, adults + matured])
        record = pd.DataFrame({"year": years, "rain_mm": rain[:past, 0]})
        return histories, births, record, animals.sum(axis=1)

    def forecast(self, histories, births, rain, seed):
        daughters = "fitted" if self.birth_sd else DAUGHTERS
        cycle = estim.LifeCycle(
            moves=STAGES, births=[{"by": "adult", "into": "young", "daughters": daughters}]
        )
        formulas, options = {"survival": ["~ state"]}, {}
        if self.birth_sd:
            options["births"] = estim.fit_births(births, formulas=["~ 1"])
        if self.twist == "thin":
            formulas = {"survival": ["~ state", "~ state + time"], "resighting": ["~ 1", "~ time"]}
        if self.rain_effect is not None:
            rain = estim.read_rainfall(rain)
            formulas["survival"] += ["~ state + rain", "~ state + lag(rain)"]
            formulas["rainfall"] = rain
            options["rainfall"] = estim.fit_arma(rain, orders=[[1, 0, 0]])
        models = estim.fit_models(
            histories, life_cycle=cycle, goodness_of_fit=False, workers=1, **formulas
        )
        return estim.project(models, draws=1000, run_length=1000, seed=seed, workers=1, **options)


@cache
def true_log_stochastic_lambda(world):
    """From two million years."""
    _, survival, daughters = world.rates(np.random.default_rng(0).standard_normal((2100, 1000, 3)))
    animals, logs = np.ones((1000, 3, 1)), []
    for rates in zip(survival, daughters, strict=True):
        animals = matrices(*rates) @ animals
        logs.append(np.log(total := animals.sum(axis=1, keepdims=True)))
        animals /= total
    return np.mean(logs[100:])


INDEPENDENT = World("independent years", band=(0.92, 0.98))
WORLDS = [
    INDEPENDENT,
    World("runs", autocorrelation=0.6, band=(0.89, 1)),
    World("runs that births share", autocorrelation=0.6, correlation=0.8, band=(0.86, 1)),
    World("a thin last season", twist="thin", band=(0.92, 0.98)),
]
# These have no targets, and get three studies in ten.
OTHER_WORLDS = [
    World("no variation", sd=0, birth_sd=0),
    World("5 years", years=5, birth_sd=0),
    World("10 years, with rain", years=10, birth_sd=0, rain_effect=0.3),
    World("resighting varies", years=10, birth_sd=0, twist="resighting"),
    World("young vary most", years=10, birth_sd=0, twist="young"),
    World("rare disasters", years=10, birth_sd=0, twist="disasters"),
    World("10 years, with an SD of 0.6", years=10, sd=0.6, birth_sd=0),
]


def analyse(world, number):
    """The share of true futures that the band holds, its width on the log scale, the log of the
    forecast's median over the true one, and whether the interval holds log λs. NaN for a failure.
    """
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng = np.random.default_rng([zlib.crc32(world.name.encode()), number])
    *data, futures = world.simulate(rng)
    try:
        forecast = world.forecast(*data, number)
        initial = dict(zip(STAGES, ANIMALS.tolist(), strict=True))
        sizes = forecast.risk(initial, years=HORIZON, runs=1000).table
    except estim.InputError:
        return np.full(4, np.nan)
    low, median, high = sizes[["low", "median", "high"]].iloc[-1]
    held = np.mean((low <= futures) & (futures <= high))
    logs = np.log(np.maximum([low, median, high, np.median(futures)], 0.5))
    run = long_run(forecast.simulator, 100, 400, 400)  # shorter runs than by default
    growth = quantity(run.growth, run.growth_draws)
    holds_growth = growth.low <= true_log_stochastic_lambda(world) <= growth.high
    return np.array([held, logs[2] - logs[0], logs[1] - logs[3], holds_growth])


@cache
def tasks(studies):
    """Every world and study number."""
    return [
        (world, number)
        for number in range(studies)
        for world in WORLDS + (OTHER_WORLDS if number % 10 < 3 else [])
    ]


def run(studies, task):
    return analyse(*tasks(studies)[task])


def report(every, results):
    """Print a row for each world, with ✗ on each figure that misses its target. Returns whether any
    does."""
    print("| world | studies | failed | band | width | median | log λs |")
    rows = []
    for world in WORLDS + OTHER_WORLDS:
        studies = results[[world == task[0] for task in every]]
        held, widths, errors, holds_growth = studies[np.isfinite(studies[:, 0])].T
        bias, (least, most) = np.expm1(np.median(errors)), world.band
        # The error of a median is 1.25 times that of a mean, if the errors are normal.
        of_band, of_bias = 100 * np.array([held.std(), 1.25 * errors.std()]) / len(held) ** 0.5
        cells = [
            (f"{held.mean():.1%} ± {of_band:.1f}", least <= held.mean() <= most),
            (f"{np.median(widths):.2f}", True),
            (f"{bias:+.1%} ± {of_bias:.1f}", world != INDEPENDENT or abs(bias) <= 0.05),
            (f"{holds_growth.mean():.1%}", True),
        ]
        rows.append([world.name, f"{len(studies):,}", f"{1 - len(held) / len(studies):.1%}"])
        rows[-1] += [text if met else f"{text} ✗" for text, met in cells]
        print("|", " | ".join(rows[-1]), "|", flush=True)
    return any(cell.endswith("✗") for row in rows for cell in row)
