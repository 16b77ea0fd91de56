"""The adapter of the posterior of capture histories, or of several that are stacked."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from estim.adapters.fitted.derivations import with_posterior_derivations
from estim.adapters.fitted.mark_loss import with_mark_loss
from estim.adapters.fitted.models import ProjectedSet
from estim.adapters.fitted.selection import check_no_ages, males_beside
from estim.adapters.fitted.starting import starting_numbers
from estim.adapters.request import FOR_FITS, Request
from estim.adapters.typed import with_typed_rates
from estim.arrays import Ints
from estim.forecast.population import Ensemble, Member, PopulationModel
from estim.forecast.provenance import Chains, Provenance
from estim.forecast.simulator import SimulationOptions
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.recapture.draws import RateDraws, Sample

_AT_MEDIANS = Note(
    "posterior_medians", "Estimates are the values at the posterior medians of the coefficients."
)
_WITHOUT_YEARS = Caution(
    "posterior_without_years",
    "The posterior has no random years, so its intervals hold only if its formulas explain all the "
    'variation between years. Sample it with random_years = ["survival"].',
)


@runtime_checkable
class Sampling(Protocol):
    """A posterior, or several with their weights."""

    notes: tuple[str, ...]

    def samples(self) -> list[tuple[Sample, float]]: ...


def population(posterior: Sampling, request: Request) -> PopulationModel:
    """The population model whose draws are those of the posterior, and whose estimates are the
    values at the posterior medians of the coefficients."""
    request.allow_only(*FOR_FITS)
    if request.has("uncertainty"):
        raise InputError("A posterior has its own draws. Remove uncertainty.")
    samples, options = posterior.samples(), request.options
    check_no_ages([sample.fit for sample, _ in samples])
    projected = ProjectedSet([(sample.fit, weight) for sample, weight in samples], request)
    members, drawn = [], []
    for each, (sample, weight) in zip(projected.models, samples, strict=True):
        medians = {name: sample.rates[name].median() for name in each.rates}
        order = posterior_order(len(sample.rates["survival"].coefficients), options)
        estimates = each.from_posterior(medians, np.zeros(1, dtype=np.int64))
        draws = each.from_posterior(sample.rates, order)
        members.append(Member(sample.fit.name, weight, estimates, draws))
        drawn.append((sample.fit, partial(_in_order, sample.rates, order)))
    origin = f"The stacked posteriors of {len(members)} models"
    if len(members) == 1:
        origin = f"The posterior of the model ({members[0].name})"
    chosen = options.rng("stacking").choice(len(members), options.draws, p=projected.weights)
    levels = projected.target.levels
    model = projected.population(
        Ensemble(tuple(members), chosen),
        Provenance(origin, posterior, uncertainty="posterior", lineage=request.lineage(posterior)),
        partial(starting_numbers, drawn, chosen, levels, options, are_normal=False),
    )
    if shape := getattr(posterior, "shape", None):  # A stack of posteriors has no chains.
        model = model.with_provenance(chains=Chains(shape, order))
    with_years = {name for each, _ in samples for name, rate in each.rates.items() if rate.years}
    model = with_posterior_derivations(model, projected, with_years)
    model = with_mark_loss(model, projected, request.retention)
    cautions = [note for note in posterior.notes if isinstance(note, Caution)]
    if request.with_years and not model.environment.year_series:
        cautions.append(_WITHOUT_YEARS)
    model = model.with_notes(_AT_MEDIANS, first=cautions)
    males = partial(males_beside, population, posterior, request, [each.fit for each, _ in samples])
    return with_typed_rates(replace(model, of_males=males), projected.target.typed, options)


def posterior_order(size: int, options: SimulationOptions) -> Ints:
    """The draw of a posterior behind each draw of a forecast. They are shuffled, because
    neighbouring draws of a chain are alike and some results use only the first draws."""
    return np.resize(options.rng("posterior").permutation(size), options.draws)


def _in_order(rates: Mapping[str, RateDraws], order: Ints) -> dict[str, RateDraws]:
    return {name: draws.take(order) for name, draws in rates.items()}
