"""The adapter of the males, whose rates are fitted beside those of the females, or typed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from estim.adapters.effects import fitted_density
from estim.adapters.request import Request
from estim.adapters.typed import TypedSource, typed_replacements
from estim.forecast.effects.males import OWN_KEYS, Males
from estim.forecast.environment.conditions import Calendar
from estim.forecast.population import MATURE, PopulationModel
from estim.forecast.simulator import Simulator
from estim.forecast.sources import RateSources, Typed
from estim.inference.inputs import exact
from estim.lifecycle import LifeCycle, masked_stages
from estim.matrix.two_sexes import PAIRINGS, Pairing
from estim.messages import InputError, check_keys, listed, one_of
from estim.notes import Caution, Note, Stages
from estim.vital_rates import TypedRates

KEYS = ("survival", "transition", "initial", "mates_per_male", "pairing", "pair_within", *OWN_KEYS)
# A smaller stable share than this is what the iteration has left of one that tends to 0.
_VANISHING = 1e-6
# More mature males for each female than this are seldom real, and would sway a Red List.
_MANY_MALES = 3
_GIVE_INITIAL = "If there are more or fewer, give males.initial."
_STABLE_START = Note(
    "males_at_start", "A future starts with the stable ratio of males to females in each stage."
)
_NO_STABLE_START = Caution(
    "no_stable_sex_ratio",
    "The males die out more slowly than the females decline, so the ratio of the sexes never "
    "settles. A future starts with one male for each female. {advice}",
    advice=_GIVE_INITIAL,
)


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
    population = replace(population, environment=population.environment.serving(model.environment))
    # Their sources need the shape of the females' births, but not their cost.
    without_births = partial(_without_births, population.cycle)
    model = model.with_sources(without_births, without_births)
    # Density acts on their typed rates as it would on those that these replace.
    own = tuple(filter(None, [fitted_density(population, model)]))
    if of_females := fitted_density(population, population):
        population = population.with_effect(of_females)
    model, population = _with_typed(model, population, typed, request)

    survival, pairing = model.declared_rates().survival[0], _pairing(population, given)
    population = population.with_effect(Males(model.estimates, model.draws, survival, pairing, own))
    pairs = zip(population.ensemble.members, model.ensemble.members, strict=True)
    members = tuple(each._replace(males=(his.estimates, his.draws)) for each, his in pairs)
    population = replace(population, ensemble=population.ensemble._replace(members=members))
    scope = Simulator(population, request.options).scope(Calendar(None, 0, population.time.step))
    males = Males.checked({"males": {key: given[key] for key in OWN_KEYS if key in given}}, scope)
    if males.is_uncertain:
        population = population.with_draws(request.options.draws)

    males, on_start = _with_start(population.with_effect(males), males, given.get("initial"))
    return population.with_effect(males).with_notes(*_notes(population, males, origin), *on_start)


def _without_births(cycle: LifeCycle, sources: RateSources) -> RateSources:
    births = Typed(np.ones((1, len(cycle.declared.births))))
    return replace(sources, cycle=cycle).with_source("births", births)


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
    rates = typed_replacements(typed, request.options)
    series = population.environment.independent_series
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


def _with_start(
    population: PopulationModel, males: Males, initial: Any
) -> tuple[Males, list[Note]]:
    """The males with their `initial` number, in all or by stage, or else with their stable ratio to
    the females; and any note on that."""
    of_females, of_males = population.before_changes.stable_sexes(None)[0]
    if initial is None:
        # A stage that the long run leaves without females has no stable ratio.
        ratio = np.ones(len(of_males))
        np.divide(of_males, of_females, out=ratio, where=of_females > _VANISHING)
        mature = population.totals[MATURE]
        note = _STABLE_START
        if of_females.sum() <= _VANISHING:
            note = _NO_STABLE_START
        elif of_males @ mature > _MANY_MALES * (of_females @ mature):
            note = Caution(
                "many_males_at_start",
                "A future starts with the stable ratio of the sexes, which is {ratio:,.1f} mature "
                "males for each female. {advice}",
                ratio=(of_males @ mature) / (of_females @ mature),
                advice=_GIVE_INITIAL,
            )
        return replace(males, per_female=ratio), [note]
    if not isinstance(initial, Mapping):
        total = exact(initial, "males.initial", "amount")
        return replace(males, at_start=total * of_males / of_males.sum()), []
    declared = population.cycle.declared
    numbers = np.zeros(len(declared.stages))
    for stage, number in initial.items():
        numbers[declared.index(stage, "males.initial")] = exact(number, "males.initial", "amount")
    return replace(males, at_start=population.spread(numbers, whole=False)), []


def _notes(population: PopulationModel, males: Males, origin: str) -> list[Note]:
    breeders = Stages(masked_stages(population.cycle, males.pairing.breeders.sum(axis=0)), "stage")
    words = (
        "The males' rates are {origin}. Births are those of a mated female, and are scaled by the "
        "ratio of the sexes in {stages}. λ is the growth once that ratio is stable, and the "
        "sensitivities hold it there."
    )
    notes = [Note("males", words, origin=origin, stages=breeders)]
    if population.sites and len(males.pairing.breeders) == 1:
        words = 'Animals find mates at any site. If they do not, write pair_within = "sites".'
        notes.append(Note("mates_at_any_site", words))
    return notes
