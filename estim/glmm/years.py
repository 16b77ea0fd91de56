"""Good and bad years: the prior of their effects, their covariance, and draws of them.

A *series* is one sequence of effects, with one for each year, on the scale of a linear predictor.
Series k has the effect

    u[t, k] = sd[k] * (shared[k] * z[t] + sqrt(1 − shared[k]²) * e[t, k])

in year t, where the *scores* z and e are independent and standard normal. The factor z is common to
all series, so two of them have the correlation shared[k] * shared[l]. Years are independent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estim.arrays import Floats, Ints

# Fewer years than this say almost nothing about the variance between them.
FEWEST_YEARS = 6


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

    def grid(self) -> tuple[Floats, Floats]:
        """The middles of 40 cells up to twice the scale, finer near 0, and the chance of each."""
        edges = np.linspace(0, 2**0.5, 41) ** 2
        middles = (edges[1:] + edges[:-1]) / 2
        chances = np.diff(edges) * (1 + middles**2) ** -((self.DEGREES + 1) / 2)
        return middles * self.scale, chances / chances.sum()


@dataclass(frozen=True)
class SpikeAndSlab:
    """The prior of an SD that is 0 with the `chance_of_none`, and otherwise has the density
    sd² (1 + sd²)^−3.5, whose median is 0.8. That vanishes at 0 (Johnson and Rossell 2010), so data
    can tell the two apart in few years. A series that is `correlated` may follow the common factor.
    """

    chance_of_none: float
    correlated: bool
    # Apart from 0, the SDs of the grid rise by this ratio to 3.
    RATIO = 1.25
    SDS = np.append(0, 3 / RATIO ** np.arange(20, -1, -1))
    # Products of two of these are spread almost evenly over the correlations from −1 to 1.
    SHARED = np.array([-0.97, -0.8, -0.45, 0.45, 0.8, 0.97])

    def grid(self, with_factor: bool) -> tuple[Ints, Floats, Floats]:
        """For each cell: the position of its SD in `SDS`, its correlation with the common factor,
        and its chance. The first cell has an SD of 0."""
        shared = self.SHARED if with_factor else np.zeros(1)
        position = np.append(0, np.arange(1, len(self.SDS)).repeat(len(shared)))
        sds = self.SDS[position]
        chances = sds**3 * (1 + sds**2) ** -3.5  # A cell's width is in proportion to its SD.
        chances *= (1 - self.chance_of_none) / chances.sum()
        chances[0] = self.chance_of_none
        return position, np.append(0, np.tile(shared, len(self.SDS) - 1)), chances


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

    @property
    def year_count(self) -> int:
        return int(self.year.max(initial=-1)) + 1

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

    def covariance(self, sds: Floats, shared: Floats) -> Floats:
        """That of the effects, of shape (effects, effects), given each series' SD and its
        correlation with the common factor."""
        correlation = np.outer(shared, shared) + np.diag(1 - shared**2)
        within_year = correlation * np.outer(sds, sds)
        same_year = self.year[:, None] == self.year
        return within_year[np.ix_(self.series, self.series)] * same_year

    def simulate(
        self, sds: Floats, rng: np.random.Generator, shared: Floats | None = None
    ) -> Floats:
        """A new value of each effect. Without `shared`, the series are independent."""
        if shared is None:
            return rng.normal(0, sds[self.series])
        common = rng.normal(size=self.year_count)[self.year]
        own = rng.normal(size=len(self.effects))
        with_common, with_own = _score_slopes(sds, shared)
        return with_common[self.series] * common + with_own[self.series] * own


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
        By row, year and series: the effects of the years of the study.
    loadings
        By series and outcome: how far an effect of 1 moves that outcome's linear predictor.
    first_score
        Among the scores of a future year, the common factor's is number 0, and these series' own
        begin at this number.
    """

    sds: Floats
    shared: Floats
    effects: Floats
    loadings: Floats
    rows: Ints
    first_score: int = 1

    @classmethod
    def of(
        cls, sds: Floats, shared: Floats, effects: Floats, loadings: Floats | None = None
    ) -> "YearDraws":
        """One draw for each row. Without `loadings`, each series moves an outcome of its own."""
        if loadings is None:
            loadings = np.eye(sds.shape[1])
        return cls(sds, shared, effects, loadings, np.arange(len(sds)))

    @property
    def scores(self) -> list[int]:
        """The numbers of the scores that a future year needs."""
        return [0, *range(self.first_score, self.first_score + len(self.loadings))]

    def take(self, draws: Ints) -> "YearDraws":
        return replace(self, rows=self.rows[draws])

    def median(self) -> "YearDraws":
        """A single draw, with the median of every number."""
        parts = self.sds, self.shared, self.effects
        sds, shared, effects = (np.median(part[self.rows], axis=0)[None] for part in parts)
        return replace(self, sds=sds, shared=shared, effects=effects, rows=np.arange(1))

    def of_series(self, first: int, loadings: Floats) -> "YearDraws":
        """The series from `first` on that have these `loadings` on the outcomes of one rate."""
        part = slice(first, first + len(loadings))
        sds, shared, effects = self.sds[:, part], self.shared[:, part], self.effects[..., part]
        return YearDraws(sds, shared, effects, loadings, self.rows, self.first_score + first)

    def on_outcomes(self, outcomes: Ints) -> "YearDraws":
        """The same effects, for some of the outcomes or for copies of them."""
        return replace(self, loadings=self.loadings[:, outcomes])

    def in_study_years(self, draws: Ints | slice) -> Floats:
        """By draw, year and outcome: the shift of the linear predictor."""
        return self.effects[self.rows[draws]] @ self.loadings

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


def _score_slopes(sds: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """How far each series' effect moves with the common score z, and with its own score e."""
    return sds * shared, sds * np.sqrt(1 - shared**2)
