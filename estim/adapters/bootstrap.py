"""Draws by parametric bootstrap: simulate the study, refit every model, and select again."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estim.adapters.fitted.ages import uses_age
from estim.adapters.fitted.expansion import cycle_for
from estim.adapters.fitted.models import ProjectedModel, ProjectedSet, averaged
from estim.adapters.fitted.rate_design import CannotProject, Target, needed
from estim.arrays import Floats, Ints, positions
from estim.forecast.environment.conditions import Conditions, StudyYears
from estim.forecast.population import PopulationModel
from estim.forecast.rates.fitted.year_model import YearModel
from estim.forecast.sources import RateSource
from estim.inference.checkpoints import resuming
from estim.inference.criteria import akaike_weights
from estim.inference.parallel import parallel_map
from estim.messages import InputError
from estim.notes import Caution
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.rates import RATES
from estim.recapture.selection.candidates import refit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.simulate import simulate_study


def bootstrapped(
    population: PopulationModel,
    projected: ProjectedSet,
    fitted: ModelSet | Fit,
    checkpoint: Any,
) -> PopulationModel:
    """The population model with one draw from each simulated study that could be projected."""
    options = projected.options
    count, c_hat = options.draws, projected.c_hat
    fits, criterion, cut_off = [model.fit for model in projected.models], "aic", 1.0
    with_years = {model.fit: model.years for model in projected.models if model.years}
    if isinstance(fitted, ModelSet):
        criterion, cut_off = fitted.criterion.lower().removeprefix("q"), fitted.cut_off
        if not with_years:
            listed_fits = [fit for fit in fitted if fit.converged and not uses_age(fit)]
            fits = [fit for fit in listed_fits if not fit.model.random] + [
                fit for fit in fits if fit not in listed_fits
            ]

    def replicate(number: int) -> tuple[Floats, ...]:
        """The weight of each model, all 0 for a failure, and then the coefficients of each."""
        rng = options.rng("bootstrap", number)
        truth = projected.models[rng.choice(len(projected.models), p=projected.weights)]
        model, point = truth.fit.model, truth.fit.estimates
        if truth.years:
            model, point = truth.years.model, truth.years.with_new_years(number, rng)
        try:
            # Overdispersed data tell as much as a study of fewer animals.
            study = simulate_study(model, point, rng, 1 / c_hat)
            refits = refit(fits, study, int(rng.integers(1 << 30)))
            scores, estimates = zip(*(analyse(fit) for fit in refits), strict=True)
            delta, shares = akaike_weights(scores)
            shares = np.where(delta < cut_off, shares, 0)
            pairs = zip(fits, refits, estimates, shares, strict=True)
            return shares, *(
                _in_basis_of(old, new, point, projected.target) if share else old.estimates
                for old, new, point, share in pairs
            )
        except InputError:
            return np.zeros(len(fits)), *(fit.estimates for fit in fits)

    def analyse(fit: Fit) -> tuple[float, Floats]:
        if with_years and fit.converged:
            years = YearModel(fit)
            return years.score(criterion), years.coefficients
        return getattr(fit, criterion), fit.optimum.coefficients

    inputs: list[Any] = [
        item for fit in fits for item in (fit.name, fit.estimates, fit.model.counts)
    ]
    target = projected.target
    inputs += [projected.weights, target.emigrants_lost, [*map(target.settled, RATES.values())]]
    with resuming(checkpoint, options.seed, c_hat, criterion, cut_off, len(with_years), *inputs):
        replicates = parallel_map(
            replicate, range(count), workers=options.workers, label="Bootstrap", resumable=True
        )
    shares, *coefficients = map(np.array, zip(*replicates, strict=True))
    models = {}
    for number in positions(shares.any(axis=0)):
        # A model that needs groups or substages which the forecast lacks fails the studies that
        # give it weight.
        with suppress(CannotProject):
            designs = needed(fits[number], projected.target.emigrants_lost)
            if (
                cycle_for(
                    [*designs, *(rate.declared for rate in projected.rates)], target.cycle.declared
                )
                != population.cycle
            ):
                continue
            models[number] = ProjectedModel(fits[number], projected.target)
    lacking = [number for number in range(len(fits)) if number not in models]
    kept = np.flatnonzero(shares.any(axis=1) & ~shares[:, lacking].any(axis=1))
    if len(kept) < count / 2:
        raise CannotProject(
            f"Only {len(kept):,} of {count:,} simulated studies gave every rate that a "
            "projection needs. Use simpler models, or the normal draws."
        )
    sources = []
    for number, model in models.items():
        for rate in model.rates.values():
            if len(rate.replay.changes) > len(population.environment.chances):
                rate.varies = False  # the forecast replays no years, so it takes their mean
        draws = {
            name: coefficients[number][kept, part] for name, part in model.fit.model.parts.items()
        }
        years = with_years.get(model.fit)
        effects = years.effects(years.posterior[0], years.rows(kept)) if years else {}
        sources.append(model.from_coefficients(draws, effects))
    notes: list[str] = [
        f"The draws come from {len(kept):,} simulated studies, to each of which every model was "
        "fitted and weighted afresh."
    ]
    if failed := count - len(kept):
        note = f"{failed:,} of {count:,} simulated studies gave no projection, and are left out."
        notes.append(Caution(note))
    if any((rate.mean.status == "boundary").any() for rate in projected.rates):
        notes.append(
            Caution(
                "Some rates are estimated at 0 or 1, where no simulated study can vary them. Their "
                "intervals are too narrow, and that of λ may be: compare with the normal draws."
            )
        )
    shares = shares[kept][:, list(models)]
    drawn = averaged(sources, shares / shares.sum(axis=1, keepdims=True))
    if with_years and population.draws:
        normal = population.draws.by_rate
        by_rate = {
            name: _OtherYears(source, normal[name]) for name, source in drawn.by_rate.items()
        }
        drawn = replace(drawn, by_rate=by_rate)
    ensemble = population.ensemble._replace(chosen=None)
    return replace(population, draws=drawn, ensemble=ensemble).with_notes(*notes)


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
