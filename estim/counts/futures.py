"""From an integrated posterior to a population model in which every draw is one joint draw."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from estim.adapters.births import with_fitted_births
from estim.adapters.fitted.models import posterior_order
from estim.adapters.fitted.notes import emigration_note
from estim.adapters.fitted.rate_design import RateName
from estim.adapters.typed import replaced
from estim.api.forecast import fitted_population
from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, StudyYears, Weather
from estim.forecast.population import PopulationModel, StartingNumbers
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import RateSource, RateSources
from estim.inference.inputs import TypedRate
from estim.lifecycle import Birth, LifeCycle
from estim.messages import InputError
from estim.vital_rates import TypedRates

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior

_JOINT = "the integrated model"


def population(
    posterior: "IntegratedPosterior", options: SimulationOptions, rainfall: Any, immigrants: bool
) -> PopulationModel:
    joint = posterior.joint
    if immigrants and not posterior.immigration:
        raise InputError("The integrated model has no immigration. Remove immigrants.")
    order = posterior_order(len(posterior.points), options)
    singles = posterior.points[order, joint.parts["singles"]].T
    survival = joint.survival_with(float(np.median(singles[-1])) if joint.unknown else 0.5)
    whole = fitted_population(
        posterior.histories, options, joint.options.group, rainfall, survival=survival
    )
    if posterior.births:
        whole = with_fitted_births(whole, posterior.births.in_order(order), rainfall, True, options)
    if joint.singles:
        whole = _with_singles(whole, posterior, singles)
    if immigrants:
        whole = _with_immigrants(whole, posterior, order)
    stages = np.eye(len(joint.cycle.declared.stages))[joint.cycle.stage_of]
    numbers = posterior.animals[order, -1] @ stages
    which = "with immigrants" if immigrants else "without immigrants"
    # The checks of the chains are those of the whole posterior, and are given once.
    of_parts = {*posterior.histories.notes, *(posterior.births.notes if posterior.births else ())}
    notes = [note for note in whole.notes if note not in of_parts]
    return replace(
        whole,
        origin=f"The posterior of {_JOINT}, {which}",
        notes=(*filter(None, [posterior.alarm]), *notes),
        starting=partial(StartingNumbers, numbers, int(joint.times[-1]), ()),
    )


def _with_singles(
    whole: PopulationModel, posterior: "IntegratedPosterior", draws: Floats
) -> PopulationModel:
    """Typed and unknown rates take their joint draws."""
    joint, cycle = posterior.joint, posterior.joint.cycle.declared
    assert whole.typed_rates is not None
    typed: TypedRates = copy(whole.typed_rates)
    typed.by_rate = {name: dict(rates) for name, rates in typed.by_rate.items()}
    names: dict[RateName, str] = {}
    for rate, column, _ in joint.singles:
        if rate == "births":
            birth = cycle.births[column]
            typed.by_rate[rate].setdefault(column, TypedRate(birth.daughters, "amount"))
            names[rate, birth.parent, birth.into] = _JOINT
        else:
            names[rate, cycle.stages[column], None] = _JOINT

    def change(sources: RateSources, are_draws: bool) -> RateSources:
        values = draws if are_draws else np.median(draws, axis=1, keepdims=True)
        given = {single[:2]: each for single, each in zip(joint.singles, values, strict=True)}
        return replaced(sources, typed, None, given)

    return replace(whole.with_sources(change), joint_sources=names)


class _Immigrants(NamedTuple):
    """A source of births, with more columns. For each counted stage there is one for its
    immigrants, and then one for their daughters under each of the `births`, with their `weights`.
    `yearly` is by draw and study year, and `score` is the position of the years' own scores."""

    others: RateSource
    means: Floats
    sds: Floats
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
            sds = self.sds[draws, None]
            rate = rate * np.exp(sds * conditions.independent_scores(self.score) - sds**2 / 2)
        others = np.broadcast_to(
            others, (len(draws), max(others.shape[1], rate.shape[1]), others.shape[2])
        )
        each = np.pad(
            others[..., self.births] * self.weights, [(0, 0), (0, 0), (1, 0)], constant_values=1
        )
        return np.concatenate([others, np.tile(rate[..., None] * each, self.stages)], axis=2)


def _with_immigrants(
    whole: PopulationModel, posterior: "IntegratedPosterior", order: Ints
) -> PopulationModel:
    """Immigrants are added as births, by each counted animal."""
    joint, cycle = posterior.joint, whole.cycle
    entry, counted = joint.likelihood.entry, np.flatnonzero(joint.likelihood.counted)
    breeding = np.flatnonzero((cycle.birth_table[:, 1] == entry) & (cycle.birth_table[:, 2] == 1))
    targets = [entry, *cycle.birth_table[breeding, 0]]
    wider = _with_births(cycle, counted, targets)
    means, sds = (posterior.flat(f"immigration_{name}")[order] for name in ("mean", "year_sd"))
    yearly = np.column_stack([np.tile(means[:, None], joint.first), posterior.yearly[order, :, -1]])
    score, stages = whole.environment.independent_series, len(set(cycle.stage_of[counted]))
    daughters = cycle.birth_of[breeding].tolist(), cycle.birth_weights[breeding]

    def change(sources: RateSources, are_draws: bool) -> RateSources:
        mean, sd, by_year = (
            each if are_draws else np.median(each, axis=0)[None] for each in (means, sds, yearly)
        )
        others = sources.by_rate["births"]
        births = _Immigrants(others, mean, sd, by_year, score, *daughters, stages)
        return replace(sources.with_source("births", births), cycle=wider)

    added = wider.declared.births[len(cycle.declared.births) :]
    names: dict[RateName, str] = {("births", b.parent, b.into): "immigration" for b in added}
    note = (
        "Immigrants come in proportion to the counted animals, as they did during the study. They "
        "and their first daughters stand in the tables as births, so R0 and the generation time "
        "include them. If they come from a source that is shrinking, they will not go on."
    )
    setting = joint.fit.model.setting
    # Without deaths, that note also says that immigrants are not counted.
    outdated = None if setting.records.kind.has_deaths else emigration_note(setting, False)
    return replace(
        whole.with_sources(change),
        environment=replace(whole.environment, independent_series=score + 1),
        notes=(*(each for each in whole.notes if each != outdated), note),
        joint_sources={**whole.joint_sources, **names},
    )


def _with_births(cycle: LifeCycle, parents: Ints, targets: list[int]) -> LifeCycle:
    """The cycle with a birth by each of the parents into each of the targets."""

    def widened(original: LifeCycle, of_parents: Any, of_targets: Any) -> LifeCycle:
        names, none = original.stages, TypedRate(0.0, "amount")
        added = (Birth(names[to], names[by], none, False) for by in of_parents for to in of_targets)
        return original.with_births((*original.births, *added))

    stages, position = np.unique(cycle.stage_of[parents], return_inverse=True)
    declared = widened(cycle.declared, stages, cycle.stage_of[targets])
    if not cycle.is_expanded:
        return declared
    columns = (
        len(cycle.declared.births) + position[:, None] * len(targets) + np.arange(len(targets))
    )
    expanded = widened(cycle, parents, targets)
    weights = np.append(cycle.birth_weights, np.ones(columns.size))
    vars(expanded).update(
        declared=declared, birth_of=np.append(cycle.birth_of, columns), birth_weights=weights
    )
    return expanded
