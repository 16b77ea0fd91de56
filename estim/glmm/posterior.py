"""The posterior of year effects and their SDs, with each SD on a grid.

`GridPosterior` has one SD, and makes Laplace's approximation afresh in each cell. `GibbsSampler`
has several correlated series, and so rests on one normal approximation to the likelihood. The
symbols are those of `years`.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from estim.arrays import Floats, Ints, signed_eigh
from estim.glmm.laplace import JointNormal, Laplace, Mode
from estim.glmm.years import HalfT, SpikeAndSlab, YearDraws, YearProcess

_CHAINS, _BURN_IN, _SWEEPS = 96, 8, 16


class GridPosterior:
    """The posterior of the first series' SD on the grid of its `HalfT` prior, or with that SD at 0
    if it does not `vary`. Given the SD, the point is normal about its joint mode (Rue et al. 2009).

    Attributes
    ----------
    deviance
        −2 log-likelihood, with the effects and their SD integrated out.
    sds, normals, chances
        By cell: the SD of each series, the distribution of the point, and the chance.
    """

    def __init__(self, laplace: Laplace, start: Mode, vary: bool) -> None:
        prior, fixed = laplace.process.priors[0], laplace.process.fixed
        assert isinstance(prior, HalfT)
        sds, prior_chances = prior.grid() if vary else (np.zeros(1), np.ones(1))
        modes, mode = [], start
        for sd in sds:
            mode = laplace.with_sd(mode, 0, float(sd))
            modes.append(mode)
        self.sds: Floats = np.sqrt([mode.variances for mode in modes])
        self.normals: list[JointNormal] = [laplace.normal(mode) for mode in modes]
        log_joint = np.log(prior_chances) - np.array([mode.deviance for mode in modes]) / 2
        self.deviance = -2 * float(logsumexp(log_joint))
        # Integrating over the fixed coefficients too keeps few years from understating the SD.
        covariances = np.array([each.covariance[np.ix_(fixed, fixed)] for each in self.normals])
        self.chances: Floats = softmax(log_joint + np.linalg.slogdet(covariances)[1] / 2)

    @property
    def median(self) -> int:
        """The cell with the median SD."""
        return int(np.searchsorted(self.chances.cumsum(), 0.5))

    def draws(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """By draw: the point, and the SD of each series."""
        cells = rng.choice(len(self.normals), count, p=self.chances)
        points = rng.standard_normal((count, len(self.normals[0].mean)))
        for cell in np.unique(cells):
            points[cells == cell] = self.normals[cell].at(points[cells == cell])
        return points, self.sds[cells]


class GibbsSampler:
    """The posterior of effects u whose log-likelihood is `score @ u − u @ information @ u / 2`.

    The `process` has `SpikeAndSlab` priors and every year in each series, and is ordered series by
    series. Given the other series and the common factor z, the effects of one series can be
    integrated out exactly. That makes a collapsed Gibbs sampler (Liu 1994), which mixes in a few
    sweeps, so many short chains run side by side.
    """

    def __init__(self, process: YearProcess, information: Floats, score: Floats) -> None:
        self.process, self.information, self.score = process, information, score
        self._priors = [prior for prior in process.priors if isinstance(prior, SpikeAndSlab)]
        assert len(self._priors) == process.series_count

    def rough_variances(self) -> Floats:
        """The posterior mean of each series' variance, with the others held at their means."""
        conditionals = self._conditionals(with_factor=False)
        effects, variances = np.zeros((1, len(self.score))), np.zeros(len(conditionals))
        for _ in range(4):
            for k, series in enumerate(conditionals):
                score = series.score_given(effects)
                chances = series.chances(score, np.zeros_like(score))
                effects[:, series.part] = (chances @ series.variances * score) @ series.vectors.T
                variances[k] = chances[0] @ series.sds**2
        return variances

    def sample(self) -> tuple[YearDraws, YearDraws]:
        """Draws from the posterior, and a point estimate as a single draw. The random numbers are
        always the same, so that it needs no seed."""
        rng, count, years = np.random.default_rng(0), len(self._priors), self.process.year_count
        conditionals = self._conditionals(sum(prior.correlated for prior in self._priors) > 1)
        effects = np.zeros((_CHAINS, len(self.score)))
        by_series = effects.reshape(_CHAINS, count, years)  # a view
        factor = rng.normal(size=(_CHAINS, years))
        sds, shared = np.zeros((2, _CHAINS, count))
        chances_of_sd = np.zeros((count, len(SpikeAndSlab.SDS)))
        kept = []
        for sweep in range(_BURN_IN + _SWEEPS):
            for k, series in enumerate(conditionals):
                cell, chances = series.update(effects, factor, rng)
                sds[:, k], shared[:, k] = series.sds[cell], series.shared[cell]
                if sweep >= _BURN_IN:
                    chances_of_sd[k] += np.bincount(series.sd_of_cell, chances.sum(axis=0))
            factor = _common_factor(by_series, sds, shared, rng)
            if sweep >= _BURN_IN:
                kept.append((sds.copy(), shared.copy(), by_series.copy()))
        sds, shared, by_series = map(np.concatenate, zip(*kept, strict=True))
        # Each point of the grid stands for the cell around it.
        spread = sds * SpikeAndSlab.RATIO ** rng.uniform(-0.5, 0.5, sds.shape)
        draws = YearDraws.of(spread, shared, by_series.swapaxes(1, 2))
        return draws, self._estimate(sds, shared, chances_of_sd)

    def _estimate(self, drawn_sds: Floats, drawn_shared: Floats, chances: Floats) -> YearDraws:
        """The median SDs, the mean correlations, and the mean effects given those. The draws are by
        draw and series, and the `chances` by series and SD."""
        cumulative = chances.cumsum(axis=1) / chances.sum(axis=1, keepdims=True)
        upper_edges = SpikeAndSlab.SDS * SpikeAndSlab.RATIO**0.5
        sds = np.array([np.interp(0.5, row, upper_edges) for row in cumulative])
        # The sign of the common factor is arbitrary, so the series that varies most sets it.
        leader = (sds * drawn_shared.any(axis=0)).argmax()
        signed = drawn_shared * np.sign(drawn_shared[:, leader, None])
        shared = signed.sum(axis=0) / np.maximum((drawn_sds > 0).sum(axis=0), 1)
        prior = self.process.covariance(sds, shared)
        effects = np.linalg.solve(np.eye(len(prior)) + prior @ self.information, prior @ self.score)
        by_year = effects.astype(float).reshape(len(sds), -1).T
        return YearDraws.of(sds[None], shared[None], by_year[None])

    def _conditionals(self, with_factor: bool) -> list["_Conditional"]:
        years, conditionals = self.process.year_count, []
        for k, prior in enumerate(self._priors):
            grid = prior.grid(with_factor and prior.correlated)
            part = slice(k * years, (k + 1) * years)
            conditionals.append(_Conditional(self.information, self.score, part, *grid))
        return conditionals


