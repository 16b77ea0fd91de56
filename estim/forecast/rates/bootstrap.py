"""Draws by parametric bootstrap: simulate the study, refit every model, and select again."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Floats, positions
from estim.forecast.population import PopulationModel
from estim.forecast.rates.models import ProjectedModel, ProjectedSet, averaged
from estim.forecast.rates.rate_design import CannotProject
from estim.forecast.simulator import SimulationOptions
from estim.inference.checkpoints import resuming
from estim.inference.criteria import akaike_weights
from estim.inference.parallel import parallel_map
from estim.messages import Caution, InputError
from estim.recapture.draws import RateDraws
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.fitting.optimise import closest
from estim.recapture.selection.candidates import refit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.simulate import simulate_study


def bootstrapped(
    population: PopulationModel,
    projected: ProjectedSet,
    fitted: ModelSet | Fit,
    options: SimulationOptions,
    checkpoint: Any,
) -> PopulationModel:
    """The population model with one draw from each simulated study that could be projected."""
    count, best = options.draws, projected.fits[0][0]
    c_hat, fits, score, cut_off = best.c_hat, [best], "aic", 1.0
    if isinstance(fitted, ModelSet):
        fits = [fit for fit in fitted if fit.converged]
        score, cut_off = fitted.criterion.lower().removeprefix("q"), fitted.cut_off

    def replicate(number: int) -> tuple[Floats, ...]:
        """The weight of each model, all 0 for a failure, and then the coefficients of each."""
        rng = options.rng("bootstrap", number)
        truth = projected.fits[rng.choice(len(projected.fits), p=projected.weights)][0]
        try:
            # Overdispersed data tell as much as a study of fewer animals.
            again = refit(
                fits,
                simulate_study(truth.model, truth.estimates, rng, 1 / c_hat),
                int(rng.integers(1 << 30)),
            )
            delta, shares = akaike_weights([getattr(fit, score) for fit in again])
            shares = np.where(delta < cut_off, shares, 0)
            pairs = zip(fits, again, shares, strict=True)
            return shares, *(_coefficients(old, new if share else old) for old, new, share in pairs)
        except InputError:
            return np.zeros(len(fits)), *(_coefficients(fit, fit) for fit in fits)

    inputs = [item for fit in fits for item in (fit.name, fit.estimates, fit.model.counts)]
    with resuming(checkpoint, options.seed, c_hat, score, cut_off, *inputs):
        replicates = parallel_map(
            replicate, range(count), workers=options.workers, label="Bootstrap", resumable=True
        )
    shares, *coefficients = map(np.array, zip(*replicates, strict=True))
    models = {}
    for number in positions(shares.any(axis=0)):
        # A model that needs groups which the forecast lacks fails the studies that give it weight.
        with suppress(CannotProject, KeyError):
            models[number] = ProjectedModel(
                fits[number], projected.levels, projected.typical_log_rain
            )
    lacking = [number for number in range(len(fits)) if number not in models]
    kept = np.flatnonzero(shares.any(axis=1) & ~shares[:, lacking].any(axis=1))
    if len(kept) < count / 2:
        raise CannotProject(
            f"Only {len(kept):,} of {count:,} simulated studies gave every rate that a "
            "projection needs. Use simpler models, or the normal draws."
        )
    sources = []
    for number, model in models.items():
        draws = {}
        for name, rate in model.rates.items():
            columns = coefficients[number][:, model.fit.model.parts[name]]
            draws[name] = RateDraws.plain(rate.design, columns)
            if len(rate.replay.changes) > len(population.environment.chances):
                rate.varies = False  # the forecast replays no years, so it takes their mean
        sources.append(model.from_coefficients(draws, kept))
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
    return replace(
        population,
        draws=averaged(sources, shares / shares.sum(axis=1, keepdims=True)),
        uncertainty="bootstrap",
        member_of_draw=None,
        notes=(*population.notes, *notes),
        lineage=(*population.lineage, "bootstrap"),
    )


def _coefficients(old: Fit, new: Fit) -> Floats:
    """The survival and moves of a refit, in the basis of the first fit. That stands in for a year
    without an estimate; a rate with none at all fails the study."""
    coefficients = old.estimates.copy()
    if new is not old:
        for before, after in zip(old.model.projected, new.model.projected, strict=True):
            frame, point = before.contexts.frame, old.estimates_of(before)
            usable = Prediction(new, after, frame).usable_states
            if not usable.any(axis=0).all():
                raise CannotProject
            logits = after.link_at(frame)[0].matrix @ new.estimates_of(after)
            coefficients[old.model.part(before)] = closest(
                before,
                np.where(
                    usable[:, before.outcomes.state].ravel(), logits, before.link.matrix @ point
                ),
            )
    return coefficients
