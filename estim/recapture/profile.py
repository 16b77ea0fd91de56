"""Profile-likelihood limits, for rates whose normal approximation fails."""

import math

import numpy as np

from estim.arrays import Floats
from estim.inference.estimates import Z95
from estim.recapture.model import Model
from estim.recapture.optimise import Objective, Optimum, descend, release

_DROP = Z95**2
_STIFFNESS = 10.0
# A limit beyond this logit is reported as 0 or 1.
_EDGE = 14.0


class Profiler:
    """Finds how far a logit can be pushed before the deviance has risen by 3.84."""

    def __init__(self, model: Model, optimum: Optimum) -> None:
        self.model, self.optimum = model, optimum
        # Steps are taken in units of the curvature, which makes each refit a few iterations.
        roots, vectors = np.linalg.eigh(optimum.hessian)
        self.steps = vectors / np.sqrt(np.maximum(roots, model.reach(vectors) ** 2))

    def limit(self, logit: Objective, side: int) -> float:
        """The lower (side −1) or upper (side 1) 95% limit of `logit`; infinite if there is none."""
        coefficients = self.optimum.coefficients
        # Distances are measured outwards, so that one search serves both sides.
        inside, outside = max(side * logit(coefficients)[0], -50.0), math.inf
        if inside >= _EDGE:
            return side * math.inf
        aim = reached = max(inside + 2, -3.0)
        for _ in range(40):
            start = release(self.model, coefficients, 6.0)
            coefficients = self._refit(logit, side * aim, start)
            reached = side * logit(coefficients)[0]
            rise = self.model(coefficients)[0] - self.optimum.deviance
            if abs(rise - _DROP) < 2e-3 or outside - inside < 1e-3:
                break
            if rise < _DROP and reached >= _EDGE:
                return side * math.inf
            inside, outside = (aim, outside) if rise < _DROP else (inside, aim)
            # The penalty's pull is the slope of the profile. Near a boundary the log of the rise
            # is linear in the logit, so Newton's method is applied to that.
            slope = 2 * _STIFFNESS * (aim - reached)
            step = math.log(_DROP / rise) * rise / slope if min(rise, slope) > 1e-3 else math.inf
            longest = max(4.0, abs(aim) / 2)
            aim += min(max(step, -longest), longest)
            if not inside < aim < outside:
                aim = (inside + outside) / 2
        return side * reached

    def _refit(self, logit: Objective, aim: float, start: Floats) -> Floats:
        """Wherever a penalty on the logit ends up, the result is exactly a point of the profile."""

        def penalised(position: Floats) -> tuple[float, Floats]:
            coefficients = start + self.steps @ position
            deviance, gradient = self.model(coefficients)
            value, slope = logit(coefficients)
            pull = _STIFFNESS * (value - aim)
            rise = deviance - self.optimum.deviance
            return rise + pull * (value - aim), (gradient + 2 * pull * slope) @ self.steps

        return start + self.steps @ descend(penalised, np.zeros(len(start)), 1e-6)[1]
