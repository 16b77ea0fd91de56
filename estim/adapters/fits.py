"""The adapter of a fit or a set of models, with normal draws or by parametric bootstrap."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from estim.adapters.fitted.derivations import TableOfFits, with_derivations
from estim.adapters.fitted.expansion import cycle_for
from estim.adapters.fitted.mark_loss import with_mark_loss
from estim.adapters.fitted.models import ProjectedModel, ProjectedSet, averaged
from estim.adapters.fitted.normal_draws import draw_notes
from estim.adapters.fitted.rate_design import CannotProject, Target, needed
from estim.adapters.fitted.selection import males_beside, projectable, stand_ins, uses_age
from estim.adapters.fitted.starting import starting_numbers
from estim.adapters.listing import ListedModel
from estim.adapters.request import FOR_FITS, Request
from estim.adapters.typed import with_typed_rates
from estim.arrays import Floats, Ints, positions
from estim.forecast.environment.conditions import Conditions, StudyYears
from estim.forecast.population import Ensemble, Member, PopulationModel
from estim.forecast.provenance import Provenance
from estim.forecast.sources import RateSource
from estim.inference.checkpoints import resuming
from estim.inference.criteria import akaike_weights
from estim.inference.parallel import local, parallel_map
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.rates import RATES
from estim.recapture.selection.candidates import refit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.reweighing import refit_alone
from estim.recapture.selection.year_refit import YearRefit

# A model with little weight still gets this many draws, for intervals of its own.
_FEWEST_DRAWS = 400


def population(fitted: ModelSet | Fit, request: Request) -> PopulationModel:
    """The population model of the supported fits, by default with random years added to them."""
    request.allow_only(*FOR_FITS)
    cautions: list[str] = []
    usable = stand_ins(fitted, request.life_cycle)
    fits = projectable(fitted, cautions, usable)
    reweighed = None
    if request.with_years and isinstance(fitted, ModelSet):
        simulates_rain = request.rainfall is not None
        reweighed = fitted.refits_with_years(fits, simulates_rain, request.options.workers)
    elif request.with_years:
        reweighed = refit_alone(fits[0][0])
    elif any(fit.model.random for fit, _ in fits):
        text = 'The random terms of the formulas are left out, since year_effects is "none".'
        cautions.append(Caution("random_terms_left_out", text))
    with_years = reweighed.refits if reweighed else ()
    if request.births is not None and with_years:
        from estim.adapters.births import evidence_on_years  # This loads formulaic.

        cycle = fits[0][0].model.setting.cycle.with_births_of(request.life_cycle)
        if of_births := evidence_on_years(request, cycle):
            with_years = [(refit.beside(of_births), weight) for refit, weight in with_years]
    projected = ProjectedSet(fits, request, with_years)
    provenance = Provenance(
        _origin(projected, fitted),
        evidence=projected,
        uncertainty=request.uncertainty,
        lineage=request.lineage(fitted),
        notes=tuple(_normal_cautions(projected)) if request.uncertainty == "normal" else (),
    )
    model = _by_normal_draws(projected, provenance)
    table = TableOfFits(fits, _listed(fitted, usable))
    model = with_derivations(model, projected, table, reweighed)
    if request.uncertainty == "bootstrap":
        model = _by_bootstrap(model, projected, fitted, request.checkpoint)
    model = with_mark_loss(model, projected)
    model = with_typed_rates(model, projected.target.typed, request.options)
    males = partial(males_beside, population, fitted, request, [fit for fit, _ in fits])
    return replace(model, of_males=males).with_notes(first=cautions)


def _listed(fitted: ModelSet | Fit, usable: Mapping[Fit, Fit]) -> dict[ListedModel, Fit]:
    """The rows of the table of models that have a `usable` fit."""
    if isinstance(fitted, Fit):
        return {ListedModel(1, fitted.name, 1.0): usable[fitted]}
    rows = enumerate(zip(fitted, fitted.table["weight"].fillna(0), strict=True), 1)
    listed = {}
    for rank, (fit, weight) in rows:
        if fit in usable:
            listed[ListedModel(rank, fit.name, weight)] = usable[fit]
    return listed


def _by_normal_draws(projected: ProjectedSet, provenance: Provenance) -> PopulationModel:
    """Each draw picks a model by its weight, and then the coefficients of that model."""
    models, weights, options = projected.models, projected.weights, projected.options
    choice, *seeds = np.random.SeedSequence(options.seed).spawn(1 + len(models))
    chosen = np.random.default_rng(choice).choice(len(models), options.draws, p=weights)
    counts = np.bincount(chosen, minlength=len(models)).clip(min=_FEWEST_DRAWS)
    # A model samples its year effects for its estimates, so those are made side by side.
    threads = local(options.workers)
    points = parallel_map(ProjectedModel.estimates, models, workers=threads, label="Year effects")
    members, drawn = [], []
    for model, weight, point, count, seed in zip(
        models, weights, points, counts, seeds, strict=True
    ):
        draws = model.normal_draws(count, seed)
        members.append(Member(model.fit.name, weight, point, draws))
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
    if projected.varies_at_random:
        origin += ", with random years"
    return origin


def _normal_cautions(projected: ProjectedSet) -> Iterator[str]:
    """Where the normal approximation is doubtful."""
    for rate in projected.rates:
        yield from draw_notes(rate)
    if not projected.models[0].years:
        yield from projected.setting.histories.about.small_sample_notes()


def _by_bootstrap(
    population: PopulationModel, projected: ProjectedSet, fitted: ModelSet | Fit, checkpoint: Any
) -> PopulationModel:
    """The population model with one draw from each simulated study that could be projected.

    Each draw is the average of that study's models by their new weights, so the draws carry the
    choice of model (Buckland, Burnham and Augustin 1997).
    """
    bootstrap, count = _Bootstrap(projected, fitted), projected.options.draws
    weights, coefficients = bootstrap.run(checkpoint)
    models = bootstrap.projectable(positions(weights.any(axis=0)))
    # A study fails if it gives weight to a model that cannot be projected.
    lacking = [number for number in range(len(bootstrap.fits)) if number not in models]
    kept = np.flatnonzero(weights.any(axis=1) & ~weights[:, lacking].any(axis=1))
    if len(kept) < count / 2:
        raise CannotProject(
            f"Only {len(kept):,} of {count:,} simulated studies gave every rate that a "
            "projection needs. Use simpler models, or the normal draws."
        )
    sources = []
    for number, model in models.items():
        for rate in model.rates.values():
            if len(rate.replay.changes) > len(population.environment.chances):
                rate.varies = False  # The forecast replays no years, so it takes their mean.
        parts = model.fit.model.parts
        draws = {name: coefficients[number][kept, part] for name, part in parts.items()}
        years = bootstrap.with_years.get(model.fit)
        effects = years.of_replicates(kept) if years else {}
        sources.append(model.from_coefficients(draws, effects))
    weights = weights[kept][:, list(models)]
    drawn = averaged(sources, weights / weights.sum(axis=1, keepdims=True))
    if bootstrap.with_years and population.draws:
        for name, source in drawn.by_rate.items():
            drawn = drawn.with_source(name, _OtherYears(source, population.draws.by_rate[name]))
    ensemble = population.ensemble._replace(chosen=None)
    population = replace(population, draws=drawn, ensemble=ensemble)
    if bootstrap.with_years:
        truths, simulated = np.array([bootstrap.truth(int(n))[0] for n in kept]), []
        for number, each in enumerate(projected.models):
            simulated.append(each.years.of_replicates(kept[truths == number]) if each.years else {})
        population = projected.with_year_table(population, simulated, truths)
    return population.with_notes(*_bootstrap_notes(projected, len(kept)))


class _Bootstrap:
    """`fits` are those that each simulated study is fitted with. With random years they are the
    forecast's own; without, all that were listed."""

    def __init__(self, projected: ProjectedSet, fitted: ModelSet | Fit) -> None:
        self.projected = projected
        self.fits = [model.fit for model in projected.models]
        self.with_years = {model.fit: model.years for model in projected.models if model.years}
        self.criterion, self.cut_off = "aic", 1.0
        if isinstance(fitted, ModelSet):
            self.criterion = fitted.criterion.lower().removeprefix("q")
            self.cut_off = fitted.cut_off
            if not self.with_years:
                usable = [fit for fit in fitted if fit.converged and not uses_age(fit)]
                rewritten = [fit for fit in self.fits if fit not in usable]
                self.fits = [fit for fit in usable if not fit.model.random] + rewritten

    def run(self, checkpoint: Any) -> tuple[Floats, list[Floats]]:
        """The weights by study and model, and for each model its coefficients by study."""
        projected, options, target = self.projected, self.projected.options, self.projected.target
        inputs: list[Any] = [options.seed, projected.c_hat, self.criterion, self.cut_off]
        inputs += [years.posterior[1].effects for years in self.with_years.values()]
        for fit in self.fits:
            inputs += [fit.name, fit.estimates, fit.model.counts]
        inputs += [projected.weights, target.emigrants_lost, [*map(target.settled, RATES.values())]]
        with resuming(checkpoint, *inputs):
            studies = parallel_map(
                self._study,
                range(options.draws),
                workers=options.workers,
                label="Bootstrap",
                resumable=True,
            )
        weights, *coefficients = map(np.array, zip(*studies, strict=True))
        return weights, coefficients

    def projectable(self, numbers: list[int]) -> dict[int, ProjectedModel]:
        """Those of some fits that need no groups or substages beyond the forecast's."""
        target, models = self.projected.target, {}
        in_use = [rate.declared for each in self.projected.models for rate in each.rates.values()]
        for number in numbers:
            with suppress(CannotProject):
                designs = needed(self.fits[number], target.emigrants_lost)
                if cycle_for([*designs, *in_use], target.cycle.declared) == target.cycle:
                    models[number] = ProjectedModel(self.fits[number], target)
        return models

    def truth(self, number: int) -> tuple[int, np.random.Generator]:
        """Which of the forecast's models a study is simulated from, and its random numbers."""
        weights, rng = self.projected.weights, self.projected.options.rng("bootstrap", number)
        return int(rng.choice(len(weights), p=weights)), rng

    def _study(self, number: int) -> tuple[Floats, ...]:
        """The weight of each model, all 0 for a failure, and then the coefficients of each."""
        projected, (chosen, rng) = self.projected, self.truth(number)
        truth = projected.models[chosen]
        model, point = truth.fit.model, truth.fit.estimates
        if truth.years:
            model, point = truth.years.model, truth.years.with_new_years(number, rng)
        coefficients = [fit.estimates for fit in self.fits]
        try:
            # Overdispersed data tell as much as a study of fewer animals.
            study = model.simulate(point, rng, 1 / projected.c_hat)
            refits = refit(self.fits, study, int(rng.integers(1 << 30)))
            scores, estimates = zip(*map(self._score_and_estimates, refits), strict=True)
            delta, weights = akaike_weights(scores)
            weights = np.where(delta < self.cut_off, weights, 0)
            for n in np.flatnonzero(weights):
                coefficients[n] = _in_basis_of(
                    self.fits[n], refits[n], estimates[n], projected.target
                )
        except InputError:
            weights = np.zeros(len(self.fits))
        return weights, *coefficients

    def _score_and_estimates(self, fit: Fit) -> tuple[float, Floats]:
        if self.with_years and fit.converged:
            years = YearRefit(fit)
            return years.score(self.criterion), years.mean_coefficients()
        return getattr(fit, self.criterion), fit.optimum.coefficients


