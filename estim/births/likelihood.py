"""The likelihood of births with a normal effect of each year, by Laplace's approximation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from estim.arrays import Floats, Ints, distinct
from estim.births.design import BirthDesign
from estim.births.distributions import Distribution
from estim.inference.estimates import Z95, Quantity

LARGEST_SD = 5.0
_STEP, _RIDGE, _MOST_ITERATIONS, _MOST_ROUNDS = 1e-3, 1e-8, 100, 10


class Mode(NamedTuple):
    """The coefficients and then the year effects, in units of their `sds`, where their joint
    density is highest; its `precision` there; and −2 times the log-likelihood with the effects
    integrated out."""

    sds: Floats
    point: Floats
    precision: Floats
    deviance: float

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.precision).astype(float)


@dataclass(frozen=True, eq=False)
class BirthLikelihood:
    """Each row of the data has one `effect`: that of its year, in the series of its mother's stage
    or in the one series of all. `series_of_effect` gives the series of each."""

    distribution: Distribution
    matrix: Floats
    young: Floats
    mothers: Floats
    effect: Ints
    series_of_effect: Ints

    @classmethod
    def of(cls, design: BirthDesign, distribution: Distribution) -> "BirthLikelihood":
        births = design.covariates.births
        young, mothers = births.young.astype(float), births.mothers.astype(float)
        effect, firsts = distinct([design.series_of_row, births.years], len(young))
        return cls(
            distribution, design.matrix, young, mothers, effect, design.series_of_row[firsts]
        )

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def no_sds(self) -> Floats:
        return np.zeros(self.series_of_effect[-1] + 1)

    def predictor(self, sds: Floats, point: Floats) -> Floats:
        effects = sds[self.series_of_effect] * point[self.size :]
        return self.matrix @ point[: self.size] + effects[self.effect]

    def start(self, coefficients: Floats) -> Floats:
        return np.append(coefficients, np.zeros(len(self.series_of_effect)))

    def mode(self, sds: Floats, start: Floats, hold_coefficients: bool = False) -> Mode:
        """By Newton's method, halving any step that does not gain."""
        point, free = start.copy(), slice(self.size * hold_coefficients, None)
        for _ in range(_MOST_ITERATIONS):
            height, gradient, precision = self._expansion(sds, point)
            step = np.zeros(len(point))
            step[free] = np.linalg.solve(precision[free, free], gradient[free])
            if step @ gradient < 1e-9:
                break
            while not self._height(sds, point + step) >= height and np.abs(step).max() > 1e-12:
                step /= 2
            point += step
        spread = np.log(precision.diagonal()[self.size :]).sum()
        return Mode(sds, point, precision, spread - 2 * (height + self._constant))

    def mode_near(self, sd: float, other: Mode, series: int = 0) -> Mode:
        """The mode with this SD for one series, starting from the effects of another mode."""
        sds, start = other.sds.copy(), other.point.copy()
        sds[series] = sd
        shrinkage = min(other.sds[series] / sd, 1) if sd else 0
        start[self.size :][self.series_of_effect == series] *= shrinkage
        return self.mode(sds, start)

    def with_random_years(self, start: Floats) -> tuple["BirthLikelihood", Mode]:
        """The maximum over the SDs, any dispersion and the coefficients."""
        likelihood, mode = self, self._best_sds(start)
        if self.distribution.has_dispersion:

            def deviance(log_dispersion: float) -> float:
                return self._dispersed(log_dispersion)._best_sds(mode.point).deviance

            options = {"xatol": 0.02}
            best = scipy.optimize.minimize_scalar(
                deviance, bounds=(-14, 5), method="bounded", options=options
            )
            likelihood = self._dispersed(best.x)
            mode = likelihood._best_sds(mode.point)
        return likelihood, likelihood._with_best_coefficients(mode)

    def sd_with_limits(self, best: Mode, series: int) -> Quantity:
        """The limits are those of the profile likelihood, with the other SDs and any dispersion
        held."""
        least, estimate = self.mode(best.sds, best.point).deviance, float(best.sds[series])

        def excess(sd: float) -> float:
            return self.mode_near(sd, best, series).deviance - least - Z95**2

        low = scipy.optimize.brentq(excess, 0, estimate, xtol=1e-4) if excess(0) > 0 else 0.0
        high = (
            scipy.optimize.brentq(excess, estimate, LARGEST_SD, xtol=1e-4)
            if excess(LARGEST_SD) > 0
            else np.nan
        )
        step = 0.05 * estimate
        rise = excess(estimate + step) + excess(estimate - step) + 2 * Z95**2
        se = step * (2 / rise) ** 0.5 if step and rise > 0 else np.nan
        return Quantity(estimate, se, low, high)

    def deviance(self, point: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood and its gradient, given the coefficients, the year effects themselves
        and the log of the dispersion. A distribution without one ignores the last."""

        def at(log_dispersion: float, shifts: Floats) -> Floats:
            each = self._dispersed(log_dispersion) if self.distribution.has_dispersion else self
            predictors = self.predictor(self.no_sds + 1, point[:-1]) + shifts[:, None]
            kernels = each.distribution.log_kernel(self.young, self.mothers, predictors)
            return -2 * (kernels + each._constant / len(self.young))

        below, here, above = at(point[-1], np.array([-_STEP, 0, _STEP]))
        slopes, by_dispersion = (above - below) / (2 * _STEP), 0.0
        if self.distribution.has_dispersion:
            less, more = (at(point[-1] + step, np.zeros(1)).sum() for step in (-_STEP, _STEP))
            by_dispersion = (more - less) / (2 * _STEP)
        gradient = slopes @ self.matrix, np.bincount(self.effect, slopes), [by_dispersion]
        return float(here.sum()), np.concatenate(gradient)

    @cached_property
    def _constant(self) -> float:
        return float(self.distribution.log_constant(self.young, self.mothers).sum())

    def _dispersed(self, log_dispersion: float) -> "BirthLikelihood":
        distribution = replace(self.distribution, dispersion=float(np.exp(log_dispersion)))
        return replace(self, distribution=distribution)

    def _best_sds(self, start: Floats) -> Mode:
        """One series at a time. They share only the coefficients, so a few rounds are enough."""
        mode = self.mode(self.no_sds, start)
        for _ in range(_MOST_ROUNDS):
            before = mode.deviance
            for series in range(len(mode.sds)):
                mode = self._best_sd(mode, series)
            if len(mode.sds) == 1 or before - mode.deviance < 1e-4:
                break
        return mode

    def _best_sd(self, start: Mode, series: int) -> Mode:
        modes = [self.mode_near(0.0, start, series)]

        def deviance(sd: float) -> float:
            modes.append(self.mode_near(sd, modes[-1], series))
            return modes[-1].deviance

        scipy.optimize.minimize_scalar(
            deviance, bounds=(0, LARGEST_SD), method="bounded", options={"xatol": 1e-4}
        )
        return min(modes, key=lambda mode: mode.deviance + 1e-6 * (mode.sds[series] > 0))

    def _with_best_coefficients(self, mode: Mode) -> Mode:
        """The joint mode ignores how the coefficients change the spread of the effects."""
        root = np.linalg.cholesky(mode.covariance[: self.size, : self.size])

        def moved(errors: Floats) -> Mode:
            return self.mode(mode.sds, mode.point + self.start(root @ errors), True)

        options = {"eps": 1e-3, "gtol": 1e-2}
        best = scipy.optimize.minimize(
            lambda errors: moved(errors).deviance, np.zeros(self.size), options=options
        )
        return moved(best.x)

    def _height(self, sds: Floats, point: Floats) -> float:
        kernel = self.distribution.log_kernel(self.young, self.mothers, self.predictor(sds, point))
        return float(kernel.sum() - (point[self.size :] ** 2).sum() / 2)

    def _expansion(self, sds: Floats, point: Floats) -> tuple[float, Floats, Floats]:
        """The log of the joint density, its gradient and minus its Hessian."""
        predictors = self.predictor(sds, point) + np.array([[-_STEP], [0], [_STEP]])
        below, here, above = self.distribution.log_kernel(self.young, self.mothers, predictors)
        slopes = (above - below) / (2 * _STEP)
        weights = ((2 * here - above - below) / _STEP**2).clip(min=0)
        effects, weighted = point[self.size :], self.matrix * weights[:, None]
        sd = sds[self.series_of_effect]
        gradient = np.append(slopes @ self.matrix, sd * np.bincount(self.effect, slopes) - effects)
        crossed = sd * np.array([np.bincount(self.effect, column) for column in weighted.T])
        of_coefficients = self.matrix.T @ weighted + _RIDGE * np.eye(self.size)
        of_effects = np.diag(1 + sd**2 * np.bincount(self.effect, weights))
        precision = np.block([[of_coefficients, crossed], [crossed.T, of_effects]])
        return float(here.sum() - effects @ effects / 2), gradient, precision
