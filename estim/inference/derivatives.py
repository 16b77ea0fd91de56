"""Derivatives by central differences, for cheap functions of a few numbers."""

from collections.abc import Callable

import numpy as np

from estim.arrays import Floats

Function = Callable[[Floats], float]


def value_and_gradient(function: Function, point: Floats) -> tuple[float, Floats]:
    steps = 1e-5 * np.eye(len(point))
    value = function(point)
    return value, np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5


def curvature(function: Function, point: Floats, steps: Floats) -> Floats:
    """Second derivatives along the rows of `steps`, in units of those steps."""

    def mixed(a: Floats, b: Floats) -> float:
        corners = ((1, a + b), (1, -a - b), (-1, a - b), (-1, b - a))
        return sum(sign * function(point + shift) for sign, shift in corners) / 4

    return np.array([[mixed(a, b) for a in steps] for b in steps])
