"""Profile-likelihood limits, for rates whose normal approximation fails.

A rate is no single coefficient, so it is held by a quadratic penalty on its logit. The penalty's
target is moved, within a bracket, until the deviance has risen by the χ² quantile. Each search is a
generator of descents, so that many searches can share the lanes.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats
from estim.inference.estimates import Z95
from estim.recapture.compiled.descent import ProfilePenalty, Share
from estim.recapture.fitting.optimise import Optimum, release
from estim.recapture.likelihood import Model

_DROP = Z95**2
_STIFFNESS = 10.0
# A limit beyond this logit is reported as 0 or 1.
_EDGE = 14.0
# Within the first of these of the wanted rise, the rest of the way is extrapolated. Beyond the
# second, other rates may leave their boundaries, so those are released before the next descent.
_NEAR, _FAR, _MOST_RECHECKS = 0.05, 1.0, 2
# The point to descend from, the target of the logit, and whether the last point was far off.
_Request = tuple[Floats, float, bool]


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
            points, targets, are_far = map(np.array, zip(*asked.values(), strict=True))
            points[are_far] = release(self.model, points[are_far], 6.0)
            penalty = ProfilePenalty.of([shares[n] for n in asked], targets.tolist(), stiffness)
            values, ends, _ = self.model.descend_all(points, 2e-5 * self.c_hat, penalty)
            answers = dict(zip(asked, zip(values, ends, strict=True), strict=True))

    def _search(self, share: Share) -> Generator[_Request, tuple[float, Floats], Limit]:
        """The likelihood can have several peaks, and the limit is the furthest that any allows. So
        it is approached from far out, and then checked from the estimate."""
        origin = max(share.logit(self.optimum.coefficients), -50.0)
        if origin >= _EDGE:
            return Limit(math.inf, self.optimum.coefficients)
        first = max(origin + 2, -3.0)
        limit, target = yield from self._approach(share, origin, first)
        if target < first and origin > -_EDGE:
            checked, _ = yield from self._approach(share, origin, target)
            limit = max(limit, checked, key=lambda each: each.logit)
        return limit

    def _approach(
        self, share: Share, origin: float, target: float
    ) -> Generator[_Request, tuple[float, Floats], tuple[Limit, float]]:
        """Yields what a descent needs, and is sent the value and the point at its end. Returns the
        limit, and the last target."""
        coefficients, reached = self.optimum.coefficients, origin
        inside, outside, is_far, rechecks = origin, math.inf, True, 0
        for _ in range(40):
            # Wherever a penalty on the logit ends up, the result is exactly a point of the profile,
            # and the penalty's slope is that of the profile.
            value, coefficients = yield coefficients, target, is_far
            reached = share.logit(coefficients)
            short = target - reached
            rise = (value - self.optimum.deviance) / self.c_hat - _STIFFNESS * short**2
            limit, slope = _extrapolated(reached - origin, rise, 2 * _STIFFNESS * short)
            if abs(rise - _DROP) < _NEAR and abs(origin + limit - reached) < _NEAR:
                return Limit(origin + limit, coefficients), target
            if rise < _DROP and reached >= _EDGE:
                return Limit(math.inf, coefficients), math.inf
            # A profile can jump between peaks, and then only the bracket closes. If a better peak
            # was found since, its far end has to be tried again.
            if outside - inside < 2e-3 * min(target - origin, 5):
                if rise > _DROP - _NEAR or rechecks == _MOST_RECHECKS:
                    break
                outside, rechecks = math.inf, rechecks + 1
            if rise < _DROP:
                inside = target
            else:
                outside = target
            longest = max(4.0 if rise > 0.1 else 8.0, abs(target) / 2)
            step = origin + limit + slope / (2 * _STIFFNESS) - target
            before, target = target, target + min(max(step, -longest), longest)
            if not inside < target < outside:
                target = (inside + outside) / 2 if outside < math.inf else inside + 0.1
            is_far = abs(rise - _DROP) > _FAR or abs(target - before) > _FAR
        return Limit(reached, coefficients), target


def _extrapolated(distance: float, rise: float, slope: float) -> tuple[float, float]:
    """The distance from the estimate at which the profile has risen enough, and its slope there.

    The rise is taken as a power of the distance. That power is 2 where the likelihood is normal.
    From a boundary it is large, and the log of the rise is then linear in the logit.
    """
    if min(distance, rise, slope) <= 1e-3:
        return math.inf, 0.0
    power = slope * distance / rise
    limit = distance * math.exp(min(max(math.log(_DROP / rise) / power, -3), 3))
    return limit, power * _DROP / limit