class _Conditional:
    """One series, the `part` of the effects, given the others and the common factor.

    Each cell of its grid has an SD and a correlation with the factor. It works along the
    eigenvectors of the series' own information, where the years are independent. Along one with the
    eigenvalue a and the score s, an effect with the prior mean m and variance v has the posterior
    variance w = v / (1 + v a) and the mean m + w (s − a m).
    """

    def __init__(
        self,
        information: Floats,
        score: Floats,
        part: slice,
        sd_of_cell: Ints,
        shared: Floats,
        prior: Floats,
    ) -> None:
        self.part, self.sd_of_cell, self.shared = part, sd_of_cell, shared
        self.sds = SpikeAndSlab.SDS[sd_of_cell]
        eigenvalues, self.vectors = signed_eigh(information[part, part])
        self._eigenvalues = eigenvalues.clip(min=0)
        self._score = score[part] @ self.vectors
        self._from_others = information[:, part] @ self.vectors
        self._from_others[part] = 0

        # These are by cell and eigenvector. The prior mean is the slope times the factor.
        self._slopes = (self.sds * shared)[:, None]
        own_variance = (self.sds**2)[:, None] - self._slopes**2
        shrinkage = 1 / (1 + own_variance * self._eigenvalues)
        self.variances = own_variance * shrinkage
        # A cell's log marginal likelihood is linear in score², score × factor and factor².
        self._constants = np.log(prior) + np.log(shrinkage).sum(axis=1) / 2
        crossed = self._slopes * shrinkage
        of_factor = -crossed * self._slopes * self._eigenvalues / 2
        self._weights = np.hstack([self.variances / 2, crossed, of_factor]).T

    def score_given(self, effects: Floats) -> Floats:
        """By chain and eigenvector, the score given the other series' `effects`."""
        return self._score - effects @ self._from_others

    def chances(self, score: Floats, factor: Floats) -> Floats:
        """By chain, the posterior chance of each cell."""
        logs = np.hstack([score**2, score * factor, factor**2]) @ self._weights + self._constants
        logs -= logs.max(axis=1, keepdims=True)
        chances = np.exp(np.maximum(logs, -200, out=logs), out=logs)
        return chances / chances.sum(axis=1, keepdims=True)

    def update(
        self, effects: Floats, factor: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Draw each chain's cell and then its effects, in place. Returns the cells and chances."""
        score, factor = self.score_given(effects), factor @ self.vectors
        chances = self.chances(score, factor)
        cell = (chances.cumsum(axis=1) > rng.random((len(chances), 1))).argmax(axis=1)
        mean, variance = self._slopes[cell] * factor, self.variances[cell]
        mean += variance * (score - self._eigenvalues * mean)
        drawn = mean + np.sqrt(variance) * rng.normal(size=mean.shape)
        effects[:, self.part] = drawn @ self.vectors.T
        return cell, chances


def _common_factor(
    effects: Floats, sds: Floats, shared: Floats, rng: np.random.Generator
) -> Floats:
    """By chain and year, a draw of z given the `effects`, which are by chain, series and year."""
    weights = shared / (1 - shared**2)
    precision = 1 + (weights * shared).sum(axis=1, keepdims=True)
    total = np.einsum("ck,ckt->ct", weights / np.maximum(sds, SpikeAndSlab.SDS[1]), effects)
    return total / precision + rng.normal(size=total.shape) / np.sqrt(precision)
