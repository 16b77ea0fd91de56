"""The adapter of a fit or a set of models, with normal or bootstrapped draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from estim.adapters.bootstrap import bootstrapped
from estim.adapters.fitted.models import ProjectedSet
from estim.adapters.fitted.normal_draws import draw_notes
from estim.adapters.fitted.selection import projectable
from estim.adapters.fitted.starting import starting_numbers
from estim.adapters.request import FOR_FITS, Request
from estim.adapters.typed import with_typed_rates
from estim.forecast.population import Ensemble, Member, PopulationModel
from estim.forecast.provenance import Provenance
from estim.notes import Caution
from estim.recapture.fit import Fit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.reweighing import WeightedRefits, refit_alone

# A model with little weight still gets this many draws, for intervals of its own.
_FEWEST_DRAWS = 400


def population(fitted: ModelSet | Fit, request: Request) -> PopulationModel:
    """The population model of the supported fits, by default with random years added to them."""
    request.allow_only(*FOR_FITS)
    cautions: list[str] = []
    fits = projectable(fitted, cautions)
    with_years: WeightedRefits = ()
    if request.with_years and isinstance(fitted, ModelSet):
        with_years = fitted.refits_with_years([fit for fit, _ in fits], request.options.workers)
    elif request.with_years:
        with_years = refit_alone(fits[0][0])
    elif any(fit.model.random for fit, _ in fits):
        text = 'The random terms of the formulas are left out, since year_effects is "none".'
        cautions.append(Caution("random_terms_left_out", text))
    projected = ProjectedSet(fits, request, with_years)
    provenance = Provenance(
        _origin(projected, fitted),
        evidence=projected,
        uncertainty=request.uncertainty,
        lineage=request.lineage(fitted),
        notes=tuple(_normal_cautions(projected)) if request.uncertainty == "normal" else (),
    )
    model = _by_normal_draws(projected, provenance)
    if request.uncertainty == "bootstrap":
        model = bootstrapped(model, projected, fitted, request.checkpoint)
    model = with_typed_rates(model, projected.target.typed, request.options)
    return model.with_notes(first=cautions)


def _by_normal_draws(projected: ProjectedSet, provenance: Provenance) -> PopulationModel:
    """Each draw picks a model by its weight, and then the coefficients of that model."""
    models, weights, options = projected.models, projected.weights, projected.options
    choice, *seeds = np.random.SeedSequence(options.seed).spawn(1 + len(models))
    chosen = np.random.default_rng(choice).choice(len(models), options.draws, p=weights)
    counts = np.bincount(chosen, minlength=len(models)).clip(min=_FEWEST_DRAWS)
    members, drawn = [], []
    for model, weight, count, seed in zip(models, weights, counts, seeds, strict=True):
        draws = model.normal_draws(count, seed)
        members.append(Member(model.fit.name, weight, model.estimates(), draws))
        drawn.append((model.fit, partial(model.coefficient_draws, count, seed)))
    levels = projected.target.levels
    starting = partial(starting_numbers, drawn, chosen, levels, options, are_normal=True)
    return projected.population(Ensemble(tuple(members), chosen), provenance, starting)


def _origin(projected: ProjectedSet, fitted: ModelSet | Fit) -> str:
    models = projected.models
    origin = f"Rates of the model ({models[0].fit.name})"
    if isinstance(fitted, ModelSet) and len(models) > 1:
        origin = (
            f"Rates averaged over the {len(models)} models within {fitted.cut_off:g} of the best"
        )
    if any(model.years for model in models):
        origin += ", with random years"
    return origin


def _normal_cautions(projected: ProjectedSet) -> Iterator[str]:
    """Where the normal approximation is doubtful."""
    for rate in projected.rates:
        yield from draw_notes(rate)
    if not projected.models[0].years:
        yield from projected.setting.histories.about.small_sample_notes()
