"""Year effects, integrated out of any likelihood by Laplace's approximation.

With fixed coefficients β, effects u whose variances are on the diagonal of V, the deviance D, and
A for half its Hessian by u, the marginal deviance is (Skaug and Fournier 2006)

    D(β, û) + û' V⁻¹ û + ĉ log det(I + V A),    where û minimises the first two terms.

For an overdispersion ĉ above 1 this is ĉ times the marginal deviance of the quasi-likelihood D / ĉ,
in which the effects have the variances ĉ V. The deviance and its gradient are smooth where a
variance is 0. A *point* is all the coefficients, β and u together.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from estim.arrays import Floats, Ints
from estim.glmm.years import YearProcess

# Newton's method. The damping is in units of deviance for each squared unit of linear predictor,
# and no coefficient's step may move a linear predictor by more than the longest step.
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e12
_LONGEST_STEP, _MOST_STEPS = 3.0, 200
# The step of the finite differences for third derivatives, in standard errors.
_THIRD_DERIVATIVE_STEP = 2e-3


class Likelihood(Protocol):
    """A deviance, −2 log L, as a function of a point."""

    @property
    def column_scale(self) -> Floats:
        """For each coefficient, the most that a change of 1 moves any linear predictor."""

    def __call__(self, point: Floats, /) -> tuple[float, Floats]:
        """The deviance and its gradient."""

    def gradients(self, points: Floats, /) -> Floats:
        """The gradient at each row of `points`."""

    def hessian_rows(self, point: Floats, rows: Ints, gradient: Floats | None = None, /) -> Floats:
        """Some rows of the Hessian. If the `gradient` there is given, rough ones will do."""


class Mode(NamedTuple):
    """Laplace's approximation at some `variances`, which are by series.

    Attributes
    ----------
    point, deviance
        The coefficients with the effects at their mode, and the marginal deviance.
    gradient, hessian_rows
        Those of D. The rows are those of the effects, or of all coefficients for a joint mode.
    information, eigenvalues, root
        A, the eigenvalues of I + V A, and a root R of the covariance of u given β, which is
        R R' = (A + V⁻¹)⁻¹. All are by effect.
    """

    variances: Floats
    point: Floats
    deviance: float
    gradient: Floats
    hessian_rows: Floats
    information: Floats
    eigenvalues: Floats
    root: Floats


@dataclass(frozen=True, eq=False)
class Laplace:
    """The marginal likelihood of a model with the year effects of a `process`.

    Attributes
    ----------
    tolerance
        Newton's method does not take a step that promises less than this gain in deviance, and its
        last Hessian then serves for the approximation. That suits a likelihood with an exact one.
    least_eigenvalue
        The floor of the eigenvalues of I + V A. With a floor of 1, directions in which the
        likelihood is not concave count as having no information.
    """

    likelihood: Likelihood
    process: YearProcess
    c_hat: float = 1.0
    tolerance: float = 0.0
    least_eigenvalue: float = 1e-8

    def mode(self, start: Floats, variances: Floats) -> Mode:
        """The approximation at the β of `start`, whose effects begin the search for û."""
        return self._mode(start, variances, self.process.effects, None)

    def joint_mode(self, start: Floats, variances: Floats, holding: Floats | None = None) -> Mode:
        """The approximation where β and u together minimise the penalised deviance.

        That β ignores the log-determinant, and so is close to the best one and far cheaper (Bates
        et al. 2015). The matrix `holding`, by fixed coefficient, adds a quadratic penalty on the
        distance of β from its start, which steers the search but is no part of the deviance.
        """
        return self._mode(start, variances, np.arange(self.process.size), holding)

    def with_sd(self, mode: Mode, series: int, sd: float) -> Mode:
        """The joint mode with another SD for one series, searched from a nearby `mode`."""
        variances, start = mode.variances.copy(), mode.point.copy()
        variances[series] = sd**2
        if variances[series] < mode.variances[series]:
            effects = self.process.effects[self.process.series == series]
            start[effects] *= sd / np.sqrt(mode.variances[series])
        return self.joint_mode(start, variances)

    def gradient(self, mode: Mode) -> Floats:
        """That of the marginal deviance at a `mode` of the effects: by β, and then by variance."""
        process, effects, root = self.process, self.process.effects, mode.root
        third = self.determinant_gradient(mode)
        # The mode moves with β and V, and the log-determinant moves with it.
        third -= mode.hessian_rows.T @ (root @ (third[effects] @ root)) / 2
        score = mode.gradient[effects] / 2
        by_effect = self.c_hat * np.diag(marginal_information(mode))
        by_effect -= score * (score + third[effects])
        by_fixed = (mode.gradient + third)[process.fixed]
        return np.append(by_fixed, np.bincount(process.series, by_effect))

    def determinant_gradient(self, mode: Mode) -> Floats:
        """That of ĉ log det(I + V A) by the point: Σ ĉ D'''[r, r, ·] / 2, over the columns r of the
        root. Added to the deviance's own, it moves a normal approximation from the joint mode to
        the mean, which lies apart from it where the likelihood is skewed (Tierney and Kadane 1986).
        """
        columns = mode.root.T[mode.root.any(axis=0)]
        steps = np.zeros((len(columns), self.process.size))
        steps[:, self.process.effects] = _THIRD_DERIVATIVE_STEP * columns
        if not len(steps):
            return np.zeros(self.process.size)
        around = self.likelihood.gradients(mode.point + np.vstack([steps, -steps]))
        return self.c_hat * (around - mode.gradient).sum(axis=0) / (2 * _THIRD_DERIVATIVE_STEP**2)

    def fixed_hessian(self, mode: Mode) -> Floats:
        """The Hessian by β of the penalised deviance, as the effects follow their `mode`."""
        fixed = self.process.fixed
        absorbed = mode.hessian_rows[:, fixed].T @ mode.root
        rows = self.likelihood.hessian_rows(mode.point, fixed)[:, fixed]
        return (rows + rows.T - absorbed @ absorbed.T) / 2

    def conditional(self, information: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues of I + V A, and a root of (A + V⁻¹)⁻¹, for the `information` A."""
        sds = np.sqrt(variances)[self.process.series]
        values, vectors = np.linalg.eigh(sds[:, None] * (information + information.T) / 2 * sds)
        values = np.maximum(1 + values, self.least_eigenvalue)
        return values, sds[:, None] * vectors / np.sqrt(values)

    def normal(self, mode: Mode) -> "JointNormal":
        """The normal approximation to β and u about a `mode`, given its variances."""
        process = self.process
        hessian = mode.hessian_rows
        if len(hessian) < process.size:
            hessian = self.likelihood.hessian_rows(mode.point, np.arange(process.size))
        scales = process.point(np.ones(len(process.fixed)), np.sqrt(mode.variances)[process.series])
        precision = hessian * np.outer(scales, scales) / 2
        precision[process.effects, process.effects] += 1
        return JointNormal(mode.point, scales, precision / self.c_hat)

    def _mode(
        self, start: Floats, variances: Floats, searched: Ints, holding: Floats | None
    ) -> Mode:
        process, effects = self.process, self.process.effects
        precision = process.precision(variances)
        can_move = precision > 0
        can_move[process.fixed] = True
        start = np.where(can_move, start, 0.0)
        penalty = np.diag(precision)
        if holding is not None:
            penalty[np.ix_(process.fixed, process.fixed)] = holding
        centre = process.point(start[process.fixed])
        free = searched[can_move[searched]]
        point, deviance, gradient, rows = penalised_optimum(
            self.likelihood, penalty, centre, start, free, self.tolerance
        )
        if rows is None or len(free) < len(searched):
            rows = self.likelihood.hessian_rows(point, searched)
        effect_rows = rows[effects] if len(searched) > len(effects) else rows
        information = effect_rows[:, effects] / 2
        eigenvalues, root = self.conditional(information, variances)
        marginal = deviance + float(precision @ point**2) + self.c_hat * np.log(eigenvalues).sum()
        return Mode(variances, point, marginal, gradient, rows, information, eigenvalues, root)


class JointNormal(NamedTuple):
    """A normal distribution of points: `mean + scales * x`, where x has the matrix `precision`.

    The scale of an effect is its SD, and that of a fixed coefficient is 1. So the precision stays
    finite where an SD is 0.
    """

    mean: Floats
    scales: Floats
    precision: Floats

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.precision) * np.outer(self.scales, self.scales)

    def at(self, scores: Floats) -> Floats:
        """The points that rows of standard normal `scores` stand for."""
        root = np.linalg.cholesky(np.linalg.inv(self.precision))
        return self.mean + self.scales * (scores @ root.T)


def marginal_information(mode: Mode) -> Floats:
    """(A⁻¹ + V)⁻¹: the precision of the years' own estimates, with their variation included."""
    absorbed = mode.information @ mode.root
    return mode.information - absorbed @ absorbed.T


def penalised_optimum(
    likelihood: Likelihood,
    penalty: Floats,
    centre: Floats,
    start: Floats,
    free: Ints,
    tolerance: float = 0.0,
) -> tuple[Floats, float, Floats, Floats | None]:
    """Minimise the deviance plus d' `penalty` d over the `free` coefficients, where d is the
    distance from `centre`. Returns the point, and the deviance and gradient without the penalty.

    This is Newton's method with the damping of Levenberg (1944) and Marquardt (1963). The damping
    keeps the steps finite along directions that are unidentified or at a boundary, where the
    Hessian is singular. The search ends when a step gains no more than rounding could, or promises
    less than the `tolerance`. In that case it also returns the `free` rows of the Hessian there.
    """
    point = np.array(start, dtype=float)
    deviance, gradient = likelihood(point)
    if not free.size:
        return point, deviance, gradient, None
    scale = likelihood.column_scale[free]
    rounding = 1e-9 + 1e-14 * abs(deviance)
    damping, step = _LEAST_DAMPING, np.zeros(len(point))
    penalty_rows = 2 * penalty[free]
    for _ in range(_MOST_STEPS):
        rows = likelihood.hessian_rows(point, free, gradient)
        curvature = (rows + penalty_rows)[:, free]
        curvature = (curvature + curvature.T) / 2
        slope = gradient[free] + penalty_rows @ (point - centre)
        gain = 0.0
        while damping < _MOST_DAMPING:
            _, step[free], indefinite = dposv(curvature + np.diag(damping * scale**2), -slope)
            if not indefinite and np.abs(step[free] * scale).max() <= _LONGEST_STEP:
                if abs(slope @ step[free]) / 2 < tolerance:
                    return point, deviance, gradient, rows
                trial_deviance, trial_gradient = likelihood(point + step)
                gain = deviance - trial_deviance - step @ penalty @ (2 * (point - centre) + step)
                if gain > -rounding:
                    point, deviance, gradient = point + step, trial_deviance, trial_gradient
                    break
            damping *= 10
        if not gain > rounding:
            break
        damping = max(damping / 100, _LEAST_DAMPING)
    return point, deviance, gradient, None
