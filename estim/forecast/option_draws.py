"""Estimates and draws of one rate's options, which stay sensible at and near 0 or 1."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.inference.estimates import arcsine_draws
from estim.recapture.prediction import Prediction


def estimate(values: Prediction) -> Floats:
    free = values.span * values.share
    return values.offset + _fill_sets(values, free[None], np.zeros(len(free), dtype=bool))[0]


def profiled(values: Prediction) -> Bools:
    """The weak options, but for the likeliest of each state, which takes what the others leave."""
    firsts, member_of = _sets(values)
    order = np.lexsort((-values.span * values.share, member_of))
    return values.weak & ~np.isin(np.arange(len(member_of)), order[firsts])


def draw(values: Prediction, errors: Floats, rng: np.random.Generator) -> Floats:
    """Draws of the options, given normal draws of the errors of their coefficients.

    Log probabilities move linearly with the coefficients, which for a single year is exactly the
    link. Weak rates are drawn from their profile limits instead.
    """
    drawn = values.span * values.share * np.exp((errors @ values.log_gradient.T).clip(-200, 200))
    weak = profiled(values)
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
    options = values.design.options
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
