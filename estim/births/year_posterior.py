"""Models of births as a forecast needs them: with random years, whatever formulas were listed."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from estim.arrays import Floats
from estim.births.design import BirthDesign
from estim.births.distributions import Distribution
from estim.births.fit import BirthFit
from estim.births.model_set import BirthModels
from estim.glmm.formulas import formula_text
from estim.inference.criteria import DEFAULT_CUT_OFF, aic, weights_within

# The SD between years has the prior density (1 + (sd / scale)²)^−3. These are the edges of its
# grid, in scales.
_EDGES = np.linspace(0, 2**0.5, 41) ** 2


def prior_scale(distribution: Distribution) -> float:
    """It is 1 for a log, which gives the SD a prior median of 0.33, and twice that for a logit."""
    return 2.0 if distribution.is_binomial else 1.0


class BirthDraws(NamedTuple):
    """By draw: the coefficients, the SD of each series of year effects, and those effects."""

    coefficients: Floats
    sds: Floats
    effects: Floats


class BirthSampler(Protocol):
    """One model of births, with its estimates and its draws."""

    fit: BirthFit
    distribution: Distribution

    @property
    def covariance(self) -> Floats: ...
    def estimate(self) -> BirthDraws: ...
    def draws(self, count: int, rng: np.random.Generator) -> BirthDraws: ...


class YearPosterior:
    """The SD is on a grid. Given it, the coefficients and the effects are normal about their mode.
    Without `with_years` the SD is 0."""

    def __init__(self, fit: BirthFit, with_years: bool) -> None:
        self.fit, likelihood = fit, fit.likelihood
        self.distribution, self._size = likelihood.distribution, likelihood.size
        sds, log_prior = np.zeros(1), np.zeros(1)
        if with_years:
            middles = (_EDGES[1:] + _EDGES[:-1]) / 2
            prior = np.diff(_EDGES) * (1 + middles**2) ** -3
            sds = middles * prior_scale(self.distribution)
            log_prior = np.log(prior / prior.sum())
        self._modes, mode = [], fit.mode
        for sd in sds:
            self._modes.append(mode := likelihood.mode_near(float(sd), mode))
        heights = log_prior - np.array([mode.deviance for mode in self._modes]) / 2
        parameters = self._size + self.distribution.has_dispersion
        self.score = aic(-2 * float(logsumexp(heights)), parameters)
        # Integrating over the coefficients too keeps few years from understating the SD.
        self._covariances = [mode.covariance for mode in self._modes]
        volumes = [np.linalg.slogdet(c[: self._size, : self._size])[1] for c in self._covariances]
        self._chances = softmax(heights + np.array(volumes) / 2)

    @property
    def covariance(self) -> Floats:
        """That of the coefficients, at the posterior median of the SD."""
        return self._covariances[self._median][: self._size, : self._size]

    def estimate(self) -> BirthDraws:
        mode = self._modes[self._median]
        return self._split(mode.point[None], mode.sds[None])

    def draws(self, count: int, rng: np.random.Generator) -> BirthDraws:
        cells = rng.choice(len(self._modes), count, p=self._chances)
        points = rng.standard_normal((count, len(self._modes[0].point)))
        for cell in np.unique(cells):
            root = np.linalg.cholesky(self._covariances[cell])
            points[cells == cell] = self._modes[cell].point + points[cells == cell] @ root.T
        return self._split(points, np.array([mode.sds for mode in self._modes])[cells])

    @property
    def _median(self) -> int:
        return int(np.searchsorted(self._chances.cumsum(), 0.5))

    def _split(self, points: Floats, sds: Floats) -> BirthDraws:
        return BirthDraws(points[:, : self._size], sds, sds * points[:, self._size :])


def with_random_years(fit: BirthFit) -> BirthFit:
    """The same model, with random years in place of any effect of time."""
    formula = fit.design.formula
    if formula.random:
        return fit
    design = BirthDesign(fit.design.covariates, f"{formula.text_without_years()} + (1 | time)")
    return BirthFit(design, Distribution(fit.distribution))


def year_posteriors(models: BirthModels, with_years: bool) -> list[tuple[YearPosterior, float]]:
    """Each model without the terms that a future cannot supply, weighted afresh. Those are time, a
    trend, and yearly covariates but rain: their variation joins that of the random years."""
    posteriors: dict[tuple[frozenset[frozenset[str]], str], YearPosterior] = {}
    for fit in models:
        design, distribution = _for_the_future(fit, with_years)
        if (key := (design.formula.key, distribution.name)) not in posteriors:
            posteriors[key] = YearPosterior(BirthFit(design, distribution), with_years)
    weights = weights_within([each.score for each in posteriors.values()], DEFAULT_CUT_OFF)
    pairs = zip(posteriors.values(), weights.tolist(), strict=True)
    return sorted(((each, weight) for each, weight in pairs if weight), key=lambda pair: -pair[1])


def _for_the_future(fit: BirthFit, with_years: bool) -> tuple[BirthDesign, Distribution]:
    formula, covariates = fit.design.formula, fit.design.covariates
    unknown = {"time", "trend", *(lag.column for lag in formula.lags if lag.name != "rain")}
    terms = (
        [
            factor.expr
            for factor in term.factors
            if not unknown & formula.uses.get(factor.expr, set())
        ]
        for term in formula.terms
    )
    text, distribution = formula_text(terms), Distribution(fit.distribution)
    if with_years and distribution.has_dispersion:
        # With one row for each year and stage, a dispersion is the variation between years.
        cells = covariates.frame.filter(["state", "time"])
        if cells.duplicated().any():
            text += " + (1 | time)"
        else:
            distribution = distribution.without_dispersion()
    return BirthDesign(covariates, text), distribution
