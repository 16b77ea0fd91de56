"""Models of births as a forecast needs them: with random years, whatever formulas were listed."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from estim.arrays import Floats
from estim.births.design import BirthDesign
from estim.births.fit import BirthFit
from estim.births.likelihood import Distribution
from estim.births.model_set import BirthModels
from estim.data.yearly import is_count
from estim.glmm.formulas import formula_text
from estim.glmm.posterior import Expansion, GibbsSampler, GridPosterior, YearEvidence, sample_joined
from estim.glmm.standing import Rival, has_rain, may_challenge, without_losers
from estim.glmm.years import CommonYears, YearDraws
from estim.inference.criteria import DEFAULT_CUT_OFF, aic, weights_within


class BirthDraws(NamedTuple):
    """By draw: the coefficients, the SD of each series of year effects, and those effects. If the
    years come in runs or go with those of other rates, `years` says how, by year of birth."""

    coefficients: Floats
    sds: Floats
    effects: Floats
    years: YearDraws | None = None


class BirthSampler(Protocol):
    """One model of births, with its estimates and its draws."""

    fit: BirthFit
    distribution: Distribution

    @property
    def covariance(self) -> Floats: ...
    def estimate(self) -> BirthDraws: ...
    def draws(self, count: int, rng: np.random.Generator) -> BirthDraws: ...


class GridSampler:
    """The `BirthSampler` of a fit, with the SD between years on a grid; without `with_years` that
    SD is 0. `score` is the AIC, which does not count the SD, since every model has one. `listed`
    are the fits of the table that it stands for.

    Its `estimate` and `draws` take the years as independent, and `with_years` does not."""

    def __init__(self, fit: BirthFit, with_years: bool) -> None:
        self.fit, self.distribution = fit, fit.likelihood.distribution
        self.listed: list[BirthFit] = []
        self._size = fit.likelihood.size
        self._posterior = GridPosterior(fit.likelihood.laplace, fit.mode, with_years)
        parameters = self._size + 1 if self.distribution.has_dispersion else self._size
        self.score = aic(self._posterior.deviance, parameters)

    @property
    def covariance(self) -> Floats:
        """That of the coefficients, at the posterior median of the SD."""
        normal = self._posterior.normals[self._posterior.median]
        return normal.covariance[: self._size, : self._size]

    def estimate(self) -> BirthDraws:
        posterior, cell = self._posterior, self._posterior.median
        return self._split(posterior.normals[cell].mean[None], posterior.sds[[cell]])

    def draws(self, count: int, rng: np.random.Generator) -> BirthDraws:
        return self._split(*self._posterior.draws(count, rng))

    @property
    def evidence(self) -> YearEvidence:
        """That on the effects of the years of birth."""
        return self._expansion.evidence

    def with_years(
        self, common: CommonYears | None, count: int, rng: np.random.Generator
    ) -> tuple[BirthDraws, BirthDraws]:
        """The estimate and the draws under the whole process of years: one draw for each of the
        `common` years that the births have joined, or else `count` by themselves."""
        if common:
            draws, point = sample_joined(self.evidence, common, rng)
        else:
            draws, point = GibbsSampler(self.evidence).sample()
            draws = draws.take(np.resize(rng.permutation(len(draws.rows)), count))

        def joined(coefficients: Floats, years: YearDraws) -> BirthDraws:
            effects = years.in_study_years(slice(None))[..., 0]
            return BirthDraws(coefficients, years.sds[years.rows], effects, years)

        expansion = self._expansion
        return joined(expansion.means(point), point), joined(expansion.draws(draws, rng), draws)

    @cached_property
    def _expansion(self) -> Expansion:
        """That about the mode at the median SD."""
        likelihood, mode = self.fit.likelihood, self._posterior.modes[self._posterior.median]
        information = mode.hessian_rows / 2
        gradient = mode.gradient + likelihood.laplace.determinant_gradient(mode)
        score = information @ mode.point - gradient / 2
        years = np.unique(self.fit.birth_design.covariates.births.years).astype(np.int64)
        return Expansion.of(YearEvidence(information, score, [self.distribution.year_prior], years))

    def _split(self, points: Floats, sds: Floats) -> BirthDraws:
        return BirthDraws(points[:, : self._size], sds, points[:, self._size :])


def with_random_years(fit: BirthFit) -> BirthFit:
    """The same model, with random years in place of any effect of time."""
    formula = fit.birth_design.formula
    if formula.random:
        return fit
    design = BirthDesign(
        fit.birth_design.covariates, f"{formula.text_without_years()} + (1 | time)"
    )
    return BirthFit(design, Distribution(fit.distribution))


def year_posteriors(
    models: BirthModels, with_years: bool, simulates_rain: bool
) -> list[tuple[GridSampler, float]]:
    """Each model without the terms that a future cannot supply, weighted afresh. Those are time, a
    trend, and yearly covariates but rain and density: their variation joins the random years."""
    if (key := (with_years, simulates_rain)) not in models.for_forecasts:
        models.for_forecasts[key] = _year_posteriors(models, *key)
    return models.for_forecasts[key]


def _year_posteriors(
    models: BirthModels, with_years: bool, simulates_rain: bool
) -> list[tuple[GridSampler, float]]:
    posteriors: dict[tuple[frozenset[frozenset[str]], str], GridSampler] = {}
    supported = [fit for fit in models if fit.aic - models.best.aic < DEFAULT_CUT_OFF]
    formulas, rivals = [fit.birth_design.formula for fit in supported], []
    for fit in models:
        design, distribution = _for_the_future(fit, with_years)
        if (key := (design.formula.key, distribution.name)) not in posteriors:
            if not may_challenge(fit.birth_design.formula, formulas):
                continue
            posteriors[key] = GridSampler(BirthFit(design, distribution), with_years)
            rivals.append(Rival(posteriors[key].score, fit not in supported, [design.formula]))
        posteriors[key].listed.append(fit)
    years = len(np.unique(models.births.years))
    scores = without_losers(rivals, years, keep_rain=simulates_rain and not has_rain(formulas))
    weights = weights_within(scores, DEFAULT_CUT_OFF)
    pairs = zip(posteriors.values(), weights.tolist(), strict=True)
    return sorted(((each, weight) for each, weight in pairs if weight), key=lambda pair: -pair[1])


def _for_the_future(fit: BirthFit, with_years: bool) -> tuple[BirthDesign, Distribution]:
    formula, covariates = fit.birth_design.formula, fit.birth_design.covariates
    unknown = {"time", "trend"}
    for lag in formula.lags:
        if lag.name != "rain" and not is_count(lag.name, covariates.yearly):
            unknown.add(lag.column)
    terms = []
    for factors in formula.factors_by_term():
        terms.append([name for name in factors if unknown.isdisjoint(formula.uses.get(name, ()))])
    text, distribution = formula_text(terms), Distribution(fit.distribution)
    if with_years and distribution.has_dispersion:
        # With one row for each year and stage, a dispersion is the variation between years.
        cells = covariates.frame.filter(["state", "time"])
        if cells.duplicated().any():
            text += " + (1 | time)"
        else:
            distribution = distribution.without_dispersion()
    return BirthDesign(covariates, text), distribution
