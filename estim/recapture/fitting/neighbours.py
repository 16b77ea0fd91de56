"""Bringing a whole set of models to their optima, each helped by its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats
from estim.inference.parallel import Workers, parallel_map
from estim.recapture.fitting.estimability import Estimability, assess
from estim.recapture.fitting.optimise import Optimum, Search, carry_over, explore, extend, polish
from estim.recapture.model.likelihood import Model


class Fitted(NamedTuple):
    """A model at the end of its search. Without convergence it has no `estimability`."""

    model: Model
    optimum: Optimum
    estimability: Estimability | None


def fit_all(
    models: Sequence[Model], seed: int, workers: Workers, hints: Sequence[Floats] = ()
) -> list[Fitted]:
    """Search each model from its own starts, then from the best fits of its neighbours.

    A neighbour differs in one formula and is no larger. At the end no model fits worse than a
    neighbour's fit carried over to it, and so no worse than any model of the set nested in it.
    """
    # The largest go first, so that no core is left with a long fit at the end.
    order = sorted(models, key=lambda model: -model.size)
    neighbours = {
        model: [other for other in order if _is_neighbour(other, model)] for model in order
    }

    def carried(model: Model, points: dict[Model, Floats]) -> list[Floats]:
        starts = (carry_over(points[other], other, model) for other in neighbours[model])
        return sorted(starts, key=lambda start: model(start)[0])

    def finish(model: Model, search: Search, starts: list[Floats]) -> Fitted:
        optimum = polish(model, extend(model, search, starts))
        return Fitted(model, optimum, assess(model, optimum) if optimum.converged else None)

    # Work goes out by number and comes back without its model, which a cluster would copy.
    numbers, hinted = range(len(order)), dict(zip(models, hints, strict=False))
    searches = parallel_map(
        lambda n: explore(order[n], np.random.default_rng(seed), hinted.get(order[n])),
        numbers,
        workers=workers,
        label="Searching models",
    )
    points = {model: search.coefficients for model, search in zip(order, searches, strict=True)}
    finished = parallel_map(
        lambda n: finish(order[n], searches[n], carried(order[n], points)[:2])[1:],
        numbers,
        workers=workers,
        label="Finishing models",
    )
    fits = {model: Fitted(model, *own) for model, own in zip(order, finished, strict=True)}

    def improve(model: Model) -> Fitted:
        optimum = fits[model].optimum
        starts = [s for s in carried(model, points)[:1] if model(s)[0] < optimum.deviance - 1e-7]
        if not starts:
            return fits[model]
        # Polishing starts from the carried fit itself, which a short descent may not yet beat.
        value, point = model.descend(starts[0])
        return finish(model, Search(point, (*optimum.search.ends, value)), [])

    for _ in order[1:]:
        points = {model: fit.optimum.coefficients for model, fit in fits.items()}
        again = [improve(model) for model in order]
        if all(fit is fits[fit.model] for fit in again):
            break
        fits = dict(zip(order, again, strict=True))
    return [fits[model] for model in models]


def _is_neighbour(other: Model, model: Model) -> bool:
    differences = sum(a is not b for a, b in zip(other.designs, model.designs, strict=True))
    return differences == 1 and other.size <= model.size
