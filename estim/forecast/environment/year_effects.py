"""The posterior of random year effects, given a normal approximation to their likelihood.

Series k has the effect  u[t, k] = sd[k] * (loading[k] * z[t] + sqrt(1 − loading[k]²) * e[t, k])  in
year t, where z and e are standard normal. The factor z is shared, so two series have the
correlation loading[k] * loading[l]. The log-likelihood is taken as  score @ u − u @ information @ u
/ 2.

Each SD and loading has a prior on a grid. Given the other series and z, the effects of one series
can be integrated out exactly, which makes a collapsed Gibbs sampler that mixes in a few sweeps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, signed_eigh

# An SD is 0 with some prior chance. Otherwise its density is sd² (1 + sd²)^−3.5, with the median
# 0.8. That vanishes at 0 (Johnson and Rossell 2010), so data can tell the two apart in few years.
_RATIO = 1.25
_SDS = np.append(0, 3 / _RATIO ** np.arange(20, -1, -1))
# Products of two of these are spread almost evenly over the correlations from −1 to 1.
_LOADINGS = np.array([-0.97, -0.8, -0.45, 0.45, 0.8, 0.97])
_CHAINS, _BURN_IN, _SWEEPS = 96, 8, 16
# Fewer years than this say almost nothing about the variance between them.
FEWEST_YEARS = 6


class SeriesPrior(NamedTuple):
    """The prior chance that a series does not vary, and whether it may follow the shared factor."""

    chance_of_none: float
    correlated: bool


class YearDraws(NamedTuple):
    """`sds` and `loadings` are by draw and series, and `effects` by draw, series and year."""

    sds: Floats
    loadings: Floats
    effects: Floats


class YearLikelihood:
    """`information` and `score` are for the effects series by series, and year by year within."""

    def __init__(self, information: Floats, score: Floats, priors: Sequence[SeriesPrior]) -> None:
        self.information, self.score, self.priors = information, score, priors
        self.years = len(score) // len(priors)
        self._parts = [slice(k * self.years, (k + 1) * self.years) for k in range(len(priors))]

    def rough_variances(self) -> Floats:
        """The posterior mean of each series' variance, with the others held at their means."""
        conditionals = [self._conditional(k, correlated=False) for k in range(len(self.priors))]
        effects, variances = np.zeros((1, len(self.score))), np.zeros(len(self.priors))
        for _ in range(4):
            for k, series in enumerate(conditionals):
                score = series.score_given(effects)
                chances = series.chances(score, 0 * score)
                effects[:, series.part] = (chances @ series.variances * score) @ series.vectors.T
                variances[k] = chances[0] @ series.sds**2
        return variances

    def sample(self) -> tuple[YearDraws, YearDraws]:
        """Draws from the posterior, and a point estimate in the same form, whose SDs are the
        posterior medians. The random numbers are always the same, so that it needs no seed."""
        rng, count = np.random.default_rng(0), len(self.priors)
        several = sum(prior.correlated for prior in self.priors) > 1
        conditionals = [
            self._conditional(k, several and prior.correlated)
            for k, prior in enumerate(self.priors)
        ]
        effects, factor = (
            np.zeros((_CHAINS, len(self.score))),
            rng.normal(size=(_CHAINS, self.years)),
        )
        sds, loadings = np.zeros((2, _CHAINS, count))
        chances_of_sd, kept = np.zeros((count, len(_SDS))), []
        for sweep in range(_BURN_IN + _SWEEPS):
            for k, series in enumerate(conditionals):
                cell, chances = series.update(effects, factor, rng)
                sds[:, k], loadings[:, k] = series.sds[cell], series.loadings[cell]
                if sweep >= _BURN_IN:
                    chances_of_sd[k] += np.bincount(series.sd_of_cell, chances.sum(axis=0))
            by_series = effects.reshape(_CHAINS, count, self.years)
            factor = _shared_factor(by_series, sds, loadings, rng)
            if sweep >= _BURN_IN:
                kept.append((sds.copy(), loadings.copy(), by_series.copy()))
        draws = YearDraws(*map(np.concatenate, zip(*kept, strict=True)))
        # Each point of the grid stands for the cell around it.
        spread = draws.sds * _RATIO ** rng.uniform(-0.5, 0.5, draws.sds.shape)
        return draws._replace(sds=spread), self._point(draws, chances_of_sd)

    def _point(self, draws: YearDraws, chances_of_sd: Floats) -> YearDraws:
        shares = chances_of_sd.cumsum(axis=1) / chances_of_sd.sum(axis=1, keepdims=True)
        sds = np.array([np.interp(0.5, row, _SDS * _RATIO**0.5) for row in shares])
        # The sign of the shared factor is arbitrary, so the series that varies most sets it.
        signs = np.sign(draws.loadings[:, (sds * draws.loadings.any(axis=0)).argmax(), None])
        loadings = (draws.loadings * signs).sum(axis=0) / np.maximum((draws.sds > 0).sum(axis=0), 1)
        correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        covariance = np.kron(correlation * np.outer(sds, sds), np.eye(self.years))
        effects = np.linalg.solve(
            np.eye(len(covariance)) + covariance @ self.information, covariance @ self.score
        )
        return YearDraws(sds[None], loadings[None], effects.astype(float).reshape(1, len(sds), -1))

    def _conditional(self, k: int, correlated: bool) -> "_Conditional":
        return _Conditional(self, self._parts[k], self.priors[k].chance_of_none, correlated)


