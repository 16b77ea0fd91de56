"""The likelihood of counts of young: their distributions, and a design bound to one of them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import digamma, expit, gammaln

from estim.arrays import Floats, Ints, distinct
from estim.births.design import BirthDesign
from estim.glmm.laplace import Laplace
from estim.glmm.years import HalfT, YearProcess

NAMES = (
    "binomial",
    "poisson",
    "negative_binomial",
    "truncated_poisson",
    "truncated_negative_binomial",
)
_LEAST_DISPERSION, _LARGEST_PREDICTOR = 1e-6, 30
# This much information keeps the Hessian invertible where a coefficient has run off to infinity.
_RIDGE = 1e-8
# Newton's tolerance in the deviance.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Distribution:
    """A binomial with a logit link, or a count with a log link. Before any truncation at zero, a
    count with the mean μ has the variance μ + `dispersion` × μ²."""

    name: str
    dispersion: float = 0.0

    @property
    def is_binomial(self) -> bool:
        return self.name == "binomial"

    @property
    def is_truncated(self) -> bool:
        return self.name.startswith("truncated")

    @property
    def has_dispersion(self) -> bool:
        return self.name.endswith("negative_binomial")

    @property
    def year_prior(self) -> HalfT:
        """That of the SD between years. Its median is 0.33 for a log, and twice that for a
        logit."""
        return HalfT(2.0 if self.is_binomial else 1.0)

    def without_dispersion(self) -> "Distribution":
        return Distribution(self.name.replace("negative_binomial", "poisson"))

    def log_constant(self, young: Floats, mothers: Floats) -> Floats:
        """The part of the log-likelihood that does not depend on the predictor."""
        constant = -gammaln(young + 1)
        if self.is_binomial:
            return constant + gammaln(mothers + 1) - gammaln(mothers - young + 1)
        if self.dispersion > _LEAST_DISPERSION:
            size = 1 / self.dispersion
            constant += gammaln(young + size) - gammaln(size) - young * np.log(size)
        return constant + young * np.log(mothers)

    def log_kernel(self, young: Floats, mothers: Floats, predictor: Floats) -> Floats:
        """The rest of the log-likelihood."""
        if self.is_binomial:
            return young * predictor - mothers * np.logaddexp(0, predictor)
        predictor = _bounded(predictor)
        log_zero = self._log_chance_of_none(mothers * np.exp(predictor))
        kernel = young * predictor + (1 + young * self.dispersion) * log_zero
        return kernel - np.log(-np.expm1(log_zero)) if self.is_truncated else kernel

    def derivatives(
        self, young: Floats, mothers: Floats, predictor: Floats
    ) -> tuple[Floats, Floats]:
        """By row: the slope of `log_kernel` by the predictor, and minus its second derivative."""
        if self.is_binomial:
            expected = mothers * expit(predictor)
            return young - expected, expected * expit(-predictor)
        mean = mothers * np.exp(_bounded(predictor))
        if self.name == "poisson":
            return young - mean, mean
        # With L for the log of the chance of no young, `first` is −L' and `second` is −L''.
        inflation = 1 + self.dispersion * mean if self.dispersion > _LEAST_DISPERSION else 1.0
        first = mean / inflation
        second = first / inflation
        weight = 1 + young * self.dispersion
        slope, information = young - weight * first, weight * second
        if self.is_truncated:
            log_zero = self._log_chance_of_none(mean)
            odds_of_none = np.exp(log_zero) / -np.expm1(log_zero)
            slope = slope - odds_of_none * first
            information = information + odds_of_none * (second - (1 + odds_of_none) * first**2)
        return slope, information

    def dispersion_slope(self, young: Floats, mothers: Floats, predictor: Floats) -> Floats:
        """By row, the slope of the whole log-likelihood by the log of the dispersion."""
        if not self.dispersion > _LEAST_DISPERSION:
            return np.zeros(len(young))
        size, mean = 1 / self.dispersion, mothers * np.exp(_bounded(predictor))
        log_zero, weight = self._log_chance_of_none(mean), 1 + young * self.dispersion
        slope = young * (1 + self.dispersion * log_zero)
        slope -= size * (digamma(young + size) - digamma(size))
        if self.is_truncated:
            weight += np.exp(log_zero) / -np.expm1(log_zero)
        return slope - weight * (log_zero + mean / (1 + self.dispersion * mean))

    def mean(self, predictor: Floats) -> Floats:
        """The young of one mother, or of one brood if zeros are truncated."""
        if self.is_binomial:
            return expit(predictor)
        mean = np.exp(_bounded(predictor))
        return mean / -np.expm1(self._log_chance_of_none(mean)) if self.is_truncated else mean

    def slope_of_mean(self, predictor: Floats) -> Floats:
        """The derivative of `mean`, by central differences."""
        return (self.mean(predictor + 1e-5) - self.mean(predictor - 1e-5)) / 2e-5

    def variance(self, mothers: Floats, predictor: Floats) -> Floats:
        """That of the count in a row."""
        mean = mothers * self.mean(predictor)
        if self.is_binomial:
            return mean * expit(-predictor)
        return mean * (1 + (1 + self.dispersion) * mothers * np.exp(_bounded(predictor)) - mean)

    def fitted(
        self, matrix: Floats, young: Floats, mothers: Floats
    ) -> tuple[float, Floats, Floats]:
        """By statsmodels: the dispersion, and the coefficients with their covariance. Counts that
        vary less than a Poisson's get a dispersion of 0."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The callers check the estimates themselves.
            fit = self._statsmodels_fit(matrix, young, mothers)
            size = matrix.shape[1]
            if self.has_dispersion and (wider := self._with_dispersion(fit, young, mothers)):
                covariance = np.linalg.pinv(-wider.model.hessian(wider.params))[:size, :size]
                return wider.params[-1], wider.params[:size], covariance
            return 0.0, fit.params, np.linalg.pinv(-fit.model.hessian(fit.params))

    def _statsmodels_fit(self, matrix: Floats, young: Floats, mothers: Floats) -> Any:
        from statsmodels.discrete.truncated_model import TruncatedLFPoisson
        from statsmodels.genmod.families import Binomial, Poisson
        from statsmodels.genmod.generalized_linear_model import GLM

        if self.is_binomial:
            return GLM(np.column_stack([young, mothers - young]), matrix, Binomial()).fit()
        fit = GLM(young, matrix, Poisson(), exposure=mothers).fit()
        if self.is_truncated:
            return TruncatedLFPoisson(young, matrix).fit(fit.params, maxiter=500, disp=0)
        return fit

    def _with_dispersion(self, poisson: Any, young: Floats, mothers: Floats) -> Any:
        """The negative binomial fit, if it is better than the Poisson's."""
        from statsmodels.discrete.discrete_model import NegativeBinomial
        from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP

        matrix = poisson.model.exog
        if self.is_truncated:
            model = TruncatedLFNegativeBinomialP(young, matrix)
        else:
            model = NegativeBinomial(young, matrix, exposure=mothers)
        starts = [np.append(poisson.params, dispersion) for dispersion in (0.003, 0.03, 0.3, 3)]
        predictor = matrix @ poisson.params

        def log_likelihood(start: Floats) -> float:
            trial = replace(self, dispersion=start[-1])
            parts = trial.log_constant(young, mothers), trial.log_kernel(young, mothers, predictor)
            return float(np.sum(parts))

        fit = model.fit(max(starts, key=log_likelihood), maxiter=500, disp=0)
        return fit if fit.params[-1] > _LEAST_DISPERSION and fit.llf > poisson.llf else None

    def _log_chance_of_none(self, mean: Floats) -> Floats:
        if self.dispersion > _LEAST_DISPERSION:
            return -np.log1p(self.dispersion * mean) / self.dispersion
        return -mean


