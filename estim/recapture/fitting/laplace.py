"""Random years, integrated out of the likelihood by Laplace's approximation.

With fixed coefficients β, effects u whose variances are on the diagonal of V, the deviance D, and
A for half its Hessian by u, the marginal deviance is (Skaug and Fournier 2006)

    D(β, û) + û' V⁻¹ û + ĉ log det(I + V A),    where û minimises the first two terms.

For ĉ above 1 this is ĉ times the marginal deviance of the quasi-likelihood D / ĉ, in which the
effects have the variances ĉ V. The deviance and its gradient are smooth where a variance is 0.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import block_diag

from estim.arrays import Floats
from estim.inference.estimates import Z95
from estim.recapture.fitting.estimability import Estimability, assess
from estim.recapture.fitting.optimise import AGREEMENT, Optimum, YearVariances, release
from estim.recapture.fitting.penalised import penalised_descent
from estim.recapture.likelihood import Model
from estim.recapture.model.random_years import without_effects

# With an SD of 10 on the logit scale, every year's rate is at 0 or 1.
_LARGEST_VARIANCE = 100.0
# The steps of the finite differences, in standard errors.
_THIRD_DERIVATIVE_STEP, _HESSIAN_STEP = 2e-3, 1e-3
# Below this eigenvalue of I + V A, the effects' distribution is too far from a normal one.
_LEAST_EIGENVALUE = 0.2


class _BreakdownError(Exception):
    """The search is heading for a singular I + V A, where Laplace's deviance falls without limit.
    That can happen with a large variance and a rate near 0 or 1."""


class Marginal(NamedTuple):
    """The marginal deviance, and its gradient by the fixed coefficients and then the variances.
    `point` has the effects at their mode, and `hessian_rows` are their rows of D's Hessian.
    `eigenvalues` are those of I + V A."""

    deviance: float
    gradient: Floats
    point: Floats
    variances: Floats
    hessian_rows: Floats
    eigenvalues: Floats


class Laplace:
    """The marginal likelihood of a model with random years. `fixed` and `effects` are positions
    among the model's coefficients, and `series` numbers the series of each effect."""

    def __init__(self, model: Model, c_hat: float = 1.0) -> None:
        self.model, self.c_hat = model, c_hat
        series = np.full(model.size, -1)
        for design in model.random:
            numbers = series.max() + 1 + np.arange(len(design.series))
            series[model.part(design)][design.fixed.size :] = np.tile(numbers, len(design.times))
        self.fixed, self.effects = np.flatnonzero(series < 0), np.flatnonzero(series >= 0)
        self.series = series[self.effects]

    def at(self, start: Floats, variances: Floats) -> Marginal:
        """Evaluate at the fixed coefficients of `start`, whose effects begin the search for û."""
        model, effects, variance = self.model, self.effects, variances[self.series]
        free, point = effects[variance > 0], start.copy()
        point[effects[variance == 0]] = 0
        precision = self._precision(variances)
        point, deviance, gradient = penalised_descent(model, np.diag(precision), point, free)
        rows = model.hessian_rows(point, effects)
        information = rows[:, effects] / 2
        eigenvalues, root = self._conditional(information, variances)

        # The log-determinant's gradient is Σ D'''[r, r, ·] / 2, over the columns r of the root.
        steps = np.zeros((len(effects), model.size))
        steps[:, effects] = _THIRD_DERIVATIVE_STEP * root.T
        around = model.gradients(point + np.vstack([steps, -steps]))
        third = self.c_hat * (around - gradient).sum(axis=0) / (2 * _THIRD_DERIVATIVE_STEP**2)
        # The mode moves with β and V, and the log-determinant moves with it.
        third -= rows.T @ (root @ (third[effects] @ root)) / 2
        score = gradient[effects] / 2
        by_variance = self.c_hat * np.diag(_marginal(information, root))
        by_variance -= score * (score + third[effects])
        return Marginal(
            deviance + float(precision @ point**2) + self.c_hat * np.log(eigenvalues).sum(),
            np.append((gradient + third)[self.fixed], np.bincount(self.series, by_variance)),
            point,
            variances,
            rows,
            eigenvalues,
        )

    def fit(self, without_years: Optimum) -> Optimum:
        """The optimum, starting from that of the same model with every variance at 0."""
        point = np.zeros(self.model.size)
        point[self.fixed] = without_years.coefficients
        constant = self.at(point, np.zeros(self.series.max() + 1))
        start = self.at(release(self.model, point, 5.0), self._sampling_variances(constant))
        optimum = self._optimum_from(start, without_years.start_deviances)
        if optimum.converged and optimum.deviance < constant.deviance - 1e-6:
            return optimum
        return self._optimum_from(constant, without_years.start_deviances)

    def refit(self, optimum: Optimum, variances: Floats) -> Optimum:
        """The optimum under this ĉ, starting from that without overdispersion."""
        start = self.at(optimum.coefficients, variances / self.c_hat)
        return self._optimum_from(start, optimum.start_deviances)

    def optimum(self, best: Marginal, start_deviances: tuple[float, ...]) -> Optimum:
        """Check that `best` is an optimum, and find the covariance of β and û there.

        That is the covariance of u given β and V, plus what the errors of β and V pass on to the
        mode by the delta method (Kass and Steffey 1989).
        """
        fixed_model = Model(map(without_effects, self.model.designs.values()))
        fixed = assess(fixed_model, best.point[self.fixed], self._fixed_hessian(best))
        errors = self._expected_errors(best)
        # Along these directions the information is close to the identity.
        directions = block_diag(fixed.root, np.diag(errors))
        nearby = [self._moved(best, _HESSIAN_STEP * step) for step in directions.T]
        changes = np.array([near.gradient - best.gradient for near in nearby]) @ directions
        information = (changes + changes.T) / (4 * _HESSIAN_STEP)
        slopes = best.gradient @ directions
        # A variance at 0 is at no peak, so it keeps its expected error.
        at_zero = fixed.root.shape[1] + np.flatnonzero(best.variances == 0)
        information[at_zero] = information[:, at_zero] = 0
        information[at_zero, at_zero] = self.c_hat
        slopes[at_zero] = np.minimum(slopes[at_zero], 0)
        curvatures, vectors = np.linalg.eigh(information)
        root = vectors / np.sqrt(np.maximum(curvatures, 0.01))

        # A variance counts as at least its error, so that no interval takes 0 to be certain.
        cautious = np.maximum(best.variances, errors)
        conditional = np.zeros((self.model.size, len(self.effects)))
        conditional[self.effects] = self._conditional(self._information(best), cautious)[1]
        shifts = np.array([near.point - best.point for near in nearby]).T / _HESSIAN_STEP
        embedding = np.eye(self.model.size)[:, self.fixed]
        estimability = Estimability(
            parameters=fixed.parameters + len(errors),
            interior=embedding @ fixed.interior,
            unidentified=embedding @ fixed.unidentified,
            flat=embedding @ fixed.flat,
            root=np.hstack([shifts @ root, conditional]),
        )
        converged = np.sum((slopes @ root) ** 2) < AGREEMENT and curvatures.min() > -0.01
        variance_root = directions[len(self.fixed) :] @ root * math.sqrt(self.c_hat)
        observed_errors = np.linalg.norm(variance_root, axis=1)
        years = YearVariances(best.variances, observed_errors, self._precision(cautious))
        optimum = Optimum(best.point, best.deviance, start_deviances)
        return replace(optimum, estimability=estimability, years=years) if converged else optimum

    def sd_limits(self, point: Floats, variances: Floats, series: int) -> tuple[float, float]:
        """The 95% profile-likelihood limits of one series' SD. The upper is NaN if it has none."""
        best = self.at(point, variances)
        sd, largest = math.sqrt(variances[series]), math.sqrt(_LARGEST_VARIANCE)
        profile = {sd: best}

        def excess(trial: float) -> float:
            if trial not in profile:
                nearest = profile[min(profile, key=lambda known: abs(known - trial))]
                start = nearest.variances.copy()
                start[series] = trial**2
                profile[trial] = self._minimise(self.at(nearest.point, start), held=series)
            return math.sqrt(max(profile[trial].deviance - best.deviance, 0) / self.c_hat) - Z95

        low, high = 0.0, math.nan
        inside, outside = sd, min(sd + math.sqrt(self._expected_errors(best)[series]), largest)
        with suppress(_BreakdownError):
            if excess(0) > 0:
                low = scipy.optimize.brentq(excess, 0, sd, rtol=1e-3)
            while excess(outside) < 0 and outside < largest:
                inside, outside = outside, min(1.6 * outside, largest)
            if excess(outside) > 0:
                high = scipy.optimize.brentq(excess, inside, outside, rtol=1e-3)
        return low * math.sqrt(self.c_hat), high * math.sqrt(self.c_hat)

    def _optimum_from(self, start: Marginal, start_deviances: tuple[float, ...]) -> Optimum:
        try:
            return self.optimum(self._minimise(start), start_deviances)
        except _BreakdownError as breakdown:
            (last,) = breakdown.args
            return Optimum(last.point, last.deviance, start_deviances)

    def _minimise(self, start: Marginal, held: int | None = None) -> Marginal:
        """L-BFGS-B over β and all variances but the one `held`, on scales with even curvature.
        A variance v is searched as log(1 + v / s), for the sampling variance s of one year."""
        scale = self.model.column_scale[self.fixed]
        curvatures, vectors = np.linalg.eigh(self._fixed_hessian(start) / np.outer(scale, scale))
        basis = vectors / np.sqrt(np.maximum(np.abs(curvatures), 0.1)) / scale[:, None]
        sampling, stretch = self._sampling_variances(start), np.sqrt(np.bincount(self.series))
        origin = np.append(np.zeros(len(scale)), stretch * np.log1p(start.variances / sampling))
        bounds = [(-np.inf, np.inf)] * len(scale)
        bounds += [(0, most) for most in stretch * np.log1p(_LARGEST_VARIANCE / sampling)]
        if held is not None:
            bounds[len(scale) + held] = (origin[len(scale) + held],) * 2
        best = start

        def objective(position: Floats) -> tuple[float, Floats]:
            nonlocal best
            here = start
            if not np.array_equal(position, origin):
                point = best.point.copy()
                point[self.fixed] = start.point[self.fixed] + basis @ position[: len(scale)]
                here = self.at(point, sampling * np.expm1(position[len(scale) :] / stretch))
            if here.deviance < best.deviance:
                best = here
            if best.eigenvalues.min() < _LEAST_EIGENVALUE:
                raise _BreakdownError(best)
            by_fixed, by_variance = here.gradient[: len(scale)], here.gradient[len(scale) :]
            slopes = np.append(
                by_fixed @ basis, by_variance * (here.variances + sampling) / stretch
            )
            return here.deviance - start.deviance, slopes

        # A profile needs only the deviance. A fit must also take any boundary all the way.
        options = {"ftol": 1e-11, "gtol": 1e-6} if held is None else {"ftol": 1e-6, "gtol": 1e-2}
        scipy.optimize.minimize(
            objective, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return best

    def _moved(self, marginal: Marginal, step: Floats) -> Marginal:
        point = marginal.point.copy()
        point[self.fixed] += step[: len(self.fixed)]
        return self.at(point, marginal.variances + step[len(self.fixed) :])

    def _precision(self, variances: Floats) -> Floats:
        """By coefficient, the weight of its square in the penalty."""
        precision = np.zeros(self.model.size)
        precision[self.effects] = 1 / np.where(variances > 0, variances, np.inf)[self.series]
        return precision

    def _information(self, marginal: Marginal) -> Floats:
        return marginal.hessian_rows[:, self.effects] / 2

    def _conditional(self, information: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues of I + V A, and a root of (A + V⁻¹)⁻¹, the covariance of u given β."""
        sds = np.sqrt(variances)[self.series]
        values, vectors = np.linalg.eigh(sds[:, None] * (information + information.T) / 2 * sds)
        values = np.maximum(1 + values, 1e-8)
        return values, sds[:, None] * vectors / np.sqrt(values)

    def _fixed_hessian(self, marginal: Marginal) -> Floats:
        """The Hessian by β of the penalised deviance, as the effects follow their mode."""
        root = self._conditional(self._information(marginal), marginal.variances)[1]
        absorbed = marginal.hessian_rows[:, self.fixed].T @ root
        rows = self.model.hessian_rows(marginal.point, self.fixed)[:, self.fixed]
        return (rows + rows.T - absorbed @ absorbed.T) / 2

    def _sampling_variances(self, marginal: Marginal) -> Floats:
        """For each series, roughly the sampling variance of one year's logit, up to 1."""
        totals = np.bincount(self.series, np.diag(self._information(marginal)))
        return 1 / np.maximum(totals / np.bincount(self.series), 1)

    def _expected_errors(self, marginal: Marginal) -> Floats:
        """Each variance's standard error from its expected information, tr[(A⁻¹ + V)⁻²] / 2."""
        information = self._information(marginal)
        weights = _marginal(information, self._conditional(information, marginal.variances)[1])
        squares = (weights**2 * (self.series[:, None] == self.series)).sum(axis=1)
        return np.maximum(np.bincount(self.series, squares) / 2, _LARGEST_VARIANCE**-2) ** -0.5


def _marginal(information: Floats, root: Floats) -> Floats:
    """(A⁻¹ + V)⁻¹, from A and a root of (A + V⁻¹)⁻¹."""
    absorbed = information @ root
    return information - absorbed @ absorbed.T
