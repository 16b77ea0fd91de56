"""The posterior of a model of births."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints, distinct
from estim.bayes.base import BasePosterior, described
from estim.bayes.sampling import Groups
from estim.births.fit import BirthFit
from estim.births.likelihood import BirthLikelihood, Distribution
from estim.births.model_set import BirthModels
from estim.births.posterior import BirthDraws, with_random_years
from estim.inference.estimates import DEFAULT_SEED
from estim.notes import Caution

_CHECKED_DRAWS, _SURPRISING = 400, 0.01


def fit_to_sample(models: BirthModels, random_years: bool) -> BirthFit:
    """The best model, with random years added if they are asked for."""
    return with_random_years(models.best) if random_years else models.best


class BirthDeviance:
    """The deviance of some births and its gradient, for a sampler. Its values are a point of the
    `likelihood` and then the log of the dispersion, which a distribution without one ignores.

    Rows that are alike in everything are evaluated once, and weighted by their number.
    """

    def __init__(self, likelihood: BirthLikelihood) -> None:
        columns = [*likelihood.matrix.T, likelihood.effect, likelihood.mothers, likelihood.young]
        number, firsts = distinct(columns, len(likelihood.young))
        self._weights = -2.0 * np.bincount(number)
        self._distribution = likelihood.distribution
        self._matrix, self._effect = likelihood.matrix[firsts], likelihood.effect[firsts]
        self._counts = likelihood.young[firsts], likelihood.mothers[firsts]
        self._constants = self._distribution.log_constant(*self._counts)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        size, distribution, terms = self._matrix.shape[1], self._distribution, self._constants
        data = *self._counts, self._matrix @ values[:size] + values[size:][self._effect]
        gradient = np.zeros(len(values))
        if distribution.has_dispersion:
            distribution = Distribution(distribution.name, np.exp(values[-1]))
            terms = distribution.log_constant(*self._counts)
            gradient[-1] = self._weights @ distribution.dispersion_slope(*data)
        slopes = self._weights * distribution.derivatives(*data)[0]
        gradient[:size] = slopes @ self._matrix
        gradient[size:-1] = np.bincount(self._effect, slopes)
        return float(self._weights @ (terms + distribution.log_kernel(*data))), gradient


class BirthPosterior(BasePosterior):
    """The posterior of the best model of births. `project` takes it as `births`."""

    def __init__(self, models: BirthModels, fit: BirthFit, groups: Groups, delay: int = 0) -> None:
        """The births of a year belong to the step that starts `delay` years before."""
        super().__init__(groups, f"the births ({fit.name})")
        self._delay = delay
        self.models, self.fit, likelihood = models, fit, fit.likelihood
        self._draws = self.read("posterior")
        self._order: Ints | None = None
        count = len(self._draws.coefficients)
        self._dispersions = np.zeros(count)
        if likelihood.distribution.has_dispersion:
            self._dispersions = self.flat("dispersion")
        self.distribution = Distribution(fit.distribution, float(np.median(self._dispersions)))
        if self.predictive_p < _SURPRISING:
            text = (
                "The years' totals of young vary more than the posterior of the births allows, so "
                'its intervals are too narrow. Sample it with random_years = ["births"].'
            )
            self.notes += (Caution("births_vary_by_year", text),)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The posterior mean, sd and central 95% of each coefficient, and of any SD and
        autocorrelation of random years and any dispersion."""
        design = self.fit.birth_design
        terms, draws = [*design.basis.columns], [self._draws.coefficients @ design.basis.to_user.T]
        if design.formula.random:
            terms += [f"year sd, {name}" for name in design.series]
            draws.append(self._draws.sds)
        if years := self._draws.years:
            terms.append("year autocorrelation")
            draws.append(years.autocorrelation[:, None])
        if self.distribution.has_dispersion:
            terms.append("dispersion")
            draws.append(self._dispersions[:, None])
        return pd.DataFrame({"term": terms}).join(described(np.hstack(draws)))

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The posterior of the young for each mother, by stage and year where the model tells them
        apart."""
        labels, cells = self.fit.cells(self.fit.varies_by)
        mothers = self.fit.likelihood.mothers
        draws = np.zeros((len(self._dispersions), len(cells)))
        for draw in range(len(draws)):
            distribution, predictor = self._of_draw(draw)
            young = mothers * distribution.mean(predictor)
            draws[draw] = [young[rows].sum() / mothers[rows].sum() for rows in cells]
        return labels.join(described(draws))

    @cached_property
    def predictive_p(self) -> float:
        """The posterior predictive p of Pearson's χ² on the yearly totals, which are taken as
        normal in the replicates."""
        likelihood, rng = self.fit.likelihood, np.random.default_rng(DEFAULT_SEED)
        year = np.unique(self.models.births.years, return_inverse=True)[1]
        observed = []
        for draw in rng.integers(len(self._dispersions), size=_CHECKED_DRAWS):
            distribution, predictor = self._of_draw(draw)
            errors = likelihood.young - likelihood.mothers * distribution.mean(predictor)
            variances = np.bincount(year, distribution.variance(likelihood.mothers, predictor))
            observed.append((np.bincount(year, errors) ** 2 / variances.clip(min=1e-9)).sum())
        return float(np.mean(rng.chisquare(year.max() + 1, _CHECKED_DRAWS) >= observed))

    @property
    def covariance(self) -> Floats:
        return np.atleast_2d(np.cov(self._draws.coefficients.T))

    def estimate(self) -> BirthDraws:
        coefficients, sds, effects = (np.median(part, axis=0)[None] for part in self._draws[:3])
        years = self._draws.years
        return BirthDraws(coefficients, sds, effects, years.median() if years else None)

    def draws(self, count: int, rng: np.random.Generator) -> BirthDraws:
        order = rng.permutation(len(self._dispersions)) if self._order is None else self._order
        order = np.resize(order, count)
        coefficients, sds, effects = (part[order] for part in self._draws[:3])
        years = self._draws.years
        return BirthDraws(coefficients, sds, effects, years.take(order) if years else None)

    def in_order(self, order: Ints) -> "BirthPosterior":
        """The same posterior, whose `draws` are these, to go with those of other rates."""
        posterior = copy(self)
        posterior._order = order
        return posterior

    def read(self, group: str) -> BirthDraws:
        """The draws of the "posterior" or of the "prior"."""
        design = self.fit.birth_design
        # A saved posterior may meet another orthogonal basis, so the formula's own is read.
        coefficients = self.flat("births_coefficient", group) @ design.basis.from_user.T
        if design.formula.random:
            sds, effects = (self.flat(f"births_year_{name}", group) for name in ("sd", "effect"))
            years = self.years_of("births", group)
            if years and years.first_year is not None:
                years = replace(years, first_year=years.first_year + self._delay)
            return BirthDraws(coefficients, sds, effects, years)
        effects = np.zeros((len(coefficients), len(self.fit.likelihood.process.effects)))
        return BirthDraws(coefficients, effects[:, :1], effects)

    def summary(self) -> pd.DataFrame:
        return self.rates

    def _of_draw(self, draw: int) -> tuple[Distribution, Floats]:
        """The distribution of the counts, and the linear predictor of each row."""
        point = np.append(self._draws.coefficients[draw], self._draws.effects[draw])
        predictor = self.fit.likelihood.predictor(point)
        return Distribution(self.fit.distribution, float(self._dispersions[draw])), predictor
