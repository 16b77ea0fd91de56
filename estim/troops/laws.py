"""The Poisson and negative binomial distributions, truncated below (Cohen 1969, equations 1, 3).

The negative binomial is held as r and its odds q/p, whose product is the untruncated mean. That
stays accurate near both of its limits: the Poisson (r → ∞) and the log-series (r → 0).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaln, logsumexp, xlogy

from estim.arrays import Floats, Ints


@dataclass(frozen=True)
class Law(ABC):
    minimum: int

    @abstractmethod
    def _log_untruncated(self, sizes: Ints) -> Floats: ...

    @abstractmethod
    def _tail(self) -> float: ...

    @abstractmethod
    def mean_size(self) -> float:
        """The mean of the sizes from the minimum up."""

    def log_tail(self) -> float:
        """The log of the untruncated probability of reaching the minimum."""
        if self.minimum == 0:
            return 0.0
        if (tail := self._tail()) > 1e-250:
            return float(np.log(tail))
        # So far out the terms fall quickly, and their logs do not underflow.
        return float(logsumexp(self._log_untruncated(self.minimum + np.arange(5000))))

    def log_probability(self, sizes: Ints) -> Floats:
        return self._log_untruncated(sizes) - self.log_tail()

    def _lift(self) -> float:
        """k·P(X = k | X ≥ k), by which truncation at k raises a Poisson mean."""
        return self.minimum * float(np.exp(self.log_probability(np.array([self.minimum]))[0]))


@dataclass(frozen=True)
class Poisson(Law):
    m: float

    def _log_untruncated(self, sizes: Ints) -> Floats:
        return xlogy(sizes, self.m) - self.m - gammaln(sizes + 1)

    def _tail(self) -> float:
        return float(gammainc(self.minimum, self.m))

    def mean_size(self) -> float:
        return self.m + self._lift()


@dataclass(frozen=True)
class NegativeBinomial(Law):
    r: float
    odds: float

    def _log_untruncated(self, sizes: Ints) -> Floats:
        ways = -betaln(self.r, sizes + 1) - np.log(self.r + sizes)
        return ways - self.r * np.log1p(self.odds) - sizes * np.log1p(1 / self.odds)

    def _tail(self) -> float:
        return float(betainc(self.minimum, self.r, self.odds / (1 + self.odds)))

    def mean_size(self) -> float:
        return self.r * self.odds + (1 + self.odds) * self._lift()
