"""Models of births, ranked and averaged, with the share of the young that are daughters."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools
from estim.births.design import BirthDesign, Covariates
from estim.births.fit import BirthFit, with_limits
from estim.births.likelihood import NAMES, Distribution
from estim.data.births import Births
from estim.data.yearly import joined_covariates
from estim.display import Plotted
from estim.glmm.covariate_tests import judge, nested_formulas, table_of_tests, unsupported
from estim.inference.coefficients import Coefficients, HasCoefficients
from estim.inference.criteria import DEFAULT_CUT_OFF, Ranked, unconditional
from estim.inference.estimates import Quantity, spread
from estim.inference.inputs import Input, as_input, beta_draws, in_plain_numbers
from estim.inference.parallel import one_thread
from estim.messages import InputError, counted, one_of
from estim.notes import Note


class BirthModels(Ranked[BirthFit], HasCoefficients, Plotted):
    """The result of `estim.fit_births`: the fits, ranked by AIC. Index it, slice it, join it to
    another with `+`, or loop over it."""

    drawn_by = "series.birth_rates"
    # The arguments of `fit_birth_models`, unless this is a part of its result or a joined one.
    given: dict[str, Any] | None = None

    @one_thread()
    def __init__(self, fits: Sequence[BirthFit], typed_share: Any, remarks: Sequence[str]) -> None:
        """`typed_share` is any typed share of daughters, in plain numbers. The `remarks` are on how
        the models were chosen."""
        self.births, self.typed_share, self.remarks = fits[0].births, typed_share, tuple(remarks)
        if len({fit.likelihood.distribution.is_truncated for fit in fits}) > 1:
            raise InputError(
                "Truncated distributions give the young of a brood, and the others those of a "
                "female, so they cannot be averaged. List one kind."
            )
        notes = list(remarks)
        self.share = _share(self.births, typed_share, notes)
        super().__init__(fits, [fit.aic for fit in fits])
        self.notes = (*notes, *self.best.notes, *unsupported(self.covariate_tests))
        # What `posterior.year_posteriors` has found, by its other arguments.
        self.for_forecasts: dict[tuple[bool, bool], Any] = {}

    @property
    def best(self) -> BirthFit:
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """Each model with its AIC and weight, and Pearson's ĉ where that can be had."""
        names = ("formula", "distribution", "parameters", "neg2loglik", "aic")
        table = pd.DataFrame({name: [getattr(fit, name) for fit in self] for name in names})
        c_hat = [fit.fit_test["c_hat"] for fit in self]
        return table.assign(delta=self._delta, weight=self._weight, c_hat=c_hat)

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The young for each mother, averaged over the models within 10 of the best."""
        fits = list(self)[: np.count_nonzero(self._delta < DEFAULT_CUT_OFF)]
        labels = [name for name in ("state", "time") if any(name in f.varies_by for f in fits)]
        tables, weights = [fit.rates_by(labels) for fit in fits], self._weight[: len(fits), None]
        estimates, errors = (np.array([t[name] for t in tables]) for name in ("estimate", "se"))
        estimate, se = unconditional(weights / weights.sum(), estimates, errors)
        binomial = all(fit.distribution == "binomial" for fit in fits)
        return tables[0].assign(**with_limits(estimate, se, binomial))

    @cached_property
    def covariate_tests(self) -> pd.DataFrame:
        """Each yearly covariate, judged against the number of years, as for survival."""
        rows: dict[str, dict[str, Any]] = {}
        years = len(np.unique(self.births.years))
        for rank, fit in enumerate(self, 1):
            for name in sorted({lag.column for lag in fit.birth_design.formula.lags} - rows.keys()):
                row = {"rate": "births", "covariate": name, "formula": fit.formula, "model": rank}
                rows[name] = row | {"years": years} | judge(_nested_fits(fit, name), 1.0)
        return table_of_tests(list(rows.values()))

    @cached_property
    def share_of_daughters(self) -> Quantity:
        if self.share.sample is None:
            return Quantity(self.share.estimate)
        se, low, high = map(float, spread(self.share.draws(100_000, np.random.default_rng(0))))
        return Quantity(self.share.estimate, se, low, high)

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        weights = self._weight[self._delta < DEFAULT_CUT_OFF]
        pairs = zip(self, weights / weights.sum(), strict=False)
        return [(fit.weighted_coefficients()[0][0], weight) for fit, weight in pairs]

    def summary(self) -> pd.DataFrame:
        return self.table

    def headline(self) -> str:
        return (
            f"{counted(len(self), 'model')} of births, ranked by AIC; the best is {self.best.name}"
        )

    def _part(self, members: list[BirthFit]) -> "BirthModels":
        return BirthModels(members, self.typed_share, self.remarks)

    @one_thread()
    def _joined(self, other: "BirthModels") -> "BirthModels":
        """The fits are quick, so they are made again on one table of covariates."""
        refusal = InputError(
            "The sets were fitted to different births or covariates, so their likelihoods cannot "
            "be compared. Fit all the models in one call."
        )
        if not self.births.same_records(other.births):
            raise refusal
        if self.typed_share != other.typed_share:
            raise InputError("The sets differ in share_of_daughters. Fit them with the same.")
        one, two = (each.best.birth_design.covariates for each in (self, other))
        yearly = joined_covariates(one.yearly, two.yearly)
        covariates = Covariates(self.births, one.rainfall or two.rainfall, yearly)
        fits: dict[Any, BirthFit] = {}
        for fit in (*self, *other):
            try:
                design = BirthDesign(covariates, fit.formula)
            except InputError:
                raise refusal from None
            if not np.array_equal(design.own_columns(), fit.birth_design.own_columns()):
                raise refusal
            if (key := (design.formula.key, design.formula.random, fit.distribution)) not in fits:
                fits[key] = BirthFit(design, Distribution(fit.distribution))
        remarks = [remark for remark in self.remarks if remark in other.remarks]
        return BirthModels(list(fits.values()), self.typed_share, remarks)


@one_thread()
def fit_birth_models(
    covariates: Covariates,
    formulas: str | Sequence[str] | None,
    distribution: str | Sequence[str] | None,
    share_of_daughters: Any,
) -> BirthModels:
    """Fit each formula with each distribution."""
    births, remarks = covariates.births, list[str]()
    several_states = births.states is not None and len(set(births.states)) > 1
    texts = _as_list(formulas or ("~ state" if several_states else "~ 1"))
    designs = [BirthDesign(covariates, text) for text in texts]
    names = _as_list(distribution or _usual_distribution(births, remarks))
    distributions = [_checked(births, name) for name in names]
    fits = [BirthFit(design, each) for design in designs for each in distributions]
    share = in_plain_numbers(share_of_daughters)
    models = BirthModels(fits, share, remarks)
    models.given = {"formulas": texts, "distribution": distribution, "share_of_daughters": share}
    return models


def _nested_fits(fit: BirthFit, covariate: str) -> list[BirthFit]:
    """The fits that test a covariate. A dispersion would absorb the variation between years."""
    distribution = Distribution(fit.distribution).without_dispersion()
    try:
        return [
            BirthFit(
                BirthDesign(fit.birth_design.covariates, text, drop_aliased=True), distribution
            )
            for text in nested_formulas(fit.birth_design.formula, covariate)
        ]
    except InputError:  # a free effect of time can be too large to fit
        return []


def _as_list(values: str | Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(dict.fromkeys(values))


def _usual_distribution(births: Births, notes: list[str]) -> str:
    yes_or_no = (births.mothers == 1).all() and births.young.max() == 1
    name = "binomial" if yes_or_no else "poisson"
    text = 'No distribution was named, so the young are taken as "{distribution}".'
    notes.append(Note("usual_distribution", text, distribution=name))
    return name


def _checked(births: Births, name: str) -> Distribution:
    distribution = Distribution(one_of(name, "The distribution of births", NAMES))

    def refuse(wrong: Bools, fault: str) -> None:
        if wrong.any():
            raise InputError(f"{births.source}: a row of {births.years[wrong][0]} has {fault}.")

    if distribution.is_binomial or distribution.is_truncated:
        refuse(
            births.mothers % 1 > 0,
            "a part of a year at risk, which only a Poisson or a negative binomial allows",
        )
    if distribution.is_binomial:
        refuse(
            births.young > births.mothers,
            "more young than mothers, which a binomial does not allow. Use a count, such as "
            "poisson",
        )
    if distribution.is_truncated:
        refuse(
            births.young == 0,
            "no young, which a truncated distribution does not allow. Use one that is not "
            "truncated",
        )
        refuse(
            births.mothers > 1,
            "several mothers, but a truncated distribution is for single broods. Give a row for "
            "each",
        )
    return distribution


def _share(births: Births, typed: Any, notes: list[str]) -> Input:
    """The share of daughters. From sexed young it has Jeffreys's posterior."""
    sexed = ~np.isnan(births.daughters)
    daughters, young = births.daughters[sexed].sum(), births.young[sexed].sum()
    if typed is not None:
        if young:
            text = "The typed share of daughters is used, and the sexed young are not."
            notes.append(Note("daughters_typed", text))
        return as_input(typed, "share_of_daughters", "probability")
    if not young:
        text = "Half the young are taken to be daughters. Give share_of_daughters if not."
        notes.append(Note("daughters_half", text))
        return Input(0.5)
    text = "The share of daughters is from {young:,} sexed young."
    notes.append(Note("daughters_sexed", text, young=young.item()))
    shapes = daughters + 0.5, young - daughters + 0.5
    return Input(float(daughters / young), partial(beta_draws, *shapes))
