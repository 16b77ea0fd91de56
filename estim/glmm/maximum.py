"""The variances of years that maximise a marginal likelihood, with their errors and limits.

There are two searches over the one approximation of `laplace`, whose symbols are used here.

`search_jointly` moves β and all the variances at once, along the exact gradient. It suits a
likelihood that is dear to evaluate, or has boundaries and ridges.

`search_in_turn` takes one SD at a time, with β at the joint mode, and so needs no third
derivatives. It suits a generalised linear model, whose joint mode is cheap and unique.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import block_diag

from estim.arrays import Floats
from estim.glmm.laplace import Laplace, Mode, marginal_information
from estim.inference.estimates import Z95, Quantity

# With an SD of 10 on the logit scale, every year's rate is at 0 or 1.
_LARGEST_VARIANCE = 100.0
# The step of the finite differences for the Hessian, in standard errors.
_HESSIAN_STEP = 1e-3
# Below this eigenvalue of I + V A, the effects' distribution is too far from a normal one.
_LEAST_EIGENVALUE = 0.2
# The search in turn: its largest SD, its tolerance for an SD, and its most rounds over the series.
_LARGEST_SD, _SD_TOLERANCE, _MOST_ROUNDS = 5.0, 1e-4, 10


class BreakdownError(Exception):
    """The search is heading for a singular I + V A, where Laplace's deviance falls without limit.
    That can happen with a large variance and a rate near 0 or 1. Its argument is the last mode."""


class Maximum(NamedTuple):
    """What is known at the maximum of a marginal likelihood. Variances are over ĉ.

    Attributes
    ----------
    variances, errors
        By series: the variance and its standard error.
    root
        Of shape (coefficients, any). The covariance of β and û is ĉ times `root @ root.T`.
    precision
        By coefficient, the penalty that stands for the years in the profile of a rate.
    shortfall
        Twice the gain in deviance that a Newton step promises. It is infinite at a saddle.
    """

    variances: Floats
    errors: Floats
    root: Floats
    precision: Floats
    shortfall: float


def search_jointly(laplace: Laplace, start: Mode, held: int | None = None) -> Mode:
    """The best mode, by L-BFGS-B over β and the variances of all series but the one `held`.

    The search is on scales with even curvature. β is whitened by its Hessian, and a variance v is
    searched as log(1 + v / s), for the sampling variance s of one year.
    """
    fixed = laplace.process.fixed
    size, scale = len(fixed), laplace.likelihood.column_scale[fixed]
    curvatures, vectors = np.linalg.eigh(laplace.fixed_hessian(start) / np.outer(scale, scale))
    whitening = vectors / np.sqrt(np.maximum(np.abs(curvatures), 0.1)) / scale[:, None]
    sampling = sampling_variances(laplace, start)
    stretch = np.sqrt(np.bincount(laplace.process.series))
    origin = np.append(np.zeros(size), stretch * np.log1p(start.variances / sampling))
    bounds = [(-np.inf, np.inf)] * size
    bounds += [(0, most) for most in stretch * np.log1p(_LARGEST_VARIANCE / sampling)]
    # A fit must take any boundary all the way, whereas a profile needs only the deviance.
    options = {"ftol": 1e-11, "gtol": 1e-6}
    if held is not None:
        bounds[size + held] = (origin[size + held], origin[size + held])
        options = {"ftol": 1e-6, "gtol": 1e-2}
    best = start

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal best
        here = start
        if not np.array_equal(position, origin):
            point = best.point.copy()
            point[fixed] = start.point[fixed] + whitening @ position[:size]
            here = laplace.mode(point, sampling * np.expm1(position[size:] / stretch))
        if here.deviance < best.deviance:
            best = here
        if best.eigenvalues.min() < _LEAST_EIGENVALUE:
            raise BreakdownError(best)
        by_fixed, by_variance = np.split(laplace.gradient(here), [size])
        by_variance = by_variance * (here.variances + sampling) / stretch
        return here.deviance - start.deviance, np.append(by_fixed @ whitening, by_variance)

    scipy.optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best


def assess_maximum(laplace: Laplace, best: Mode, fixed_root: Floats) -> Maximum:
    """The errors at the end of `search_jointly`. The columns of `fixed_root` are the directions of
    β that have curvature, each about one standard error long.

    The covariance of β and û is that of u given β and V, plus what the errors of β and V pass on to
    the mode by the delta method (Kass and Steffey 1989).
    """
    process, size = laplace.process, len(laplace.process.fixed)
    expected = _expected_errors(laplace, best)
    # Along these directions the information is close to the identity.
    directions = block_diag(fixed_root, np.diag(expected))
    nearby = []
    for step in _HESSIAN_STEP * directions.T:
        start = best.point + process.point(step[:size])
        nearby.append(laplace.mode(start, best.variances + step[size:]))
    gradient = laplace.gradient(best)
    changes = np.array([laplace.gradient(near) - gradient for near in nearby]) @ directions
    information = (changes + changes.T) / (4 * _HESSIAN_STEP)
    slopes = gradient @ directions
    # A variance at 0 is at no peak, so it keeps its expected error.
    at_zero = fixed_root.shape[1] + np.flatnonzero(best.variances == 0)
    information[at_zero] = information[:, at_zero] = 0
    information[at_zero, at_zero] = laplace.c_hat
    slopes[at_zero] = np.minimum(slopes[at_zero], 0)
    curvatures, vectors = np.linalg.eigh(information)
    root = vectors / np.sqrt(np.maximum(curvatures, 0.01))

    # A variance counts as at least its error, so that no interval takes 0 to be certain.
    cautious = np.maximum(best.variances, expected)
    of_effects = np.zeros((process.size, len(process.effects)))
    of_effects[process.effects] = laplace.conditional(best.information, cautious)[1]
    shifts = np.array([near.point - best.point for near in nearby]).T / _HESSIAN_STEP
    return Maximum(
        variances=best.variances,
        errors=np.linalg.norm(directions[size:] @ root * math.sqrt(laplace.c_hat), axis=1),
        root=np.hstack([shifts @ root, of_effects]),
        precision=process.precision(cautious),
        shortfall=np.sum((slopes @ root) ** 2) if curvatures.min() > -0.01 else math.inf,
    )


def profile_jointly(laplace: Laplace, best: Mode, series: int) -> tuple[float, float]:
    """The 95% profile-likelihood limits of one series' SD, with β and the other variances at their
    best. The upper limit is NaN if the data set none."""
    sd, largest = math.sqrt(best.variances[series]), math.sqrt(_LARGEST_VARIANCE)
    profile = {sd: best}

    def excess(trial: float) -> float:
        """How far the signed root of the rise in deviance lies beyond its limit."""
        if trial not in profile:
            nearest = profile[min(profile, key=lambda known: abs(known - trial))]
            variances = nearest.variances.copy()
            variances[series] = trial**2
            profile[trial] = search_jointly(laplace, laplace.mode(nearest.point, variances), series)
        return math.sqrt(max(profile[trial].deviance - best.deviance, 0) / laplace.c_hat) - Z95

    low, high = 0.0, math.nan
    inside, outside = sd, min(sd + math.sqrt(_expected_errors(laplace, best)[series]), largest)
    with suppress(BreakdownError):
        if excess(0) > 0:
            low = scipy.optimize.brentq(excess, 0, sd, rtol=1e-3)
        while excess(outside) < 0 and outside < largest:
            inside, outside = outside, min(1.6 * outside, largest)
        if excess(outside) > 0:
            high = scipy.optimize.brentq(excess, inside, outside, rtol=1e-3)
    return low * math.sqrt(laplace.c_hat), high * math.sqrt(laplace.c_hat)


def sampling_variances(laplace: Laplace, mode: Mode) -> Floats:
    """For each series, roughly the sampling variance of one year's effect, up to 1."""
    series = laplace.process.series
    mean_information = np.bincount(series, np.diag(mode.information)) / np.bincount(series)
    return 1 / np.maximum(mean_information, 1)


