"""The PyMC model of an integrated analysis: those of the histories and the births, and the counts'
own parameters."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag

from estim.bayes.models import LogLikelihood, add_births, add_histories
from estim.counts.joint import JointModel, SingleRate

# The means of two gamma priors of shape 2.
_COUNTING_CV, _IMMIGRATION_YEAR_SD = 0.15, 0.4
# The scale of the half-normal prior of immigration, and the log SD of that of unknown daughters.
_IMMIGRATION, _UNKNOWN_BIRTHS = 0.5, 1.5


def integrated_model(joint: JointModel) -> pm.Model:
    with pm.Model(coords={"immigration_year": joint.times[:-1]}) as model:
        of_histories, to_coefficients = add_histories(model, joint.years, joint.options.priors)
        values = [of_histories]
        if joint.birth_fit:
            values.append(add_births(model, joint.birth_fit))
        if joint.new_years:
            scores = pm.Normal("births_new_year_score", shape=len(joint.new_years))
            sds = model["births_year_sd"][[series for series, _ in joint.new_years]]
            values.append(pm.Deterministic("births_new_year_effect", scores * sds))
        values += [_single(joint, single)[None] for single in joint.singles]
        if joint.options.immigration:
            mean = pm.HalfNormal("immigration_mean", _IMMIGRATION)
            sd = pm.Gamma("immigration_year_sd", 2, 2 / _IMMIGRATION_YEAR_SD)
            scores = pm.Normal("immigration_year_score", dims="immigration_year")
            yearly = mean * pt.exp(sd * scores - sd**2 / 2)
            values.append(pm.Deterministic("immigration_by_year", yearly, dims="immigration_year"))
        values.append(pm.Gamma("counting_cv", 2, 2 / _COUNTING_CV)[None])
        to_point = block_diag(to_coefficients, np.eye(joint.size - len(to_coefficients)))
        likelihood = LogLikelihood(joint.likelihood, to_point=to_point)
        pm.Potential("log_likelihood_of_counts", likelihood(pt.concatenate(values))[0])
    return model


def _single(joint: JointModel, single: SingleRate) -> Any:
    """A typed rate's prior has its mean and error. That of an unknown rate is vague."""
    name, centre = single.name, joint.centre(single)
    if single.typed is None:
        if single.rate == "survival":
            return pm.Beta(name, 1, 1)
        return pm.LogNormal(name, np.log(max(centre, 0.01)), _UNKNOWN_BIRTHS)
    draws = single.typed.value.draws(10_000, np.random.default_rng(0))
    distribution = pm.Beta if single.rate == "survival" else pm.Gamma
    return distribution(name, mu=draws.mean(), sigma=draws.std())
