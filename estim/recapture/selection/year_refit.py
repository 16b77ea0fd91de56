"""A fit with random years added, as a forecast needs it whatever formulas were listed.

The vital rates and resighting get a normal effect of each year on their logits. The likelihood is
expanded to second order about its joint mode, the coefficients are integrated out, and a Gibbs
sampler draws the effects with their SDs, correlations and autocorrelation.

The *errors* of the coefficients are their distances from the fit's estimates, along the columns of
the fit's `covariance_root`. Without years they would be standard normal.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from estim.arrays import Floats, Ints
from estim.data.encounters import SHORT_UNITS
from estim.data.histories import Histories
from estim.glmm.laplace import Laplace, Mode
from estim.glmm.posterior import Expansion, GibbsSampler, YearEvidence, by_effect
from estim.glmm.years import SpikeAndSlab, YearDraws
from estim.inference.criteria import aic, aicc
from estim.inference.parallel import Workers, local, one_thread, parallel_map
from estim.recapture.draws import RateDraws, normal_draws
from estim.recapture.fit import Fit
from estim.recapture.fitting.mixed import year_process
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, MixedDesign

# The priors of the SDs: of survival in all states together, of one state apart from the others, of
# one move, and of resighting. docs/methods.md gives the evidence for them.
_OF_SURVIVAL = SpikeAndSlab(chance_of_none=0.27, scale=0.5, follows_environment=True)
_OF_STATE = SpikeAndSlab(chance_of_none=0.9, scale=1.0, follows_environment=True)
_OF_MOVE = SpikeAndSlab(chance_of_none=0.7, scale=1.0, follows_environment=True)
_OF_RESIGHTING = SpikeAndSlab(chance_of_none=0.27, scale=1.0, follows_environment=False)
# A direction of the coefficients is well identified if one standard error moves no logit further.
_WELL_IDENTIFIED_SE = 1.5
_LEAST_INFORMATION, _HOLDING_PRECISION = 0.25, 1e6
# A model with more year effects than this, or a larger design, gets one series for each rate.
_MOST_EFFECTS, _MOST_CELLS = 1000, 20_000_000
_LONGEST_MEAN_INTERVAL = 3
_MOST_MODES, _SETTLED_SD = 3, 0.2


class YearRefit:
    """One `fit` with random years. If no vital rate can take them, resighting gets them only
    `for_abundance`.

    Attributes
    ----------
    designs
        By rate, the designs that got year effects. There may be none.
    model, process
        The likelihood with those designs, and its year effects.
    years, has_calendar
        The year of each interval, and whether those are years of the calendar.
    deviance, coefficients
        The deviance over ĉ with the effects integrated out, and the fit's coefficients at the mode.
    """

    def __init__(self, fit: Fit, *, for_abundance: bool = False) -> None:
        self.fit = fit
        self.designs, self._priors = _with_random_years(fit.model, for_abundance)
        self.model = Model((fit.model.designs | self.designs).values())
        process = year_process(self.model, [*self.designs.values()])
        self.process = process.series_by_series(self._priors)
        self.years, self.has_calendar = years_of_intervals(fit.model.setting.histories)
        self._others: tuple[YearEvidence, ...] = ()
        self._posterior: tuple[YearDraws, YearDraws] | None = None
        self.deviance, self.coefficients = fit.neg2loglik / fit.c_hat, fit.estimates
        # The likelihood is far from quadratic along a direction that the fit barely determines, so
        # such a one keeps its estimate and its own draws.
        self._well_identified = fit.model.logit_change(fit.covariance_root) < _WELL_IDENTIFIED_SE
        if self.designs:
            self._mode = self._joint_mode()
            self.deviance = self._mode.deviance / fit.c_hat
            self.coefficients = self._mode.point[self.process.fixed]

    def score(self, criterion: str) -> float:
        """The information criterion. The SDs are not counted, since every model has the same."""
        if criterion.endswith("c"):
            return aicc(self.deviance, self.fit.parameters, self.model.setting.histories.releases)
        return aic(self.deviance, self.fit.parameters)

    def beside(self, other: YearEvidence) -> "YearRefit":
        """The same refit, whose years are shared with the series of `other` data, such as births.
        That needs some years in common."""
        if not (self.designs and self.has_calendar and np.isin(other.years, self.years).any()):
            return self
        _ = self._expansion  # Both will use it.
        joined = copy(self)
        joined._others, joined._posterior = (other,), None
        return joined

    @property
    def joined(self) -> float | None:
        """The estimated correlation of the other data's series with the common factor, if any."""
        return float(self.posterior[1].shared[0, -1]) if self._others else None

    @property
    def posterior(self) -> tuple[YearDraws, YearDraws]:
        """The draws of all the series, and their point estimate. Those of other data come last."""
        if self._posterior is None:
            with one_thread():
                draws, point = GibbsSampler(self._expansion.evidence, *self._others).sample()
            if not self.has_calendar:
                draws, point = (replace(each, first_year=None) for each in (draws, point))
            self._posterior = draws, point
        return self._posterior

    def estimate(self) -> tuple[Floats, dict[str, YearDraws]]:
        """How far the fit's coefficients move when years are allowed for, and the point estimate of
        each vital rate's year effects."""
        point = self.posterior[1]
        shift = self.fit.covariance_root @ self._expansion.means(self._own(point))[0]
        return shift, self._by_vital_rate(point)

    def mean_coefficients(self) -> Floats:
        """The fit's coefficients at their mean, given the variances of the mode. They are centred
        as those of `estimate` are, and need no sampler."""
        if not self.designs:
            return self.coefficients
        (information, score, *_), centre, slopes, _ = self._expansion
        prior = np.diag(self.fit.c_hat * self._mode.variances[self.process.series])
        effects = prior @ np.linalg.solve(np.eye(len(score)) + information @ prior, score)
        return self.fit.estimates + self.fit.covariance_root @ (centre + effects @ slopes)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, dict[str, YearDraws]]:
        """Draws of the errors of the coefficients, with each vital rate's year effects."""
        errors, years = self._draw(count, rng)
        return errors, self._by_vital_rate(years)

    def rate_draws(self, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
        """The same draws, as the coefficients of every rate with the effects of the study years."""
        if not self.designs:
            return normal_draws(self.fit, count, rng)
        errors, years = self._draw(count, rng)
        coefficients = self.fit.estimates + errors @ self.fit.covariance_root.T
        points = self.process.point(
            coefficients, by_effect(self._own(years).in_study_years(slice(None)))
        )
        return RateDraws.by_rate(self.model, points)

    def with_new_years(self, replicate: int, rng: np.random.Generator) -> Floats:
        """The coefficients of `model` from which a replicate of a bootstrap is simulated: the
        estimates, and new effects with the SDs and correlations of one posterior draw."""
        draws = self.posterior[0]
        effects = draws.simulate(draws.rows[replicate % len(draws.rows)], rng)
        effects = by_effect(effects[None, draws.studied, : len(self._priors)])[0]
        return self.process.point(self.fit.estimates + self.estimate()[0], effects)

    def of_replicates(self, replicates: Ints) -> dict[str, YearDraws]:
        """By vital rate, the posterior draws that `with_new_years` used for these replicates."""
        draws = self.posterior[0]
        return self._by_vital_rate(draws.take(replicates % len(draws.rows)))

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, YearDraws]:
        years = self.posterior[0]
        years = years.take(np.resize(rng.permutation(len(years.rows)), count))
        return self._expansion.draws(self._own(years), rng), years

    def _own(self, draws: YearDraws) -> YearDraws:
        """Without the series of other data."""
        return draws.of_series(0, np.eye(len(self._priors)))

    def _by_vital_rate(self, draws: YearDraws) -> dict[str, YearDraws]:
        by_rate, first = {}, 0
        for name, design in self.designs.items():
            if design.rate.projected:
                by_rate[name] = draws.of_series(first, design.loadings)
            first += len(design.series)
        return by_rate

    def _joint_mode(self) -> Mode:
        """Expand about the fit for a first idea of the variances, and find the mode with those. Far
        from the mode an expansion can be poor, so that is repeated until the variances settle."""
        fit, start = self.fit, self.process.point(self.fit.estimates)
        held = np.hstack([fit.covariance_root[:, ~self._well_identified], fit.estimability.flat])
        held = held / np.linalg.norm(held, axis=0)
        holding = _HOLDING_PRECISION * held @ held.T
        variances = self._rough_variances(start, *self.model.to_second_order(start)[1:])
        for _ in range(_MOST_MODES):
            mode = self._laplace.joint_mode(start, variances / fit.c_hat, holding)
            before = variances
            variances = self._rough_variances(mode.point, mode.gradient, mode.hessian_rows)
            if np.abs(np.sqrt(variances) - np.sqrt(before)).max() < _SETTLED_SD:
                break
        return mode

    def _rough_variances(self, point: Floats, gradient: Floats, hessian: Floats) -> Floats:
        return GibbsSampler(self._expand(point, gradient, hessian).evidence).rough_variances()

    @property
    def _laplace(self) -> Laplace:
        return Laplace(self.model, self.process, self.fit.c_hat, least_eigenvalue=1.0)

    @cached_property
    def _expansion(self) -> Expansion:
        """That about the mode. Only the models that keep some weight need it."""
        mode = self._mode
        with one_thread():
            gradient = mode.gradient + self._laplace.determinant_gradient(mode)
            return self._expand(mode.point, gradient, mode.hessian_rows)

    def _expand(self, point: Floats, gradient: Floats, hessian: Floats) -> Expansion:
        """From the deviance's `gradient` and `hessian` at a `point` of the model.

        Let x be the well-identified errors and then the effects. The log-likelihood is taken as
        `score @ x − x @ information @ x / 2`. The coefficients of the result are the errors.
        """
        fit, fixed, effects = self.fit, self.process.fixed, self.process.effects
        root = fit.covariance_root[:, self._well_identified]
        size = root.shape[1]
        to_point = np.zeros((self.model.size, size + len(effects)))
        to_point[fixed, :size] = root
        to_point[effects, size + np.arange(len(effects))] = 1
        errors_here = np.linalg.lstsq(root, point[fixed] - fit.estimates)[0]

        # Away from the unpenalised optimum the likelihood need not be concave.
        symmetric = (hessian + hessian.T) / 2
        values, vectors = np.linalg.eigh(to_point.T @ symmetric @ to_point / (2 * fit.c_hat))
        information = vectors * values.clip(min=0) @ vectors.T
        information[:size, :size] += 1e-3 * np.eye(size)
        score = information @ np.append(errors_here, point[effects])
        score -= to_point.T @ gradient / (2 * fit.c_hat)
        # The information of the errors is 1 at the fit. Where years send a rate towards 0 or 1,
        # little of it is left, and the fit's own estimate makes up the shortfall.
        values, vectors = np.linalg.eigh(information[:size, :size])
        information[:size, :size] += vectors * (_LEAST_INFORMATION - values).clip(min=0) @ vectors.T
        evidence, centre, slopes, root = Expansion.of(
            YearEvidence(information, score, self._priors, self.years)
        )
        # The other errors stay standard normal.
        to_all = np.eye(len(self._well_identified))[self._well_identified]
        whole_root = np.diag(~self._well_identified) + to_all.T @ root @ to_all
        return Expansion(evidence, centre @ to_all, slopes @ to_all, whole_root)


