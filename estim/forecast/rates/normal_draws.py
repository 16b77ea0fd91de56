"""Estimates and draws of one rate's options, which stay sensible at and near 0 or 1."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.inference.estimates import Z95, arcsine_draws
from estim.recapture.estimates.boundaries import at_limits, pulls
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit

# A pull never takes an option all the way to 0.
_LEAST_LEFT = 0.01


def estimate(values: Prediction) -> Floats:
    free = values.span * values.share
    return values.offset + _fill_sets(values, free[None], np.zeros(len(free), dtype=bool))[0]


def profiled(values: Prediction) -> Bools:
    """The weak options, but for the likeliest of each state, which takes what the others leave."""
    firsts, member_of = _sets(values)
    order = np.lexsort((-values.span * values.share, member_of))
    return values.weak & ~np.isin(np.arange(len(member_of)), order[firsts])


class Errors(NamedTuple):
    """By draw: normal errors of a fit's `coefficients`, and the share of the way `towards` each of
    the `limits`, which are those of its resightings and assignments at 0 or 1."""

    coefficients: Floats
    towards: Floats
    limits: list[Floats]

    @classmethod
    def drawn(cls, fit: Fit, count: int, rng: np.random.Generator) -> "Errors":
        coefficients = (
            rng.standard_normal((count, fit.covariance_root.shape[1])) @ fit.covariance_root.T
        )
        limits = at_limits(fit, [d for d in fit.model.designs.values() if not d.rate.projected])
        # Near a boundary the deviance rises in proportion to the distance, and is a χ² on 1 df.
        return cls(coefficients, rng.chisquare(1, (count, len(limits))) / Z95**2, limits)

    def take(self, draws: Ints) -> "Errors":
        return Errors(self.coefficients[draws], self.towards[draws], self.limits)


def draw(values: Prediction, drawn_errors: Errors, rng: np.random.Generator) -> Floats:
    """Draws of the options.

    Log probabilities move linearly with the coefficients, which for a single year is exactly the
    link. Weak rates are drawn from their profile limits instead.
    """
    errors, weak = drawn_errors.coefficients[:, values.part], profiled(values)
    drawn = values.span * values.share * np.exp((errors @ values.log_gradient.T).clip(-200, 200))
    if drawn_errors.limits:
        drawn = _fill_sets(values, drawn, np.zeros_like(weak))
        pulled = drawn + drawn_errors.towards @ pulls(values, drawn_errors.limits)
        drawn = np.maximum(pulled, _LEAST_LEFT * drawn)
    options = np.flatnonzero(weak)
    for option, low, high in zip(options, *values.profile_limits(options), strict=True):
        if values.status[option] == "boundary":
            scores = rng.standard_normal(len(errors))
        else:
            scores = errors @ values.gradient[option] / values.logit_se[option]
        shares = arcsine_draws(values.share[option], low, high, scores)
        drawn[:, option] = values.span[option] * shares
    return values.offset + _fill_sets(values, drawn, weak)


def _sets(values: Prediction) -> tuple[Ints, Ints]:
    """The first option of each state in each context, and the set that each option is in."""
    options = values.design.outcomes
    sizes = np.tile(np.diff(options.starts), len(values.span) // len(options.state))
    return np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)


def _fill_sets(values: Prediction, drawn: Floats, kept: Bools) -> Floats:
    """Scale each state's free options to fill what is not fixed, leaving `kept` ones as drawn."""
    firsts, member_of = _sets(values)

    def total(by_option: Floats) -> Floats:
        return np.add.reduceat(by_option, firsts, axis=-1)[..., member_of]

    room = (1 - total(values.offset)).clip(min=0)
    taken = total(drawn * kept)
    shrink = np.minimum(1, room / np.maximum(taken, 1e-300))
    stretch = (room - taken).clip(min=0) / np.maximum(total(drawn * ~kept), 1e-300)
    return drawn * np.where(kept, shrink, stretch)
