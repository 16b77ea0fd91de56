"""The exact likelihood of one ARIMA order, by statsmodels, with its peaks, residuals and draws."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, chdtri
from scipy.stats import shapiro
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import acf, q_stat

from estim.arrays import Floats
from estim.inference import criteria
from estim.rainfall.model import Arma
from estim.rainfall.series import Rainfall
from estim.rainfall.simulation import Parameters

# A root this close to the unit circle is at the edge of stationarity or invertibility.
_EDGE = 0.99
_HOPELESS = 1e10


class Surface:
    """The likelihood with the variance concentrated out.

    A *position* is the mean, unless the series is differenced, and then transformed partial
    autocorrelations. So every position is stationary and invertible.
    """

    def __init__(self, rainfall: Rainfall, p: int, d: int, q: int) -> None:
        logs = np.log(rainfall.at(np.arange(rainfall.years[0], rainfall.years[-1] + 1)))
        self.rainfall, self.p, self.d, self.q = rainfall, p, d, q
        self.years, self.means = len(rainfall.years) - d, 1 - d
        self.size = self.means + p + q
        # Standardising makes the fit the same in any unit, and gives the optimiser one scale.
        self.centre, self.unit = float(np.nanmean(logs)), float(np.nanstd(logs))
        self.observed = ~np.isnan(logs)
        # statsmodels needs a coefficient, so a differenced model keeps a mean that is held at 0.
        standard, ones = (logs - self.centre) / self.unit, np.ones(len(logs))
        self.model = SARIMAX(standard, ones, (p, d, q), concentrate_scale=True)

    def deviance(self, position: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                value = -2 * self.model.loglike(self._coefficients(position))
        except np.linalg.LinAlgError:
            return _HOPELESS
        return float(value) if np.isfinite(value) else _HOPELESS

    def climb(self, start: Floats) -> tuple[Arma, Floats]:
        """The model at the peak nearest to `start`, and its position."""
        p, d, q, position = self.p, self.d, self.q, start
        if self.size:
            bounds = [(-10, 10)] * (self.means + p) + [(-100, 100)] * q
            position = minimize(self.deviance, start, method="L-BFGS-B", bounds=bounds).x
        failed = Arma(f"{p},{d},{q}", self.size + 1, reason="The search did not find an optimum.")
        if (deviance := self.deviance(position)) == _HOPELESS:
            return failed, position
        coefficients = self._coefficients(position)
        filtered = self.model.filter(coefficients, return_ssm=True)
        spreads = filtered.forecasts_error_cov[0, 0, self.observed]
        # No forecast can be surer than the innovations allow. Near a unit root statsmodels' initial
        # covariance can be wrong, and it then skips years and reports a far too high likelihood.
        if spreads.min() < 0.999 * filtered.scale:
            return failed, position

        mean = math.nan if d else float(self.centre + self.unit * coefficients[0])
        ar, ma = coefficients[1 : 1 + p], coefficients[1 + p :]
        deviance += 2 * self.years * math.log(self.unit)
        edges = [
            name
            for name, polynomial in (("stationarity", -ar), ("invertibility", ma))
            if np.abs(np.roots([1, *polynomial])).max(initial=0) > _EDGE
        ]
        errors = filtered.forecasts_error[0, self.observed] / np.sqrt(spreads)
        errors[:d] = np.nan
        variance = float(filtered.scale) * self.unit**2
        fitted = replace(
            failed,
            mean=mean,
            intercept=float(mean * (1 - ar.sum())),
            ar=tuple(ar.tolist()),
            ma=tuple(ma.tolist()),
            variance=variance,
            loglik=-deviance / 2,
            aic=criteria.aic(deviance, failed.parameters),
            aicc=criteria.aicc(deviance, failed.parameters, self.years),
            status="boundary" if edges else "estimated",
            reason=f"It is at the edge of {' and '.join(edges)}." if edges else None,
            observed=self.rainfall,
            errors=errors,
            sampler=partial(self._draw, position, variance),
        )
        return fitted, position

    def diagnosed(self, model: Arma) -> Arma:
        """The model with the tests of its residuals."""
        if model.errors is None:
            return model
        errors = np.full(len(self.observed), np.nan)
        errors[self.observed] = model.errors
        used, spare, test = self.p + self.q, model.errors[self.d :], math.nan
        if (lags := max(min(10, self.years // 5), used + 1)) < self.years // 2:
            chi2 = q_stat(
                acf(errors, nlags=lags, missing="conservative", fft=False)[1:], self.years
            )
            test = float(chdtrc(lags - used, chi2[0][-1]))
        normality = float(shapiro(spare).pvalue) if len(spare) > 2 and np.ptp(spare) else math.nan
        return replace(model, autocorrelation_p=test, normality_p=normality)

    def _coefficients(self, position: Floats) -> Floats:
        return self.model.transform_params(np.append(np.zeros(self.d), position))

    def _draw(
        self, peak: Floats, variance: float, count: int, rng: np.random.Generator
    ) -> Parameters:
        """Normal draws of the position, each widened by its own draw of the variance."""
        ratios = self.years / rng.chisquare(self.years - self.size, count)
        positions = np.tile(peak, (count, 1))
        if self.size:
            roots, vectors = np.linalg.eigh(approx_hess3(peak, self.deviance) / 2)
            root = vectors / np.sqrt(np.maximum(roots, 0.25))
            shifts = rng.standard_normal((count, self.size)) @ root.T
            # Where AR and MA roots nearly cancel, the peak is a curved ridge that normal draws fall
            # off. Those that the likelihood rules out are pulled back towards it.
            worst = self.deviance(peak) + chdtri(self.size, 0.001)
            for shift in shifts if self.p and self.q else ():
                while self.deviance(peak + shift) > worst:
                    shift *= 0.7
            positions += shifts * np.sqrt(ratios)[:, None]
        values = np.array([self._coefficients(position) for position in positions])
        ar, ma = np.split(values[:, 1:], [self.p], axis=1)
        return Parameters(self.centre + self.unit * values[:, 0], variance * ratios, ar, ma)
