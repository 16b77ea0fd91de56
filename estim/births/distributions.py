"""The distributions of a count of young, given the linear predictor of one mother."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from estim.arrays import Floats

NAMES = (
    "binomial",
    "poisson",
    "negative_binomial",
    "truncated_poisson",
    "truncated_negative_binomial",
)
_LEAST_DISPERSION, _LARGEST_PREDICTOR = 1e-6, 30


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
        predictor = predictor.clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)
        log_zero = self._log_chance_of_none(mothers * _exp(predictor))
        kernel = young * predictor + (1 + young * self.dispersion) * log_zero
        return kernel - np.log(-np.expm1(log_zero)) if self.is_truncated else kernel

    def mean(self, predictor: Floats) -> Floats:
        """The young of one mother, or of one brood if zeros are truncated."""
        if self.is_binomial:
            return expit(predictor)
        mean = _exp(predictor)
        return mean / -np.expm1(self._log_chance_of_none(mean)) if self.is_truncated else mean

    def variance(self, mothers: Floats, predictor: Floats) -> Floats:
        """That of the count in a row."""
        mean = mothers * self.mean(predictor)
        if self.is_binomial:
            return mean * expit(-predictor)
        return mean * (1 + (1 + self.dispersion) * mothers * _exp(predictor) - mean)

    def fitted(
        self, matrix: Floats, young: Floats, mothers: Floats
    ) -> tuple["Distribution", Floats, Floats]:
        """By statsmodels: the distribution with its dispersion, and the coefficients with their
        covariance. Counts that vary less than a Poisson's get a dispersion of 0."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The callers check the estimates themselves.
            fit = self._statsmodels_fit(matrix, young, mothers)
            size = matrix.shape[1]
            if self.has_dispersion and (wider := self._with_dispersion(fit, young, mothers)):
                covariance = np.linalg.pinv(-wider.model.hessian(wider.params))[:size, :size]
                return replace(self, dispersion=wider.params[-1]), wider.params[:size], covariance
            return self, fit.params, np.linalg.pinv(-fit.model.hessian(fit.params))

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


def _exp(predictor: Floats) -> Floats:
    return np.exp(np.clip(predictor, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))
