"""How the models and rates of a forecast follow from the tables of the fits.

The steps of a `Derivation` are computed, each from the sources that the forecast really has. They
change one thing at a time, so their changes add up to the whole difference.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.fitted.models import ProjectedModel, ProjectedSet
from estim.adapters.fitted.rate_design import CannotProject, RateDesign, Target
from estim.adapters.listing import ListedModel, averaged_estimates, model_table, winner_notes
from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import Conditions, MeanConditions, StudyYears
from estim.forecast.population import PopulationModel
from estim.forecast.provenance import Derivation, Step
from estim.forecast.reconciliation import LEAST_FOR_CAUTION, rate_in_words
from estim.forecast.sources import RateSources
from estim.messages import in_prose
from estim.notes import Caution, Note, joined_list, joined_prose
from estim.recapture.estimates.conditions import over_years
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.selection.last_season import last_season, share_if_deaths
from estim.recapture.selection.reweighing import (
    Reweighed,
    WeightedFits,
    model_for_forecast,
)

_FIRST = np.zeros(1, dtype=np.int64)
_OVER_YEARS = "a mean over the study years"


class TableOfFits(NamedTuple):
    """The `supported` fits with their weights, and every `listed` model with the fit that a
    forecast can use in its place."""

    supported: WeightedFits
    listed: Mapping[ListedModel, Fit]


def with_derivations(
    population: PopulationModel,
    projected: ProjectedSet,
    table: TableOfFits,
    reweighed: Reweighed | None,
) -> PopulationModel:
    """With the models of a forecast from fits, the derivation of each vital rate, and their notes.
    `reweighed` is None if the fits are taken as they stand."""
    even = reweighed.with_even_effort if reweighed else {}
    origins = list(_origins(projected, table, reweighed))
    models = _model_table(projected, origins)
    notes = list(winner_notes(models, origins, min(table.listed), "histories"))

    in_table = cache(partial(_in_table, projected.target))
    estimates = [member.estimates for member in population.ensemble.members]
    with_even_effort = []
    for model, sources in zip(projected.models, estimates, strict=True):
        if refit := even.get(model.fit):
            sources = ProjectedModel(refit.fit, projected.target, refit).estimates()
        with_even_effort.append(sources)
    derivations, largest_shift = {}, 0.0
    for name in _vital_rates(projected):
        fits, weights = zip(*table.supported, strict=True)
        estimate, se = averaged_estimates([in_table(fit, name) for fit in fits], weights)
        by_model = []
        for listed in origins:
            # A model from beyond the cut-off has no weight to share out.
            used = [each for each in listed if table.listed[each] in fits] or listed[:1]
            values = [in_table(table.listed[each], name) for each in used]
            by_model.append(averaged_estimates(values, [each.weight + 1e-300 for each in used]))
        steps = [Step("other weights", averaged_estimates(by_model, projected.weights)[0])]
        in_study = _study_years(projected)
        refitted = _mean(projected, with_even_effort, name, in_study)
        steps.append(Step(_refit_words(projected, table.supported, name), refitted))
        if even:
            uneven = _mean(projected, estimates, name, in_study)
            steps.append(Step("the last season put down to effort", uneven))
            shifts = np.abs(uneven - refitted)[~_is_replaced(projected, name)]
            errors = se[~_is_replaced(projected, name)]
            largest_shift = max(largest_shift, shifts[~(shifts < errors)].max(initial=0))
        steps += _to_mean_conditions(projected, estimates, name, projected.has_years(name))
        basis = _OVER_YEARS if any(_follows_years(fit, name) for fit in fits) else ""
        derivations[name] = Derivation(estimate, se, basis, steps, _is_replaced(projected, name))
    for model in projected.models:
        if refit := even.get(model.fit):
            notes += _season_notes(model.fit, refit.fit, largest_shift >= LEAST_FOR_CAUTION)
            break
    population = population.with_provenance(models=models, derivations=derivations)
    with_years = [name for name in derivations if projected.has_years(name)]
    return population.with_notes(*notes, *_typed_cautions(projected, with_years))


def with_posterior_derivations(
    population: PopulationModel, projected: ProjectedSet, with_years: Collection[str]
) -> PopulationModel:
    """The same for posteriors, whose weights are never changed and whose tables give means. Some
    rates were sampled `with_years`."""
    members, in_study, derivations = population.ensemble.members, _study_years(projected), {}
    estimates = [member.estimates for member in members]
    for name in _vital_rates(projected):
        if projected.models[0].is_typed(name):
            continue  # It has no source to take the table's value from.
        by_model = []
        for member in members:
            numbers = np.arange(member.draws.count)
            draws = member.draws.by_rate[name].values(numbers, in_study).mean(axis=1)
            by_model.append((draws.mean(axis=0), draws.std(axis=0)))
        estimate, se = averaged_estimates(by_model, projected.weights)
        is_replaced = _is_replaced(projected, name)
        estimate[is_replaced & ~_is_informed(projected.models[0].rates[name])] = np.nan
        at_medians = _mean(projected, estimates, name, in_study)
        steps = [Step("the medians of the coefficients, in place of a mean", at_medians)]
        steps += _to_mean_conditions(projected, estimates, name, name in with_years)
        varies = name in with_years or any(m.rates[name].varies for m in projected.models)
        basis = _OVER_YEARS if varies else ""
        derivations[name] = Derivation(estimate, se, basis, steps, is_replaced)
    pairs = enumerate(zip(projected.models, projected.weights, strict=True), 1)
    origins = [[ListedModel(rank, model.fit.name, weight)] for rank, (model, weight) in pairs]
    models = _model_table(projected, origins)
    models = models.sort_values("weight", ascending=False, kind="stable", ignore_index=True)
    population = population.with_provenance(models=models, derivations=derivations)
    return population.with_notes(*_typed_cautions(projected, with_years))


def _origins(
    projected: ProjectedSet, table: TableOfFits, reweighed: Reweighed | None
) -> Iterator[list[ListedModel]]:
    """For each model of the forecast, the listed ones that it stands for, best first."""
    if reweighed is None:
        for fit, _ in table.supported:
            yield [each for each, usable in table.listed.items() if usable is fit]
        return
    by_model: dict[object, list[ListedModel]] = {}
    for each, usable in table.listed.items():
        by_model.setdefault(model_for_forecast(usable), []).append(each)
    for model in projected.models:
        refit = reweighed.with_even_effort.get(model.fit)
        yield by_model[model_for_forecast(refit.fit if refit else model.fit)]


def _model_table(projected: ProjectedSet, origins: Sequence[Sequence[ListedModel]]) -> pd.DataFrame:
    labels = [{"model": model.fit.name, **model.fit.formulas} for model in projected.models]
    return model_table(labels, projected.weights, origins)


def _vital_rates(projected: ProjectedSet) -> list[str]:
    """The names of those that some model has a coefficient for."""
    designs = (design for model in projected.models for design in model.fit.model.projected)
    rates = dict.fromkeys(design.rate for design in designs if design.size)
    return [rate.name for rate in rates if rate.projected]


def _study_years(projected: ProjectedSet) -> StudyYears:
    return StudyYears(projected.setting.histories.occasions - 1)


def _follows_years(fit: Fit, name: str) -> bool:
    design = fit.model.designs[name]
    return bool(design.formula.random) or "time" in design.needs.names


def _in_table(target: Target, fit: Fit, name: str) -> tuple[Floats, Floats]:
    """By column, a fit's estimate and its error, as a mean over the study years that have one."""
    design = fit.model.designs[name]
    try:
        mean = _over_study_years(RateDesign(fit, design, target))
    except CannotProject:
        columns = len(target.cycle.move_table if design.rate.has_moves else target.cycle.stages)
        return np.full(columns, np.nan), np.full(columns, np.nan)
    named = mean.design.outcomes.named
    estimate = np.where(mean.usable, mean.value(mean.share), np.nan)
    return estimate[named], np.where(mean.status == "estimated", mean.se, 0)[named]


