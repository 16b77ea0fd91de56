"""Candidate models: from lists of formulas to their optima, and fits of variants of them."""

import math
import sys
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache
from itertools import chain
from typing import Any

import pandas as pd

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.glmm.covariate_tests import judge, nested_formulas, table_of_tests
from estim.glmm.formulas import parse_formula, with_term
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers, one_thread, parallel_map
from estim.messages import InputError
from estim.recapture.fit import Fit
from estim.recapture.fitting.mixed import fit_random_terms
from estim.recapture.fitting.optimise import Optimum, fit_all, release, transferred
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, with_random_term, without_effects
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import RATES, Rate

MOST_MODELS = 5000
_MANY_MOVES = 130


def check_model_count(formulas: Mapping[str, str | Sequence[str] | None]) -> None:
    sizes = {
        rate: len(given) for rate, given in formulas.items() if given and not isinstance(given, str)
    }
    if (models := math.prod(sizes.values())) > MOST_MODELS:
        product = " × ".join(f"{size:,} for {rate}" for rate, size in sizes.items())
        raise InputError(
            f"Every combination of the formulas is fitted, which makes {models:,} models "
            f"({product}), and the limit is {MOST_MODELS:,}. Choose the formula of one rate first, "
            "with the others held general."
        )


def many_moves(setting: ModelData) -> str | None:
    """What to say of a life cycle with so many moves that a fit takes minutes."""
    states = len(setting.allowed)
    if (moves := int(setting.allowed.sum()) - states) < _MANY_MOVES:
        return None
    return (
        f"{moves:,} moves between {states} states are to be fitted, which can take minutes. To fit "
        "fewer, list the moves that can happen in the life cycle, or pool the states."
    )


def say_if_slow(setting: ModelData) -> None:
    """This goes where progress is shown, since a note would come only after the wait."""
    if (text := many_moves(setting)) and sys.stderr:
        print(f"estim: {text}", file=sys.stderr, flush=True)


def designs_of(
    setting: ModelData, formulas: Mapping[str, str | Sequence[str] | None]
) -> dict[str, list[Design]]:
    """The designs of each rate that the data have. Classes that no formula names go to resighting,
    unless it has formulas of its own."""
    for name, rate in RATES.items():
        if name not in setting.rates and formulas.get(name) is not None:
            raise InputError(f"The {rate} formulas cannot be used. {rate.why_not(setting.records)}")
    designs = {
        name: _designs(setting, rate, formulas.get(name)) for name, rate in setting.rates.items()
    }
    named = any("class" in design.contexts.hidden for design in chain(*designs.values()))
    if setting.records.classes > 1 and not named:
        if formulas.get("resighting") is not None or "resighting" not in designs:
            raise InputError(
                'There are hidden classes, but no formula has "class". Add it, as in resighting = '
                '"~ class", or remove classes.'
            )
        text = with_term(designs["resighting"][0].formula.text, "class")
        designs["resighting"] = _designs(setting, RATES["resighting"], text)
    return designs


def refit(fits: Sequence[Fit], histories: Histories, seed: int) -> list[Fit]:
    """The same models on simulated histories, which have no overdispersion, in the same order."""
    setting = fits[0].model.setting.around(histories)
    rebuilt = cache(lambda old: Design(setting, old.rate, old.formula.text, without_effects(old)))
    models = [Model(map(rebuilt, fit.model.designs.values())) for fit in fits]
    hints = [
        release(model, transferred(fit.model, fit.estimates, model), 5.0)
        for fit, model in zip(fits, models, strict=True)
    ]
    refitted = zip(fits, fit_with_random_terms(models, seed, 1, hints), strict=True)
    return [fit.like(model, optimum, 1.0) for fit, (model, optimum) in refitted]


def fit_with_random_terms(
    models: Sequence[Model], seed: int, workers: Workers, hints: Sequence[Floats] = ()
) -> list[tuple[Model, Optimum]]:
    """Fit the fixed terms of some models, and from there add the random years of any formula."""
    widened = cache(with_random_term)
    random = {
        number: Model(map(widened, model.designs.values()))
        for number, model in enumerate(models)
        if any(design.formula.random for design in model.designs.values())
    }
    optima = fit_all(models, seed, workers, hints)
    fitted = list(zip(models, optima, strict=True))
    if random:
        marginal = parallel_map(
            lambda number: fit_random_terms(random[number], optima[number]),
            list(random),
            workers=workers,
            label="Fitting random years",
        )
        for number, optimum in zip(random, marginal, strict=True):
            fitted[number] = random[number], optimum
    return fitted


def _designs(setting: ModelData, rate: Rate, given: str | Sequence[str] | None) -> list[Design]:
    if given is None:
        given = setting.default_formula(rate)
    texts = [given] if isinstance(given, str) else list(given or ())
    if not texts:
        raise InputError(f'The list of {rate} formulas is empty. Give one, such as "~ 1".')
    return [Design(setting, rate, text) for text in texts]


@one_thread()
def fit_variants(
    wanted: Sequence[tuple[Fit, Mapping[str, str]]], known: Sequence[Fit], workers: Workers
) -> list[Fit]:
    """Each fit again, with other formulas for the rates named, and without any random term.

    Formulas with the same terms are one formula, so no model is fitted twice, and one that is among
    the `known` fits is not fitted at all.
    """
    designs: dict[tuple[str, Any], Design] = {}

    def variant_of(fit: Fit, formulas: Mapping[str, str]) -> tuple[Design, ...]:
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
            fits.setdefault(variant_of(fit, {}), fit)
    keys = [variant_of(fit, formulas) for fit, formulas in wanted]
    new = {key: fit for key, (fit, _) in zip(keys, wanted, strict=True) if key not in fits}
    models = [Model(key) for key in new]
    optima = fit_all(models, DEFAULT_SEED, workers)
    for (key, fit), model, optimum in zip(new.items(), models, optima, strict=True):
        fits[key] = fit.like(model, optimum, fit.c_hat)
    return [fits[key] for key in keys]


def without_random_terms(fit: Fit) -> Fit:
    """The fit of the same fixed terms, on the same columns."""
    return fit_variants([(fit, {})], [], 1)[0] if fit.model.random else fit


def covariate_tests(fits: Sequence[Fit], workers: Workers) -> pd.DataFrame:
    """A row for each rate and yearly covariate, from the first of the ranked fits that has it."""
    converged = [fit for fit in fits if fit.converged]
    subjects: dict[tuple[str, str], Fit] = {}
    for fit in converged:
        for name, design in fit.model.designs.items():
            for lag in sorted(design.formula.lags) if design.size else ():
                subjects.setdefault((name, lag.column), fit)
    rows, known = [], list(converged)
    for (rate, covariate), fit in subjects.items():
        formula = fit.model.designs[rate].formula
        row = {
            "rate": rate,
            "covariate": covariate,
            "formula": formula.text,
            "model": fits.index(fit) + 1,
        }
        try:
            chain = fit_variants(
                [(fit, {rate: text}) for text in nested_formulas(formula, covariate)],
                known,
                workers,
            )
        except InputError:  # a free effect of time can be too large to fit
            chain = []
        known += chain
        row["years"] = len(fit.model.setting.histories.times) - 1
        rows.append(row | judge(chain if all(each.converged for each in chain) else (), fit.c_hat))
    return table_of_tests(rows)
