"""A model at its optimum, and its rates in chosen contexts, with their status and intervals."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from estim.arrays import Bools, Floats, Ints
from estim.inference import criteria
from estim.inference.estimates import logit_limits
from estim.inference.parallel import one_thread
from estim.messages import InputError
from estim.recapture.compiled.descent import Share
from estim.recapture.compiled.links import Link, probabilities
from estim.recapture.estimates.cases import Cases
from estim.recapture.fitting.estimability import Estimability
from estim.recapture.fitting.mixed import refit_overdispersed
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.fitting.profile import Limit, Profiler
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, without_effects
from estim.recapture.model.rates import RATES

USABLE = ("estimated", "boundary", "fixed")
# Past this standard error on the logit scale, a normal interval says little but "0 to 1".
WEAK_SE = 2.0
# A flat direction matters to a rate if it moves that rate's logit by this much.
_FLAT_LOAD = 5e-3
_NEAR_EDGE, _AT_EDGE = 5e-3, 1e-4
_WIDEST_DENSE = 180
_SIDES, _PROFILES_AT_ONCE = np.array([-1.0, 1.0]), 256
# A shift of fewer standard errors than this widens one side of a 95% interval by under 4%.
_NOTICEABLE = 0.5


class Solution:
    """A model at its optimum, with the covariance and the profiles that all estimates rest on.
    `Fit` describes its attributes, and adds the tables that a user reads."""

    def __init__(
        self,
        model: Model,
        optimum: Optimum,
        listed_rates: Collection[str],
        c_hat: float = 1.0,
        profile: bool = False,
    ) -> None:
        """`listed_rates` are those whose formulas are shown. `profile` asks for profile-likelihood
        intervals on every rate, not only on the weakly estimated ones."""
        # Overdispersion explains a part of what differs between years, so ĉ changes their SD.
        self.unadjusted = optimum
        if optimum.years and c_hat != 1:
            with one_thread():
                optimum = refit_overdispersed(model, optimum, c_hat)
        self.model, self.optimum, self.c_hat, self.profile = model, optimum, c_hat, profile
        self.formulas = {
            name: design.formula.text
            for name, design in model.designs.items()
            if name in listed_rates
        }
        for name in RATES:
            setattr(self, name, self.formulas.get(name))
        self.converged = optimum.converged
        self.starts, self.starts_agreeing = len(optimum.start_deviances), optimum.starts_agreeing
        self.neg2loglik = self.unadjusted.deviance + 0.0  # never −0.0
        self.parameters = sum(without_effects(design).size for design in model.designs.values())
        self.parameters += sum(len(design.series) for design in model.random)
        if self.converged:
            self.parameters = self.estimability.parameters
        # By rate, what `boundaries.at_limits` has found.
        self.boundary_limits: dict[str, list[Floats]] = {}
        self._reported: dict[Design, Prediction] = {}
        deviance = self.neg2loglik if self.converged else math.nan
        quasi_deviance = optimum.deviance / c_hat if self.converged else math.nan
        releases = model.setting.histories.releases
        self.aic = criteria.aic(deviance, self.parameters)
        self.qaic = criteria.aic(quasi_deviance, self.parameters)
        self.aicc = criteria.aicc(deviance, self.parameters, releases)
        self.qaicc = criteria.aicc(quasi_deviance, self.parameters, releases)

    @property
    def name(self) -> str:
        return "; ".join(f"{rate} {text}" for rate, text in self.formulas.items())

    @property
    def estimability(self) -> Estimability:
        """What the data identify. Every estimate passes through here, and so needs convergence."""
        if self.optimum.estimability is None:
            raise InputError(f"The model ({self.name}) did not converge. Try a simpler one.")
        return self.optimum.estimability

    @cached_property
    def estimates(self) -> Floats:
        """The coefficients at the optimum, on the bases of the designs."""
        _ = self.estimability
        return self.optimum.coefficients

    def estimates_of(self, design: Design) -> Floats:
        return self.estimates[self.model.part(design)]

    @cached_property
    def covariance_root(self) -> Floats:
        """The covariance of `estimates`, with ĉ allowed for, is this times its transpose."""
        return self.estimability.root * math.sqrt(self.c_hat)

    @cached_property
    def profiler(self) -> Profiler:
        return Profiler(self.model, self.optimum, self.c_hat)

    def reported(self, design: Design) -> Prediction:
        """One rate in the cases that its table shows."""
        if design not in self._reported:
            self._reported[design] = Prediction(self, design, Cases.of(design).frame)
        return self._reported[design]


class Sides(NamedTuple):
    """One limit of each of some shares: the `upper` one, or else the lower."""

    prediction: Prediction
    rows: Ints
    upper: Bools


class Prediction:
    """One rate's outcomes in some contexts, or weighted means of them.

    Each value is `offset + span * share`. The offset is fixed, the span is what fixed values leave
    to share out, and inference is on the logit of the share. With nothing fixed, the share is the
    rate itself. `weights` has a row for each wanted value and a column for each (context, outcome).
    """

    def __init__(
        self, fit: Solution, design: Design, contexts: pd.DataFrame, weights: Any = None
    ) -> None:
        self.fit, self.design = fit, design
        self.part = fit.model.part(design)
        self._link, known = design.link_at(contexts)
        self._free = np.isnan(self._link.fixed)

        def weighted(by_outcome: Any) -> Any:
            return by_outcome if weights is None else weights @ by_outcome

        self._set = np.repeat(np.arange(len(self._link.starts) - 1), np.diff(self._link.starts))
        self._members = table_of(self._free.astype(float), self._set)
        self._chosen = weighted(table_of(self._free.astype(float), np.arange(len(known))))
        self._others = self._chosen @ self._members.T @ self._members - self._chosen
        self.offset: Floats = weighted(np.nan_to_num(self._link.fixed))

        estimability = fit.estimability
        chosen, others, self.log_gradient, self.gradient = self._at(fit.optimum.coefficients)
        self.span: Floats = np.round(chosen + others, 14)  # exactly 1 when nothing is fixed
        self.logit: Floats = np.log(chosen + 1e-300) - np.log(others + 1e-300)
        self.logit_se = np.linalg.norm(self.gradient @ fit.covariance_root[self.part], axis=1)

        gradient = self._at(estimability.interior)[3]
        length = np.maximum(np.linalg.norm(gradient, axis=1, keepdims=True), 1e-300)
        # How far each rate lies along each direction that the design cannot identify.
        self.unidentified: Floats = gradient / length @ estimability.unidentified[self.part]
        load = np.linalg.norm(self.unidentified, axis=1)
        flat = np.linalg.norm(self.gradient @ estimability.flat[self.part], axis=1) > _FLAT_LOAD
        edge = expit(-np.abs(self.logit))
        self.status = np.full(len(load), "estimated", dtype="U10")
        self.status[flat] = np.where(edge < _NEAR_EDGE, "boundary", "confounded")[flat]
        self.status[load > 1e-5] = "confounded"
        self.status[(weighted(~known) > 0) | (load > 1 - 1e-9)] = "no_data"
        self.status[self.span == 0] = "fixed"
        at_edge = (self.status == "boundary") & (edge < _AT_EDGE)
        self.share: Floats = np.where(at_edge, self.logit > 0, expit(self.logit))
        # The profiler knows these too, but to ask it again each share would have to be rebuilt.
        self._limits: dict[tuple[int, bool], Limit] = {}

    @property
    def usable(self) -> Bools:
        return np.isin(self.status, USABLE)

    @property
    def usable_states(self) -> Bools:
        """By context and state, whether every outcome has an estimate."""
        outcomes = self.design.outcomes
        by_outcome = self.usable.reshape(-1, len(outcomes.state))
        return np.logical_and.reduceat(by_outcome, outcomes.starts[:-1], axis=1)

    @property
    def weak(self) -> Bools:
        """Which values need the profile likelihood in place of a normal approximation."""
        wide = (self.status == "estimated") & (self.logit_se > WEAK_SE)
        return wide | (self.status == "boundary")

    @property
    def profiled(self) -> Bools:
        """Which values are reported with a profile-likelihood interval."""
        return self.weak | ((self.status == "estimated") & self.fit.profile)

    @property
    def se(self) -> Floats:
        return self.span * self.share * (1 - self.share) * self.logit_se

    def free_at(self, coefficients: Floats) -> Floats:
        """The values less their offsets, under other coefficients of the model."""
        return self._chosen @ probabilities(self._link, coefficients[self.part])

    def log_gradient_at(self, coefficients: Floats) -> Floats:
        return self._at(coefficients)[2]

    def value(self, share: Floats) -> Floats:
        return self.offset + self.span * share

    def normal_limits(self) -> tuple[Floats, Floats]:
        """The Wald limits of each share."""
        return logit_limits(self.logit, self.logit_se)

    def profile_limits(self, rows: Ints) -> Floats:
        """The lower and the upper profile-likelihood limit of some shares."""
        logits = np.outer(_SIDES, np.full(len(rows), np.inf))
        side, row = self._open_sides(rows)
        ends = limits_together([Sides(self, rows[row], side > 0)])[0]
        logits[side, row] = _SIDES[side] * [end.logit for end in ends]
        return expit(logits)

    def sides(self, rows: Ints) -> Sides:
        """The limits that `profile_limits` has to search for."""
        side, row = self._open_sides(rows)
        return Sides(self, rows[row], side > 0)

    def _open_sides(self, rows: Ints) -> tuple[Ints, ...]:
        """On its own side, a rate at a boundary has the boundary for its limit."""
        return np.nonzero(
            (self.status[rows] != "boundary") | (np.outer(_SIDES, self.logit[rows]) <= 0)
        )

    def _at(self, coefficients: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The free probability of each value and of the other outcomes in its sets, and the
        gradients of the log of the former and of the logit."""
        values = probabilities(self._link, coefficients[self.part])
        matrix = self._link.matrix
        mass = np.maximum(self._members @ values, 1e-300)
        centre = self._members @ (values[:, None] * matrix) / mass[:, None]
        slopes = values[:, None] * (matrix - centre[self._set])
        chosen, others = self._chosen @ values, self._others @ values
        log_gradient = self._chosen @ slopes / np.maximum(chosen, 1e-300)[:, None]
        others_gradient = self._others @ slopes / np.maximum(others, 1e-300)[:, None]
        return chosen, others, log_gradient, log_gradient - others_gradient

    def _share(self, row: int, upper: bool) -> Share:
        """One value as a function of all the model's coefficients. Its lower limit is the upper
        limit of the other outcomes."""
        chosen, others = (_dense_row(weights, row) for weights in (self._chosen, self._others))
        matrix, fixed, starts, filled = self._link
        is_used = np.zeros(len(starts), dtype=bool)
        is_used[self._set[chosen > 0]] = True
        kept = is_used[self._set].nonzero()[0]
        starts = kept.searchsorted(starts[[*is_used.nonzero()[0], -1]])
        link = Link(matrix[kept], fixed[kept], starts, filled[kept])
        chosen, others = (chosen, others) if upper else (others, chosen)
        return Share(link.within(self.part, self.fit.model.size), chosen[kept], others[kept])


