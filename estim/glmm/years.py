"""Good and bad years: the prior of their effects, their covariance, and draws of them.

A *series* is one sequence of effects, with one for each year, on the scale of a linear predictor.
Series k has the effect

    u[t, k] = sd[k] * (shared[k] * z[t] + sqrt(1 − shared[k]²) * e[t, k])

in year t, where the *scores* z and e are standard normal and independent of each other. The factor
z is common to all series, so two of them have the correlation shared[k] * shared[l]. Years come in
runs: every score is an AR(1) process, and all have the same *autocorrelation* φ. So effects that
are d years apart have φ^d times the covariance that they would have within a year.

Maximum likelihood takes the correlations and φ as 0. Forecasts from fits estimate them with the
sampler of `posterior`, and the PyMC models with `bayes.years`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints

# Fewer years than this say almost nothing about the variance between them.
FEWEST_YEARS = 6
# The SDs that a sampler tries. Apart from 0, they rise by one ratio to 3.
SD_RATIO = 1.25
SDS = np.append(0, 3 / SD_RATIO ** np.arange(20, -1, -1))
# The correlations with the common factor that it tries. Products of two of them are spread almost
# evenly over the correlations from −1 to 1.
SHARED = np.array([-0.97, -0.8, -0.45, 0.45, 0.8, 0.97])


@dataclass(frozen=True)
class TruncatedNormal:
    """The prior of a number that is normal, but lies within ± the `limit`."""

    mean: float
    sd: float
    limit: float
    CELLS = 12

    @property
    def cell_width(self) -> float:
        return 2 * self.limit / self.CELLS

    def grid(self) -> tuple[Floats, Floats]:
        """The middles of equal cells, and the chance of each."""
        middles = (np.arange(self.CELLS) + 0.5) * self.cell_width - self.limit
        chances = np.exp(-(((middles - self.mean) / self.sd) ** 2) / 2)
        return middles, chances / chances.sum()


# The prior of φ: what ten real series predict for a new one (docs/methods.md).
AUTOCORRELATION = TruncatedNormal(mean=0.15, sd=0.5, limit=0.9)


@dataclass(frozen=True)
class HalfNormal:
    """The prior of an SD that is the size of a normal number with the SD `scale`."""

    scale: float


@dataclass(frozen=True)
class HalfT:
    """The prior of an SD with the density (1 + (sd / scale)²)^−3, which is a half-t on 5 degrees
    of freedom (Gelman 2006). Its median is 0.33 times the `scale`."""

    scale: float
    DEGREES = 5
    follows_environment = True

    def chances(self) -> Floats:
        """The chance of each of `SDS`, up to twice the scale. The first is that of all below it."""
        widths = np.diff(SDS[1:] * SD_RATIO**0.5, prepend=[0, SDS[1] / SD_RATIO**0.5])
        chances = np.where(2 * self.scale >= SDS, widths * self._density(SDS / self.scale), 0)
        return chances / chances.sum()

    def grid(self) -> tuple[Floats, Floats]:
        """The middles of 40 cells up to twice the scale, finer near 0, and the chance of each."""
        edges = np.linspace(0, 2**0.5, 41) ** 2
        middles = (edges[1:] + edges[:-1]) / 2
        chances = np.diff(edges) * self._density(middles)
        return middles * self.scale, chances / chances.sum()

    def _density(self, scaled: Floats) -> Floats:
        return (1 + scaled**2) ** -((self.DEGREES + 1) / 2)


@dataclass(frozen=True)
class SpikeAndSlab:
    """The prior of an SD that is 0 with the `chance_of_none`. Otherwise x = sd / `scale` has the
    density x² (1 + x²)^−3.5, whose median is 0.8. That vanishes at 0 (Johnson and Rossell 2010), so
    data can tell the two apart in few years. A series that `follows_environment`, as a vital rate
    does and resighting does not, has the common factor and the autocorrelation.
    """

    chance_of_none: float
    scale: float
    follows_environment: bool

    def chances(self) -> Floats:
        """The chance of each of `SDS`."""
        scaled = SDS / self.scale
        chances = scaled**3 * (1 + scaled**2) ** -3.5  # A cell's width is in proportion to its SD.
        chances *= (1 - self.chance_of_none) / chances.sum()
        chances[0] = self.chance_of_none
        return chances


SdPrior = HalfNormal | HalfT | SpikeAndSlab


@dataclass(frozen=True, eq=False)
class YearProcess:
    """The year effects among the `size` coefficients of a likelihood, and their distribution.

    Attributes
    ----------
    effects, series, year
        For each effect: its position among the coefficients, and the numbers of its series and of
        its year. A series need not have every year. Whatever is "by effect" is in this order.
    priors
        That of each series' SD. Maximum likelihood needs none.
    """

    size: int
    effects: Ints
    series: Ints
    year: Ints
    priors: tuple[SdPrior, ...] = ()

    @cached_property
    def fixed(self) -> Ints:
        """The positions of the coefficients that are not year effects."""
        return np.delete(np.arange(self.size), self.effects)

    @property
    def series_count(self) -> int:
        return int(self.series.max(initial=-1)) + 1

    def series_by_series(self, priors: tuple[SdPrior, ...]) -> "YearProcess":
        """The same effects with these priors, in the order of their series and then their years."""
        order = np.lexsort((self.year, self.series))
        return YearProcess(
            self.size, self.effects[order], self.series[order], self.year[order], priors
        )

    def point(self, fixed: Floats, effects: Floats | float = 0.0) -> Floats:
        """All the coefficients, from the fixed ones and the effects, with any leading axes."""
        point = np.zeros((*fixed.shape[:-1], self.size))
        point[..., self.fixed] = fixed
        point[..., self.effects] = effects
        return point

    def precision(self, variances: Floats) -> Floats:
        """By coefficient, 1 over its variance, given that of each series. It is 0 for a fixed
        coefficient, and for an effect that has no variance and so must be held at 0."""
        precision = np.zeros(self.size)
        precision[self.effects] = 1 / np.where(variances > 0, variances, np.inf)[self.series]
        return precision

    def simulate(self, sds: Floats, rng: np.random.Generator) -> Floats:
        """A new value of each effect, as maximum likelihood takes them: all independent."""
        return rng.normal(0, sds[self.series])


def correlations_of_years(autocorrelation: Floats | float, years: int) -> Floats:
    """The correlations of a score among consecutive years, shaped (..., year, year)."""
    apart = np.abs(np.arange(years)[:, None] - np.arange(years))
    return np.asarray(autocorrelation)[..., None, None] ** apart


def weights_of_mean(autocorrelation: Floats, years: int) -> Floats:
    """The weight of each year in their mean by generalised least squares, shaped (..., year). The
    weights sum to the number of independent years that would tell as much about that mean."""
    phi = autocorrelation[..., None]
    neighbours = np.full(years, 2)
    neighbours[0] -= 1
    neighbours[-1] -= 1
    return (1 + phi - neighbours * phi) / (1 + phi)


class Memory(NamedTuple):
    """How the scores of a future follow from independent standard normal numbers ε. They are

        means + spread * ε                                       in its first year, and then
        autocorrelation * (the year before) + sqrt(1 − autocorrelation²) * ε.

    All are by draw, and the `means` also by score.
    """

    autocorrelation: Floats
    spread: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class YearDraws:
    """Draws of some series of year effects, and how they move the outcomes of one rate.

    Many draws can share one stored row: `rows` gives the row of each draw. The methods take the
    numbers of draws.

    Attributes
    ----------
    sds, shared
        By row and series: the SD, and the correlation with the common factor.
    effects
        By row, year and series: the effects of consecutive years, which span the study.
    autocorrelation, factor
        By row, φ; and by row and year, the common factor z.
    loadings
        By series and outcome: how far an effect of 1 moves that outcome's linear predictor.
    first_score
        Among the scores of a future year, the common factor's is number 0, and these series' own
        begin at this number.
    first_year, studied
        The calendar year of the first effects, if there is one, and the positions of the years in
        which the rate was studied.
    """

    sds: Floats
    shared: Floats
    effects: Floats
    autocorrelation: Floats
    factor: Floats
    loadings: Floats
    rows: Ints
    first_score: int = 1
    first_year: int | None = None
    studied: Ints | slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(
        cls,
        sds: Floats,
        shared: Floats,
        effects: Floats,
        loadings: Floats | None = None,
        autocorrelation: Floats | None = None,
        factor: Floats | None = None,
    ) -> "YearDraws":
        """One draw for each row. Without `loadings`, each series moves an outcome of its own, and
        without an `autocorrelation` the years are independent."""
        if loadings is None:
            loadings = np.eye(sds.shape[1])
        if autocorrelation is None:
            autocorrelation = np.zeros(len(sds))
        if factor is None:
            factor = np.zeros(effects.shape[:2])
        return cls(sds, shared, effects, autocorrelation, factor, loadings, np.arange(len(sds)))

    @property
    def scores(self) -> list[int]:
        """The numbers of the scores that a future year needs."""
        return [0, *range(self.first_score, self.first_score + len(self.loadings))]

    def take(self, draws: Ints) -> "YearDraws":
        return replace(self, rows=self.rows[draws])

    def median(self) -> "YearDraws":
        """A single draw, with the median of every number."""
        names = ("sds", "shared", "effects", "autocorrelation", "factor")
        medians: dict[str, Any] = {}
        for name in names:
            medians[name] = np.median(getattr(self, name)[self.rows], axis=0)[None]
        return replace(self, rows=np.arange(1), **medians)

    def of_series(self, first: int, loadings: Floats) -> "YearDraws":
        """The series from `first` on that have these `loadings` on the outcomes of one rate."""
        part = slice(first, first + len(loadings))
        return replace(
            self,
            sds=self.sds[:, part],
            shared=self.shared[:, part],
            effects=self.effects[..., part],
            loadings=loadings,
            first_score=self.first_score + first,
        )

    def on_outcomes(self, outcomes: Ints) -> "YearDraws":
        """The same effects, for some of the outcomes or for copies of them."""
        return replace(self, loadings=self.loadings[:, outcomes])

    def in_study_years(self, draws: Ints | slice) -> Floats:
        """By draw, year and outcome: the shift of the linear predictor."""
        return self.effects[self.rows[draws]][:, self.studied] @ self.loadings

    def slopes(self, draws: Ints | slice) -> Floats:
        """By draw, score and outcome: how far each of the `scores` moves the linear predictor in a
        future year."""
        rows = self.rows[draws]
        with_common, with_own = _score_slopes(self.sds[rows], self.shared[rows])
        of_common = (with_common @ self.loadings)[:, None]
        return np.hstack([of_common, with_own[..., None] * self.loadings])

    def outcome_sds(self, draws: Ints | slice) -> Floats:
        """By draw and outcome: the SD of the linear predictor between years."""
        with_common, with_own = _score_slopes(self.sds, self.shared)
        variances = (with_common @ self.loadings) ** 2 + with_own**2 @ self.loadings**2
        return np.sqrt(variances)[self.rows[draws]]

    def outcome_shared(self, draws: Ints | slice) -> Floats:
        """By draw and outcome: the correlation with the common factor, or 0 if it does not vary."""
        with_common = self.slopes(draws)[:, 0]
        return with_common / np.maximum(self.outcome_sds(draws), 1e-300)

    def memory(self, draws: Ints | slice, start: int | None) -> Memory:
        """For a future whose first year is `start`. It goes on from the latest effects before that
        year, and if there are none it begins in the stationary state."""
        rows = self.rows[draws]
        autocorrelation, means = self.autocorrelation[rows], np.zeros((len(rows), len(self.scores)))
        if start is None or self.first_year is None or start <= self.first_year:
            return Memory(autocorrelation, np.ones(len(rows)), means)
        latest = min(start - self.first_year, self.effects.shape[1]) - 1
        kept = autocorrelation ** (start - self.first_year - latest)
        # All scores fade alike, so a series' own can stand for the whole of its effect.
        with_own = _score_slopes(self.sds[rows], self.shared[rows])[1]
        carried = kept[:, None] * self.effects[rows, latest]
        np.divide(carried, with_own, out=means[:, 1:], where=with_own > 0)
        return Memory(autocorrelation, np.sqrt(1 - kept**2), means)

    def simulate(self, row: int, rng: np.random.Generator) -> Floats:
        """New effects by year and series, with the SDs and correlations of one row.

        They are for a bootstrap, in which the mean of the new years becomes the error of a mean
        rate. In the row itself that error is minus the mean of its years. So the common factor gets
        that mean, and the error goes with those of other rates that were drawn with the row.
        """
        autocorrelation, (years, series) = self.autocorrelation[row], self.effects.shape[1:]
        root = np.linalg.cholesky(correlations_of_years(autocorrelation, years))
        scores = rng.standard_normal((1 + series, years)) @ root.T
        # The mean by generalised least squares is independent of the departures from it.
        weights = weights_of_mean(autocorrelation, years)
        factor = scores[0] - np.average(scores[0] + self.factor[row], weights=weights)
        with_common, with_own = _score_slopes(self.sds[row], self.shared[row])
        return with_common * factor[:, None] + with_own * scores[1:].T


class CommonYears(NamedTuple):
    """What the series of a forecast have in common, so that those of other data can join them. Each
    array has the point estimate first, and then a row for each draw of the forecast.

    Attributes
    ----------
    autocorrelation, factor, first_year
        φ; and by year from the `first_year` on, the common factor z.
    shared
        For each logit that varies, its correlation with z.
    joined
        If these were sampled beside one series of other data, the point estimate of that series'
        correlation with z. The years then span both.
    """

    autocorrelation: Floats
    factor: Floats
    shared: Floats
    first_year: int | None
    joined: float | None = None

    def with_draws(self, draws: Ints) -> "CommonYears":
        """The estimate and some of the draws. Numbers beyond the last draw go round again."""
        rows = np.append(0, 1 + draws % (len(self.factor) - 1))
        autocorrelation, factor, shared = (part[rows] for part in self[:3])
        return CommonYears(autocorrelation, factor, shared, self.first_year, self.joined)


def _score_slopes(sds: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """How far each series' effect moves with the common score z, and with its own score e."""
    return sds * shared, sds * np.sqrt(1 - shared**2)