def _over_study_years(rate: RateDesign) -> Prediction:
    """Like `rate.mean`, but with the covariates that the years had."""
    if not rate.held:
        return rate.mean
    one_case = np.zeros(len(rate.study_contexts), dtype=np.int64)
    return over_years(rate.fit, rate.design, rate.study_contexts, one_case)[0]


def _mean(
    projected: ProjectedSet, estimates: Sequence[RateSources], name: str, conditions: Conditions
) -> Floats:
    """By column, the models' weighted `estimates`, as a mean over the steps of some conditions."""
    values = [each.by_rate[name].values(_FIRST, conditions)[0].mean(axis=0) for each in estimates]
    return np.average(values, axis=0, weights=projected.weights)


def _refit_words(projected: ProjectedSet, supported: WeightedFits, name: str) -> str:
    """What the refits do to a rate during the study."""
    formulas = [(fit.model.designs[name].formula, weight) for fit, weight in supported]
    if not projected.has_years(name):
        if any(formula.random for formula, _ in formulas):
            return "the random terms left out"
        return "the models refitted"
    if sum(weight for formula, weight in formulas if formula.free_by_year) > 0.5:
        return "random years in place of time, which pull extreme years towards the mean"
    if sum(weight for formula, weight in formulas if formula.random) > 0.5:
        return "random years estimated afresh, with a prior"
    return "random years, and so a mean over years and not over animals"


