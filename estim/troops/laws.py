"""The truncated Poisson and negative binomial distributions (Cohen 1969, equations 1 and 3).

The negative binomial is held as r and its odds q/p, whose product is the untruncated mean. That
stays accurate near both of its limits: the Poisson (r → ∞) and the log-series (r → 0).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaln, xlogy

from estim.arrays import Floats, Ints


@dataclass(frozen=True)
class Law(ABC):
    minimum: int
    maximum: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def _log_untruncated(self, sizes: Ints) -> Floats: ...

    @abstractmethod
    def _tail(self, least: int) -> float: ...

    @abstractmethod
    def _mean_without_maximum(self) -> float: ...

    def mean_size(self) -> float:
        """The mean of the sizes that can be recorded."""
        if self.maximum is None:
            return self._mean_without_maximum()
        sizes, chances = self.support()
        return float(chances @ sizes)

    def log_recorded(self) -> float:
        """The log of the untruncated probability of a size that can be recorded."""
        if self.maximum is None:
            if self.minimum == 0:
                return 0.0
            if (tail := self._tail(self.minimum)) > 1e-250:
                return float(np.log(tail))
        # So far out the terms fall quickly, and their logs do not underflow.
        last = self.minimum + 5000 if self.maximum is None else self.maximum
        return float(np.logaddexp.reduce(self._log_untruncated(np.arange(self.minimum, last + 1))))

    def log_probability(self, sizes: Ints) -> Floats:
        return self._log_untruncated(sizes) - self.log_recorded()

    def support(self, at_least: int = 0) -> tuple[Ints, Floats]:
        """The sizes that hold all but 10⁻¹² of the law, to `at_least`, and their chances."""
        last = self.maximum
        if last is None:
            last = max(at_least, self.minimum + 8)
            floor = 1e-12 * np.exp(self.log_recorded())
            while self._tail(last + 1) > floor and last < 2 * 10**7:
                last += last // 2
        sizes = np.arange(self.minimum, last + 1)
        return sizes, np.exp(self.log_probability(sizes))

    def _truncation_shift(self) -> float:
        """k·P(X = k | X ≥ k), by which truncation at k raises a Poisson mean."""
        return self.minimum * float(np.exp(self.log_probability(np.array([self.minimum]))[0]))


@dataclass(frozen=True)
class Poisson(Law):
    m: float

    def _log_untruncated(self, sizes: Ints) -> Floats:
        return xlogy(sizes, self.m) - self.m - gammaln(sizes + 1)

    def _tail(self, least: int) -> float:
        return float(gammainc(least, self.m))

    def _mean_without_maximum(self) -> float:
        return self.m + self._truncation_shift()

    def variance(self) -> float:
        mean = self.mean_size()
        if self.maximum is None:
            return self.m - (mean - self.m) * (mean - self.minimum)
        sizes, chances = self.support()
        return float(chances @ (sizes - mean) ** 2)


@dataclass(frozen=True)
class NegativeBinomial(Law):
    r: float
    odds: float

    def _log_untruncated(self, sizes: Ints) -> Floats:
        ways = -betaln(self.r, sizes + 1) - np.log(self.r + sizes)
        return ways - self.r * np.log1p(self.odds) - sizes * np.log1p(1 / self.odds)

    def _tail(self, least: int) -> float:
        return float(betainc(least, self.r, self.odds / (1 + self.odds)))

    def _mean_without_maximum(self) -> float:
        return self.r * self.odds + (1 + self.odds) * self._truncation_shift()
