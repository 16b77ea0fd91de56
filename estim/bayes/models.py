"""The PyMC models: priors on a fitter's parameters, and that fitter's own likelihood."""

import re
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy.linalg import block_diag

from estim.arrays import Floats
from estim.bayes.births import BirthDeviance
from estim.bayes.priors import Prior, Rows, SampledModel
from estim.bayes.whitening import YearCurvature
from estim.bayes.years import Cells, PymcYears, independent_years, logits_of_levels, year_sds
from estim.births.fit import BirthFit
from estim.data.troop_sizes import TroopSizes
from estim.glmm.laplace import Laplace
from estim.inference.estimates import value_and_gradient
from estim.messages import plain_number
from estim.rainfall.likelihood import ArmaLikelihood
from estim.recapture.compiled.likelihood import Layout, deviances
from estim.recapture.fitting.mixed import year_process
from estim.recapture.fitting.optimise import class_means
from estim.troops.fits import Law, NegativeBinomial, Poisson

_BIRTHS_SD, _ORDER_STEEPNESS = 3.0, 10.0
Deviance = Callable[[Floats], tuple[float, Floats]]


class LogLikelihood(Op):
    """A PyTensor operation on a `deviance` that gives −2 log L and its gradient, over `c_hat`.

    The deviance is taken at `to_point` times the sampler's values. That product is made here since
    PyTensor, unless it finds a BLAS to link to, spends longer on it than the likelihood takes.
    """

    def __init__(
        self, deviance: Deviance, c_hat: float = 1, to_point: Floats | None = None
    ) -> None:
        self._deviance, self._factor, self._to_point = deviance, -0.5 / c_hat, to_point

    def make_node(self, point: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(point)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        if self._to_point is None:
            value, gradient = self._deviance(inputs[0])
        else:
            value, gradient = self._deviance(self._to_point @ inputs[0])
            gradient = gradient @ self._to_point
        outputs[0][0], outputs[1][0] = np.asarray(self._factor * value), self._factor * gradient

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        return [slopes[0] * outputs[1]]

    L_op = pullback  # its name in PyTensor 2


def multistate_model(years: SampledModel, priors: Rows) -> pm.Model:
    with pm.Model() as model:
        process = None
        if count := years.series_in_process:
            process = PymcYears(model, years.intervals[0], share=count > 1)
        add_histories(model, years, priors, process)
    return model


def add_histories(
    model: pm.Model, years: SampledModel, priors: Rows, process: PymcYears | None
) -> tuple[Any, Floats]:
    """Any random years of the vital rates follow the `process`. Returns the sampled values, and the
    matrix that turns them into the coefficients."""
    values, maps = [], []
    for name, design in years.designs.items():
        if design.size:
            variables, to_coefficients = _rate(model, Prior(design, priors), years, process)
            values += variables
            maps += [to_coefficients, np.eye(years.model.designs[name].size - design.size)]
    point, to_point = pt.concatenate(values), block_diag(*maps)
    deviance = partial(_deviance_of_histories, years.model.layout, years.model.counts)
    likelihood = LogLikelihood(deviance, years.fit.c_hat, to_point)
    pm.Potential("log_likelihood", likelihood(point)[0])
    if "class" in years.model.hidden:
        contrasts = (_class_contrasts(years) @ to_point * point).sum(axis=1)
        pm.Potential("class_order", -pt.softplus(-_ORDER_STEEPNESS * contrasts).sum())
    return point, to_point


def _class_contrasts(years: SampledModel) -> Floats:
    """For each pair of classes, a contrast that is positive while they differ as in the fit, and
    changes its sign if their labels are swapped.

    The posterior is weighted by a logistic function of each. With two classes the weights of the
    two labellings sum to 1, so nothing that is independent of the labels changes.
    """
    fitted = np.array([means @ years.fit.estimates for means in class_means(years.fit.model)])
    means, rows = np.array(class_means(years.model)), []
    for one, other in combinations(range(fitted.shape[1]), 2):
        direction = np.tanh(fitted[:, other] - fitted[:, one])
        direction /= max(float(np.linalg.norm(direction)), 1e-9)
        rows.append(direction @ (means[:, other] - means[:, one]))
    return np.array(rows)


def _deviance_of_histories(layout: Layout, counts: Floats, point: Floats) -> tuple[float, Floats]:
    """That of a model, from only the arrays that the process of a chain needs."""
    result = deviances(layout, point[None], counts, np.zeros(0))[0]
    return result[0], result[1 : 1 + len(point)]


def _rate(
    model: pm.Model, prior: Prior, years: SampledModel, process: PymcYears | None
) -> tuple[list[Any], Floats]:
    """Vectors of one rate's logits and effects, and then of any year effects; and the matrix that
    turns the logits and effects, end to end, into its coefficients."""
    design, rate = prior.design, prior.design.rate.name
    effects = _year_effects(model, prior, years, process) if rate in years.random else None

    def dimension(name: str, labels: Any) -> str:
        model.add_coord(f"{rate}_{name}", labels)
        return f"{rate}_{name}"

    values, columns = [], []
    if alone := [shares for shares in prior.shares if len(shares.levels) == 1]:
        levels = [shares.levels[0] for shares in alone]
        dims = dimension("of", [prior.levels[level] for level in levels])
        weights = np.transpose([shares.weights for shares in alone])
        if effects is not None and design.rate.projected:
            shifts = _shifts_of_levels(prior, levels, years.random[rate].loadings, effects)
            values.append(logits_of_levels(rate, weights, shifts, dims))
        else:
            chances = pm.Beta(f"{rate}_level", *weights, dims=dims)
            values.append(pt.log(chances) - pt.log1p(-chances))
        columns.append(prior.to_levels[:, levels])
    for state, joint, weights in prior.shares:
        if len(joint) > 1:
            # PyMC and NetCDF give these signs a meaning in the name of a variable.
            state = re.sub(r"[/:\x00-\x1f]", lambda sign: f"%{ord(sign[0]):02X}", str(state))
            dims = dimension(f"from_{state}", [*(prior.levels[n] for n in joint), "reference"])
            logs = pt.log(pm.Dirichlet(f"{rate}_level_{state}", weights, dims=dims))
            values.append(logs[:-1] - logs[-1])
            columns.append(prior.to_levels[:, joint])
    if prior.effects:
        dims, start = dimension("direction", prior.effects), None
        if "class" in design.contexts.hidden:
            # A chain that starts with the classes swapped stays so, and PyMC moves each start by up
            # to 1. So start well to the side on which the fit is.
            fitted = years.fit.estimates_of(design)[: design.size]
            at_fit = np.linalg.lstsq(np.hstack([*columns, prior.to_effects]), fitted)[0]
            start = 2 * np.tanh(3 * at_fit[-len(prior.effects) :])
        values.append(pm.Normal(f"{rate}_effect", 0, prior.effect_sd, dims=dims, initval=start))
        columns.append(prior.to_effects)
    to_coefficients = np.hstack(columns)
    coefficients = pt.dot(design.basis.to_user @ to_coefficients, pt.concatenate(values))
    pm.Deterministic(
        f"{rate}_coefficient", coefficients, dims=dimension("term", design.basis.columns)
    )
    if effects is not None:
        values.append(effects.ravel())
    return values, to_coefficients


def _year_effects(
    model: pm.Model, prior: Prior, years: SampledModel, process: PymcYears | None
) -> Any:
    """Those of one rate, shaped (year, series)."""
    design, rate = years.random[prior.design.rate.name], prior.design.rate.name
    dims = (f"{rate}_year", f"{rate}_series")
    model.add_coord(dims[0], [plain_number(time) for time in design.times])
    model.add_coord(dims[1], design.series)
    sds = year_sds(rate, prior.year_sd)
    if process and design.rate.projected:
        cells = Cells.of_every(years.intervals[0], len(design.series))
        laplace = Laplace(years.model, year_process(years.model), years.fit.c_hat)
        mine = year_process(years.model, [design]).effects
        evidence = YearCurvature.of(laplace, years.start()).on(
            mine[:, None] == laplace.process.effects
        )
        effects = process.add(rate, sds, cells, evidence).reshape((-1, len(design.series)))
    else:
        effects = independent_years(rate, sds, dims)
    return pm.Deterministic(f"{rate}_year_effect", effects, dims=dims)


def _shifts_of_levels(prior: Prior, levels: list[int], loadings: Floats, effects: Any) -> Any:
    """How far the mean of the study's year `effects` moves the logits of some levels."""
    design = prior.design
    by_row = np.tile(loadings.T, (len(design.contexts.frame), 1))[design.informed]
    columns = design.link.matrix[design.informed] @ prior.to_levels[:, levels]
    return (np.linalg.lstsq(columns, by_row)[0] * effects.mean(axis=0)).sum(axis=1)


def births_model(fit: BirthFit) -> pm.Model:
    with pm.Model() as model:
        process = None
        if fit.birth_design.formula.random:
            process = PymcYears(model, birth_cells(fit).year, share=False)
        add_births(model, fit, process)
    return model


def birth_cells(fit: BirthFit, delay: int = 0) -> Cells:
    """Each effect on births, in the year of a step that starts `delay` years before them."""
    years, process = np.unique(fit.birth_design.covariates.births.years), fit.likelihood.process
    return Cells(years[process.year].astype(np.int64) - delay, process.series)


def add_births(model: pm.Model, fit: BirthFit, process: PymcYears | None, delay: int = 0) -> Any:
    """The coefficients are sampled on the design's orthogonal columns, so their priors do not
    depend on any covariate's units. Returns them, and then the year effects of any `process`."""
    design, likelihood, cells = fit.birth_design, fit.likelihood, birth_cells(fit, delay)
    model.add_coords({"births_term": design.basis.columns, "births_series": design.series})
    effects, log_dispersion = pt.zeros(len(cells.year)), pt.zeros(1)
    if process:
        evidence = YearCurvature.of(likelihood.laplace, fit.mode.point)
        sds = year_sds("births", likelihood.process.priors[0])
        effects = pm.Deterministic(
            "births_year_effect", process.add("births", sds, cells, evidence)
        )
        # Data pin down each coefficient plus its share of the effects far better than either.
        shifts = (evidence.absorbed * effects).sum(axis=1)
        in_study = pm.Normal("births_direction_in_study", shifts, _BIRTHS_SD, shape=likelihood.size)
        directions = pm.Deterministic("births_direction", in_study - shifts)
    else:
        directions = pm.Normal("births_direction", 0, _BIRTHS_SD, shape=likelihood.size)
    coefficients = (design.basis.to_user * directions).sum(axis=1)
    pm.Deterministic("births_coefficient", coefficients, dims="births_term")
    if likelihood.distribution.has_dispersion:
        log_dispersion = pt.log(pm.HalfNormal("dispersion", 1))[None]
    point = pt.concatenate([directions, effects, log_dispersion])
    pm.Potential("log_likelihood_of_births", LogLikelihood(BirthDeviance(likelihood))(point)[0])
    return point[:-1]


def rainfall_model(likelihood: ArmaLikelihood) -> pm.Model:
    """Uniform partial autocorrelations keep the model stationary and invertible. The variance, with
    its prior 1/σ², is integrated out, which leaves the concentrated likelihood."""
    lags = [f"ar {n + 1}" for n in range(likelihood.p)]
    lags += [f"ma {n + 1}" for n in range(likelihood.q)]
    with pm.Model(coords={"lag": lags} if lags else {}) as model:
        parts = [pm.Normal("standard_mean", 0, 3)[None]] if likelihood.means else []
        if lags:
            partials = pm.Uniform("partial_autocorrelation", -1, 1, dims="lag")
            parts.append(partials / pt.sqrt(1 - partials**2))
        _observe(likelihood.deviance, pm.Deterministic("position", pt.concatenate(parts)))
    return model


def troop_model(troops: TroopSizes, distribution: str) -> pm.Model:
    """The mean is that before truncation."""
    with pm.Model() as model:
        parts = [pm.LogNormal("m", 2, 2)]
        if distribution != "poisson":
            parts.append(pm.LogNormal("r", 1, 1.5))
            pm.Deterministic("p", parts[1] / (parts[0] + parts[1]))
        _observe(partial(_troop_deviance, troops), pt.log(pt.stack(parts)))
    return model


def _troop_deviance(troops: TroopSizes, logs: Floats) -> float:
    mean, *r = np.exp(logs.clip(-30, 30))
    law: Law = Poisson(troops.minimum, mean, maximum=troops.maximum)
    if r:
        law = NegativeBinomial(troops.minimum, r[0], mean / r[0], maximum=troops.maximum)
    return float(-2 * troops.frequencies @ law.log_probability(troops.sizes))


def _observe(deviance: Callable[[Floats], float], point: Any) -> None:
    pm.Potential("log_likelihood", LogLikelihood(partial(value_and_gradient, deviance))(point)[0])
