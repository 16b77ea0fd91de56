"""Draws from the normal approximation to a likelihood, which stay sensible at and near 0 or 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estim.adapters.fitted.fitted_rate import FittedRate, LinkDraws
from estim.adapters.fitted.rate_design import RateDesign
from estim.arrays import Bools, Floats, Ints
from estim.glmm.years import YearDraws
from estim.inference.estimates import Z95, arcsine_draws
from estim.notes import Caution
from estim.recapture.compiled.links import probabilities
from estim.recapture.draws import outcome_values
from estim.recapture.estimates.boundaries import at_limits, boundary_shifts
from estim.recapture.estimates.prediction import WEAK_SE, Prediction
from estim.recapture.fit import Fit

# The shift that a boundary causes never takes an outcome all the way to 0.
_LEAST_LEFT = 0.01


class Errors(NamedTuple):
    """By draw, the errors of a fit's `coefficients`.

    `limits` are the best coefficients at the profile limit of each rate that is at 0 or 1 and is
    not projected, and `towards` is the share of the way to each that a draw goes. Errors that are
    not `random` give a point estimate.
    """

    coefficients: Floats
    towards: Floats
    limits: list[Floats]
    random: bool = True

    @classmethod
    def point(cls, shift: Floats) -> "Errors":
        return cls(shift[None], np.zeros((1, 0)), [], random=False)

    @classmethod
    def drawn(cls, fit: Fit, scores: Floats, rng: np.random.Generator) -> "Errors":
        """`scores` are by draw, along the columns of the fit's `covariance_root`."""
        others = [
            design for design in fit.model.designs.values() if design not in fit.model.projected
        ]
        limits = at_limits(fit, others)
        # Near a boundary the deviance rises in proportion to the distance, and is a χ² on 1 df.
        towards = rng.chisquare(1, (len(scores), len(limits))) / Z95**2
        return cls(scores @ fit.covariance_root.T, towards, limits)

    def take(self, draws: Ints) -> "Errors":
        return self._replace(coefficients=self.coefficients[draws], towards=self.towards[draws])


class NormalRate(FittedRate):
    """A rate whose level is drawn as a probability, and whose slopes are drawn as coefficients.

    Coefficients that have run off to a boundary have no normal distribution, so the mean over the
    years is drawn first, by `_draw`, and the link is then shifted to pass through it.
    """

    def __init__(
        self,
        rate: RateDesign,
        errors: Errors,
        seed: np.random.SeedSequence,
        year_effects: YearDraws | None = None,
    ) -> None:
        self._errors, self._seed = errors, seed
        self._levels = _draw(rate.mean, errors, np.random.default_rng(seed))
        super().__init__(rate, _link_through(rate, errors, self._levels, year_effects))

    @cached_property
    def at_mean_conditions(self) -> Floats:
        if self.draws.year_effects:
            return super().at_mean_conditions
        return self._levels[:, self._projected]

    def in_study_years(self, draws: Ints) -> Floats:
        """Without year effects, each year is drawn by itself, since any may be at a boundary."""
        if self.draws.year_effects:
            return super().in_study_years(draws)
        yearly = self.rate.in_study
        values = _draw(yearly, self._errors.take(draws), np.random.default_rng(self._seed))
        usable = yearly.usable_states[:, self._outcomes.state]
        values = np.where(usable, values.reshape(-1, *usable.shape), self._levels[draws, None])
        return values[..., self._projected]


def draw_notes(rate: RateDesign) -> list[str]:
    outcomes = rate.design.outcomes
    weak = _profiled(rate.mean) & ~np.isin(outcomes.state, rate.typed_states)
    return [
        Caution(
            f"The {rate.name(state, to)} is at 0 or 1 or barely estimated, so its draws follow "
            "its profile likelihood. The intervals that rest on it are approximate."
        )
        for state, to in zip(outcomes.state[weak], outcomes.to[weak], strict=True)
    ]


