"""Draws from the normal approximation to a likelihood, which stay sensible at and near 0 or 1."""

from collections.abc import Iterator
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
from estim.recapture.estimates.prediction import WEAK_SE, Prediction, at_limits, boundary_shifts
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
    years is drawn first, and the link is then shifted to pass through it.
    """

    def __init__(
        self,
        rate: RateDesign,
        errors: Errors,
        seed: np.random.SeedSequence,
        year_effects: YearDraws | None = None,
    ) -> None:
        self._errors, self._seed = errors, seed
        self._levels = _draw_probabilities(rate.mean, errors, np.random.default_rng(seed))
        super().__init__(rate, shift_link_to_match_mean(rate, errors, self._levels, year_effects))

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
        rng = np.random.default_rng(self._seed)
        values = _draw_probabilities(yearly, self._errors.take(draws), rng)
        usable = yearly.usable_states[:, self._outcomes.state]
        values = np.where(usable, values.reshape(-1, *usable.shape), self._levels[draws, None])
        return values[..., self._projected]


def draw_notes(rate: RateDesign) -> Iterator[str]:
    outcomes = rate.design.outcomes
    weak = _drawn_from_profile(rate.mean) & ~np.isin(outcomes.state, rate.typed_states)
    for state, to in zip(outcomes.state[weak], outcomes.to[weak], strict=True):
        yield Caution(
            "draws_follow_profile",
            "The {rate} is at 0 or 1 or barely estimated, so its draws follow its profile "
            "likelihood. The intervals that rest on it are approximate.",
            rate=rate.name(state, to),
        )


def shift_link_to_match_mean(
    rate: RateDesign, errors: Errors, levels: Floats, year_effects: YearDraws | None
) -> LinkDraws:
    """The link whose mean over the years, under mean conditions, is `levels`.

    `levels` are probabilities, shaped (draw, outcome). Offsets move the logits towards them, and
    the errors of the coefficients then act only on the contrasts between years. Whatever gap is
    left is closed by mixing the probabilities with constant ones.
    """
    outcomes, mean = rate.design.outcomes, rate.mean
    estimate = rate.fit.estimates_of(rate.design)
    coefficient_errors = errors.coefficients[:, mean.part]
    yearly = probabilities(rate.link, estimate).reshape(rate.fixed.shape)
    centre = (yearly * rate.usable).sum(axis=0) / rate.usable.sum(axis=0)
    base = np.log(np.where(rate.usable, yearly, centre).clip(min=1e-100))
    shrinkage = _slope_shrinkage(mean)

    # Estimates for single years hold their sampling error already, and get no more.
    rows, offsets = np.zeros(rate.rows.shape), np.zeros(levels.shape)
    if not rate.design.formula.free_by_year:
        rows = rate.rows - rate.mean_row
        offsets = np.log(np.maximum(levels, 1e-100) / np.maximum(centre, 1e-100))
        # At a boundary the fitted slope may be steep, and would carry a raised level anywhere.
        at_boundary = mean.status == "boundary"
        offsets = np.where(_drawn_from_profile(mean) & at_boundary, offsets.clip(max=0), offsets)
        if not errors.random:  # A point estimate at 0 or 1 keeps the logit that was fitted.
            offsets[:, at_boundary] = 0
        years, usable = rate.mean_years, rate.usable[rate.mean_years]
        contrasts = shrinkage * np.tensordot(coefficient_errors, rows[years], axes=(1, 2))
        link = rate.link._replace(fixed=rate.fixed[years], starts=outcomes.starts)
        shifted = outcome_values(link, base[years] + offsets[:, None] + contrasts)
        centre = (shifted * usable).sum(axis=1) / usable.sum(axis=0)

    scales, floors = np.ones(levels.shape), np.zeros(levels.shape)
    if errors.random:
        ratios = np.where(centre > 1e-6, levels / np.maximum(centre, 1e-6), 1).clip(max=1)
        scales = np.minimum.reduceat(ratios, outcomes.starts[:-1], axis=-1)[..., outcomes.state]
        floors = (levels - scales * centre).clip(min=0)
    return LinkDraws(
        estimate, coefficient_errors, rows, base, shrinkage, offsets, scales, floors, year_effects
    )


def _slope_shrinkage(mean: Prediction) -> Floats:
    """By outcome, the factor on the errors of its slopes. The normal approximation fails for the
    slopes of a weak rate as it does for its level, and for all of a state whose reference is weak.
    """
    outcomes = mean.design.outcomes
    shrinkage = np.where(mean.weak, np.minimum(1, WEAK_SE / np.maximum(mean.logit_se, 1e-300)), 1)
    shrinkage[mean.status == "boundary"] = 0
    return np.minimum(shrinkage, shrinkage[outcomes.reference][outcomes.state])


def _draw_probabilities(values: Prediction, errors: Errors, rng: np.random.Generator) -> Floats:
    """The probabilities of a prediction, shaped (draw, outcome in each context).

    Log probabilities move linearly with the coefficients, which for a single year is exactly the
    link. Weak rates are drawn between their profile limits instead, on the arcsine scale.
    """
    coefficients = errors.coefficients[:, values.part]
    changes = (coefficients @ values.log_gradient.T).clip(-200, 200)
    drawn = values.span * values.share * np.exp(changes)
    none = np.zeros(len(values.span), dtype=bool)
    if not errors.random:
        return values.offset + _fill_states(values, drawn, none)
    if errors.limits:
        drawn = _fill_states(values, drawn, none)
        shifts = errors.towards @ boundary_shifts(values, errors.limits)
        drawn = np.maximum(drawn + shifts, _LEAST_LEFT * drawn)
    weak = _drawn_from_profile(values)
    outcomes = np.flatnonzero(weak)
    for outcome, low, high in zip(outcomes, *values.profile_limits(outcomes), strict=True):
        if values.status[outcome] == "boundary":
            scores = rng.standard_normal(len(coefficients))
        else:
            scores = coefficients @ values.gradient[outcome] / values.logit_se[outcome]
        shares = arcsine_draws(values.share[outcome], low, high, scores)
        drawn[:, outcome] = values.span[outcome] * shares
    return values.offset + _fill_states(values, drawn, weak)


def _drawn_from_profile(values: Prediction) -> Bools:
    """The weak outcomes, but for the likeliest of each state, which takes what the others leave."""
    firsts, state_of = _states(values)
    order = np.lexsort((-values.span * values.share, state_of))
    return values.weak & ~np.isin(np.arange(len(state_of)), order[firsts])


def _states(values: Prediction) -> tuple[Ints, Ints]:
    """The first outcome of each (context, state) pair, and the pair of each outcome."""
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
