"""The adapter of an integrated posterior, in whose population every draw is one joint draw."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.adapters import posteriors
from estim.adapters.birth_rate import future_effects
from estim.adapters.births import with_fitted_births
from estim.adapters.request import FOR_FITS, Request
from estim.adapters.typed import TypedSource
from estim.arrays import Floats, Ints
from estim.counts.joint import JointModel
from estim.counts.posterior import IntegratedPosterior
from estim.forecast.environment.conditions import Conditions, StudyYears, Weather
from estim.forecast.population import PopulationModel, Replacement, StartingNumbers
from estim.forecast.sources import RateKey, RateSource, RateSources
from estim.glmm.years import YearDraws
from estim.messages import InputError
from estim.notes import Note

_JOINT = "the integrated model"


def population(posterior: IntegratedPosterior, request: Request) -> PopulationModel:
    own = "life_cycle", "births", "group", "survival", "transition", "emigrants", "uncertainty"
    for name in own:
        if request.has(name) and getattr(request, name):
            raise InputError(f"An integrated model has its own rates and draws. Remove {name}.")
    request.allow_only("immigrants", *FOR_FITS)
    if request.immigrants and not posterior.immigration:
        raise InputError("The integrated model has no immigration. Remove immigrants.")
    joint = posterior.joint
    order = posteriors.posterior_order(len(posterior.points), request.options)
    singles = posterior.points[order, joint.parts["singles"]].T
    survival = joint.survival_with(float(np.median(singles[-1])) if joint.unknown else 0.5)
    of_parts = Request(
        request.options, rainfall=request.rainfall, group=joint.options.group, survival=survival
    )
    if joint.mark_loss:
        losses = posterior.points[order, joint.parts["mark loss"].start]
        of_parts = replace(of_parts, retention=1 - losses)
    whole = posteriors.population(posterior.histories, of_parts)
    if posterior.births:
        whole = with_fitted_births(whole, posterior.births.in_order(order), of_parts)
    whole = whole.with_rates(_single_rates(joint, singles))
    if request.immigrants:
        whole = _with_immigrants(whole, posterior, order)

    stages = np.eye(len(joint.cycle.declared.stages))[joint.cycle.stage_of]
    numbers = posterior.animals[order, -1] @ stages
    whole = replace(whole, starting=partial(StartingNumbers, numbers, int(joint.times[-1]), ()))
    # The checks of the chains are those of the whole posterior, and are given once.
    repeated = {*posterior.histories.notes, *(posterior.births.notes if posterior.births else ())}
    notes: list[str] = [posterior.alarm] if posterior.alarm else []
    notes += [note for note in whole.provenance.notes if note not in repeated]
    which = "with immigrants" if request.immigrants else "without immigrants"
    return whole.with_provenance(origin=f"The posterior of {_JOINT}, {which}", notes=tuple(notes))


def _single_rates(joint: JointModel, draws: Floats) -> dict[RateKey, Replacement]:
    """The typed and unknown rates, with their joint `draws`, which are by rate and draw."""
    rates = {}
    for single, values in zip(joint.singles, draws, strict=True):
        key = single.rate, single.column
        median = TypedSource.of(joint.typed, key, np.median(values, keepdims=True))
        rates[key] = Replacement(median, TypedSource.of(joint.typed, key, values), _JOINT)
    return rates


class _Immigrants(NamedTuple):
    """A source of births, with more columns. For each counted stage there is one for its
    immigrants, and then one for their daughters under each of the `births`, with their `weights`.
    `yearly` is by draw and study year. The log of the rate has the effects of `years`, and `score`
    is the position of their own scores."""

    others: RateSource
    means: Floats
    years: YearDraws
    yearly: Floats
    score: int
    births: list[int]
    weights: Floats
    stages: int

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        others, rate = self.others.values(draws, conditions), self.means[draws, None]
        if isinstance(conditions, StudyYears):
            rate = self.yearly[draws]
        elif isinstance(conditions, Weather) and conditions.independent_scores is not None:
            effects = future_effects(self.years, draws, conditions, self.score)
            rate = rate * np.exp(effects - self.years.outcome_sds(draws) ** 2 / 2)
        steps = max(others.shape[1], rate.shape[1])
        others = np.broadcast_to(others, (len(draws), steps, others.shape[2]))
        daughters = others[..., self.births] * self.weights
        per_immigrant = np.concatenate([np.ones((len(draws), steps, 1)), daughters], axis=2)
        added = np.tile(rate[..., None] * per_immigrant, self.stages)
        return np.concatenate([others, added], axis=2)


def _with_immigrants(
    whole: PopulationModel, posterior: "IntegratedPosterior", order: Ints
) -> PopulationModel:
    """Immigrants are added as births, by each counted animal."""
    joint, cycle = posterior.joint, whole.cycle
    entry, counted = joint.likelihood.entry, np.flatnonzero(joint.likelihood.counted)
    breeding = np.flatnonzero((cycle.birth_table[:, 1] == entry) & (cycle.birth_table[:, 2] == 1))
    wider = cycle.with_births_between(counted, np.append(entry, cycle.birth_table[breeding, 0]))
    means, years = posterior.flat("immigration_mean")[order], posterior.years_of("immigration")
    if years is None:
        sds = posterior.flat("immigration_year_sd")[:, None]
        years = YearDraws.of(sds, np.zeros_like(sds), np.zeros((len(sds), 1, 1)))
    years = years.take(order)
    yearly = np.column_stack([np.tile(means[:, None], joint.first), posterior.yearly[order, :, -1]])
    score, stages = whole.environment.independent_series, len(set(cycle.stage_of[counted]))
    daughters = cycle.birth_of[breeding].tolist(), cycle.birth_weights[breeding]

    def add(mean: Floats, effects: YearDraws, by_year: Floats, sources: RateSources) -> RateSources:
        others = sources.by_rate["births"]
        births = _Immigrants(others, mean, effects, by_year, score, *daughters, stages)
        return replace(sources.with_source("births", births), cycle=wider)

    medians = np.median(means, keepdims=True), years.median(), np.median(yearly, axis=0)[None]
    whole = whole.with_sources(partial(add, *medians), partial(add, means, years, yearly))
    added = range(len(cycle.declared.births), len(wider.declared.births))
    whole = whole.with_rows({("births", column): "immigration" for column in added})
    note = Note(
        "immigrants_projected",
        "Immigrants come in proportion to the counted animals, as they did during the study. They "
        "and their first daughters stand in the tables as births, so R0 and the generation time "
        "include them, and crowding or a shortage of mates reduces them. If they come from a "
        "source that is shrinking, they will not go on.",
    )
    # The note on apparent survival also says that immigrants are not counted.
    kept = [n for n in whole.provenance.notes if getattr(n, "code", None) != "apparent_survival"]
    return whole.with_provenance(notes=(*kept, note)).with_environment(independent_series=score + 1)
