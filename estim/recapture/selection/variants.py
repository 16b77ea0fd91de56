"""Fits that the user did not list: those of a listed model with some of its formulas changed."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers, one_thread
from estim.recapture.fit import Fit
from estim.recapture.fitting.optimise import fit_all
from estim.recapture.model.design import Design
from estim.recapture.model.formulas import parse_formula
from estim.recapture.model.likelihood import Model
from estim.recapture.model.random_years import without_effects


@one_thread()
def fit_variants(
    wanted: Sequence[tuple[Fit, Mapping[str, str]]], known: Sequence[Fit], workers: Workers
) -> list[Fit]:
    """Each fit again, with other formulas for the rates named, and without any random term.

    Formulas with the same terms are one formula, so no model is fitted twice, and one that is among
    the `known` fits is not fitted at all.
    """
    designs: dict[tuple[str, Any], Design] = {}

    def designs_of(fit: Fit, formulas: Mapping[str, str]) -> tuple[Design, ...]:
        chosen = []
        for name, design in fit.model.designs.items():
            formula, setting = design.formula, design.setting
            if formulas.get(name, formula.text) != formula.text:
                formula = parse_formula(formulas[name], name, setting.vocabulary(design.rate))
            if (name, formula.key) not in designs:
                if formula.key != design.formula.key:
                    design = Design(setting, design.rate, formula.text)
                elif design.formula.random:
                    design = copy(without_effects(design))
                    design.formula = design.formula.without_random_term()
                designs[name, formula.key] = design
            chosen.append(designs[name, formula.key])
        return tuple(chosen)

    fits: dict[tuple[Design, ...], Fit] = {}
    for fit in known:
        if not fit.model.random:
            fits.setdefault(designs_of(fit, {}), fit)
    keys = [designs_of(fit, formulas) for fit, formulas in wanted]
    new = {key: fit for key, (fit, _) in zip(keys, wanted, strict=True) if key not in fits}
    models = [Model(key) for key in new]
    optima = fit_all(models, DEFAULT_SEED, workers)
    for (key, fit), model, optimum in zip(new.items(), models, optima, strict=True):
        fits[key] = fit.like(model, optimum, fit.c_hat)
    return [fits[key] for key in keys]


def without_random_terms(fit: Fit) -> Fit:
    """The fit of the same fixed terms, on the same columns."""
    return fit_variants([(fit, {})], [], 1)[0] if fit.model.random else fit
