"""The effects that a population always has, from the arguments of `project`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

from estim.data.troop_sizes import TroopSizes
from estim.forecast.effects.actions import HuntingEffort
from estim.forecast.effects.bad_years import Variation
from estim.forecast.effects.density import POISSON_AGGREGATION, Crowding, MateShortage
from estim.forecast.effects.effect import Effect
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import SimulationOptions
from estim.inference.estimates import Quantity
from estim.life_history.regulation import RegulationFit
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.troops.result import TroopFits

_WITHOUT_LIMITS = Note(
    "growth_without_limits",
    "λ and the other long-run figures hold while every female mates and none is crowded. The "
    "births given are taken as those of such a population.",
)
_LOGNORMAL = Note(
    "lognormal_variation",
    "Each step has its own lognormal factors, shared by the stages. Survival stays at or below 1.",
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
) -> PopulationModel:
    """The population under the effects that are given, with notes on them."""
    cycle, typed = population.cycle, population.provenance.typed
    if counted is not None and regulation is None and mating is None:
        raise InputError("counted applies to regulation and mating only. Remove it.")
    survival = population.declared_rates().survival[0]
    effort = HuntingEffort.of(hunting, cycle, survival, typed.hunted if typed else ())
    population = replace(population, counted_stages=counted or (typed.counted if typed else ()))
    in_count = population.counted
    notes: list[str] = []
    regulation, mating = _regulation(regulation, notes), _mating(mating, notes)
    draws = population.draws.count if population.draws else options.draws
    rng = options.rng("feedback")
    limits: list[Effect] = []
    if mating is not None:
        limits.append(MateShortage.of(mating, in_count, draws, rng))
    if regulation is not None:
        limits.append(Crowding.of(regulation, in_count, draws, rng))
    if limits:
        notes.append(_WITHOUT_LIMITS)
    if effort and effort.shares.any():
        origin = population.provenance.origin + ", with hunting taken from survival"
        population = population.with_provenance(origin=origin)
    lognormal = Variation.of(variation)
    if lognormal and lognormal.varies:
        population = population.with_notes(weather=[_LOGNORMAL])
    effects = population.effects.plus([effort, *limits, lognormal])
    return replace(population, effects=effects).with_notes(*notes)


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
