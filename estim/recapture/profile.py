"""Profile-likelihood limits, for rates whose normal approximation fails."""

import math

import numpy as np

from estim.arrays import Floats
from estim.inference.estimates import Z95
from estim.recapture.compiled.descent import Share, Tether, share_logit
from estim.recapture.model import Model
from estim.recapture.optimise import Optimum, release

_DROP = Z95**2
_STIFFNESS = 10.0
# A limit beyond this logit is reported as 0 or 1.
_EDGE = 14.0


class Profiler:
    """Finds how far a logit can be pushed before the deviance has risen by 3.84 ĉ."""

    def __init__(self, model: Model, optimum: Optimum, c_hat: float) -> None:
        self.model, self.optimum, self.c_hat = model, optimum, c_hat
        self._found: dict[tuple[bytes, ...], float] = {}

    def limit(self, share: Share, side: int) -> float:
        """The lower (side −1) or upper (side 1) 95% limit of a share's logit; infinite if none."""
        # One share's lower limit is its rivals' upper limit, and many rows repeat one share.
        if side < 0:
            share = share._replace(own=share.rivals, rivals=share.own)
        key = tuple(array.tobytes() for array in (*share.link, share.own, share.rivals))
        if key not in self._found:
            self._found[key] = self._upper_limit(share)
        return side * self._found[key]

    def _upper_limit(self, share: Share) -> float:
        model, coefficients = self.model, self.optimum.coefficients

        def logit(point: Floats) -> float:
            return share_logit(share, point, np.zeros(model.size))

        inside, outside = max(logit(coefficients), -50.0), math.inf
        if inside >= _EDGE:
            return math.inf
        origin = inside
        aim = reached = max(inside + 2, -3.0)
        for _ in range(40):
            # Wherever a penalty on the logit ends up, the result is exactly a point of the profile.
            tether = Tether(share, aim, _STIFFNESS * self.c_hat)
            coefficients = model.descend(
                release(model, coefficients, 6.0), 2e-5 * self.c_hat, tether
            )[1]
            reached = logit(coefficients)
            rise = (model(coefficients)[0] - self.optimum.deviance) / self.c_hat
            # A profile can jump between peaks, and then only the bracket closes.
            if abs(rise - _DROP) < 2e-3 or outside - inside < 2e-3 * min(aim - origin, 5):
                break
            if rise < _DROP and reached >= _EDGE:
                return math.inf
            inside, outside = (aim, outside) if rise < _DROP else (inside, aim)
            # The penalty's pull is the slope of the profile. Near a boundary the log of the rise
            # is linear in the logit, so Newton's method is applied to that.
            slope = 2 * _STIFFNESS * (aim - reached)
            step = math.log(_DROP / rise) * rise / slope if min(rise, slope) > 1e-3 else math.inf
            longest = max(4.0 if rise > 0.1 else 8.0, abs(aim) / 2)
            aim += min(max(step, -longest), longest)
            if not inside < aim < outside:
                aim = (inside + outside) / 2
        return reached
