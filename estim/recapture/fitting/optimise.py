"""Finding the best optimum of a multistate likelihood, which can have several.

`explore` descends from many starts, `fit_all` lets the models of a set start from one another's
fits, and `polish` finishes the best by Newton's method and puts any hidden classes in order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estim.arrays import Floats, Ints
from estim.glmm.maximum import Maximum
from estim.inference.parallel import Workers, parallel_map
from estim.recapture.fitting.estimability import Estimability, assess
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, without_effects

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
class Optimum:
    """The best coefficients so far, and the deviance at which each start ended.

    It has an `estimability` once Newton's method has confirmed that it converged. With random
    `years`, the deviance is the marginal one and the effects are at their mode. `evaluations`
    counts those of the deviance in the descents from the starts.
    """

    coefficients: Floats
    deviance: float = math.inf
    start_deviances: tuple[float, ...] = ()
    estimability: Estimability | None = None
    years: Maximum | None = None
    evaluations: int = 0

    @property
    def converged(self) -> bool:
        return self.estimability is not None

    @property
    def starts_agreeing(self) -> int:
        best = min(self.start_deviances, default=math.inf)
        return sum(deviance - best <= AGREEMENT for deviance in self.start_deviances)


def fit_all(
    models: Sequence[Model], seed: int, workers: Workers, hints: Sequence[Floats] = ()
) -> list[Optimum]:
    """Search each model from its own starts, then from the best fits of its neighbours.

    A neighbour differs in one formula and is no larger. At the end no model fits worse than a
    neighbour's fit carried over to it, and so no worse than any model of the set nested in it.
    """
    # The largest go first, so that no core is left with a long fit at the end.
    order = sorted(models, key=lambda model: -model.size)
    neighbours = {
        model: [other for other in order if _is_neighbour(other, model)] for model in order
    }
    hinted = dict(zip(models, hints, strict=False))

    def starts_from_neighbours(model: Model) -> list[Floats]:
        starts = (
            carry_over(optima[other].coefficients, other, model) for other in neighbours[model]
        )
        return sorted(starts, key=lambda start: model(start)[0])

    def for_each_model(work: Callable[[Model], Optimum], label: str) -> dict[Model, Optimum]:
        # Work goes out by number and comes back without its model, which a cluster would copy.
        numbers = range(len(order))
        results = parallel_map(lambda n: work(order[n]), numbers, workers=workers, label=label)
        return dict(zip(order, results, strict=True))

    def finish(model: Model) -> Optimum:
        return polish(model, extend(model, optima[model], starts_from_neighbours(model)[:2]))

    def improve(model: Model) -> Optimum:
        optimum, starts = optima[model], starts_from_neighbours(model)
        if not (starts and model(starts[0])[0] < optimum.deviance - 1e-7):
            return optimum
        # Polishing starts from the carried fit itself, which a short descent may not yet beat.
        deviance, point = model.descend(starts[0])
        ends = (*optimum.start_deviances, deviance)
        return polish(model, Optimum(point, deviance, ends, evaluations=optimum.evaluations))

    optima = for_each_model(
        lambda model: explore(model, np.random.default_rng(seed), hinted.get(model)),
        "Searching models",
    )
    optima = for_each_model(finish, "Finishing models")
    for _ in order[1:]:
        improved = {model: improve(model) for model in order}
        if improved == optima:
            break
        optima = improved
    return [optima[model] for model in models]


def _is_neighbour(other: Model, model: Model) -> bool:
    differences = sum(other.designs[name] is not design for name, design in model.designs.items())
    return differences == 1 and other.size <= model.size


def explore(model: Model, rng: np.random.Generator, hint: Floats | None = None) -> Optimum:
    """Search from even odds and from random starts. A `hint`, such as the values that the data
    were simulated from, saves the random ones if it ends where even odds do."""
    even = np.zeros(model.size)
    if not model.size:
        deviance = model(even)[0]
        return Optimum(even, deviance, (deviance,))
    if hint is not None and "class" not in model.hidden:
        hinted = extend(model, Optimum(even), [hint, even])
        if hinted.starts_agreeing == 2:
            return hinted
    starts = [even, *model.random_points(rng, np.ones(_RANDOM_STARTS))]
    optimum = extend(model, Optimum(even), starts)
    # Disagreement and few events are the signs of sparse data, where further peaks lie far out.
    agreed = optimum.starts_agreeing == len(starts)
    # A mixture of classes has them even in rich data.
    doubtful = not agreed or "class" in model.hidden
    if doubtful or model.fewest_events(optimum.coefficients) < _FEW_EVENTS:
        numbers = np.arange(min(max(_EFFORT // model.size, 8), 32))
        for batch in np.array_split(numbers, math.ceil(len(numbers) / _BATCH)):
            fresh = model.random_points(rng, _SPREADS[batch % len(_SPREADS)])
            # Peaks often differ in a few rates only, which a wholly new start seldom gets right.
            # So every other start keeps some coefficients of the best fit.
            kept = rng.random(fresh.shape) < np.where(batch % 2, 0.6, 0.0)[:, None]
            best = release(model, optimum.coefficients, 6.0)
            optimum = extend(model, optimum, list(np.where(kept, best, fresh)))
    return optimum


def extend(model: Model, optimum: Optimum, starts: Sequence[Floats]) -> Optimum:
    """The best of an optimum and of the descents from some more starts."""
    if not starts:
        return optimum
    values, points, evaluations = model.descend_all(starts, _ROUGH)
    evaluations += optimum.evaluations
    for value, coefficients in zip(values.tolist(), points, strict=True):
        if value < optimum.deviance - AGREEMENT:
            value, coefficients = _leave_boundaries(model, value, coefficients)
        ends = (*optimum.start_deviances, math.inf if math.isnan(value) else value)
        best = coefficients if value < optimum.deviance else optimum.coefficients
        optimum = Optimum(best, min(ends), ends, evaluations=evaluations)
    return optimum


def carry_over(coefficients: Floats, source: Model, target: Model) -> Floats:
    """The coefficients of `target` whose logits come closest to those of a fit of `source`."""
    parts = []
    for name, logits in source.logits(coefficients).items():
        old, new = source.designs[name], target.designs[name]
        parts.append(new.closest(old.contexts.matched(logits, new.contexts)))
    return np.concatenate(parts)


def transferred(source: Model, coefficients: Floats, target: Model) -> Floats:
    """Some coefficients in the basis of the same fixed terms on other histories."""
    parts = []
    for name, new in target.designs.items():
        rows = source.designs[name].link_at(new.contexts.frame)[0].matrix
        parts.append(new.closest(rows @ coefficients[source.parts[name]]))
    return np.concatenate(parts)


def release(model: Model, coefficients: Floats, limit: float) -> Floats:
    """One or more starts with every logit, apart from its year effect, drawn back to ±limit.

    Far out on the logit scale the gradient vanishes whether or not the boundary is the optimum.
    """
    released = coefficients.copy()
    for design in map(without_effects, model.designs.values()):
        part = released[..., model.part(design)][..., : design.size]
        part[:] = design.closest((part @ design.link.matrix.T).clip(-limit, limit))
    return released


def _leave_boundaries(model: Model, value: float, coefficients: Floats) -> tuple[float, Floats]:
    """Release any rate that has stuck near 0 or 1, and descend again."""
    for _ in range(3):
        if all(np.abs(values).max() <= 5 for values in model.logits(coefficients).values()):
            break
        again, moved = model.descend(release(model, coefficients, 3.0), _ROUGH)
        gain = value - again
        if gain > 0:
            value, coefficients = again, moved
        if not gain > AGREEMENT:
            break
    return value, coefficients


def polish(model: Model, optimum: Optimum) -> Optimum:
    """Newton steps, which finish a descent and push true boundaries all the way to 0 or 1.

    Each is taken along the eigenvectors of the Hessian, as in the saddle-free method of Dauphin et
    al. (2014). The search has converged when neither the last `gain` nor the `expected` one counts.
    """
    if not model.size:
        return replace(optimum, estimability=assess(model, optimum.coefficients))
    coefficients = model.descend(optimum.coefficients, 1e-11)[1]
    value, gradient, hessian = model.to_second_order(coefficients)
    noise = 1e-9 + 1e-14 * abs(value)
    gain = expected = np.inf
    for _ in range(60):
        if not np.isfinite(hessian).all():
            return replace(optimum, coefficients=coefficients, deviance=value, estimability=None)
        curvatures, vectors = np.linalg.eigh(hessian)
        scale = model.logit_change(vectors)
        slopes = gradient @ vectors
        # Using |curvature| also leaves a saddle. No direction may move a logit by over 2.
        lengths = slopes / np.maximum(np.abs(curvatures), 1e-9 * scale**2)
        lengths = np.clip(lengths, -2 / scale, 2 / scale)
        expected = lengths @ slopes
        if min(gain, expected) < noise:
            break
        before, origin = value, coefficients
        for size in (1.0, 0.3, 0.1, 0.01, 1e-3):
            trial = origin - size * (vectors @ lengths)
            if model(trial)[0] < value:
                coefficients = trial
                break
        # Along a curved ridge Newton creeps, and the descent is the cheaper way to follow it.
        coefficients = model.descend(coefficients, 1e-11)[1]
        value, gradient, hessian = model.to_second_order(coefficients)
        gain = before - value
    converged = bool(min(gain, expected) < 1e-4 and expected < AGREEMENT)
    coefficients = in_class_order(model, coefficients)
    estimability = assess(model, coefficients) if converged else None
    return replace(optimum, coefficients=coefficients, deviance=value, estimability=estimability)


def class_means(model: Model) -> list[Floats]:
    """For each rate that differs by class, the matrix that turns the model's coefficients into
    each class's mean logit."""
    matrices = []
    for design in map(without_effects, model.designs.values()):
        if "class" in design.contexts.hidden and design.size:
            rows, informed = (_by_class(design, a) for a in (design.link.matrix, design.informed))
            means = np.zeros((rows.shape[1], model.size))
            totals = np.einsum("bkoc,bko->kc", rows, informed)
            means[:, model.part(design)][:, : design.size] = totals / informed[:, 0].sum()
            matrices.append(means)
    return matrices