class _Conditional:
    """One series given the others, on a grid of cells with an SD and a loading each. It works along
    the eigenvectors of the series' information, where the years are independent."""

    def __init__(
        self, likelihood: YearLikelihood, part: slice, chance_of_none: float, correlated: bool
    ) -> None:
        self.part = part
        roots, self.vectors = signed_eigh(likelihood.information[part, part])
        self._roots = roots.clip(min=0)
        self._score = likelihood.score[part] @ self.vectors
        self._from_others = likelihood.information[:, part] @ self.vectors
        self._from_others[part] = 0

        loadings = _LOADINGS if correlated else np.zeros(1)
        self.sd_of_cell = np.append(0, np.arange(1, len(_SDS)).repeat(len(loadings)))
        self.sds, self.loadings = (
            _SDS[self.sd_of_cell],
            np.append(0, np.tile(loadings, len(_SDS) - 1)),
        )
        prior = self.sds**3 * (1 + self.sds**2) ** -3.5  # a cell's width is in proportion to its SD
        prior *= (1 - chance_of_none) / prior.sum()
        prior[0] = chance_of_none

        self._shared = (self.sds * self.loadings)[:, None]
        separate = (self.sds**2)[:, None] - self._shared**2
        shrinkage = 1 / (1 + separate * self._roots)
        self.variances = separate * shrinkage
        self._log_prior = np.log(prior) + np.log(shrinkage).sum(axis=1) / 2
        # The log marginal likelihood is linear in score², score × factor and factor².
        shared = self._shared * shrinkage
        self._weights = np.hstack(
            [self.variances / 2, shared, -shared * self._shared * self._roots / 2]
        ).T

    def score_given(self, effects: Floats) -> Floats:
        return self._score - effects @ self._from_others

    def chances(self, score: Floats, factor: Floats) -> Floats:
        """By chain, the posterior chance of each cell."""
        logs = np.hstack([score**2, score * factor, factor**2]) @ self._weights + self._log_prior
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
        mean, variance = self._shared[cell] * factor, self.variances[cell]
        mean += variance * (score - self._roots * mean)
        effects[:, self.part] = (
            mean + np.sqrt(variance) * rng.normal(size=mean.shape)
        ) @ self.vectors.T
        return cell, chances


def _shared_factor(
    effects: Floats, sds: Floats, loadings: Floats, rng: np.random.Generator
) -> Floats:
    """By chain and year, a draw of the factor given the effects."""
    weights = loadings / (1 - loadings**2)
    precision = 1 + (weights * loadings).sum(axis=1, keepdims=True)
    total = np.einsum("ck,ckt->ct", weights / np.maximum(sds, _SDS[1]), effects)
    return total / precision + rng.normal(size=total.shape) / np.sqrt(precision)
