"""A fit with random years added, as a forecast needs it whatever formulas were listed.

The vital rates and resighting get a normal effect of each year on their logits. The likelihood is
expanded to second order about its joint mode, the coefficients are integrated out, and a Gibbs
sampler draws the effects with their SDs and correlations.

The *errors* of the coefficients are their distances from the fit's estimates, along the columns of
the fit's `covariance_root`. Without years they would be standard normal.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.glmm.laplace import Laplace, Mode
from estim.glmm.posterior import GibbsSampler
from estim.glmm.years import SpikeAndSlab, YearDraws
from estim.inference.criteria import aic, aicc
from estim.inference.parallel import one_thread
from estim.recapture.draws import RateDraws, normal_draws
from estim.recapture.fit import Fit
from estim.recapture.fitting.mixed import year_process
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, MixedDesign

# The prior chance that a series does not vary: that of a rate's states together, that of one state
# apart from the others, and that of one move. docs/checks.md gives the coverage that they lead to.
_NONE_SHARED, _NONE_OF_STATE, _NONE_OF_MOVE = 0.27, 0.9, 0.7
# A direction of the coefficients is well identified if one standard error moves no logit further.
_WELL_IDENTIFIED_SE = 1.5
_LEAST_INFORMATION, _HOLDING_PRECISION = 0.25, 1e6
# A model with more year effects than this, or a larger design, gets one series for each rate.
_MOST_EFFECTS, _MOST_CELLS = 1000, 20_000_000


class _Expansion(NamedTuple):
    """A normal approximation to the likelihood. The `sampler` has that of the effects, with the
    coefficients integrated out. Given the effects, the errors of the coefficients have the mean
    `centre + effects @ slopes` and the covariance `root @ root.T`."""

    sampler: GibbsSampler
    centre: Floats
    slopes: Floats
    root: Floats

    def mean_errors(self, draws: YearDraws) -> Floats:
        """For each stored row of the `draws`."""
        return self.centre + _by_effect(draws.effects) @ self.slopes


class YearRefit:
    """One `fit` with random years. If no vital rate can take them, resighting gets them only
    `for_abundance`.

    Attributes
    ----------
    designs
        By rate, the designs that got year effects. There may be none.
    model, process
        The likelihood with those designs, and its year effects.
    deviance, coefficients
        The deviance over ĉ with the effects integrated out, and the fit's coefficients at the mode.
    """

    def __init__(self, fit: Fit, *, for_abundance: bool = False) -> None:
        self.fit = fit
        self.designs, priors = _with_random_years(fit.model, for_abundance)
        self.model = Model((fit.model.designs | self.designs).values())
        self.process = year_process(self.model, [*self.designs.values()]).series_by_series(priors)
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

    @cached_property
    def posterior(self) -> tuple[YearDraws, YearDraws]:
        """The draws of all the series, and their point estimate."""
        with one_thread():
            return self._expansion.sampler.sample()

    def estimate(self) -> tuple[Floats, dict[str, YearDraws]]:
        """How far the fit's coefficients move when years are allowed for, and the point estimate of
        each vital rate's year effects."""
        point = self.posterior[1]
        shift = self.fit.covariance_root @ self._expansion.mean_errors(point)[0]
        return shift, self._by_vital_rate(point)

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
        points = self.process.point(coefficients, _by_effect(years.effects[years.rows]))
        return RateDraws.by_rate(self.model, points)

    def with_new_years(self, replicate: int, rng: np.random.Generator) -> Floats:
        """The coefficients of `model` from which a replicate of a bootstrap is simulated: the
        estimates, and new effects with the SDs and correlations of one posterior draw."""
        draws = self.posterior[0]
        row = replicate % len(draws.rows)
        effects = self.process.simulate(draws.sds[row], rng, draws.shared[row])
        return self.process.point(self.fit.estimates + self.estimate()[0], effects)

    def of_replicates(self, replicates: Ints) -> dict[str, YearDraws]:
        """By vital rate, the posterior draws that `with_new_years` used for these replicates."""
        draws = self.posterior[0]
        return self._by_vital_rate(draws.take(replicates % len(draws.rows)))

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, YearDraws]:
        years, expansion = self.posterior[0], self._expansion
        rows = np.resize(rng.permutation(len(years.rows)), count)
        noise = rng.standard_normal((count, len(expansion.root))) @ expansion.root.T
        return expansion.mean_errors(years)[rows] + noise, years.take(rows)

    def _by_vital_rate(self, draws: YearDraws) -> dict[str, YearDraws]:
        by_rate, first = {}, 0
        for name, design in self.designs.items():
            if design.rate.projected:
                by_rate[name] = draws.of_series(first, design.loadings)
            first += len(design.series)
        return by_rate

    def _joint_mode(self) -> Mode:
        """Expand about the fit for a first idea of the variances, and find the mode with those."""
        fit, start = self.fit, self.process.point(self.fit.estimates)
        _, gradient, hessian = self.model.to_second_order(start)
        variances = self._expand(start, gradient, hessian).sampler.rough_variances()
        held = np.hstack([fit.covariance_root[:, ~self._well_identified], fit.estimability.flat])
        held = held / np.linalg.norm(held, axis=0)
        laplace = Laplace(self.model, self.process, fit.c_hat, least_eigenvalue=1.0)
        return laplace.joint_mode(start, variances / fit.c_hat, _HOLDING_PRECISION * held @ held.T)

    @cached_property
    def _expansion(self) -> _Expansion:
        """That about the mode. Only the models that keep some weight need it."""
        mode = self._mode
        hessian = (mode.hessian_rows + mode.hessian_rows.T) / 2
        with one_thread():
            return self._expand(mode.point, mode.gradient, hessian)

    def _expand(self, point: Floats, gradient: Floats, hessian: Floats) -> _Expansion:
        """From the deviance's `gradient` and `hessian` at a `point` of the model.

        Let x be the well-identified errors and then the effects. The log-likelihood is taken as
        `score @ x − x @ information @ x / 2`. Integrating out the errors leaves the Schur
        complement of their block as the information of the effects.
        """
        fit, fixed, effects = self.fit, self.process.fixed, self.process.effects
        root = fit.covariance_root[:, self._well_identified]
        size = root.shape[1]
        to_point = np.zeros((self.model.size, size + len(effects)))
        to_point[fixed, :size] = root
        to_point[effects, size + np.arange(len(effects))] = 1
        errors_here = np.linalg.lstsq(root, point[fixed] - fit.estimates)[0]

        # Away from the unpenalised optimum the likelihood need not be concave.
        values, vectors = np.linalg.eigh(to_point.T @ hessian @ to_point / (2 * fit.c_hat))
        information = vectors * values.clip(min=0) @ vectors.T
        information[:size, :size] += 1e-3 * np.eye(size)
        score = information @ np.append(errors_here, point[effects])
        score -= to_point.T @ gradient / (2 * fit.c_hat)
        # The information of the errors is 1 at the fit. Where years send a rate towards 0 or 1,
        # little of it is left, and the fit's own estimate makes up the shortfall.
        values, vectors = np.linalg.eigh(information[:size, :size])
        shortfall = vectors * (_LEAST_INFORMATION - values).clip(min=0) @ vectors.T

        covariance = np.linalg.inv(information[:size, :size] + shortfall)
        crossed = information[size:, :size]
        slopes = -crossed @ covariance
        sampler = GibbsSampler(
            self.process,
            information[size:, size:] + slopes @ crossed.T,
            score[size:] + slopes @ score[:size],
        )
        # The other errors stay standard normal.
        to_all = np.eye(len(self._well_identified))[self._well_identified]
        whole_root = np.diag(~self._well_identified).astype(float)
        whole_root += to_all.T @ np.linalg.cholesky(covariance) @ to_all
        return _Expansion(sampler, covariance @ score[:size] @ to_all, slopes @ to_all, whole_root)


