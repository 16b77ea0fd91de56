"""Finding the best optimum of a multistate likelihood, which can have several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estim.arrays import Floats
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model

# Two optima closer than this in deviance count as the same one.
AGREEMENT = 0.01
_RANDOM_STARTS = 3
# Further starts times coefficients: small models are cheap enough to search harder.
_EFFORT = 1000
_FEW_EVENTS = 10
# The further starts come in batches, each of which builds on the best so far.
_BATCH, _SPREADS = 16, np.array([3.0, 8.0, 16.0])
# The gain in deviance at which a start is left, until the best is polished.
_ROUGH = 1e-5


@dataclass(frozen=True, eq=False)
class Search:
    """The best coefficients so far, and the deviance at which each start ended."""

    coefficients: Floats
    ends: tuple[float, ...] = ()

    @property
    def deviance(self) -> float:
        return min(self.ends, default=np.inf)

    @property
    def agreeing(self) -> int:
        return sum(end - self.deviance <= AGREEMENT for end in self.ends)


@dataclass(frozen=True, eq=False)
class Optimum:
    coefficients: Floats
    deviance: float
    hessian: Floats
    converged: bool
    search: Search


def explore(model: Model, rng: np.random.Generator, hint: Floats | None = None) -> Search:
    """Search from even odds and from random starts. A `hint`, such as the values that the data
    were simulated from, saves the random ones if it ends where even odds do."""
    even = np.zeros(model.size)
    if not model.size:
        return Search(even, (model(even)[0],))
    if hint is not None and (quick := extend(model, Search(even), [hint, even])).agreeing == 2:
        return quick
    starts = [even, *random_starts(model, rng, np.ones(_RANDOM_STARTS))]
    search = extend(model, Search(even), starts)
    # Disagreement and few events are the signs of sparse data, where further peaks lie far out.
    if search.agreeing < len(starts) or model.fewest_events(search.coefficients) < _FEW_EVENTS:
        numbers = np.arange(min(max(_EFFORT // model.size, 8), 32))
        for batch in np.array_split(numbers, -(-len(numbers) // _BATCH)):
            fresh = random_starts(model, rng, _SPREADS[batch % len(_SPREADS)])
            # Peaks often differ in a few rates only, which a wholly new start seldom gets right.
            kept = rng.random(fresh.shape) < 0.6 * (batch[:, None] % 2)
            best = release(model, search.coefficients, 6.0)
            search = extend(model, search, list(np.where(kept, best, fresh)))
    return search


def extend(model: Model, search: Search, starts: Sequence[Floats]) -> Search:
    """Add to a search the descents from some starts."""
    if not starts:
        return search
    values, points = model.descend_all(starts, _ROUGH)
    for value, coefficients in zip(values.tolist(), points, strict=True):
        if value < search.deviance - AGREEMENT:
            value, coefficients = _unstick(model, value, coefficients)
        best = coefficients if value < search.deviance else search.coefficients
        search = Search(best, (*search.ends, math.inf if math.isnan(value) else value))
    return search


def random_starts(model: Model, rng: np.random.Generator, spreads: Floats) -> Floats:
    """Rows of coefficients whose logits scatter around 0 with about these standard deviations."""
    sizes = [design.size for design in model.designs]
    scales = np.sqrt([design.informed.sum() for design in model.designs] / np.maximum(sizes, 1))
    return rng.standard_normal((len(spreads), model.size)) * np.outer(spreads, scales.repeat(sizes))


def carry_over(coefficients: Floats, source: Model, target: Model) -> Floats:
    """The coefficients of `target` whose logits come closest to those of a fit of `source`."""
    triples = zip(source.designs, target.designs, source.logits(coefficients), strict=True)
    return np.concatenate(
        [closest(new, old.contexts.matched(logits, new.contexts)) for old, new, logits in triples]
    )


def release(model: Model, coefficients: Floats, limit: float) -> Floats:
    """A start with every logit drawn back to ±limit.

    Far out on the logit scale the gradient vanishes whether or not the boundary is the optimum.
    """
    logits = zip(model.designs, model.logits(coefficients), strict=True)
    return np.concatenate([closest(d, values.clip(-limit, limit)) for d, values in logits])


def closest(design: Design, logits: Floats) -> Floats:
    # The columns are orthonormal over the informed rows, so this is least squares.
    return (logits * design.informed) @ design.link.matrix


def _unstick(model: Model, value: float, coefficients: Floats) -> tuple[float, Floats]:
    """Release any rate that has stuck near 0 or 1, and descend again."""
    for _ in range(3):
        if all(np.abs(values).max() <= 5 for values in model.logits(coefficients)):
            break
        again, moved = model.descend(release(model, coefficients, 3.0), _ROUGH)
        gain = value - again
        if gain > 0:
            value, coefficients = again, moved
        if not gain > AGREEMENT:
            break
    return value, coefficients


def polish(model: Model, search: Search) -> Optimum:
    """Newton steps, which finish a descent and push true boundaries all the way to 0 or 1."""
    if not model.size:
        return Optimum(search.coefficients, search.deviance, np.zeros((0, 0)), True, search)
    coefficients = model.descend(search.coefficients, 1e-11)[1]
    value, gradient = model(coefficients)
    noise = 1e-9 + 1e-14 * abs(value)
    gain = expected = np.inf
    for _ in range(60):
        hessian = model.hessian(coefficients, gradient)
        if not np.isfinite(hessian).all():
            return Optimum(coefficients, value, hessian, False, search)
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
        # Along a curved ridge Newton creeps, and the descent is the cheaper way to follow it.
        coefficients = model.descend(coefficients, 1e-11)[1]
        value, gradient = model(coefficients)
        gain = before - value
    hessian = model.hessian(coefficients)
    converged = bool(min(gain, expected) < 1e-4 and expected < AGREEMENT)
    return Optimum(coefficients, value, hessian, converged, search)
