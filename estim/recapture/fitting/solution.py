"""A model at its optimum, with the uncertainty that the chosen ĉ gives it."""

import math
from dataclasses import dataclass
from functools import cached_property

from estim.arrays import Floats
from estim.recapture.fitting.estimability import Estimability
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.fitting.profile import Profiler
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model


@dataclass(frozen=True, eq=False)
class Solution:
    """`profile` asks for profile-likelihood intervals on every rate, not only the weak ones."""

    model: Model
    optimum: Optimum
    estimability: Estimability
    c_hat: float
    profile: bool

    @cached_property
    def root(self) -> Floats:
        """The covariance of the coefficients is `root @ root.T`."""
        return self.estimability.root * math.sqrt(self.c_hat)

    @cached_property
    def profiler(self) -> Profiler:
        return Profiler(self.model, self.optimum, self.c_hat)

    def part(self, design: Design) -> slice:
        """Where a design's coefficients are among the model's."""
        return self.model.parts[self.model.designs.index(design)]

    def coefficients_of(self, design: Design) -> Floats:
        return self.optimum.coefficients[self.part(design)]