def with_years(fits: Sequence[Fit], workers: Workers) -> list[YearRefit]:
    return parallel_map(YearRefit, fits, workers=local(workers), label="Allowing for years")


def years_of_intervals(histories: Histories) -> tuple[Ints, bool]:
    """The number of each interval in the process of years, and whether that is its calendar year.

    It is the time unit in which the interval starts, so that runs fade across a gap. Intervals that
    share a unit, or that leave most units out, are simply numbered in turn.
    """
    starts = np.floor(histories.times[:-1]).astype(np.int64)
    if not np.diff(starts).all() or np.ptp(starts) >= _LONGEST_MEAN_INTERVAL * len(starts):
        return np.arange(len(starts)), False
    return starts, histories.time_unit not in SHORT_UNITS


def draws_for_abundance(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
    """Resighting that is taken as constant is often not, and in an open population that moves each
    year's abundance by more than its error. So it gets random years."""
    if not fit.model.setting.censuses.resighted.any():
        return normal_draws(fit, count, rng)
    return YearRefit(fit, for_abundance=True).rate_draws(count, rng)


def _with_random_years(
    model: Model, for_abundance: bool
) -> tuple[dict[str, MixedDesign], tuple[SpikeAndSlab, ...]]:
    """The designs that get random years, and the prior of each of their series."""
    varied = []
    for design in model.designs.values():
        can_vary = design.size and not design.formula.free_by_year
        if can_vary and (
            design.rate.projected or design.rate.of_finding or design.rate.name == "entry"
        ):
            varied.append(design)
    if for_abundance:
        is_needed = any(design.rate.name == "resighting" for design in varied)
    else:
        is_needed = any(design.rate.projected for design in varied)
    if not (is_needed and model.setting.histories.is_dated):
        return {}, ()

    years = model.setting.histories.occasions - 1
    effects = years * sum(len(_series(design, detailed=True)) for design in varied)
    rows = sum(design.contexts.index.size * len(design.outcomes.state) for design in varied)
    detailed = effects <= _MOST_EFFECTS and effects * rows <= _MOST_CELLS
    designs = {}
    priors: list[SpikeAndSlab] = []
    for design in varied:
        loadings, of_series = zip(*_series(design, detailed), strict=True)
        names = [f"{design.rate.name} {number}" for number in range(len(loadings))]
        designs[design.rate.name] = MixedDesign(design, names, np.array(loadings), years)
        priors += of_series
    return designs, tuple(priors)


def _series(design: Design, detailed: bool) -> list[tuple[Floats, SpikeAndSlab]]:
    """For each series of one rate: its loading on each outcome, and the prior of its SD. With
    `detailed`, each state or move of a vital rate has a series of its own."""
    free = design.informed_outcomes
    own = list(np.eye(len(free))[free]) if detailed and design.rate.projected else []
    if design.rate.has_moves:
        return [(loadings, _OF_MOVE) for loadings in own or [free.astype(float)]]
    # A stage that borrows its rate from the others borrows their years too.
    estimated = design.link.matrix.reshape(-1, len(free), design.size).any(axis=(0, 2))
    prior = _OF_SURVIVAL if design.rate.projected else _OF_RESIGHTING
    series = [(np.array(estimated, dtype=float), prior)]
    if len(own) > 1:
        series += [(loadings, _OF_STATE) for loadings in own]
    return series
