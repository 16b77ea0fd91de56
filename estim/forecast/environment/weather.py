"""What makes one year differ from the next: a rainfall model, and years replayed at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import Scenario, Weather
from estim.inference.inputs import RATE_KINDS, lognormal
from estim.kernels import kernel
from estim.rainfall.model import Arma
from estim.rainfall.simulation import BURN_IN, Parameters, log_rain

RainModels = Sequence[tuple[Arma, float]]
VARIED = (*RATE_KINDS, "harvest")
BALANCED_RUNS = 16
_ONE_YEAR = np.ones(1)


class Shocks(NamedTuple):
    """The random numbers behind some runs of weather. Scenarios are compared on the same ones."""

    rain: Floats
    years: Floats
    droughts: Floats
    catastrophes: Floats
    seed: int
    known_scores: dict[tuple[int, int], Floats]
    antithetic: bool = False

    @classmethod
    def drawn(cls, runs: int, steps: int, rng: np.random.Generator) -> "Shocks":
        rain = rng.standard_normal((runs, BURN_IN + steps))
        years, droughts, catastrophes = rng.random((3, runs, steps))
        return cls(rain, years, droughts, catastrophes, int(years[0, 0] * 2**53), {})

    @classmethod
    def balanced(cls, sets: int, steps: int, rng: np.random.Generator) -> "Shocks":
        """Independent sets of `BALANCED_RUNS` runs each, within which luck nearly cancels.

        Any one run is distributed as if it were `drawn`. But the normal numbers come in pairs of
        opposite sign (antithetic variates), and in each step the uniform numbers of a set are
        evenly spaced from a random start (systematic sampling).
        """
        runs = sets * BALANCED_RUNS
        rain = _normals((runs, BURN_IN + steps), rng, antithetic=True)
        spaced = rng.random((3, sets, 1, steps)) + np.arange(BALANCED_RUNS)[:, None] / BALANCED_RUNS
        years, droughts, catastrophes = (spaced - (spaced >= 1)).reshape(3, runs, steps)
        return cls(rain, years, droughts, catastrophes, int(years[0, 0] * 2**53), {}, True)

    def scores(self) -> Floats:
        """Normal scores by run, step and each of `VARIED`, made only when they are needed."""
        rng = np.random.default_rng([self.seed, 0])
        return _normals((*self.years.shape, len(VARIED)), rng, self.antithetic)

    def year_scores(self, stream: int, series: int) -> Floats:
        """Normal scores by run and step. Many series have an SD of 0, and are never drawn."""
        if (stream, series) not in self.known_scores:
            rng = np.random.default_rng([self.seed, stream, series])
            self.known_scores[stream, series] = _normals(self.years.shape, rng, self.antithetic)
        return self.known_scores[stream, series]


def _normals(shape: tuple[int, ...], rng: np.random.Generator, antithetic: bool) -> Floats:
    if not antithetic:
        return rng.standard_normal(shape)
    half = rng.standard_normal((shape[0] // 2, *shape[1:]))
    return np.stack([half, -half], axis=1).reshape(shape)


class Climate(NamedTuple):
    """The parameters of an environment, by draw: those of rain, and the chance of each year."""

    rain: Parameters | None
    chances: Floats

    def take(self, draws: Ints) -> "Climate":
        draws = draws % len(self.chances)
        return Climate(self.rain and self.rain.take(draws), self.chances[draws])


@dataclass(frozen=True, eq=False)
class Environment:
    """`chances` are the long-run shares of the years that are replayed, and `chain` the chance of
    each after each, if they are not independent. `sampled` says that they are only some years
    out of many, so that their shares are uncertain. `rate_cvs` and `harvest_cv` are those of
    `VARIED`, and `year_series` counts the series of random year effects, and `independent_series`
    those of fitted births and typed rates, which vary by themselves.

    `fitted_rain` is the range of rain that the models saw, if any uses rain. `rain_is_limited`
    says that simulated rain is held within it."""

    rain: RainModels
    chances: Floats
    chain: Floats | None = None
    sampled: bool = False
    rate_cvs: tuple[float, ...] = (0.0, 0.0, 0.0)
    harvest_cv: float = 0.0
    year_series: int = 0
    independent_series: int = 0
    fitted_rain: tuple[float, float] | None = None
    rain_is_limited: bool = False

    @classmethod
    def constant(cls) -> "Environment":
        return cls((), _ONE_YEAR)

    @property
    def varies(self) -> bool:
        at_random = self.rain or self.year_series or self.independent_series or any(self.rate_cvs)
        return bool(at_random) or len(self.chances) > 1

    @property
    def stationary(self) -> bool:
        return not any(model.differenced for model, _ in self.rain)

    @property
    def rain_never_varied(self) -> bool:
        """Whether the study saw one amount of rain only, so that its effect has no estimate."""
        return self.fitted_rain is not None and self.fitted_rain[0] == self.fitted_rain[1]

    def is_extrapolated(self, mm: Floats) -> Bools:
        """Whether each amount of rain lies beyond those that the models saw."""
        least, most = self.fitted_rain or (0, np.inf)
        return (mm < least) | (mm > most)

    def point(self) -> Climate:
        return Climate(self.rain[0][0].point() if self.rain else None, self.chances[None])

    def draws(self, count: int, rng: np.random.Generator) -> Climate:
        """Each draw picks a rainfall model by its weight. The shares of sampled years get Rubin's
        (1981) Bayesian bootstrap."""
        rain = None
        if self.rain:
            counts = rng.multinomial(count, [weight for _, weight in self.rain])
            shares = zip(self.rain, counts, strict=True)
            parts = [model.draws(share, rng) for (model, _), share in shares if share]
            rain = Parameters.joined(parts).take(rng.permutation(count))
        if self.sampled:
            return Climate(rain, rng.dirichlet(np.ones(len(self.chances)), count))
        return Climate(rain, np.tile(self.chances, (count, 1)))

    def weather(
        self, climate: Climate, shocks: Shocks, scenario: Scenario, start: int | None = None
    ) -> Weather:
        """With a `start` year, rain goes on from the record; without, from the stationary state."""
        years = np.zeros((1, shocks.years.shape[1]), dtype=np.int64)
        if len(self.chances) > 1:
            chain = np.zeros((0, 0)) if self.chain is None else self.chain.cumsum(axis=1)
            years = _pick_years(climate.chances.cumsum(axis=1), chain, shocks.years)
        rain = None
        if climate.rain:
            rain = np.exp(self._log_rain(climate.rain, shocks, scenario, start))
        cvs = self.rate_cvs
        factors = lognormal(cvs, shocks.scores()[..., :-1]) if any(cvs) else None
        return self.with_years(Weather(years, rain, factors), shocks)

    def with_years(self, weather: Weather, shocks: Shocks) -> Weather:
        """The weather with the good and bad years of these shocks. The first of the year scores is
        the one that all series share."""
        linked, independent = self.year_series, self.independent_series
        return weather._replace(
            year_scores=partial(shocks.year_scores, 1) if linked else None,
            independent_scores=partial(shocks.year_scores, 2) if independent else None,
        )

    def _log_rain(
        self, parameters: Parameters, shocks: Shocks, scenario: Scenario, start: int | None
    ) -> Floats:
        observed = None if start is None else self.rain[0][0].observed
        if not scenario.changes_rain:
            return log_rain(parameters, shocks.rain, observed, start or 0)
        if (phi := scenario.autocorrelation) is not None:
            ar = np.full((len(parameters.mean), 1), phi)
            variance = parameters.total_variance * (1 - phi**2)
            parameters = Parameters(parameters.mean, variance, ar, np.zeros((len(ar), 0)))
        # A scenario leaves the recorded years as they were.
        ahead = np.arange(shocks.rain.shape[1]) - BURN_IN + 1
        future = np.ones(len(ahead), dtype=bool)
        if observed is not None and start is not None:
            ahead = ahead - max(observed.years[-1] - start + 1, 0)
            future = ahead > 0
        normals = shocks.rain * np.where(future, np.sqrt(scenario.variance_factor), 1)
        dry = np.pad(shocks.droughts < scenario.drought_chance, [(0, 0), (BURN_IN, 0)])
        change = np.log(scenario.mean_factor) + np.log1p(scenario.trend) * ahead.clip(min=0)
        change = change + dry * np.log(scenario.drought_factor)
        return log_rain(parameters, normals, observed, start or 0) + future * change


@kernel
def _pick_years(cumulative: Floats, chain: Floats, uniform: Floats) -> Ints:
    """Sample years by inverting their cumulative chances, or those after the year before."""
    years = np.zeros((max(len(cumulative), len(uniform)), uniform.shape[1]), dtype=np.int64)
    for run in range(len(years)):
        row = cumulative[run % len(cumulative)]
        for t in range(years.shape[1]):
            year, aim = 0, uniform[run % len(uniform), t] * row[-1]
            for edge in row[:-1]:
                year += edge <= aim
            years[run, t] = year
            if len(chain):
                row = chain[year]
    return years