def draws_for_abundance(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
    """Resighting that is taken as constant is often not, and in an open population that moves each
    year's abundance by more than its error. So it gets random years."""
    if not fit.model.setting.censuses.resighted.any():
        return normal_draws(fit, count, rng)
    return YearRefit(fit, for_abundance=True).rate_draws(count, rng)


def _by_effect(effects: Floats) -> Floats:
    """Effects by draw, year and series, as rows in the order of the refit's process."""
    return effects.swapaxes(1, 2).reshape(len(effects), -1)


def _with_random_years(
    model: Model, for_abundance: bool
) -> tuple[dict[str, MixedDesign], tuple[SpikeAndSlab, ...]]:
    """The designs that get random years, and the prior of each of their series."""
    varied = []
    for design in model.designs.values():
        can_vary = design.size and not design.formula.free_by_year
        if can_vary and (design.rate.projected or design.rate.of_finding):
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
    designs, priors = {}, []
    for design in varied:
        loadings, chances = zip(*_series(design, detailed), strict=True)
        names = [f"{design.rate.name} {number}" for number in range(len(loadings))]
        designs[design.rate.name] = MixedDesign(design, names, np.array(loadings), years)
        priors += [SpikeAndSlab(chance, correlated=design.rate.projected) for chance in chances]
    return designs, tuple(priors)


def _series(design: Design, detailed: bool) -> list[tuple[Floats, float]]:
    """For each series of one rate: its loading on each outcome, and the prior chance that it does
    not vary. With `detailed`, each state or move of a vital rate has a series of its own."""
    free = design.informed_outcomes
    own = list(np.eye(len(free))[free]) if detailed and design.rate.projected else []
    if design.rate.has_moves:
        return [(loadings, _NONE_OF_MOVE) for loadings in own or [free.astype(float)]]
    # A stage that borrows its rate from the others borrows their years too.
    estimated = design.link.matrix.reshape(-1, len(free), design.size).any(axis=(0, 2))
    series = [(np.array(estimated, dtype=float), _NONE_SHARED)]
    if len(own) > 1:
        series += [(loadings, _NONE_OF_STATE) for loadings in own]
    return series