def in_class_order(model: Model, coefficients: Floats) -> Floats:
    """The same fit, with the classes in rising order of the first rate that differs among them.
    The likelihood alone leaves their labels arbitrary."""
    if not (means := class_means(model)):
        return coefficients
    order = np.argsort(means[0] @ coefficients, kind="stable")
    parts = [_relabelled(d, coefficients[model.part(d)], order) for d in model.designs.values()]
    ordered = np.concatenate(parts)
    # A formula for the shares of three or more classes need not treat them all alike.
    return ordered if model(ordered)[0] < model(coefficients)[0] + 1e-6 else coefficients


def _relabelled(design: Design, coefficients: Floats, order: Ints) -> Floats:
    logits = design.link.matrix @ coefficients
    if design.rate.outcome_variable == "class":
        shares = logits.reshape(-1, len(order))[:, order]
        return design.closest((shares - shares[:, :1]).ravel())
    if "class" in design.contexts.hidden:
        return design.closest(_by_class(design, logits)[:, order].ravel())
    return coefficients


def _by_class(design: Design, by_outcome: np.ndarray) -> np.ndarray:
    """The first axis, split into what varies more slowly than the class, the class and the rest."""
    classes, contexts = design.setting.records.classes, design.contexts
    return by_outcome.reshape(
        len(contexts) // contexts.variants, classes, -1, *by_outcome.shape[1:]
    )