def _link_through(
    rate: RateDesign, errors: Errors, levels: Floats, year_effects: YearDraws | None
) -> LinkDraws:
    """The link whose mean over the years, under mean conditions, is `levels`."""
    design, outcomes, mean = rate.design, rate.design.outcomes, rate.mean
    estimate, coefficient_errors = rate.fit.estimates_of(design), errors.coefficients[:, mean.part]
    yearly = probabilities(rate.link, estimate).reshape(rate.fixed.shape)
    centre = (yearly * rate.usable).sum(axis=0) / rate.usable.sum(axis=0)
    base = np.log(np.where(rate.usable, yearly, centre).clip(min=1e-100))

    # The normal approximation fails for the slopes of a weak rate as it does for its level.
    shrinkage = np.where(mean.weak, np.minimum(1, WEAK_SE / np.maximum(mean.logit_se, 1e-300)), 1)
    shrinkage[mean.status == "boundary"] = 0
    shrinkage = np.minimum(shrinkage, shrinkage[outcomes.reference][outcomes.state])

    def by_state(operation: np.ufunc, values: Floats) -> Floats:
        return operation.reduceat(values, outcomes.starts[:-1], axis=-1)[..., outcomes.state]

    # Estimates for single years hold their sampling error already, and get no more.
    rows, offsets = np.zeros(rate.rows.shape), np.zeros(levels.shape)
    if not rate.design.formula.free_by_year:
        rows = rate.rows - rate.mean_row
        offsets = np.log(np.maximum(levels, 1e-100) / np.maximum(centre, 1e-100))
        # At a boundary the fitted slope may be steep, and would carry a raised level anywhere.
        at_edge = _profiled(mean) & (mean.status == "boundary")
        offsets = np.where(at_edge, offsets.clip(max=0), offsets)
        if not errors.random:  # a point estimate at 0 or 1 keeps the logit that was fitted
            offsets[:, mean.status == "boundary"] = 0
        years, usable = rate.mean_years, rate.usable[rate.mean_years]
        contrasts = shrinkage * np.tensordot(coefficient_errors, rows[years], axes=(1, 2))
        link = rate.link._replace(fixed=rate.fixed[years], starts=outcomes.starts)
        shifted = outcome_values(link, base[years] + offsets[:, None] + contrasts)
        centre = (shifted * usable).sum(axis=1) / usable.sum(axis=0)
    # What the offsets cannot reach is made up by mixing the probabilities with constant ones.
    scales, floors = np.ones(levels.shape), np.zeros(levels.shape)
    if errors.random:
        ratios = np.where(centre > 1e-6, levels / np.maximum(centre, 1e-6), 1)
        scales = by_state(np.minimum, ratios.clip(max=1))
        floors = (levels - scales * centre).clip(min=0)
    return LinkDraws(
        estimate, coefficient_errors, rows, base, shrinkage, offsets, scales, floors, year_effects
    )


def _draw(values: Prediction, errors: Errors, rng: np.random.Generator) -> Floats:
    """By draw, the probability of each outcome.

    Log probabilities move linearly with the coefficients, which for a single year is exactly the
    link. Weak rates are drawn from their profile limits instead.
    """
    coefficients = errors.coefficients[:, values.part]
    changes = (coefficients @ values.log_gradient.T).clip(-200, 200)
    drawn, none = values.span * values.share * np.exp(changes), np.zeros(len(values.span), bool)
    if not errors.random:
        return values.offset + _fill_states(values, drawn, none)
    if errors.limits:
        drawn = _fill_states(values, drawn, none)
        drawn = np.maximum(
            drawn + errors.towards @ boundary_shifts(values, errors.limits), _LEAST_LEFT * drawn
        )
    weak = _profiled(values)
    outcomes = np.flatnonzero(weak)
    for outcome, low, high in zip(outcomes, *values.profile_limits(outcomes), strict=True):
        if values.status[outcome] == "boundary":
            scores = rng.standard_normal(len(coefficients))
        else:
            scores = coefficients @ values.gradient[outcome] / values.logit_se[outcome]
        shares = arcsine_draws(values.share[outcome], low, high, scores)
        drawn[:, outcome] = values.span[outcome] * shares
    return values.offset + _fill_states(values, drawn, weak)


def _profiled(values: Prediction) -> Bools:
    """The weak outcomes, but for the likeliest of each state, which takes what the others leave."""
    firsts, state_of = _states(values)
    order = np.lexsort((-values.span * values.share, state_of))
    return values.weak & ~np.isin(np.arange(len(state_of)), order[firsts])


def _states(values: Prediction) -> tuple[Ints, Ints]:
    """The first outcome of each state in each context, and which of those each outcome is with."""
    outcomes = values.design.outcomes
    sizes = np.tile(np.diff(outcomes.starts), len(values.span) // len(outcomes.state))
    return np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)


def _fill_states(values: Prediction, drawn: Floats, kept: Bools) -> Floats:
    """Scale each state's free outcomes to fill what is not fixed, leaving `kept` ones as drawn."""
    firsts, state_of = _states(values)

    def total(by_outcome: Floats) -> Floats:
        return np.add.reduceat(by_outcome, firsts, axis=-1)[..., state_of]

    room = (1 - total(values.offset)).clip(min=0)
    taken = total(drawn * kept)
    shrink = np.minimum(1, room / np.maximum(taken, 1e-300))
    stretch = (room - taken).clip(min=0) / np.maximum(total(drawn * ~kept), 1e-300)
    return drawn * np.where(kept, shrink, stretch)