def _expected_errors(laplace: Laplace, mode: Mode) -> Floats:
    """Each variance's standard error from its expected information, tr[(A⁻¹ + V)⁻²] / 2."""
    series = laplace.process.series
    squares = (marginal_information(mode) ** 2 * (series[:, None] == series)).sum(axis=1)
    return np.maximum(np.bincount(series, squares) / 2, _LARGEST_VARIANCE**-2) ** -0.5


def search_in_turn(laplace: Laplace, start: Floats) -> Mode:
    """The best joint mode, by Brent's (1973) method for one SD at a time. The series share only β,
    so a few rounds are enough."""
    count = laplace.process.series_count
    mode = laplace.joint_mode(start, np.zeros(count))
    for _ in range(_MOST_ROUNDS):
        before = mode.deviance
        for series in range(count):
            mode = _best_sd(laplace, mode, series)
        if count == 1 or before - mode.deviance < 1e-4:
            break
    return mode


def _best_sd(laplace: Laplace, start: Mode, series: int) -> Mode:
    modes = [laplace.with_sd(start, series, 0.0)]

    def deviance(sd: float) -> float:
        modes.append(laplace.with_sd(modes[-1], series, sd))
        return modes[-1].deviance

    scipy.optimize.minimize_scalar(
        deviance, bounds=(0, _LARGEST_SD), method="bounded", options={"xatol": _SD_TOLERANCE}
    )
    at_zero, best = modes[0], min(modes, key=lambda mode: mode.deviance)
    return best if best.deviance < at_zero.deviance - 1e-6 else at_zero


def with_best_coefficients(laplace: Laplace, joint: Mode) -> Mode:
    """The mode at the best β for the variances of a `joint` one, which ignores how β changes the
    log-determinant. The search is in units of β's standard errors."""
    process = laplace.process
    covariance = laplace.normal(joint).covariance[np.ix_(process.fixed, process.fixed)]
    root = np.linalg.cholesky(covariance)

    def moved(errors: Floats) -> Mode:
        return laplace.mode(joint.point + process.point(root @ errors), joint.variances)

    options = {"eps": 1e-3, "gtol": 1e-2}
    best = scipy.optimize.minimize(
        lambda errors: moved(errors).deviance, np.zeros(len(root)), options=options
    )
    return moved(best.x)


def profile_in_turn(laplace: Laplace, best: Mode, series: int) -> Quantity:
    """One series' SD, with the error and the 95% limits of its profile likelihood. β follows the
    joint mode, and the other SDs are held."""
    least = laplace.joint_mode(best.point, best.variances).deviance
    estimate = math.sqrt(best.variances[series])

    def rise(sd: float) -> float:
        return laplace.with_sd(best, series, sd).deviance - least

    def excess(sd: float) -> float:
        return rise(sd) - Z95**2

    se, low, high = math.nan, 0.0, math.nan
    if excess(0) > 0:
        low = scipy.optimize.brentq(excess, 0, estimate, xtol=_SD_TOLERANCE)
    if excess(_LARGEST_SD) > 0:
        high = scipy.optimize.brentq(excess, estimate, _LARGEST_SD, xtol=_SD_TOLERANCE)
    step = 0.05 * estimate
    second_difference = rise(estimate + step) + rise(estimate - step)
    if step and second_difference > 0:
        se = step * math.sqrt(2 / second_difference)
    return Quantity(estimate, se, low, high)
