"""The PyMC model of an integrated analysis: those of the histories and the births, and the counts'
own parameters."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag

from estim.bayes.models import LogLikelihood, add_births, add_histories, birth_cells
from estim.bayes.years import Cells, PymcYears
from estim.counts.joint import JointModel, SingleRate

# The means of two gamma priors of shape 2.
_COUNTING_CV, _IMMIGRATION_YEAR_SD = 0.15, 0.4
# The scale of the half-normal prior of immigration, and the log SD of that of unknown daughters.
_IMMIGRATION, _UNKNOWN_BIRTHS = 0.5, 1.5


def integrated_model(joint: JointModel) -> pm.Model:
    coords = {"immigration_year": joint.times[:-1], "immigration_series": ["all"]}
    with pm.Model(coords=coords) as model:
        process = _process(model, joint)
        # Births come first, since they are often known best and the others are drawn given them.
        of_births = _births(model, joint, process)
        priors = joint.options.priors
        of_histories, to_coefficients = add_histories(model, joint.years, priors, process)
        values = [of_histories, *of_births]
        values += [_single(joint, single)[None] for single in joint.singles]
        if loss := joint.mark_loss:
            draws = loss.value.draws(10_000, np.random.default_rng(0))
            if loss.has_error:
                values.append(pm.Beta("mark_loss", mu=draws.mean(), sigma=draws.std())[None])
            else:
                values.append(pt.as_tensor(draws[:1]))
        if joint.options.immigration:
            values.append(_immigration(joint, process))
        values.append(pm.Gamma("counting_cv", 2, 2 / _COUNTING_CV)[None])
        to_point = block_diag(to_coefficients, np.eye(joint.size - len(to_coefficients)))
        likelihood = LogLikelihood(joint.likelihood, to_point=to_point)
        pm.Potential("log_likelihood_of_counts", likelihood(pt.concatenate(values))[0])
    return model


def _process(model: pm.Model, joint: JointModel) -> PymcYears | None:
    """One process for all the rates that have random years, if any do. Births and immigration share
    their years only through those of the histories."""
    of_histories = joint.years.series_in_process
    if not (of_histories or joint.birth_fit or joint.options.immigration):
        return None
    years = joint.years.intervals[0]
    if joint.birth_fit:
        years = np.append(years, birth_cells(joint.birth_fit, joint.birth_delay).year)
    has_others = of_histories > 1 or bool(joint.birth_fit or joint.options.immigration)
    return PymcYears(model, years, share=of_histories > 0 and has_others)


def _births(model: pm.Model, joint: JointModel, process: PymcYears | None) -> list[Any]:
    """The values of any fitted births, and then their effects in the years that they lack."""
    if not (joint.birth_fit and process):
        return []
    values = [add_births(model, joint.birth_fit, process, joint.birth_delay)]
    if joint.new_years:
        series, years = np.transpose(joint.new_years)
        # Births of the life cycle that differ in their delay can reach a year beyond the process.
        steps = (years - joint.birth_delay).clip(*np.array(model.coords["process_year"])[[0, -1]])
        effects = process.at(model["births_process_effect"], Cells(steps, series))
        values.append(pm.Deterministic("births_new_year_effect", effects))
    return values


def _immigration(joint: JointModel, process: PymcYears | None) -> Any:
    """The immigrants for each counted animal, which are lognormal between years.

    The counts pin down their mean in the study far better than their mean in all years. So the
    first is sampled, with the prior that follows from the half-normal one of the second.
    """
    assert process is not None
    sd = pm.Gamma("immigration_year_sd", 2, 2 / _IMMIGRATION_YEAR_SD)
    effects = process.add("immigration", sd[None], Cells.of_every(joint.times[:-1]))
    factors = pt.exp(effects - sd**2 / 2)
    in_study = pm.HalfNormal("immigration_in_study", _IMMIGRATION * factors.mean())
    yearly = pm.Deterministic("immigration_mean", in_study / factors.mean()) * factors
    return pm.Deterministic("immigration_by_year", yearly, dims="immigration_year")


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
