"""The optimum of a deviance with a quadratic penalty, such as that of normal random effects."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from estim.arrays import Floats
from estim.recapture.model.likelihood import Model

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
    """Minimise `deviance + point @ precision @ point`, for a positive semi-definite `precision`.

    This is Newton's method with Levenberg–Marquardt damping. The damping keeps the steps finite
    along directions that are unidentified or at a boundary, where the Hessian is singular.
    """
    point, scale = np.array(start, dtype=float), model.column_scale
    deviance, gradient = model(point)
    if not model.size:
        return PenalisedOptimum(point, deviance, gradient, np.zeros((0, 0)))
    noise, damping = 1e-9 + 1e-14 * abs(deviance), _LEAST_DAMPING
    for _ in range(_MOST_STEPS):
        curvature = model.hessian(point, gradient) + 2 * precision
        slope = gradient + 2 * precision @ point
        gain = 0.0
        while damping < _MOST_DAMPING:
            _, step, indefinite = dposv(curvature + np.diag(damping * scale**2), -slope)
            if not indefinite and np.abs(step * scale).max() <= _LONGEST_STEP:
                trial_deviance, trial_gradient = model(point + step)
                gain = deviance - trial_deviance - step @ precision @ (2 * point + step)
                if gain > -noise:
                    point, deviance, gradient = point + step, trial_deviance, trial_gradient
                    break
            damping *= 10
        if not gain > noise:
            break
        damping = max(damping / 100, _LEAST_DAMPING)
    return PenalisedOptimum(point, deviance, gradient, model.hessian(point))
