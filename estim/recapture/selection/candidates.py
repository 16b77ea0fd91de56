"""From lists of formulas to a ranked set of fits."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain, product

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.inference.parallel import Workers, one_thread, parallel_map
from estim.messages import InputError
from estim.recapture.fit import Fit
from estim.recapture.fitting.laplace import Laplace
from estim.recapture.fitting.optimise import Optimum, fit_all, release, transferred
from estim.recapture.goodness.bootstrap import completed
from estim.recapture.goodness.result import goodness_for
from estim.recapture.model.design import Design
from estim.recapture.model.formulas import with_term
from estim.recapture.model.likelihood import Model
from estim.recapture.model.random_years import with_random_term, without_effects
from estim.recapture.model.rates import RATES, Rate
from estim.recapture.model.setting import Setting
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.options import SelectionOptions


@one_thread()
def fit_model_set(
    setting: Setting,
    formulas: Mapping[str, str | Sequence[str] | None],
    selection: SelectionOptions,
    goodness_of_fit: bool | str | Sequence[str],
    profile: bool,
) -> ModelSet:
    """Fit every combination of the formulas given for each rate."""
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
    fitted = _fit_with_random_terms(models, selection.seed, selection.workers)
    fits = [Fit(model, optimum, listed_rates, profile=profile) for model, optimum in fitted]
    return ModelSet(setting, fits, selection, tests and completed(tests, fits, selection))


def designs_of(
    setting: Setting, formulas: Mapping[str, str | Sequence[str] | None]
) -> dict[str, list[Design]]:
    """The designs of each rate that the data have. Classes that no formula names go to resighting,
    unless it has formulas of its own."""
    for name, rate in RATES.items():
        if rate.refusal and name not in setting.rates and formulas.get(name) is not None:
            raise InputError(f"The {rate} formulas cannot be used. {rate.refusal(setting.records)}")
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
    refitted = zip(fits, _fit_with_random_terms(models, seed, 1, hints), strict=True)
    return [fit.like(model, optimum, 1.0) for fit, (model, optimum) in refitted]


def _fit_with_random_terms(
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
            lambda number: Laplace(random[number]).fit(optima[number]),
            list(random),
            workers=workers,
            label="Fitting random years",
        )
        for number, optimum in zip(random, marginal, strict=True):
            fitted[number] = random[number], optimum
    return fitted


def _designs(setting: Setting, rate: Rate, given: str | Sequence[str] | None) -> list[Design]:
    if given is None:
        given = setting.default_formula(rate)
    texts = [given] if isinstance(given, str) else list(given or ())
    if not texts:
        raise InputError(f'The list of {rate} formulas is empty. Give one, such as "~ 1".')
    return [Design(setting, rate, text) for text in texts]
