"""The effects that a population always has, from the arguments of `project`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from estim.arrays import Floats
from estim.data.troop_sizes import TroopSizes
from estim.forecast.effects.bad_years import Catastrophes, Variation
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.density import POISSON_AGGREGATION, Crowding, MateShortage
from estim.forecast.effects.effect import Effect
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.environment.conditions import Calendar, MeanConditions
from estim.forecast.management.futures import ALL
from estim.forecast.population import MATURE, PopulationModel, Timeline
from estim.forecast.simulator import SimulationOptions, Simulator
from estim.inference.estimates import Quantity
from estim.inference.inputs import exact
from estim.life_history.regulation import RegulationFit
from estim.lifecycle import stage_mask
from estim.matrix.structure import reaches
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.troops.result import TroopFits
from estim.vital_rates import RateStack

_WITHOUT_LIMITS = Note(
    "growth_without_limits",
    "λ and the other long-run figures hold while every female mates and none is crowded. The "
    "births given are taken as those of such a population.",
)
_LOGNORMAL = Note(
    "lognormal_variation",
    "Each step has its own lognormal factors, shared by the stages. Survival stays at or below 1.",
)
_CHANGES_THAT_END = Note(
    "changes_that_end", "A change with until acts in the futures, and leaves λ as it was."
)
_CATASTROPHES = Note(
    "catastrophes", "The catastrophes count in λs and in the futures, but not in λ at mean rates."
)


@runtime_checkable
class _TroopPosterior(Protocol):
    """The posterior of troop sizes, whose own class would load the sampler's libraries."""

    troops: TroopSizes
    r: Quantity | None
    notes: tuple[str, ...]


def with_effects(
    population: PopulationModel,
    options: SimulationOptions,
    *,
    hunting: Any,
    regulation: Any,
    mating: Any,
    counted: Any,
    variation: Any,
    changes: Any,
    catastrophes: Any,
    totals: Any,
    mature: Any,
    step_years: Any,
    ceiling: Any,
    may_use_counts: bool,
) -> PopulationModel:
    """The population under the effects that are given, with notes on them."""
    typed = population.provenance.typed
    of_vital_rates = {"regulation": regulation, "mating": mating, "variation": variation}
    for name, value in of_vital_rates.items():
        if value is not None and not population.has_vital_rates:
            raise InputError(f"A forecast from counts has no vital rates. Remove {name}.")
    if counted is not None and regulation is None and mating is None and not may_use_counts:
        raise InputError("counted applies to regulation, mating and density only. Remove it.")
    population = replace(
        population,
        time=_with_step(population, step_years),
        totals=_totals(population, totals or {}, mature),
    )
    population = replace(population, counted_stages=counted or (typed.counted if typed else ()))
    in_count = population.counted
    notes: list[str] = []
    regulation, mating = _regulation(regulation, notes), _mating(mating, notes)
    scope = Simulator(population, options).scope(Calendar(None, 0, population.time.step))
    draws, rng = scope.draws, options.rng("feedback")
    limits: list[Effect] = []
    if mating is not None:
        limits.append(MateShortage.of(mating, in_count, draws, rng))
    if regulation is not None:
        limits.append(Crowding.of(regulation, in_count, scope, rng))
    if population.cycle.births and (limits or ceiling is not None):
        notes.append(_WITHOUT_LIMITS)
    lognormal = Variation.of(variation)
    if lognormal and lognormal.varies:
        population = population.with_notes(weather=[_LOGNORMAL])
    added = [*limits, fitted_density(population, population), lognormal]
    population = replace(population, effects=population.effects.plus(added))
    keys = {"hunting": hunting, "changes": changes or (), "catastrophes": catastrophes or ()}
    keys["ceiling"] = ceiling
    return _with_keys(population.with_notes(*notes), options, keys)


def fitted_density(population: PopulationModel, sex: PopulationModel) -> FittedDensity | None:
    """How the rates of one `sex` follow the numbers of a population, if any formula has them."""
    environment = population.environment
    if not environment.fitted_density:
        return None
    fitted, lags = environment.fitted_density, environment.density_lags
    return FittedDensity(population.counted, fitted, lags, sex.estimates, sex.draws)


