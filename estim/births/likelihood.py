"""The likelihood of births with a normal effect of each year, by Laplace's approximation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar

from estim.arrays import Floats, Ints
from estim.births.design import BirthDesign
from estim.births.distributions import Distribution
from estim.inference.estimates import Z95, Quantity

LARGEST_SD = 5.0
_STEP, _RIDGE, _MOST_ITERATIONS = 1e-3, 1e-8, 100


class Mode(NamedTuple):
    """The coefficients and then the year effects, in units of `sd`, where their joint density is
    highest; its `precision` there; and −2 times the log-likelihood with the effects integrated out.
    """

    sd: float
    point: Floats
    precision: Floats
    deviance: float

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.precision).astype(float)


@dataclass(frozen=True, eq=False)
class BirthLikelihood:
    """`year` is the position of each row's year among the distinct `years`."""

    distribution: Distribution
    matrix: Floats
    young: Floats
    mothers: Floats
    years: Ints
    year: Ints

    @classmethod
    def of(cls, design: BirthDesign, distribution: Distribution) -> "BirthLikelihood":
        births = design.covariates.births
        young, mothers = births.young.astype(float), births.mothers.astype(float)
        years, year = np.unique(births.years, return_inverse=True)
        return cls(distribution, design.matrix, young, mothers, years, year)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def predictor(self, sd: float, point: Floats) -> Floats:
        return self.matrix @ point[: self.size] + sd * point[self.size :][self.year]

    def start(self, coefficients: Floats) -> Floats:
        return np.append(coefficients, np.zeros(len(self.years)))

    def mode(self, sd: float, start: Floats, hold_coefficients: bool = False) -> Mode:
        """By Newton's method, halving any step that does not gain."""
        point, free = start.copy(), slice(self.size * hold_coefficients, None)
        for _ in range(_MOST_ITERATIONS):
            height, gradient, precision = self._expansion(sd, point)
            step = np.zeros(len(point))
            step[free] = np.linalg.solve(precision[free, free], gradient[free])
            if step @ gradient < 1e-9:
                break
            while not self._height(sd, point + step) >= height and np.abs(step).max() > 1e-12:
                step /= 2
            point += step
        spread = np.log(precision.diagonal()[self.size :]).sum()
        return Mode(sd, point, precision, spread - 2 * (height + self._constant))

    def mode_near(self, sd: float, other: Mode) -> Mode:
        """The mode at this SD, starting from the effects that there were at another."""
        effects = other.point[self.size :] * (min(other.sd / sd, 1) if sd else 0)
        return self.mode(sd, np.append(other.point[: self.size], effects))

    def with_random_years(self, start: Floats) -> tuple["BirthLikelihood", Mode]:
        """The maximum over the SD, any dispersion and the coefficients."""
        likelihood, mode = self, self._best_sd(start)
        if self.distribution.has_dispersion:

            def deviance(log_dispersion: float) -> float:
                return self._dispersed(log_dispersion)._best_sd(mode.point).deviance

            options = {"xatol": 0.02}
            best = minimize_scalar(deviance, bounds=(-14, 5), method="bounded", options=options)
            likelihood = self._dispersed(best.x)
            mode = likelihood._best_sd(mode.point)
        return likelihood, likelihood._with_best_coefficients(mode)

    def sd_with_limits(self, best: Mode) -> Quantity:
        """The limits are those of the profile likelihood, with any dispersion held."""
        least = self.mode(best.sd, best.point).deviance

        def excess(sd: float) -> float:
            return self.mode_near(sd, best).deviance - least - Z95**2

        low = brentq(excess, 0, best.sd, xtol=1e-4) if excess(0) > 0 else 0.0
        high = brentq(excess, best.sd, LARGEST_SD, xtol=1e-4) if excess(LARGEST_SD) > 0 else np.nan
        step = 0.05 * best.sd
        bend = excess(best.sd + step) + excess(best.sd - step) + 2 * Z95**2
        return Quantity(
            best.sd, step * (2 / bend) ** 0.5 if step and bend > 0 else np.nan, low, high
        )

    @cached_property
    def _constant(self) -> float:
        return float(self.distribution.log_constant(self.young, self.mothers).sum())

    def _dispersed(self, log_dispersion: float) -> "BirthLikelihood":
        distribution = replace(self.distribution, dispersion=float(np.exp(log_dispersion)))
        return replace(self, distribution=distribution)

    def _best_sd(self, start: Floats) -> Mode:
        modes = [self.mode(0.0, start)]

        def deviance(sd: float) -> float:
            modes.append(self.mode_near(sd, modes[-1]))
            return modes[-1].deviance

        minimize_scalar(deviance, bounds=(0, LARGEST_SD), method="bounded", options={"xatol": 1e-4})
        return min(modes, key=lambda mode: mode.deviance + 1e-6 * (mode.sd > 0))

    def _with_best_coefficients(self, mode: Mode) -> Mode:
        """The joint mode ignores how the coefficients change the spread of the effects."""
        root = np.linalg.cholesky(mode.covariance[: self.size, : self.size])

        def moved(errors: Floats) -> Mode:
            return self.mode(mode.sd, mode.point + self.start(root @ errors), True)

        options = {"eps": 1e-3, "gtol": 1e-2}
        best = minimize(lambda errors: moved(errors).deviance, np.zeros(self.size), options=options)
        return moved(best.x)

    def _height(self, sd: float, point: Floats) -> float:
        kernel = self.distribution.log_kernel(self.young, self.mothers, self.predictor(sd, point))
        return float(kernel.sum() - (point[self.size :] ** 2).sum() / 2)

    def _expansion(self, sd: float, point: Floats) -> tuple[float, Floats, Floats]:
        """The log of the joint density, its gradient and minus its Hessian."""
        predictors = self.predictor(sd, point) + np.array([[-_STEP], [0], [_STEP]])
        below, here, above = self.distribution.log_kernel(self.young, self.mothers, predictors)
        slopes = (above - below) / (2 * _STEP)
        weights = ((2 * here - above - below) / _STEP**2).clip(min=0)
        effects, weighted = point[self.size :], self.matrix * weights[:, None]
        gradient = np.append(slopes @ self.matrix, sd * np.bincount(self.year, slopes) - effects)
        crossed = sd * np.array([np.bincount(self.year, column) for column in weighted.T])
        of_coefficients = self.matrix.T @ weighted + _RIDGE * np.eye(self.size)
        of_effects = np.diag(1 + sd**2 * np.bincount(self.year, weights))
        precision = np.block([[of_coefficients, crossed], [crossed.T, of_effects]])
        return float(here.sum() - effects @ effects / 2), gradient, precision
