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
_MORE_STARTS_IF_SEVERAL_PEAKS = 6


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
    if np.ptp([value for value, _ in found]) > AGREEMENT:
        more = (random_start(model, rng, 1.5) for _ in range(_MORE_STARTS_IF_SEVERAL_PEAKS))
        found += [_search(model, start) for start in more]
    value, coefficients = min(found, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))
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
    for old, part, new in zip(source.designs, source.parts, target.designs, strict=True):
        logits = (old.link.matrix @ coefficients[part]).reshape(len(old.contexts), -1)
        history, interval = new.examples
        parts.append(_closest(new, logits[old.context[old.profile[history], interval]].ravel()))
    return np.concatenate(parts)


def release(model: Model, coefficients: Floats, limit: float) -> Floats:
    """A start with every logit drawn back to ±limit; the same object if none was far out.

    Far out on the logit scale the gradient vanishes whether or not the boundary is the optimum.
    """
    parts = zip(model.designs, model.parts, strict=True)
    logits = {design: design.link.matrix @ coefficients[part] for design, part in parts}
    if all(np.abs(values).max() < limit + 2 for values in logits.values()):
        return coefficients
    return np.concatenate([_closest(d, values.clip(-limit, limit)) for d, values in logits.items()])


def _closest(design: Design, logits: Floats) -> Floats:
    # The columns are orthonormal over the informed rows, so this is least squares.
    return (logits * design.informed) @ design.link.matrix


def _search(model: Model, start: Floats) -> tuple[float, Floats]:
    """Descend, then release any rate that has stuck near 0 or 1 and descend again."""
    value, coefficients = descend(model, start)
    for _ in range(3):
        if (released := release(model, coefficients, 3.0)) is coefficients:
            break
        again, moved = descend(model, released)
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
