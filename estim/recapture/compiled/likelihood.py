"""The deviance of any model, with its exact gradient.

The link turns coefficients into rates, one of four likelihoods turns those into the probability of
the data, and the derivatives that come back are passed on to the coefficients. `hidden_markov`
serves every model of encounters. `arnason_schwarz` is the quick path for those with nothing hidden
but the stage, `jolly_seber` adds the first captures to that, and `exposure` is for animals that are
followed. Each is compiled only when it is first needed.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats
from estim.kernels import borrowing, by_type, inner, kernel
from estim.lanes import WIDTH, LaneArray, read_lane, write_lane, zeros
from estim.recapture.compiled import arnason_schwarz, exposure, hidden_markov, jolly_seber
from estim.recapture.compiled.arnason_schwarz import ArnasonSchwarz
from estim.recapture.compiled.exposure import Exposures
from estim.recapture.compiled.hidden_markov import HiddenMarkov
from estim.recapture.compiled.jolly_seber import JollySeber
from estim.recapture.compiled.links import Link, add_gradient, fill_probabilities

_MODULES = {
    ArnasonSchwarz: arnason_schwarz,
    HiddenMarkov: hidden_markov,
    Exposures: exposure,
    JollySeber: jolly_seber,
}
_make_scratch = by_type({kind: m.make_scratch for kind, m in _MODULES.items()})
_log_likelihood = by_type({kind: m.log_likelihood for kind, m in _MODULES.items()}, borrows=True)


class Layout(NamedTuple):
    """Everything about a model but its coefficients and its counts.

    `link` holds the options of all the rates. `precision` is empty, or adds that multiple of each
    coefficient's square to the deviance.
    """

    link: Link
    structure: ArnasonSchwarz | HiddenMarkov | Exposures | JollySeber
    precision: Floats


class Workspace(NamedTuple):
    """What `evaluate` reads, which is `point` and `counts`, and what it writes.

    With K coefficients, `result` has 1 + 2K entries: −2 log-likelihood, its gradient, and the
    diagonal of its complete-data information. `cells` is the log probability of each counted cell.
    One that cannot happen makes the deviance infinite, and adds nothing to the gradient. `values`
    are the probabilities of the link's outcomes, and `d_values` the derivatives by them.
    """

    point: LaneArray
    counts: LaneArray
    result: LaneArray
    cells: LaneArray
    values: LaneArray
    d_values: LaneArray
    scratch: Any


@partial(inner, forceinline=False)
def make_workspace(layout: Layout, counts: Floats) -> Workspace:
    options, size = layout.link.matrix.shape
    work = Workspace(
        zeros(size),
        zeros(len(counts)),
        zeros(1 + 2 * size),
        zeros(len(counts)),
        zeros(options),
        zeros(options),
        _make_scratch(layout.structure),
    )
    for cell in range(len(counts)):
        work.counts[cell] = counts[cell]
    return work


@kernel
def deviances(layout: Layout, points: Floats, counts: Floats, cells: Floats) -> Floats:
    """The `Workspace.result` of each of the `points` (n, K), as an array (n, 1 + 2K).

    `counts` is (1, cells) for all the points, or (n, cells). The `Workspace.cells` of the first
    point are left in `cells`, as far as it has room.
    """
    work = make_workspace(layout, counts[0])
    results = np.zeros((len(points), 1 + 2 * points.shape[1]))
    for first in range(0, len(points), WIDTH):
        used = min(WIDTH, len(points) - first)
        for index in range(used):
            write_lane(work.point, index, points[first + index])
            if len(counts) > 1:
                write_lane(work.counts, index, counts[first + index])
        evaluate(layout, work)
        for index in range(used):
            read_lane(work.result, index, results[first + index])
        if first == 0:
            read_lane(work.cells, 0, cells)
    return results


@partial(borrowing, forceinline=False)
def evaluate(layout: Layout, work: Workspace) -> None:
    """Fill in `work.result` and `work.cells` at `work.point`, in every lane."""
    point, counts, result, cells, values, d_values, scratch = work
    size = len(point)
    fill_probabilities(layout.link, point, values)
    for option in range(len(values)):
        d_values[option] = 0.0
    for column in range(len(result)):
        result[column] = 0.0
    result[0] = _log_likelihood(layout.structure, scratch, counts, cells, values, d_values)
    add_gradient(layout.link, values, d_values, result[1 : 1 + size], result[1 + size :])
    for column in range(1 + size):
        result[column] *= -2.0
    for column in range(1 + size, len(result)):
        result[column] *= 2.0
    for column in range(len(layout.precision)):
        result[0] += layout.precision[column] * point[column] * point[column]
        result[1 + column] += 2.0 * layout.precision[column] * point[column]
        result[1 + size + column] += 2.0 * layout.precision[column]
