"""Draws by parametric bootstrap: simulate the study, refit every model, and select again."""

from dataclasses import replace
from typing import Any

import numpy as np

from estim.forecast.basis import Basis
from estim.forecast.fitted import FittedModel, Weighted
from estim.forecast.sources import Average, Mixture, Source
from estim.forecast.typical import CannotProject
from estim.inference.parallel import parallel_map
from estim.messages import Caution, InputError
from estim.recapture.candidates import refit
from estim.recapture.fit import Fit
from estim.recapture.model_set import ModelSet
from estim.recapture.simulation import simulate_study


def bootstrapped(
    basis: Basis, fitted: ModelSet | Fit, models: Weighted, levels: dict[str, Any]
) -> Basis:
    """The basis with one draw from each simulated study that could be projected."""
    count, centre = basis.options.draws, basis.environment.typical_log_rain
    weights, c_hat = [weight for _, weight in models], models[0][0].c_hat

    def replicate(number: int) -> Source | None:
        rng = basis.rng("bootstrap", number)
        truth = models[rng.choice(len(models), p=weights)][0].solution
        try:
            # Overdispersed data tell as much as a study of fewer animals.
            again = refit(fitted, simulate_study(truth, rng, 1 / c_hat), int(rng.integers(1 << 30)))
            fits, shares = zip(*again.supported(), strict=True)
            return Average([FittedModel(fit, levels, centre).estimates() for fit in fits], shares)
        except InputError:
            return None

    found = parallel_map(replicate, range(count), workers=basis.options.workers, label="Bootstrap")
    members = [member for member in found if member is not None]
    if len(members) < count / 2:
        raise CannotProject(
            f"Only {len(members):,} of {count:,} simulated studies gave every rate that a "
            "projection needs. Use simpler models, or the normal draws."
        )
    notes: list[str] = [
        f"The draws come from {len(members):,} simulated studies, to each of which every model was "
        "fitted and weighted afresh."
    ]
    if failed := count - len(members):
        notes.append(
            Caution(
                f"{failed:,} of {count:,} simulated studies gave no projection, and are left out."
            )
        )
    if any(FittedModel(fit, levels, None).at_boundary for fit, _ in models):
        notes.append(
            Caution(
                "Some rates are estimated at 0 or 1, where no simulated study can vary them. The "
                "bootstrap's intervals are then too narrow: prefer the normal draws."
            )
        )
    draws = Mixture(members, np.arange(len(members)))
    return replace(
        basis, draws=draws, notes=(*basis.notes, *notes), lineage=(*basis.lineage, "bootstrap")
    )
