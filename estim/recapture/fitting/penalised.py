"""The optimum of a deviance with a quadratic penalty, such as that of normal random effects."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from estim.arrays import Floats, Ints
from estim.recapture.likelihood import Model

# The damping is in units of deviance for each squared logit.
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e12
# The most that one coefficient's step may change a logit.
_LONGEST_STEP = 3.0
_MOST_STEPS = 200


class PenalisedOptimum(NamedTuple):
    """A point, with the deviance, its gradient and its Hessian there, all without the penalty."""

    point: Floats
    deviance: float
    gradient: Floats
    hessian: Floats


def penalised_optimum(model: Model, precision: Floats, start: Floats) -> PenalisedOptimum:
    """Minimise the deviance plus `d @ precision @ d`, where d is the distance from `start` and
    `precision` is positive semi-definite."""
    point, deviance, gradient = penalised_descent(
        model, precision, start, np.arange(model.size), start
    )
    return PenalisedOptimum(point, deviance, gradient, model.hessian(point))


def penalised_descent(
    model: Model, precision: Floats, start: Floats, free: Ints, centre: Floats | float = 0.0
) -> tuple[Floats, float, Floats]:
    """The point, deviance and gradient at the penalised optimum of the `free` coefficients.
    The penalty is on the distance from `centre`.

    This is Newton's method with Levenberg–Marquardt damping. The damping keeps the steps finite
    along directions that are unidentified or at a boundary, where the Hessian is singular.
    """
    point, scale = np.array(start, dtype=float), model.column_scale[free]
    deviance, gradient = model(point)
    if not free.size:
        return point, deviance, gradient
    noise, damping = 1e-9 + 1e-14 * abs(deviance), _LEAST_DAMPING
    step, penalty = np.zeros(model.size), 2 * precision[free]
    for _ in range(_MOST_STEPS):
        curvature = (model.hessian_rows(point, free, gradient) + penalty)[:, free]
        curvature = (curvature + curvature.T) / 2
        slope, gain = gradient[free] + penalty @ (point - centre), 0.0
        while damping < _MOST_DAMPING:
            _, step[free], indefinite = dposv(curvature + np.diag(damping * scale**2), -slope)
            if not indefinite and np.abs(step * model.column_scale).max() <= _LONGEST_STEP:
                trial_deviance, trial_gradient = model(point + step)
                gain = deviance - trial_deviance - step @ precision @ (2 * (point - centre) + step)
                if gain > -noise:
                    point, deviance, gradient = point + step, trial_deviance, trial_gradient
                    break
            damping *= 10
        if not gain > noise:
            break
        damping = max(damping / 100, _LEAST_DAMPING)
    return point, deviance, gradient