def limits_together(wanted: Sequence[Sides]) -> list[list[Limit]]:
    """The profiler's answers for several predictions of one fit. Many searches at once keep the
    lanes full."""
    keys = [[*zip(rows.tolist(), upper.tolist(), strict=True)] for _, rows, upper in wanted]
    pairs = [(sides.prediction, each) for sides, each in zip(wanted, keys, strict=True)]
    new = [(rates, key) for rates, each in pairs for key in each if key not in rates._limits]
    for first in range(0, len(new), _PROFILES_AT_ONCE):
        batch = new[first : first + _PROFILES_AT_ONCE]
        ends = batch[0][0].fit.profiler.upper_limits([rates._share(*key) for rates, key in batch])
        for (rates, key), end in zip(batch, ends, strict=True):
            rates._limits[key] = end
    return [[rates._limits[key] for key in each] for rates, each in pairs]


def at_limits(fit: Solution, designs: Collection[Design]) -> list[Floats]:
    """For each boundary of some rates, the coefficients that fit best at its profile limit.

    The Hessian has no curvature along a rate at 0 or 1, so the errors of the others take it as
    known. But if the mothers were not in truth always seen, then more animals became mothers. These
    points show how far the other rates shift.
    """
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


def table_of(values: Floats, rows: Ints) -> Any:
    """A matrix with one value in each column, in the row given. It is sparse only if it is wide,
    since making one is slow."""
    columns = np.arange(len(rows))
    if len(columns) > _WIDEST_DENSE:
        return sparse.csr_array((values, (rows, columns)))
    matrix = np.zeros((rows.max() + 1, len(columns)))
    matrix[rows, columns] = values
    return matrix


def _dense_row(matrix: Any, row: int) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix[row]
    stored = slice(*matrix.indptr[row : row + 2])
    dense = np.zeros(matrix.shape[1])
    dense[matrix.indices[stored]] = matrix.data[stored]
    return dense
