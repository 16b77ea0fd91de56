"""The optimum of a model whose formulas have random terms, by the Laplace engine of `glmm`."""

from collections.abc import Sequence

import numpy as np

from estim.arrays import Floats
from estim.glmm.laplace import Laplace, Mode
from estim.glmm.maximum import (
    BreakdownError,
    Maximum,
    assess_maximum,
    profile_jointly,
    sampling_variances,
    search_jointly,
)
from estim.glmm.years import YearProcess
from estim.recapture.fitting.estimability import Estimability, assess
from estim.recapture.fitting.optimise import AGREEMENT, Optimum, release
from estim.recapture.likelihood import Model
from estim.recapture.model.design import MixedDesign, without_effects


def year_process(model: Model, designs: Sequence[MixedDesign] | None = None) -> YearProcess:
    """The year effects that some of a model's `designs` add, by default all that have any. The
    series are numbered design by design."""
    rows, series_count = [], 0
    for design in model.random if designs is None else designs:
        first = model.part(design).start + design.fixed.size
        for offset, (year, series) in enumerate(np.ndindex(len(design.times), len(design.series))):
            rows.append((first + offset, series_count + series, year))
        series_count += len(design.series)
    return YearProcess(model.size, *np.array(rows, dtype=np.int64).reshape(-1, 3).T)


def fit_random_terms(model: Model, without_years: Optimum) -> Optimum:
    """The optimum, starting from that of the same model with every variance at 0."""
    laplace, ends = Laplace(model, year_process(model)), without_years.start_deviances
    point = laplace.process.point(without_years.coefficients)
    constant = laplace.mode(point, np.zeros(laplace.process.series_count))
    start = laplace.mode(release(model, point, 5.0), sampling_variances(laplace, constant))
    optimum = _search(model, laplace, start, ends)
    if optimum.converged and optimum.deviance < constant.deviance - 1e-6:
        return optimum
    return _search(model, laplace, constant, ends)


def refit_overdispersed(model: Model, optimum: Optimum, c_hat: float) -> Optimum:
    """The optimum under this ĉ, starting from that without overdispersion."""
    assert optimum.years
    laplace = Laplace(model, year_process(model), c_hat)
    start = laplace.mode(optimum.coefficients, optimum.years.variances / c_hat)
    return _search(model, laplace, start, optimum.start_deviances)


def optimum_at(model: Model, point: Floats, variances: Floats, ends: tuple[float, ...]) -> Optimum:
    """The optimum that an earlier search found, whose starts had these `ends`."""
    laplace = Laplace(model, year_process(model))
    return _assessed(model, laplace, laplace.mode(point, variances), ends)


def sds_with_limits(model: Model, point: Floats, years: Maximum, c_hat: float) -> Floats:
    """A row for each series: its SD, the SD's error by the delta method, and its profile limits."""
    laplace = Laplace(model, year_process(model), c_hat)
    best, sds = laplace.mode(point, years.variances), np.sqrt(c_hat * years.variances)
    errors = c_hat * years.errors / (2 * np.where(sds > 0, sds, np.nan))
    limits = [profile_jointly(laplace, best, series) for series in range(len(sds))]
    return np.column_stack([sds, errors, limits])


def _search(model: Model, laplace: Laplace, start: Mode, ends: tuple[float, ...]) -> Optimum:
    try:
        return _assessed(model, laplace, search_jointly(laplace, start), ends)
    except BreakdownError as breakdown:
        (last,) = breakdown.args
        return Optimum(last.point, last.deviance, ends)


def _assessed(model: Model, laplace: Laplace, best: Mode, ends: tuple[float, ...]) -> Optimum:
    """Check that `best` is an optimum, and find what the data identify there."""
    fixed_model, fixed = Model(map(without_effects, model.designs.values())), laplace.process.fixed
    of_fixed = assess(fixed_model, best.point[fixed], laplace.fixed_hessian(best))
    maximum = assess_maximum(laplace, best, of_fixed.root)
    if not maximum.shortfall < AGREEMENT:
        return Optimum(best.point, best.deviance, ends)
    embedding = np.eye(model.size)[:, fixed]
    estimability = Estimability(
        parameters=of_fixed.parameters + len(best.variances),
        interior=embedding @ of_fixed.interior,
        unidentified=embedding @ of_fixed.unidentified,
        flat=embedding @ of_fixed.flat,
        root=maximum.root,
    )
    return Optimum(best.point, best.deviance, ends, estimability, maximum)
