"""The likelihood of one ARIMA order: its peaks, its fit by statsmodels, and draws from it."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import chdtrc, chdtri

from estim.arrays import Floats, signed_eigh
from estim.data.yearly import Rainfall
from estim.inference import criteria
from estim.inference.estimates import curvature
from estim.rainfall.kalman import LEAST_VARIANCE, concentrated_deviance, polynomials
from estim.rainfall.model import Arma, log_series
from estim.rainfall.simulation import Parameters

# A root this close to the unit circle is at the edge of stationarity or invertibility.
_EDGE = 0.99
# The deviance of a position whose likelihood cannot be computed.
HOPELESS = 1e10
_GRADIENT_STEP = 1e-7
_QUIET_FIT = {"disp": False, "warn_convergence": False, "return_params": True}


class Peak(NamedTuple):
    """Where a search ended. `edges` names the limits of the parameter space that it is at."""

    deviance: float
    position: Floats
    edges: list[str]


class ArmaLikelihood:
    """The likelihood of standardised log rain, with the variance concentrated out.

    A *position* is the mean, unless the series is differenced, and then transformed partial
    autocorrelations. So every position is stationary and invertible.
    """

    def __init__(self, rainfall: Rainfall, p: int, d: int, q: int) -> None:
        logs = log_series(rainfall)
        self.rainfall, self.p, self.d, self.q = rainfall, p, d, q
        self.years, self.means = len(rainfall.years) - d, 1 - d
        self.size = self.means + p + q
        # Standardising makes the fit the same in any unit, and gives the optimiser one scale.
        self.centre, self.unit = float(np.nanmean(logs)), float(np.nanstd(logs))
        self._series = (logs - self.centre) / self.unit

    @classmethod
    def of(cls, rainfall: Rainfall | None, order: str) -> "ArmaLikelihood":
        """The likelihood of a fitted model."""
        assert rainfall is not None
        return cls(rainfall, *map(int, order.split(",")))

    def climb(self, start: Floats) -> Peak:
        """Find the peak that is nearest to `start`, by L-BFGS-B on the compiled filter."""

        def with_gradient(position: Floats) -> tuple[float, Floats]:
            value = self.deviance(position)
            ahead = [self.deviance(shifted) for shifted in position + steps]
            return value, (np.array(ahead) - value) / _GRADIENT_STEP

        if not self.size:
            return Peak(self.deviance(start), start, [])
        steps = _GRADIENT_STEP * np.eye(self.size)
        bounds = [(-10, 10)] * (self.means + self.p) + [(-100, 100)] * self.q
        end = scipy.optimize.minimize(
            with_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds
        ).x
        return Peak(self.deviance(end), end, self._edges(end))

    def fit(self, start: Peak) -> Arma:
        """The model that statsmodels fits from this start.

        Its search has no bounds and no guard against rounding. So a start at an edge is kept, as is
        one that it does not improve.
        """
        position = start.position
        if self.size and not start.edges:
            model = self._state_space()
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                parameters = model.fit(position, transformed=False, **_QUIET_FIT)
                end = model.untransform_params(parameters)
                if self.deviance(end) < start.deviance and not self._edges(end):
                    position = end
        return self.model_at(position)

    def _state_space(self) -> Any:
        """statsmodels' model of the series, whose unconstrained parameters are a position."""
        from statsmodels.tsa.statespace.initialization import Initialization
        from statsmodels.tsa.statespace.sarimax import SARIMAX

        series, order = self._series, (self.p, self.d, self.q)
        if not self.d:
            return SARIMAX(series, np.ones(len(series)), order, concentrate_scale=True)
        # The first year is given, so the level is measured from it and starts at exactly 0.
        states = 1 + max(self.p, self.q + 1)
        start = Initialization(states)
        start.set(0, "known", constant=[0.0])
        start.set((1, states), "stationary")
        changes = series[1:] - series[0]
        return SARIMAX(changes, order=order, concentrate_scale=True, initialization=start)

    def filtered(self, position: Floats) -> tuple[float, Floats]:
        """The deviance by statsmodels, and the forecast errors scaled to the innovations.

        The years are those with rain, less the first if the model is differenced.
        """
        observed = ~np.isnan(self._series[self.d :])
        try:
            with np.errstate(all="ignore"):
                result = self._state_space().filter(position, transformed=False, return_ssm=True)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            return HOPELESS, np.zeros(0)
        variances = result.forecasts_error_cov[0, 0, observed] / result.scale
        deviance = float(-2 * result.llf)
        if not (variances.min() > LEAST_VARIANCE and math.isfinite(deviance)):
            return HOPELESS, np.zeros(0)
        return deviance, result.forecasts_error[0, observed] / np.sqrt(variances)

    def _coefficients(self, position: Floats) -> tuple[Floats, Floats]:
        ar, ma = polynomials(np.array(position, float), self.p, self.d)
        return -ar[1:], ma[1:]

    def _edges(self, position: Floats) -> list[str]:
        both = polynomials(position, self.p, self.d)
        return [
            name
            for name, terms in zip(("stationarity", "invertibility"), both, strict=True)
            if len(terms) > 1 and np.abs(np.roots(terms)).max() > _EDGE
        ]

    def aic(self, deviance: float) -> float:
        """The AIC of log rain, from a deviance of the standardised series."""
        return criteria.aic(deviance + 2 * self.years * math.log(self.unit), self.size + 1)

    def model_at(self, position: Floats) -> Arma:
        order, count = f"{self.p},{self.d},{self.q}", self.size + 1
        deviance, errors = self.filtered(position)
        if deviance == HOPELESS:
            return Arma(order, count, reason="The search did not find an optimum.")
        neg2loglik = self.aic(deviance) - 2 * count
        scale = float(errors @ errors) / self.years
        variance, edges = scale * self.unit**2, self._edges(position)
        model = Arma(
            order,
            count,
            variance=variance,
            loglik=-neg2loglik / 2,
            aic=self.aic(deviance),
            aicc=criteria.aicc(neg2loglik, count, self.years),
            status="boundary" if edges else "estimated",
            reason=f"It is at the edge of {' and '.join(edges)}." if edges else None,
            observed=self.rainfall,
            errors=np.append(np.full(self.d, np.nan), errors / math.sqrt(scale)),
            position=tuple(position.tolist()),
            sampler=partial(_draw, self.rainfall, order, position, variance),
        )
        return self.moved(model, position)

    def moved(self, model: Arma, position: Floats) -> Arma:
        """The model with the mean and the coefficients of a position."""
        ar, ma = self._coefficients(position)
        mean = math.nan if self.d else float(self.centre + self.unit * position[0])
        intercept = float(mean * (1 - ar.sum()))
        ar_terms, ma_terms = tuple(ar.tolist()), tuple(ma.tolist())
        return replace(model, mean=mean, intercept=intercept, ar=ar_terms, ma=ma_terms)

    def diagnosed(self, model: Arma) -> Arma:
        """The model with the Ljung–Box and Shapiro–Wilk tests, if it has residuals enough."""
        from scipy.stats import shapiro
        from statsmodels.tsa.stattools import acf, q_stat

        if model.errors is None:
            return model
        errors, terms = model.errors[self.d :], self.p + self.q
        lags = max(min(10, self.years // 5), terms + 1)
        if lags < self.years // 2:
            # `acorr_ljungbox` takes these same two steps, but allows no gaps.
            by_year = self._series.copy()
            by_year[~np.isnan(by_year)] = model.errors
            correlations = acf(by_year, nlags=lags, fft=False, missing="conservative")
            statistic = q_stat(correlations[1:], self.years)[0][-1]
            model = replace(model, autocorrelation_p=float(chdtrc(lags - terms, statistic)))
        if len(errors) >= 3 and np.ptp(errors):
            model = replace(model, normality_p=float(shapiro(errors).pvalue))
        return model

    def deviance(self, position: Floats) -> float:
        """The deviance by the compiled filter, for the many positions of searches and draws."""
        value = concentrated_deviance(self._series, np.array(position, float), self.p, self.d)[0]
        return value if math.isfinite(value) else HOPELESS

    def best_variances(self, positions: Floats) -> Floats:
        """The variance of log rain's innovations that fits each position best."""
        fits = [
            concentrated_deviance(self._series, row.copy(), self.p, self.d) for row in positions
        ]
        return np.array(fits)[:, 1] * self.unit**2

    def parameters(self, positions: Floats, variances: Floats) -> Parameters:
        """The parameters at each position, in the units of log rain."""
        ar, ma = zip(*map(self._coefficients, positions), strict=True)
        mean = self.centre + self.unit * positions[:, : self.means].sum(axis=1)
        return Parameters(mean, variances, np.array(ar), np.array(ma))


def _draw(
    rain: Rainfall, order: str, peak: Floats, variance: float, count: int, rng: np.random.Generator
) -> Parameters:
    """Draw from the normal approximation to the posterior of the position. Each draw is widened by
    its draw of the variance."""
    likelihood = ArmaLikelihood.of(rain, order)
    size = likelihood.size
    ratios = likelihood.years / rng.chisquare(likelihood.years - size, count)
    positions = np.tile(peak, (count, 1))
    if size:
        information = curvature(likelihood.deviance, peak, 1e-4 * np.eye(size)) / 2e-8
        eigenvalues, vectors = signed_eigh(information)
        root = vectors / np.sqrt(np.maximum(eigenvalues, 0.25))
        shifts = rng.standard_normal((count, size)) @ root.T
        if likelihood.p and likelihood.q:
            # Where AR and MA roots nearly cancel, the peak is a curved ridge that normal draws fall
            # off. Those that the likelihood rules out are pulled back towards it.
            worst = likelihood.deviance(peak) + chdtri(size, 0.001)
            for shift in shifts:
                while likelihood.deviance(peak + shift) > worst:
                    shift *= 0.7
        positions += shifts * np.sqrt(ratios)[:, None]
    return likelihood.parameters(positions, variance * ratios)
