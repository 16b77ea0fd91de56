"""The best model again, with the terms that its failed fit tests call for."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from estim.glmm.formulas import with_term
from estim.messages import InputError, in_prose
from estim.recapture.goodness.remedies import Remedy, remedies_for
from estim.recapture.likelihood import Model
from estim.recapture.selection.candidates import designs_of
from estim.recapture.selection.model_set import ModelSet, fit_model_set

# The size of the likelihood times its coefficients: this much takes some tens of seconds.
_MOST_WORK = 100_000_000
# A remedy is worth having if it lowers AIC by more than this.
_CLEAR_GAIN = 2.0


class Remedied(NamedTuple):
    """`changes` are the arguments of `fit_models` that differ from those of the best model.
    `models` holds the one new fit, or is None if there is none."""

    cause: str
    changes: dict[str, Any]
    models: ModelSet | None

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


def try_remedies(models: ModelSet, wanted: Sequence[Remedy]) -> list[Remedied]:
    """Forward selection: each remedy alone, and then the best with each of the others for as long
    as that helps. The model that is chosen comes first."""
    tests = models.goodness_of_fit
    assert tests is not None
    kept: list[Remedy] = []
    tried: list[Remedied] = []
    while len(kept) < len(wanted):
        plans = [[r for r in wanted if r in (*kept, new)] for new in wanted if new not in kept]
        refits = [_refit(models, plan, tests.by) for plan in plans]
        best = min(range(len(plans)), key=lambda number: refits[number].aic)
        if tried and not refits[best].is_better_than(tried[0].aic):
            return [*tried, *refits]
        kept, tried = plans[best], [refits.pop(best), *refits, *tried]
    return tried


def _refit(models: ModelSet, remedies: Sequence[Remedy], tests_by: Sequence[str]) -> Remedied:
    best, selection = models.best, models.selection
    options = {key: value for remedy in remedies for key, value in remedy.options.items()}
    if models.setting.records.classes > 1:
        options.pop("classes", None)
    changed: dict[str, str] = {}
    for rate, term in (item for remedy in remedies for item in remedy.terms.items()):
        changed[rate] = with_term(changed.get(rate, best.model.designs[rate].formula.text), term)
    cause = in_prose(remedy.cause for remedy in remedies)
    if selection.c_hat == "bootstrap":
        selection = replace(selection, c_hat="tests")
    refitted = None
    with suppress(InputError):
        setting = models.setting.around(models.setting.histories, **options)
        formulas = best.formulas | changed
        model = Model(design for design, *_ in designs_of(setting, formulas).values())
        # A column of the data can have the name of a hidden variable, which is then not at hand.
        terms = {term.split(":")[-1] for remedy in remedies for term in remedy.terms.values()}
        if terms <= model.hidden and model.work * model.size <= _MOST_WORK:
            refitted = fit_model_set(setting, formulas, selection, tests_by, profile=False)
    return Remedied(cause, options | changed, refitted)
