"""The adapter of the males, whose rates are fitted beside those of the females, or typed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from estim.adapters.request import Request
from estim.adapters.typed import TypedSource, typed_replacements
from estim.arrays import Floats
from estim.forecast.effects.males import OWN_KEYS, Males
from estim.forecast.environment.conditions import Calendar
from estim.forecast.population import MATURE, PopulationModel
from estim.forecast.simulator import Simulator
from estim.forecast.sources import RateSources, Typed
from estim.inference.inputs import exact
from estim.lifecycle import masked_stages
from estim.matrix.two_sexes import PAIRINGS, Pairing
from estim.messages import InputError, check_keys, listed, one_of
from estim.notes import Note, Stages
from estim.vital_rates import TypedRates

KEYS = ("survival", "transition", "initial", "mates_per_male", "pairing", "pair_within", *OWN_KEYS)


def with_males(population: PopulationModel, given: Any, request: Request) -> PopulationModel:
    """The population with the males that are `given`."""
    given = {} if given is True else given
    check_keys(given, KEYS, "males")
    if not population.females_only:
        raise InputError("males: counts alone do not tell the sexes apart. Remove males.")
    try:
        typed = TypedRates(
            population.cycle.declared, given.get("survival"), given.get("transition")
        )
    except InputError as error:
        raise InputError(f"males: {error}") from None
    typed.by_rate["births"] = {}
    model, origin = _before_typing(population, typed)
    model, population = _with_typed(model, population, typed, request)
    survival = model.declared_rates().survival[0]
    # Their sources need the shape of the females' births, but not their cost.
    births = Typed(np.ones((1, len(population.cycle.declared.births))))

    def without_births(sources: RateSources) -> RateSources:
        return replace(sources, cycle=population.cycle).with_source("births", births)

    model = model.with_sources(without_births, without_births)
    males = Males(model.estimates, model.draws, survival, _pairing(population, given))
    population = replace(population, effects=population.effects.plus([males]))
    scope = Simulator(population, request.options).scope(Calendar(None, 0, population.time.step))
    males = Males.checked({"males": {key: given[key] for key in OWN_KEYS if key in given}}, scope)
    if males.is_uncertain:
        population = population.with_draws(request.options.draws)
    population = replace(population, effects=population.effects.without(Males).plus([males]))
    females, of_males = population.stable_sexes(None)[0]
    males = replace(males, per_female=of_males / females.clip(min=1e-300) * (females > 1e-12))
    if "initial" in given:
        males = replace(males, at_start=_initial(population, given["initial"], of_males))
    population = replace(population, effects=population.effects.without(Males).plus([males]))
    return population.with_notes(*_notes(population, males, origin))


def _before_typing(population: PopulationModel, typed: TypedRates) -> tuple[PopulationModel, str]:
    """The model whose rates the males have where none is typed, and the words for their origin."""
    stages, reason = typed.cycle.stages, "only fitted histories can give it"
    lacking = [stage for n, stage in enumerate(stages) if n not in typed.settled("survival")]
    if not lacking:
        return population.undisturbed(), "typed, with the females' moves unless those are typed too"
    if population.of_males:
        try:
            return population.of_males(), "those that the models give males, unless they are typed"
        except InputError as error:
            reason = str(error)
    raise InputError(
        f"males has no survival for stage {listed(lacking)}, and {reason}. Add males.survival."
    )


def _with_typed(
    model: PopulationModel, population: PopulationModel, typed: TypedRates, request: Request
) -> tuple[PopulationModel, PopulationModel]:
    """The males' model with their typed rates; and the population, with draws and years for those.
    A typed rate that varies has the good and bad years of the females' own, if that is typed
    too."""
    given = population.provenance.typed
    of_females = given.typed_rates if given else None
    shared = (of_females or TypedRates(typed.cycle, request.survival, request.transition)).varying
    rates, series = (
        typed_replacements(typed, request.options),
        population.environment.independent_series,
    )
    for key in typed.varying:
        score = shared.index(key) if key in shared else series
        if key not in shared:
            series += 1
        estimate, draws, _ = rates[key]
        assert isinstance(estimate, TypedSource) and isinstance(draws, TypedSource)
        rates[key] = rates[key]._replace(
            estimate=estimate._replace(score=score), draws=draws._replace(score=score)
        )
    if typed.have_errors:
        model, population = (each.with_draws(request.options.draws) for each in (model, population))
    return model.with_rates(rates), population.with_environment(independent_series=series)


def _pairing(population: PopulationModel, given: Mapping[str, Any]) -> Pairing:
    parents, breeders = population.cycle.birth_table[:, 1], population.totals[MATURE]
    pools = np.ones((1, len(breeders)))
    if one_of(given.get("pair_within", "all"), "males.pair_within", ("all", "sites")) == "sites":
        pools = np.array(list(population.sites.values()))
        if not (len(pools) and pools.sum(axis=0)[parents].all()):
            raise InputError(
                'males.pair_within is "sites", but not every mother is at one. Name each in totals.'
            )
    mates = exact(given.get("mates_per_male", 1), "males.mates_per_male", "positive")
    pairing = one_of(given.get("pairing", PAIRINGS[0]), "males.pairing", PAIRINGS)
    return Pairing(pools * breeders, pools[:, parents].argmax(axis=0), mates, pairing == "harmonic")


def _initial(population: PopulationModel, given: Any, stable: Floats) -> Floats:
    """The males by substage, from their number in all or by stage."""
    if not isinstance(given, Mapping):
        return exact(given, "males.initial", "amount") * stable / stable.sum()
    declared = population.cycle.declared
    males = np.zeros(len(declared.stages))
    for stage, number in given.items():
        males[declared.index(stage, "males.initial")] = exact(number, "males.initial", "amount")
    return population.spread(males, whole=False)


def _notes(population: PopulationModel, males: Males, origin: str) -> list[Note]:
    breeders = Stages(masked_stages(population.cycle, males.pairing.breeders.sum(axis=0)), "stage")
    words = (
        "The males' rates are {origin}. Births are those of a mated female, and are scaled by the "
        "ratio of the sexes in {stages}. λ is the growth once that ratio is stable, and the "
        "sensitivities hold it there."
    )
    notes = [Note("males", words, origin=origin, stages=breeders)]
    if males.at_start is None:
        words = "A future starts with the stable ratio of males to females in each stage."
        notes.append(Note("males_at_start", words))
    if population.sites and len(males.pairing.breeders) == 1:
        words = 'Animals find mates at any site. If they do not, write pair_within = "sites".'
        notes.append(Note("mates_at_any_site", words))
    return notes
