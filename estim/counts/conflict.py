"""Whether the sources of an integrated model tell the same story."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from estim.arrays import Floats
from estim.inference.estimates import DEFAULT_SEED
from estim.recapture.estimates.cases import describe_rate

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior

LEVEL, _DRAWS = 0.01, 400
# This much precision keeps a coefficient that its data leave flat within reach.
_RIDGE = 0.1


def checks(posterior: "IntegratedPosterior") -> pd.DataFrame:
    """A rate's `p` is that of its integrated mean under what its own data say alone. The counts'
    are posterior predictive, from the errors of the filter's forecasts for one year ahead."""
    joint, rows = posterior.joint, list[dict[str, Any]]()
    alone = np.array([joint.likelihood.rates(point).mean(axis=0) for point in _alone(posterior)])
    for rate, draws in zip(
        posterior.rates.to_dict("records"), (alone @ joint.reporting).T, strict=True
    ):
        if (se := draws.std()) > 1e-9:
            p = 2 * ndtr(-abs(rate["estimate"] - draws.mean()) / se)
            name = (
                describe_rate(rate)
                if rate["rate"] != "births"
                else f"daughters of stage {rate['state']}"
            )
            rows.append(
                {
                    "check": name,
                    "alone": draws.mean(),
                    "alone_se": se,
                    "integrated": rate["estimate"],
                    "p": p,
                }
            )
    # The first count only sets the size of the population.
    errors = posterior.errors[:, 1:][:, np.isfinite(joint.likelihood.counts[1:])]
    above = ndtr(-errors.sum(axis=1) / np.sqrt(errors.shape[1])).mean()
    rows.append({"check": "drift of the counts", "p": 2 * min(above, 1 - above)})
    scatter = chdtrc(errors.shape[1], (errors**2).sum(axis=1)).mean()
    rows.append({"check": "scatter of the counts", "p": scatter})
    return pd.DataFrame(rows, columns=["check", "alone", "alone_se", "integrated", "p"])


def _alone(posterior: "IntegratedPosterior") -> Floats:
    """Points from the normal approximation to each source without the counts, with the SDs between
    years held at their posterior medians."""
    joint, rng = posterior.joint, np.random.default_rng(DEFAULT_SEED)
    points = np.tile(np.median(posterior.points, axis=0), (_DRAWS, 1))
    model, c_hat = joint.years.model, joint.fit.c_hat
    precision = np.zeros(model.size)
    for name, design in joint.years.random.items():
        sds = np.median(posterior.flat(f"{name}_year_sd"), axis=0)
        precision[model.parts[name]][design.fixed.size :] = np.tile(
            c_hat / sds**2, len(design.times)
        )
    penalised = model.penalised(precision)
    mode = penalised.descend(points[0, : model.size])[1]
    information = penalised.hessian(mode) / (2 * c_hat) + np.diag(_RIDGE * model.column_scale**2)
    points[:, : model.size] = _normal(mode, information, rng)
    if fit := joint.birth_fit:
        laplace, sds = fit.likelihood.laplace, np.median(posterior.flat("births_year_sd"), axis=0)
        mean, scales, information = laplace.normal(laplace.joint_mode(fit.mode.point, sds**2))
        points[:, joint.parts["births"]] = mean + scales * _normal(0 * mean, information, rng)
    for number, single in enumerate(joint.singles, joint.parts["singles"].start):
        if single.typed:
            points[:, number] = single.typed.value.draws(_DRAWS, rng)
    return points


def _normal(mean: Floats, information: Floats, rng: np.random.Generator) -> Floats:
    roots, vectors = np.linalg.eigh(information)
    return (
        mean + rng.standard_normal((_DRAWS, len(mean))) / np.sqrt(roots.clip(min=1e-6)) @ vectors.T
    )