def _bootstrap_notes(projected: ProjectedSet, kept: int) -> Iterator[str]:
    yield Note(
        "bootstrap_draws",
        "The draws come from {kept:,} simulated studies, to each of which every model was fitted "
        "and weighted afresh.",
        kept=kept,
    )
    if (count := projected.options.draws) > kept:
        text = "{failed:,} of {count:,} simulated studies gave no projection, and are left out."
        yield Caution("bootstrap_failures", text, failed=count - kept, count=count)
    if any((rate.mean.status == "boundary").any() for rate in projected.rates):
        yield Caution(
            "bootstrap_at_boundary",
            "Some rates are estimated at 0 or 1, where no simulated study can vary them. Their "
            "intervals are too narrow, and that of λ may be: compare with the normal draws.",
        )


class _OtherYears(NamedTuple):
    """Simulated studies have years of their own, so the real ones keep their normal draws."""

    bootstrap: RateSource
    normal: RateSource

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        source = self.normal if isinstance(conditions, StudyYears) else self.bootstrap
        return source.values(draws, conditions)


def _in_basis_of(old: Fit, new: Fit, estimates: Floats, target: Target) -> Floats:
    """The vital rates of a refit's `estimates`, as coefficients of the first fit. That stands in
    for a year without an estimate; a rate with none at all, unless it is typed, fails the study."""
    coefficients = old.estimates.copy()
    for before in needed(old, target.emigrants_lost):
        after = new.model.designs[before.rate.name]
        frame, part = before.contexts.frame, old.model.part(before)
        usable = Prediction(new, after, frame).usable_states[:, before.outcomes.state]
        is_typed = np.isin(before.outcomes.state, target.settled(before.rate))
        if not (usable.any(axis=0) | is_typed).all():
            raise CannotProject
        logits = after.link_at(frame)[0].matrix @ estimates[new.model.part(after)]
        logits = np.where(usable.ravel(), logits, before.link.matrix @ coefficients[part])
        coefficients[part] = before.closest(logits)
    return coefficients
