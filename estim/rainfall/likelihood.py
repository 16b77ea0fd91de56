"""The likelihood of one ARIMA order, with its peaks, residuals and draws."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from estim.arrays import Floats
from estim.data.rainfall import Rainfall
from estim.inference import criteria
from estim.inference.derivatives import curvature, value_and_gradient
from estim.rainfall.kalman import filtered, polynomial
from estim.rainfall.model import Arma
from estim.rainfall.residuals import ljung_box, shapiro_wilk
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
        self._series = (logs - self.centre) / self.unit

    @classmethod
    def of(cls, rainfall: Rainfall | None, order: str) -> "Surface":
        """That of a fitted model."""
        assert rainfall is not None
        return cls(rainfall, *map(int, order.split(",")))

    def deviance(self, position: Floats) -> float:
        value = self._filter(position)[0]
        return value if math.isfinite(value) else _HOPELESS

    def parameters(self, positions: Floats) -> Parameters:
        """In the units of log rain, each with the variance that fits it best."""
        ar, ma = (
            np.array([polynomial(row.copy()) for row in part])
            for part in np.split(positions[:, self.means :], [self.p], axis=1)
        )
        mean = self.centre + self.unit * positions[:, : self.means].sum(axis=1)
        variance = np.array([self._filter(row)[1] for row in positions]) * self.unit**2
        return Parameters(mean, variance, -ar, ma)

    def _filter(self, position: Floats) -> tuple[float, float, Floats]:
        errors = np.full(len(self._series), np.nan)
        value, scale = filtered(self._series, np.array(position, float), self.p, self.d, errors)
        return value, scale, errors

    def climb(self, start: Floats) -> tuple[Arma, Floats]:
        """The model at the peak nearest to `start`, and its position."""
        p, q, position = self.p, self.q, start
        if self.size:
            bounds = [(-10, 10)] * (self.means + p) + [(-100, 100)] * q
            position = minimize(
                partial(value_and_gradient, self.deviance),
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
            ).x
        return self.model_at(position), position

    def model_at(self, position: Floats) -> Arma:
        p, d, q = self.p, self.d, self.q
        failed = Arma(f"{p},{d},{q}", self.size + 1, reason="The search did not find an optimum.")
        if (deviance := self.deviance(position)) == _HOPELESS:
            return failed
        mean, variance, ar, ma = (own[0] for own in self.parameters(position[None]))
        mean = math.nan if d else float(mean)
        deviance += 2 * self.years * math.log(self.unit)
        edges = [
            name
            for name, terms in (("stationarity", -ar), ("invertibility", ma))
            if np.abs(np.roots([1, *terms])).max(initial=0) > _EDGE
        ]
        _, scale, errors = self._filter(position)
        return replace(
            failed,
            mean=mean,
            intercept=float(mean * (1 - ar.sum())),
            ar=tuple(ar.tolist()),
            ma=tuple(ma.tolist()),
            variance=float(variance),
            loglik=-deviance / 2,
            aic=criteria.aic(deviance, failed.parameters),
            aicc=criteria.aicc(deviance, failed.parameters, self.years),
            status="boundary" if edges else "estimated",
            reason=f"It is at the edge of {' and '.join(edges)}." if edges else None,
            observed=self.rainfall,
            errors=errors[self.observed] / math.sqrt(scale),
            position=tuple(position.tolist()),
            sampler=partial(self._draw, position, variance),
        )

    def diagnosed(self, model: Arma) -> Arma:
        """The model with the tests of its residuals."""
        if model.errors is None:
            return model
        errors = np.full(len(self.observed), np.nan)
        errors[self.observed] = model.errors
        return replace(
            model,
            autocorrelation_p=ljung_box(errors, self.years, self.p + self.q),
            normality_p=shapiro_wilk(model.errors[self.d :]),
        )

    def _draw(
        self, peak: Floats, variance: float, count: int, rng: np.random.Generator
    ) -> Parameters:
        """Normal draws of the position, each widened by its own draw of the variance."""
        ratios = self.years / rng.chisquare(self.years - self.size, count)
        positions = np.tile(peak, (count, 1))
        if self.size:
            roots, vectors = np.linalg.eigh(
                curvature(self.deviance, peak, 1e-4 * np.eye(self.size)) / 2e-8
            )
            root = vectors / np.sqrt(np.maximum(roots, 0.25))
            shifts = rng.standard_normal((count, self.size)) @ root.T
            # Where AR and MA roots nearly cancel, the peak is a curved ridge that normal draws fall
            # off. Those that the likelihood rules out are pulled back towards it.
            worst = self.deviance(peak) + chdtri(self.size, 0.001)
            for shift in shifts if self.p and self.q else ():
                while self.deviance(peak + shift) > worst:
                    shift *= 0.7
            positions += shifts * np.sqrt(ratios)[:, None]
        return self.parameters(positions)._replace(variance=variance * ratios)
