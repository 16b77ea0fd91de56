"""A fitter's own log-likelihood as a step in a PyTensor graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from estim.arrays import Floats


class LogLikelihood(Op):
    """`deviance` gives −2 log L and its gradient, both of which are divided by `c_hat`."""

    def __init__(
        self, deviance: Callable[[Floats], tuple[float, Floats]], c_hat: float = 1
    ) -> None:
        self._deviance, self._factor = deviance, -0.5 / c_hat

    def make_node(self, point: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(point)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        value, gradient = self._deviance(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(self._factor * value), self._factor * gradient

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        return [slopes[0] * outputs[1]]

    L_op = pullback  # its name in PyTensor 2
