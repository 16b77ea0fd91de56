"""What makes one year differ from the next: a rainfall model, and years replayed at random."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import RainOutlook, Weather
from estim.forecast.environment.shocks import Shocks
from estim.glmm.years import CommonYears
from estim.kernels import kernel
from estim.messages import InputError
from estim.rainfall.model import Arma
from estim.rainfall.simulation import BURN_IN, Parameters, log_rain

RainModels = Sequence[tuple[Arma, float]]
OnRain = Callable[[RainOutlook, Shocks], RainOutlook]
_ONE_YEAR = np.ones(1)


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
    out of many, so that their shares are uncertain. `year_series` counts the series of random year
    effects, and `independent_series` those of fitted births and typed rates, which vary by
    themselves. `common_years` are what the random year effects of all rates have in common.

    `fitted_rain` is the range of rain that the models saw, if any uses rain. `rain_is_limited`
    says that simulated rain is held within it. `fitted_density` is the range of the counts, if any
    model uses them, and `density_lags` are the steps after which they act. Growth that `wanders`,
    as a trend in counts does, has no long run."""

    rain: RainModels
    chances: Floats
    chain: Floats | None = None
    sampled: bool = False
    year_series: int = 0
    independent_series: int = 0
    common_years: CommonYears | None = None
    fitted_rain: tuple[float, float] | None = None
    rain_is_limited: bool = False
    fitted_density: tuple[float, float] | None = None
    density_lags: tuple[int, ...] = ()
    wanders: bool = False

    @classmethod
    def constant(cls) -> "Environment":
        return cls((), _ONE_YEAR)

    @property
    def varies(self) -> bool:
        at_random = self.rain or self.year_series or self.independent_series
        return bool(at_random) or len(self.chances) > 1

    @property
    def stationary(self) -> bool:
        return not (self.wanders or any(model.differenced for model, _ in self.rain))

    @property
    def rain_never_varied(self) -> bool:
        """Whether the study saw one amount of rain only, so that its effect has no estimate."""
        return self.fitted_rain is not None and self.fitted_rain[0] == self.fitted_rain[1]

    def with_density(self, fitted: tuple[float, float], lag: int) -> "Environment":
        """The same, with one more rate that follows the counts."""
        least, most = self.fitted_density or fitted
        lags = tuple(sorted({*self.density_lags, lag}))
        joint = min(least, fitted[0]), max(most, fitted[1])
        return replace(self, fitted_density=joint, density_lags=lags)

    def serving(self, other: "Environment") -> "Environment":
        """The same, with whatever years, rain and counts only the `other` of the same fits has."""
        environment = replace(self, year_series=max(self.year_series, other.year_series))
        if len(other.chances) > len(self.chances):
            environment = replace(environment, chances=other.chances, sampled=other.sampled)
        if other.fitted_rain and not self.fitted_rain:
            environment = replace(environment, rain=other.rain, fitted_rain=other.fitted_rain)
        if other.fitted_density:
            for lag in other.density_lags:
                environment = environment.with_density(other.fitted_density, lag)
        return environment

    def need_rain(self, subject: str) -> None:
        """Refuse what `subject` names, unless some rate follows simulated rain."""
        if self.fitted_rain is None:
            raise InputError(
                f"{subject}: no model that carries weight uses rain. Add a formula with it."
            )
        if not self.rain:
            raise InputError(f"{subject}: there is no rainfall model. Give one as rainfall.")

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
        self, climate: Climate, shocks: Shocks, on_rain: OnRain, start: int | None = None
    ) -> Weather:
        """With a `start` year, rain goes on from the record; without, from the stationary state."""
        years = np.zeros((1, shocks.years.shape[1]), dtype=np.int64)
        if len(self.chances) > 1:
            chain = np.zeros((0, 0)) if self.chain is None else self.chain.cumsum(axis=1)
            years = _pick_years(climate.chances.cumsum(axis=1), chain, shocks.years)
        rain = None
        if climate.rain:
            rain = np.exp(self._log_rain(climate.rain, shocks, on_rain, start))
        return self.with_years(Weather(years, rain, shocks, start=start), shocks)

    def with_years(self, weather: Weather, shocks: Shocks) -> Weather:
        """The weather with the good and bad years of these shocks. The first of the year scores is
        the one that all series share."""
        linked, independent = self.year_series, self.independent_series
        return weather._replace(
            year_scores=partial(shocks.year_scores, 1) if linked else None,
            independent_scores=partial(shocks.year_scores, 2) if independent else None,
        )

    def _log_rain(
        self, model: Parameters, shocks: Shocks, on_rain: OnRain, start: int | None
    ) -> Floats:
        observed = None if start is None else self.rain[0][0].observed
        ahead = np.arange(shocks.rain.shape[1]) - BURN_IN + 1
        is_future = np.ones(len(ahead), dtype=bool)
        if observed is not None and start is not None:
            ahead = ahead - max(observed.years[-1] - start + 1, 0)
            is_future = ahead > 0
        outlook = on_rain(
            RainOutlook(model, shocks.rain, 0.0, is_future, ahead.clip(min=0)), shocks
        )
        simulated = log_rain(outlook.model, outlook.normals, observed, start or 0)
        if outlook.given is not None:
            simulated = np.where(np.isnan(outlook.given), simulated, outlook.given)
        return simulated + outlook.log_shift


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