@dataclass(frozen=True, eq=False)
class BirthLikelihood:
    """The deviance of some births, as a `glmm.laplace.Likelihood`.

    A point is the `size` coefficients of the design `matrix`, and then the year effects of the
    `process`, which a formula without a random term holds at 0. `young`, `mothers` and `effect` are
    by row. The last numbers the effect of the row's year, in the series of its mother's stage or in
    the one series of all.
    """

    distribution: Distribution
    matrix: Floats
    young: Floats
    mothers: Floats
    effect: Ints
    process: YearProcess

    @classmethod
    def of(cls, design: BirthDesign, distribution: Distribution) -> "BirthLikelihood":
        births, size = design.covariates.births, design.basis.size
        effect, firsts = distinct([design.series_of_row, births.years], len(births.years))
        process = YearProcess(
            size=size + len(firsts),
            effects=size + np.arange(len(firsts)),
            series=design.series_of_row[firsts],
            year=np.unique(births.years[firsts], return_inverse=True)[1],
            priors=(distribution.year_prior,) * len(design.series),
        )
        young, mothers = births.young.astype(float), births.mothers.astype(float)
        return cls(distribution, design.matrix, young, mothers, effect, process)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def laplace(self) -> Laplace:
        return Laplace(self, self.process, tolerance=_TOLERANCE)

    @cached_property
    def column_scale(self) -> Floats:
        return self.process.point(np.abs(self.matrix).max(axis=0), 1.0)

    def with_dispersion(self, dispersion: float) -> "BirthLikelihood":
        return replace(self, distribution=replace(self.distribution, dispersion=float(dispersion)))

    def predictor(self, point: Floats) -> Floats:
        """The linear predictor of each row."""
        return self.matrix @ point[: self.size] + point[self.size :][self.effect]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood, with its constants, and its gradient."""
        data = self.young, self.mothers, self.predictor(point)
        log_likelihood = self.distribution.log_kernel(*data).sum() + self._constant
        slopes, _ = self.distribution.derivatives(*data)
        gradient = np.concatenate([slopes @ self.matrix, np.bincount(self.effect, slopes)])
        return float(-2 * log_likelihood), -2 * gradient

    def gradients(self, points: Floats) -> Floats:
        return np.array([self(point)[1] for point in points])

    def hessian_rows(self, point: Floats, rows: Ints, gradient: Floats | None = None) -> Floats:
        """These are exact, but that a row whose likelihood is not concave counts as flat."""
        data = self.young, self.mothers, self.predictor(point)
        weights = self.distribution.derivatives(*data)[1]
        size, fixed, effects = self.size, self.process.fixed, self.process.effects
        weights = np.maximum(weights, 0)
        weighted = self.matrix.T * weights
        information = np.zeros((len(point), len(point)))
        information[:size, :size] = weighted @ self.matrix
        information[fixed, fixed] += _RIDGE
        information[:size, size:] = [np.bincount(self.effect, column) for column in weighted]
        information[size:, :size] = information[:size, size:].T
        information[effects, effects] = np.bincount(self.effect, weights)
        return 2 * information[rows]

    @cached_property
    def _constant(self) -> float:
        return float(self.distribution.log_constant(self.young, self.mothers).sum())


def _bounded(predictor: Floats) -> Floats:
    return np.minimum(np.maximum(predictor, -_LARGEST_PREDICTOR), _LARGEST_PREDICTOR)
