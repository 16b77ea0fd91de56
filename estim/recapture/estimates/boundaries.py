"""What a rate at 0 or 1 hides about the other rates.

The Hessian has no curvature along such a rate, so the errors of the others take it as known. But if
the mothers were not in truth always seen, then more animals became mothers. So each boundary is
taken to its profile limit, to see how far the other rates shift.
"""

from collections.abc import Collection, Sequence

import numpy as np

from estim.arrays import Bools, Floats
from estim.recapture.estimates.prediction import Prediction, Sides, Solution, limits_together
from estim.recapture.model.design import Design

# A shift of fewer standard errors than this widens one side of a 95% interval by under 4%.
_NOTICEABLE = 0.5


def at_limits(fit: Solution, designs: Collection[Design]) -> list[Floats]:
    """For each boundary of some rates, the coefficients that fit best at its profile limit."""
    if not fit.estimability.flat.size:
        return []
    known = fit.boundary_limits
    wanted = {}
    for design in designs:
        if design.size and design.rate.name not in known:
            rates = fit.reported(design)
            rows = np.flatnonzero(rates.status == "boundary")
            wanted[design.rate.name] = Sides(rates, rows, rates.logit[rows] < 0)
    for name, limits in zip(wanted, limits_together([*wanted.values()]), strict=True):
        # A rate and its complement have one limit.
        known[name] = [*{id(end): end.coefficients for end in limits}.values()]
    return [point for design in designs for point in known.get(design.rate.name, ())]


def boundary_shifts(prediction: Prediction, points: Sequence[Floats]) -> Floats:
    """By point and value, how far the value lies there from its estimate."""
    here = prediction.free_at(prediction.fit.profiler.optimum.coefficients)
    return np.reshape([prediction.free_at(point) - here for point in points], (-1, len(here)))


def depends_on_boundary(prediction: Prediction) -> Bools:
    """Which estimates depend so much on a boundary that their normal interval is too narrow."""
    fit = prediction.fit
    shifts = boundary_shifts(prediction, at_limits(fit, fit.model.designs.values()))
    noticeable = np.abs(shifts).max(axis=0, initial=0) > _NOTICEABLE * prediction.se
    return (prediction.status == "estimated") & noticeable