def _with_keys(
    population: PopulationModel, options: SimulationOptions, keys: Mapping[str, Any]
) -> PopulationModel:
    """With the effects that a scenario could replace."""
    scope = Simulator(population, options).scope(Calendar(None, 0, population.time.step))
    population = replace(population, effects=population.effects.with_keys(keys, scope))
    origin = population.provenance.origin
    if changes := population.effects.find(Changes):
        if changes.any_lasts:
            origin += ", with the lasting changes"
        if any(change.until is not None for change in changes.rows):
            population = population.with_notes(_CHANGES_THAT_END)
    if population.is_hunted:
        origin += ", with hunting taken from survival"
    if population.effects.find(Catastrophes):
        population = population.with_notes(weather=[_CATASTROPHES])
    if population.effects.of_long_run.uncertain:
        population = population.with_draws(options.draws)
    draws = np.arange(population.draws.count) if changes and population.draws else None
    held = population.notes_on_changes(draws, MeanConditions(), population.effects)
    return population.with_provenance(origin=origin).with_notes(*held)


def _with_step(population: PopulationModel, step_years: Any) -> Timeline:
    time = population.time
    if step_years is None:
        return time
    years = exact(step_years, "step_years", "positive")
    if time.step_years is None:
        if years != 1 and any(birth.is_fitted for birth in population.cycle.births):
            raise InputError(
                f"step_years is {years:g}, but the births are fitted by year. Type the daughters."
            )
        return time.in_steps_of(years)
    if not math.isclose(years, time.step_years, rel_tol=0.01):
        raise InputError(
            f"step_years is {years:g}, but a step of these rates is {time.step_years:.3g} years "
            "long. Remove it."
        )
    return time


def _totals(population: PopulationModel, totals: Any, mature: Any) -> dict[str, Floats]:
    """The mask of each named total, and last that of the mature animals."""
    if not isinstance(totals, Mapping) or ALL in totals or (mature and MATURE in totals):
        raise InputError(
            f'totals gives each total a name of its own, other than "{ALL}", and its stages, as in '
            '{ north = ["young", "adult"] }.'
        )
    cycle = population.cycle
    births = cycle.declared.birth_table[cycle.declared.own_births]
    renew_themselves = set(births[births[:, 0] == births[:, 1], 0].tolist())
    if not totals and 1 < len(renew_themselves) == len(cycle.declared.stages):  # They are sites.
        totals = {stage: [stage] for stage in cycle.declared.stages}
    masks = {
        str(name): stage_mask(cycle, stages, f"totals.{name}") for name, stages in totals.items()
    }
    if mature is not None:
        masks[MATURE] = stage_mask(cycle, mature, MATURE)
    elif MATURE not in masks:
        masks[MATURE] = _breeding_stages(population.undisturbed().declared_rates())[cycle.stage_of]
    return masks


def _breeding_stages(rates: RateStack) -> Floats:
    """The stages with births, and those in which a mother rests before she breeds again."""
    is_paid = rates.life_cycle.own_births & (rates.daughters[0] > 0)
    into, parents = rates.life_cycle.birth_table[is_paid, :2].T
    stages = np.arange(len(rates.life_cycle.stages))
    breeds = np.isin(stages, parents)
    leads_to = reaches(rates.transition[0].T > 0)  # by destination and origin
    rests = leads_to[:, breeds].any(axis=1) & leads_to[breeds].any(axis=0) & ~np.isin(stages, into)
    return (breeds | rests if breeds.any() else stages >= 0).astype(float)


def _regulation(given: Any, notes: list[str]) -> Any:
    """The keys of a regulation, which may be given as its fit."""
    if not isinstance(given, RegulationFit):
        return given
    if given.capacity.reason:
        raise InputError(f"regulation: {given.capacity.reason} Type a capacity and a strength.")
    notes += [note for note in given.notes if isinstance(note, Caution)]
    return {"capacity": given.capacity, "strength": given.strength}


def _mating(given: Any, notes: list[str]) -> Any:
    """The keys of a mating function, whose aggregation may be given as a fit of troop sizes."""
    troops: Any = given.get("aggregation") if isinstance(given, Mapping) else None
    if isinstance(troops, _TroopPosterior):
        notes += [note for note in troops.notes if isinstance(note, Caution)]
        return {**given, "aggregation": troops.r or POISSON_AGGREGATION}
    if not isinstance(troops, TroopFits):
        return given
    fit = troops.ml["negative_binomial"]
    if fit.status == "estimated":
        r = fit.parameters["r"]
        words = "Aggregation is the r of the troop sizes, {r}."
        notes.append(Note("fitted_aggregation", words, r=r.text(2)))
        return {**given, "aggregation": r}
    if fit.law != troops.ml["poisson"].law:
        raise InputError(f"mating.aggregation: {fit.reason} Type a number instead.")
    words = "The troop sizes are at the Poisson limit, so mating follows the Poisson."
    notes.append(Note("poisson_aggregation", words))
    return {**given, "aggregation": POISSON_AGGREGATION}
