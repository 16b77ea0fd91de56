"""Simulated studies in worlds with good and bad years, analysed as a user would analyse them."""

import warnings
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, logit

import estim
from estim.forecast.growth.long_run import long_run
from estim.inference.estimates import quantity
from estim.recapture.simulate import simulate_histories

CYCLE = estim.LifeCycle(
    moves={"young": ["subadult"], "subadult": ["subadult", "adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 0.45}],
)
SURVIVAL, MOVES = np.array([0.6, 0.75, 0.85]), np.array([[0, 1, 0], [0, 0.6, 0.4], [0, 0, 1]])
FORMULAS = ["~ state", "~ state + rain", "~ state + lag(rain)"]
ANIMALS, RECRUITS, HORIZON, RECORD = np.array([35, 40, 75]), 35, 20, 40
FIGURES = ("λ", "log λs", "size", "λ without", "log λs without")


def autoregressive(coefficient, shocks):
    """Along the first axis, with a variance of 1 from the start."""
    scaled = np.concatenate([shocks[:1], shocks[1:] * (1 - coefficient**2) ** 0.5])
    return lfilter([1], [1, -coefficient], scaled, axis=0)


def matrices(survival):
    matrix = (survival[..., None] * MOVES).swapaxes(-1, -2)
    matrix[..., 0, 2] += 0.45
    return matrix


class World(NamedTuple):
    """Logit survival has year effects with this `sd`, and changes by `rain_effect` for one SD of
    the year before's rain. A `twist` is something that the forecast's model does not assume."""

    years: int
    sd: float
    rain_effect: float
    twist: str = ""

    def weather(self, shape, rng):
        """By year: the rain of Lawler et al. (2009), and the year effect of each stage."""
        rain = np.exp(6.419 + 0.3395 * autoregressive(0.208, rng.standard_normal(shape)))
        scores = rng.standard_normal(shape)
        if self.twist == "runs of bad years":
            scores = autoregressive(0.5, scores)
        if self.twist == "rare disasters":
            scores = 0.6 * scores - 0.8 * ((rng.random(shape) < 0.1) - 0.1) / 0.3
        stages = [2, 1, 0] if self.twist == "young vary most" else [1, 1, 1]
        return rain, self.sd * scores[..., None] * stages

    def survival(self, rain, effects):
        return expit(logit(SURVIVAL) + self.rain_effect * (rain[..., None] - 650) / 227 + effects)

    def simulate(self, rng):
        """The histories, the record of rain, and the animals that a true future ends with."""
        rain, effects = self.weather((RECORD + self.years + HORIZON,), rng)
        survival = self.survival(rain[RECORD - 1 : -1], effects[RECORD:])
        marked = np.vstack([ANIMALS, np.tile([RECRUITS, 0, 0], (self.years - 1, 1))])
        varied = self.twist == "resighting varies"
        histories = simulate_histories(
            CYCLE.stages,
            marked=marked,
            survival=survival[: self.years - 1],
            transition=MOVES,
            resighting=expit(logit(0.7) + varied * 0.6 * rng.standard_normal((self.years - 1, 1))),
            first_occasion=2001,
            seed=int(rng.integers(1 << 62)),
        )
        animals = ANIMALS
        for chances in survival[self.years - 1 :][:HORIZON]:
            young, subadults, adults = rng.binomial(animals, chances)
            matured, born = rng.binomial(subadults, MOVES[1, 2]), rng.poisson(0.45 * animals[2])
            animals = np.array([born, young + subadults - matured, adults + matured])
        years = np.arange(2001 - RECORD, 2001 + self.years)
        return (
            histories,
            estim.read_rainfall(pd.DataFrame({"year": years, "rain_mm": rain[: len(years)]})),
            animals.sum(),
        )

    def true_lambda(self, rain):
        """That of the mean rates at this much rain."""
        survival = self.survival(np.array(rain), _long_run(self._replace(years=0))[1]).mean(axis=0)
        return np.linalg.eigvals(matrices(survival)).real.max()

    def true_log_stochastic_lambda(self):
        return _long_run(self._replace(years=0))[0]


@cache
def _long_run(world):
    """log λs from two million years, and 500 year effects that are spread evenly over theirs."""
    rain, effects = world.weather((2100, 1000), np.random.default_rng(0))
    animals, logs = np.ones((1000, 3, 1)), []
    for survival in world.survival(rain, effects):
        animals = matrices(survival) @ animals
        logs.append(np.log(total := animals.sum(axis=1, keepdims=True)))
        animals /= total
    return np.mean(logs[100:]), np.quantile(
        effects.reshape(-1, 3), (np.arange(500) + 0.5) / 500, axis=0
    )


WORLDS = [World(*world) for world in product((5, 10, 17), (0, 0.3, 0.6), (0, 0.3))]
TWISTS = ("resighting varies", "young vary most", "rare disasters", "runs of bad years")
TWISTED = [World(10, 0.4, 0, twist) for twist in TWISTS]


def growth(forecast):
    """The estimate and limits of λ and of log λs, the latter from shorter runs than by default."""
    run = long_run(forecast.simulator, 100, 500, 1000)
    figures = (forecast.lambda_, quantity(run.growth, run.growth_draws))
    return [(figure.estimate, figure.low, figure.high) for figure in figures]


def analyse(world, number):
    """By figure: the truth, the estimate and the limits, with NaN for a failure. A last row says
    whether an effect of rain is claimed. Every tenth study is also forecast without year
    effects."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng = np.random.default_rng([(WORLDS + TWISTED).index(world), number])
    histories, rain, future = world.simulate(rng)
    truths = world.true_lambda(rain.mm[RECORD:].mean()), world.true_log_stochastic_lambda()
    figures = np.full((len(FIGURES) + 1, 4), np.nan)
    figures[:-1, 0] = [*truths, future, *truths]
    options = {"draws": 1000, "run_length": 1000, "seed": number, "workers": 1}
    try:
        models = estim.fit_models(
            histories,
            life_cycle=CYCLE,
            rainfall=rain,
            survival=FORMULAS,
            goodness_of_fit=False,
            workers=1,
        )
        options["rainfall"] = estim.fit_arma(rain, orders=[[1, 0, 0]])
        figures[-1] = models.covariate_tests["supported"].any()
        forecast = estim.project(models, **options)
        figures[:2, 1:] = growth(forecast)
        sizes = forecast.risk(
            dict(zip(CYCLE.stages, ANIMALS.tolist(), strict=True)), years=HORIZON, runs=1000
        ).table
        figures[2, 1:] = sizes[["median", "low", "high"]].iloc[-1]
        if number % 10 == 0:
            figures[3:5, 1:] = growth(estim.project(models, year_effects="none", **options))
    except estim.InputError:
        pass
    return figures


@cache
def tasks(studies):
    """Every world and study number. The twisted worlds get three studies in ten."""
    return [
        (world, number)
        for number in range(studies)
        for world in WORLDS + (TWISTED if number % 10 < 3 else [])
    ]


def run(studies, task):
    return analyse(*tasks(studies)[task])


def report(every, results):
    """Print a row for each world, with a star on each figure that misses its target. Returns
    whether any does. The twisted worlds have no targets."""
    print(
        "| years | SD | rain | studies | failed | λ | log λs | size | rain claimed | width | "
        "without |"
    )
    rows = []
    for world in WORLDS + TWISTED:
        truth, estimate, low, high = results[[world == task[0] for task in every]].T
        done = np.isfinite(estimate)
        covered = np.ma.array((low <= truth) & (truth <= high), mask=~done).mean(axis=1)
        paired = done[:-1].all(axis=0)
        widths = np.median(((high - low)[:2] / (high - low)[3:5])[:, paired], axis=1)
        claimed = np.nanmean(truth[-1])
        least, most = (0.93, 0.98) if world.years >= 10 else (0.9, 1)
        cells = {
            "λ": (f"{covered[0]:.1%}", least <= covered[0] <= most),
            "log λs": (f"{covered[1]:.1%}", least <= covered[1] <= most),
            "size": (f"{covered[2]:.1%}", 0.92 <= covered[2] <= 0.98),
            "rain": (f"{claimed:.1%}", world.rain_effect or claimed <= 0.07),
            "width": (f"{widths.max():.2f}", world.sd or world.years < 15 or widths.max() <= 1.3),
        }
        figures = [text if met or world.twist else f"{text} *" for text, met in cells.values()]
        labels = (world.years, world.sd, world.twist or world.rain_effect, f"{len(done[0]):,}")
        rows.append(
            [*labels, f"{1 - done[:3].all(axis=0).mean():.1%}", *figures, f"{covered[4]:.0%}"]
        )
        print("|", " | ".join(map(str, rows[-1])), "|", flush=True)
    return any(str(cell).endswith("*") for row in rows for cell in row)
