"""Finding the best optimum of a multistate likelihood, which can have several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from estim.arrays import Floats
from estim.recapture.design import Design
from estim.recapture.model import Model

Objective = Callable[[Floats], tuple[float, Floats]]

# Two optima closer than this in deviance count as the same one.
AGREEMENT = 0.01
_RANDOM_STARTS = 3
# Further starts times coefficients: small models are cheap enough to search harder.
_EFFORT = 400


@dataclass(frozen=True, eq=False)
class Optimum:
    coefficients: Floats
    deviance: float
    hessian: Floats
    converged: bool
    starts: int
    starts_agreeing: int


def descend(objective: Objective, start: Floats, tolerance: float = 1e-7) -> tuple[float, Floats]:
    """Run L-BFGS until a step gains less than `tolerance`."""
    # SciPy's stopping rule is relative to the objective, so the tolerance is scaled to match.
    relative = tolerance / max(abs(objective(start)[0]), 1.0)
    options = {"ftol": relative, "gtol": 1e-6, "maxiter": 3000, "maxcor": 20, "maxls": 40}
    result = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return float(result.fun), result.x


def find_optimum(model: Model, rng: np.random.Generator, neighbours: Sequence[Floats]) -> Optimum:
    """Search from even odds, from the best of `neighbours` and from random starts.

    `neighbours` are fits of other models carried over to this one. Since the search starts from
    the best of them, this model cannot fit worse than one of them that is nested in it.
    """
    if not model.size:
        return Optimum(np.zeros(0), model(np.zeros(0))[0], np.zeros((0, 0)), True, 1, 1)
    starts = [np.zeros(model.size)]
    if neighbours:
        starts.append(min(neighbours, key=lambda start: model(start)[0]))
    starts += [random_start(model, rng, 1.0) for _ in range(_RANDOM_STARTS)]
    found = [_search(model, start) for start in starts]
    value, coefficients = min(found, key=_rank)
    # Disagreement and boundaries are the signs of sparse data, where further peaks lie far out.
    if max(map(_rank, found)) - value > AGREEMENT or _far_out(model, coefficients):
        more = min(max(_EFFORT // model.size, 4), 20)
        found += [_search(model, random_start(model, rng, 2.0)) for _ in range(more)]
        value, coefficients = min(found, key=_rank)
    agreeing = sum(other - value <= AGREEMENT for other, _ in found)
    value, coefficients, hessian, converged = _polish(model, coefficients)
    return Optimum(coefficients, value, hessian, converged, len(found), agreeing)


def random_start(model: Model, rng: np.random.Generator, spread: float) -> Floats:
    """Coefficients whose logits scatter around 0 with about this standard deviation."""
    return np.concatenate(
        [
            rng.standard_normal(design.size)
            * spread
            * np.sqrt(design.informed.sum() / max(design.size, 1))
            for design in model.designs
        ]
    )


def carry_over(coefficients: Floats, source: Model, target: Model) -> Floats:
    """The coefficients of `target` whose logits come closest to those of a fit of `source`."""
    parts = []
    for old, new, flat in zip(
        source.designs, target.designs, source.logits(coefficients), strict=True
    ):
        logits = flat.reshape(len(old.contexts), -1)
        history, interval = new.examples
        parts.append(_closest(new, logits[old.context[old.profile[history], interval]].ravel()))
    return np.concatenate(parts)


def release(model: Model, coefficients: Floats, limit: float) -> Floats:
    """A start with every logit drawn back to ±limit.

    Far out on the logit scale the gradient vanishes whether or not the boundary is the optimum.
    """
    logits = zip(model.designs, model.logits(coefficients), strict=True)
    return np.concatenate([_closest(d, values.clip(-limit, limit)) for d, values in logits])


def _far_out(model: Model, coefficients: Floats) -> bool:
    return any(np.abs(values).max() > 5 for values in model.logits(coefficients))


def _rank(found: tuple[float, Floats]) -> float:
    return np.inf if np.isnan(found[0]) else found[0]


def _closest(design: Design, logits: Floats) -> Floats:
    # The columns are orthonormal over the informed rows, so this is least squares.
    return (logits * design.informed) @ design.link.matrix


def _search(model: Model, start: Floats) -> tuple[float, Floats]:
    """Descend, then release any rate that has stuck near 0 or 1 and descend again."""
    value, coefficients = descend(model, start)
    for _ in range(3):
        if not _far_out(model, coefficients):
            break
        again, moved = descend(model, release(model, coefficients, 3.0))
        gain = value - again
        if gain > 0:
            value, coefficients = again, moved
        if not gain > AGREEMENT:
            break
    return value, coefficients


def _polish(model: Model, coefficients: Floats) -> tuple[float, Floats, Floats, bool]:
    """Newton steps, which finish a descent and push true boundaries all the way to 0 or 1."""
    value, gradient = model(coefficients)
    noise = 1e-9 + 1e-14 * abs(value)
    gain = expected = np.inf
    for _ in range(60):
        hessian = model.hessian(coefficients)
        if not np.isfinite(hessian).all():
            return value, coefficients, hessian, False
        roots, vectors = np.linalg.eigh(hessian)
        reach = model.reach(vectors)
        slopes = gradient @ vectors
        # Going downhill by |root| also leaves a saddle. No direction may move a logit by over 2.
        lengths = slopes / np.maximum(np.abs(roots), 1e-9 * reach**2)
        lengths = np.clip(lengths, -2 / reach, 2 / reach)
        expected = lengths @ slopes
        if min(gain, expected) < noise:
            break
        before, origin = value, coefficients
        for size in (1.0, 0.3, 0.1, 0.01, 1e-3):
            trial = origin - size * (vectors @ lengths)
            if (result := model(trial))[0] < value:
                (value, gradient), coefficients = result, trial
                break
        # Along a curved ridge Newton creeps, and L-BFGS is the cheaper way to follow it.
        if before - value > 1e-4:
            coefficients = descend(model, coefficients, 1e-9)[1]
            value, gradient = model(coefficients)
        gain = before - value
    else:
        hessian = model.hessian(coefficients)
    return value, coefficients, hessian, bool(min(gain, expected) < 1e-4 and expected < AGREEMENT)
