"""Fitted models, ranked and averaged, and the overdispersion ĉ that they allow for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise, product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.display import Plotted, TableResult
from estim.inference.coefficients import Coefficients, HasCoefficients
from estim.inference.criteria import Ranked
from estim.inference.parallel import Workers, checked_workers, one_thread
from estim.messages import InputError, counted, one_of
from estim.notes import Caution, Note, announce
from estim.recapture import comparison
from estim.recapture.checks import (
    DEFAULT_REPLICATES,
    Bootstrap,
    bootstrap,
    completed,
    goodness_for,
    mark_loss_cautions,
    most_general,
)
from estim.recapture.estimates import conditions
from estim.recapture.estimates.jolly_seber import jolly_seber
from estim.recapture.estimates.process_variance import process_variance
from estim.recapture.estimates.rate_table import averaged_rates
from estim.recapture.fit import Fit
from estim.recapture.goodness.result import GoodnessOfFit, ModelTest
from estim.recapture.likelihood import Model
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import RATES, USUAL_RATES
from estim.recapture.selection.candidates import covariate_tests, designs_of, fit_with_random_terms
from estim.recapture.selection.joining import joined_fits
from estim.recapture.selection.reweighing import Reweighed, WeightedFits, reweigh
from estim.recording import as_member

# Beyond this, misfit is seldom mere overdispersion (Lebreton et al. 1992).
_STRUCTURAL = 3.0
CRITERIA = ("AIC", "AICc", "QAIC", "QAICc")
C_HAT_SOURCES = ("tests", "bootstrap")


@dataclass(frozen=True)
class SelectionOptions:
    """`c_hat` is a number, where to estimate it from, or None if no allowance is made."""

    criterion: str
    c_hat: float | str | None
    cut_off: float
    seed: int
    workers: Workers

    @classmethod
    def checked(
        cls, criterion: str, c_hat: float | str | None, cut_off: float, seed: int, workers: Workers
    ) -> "SelectionOptions":
        criterion = one_of(criterion, "criterion", CRITERIA, any_case=True)
        if not isinstance(cut_off, Real) or not float(cut_off) > 0:
            raise InputError(f"cut_off is {cut_off!r}. Give a number above 0, such as 10.")
        workers = checked_workers(workers)
        selection = cls(criterion, None, float(cut_off), seed, workers)
        if c_hat is None and not selection.criterion.startswith("Q"):
            return selection
        return selection.with_c_hat("tests" if c_hat is None else c_hat)

    def with_c_hat(self, c_hat: float | str) -> "SelectionOptions":
        """Any choice of ĉ turns the criterion into its quasi-likelihood form."""
        number = isinstance(c_hat, Real) and not isinstance(c_hat, bool)
        if not (1 <= float(c_hat) < math.inf if number else c_hat in C_HAT_SOURCES):
            raise InputError(
                f'c_hat is {c_hat!r}. Give a number from 1 up, "tests" or "bootstrap".'
            )
        return replace(self, c_hat=c_hat, criterion="Q" + self.criterion.removeprefix("Q"))


class Dispersion(NamedTuple):
    """`source` is "given", "tests", "bootstrap", or None if no allowance is made."""

    c_hat: float
    source: str | None
    bootstrap: Bootstrap | None
    notes: list[str]


def choose_c_hat(
    selection: SelectionOptions, fits: Sequence[Fit], tests: GoodnessOfFit | None
) -> Dispersion:
    choice, simulated = selection.c_hat, None
    if choice is None:
        return Dispersion(1.0, None, None, _unadjusted(tests))
    if choice == "tests" and tests and tests.explained and not tests.testable:
        choice = "bootstrap"  # The models explain every test that the data allow.
    if not isinstance(choice, str):
        source, value, origin = "given", float(choice), "as given"
    elif choice == "bootstrap":
        general = most_general(fits)
        simulated = bootstrap(general, tests, DEFAULT_REPLICATES, selection.seed, selection.workers)
        source, value, origin = choice, simulated.c_hat, "from the bootstrap"
    elif tests is None or not tests.testable:
        why = "switched off" if tests is None else "not possible with these data"
        raise InputError(f"ĉ cannot come from the fit tests, which are {why}. Give c_hat a number.")
    else:
        source, value, origin = choice, tests.c_hat, "from the fit tests"
    notes = list(simulated.notes) if simulated else []
    if value < 1:
        text = "ĉ {origin} is {c_hat:.2f}. A value below 1 is taken as 1."
        notes.append(Note("c_hat_below_one", text, c_hat=value, origin=origin))
    else:
        text = "ĉ = {c_hat:.3g} ({origin}) enters the ranking, and multiplies every variance."
        notes.append(Note("c_hat_used", text, c_hat=value, origin=origin))
    if value > _STRUCTURAL:
        notes.append(
            Caution(
                "structural_misfit",
                "A ĉ above {limit:g} usually means that the models lack something, and wider "
                "intervals do not remove the bias. {advice}",
                advice="See which fit tests fail.",
                limit=_STRUCTURAL,
            )
        )
    return Dispersion(max(value, 1.0), source, simulated, notes)


def _unadjusted(tests: GoodnessOfFit | None) -> list[str]:
    if tests is None or not tests.fails:
        return []
    return [
        Caution(
            "misfit_not_allowed_for",
            "The data fail the fit tests (ĉ = {c_hat:.2f}), and no allowance is made, so the "
            "intervals are too narrow and the ranking favours large models. {advice}",
            advice='Model the cause, or set c_hat = "tests".',
            c_hat=tests.c_hat,
        )
    ]


class ModelSet(Ranked[Fit], HasCoefficients, Plotted):
    """Fitted models, best first, as returned by `estim.fit_models`. Index it or loop over it.

    `models[:3]` is the set of the best three, and `models + others` joins two sets that were fitted
    to the same data. Both are weighted afresh, and nothing is refitted.

    Attributes
    ----------
    criterion, sample_size
        What ranks the models, and the sample size of AICc and QAICc, which for recaptures is the
        number of releases.
    c_hat
        The overdispersion allowed for in the ranking, the errors and the draws.
    cut_off
        Models this far or further behind the best are left out of averages.
    goodness_of_fit
        The result of `estim.goodness_of_fit`; None if the tests were switched off.
    """

    drawn_by = "recapture.of_set"

    def __init__(
        self,
        setting: ModelData,
        fits: Sequence[Fit],
        selection: SelectionOptions,
        goodness_of_fit: GoodnessOfFit | None,
        dispersion: Dispersion | None = None,
    ) -> None:
        self.setting, self.selection = setting, selection
        self.goodness_of_fit = as_member(goodness_of_fit, "goodness_of_fit", self)
        self.criterion, self.cut_off = selection.criterion, selection.cut_off
        self.sample_size = setting.histories.releases
        self._require_scores(fits)
        self.dispersion = dispersion or choose_c_hat(selection, fits, goodness_of_fit)
        self.c_hat = self.dispersion.c_hat
        fits = [fit.like(fit.model, fit.unadjusted, self.c_hat) for fit in fits]
        self._require_scores(fits)  # random years have been refitted
        super().__init__(fits, [getattr(fit, self.criterion.lower()) for fit in fits])
        self._held_at_one = mark_loss_cautions(self.best)
        self._year_refits: dict[tuple[object, ...], Reweighed] = {}

    @property
    def best(self) -> Fit:
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model, with its formulas, fit and Akaike weight."""
        # The formulas of rates that only some data have stand last.
        before = ["survival", "transition", "resighting"]
        optional = [name for name in self._rate_names if name not in before]
        before += ["neg2loglik", "parameters", "aic", "aicc"]
        after = ["converged", "starts", "starts_agreeing", "qaic", "qaicc", *optional]
        table = pd.DataFrame({n: [getattr(fit, n) for fit in self] for n in (*before, *after)})
        table.insert(len(before), "delta", self._delta)
        table.insert(len(before) + 1, "weight", self._weight)
        return table

    @property
    def rates(self) -> pd.DataFrame:
        """The rates, averaged by weight over the models within the cut-off.

        Errors and intervals are unconditional: they include the differences between the models.
        A rate is averaged over the models that estimate it, whose share is `weight_used`.
        """
        return self._averaged.copy()

    @cached_property
    def jolly_seber(self) -> TableResult | None:
        """Each model's `jolly_seber`, averaged like `rates`. It is None without `entry` formulas.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> table = {"ch": ["111", "110", "101", "100", "011", "010", "001"]}
        >>> histories = pd.DataFrame(table | {"freq": [16, 24, 16, 44, 24, 36, 60]})
        >>> figures = estim.fit_models(histories, entry="~ time").jolly_seber.table
        >>> round(figures.query("figure == 'superpopulation'")["estimate"].item())
        312
        """
        return as_member(jolly_seber(self.supported(), self), "jolly_seber", self)

    def predict(self, /, **values: Any) -> pd.DataFrame:
        """Each model's `predict`, as in `predict(rain=[300, 600, 900])`, averaged like `rates`.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival=["~ state", "~ state + lag(rain)"],
        ... )
        >>> sorted(set(models.predict(rain=[400, 800])["rain"]))
        [400.0, 800.0]
        """
        return conditions.predict(self.supported(), values)

    @property
    def effects(self) -> pd.DataFrame:
        """The summed weight of the models that hold each variable or term, for each rate.

        `models` counts them: weights compare fairly only between effects that occur equally often.
        """
        ranked = ~np.isnan(self._weight)
        fits = [fit for fit, has in zip(self, ranked, strict=True) if has]
        return comparison.effect_table(fits, self._weight[ranked].tolist())

    @property
    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """A test of each pair of nested models that differ in one formula, named by their ranks."""
        return comparison.ratio_table(self._ranks, self._nested)

    @property
    def analysis_of_deviance(self) -> pd.DataFrame:
        """For each yearly covariate, an F test against the variation between years that it leaves.

        A row needs three nested formulas for one rate: one `without` the covariate, one with it,
        and one with `time`. `explained` is its share of the variation between years.
        """
        return comparison.deviance_table(self._ranks, self._nested)

    @property
    def covariate_tests(self) -> pd.DataFrame:
        """Each yearly covariate of each rate, judged against the number of years.

        The models that the test needs are fitted for it. `explained` is the covariate's share of
        the deviance between years. It is `supported` if `adjusted_p`, which allows for the other
        covariates that were tried, is below 0.05.
        """
        return self._covariate_tests.copy()

    @property
    def process_variance(self) -> pd.DataFrame:
        """Each rate's `process_variance`, from the best `model` that leaves it free by year."""
        tables = []
        for name in self.setting.rates:
            for rank, fit in self._ranks.items():
                if "time" not in fit.model.designs[name].formula.variables:
                    continue
                if len(table := process_variance(fit, fit.model.designs[name])):
                    tables.append(table.assign(model=rank))
                    break
        return pd.concat(tables or [process_variance(self.best).assign(model=1)], ignore_index=True)

    @checked
    def with_c_hat(self, c_hat: float | str) -> "ModelSet":
        """The same fits under another ĉ: a number, "tests" or "bootstrap". Only random years
        are refitted.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> estim.fit_models(histories).with_c_hat(1.5).criterion
        'QAIC'
        """
        selection = self.selection.with_c_hat(c_hat)
        models = ModelSet(self.setting, list(self), selection, self.goodness_of_fit)
        announce(note for note in models.notes if note not in self.notes)
        return models

    def supported(self) -> list[tuple[Fit, float]]:
        """The models within the cut-off, with their weights rescaled to sum to 1."""
        weights = self._weight[self._delta < self.cut_off]
        return list(zip(self, (weights / weights.sum()).tolist(), strict=False))

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        return [(fit.weighted_coefficients()[0][0], weight) for fit, weight in self.supported()]

    def refits_with_years(
        self, supported: WeightedFits, simulates_rain: bool, workers: Workers
    ) -> Reweighed:
        """The models with random years, weighted afresh, for a forecast that would otherwise use
        the `supported` fits. They are kept, since a study makes several forecasts."""
        key = (simulates_rain, *(fit.name for fit, _ in supported))
        if key not in self._year_refits:
            refits = reweigh(
                supported, list(self), self.criterion, self.cut_off, simulates_rain, workers
            )
            self._year_refits[key] = refits
        return self._year_refits[key]

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        notes = [*self.setting.notes, *self._held_at_one, *self.dispersion.notes]
        prefix = "Best model. " if len(self) > 1 else ""
        for note in self.best.notes:
            notes.append(type(note)(note.code, prefix + note.template, **note.fields))
        for fit, delta in zip(self, self._delta, strict=True):
            if not fit.converged:
                notes += fit.notes
            elif np.isnan(delta):
                text = "The model ({model}) has too many parameters for {criterion}: no weight."
                notes.append(Caution("not_ranked", text, model=fit.name, criterion=self.criterion))
        twins = [
            f"({one.name}) and ({other.name})"
            for one, other in pairwise(self)
            if one.parameters == other.parameters and abs(one.aic - other.aic) < 1e-6
        ]
        if twins:
            notes.append(
                Caution(
                    "identical_models",
                    "The models {models} fit exactly alike. If their formulas are one model "
                    "written in two ways, remove one: it is counted twice in the weights.",
                    models=twins[0],
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`."""
        columns = [*self._rate_names, "parameters"]
        table = self.table[[*columns, self.criterion.lower(), "delta", "weight"]]
        return table.dropna(axis=1, how="all")

    def headline(self) -> str:
        details = []
        if self.criterion.startswith("Q"):
            details.append(f"ĉ = {self.c_hat:.3g}")
        if self.criterion.endswith("c"):
            details.append(counted(self.sample_size, self.setting.histories.about.sample_unit))
        text = f"{counted(len(self), 'model')}, ranked by {self.criterion}"
        return f"{text} ({', '.join(details)})" if details else text

    def _part(self, members: list[Fit]) -> "ModelSet":
        """ĉ stays that of the whole set, unless a model that explained some test has gone."""
        before, dispersion = self.goodness_of_fit, None
        tests = before and tests_of(members, before.by, self.selection)
        same_tests = not (before and tests) or tests.explained.keys() == before.explained.keys()
        if self.dispersion.source and same_tests:
            dispersion = self.dispersion
        return ModelSet(self.setting, members, self.selection, tests, dispersion)

    def _joined(self, other: "ModelSet") -> "ModelSet":
        fits = joined_fits(list(self), list(other))
        for name in ("c_hat", "criterion", "cut_off"):
            first, second = getattr(self.selection, name), getattr(other.selection, name)
            if first != second:
                advice = "Use with_c_hat on one." if name == "c_hat" else "Fit them with the same."
                raise InputError(f"The sets differ in {name}: {first} and {second}. {advice}")
        splits = {each.goodness_of_fit.by for each in (self, other) if each.goodness_of_fit}
        tests = tests_of(fits, max(splits, key=len), self.selection) if splits else None
        return ModelSet(fits[0].model.setting, fits, self.selection, tests)

    @property
    def _rate_names(self) -> list[str]:
        return [name for name in RATES if name in (*USUAL_RATES, *self.setting.rates)]

    @cached_property
    def _covariate_tests(self) -> pd.DataFrame:
        return covariate_tests(list(self), self.selection.workers)

    @cached_property
    def _averaged(self) -> pd.DataFrame:
        return averaged_rates(self.supported())

    @cached_property
    def _ranks(self) -> comparison.Ranks:
        return {rank: fit for rank, fit in enumerate(self, 1) if fit.converged}

    @cached_property
    def _nested(self) -> list[tuple[int, int, str]]:
        return comparison.nested_pairs(self._ranks)

    def _require_scores(self, fits: Sequence[Fit]) -> None:
        if np.isnan([getattr(fit, self.criterion.lower()) for fit in fits]).all():
            advice = "Simplify them."
            if any(fit.model.random for fit in fits):
                advice += " Random years can fail for a rate near 0 or 1 in sparse data."
            raise InputError(
                f"No model can be ranked by {self.criterion}: each failed to converge or has too "
                f"many parameters for a sample of {self.sample_size:,}. {advice}"
            )


def tests_of(fits: Sequence[Fit], by: Sequence[str], selection: SelectionOptions) -> GoodnessOfFit:
    """The tests of fit that go with some fitted models, split `by` some groups."""
    designs = [design for fit in fits for design in fit.model.designs.values()]
    tests = goodness_for(fits[0].model.setting, designs, by)
    return completed(tests, fits, selection.seed, selection.workers)


@one_thread()
def fit_model_set(
    setting: ModelData,
    formulas: Mapping[str, str | Sequence[str] | None],
    selection: SelectionOptions,
    goodness_of_fit: bool | str | Sequence[str],
    profile: bool,
    known_tests: Sequence[ModelTest] = (),
) -> ModelSet:
    """Fit every combination of the formulas given for each rate. Any `known_tests` take the place
    of the tests that need a fit."""
    designs, listed_rates = designs_of(setting, formulas), []
    for name, rate in setting.rates.items():
        has_parameters = any(design.size for design in designs[name])
        if rate.always_listed or formulas.get(name) is not None or has_parameters:
            listed_rates.append(name)
    models = [Model(combination) for combination in product(*designs.values())]
    tests = None
    if goodness_of_fit is not False:
        by = None if goodness_of_fit is True else goodness_of_fit
        tests = goodness_for(setting, list(chain(*designs.values())), by)
        tests = tests.with_tests_of_fit(known_tests) if known_tests else tests
    fitted = fit_with_random_terms(models, selection.seed, selection.workers)
    fits = [Fit(model, optimum, listed_rates, profile=profile) for model, optimum in fitted]
    return ModelSet(
        setting,
        fits,
        selection,
        tests and completed(tests, fits, selection.seed, selection.workers),
    )