def _to_mean_conditions(
    projected: ProjectedSet, estimates: Sequence[RateSources], name: str, has_years: bool
) -> list[Step]:
    """The steps from the years of the study to those that λ is for."""
    final = _mean(projected, estimates, name, MeanConditions())
    rates = [model.rates[name] for model in projected.models]
    held = {
        lag.name for rate in rates for lag in rate.design.formula.lags if lag.column in rate.held
    }
    holding = f"{in_prose(sorted(held))} held at the mean" if held else "a mean over the years"
    if not has_years:
        return [Step(holding, final)]
    steps = []
    if held:
        shifts = []
        for rate in rates:
            in_study = _over_study_years(rate)
            shift = rate.mean.value(rate.mean.share) - in_study.value(in_study.share)
            shifts.append(shift[rate.design.outcomes.named])
        in_study_years = _mean(projected, estimates, name, _study_years(projected))
        shifted = in_study_years + np.average(shifts, axis=0, weights=projected.weights)
        steps.append(Step(holding, shifted))
    return [*steps, Step("a mean over all the years that could come", final)]


def _declared_columns(rate: RateDesign) -> Ints:
    """For each column of a rate's source, its column in the declared life cycle."""
    of_outcome = np.cumsum(rate.declared.outcomes.named) - 1
    return of_outcome[rate.outcome_of][rate.design.outcomes.named]


def _is_replaced(projected: ProjectedSet, name: str) -> Bools:
    """By column, whether it is typed or follows from typed ones."""
    rate, typed = projected.models[0].rates[name], projected.target.typed.by_rate[name]
    states = rate.design.outcomes.state[rate.design.outcomes.named]
    return np.isin(_declared_columns(rate), list(typed)) | np.isin(states, rate.typed_states)


def _is_informed(rate: RateDesign) -> Bools:
    """By column, whether it has an estimate from the data of its own stage."""
    informed = rate.declared.informed_outcomes[rate.outcome_of] & rate.mean.usable
    return informed[rate.design.outcomes.named]


def _season_notes(fit: Fit, even: Fit, moves_a_rate: bool) -> Iterator[Note]:
    """Say which rates of finding have a term for the last season, which `even` lacks."""
    for name, design in fit.model.designs.items():
        if design.formula.key == even.model.designs[name].formula.key:
            continue
        frame, season = design.contexts.frame, last_season(design)
        chances = []
        for each in (fit, even):
            found = Prediction(each, each.model.designs[name], frame[frame["time"] == season])
            is_found = np.resize(design.outcomes.named, len(found.share))
            chances.append(found.value(found.share)[is_found].sum())
        matters = moves_a_rate or share_if_deaths(fit) < 1
        yield (Caution if matters else Note)(
            "uneven_last_season",
            "{fewer} animals were found in {season} than the other years lead one to expect. In "
            "the last season that can be effort or survival. The forecast gives {rate} a value of "
            "its own there, so its rates leave out the survival of the last interval, however "
            "{extreme} that was. {advice}",
            fewer="Fewer" if chances[0] < chances[1] else "More",
            extreme="bad" if chances[0] < chances[1] else "good",
            season=season,
            rate=name,
            advice=f"If effort was as usual, give {name} in {season} its usual value under fixed.",
        )


def _typed_cautions(projected: ProjectedSet, with_years: Collection[str]) -> Iterator[Note]:
    """Say what typed rates lack that the fitted ones which they replace had."""
    cycle = projected.target.cycle.declared
    names_by_loss: dict[tuple[str, ...], list[str]] = {}
    for name in _vital_rates(projected):
        rates = [model.rates[name] for model in projected.models]
        estimated = _declared_columns(rates[0])[_is_informed(rates[0])]
        covariates = sorted({lag.name for rate in rates for lag in rate.design.formula.lags})
        varies = name in with_years or any(rate.design.dated for rate in rates)
        for column, typed in sorted(projected.target.typed.by_rate[name].items()):
            lost = [f"the effect of {covariate}" for covariate in covariates]
            if varies and not typed.sd_between_years:
                lost.append("good and bad years")
            if not typed.has_error:
                lost.append("the error of the estimate")
            if lost and column in estimated:
                state, to = cycle.move_table[column] if name == "transition" else (column, column)
                words = rate_in_words(name, cycle.stages[state], cycle.stages[to])
                names_by_loss.setdefault(tuple(lost), []).append(words)
    for losses, names in names_by_loss.items():
        yield Caution(
            "typed_replaces_fitted",
            "A typed value replaces {rates}, which the models estimate. The forecast loses {lost} "
            "there, so its intervals and risks leave that out. {advice}",
            advice="To shift a fitted rate, use changes, which keeps all that. Otherwise give the "
            "typed value an se and an sd_between_years of its own.",
            rates=joined_prose(names) if len(names) <= 5 else joined_list(names, 4),
            lost=in_prose(losses),
        )
