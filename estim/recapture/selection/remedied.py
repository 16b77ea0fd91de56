"""The best model again, with the terms that its failed fit tests call for."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from estim.glmm.formulas import with_term
from estim.messages import InputError, in_prose
from estim.recapture.goodness.remedies import REMEDIES, Remedy, remedies_for
from estim.recapture.likelihood import Model
from estim.recapture.selection.candidates import designs_of
from estim.recapture.selection.model_set import ModelSet, fit_model_set

# Work is counted as evaluations of a likelihood times its size. Remedies that were not asked for
# may take this multiple of the work of the listed fits, and always that of a few seconds.
_BUDGET_FACTOR, _LEAST_BUDGET = 2, 300_000_000
# The evaluations that a search is expected to take for each coefficient, at the least; and those
# with hidden classes or random years.
_USUAL_SEARCH, _LONG_SEARCH = 10, 100
# What a test that refits a hundred simulated studies, one at a time, costs in evaluations.
_SIMULATED_TEST = 12_000
# A remedy is worth having if it lowers AIC by more than this.
_CLEAR_GAIN = 2.0


class Remedied(NamedTuple):
    """`changes` are the arguments of `fit_models` that differ from those of the best model.
    `models` holds the one new fit, or is None if the fit failed or `is_over_budget`. It
    `keeps_tests` of the listed models if its own would be over the budget. `work` is what it
    took."""

    cause: str
    changes: dict[str, Any]
    models: ModelSet | None
    is_over_budget: bool = False
    keeps_tests: bool = False
    work: int = 0

    @property
    def aic(self) -> float:
        return self.models.best.aic if self.models else math.inf

    def is_better_than(self, aic: float) -> bool:
        return self.aic < aic - _CLEAR_GAIN


def remedies_wanted(models: ModelSet) -> list[Remedy]:
    """Those that the clear failures of the fit tests call for, and that no model has yet."""
    if not (tests := models.goodness_of_fit) or "survival" not in models.setting.rates:
        return []
    clear = [failure for failure in tests.failures if failure.is_clear]
    called_for = remedies_for(clear, models.setting.histories.about)
    return [remedy for remedy in called_for if remedy not in tests.remedies]


def try_remedies(models: ModelSet, wanted: Sequence[Remedy], is_asked_for: bool) -> list[Remedied]:
    """Forward selection: each remedy alone, and then the best with each of the others for as long
    as that helps. The model that is chosen comes first."""
    budget = math.inf if is_asked_for else max(_BUDGET_FACTOR * _work(models), _LEAST_BUDGET)
    kept: list[Remedy] = []
    tried: list[Remedied] = []
    while len(kept) < len(wanted):
        plans = [[r for r in wanted if r in (*kept, new)] for new in wanted if new not in kept]
        refits = []
        for plan in plans:
            refits.append(refit := _refit(models, plan, budget))
            budget -= refit.work
        best = min(range(len(plans)), key=lambda number: refits[number].aic)
        if tried and not refits[best].is_better_than(tried[0].aic):
            return [*tried, *refits]
        kept, tried = plans[best], [refits.pop(best), *refits, *tried]
    return tried


def _work(models: ModelSet) -> int:
    return sum(fit.model.work * _evaluations(fit.model, fit.optimum.evaluations) for fit in models)


def _evaluations(model: Model, counted: int) -> int:
    """Those `counted` in some search, or more if that is too few for a model of this kind."""
    has_years = any(design.formula.random for design in model.designs.values())
    is_long = has_years or "class" in model.hidden
    return max(counted, model.size * (_LONG_SEARCH if is_long else _USUAL_SEARCH))


def _refit(models: ModelSet, remedies: Sequence[Remedy], budget: float) -> Remedied:
    best, selection, tests = models.best, models.selection, models.goodness_of_fit
    assert tests is not None
    options = {key: value for remedy in remedies for key, value in remedy.options.items()}
    if models.setting.records.classes > 1:
        options.pop("classes", None)
    changed: dict[str, str] = {}
    for rate, term in (item for remedy in remedies for item in remedy.terms.items()):
        changed[rate] = with_term(changed.get(rate, best.model.designs[rate].formula.text), term)
    cause = in_prose(remedy.cause for remedy in remedies)
    if selection.c_hat == "bootstrap":
        selection = replace(selection, c_hat="tests")
    # A test that needs a fit can need a hundred more. It can stand if no remedy answers it.
    answered = {test for remedy in REMEDIES for test in remedy.answers}
    known = [test for test in tests.tests_of_fit if test.name not in answered]
    unfitted = Remedied(cause, options | changed, None)
    with suppress(InputError):
        setting = models.setting.around(models.setting.histories, **options)
        formulas = best.formulas | changed
        model = Model(design for design, *_ in designs_of(setting, formulas).values())
        # A column of the data can have the name of a hidden variable, which is then not at hand.
        terms = {term.split(":")[-1] for remedy in remedies for term in remedy.terms.values()}
        if not terms <= model.hidden:
            return unfitted
        left = budget - model.work * _evaluations(model, best.optimum.evaluations)
        if left < 0:
            return unfitted._replace(is_over_budget=True)
        of_tests = model.work * _SIMULATED_TEST * len(known)
        kept = known if of_tests > left else []
        refitted = fit_model_set(setting, formulas, selection, tests.by, False, kept)
        work = _work(refitted) + (0 if kept else of_tests)
        return unfitted._replace(models=refitted, keeps_tests=bool(kept), work=work)
    return unfitted
