"""Profile-likelihood limits, for rates whose normal approximation fails."""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from estim.arrays import Floats
from estim.inference.estimates import Z95
from estim.recapture.compiled.descent import ProfilePenalty, Share
from estim.recapture.fitting.optimise import Optimum, release
from estim.recapture.model.likelihood import Model

_DROP = Z95**2
_STIFFNESS = 10.0
# A limit beyond this logit is reported as 0 or 1.
_EDGE = 14.0


class Limit(NamedTuple):
    """The upper 95% limit of a share's logit, infinite if there is none, and the best fit there."""

    logit: float
    coefficients: Floats


class Profiler:
    """Finds how far a logit can be pushed before the deviance has risen by 3.84 ĉ."""

    def __init__(self, model: Model, optimum: Optimum, c_hat: float) -> None:
        if optimum.years:
            # With the variances held, profiling out the effects approximates integrating them out.
            model = model.penalised(optimum.years.precision)
            deviance, point = model.descend(optimum.coefficients)
            optimum = Optimum(point, deviance)
        self.model, self.optimum, self.c_hat = model, optimum, c_hat
        self._limits: dict[tuple[bytes, ...], Limit] = {}

    def upper_limits(self, shares: Sequence[Share]) -> list[Limit]:
        # Many rows of a table repeat one share.
        keys = [tuple(array.tobytes() for array in (*share.link, *share[1:])) for share in shares]
        pairs = zip(keys, shares, strict=True)
        new = {key: share for key, share in pairs if key not in self._limits}
        self._limits |= zip(new, self._search_together(list(new.values())), strict=True)
        return [self._limits[key] for key in keys]

    def _search_together(self, shares: Sequence[Share]) -> list[Limit]:
        """Round by round, make in one call the descents that all the searches ask for."""
        limits, stiffness = {}, _STIFFNESS * self.c_hat
        searches = [self._search(share) for share in shares]
        answers: dict[int, Any] = dict.fromkeys(range(len(shares)))
        while True:
            asked = {}
            for number, answer in answers.items():
                try:
                    asked[number] = searches[number].send(answer)
                except StopIteration as end:
                    limits[number] = end.value
            if not asked:
                return [limits[number] for number in range(len(shares))]
            starts, targets = zip(*asked.values(), strict=True)
            penalty = ProfilePenalty.of([shares[number] for number in asked], targets, stiffness)
            ends = self.model.descend_all(starts, 2e-5 * self.c_hat, penalty)
            answers = dict(zip(asked, zip(*ends, strict=True), strict=True))

    def _search(self, share: Share) -> Generator[tuple[Floats, float], tuple[float, Floats], Limit]:
        """Yields the start and target of a descent, and is sent the value and point at its end."""
        coefficients = self.optimum.coefficients
        inside, outside = max(share.logit(coefficients), -50.0), math.inf
        if inside >= _EDGE:
            return Limit(math.inf, coefficients)
        origin = inside
        target = reached = max(inside + 2, -3.0)
        for _ in range(40):
            # Wherever a penalty on the logit ends up, the result is exactly a point of the profile.
            value, coefficients = yield release(self.model, coefficients, 6.0), target
            reached = share.logit(coefficients)
            rise = (value - self.optimum.deviance) / self.c_hat - _STIFFNESS * (
                target - reached
            ) ** 2
            # A profile can jump between peaks, and then only the bracket closes.
            if abs(rise - _DROP) < 2e-3 or outside - inside < 2e-3 * min(target - origin, 5):
                break
            if rise < _DROP and reached >= _EDGE:
                return Limit(math.inf, coefficients)
            inside, outside = (target, outside) if rise < _DROP else (inside, target)
            # The penalty's slope is that of the profile. Near a boundary the log of the rise
            # is linear in the logit, so Newton's method is applied to that.
            slope = 2 * _STIFFNESS * (target - reached)
            step = math.log(_DROP / rise) * rise / slope if min(rise, slope) > 1e-3 else math.inf
            longest = max(4.0 if rise > 0.1 else 8.0, abs(target) / 2)
            target += min(max(step, -longest), longest)
            if not inside < target < outside:
                target = (inside + outside) / 2
        return Limit(reached, coefficients)
