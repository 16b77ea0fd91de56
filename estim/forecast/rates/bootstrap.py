"""Draws by parametric bootstrap: simulate the study, refit every model, and select again."""

from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Floats
from estim.forecast.basis import Basis
from estim.forecast.rates.coefficients import CoefficientSource
from estim.forecast.rates.mean_conditions import CannotProject
from estim.forecast.rates.models import FittedModel, WeightedFits
from estim.forecast.rates.sources import Blend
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
    basis: Basis,
    fitted: ModelSet | Fit,
    models: WeightedFits,
    levels: dict[str, Any],
    checkpoint: Any,
) -> Basis:
    """The basis with one draw from each simulated study that could be projected."""
    count = basis.options.draws
    weights = [weight for _, weight in models]
    c_hat = models[0][0].c_hat
    fits, score, cut_off = [models[0][0]], "aic", 1.0
    if isinstance(fitted, ModelSet):
        fits = [fit for fit in fitted if fit.converged]
        score, cut_off = fitted.criterion.lower().removeprefix("q"), fitted.cut_off

    def replicate(number: int) -> tuple[Floats, ...]:
        """The weight of each model, all 0 for a failure, and then the coefficients of each."""
        rng = basis.rng("bootstrap", number)
        truth = models[rng.choice(len(models), p=weights)][0]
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

    inputs = [own for fit in fits for own in (fit.name, fit.optimum.coefficients, fit.model.counts)]
    with resuming(checkpoint, basis.options.seed, c_hat, score, cut_off, *inputs):
        found = parallel_map(
            replicate,
            range(count),
            workers=basis.options.workers,
            label="Bootstrap",
            resumable=True,
        )
    shares, *coefficients = map(np.array, zip(*found, strict=True))
    prepared = {
        n: _prepared(fits[n], basis, levels) for n in np.flatnonzero(shares.any(axis=0)).tolist()
    }
    lacking = [n for n, own in prepared.items() if own is None]
    kept = np.flatnonzero(shares.any(axis=1) & ~shares[:, lacking].any(axis=1))
    if len(kept) < count / 2:
        raise CannotProject(
            f"Only {len(kept):,} of {count:,} simulated studies gave every rate that a "
            "projection needs. Use simpler models, or the normal draws."
        )
    sources: dict[int, CoefficientSource] = {}
    for n, model in prepared.items():
        own = fits[n].model
        rates = [RateDraws.plain(d, coefficients[n][:, own.part(d)]) for d in own.projected]
        sources |= {n: CoefficientSource(model, rates, kept)} if model else {}
    notes: list[str] = [
        f"The draws come from {len(kept):,} simulated studies, to each of which every model was "
        "fitted and weighted afresh."
    ]
    if failed := count - len(kept):
        notes.append(
            Caution(
                f"{failed:,} of {count:,} simulated studies gave no projection, and are left out."
            )
        )
    if any(FittedModel(fit, levels, None).at_boundary for fit, _ in models):
        notes.append(
            Caution(
                "Some rates are estimated at 0 or 1, where no simulated study can vary them. Their "
                "intervals are too narrow, and that of λ may be: compare with the normal draws."
            )
        )
    shares = shares[kept][:, list(sources)]
    draws = Blend(list(sources.values()), shares / shares.sum(axis=1, keepdims=True))
    return replace(
        basis, draws=draws, notes=(*basis.notes, *notes), lineage=(*basis.lineage, "bootstrap")
    )


def _prepared(fit: Fit, basis: Basis, levels: dict[str, Any]) -> FittedModel | None:
    """None for a model that needs groups or years that the forecast lacks."""
    try:
        model = FittedModel(fit, levels, basis.environment.typical_log_rain)
    except (CannotProject, KeyError):
        return None
    if len(basis.environment.chances) == 1:
        model.effects = [None if own is None or own.by_year else own for own in model.effects]
    return model


def _coefficients(old: Fit, new: Fit) -> Floats:
    """The survival and moves of a refit, in the basis of the first fit. That stands in for a year
    without an estimate; a rate with none at all fails the study."""
    parts = []
    for before, after in zip(old.model.projected, new.model.projected, strict=False):
        frame = before.contexts.frame
        point = old.estimates_of(before)
        if new is not old:
            usable = Prediction(new, after, frame).usable_states
            if not usable.any(axis=0).all():
                raise CannotProject
            logits = after.link_at(frame)[0].matrix @ new.estimates_of(after)
            point = closest(
                before,
                np.where(
                    usable[:, before.outcomes.state].ravel(), logits, before.link.matrix @ point
                ),
            )
        parts.append(point)
    return np.concatenate(parts)
