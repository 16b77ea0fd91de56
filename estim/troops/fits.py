"""The truncated Poisson and negative binomial laws of troop size, and their fits (Cohen 1969).

The negative binomial is held as r and its odds q/p, whose product is the untruncated mean. That
stays accurate near both of its limits: the Poisson (r → ∞) and the log-series (r → 0).

Each estimator returns its parameters, m or (r, p). It returns a limit as such (m = 0 or ∞; r = ∞
with p = 1; r = 0; p = 0) and a failure as NaN, and `_diagnose` puts these into words.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy
from scipy.special import betainc, betaln, digamma, expit, gammainc, gammaln, logit, xlogy

from estim.arrays import Floats, Ints
from estim.data.troop_sizes import TroopSizes
from estim.inference.criteria import aic
from estim.inference.estimates import Z95, Quantity, curvature, finite
from estim.inference.jackknife import PseudoValues
from estim.notes import Caution

# Outside this range of r the negative binomial cannot be told from its limits.
_LOG_R_RANGE = (math.log(1e-6), math.log(1e6))
# Below a maximum, sizes can rise so steeply that no finite parameter matches their mean.
_LARGEST = 1e9
_NO_JACKKNIFE = (
    "Leaving out one troop or block makes this estimator fail, so there is no jackknife error."
)
Estimator = Callable[[TroopSizes], Floats]


@dataclass(frozen=True)
class Law(ABC):
    """A distribution of the sizes from `minimum` to `maximum` (equations 1 and 3)."""

    minimum: int
    maximum: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def _log_untruncated(self, sizes: Ints) -> Floats: ...

    @abstractmethod
    def _tail(self, least: int) -> float:
        """P(X ≥ least), before truncation."""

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


@dataclass(frozen=True)
class Jackknifed(Quantity):
    """A quantity with the mean of its jackknife pseudo-values and that mean's standard error."""

    jackknife_estimate: float = math.nan
    jackknife_se: float = math.nan


@dataclass(frozen=True)
class TroopFit:
    """One distribution by one method. `status` is estimated, boundary or failed.
    `covariance` is that of log m, or of log r and logit p, by maximum likelihood."""

    distribution: str
    method: str
    parameters: Mapping[str, Jackknifed]
    loglik: float
    aic: float
    status: str
    reason: str | None
    law: Law | None
    covariance: Floats | None = None

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Normal draws on the scale of `covariance`, as an array (count, parameters)."""
        assert self.covariance is not None
        centre = _to_link(np.array([quantity.estimate for quantity in self.parameters.values()]))
        scaled = rng.multivariate_normal(centre, self.covariance, count).clip(-30, 30)
        return np.column_stack([np.exp(scaled[:, :1]), expit(scaled[:, 1:])])


def fit_all(troops: TroopSizes) -> tuple[TroopFit, ...]:
    """Both laws by maximum likelihood, and the quick estimator that suits the truncation."""
    methods: list[tuple[str, str, Estimator]] = [
        ("poisson", "ml", poisson_ml),
        ("negative_binomial", "ml", negative_binomial_ml),
    ]
    if (troops.minimum, troops.maximum) == (1, None):
        methods.append(("negative_binomial", "brass", brass))
    if (troops.minimum, troops.maximum) == (2, None):
        methods.insert(1, ("poisson", "subrahmaniam", subrahmaniam))
    return tuple(_fit(troops, *method) for method in methods)


def _fit(troops: TroopSizes, distribution: str, method: str, estimator: Estimator) -> TroopFit:
    values = estimator(troops)
    names = ("m",) if distribution == "poisson" else ("r", "p")
    status, reason = _diagnose(troops, method, values)
    law = fitted_law(troops, values)
    loglik = _loglik(troops, law)
    if law is None and distribution == "poisson":
        loglik = 0.0
    score = aic(-2 * loglik, len(names)) if method == "ml" else math.nan
    if status != "estimated":
        shown = finite(values) if distribution == "poisson" else np.full(2, np.nan)
        limits = {n: Jackknifed(float(v), reason=reason) for n, v in zip(names, shown, strict=True)}
        return TroopFit(distribution, method, limits, loglik, score, status, reason, law)

    parameters, covariance = _with_errors(troops, method, estimator, names, values)
    usable = covariance if np.isfinite(covariance).all() else None
    return TroopFit(distribution, method, parameters, loglik, score, status, None, law, usable)


def _with_errors(
    troops: TroopSizes, method: str, estimator: Estimator, names: tuple[str, ...], values: Floats
) -> tuple[dict[str, Jackknifed], Floats]:
    """The parameters with Wald limits and jackknife errors, and their covariance.

    The limits and the covariance are on the scales log m, log r and logit p, so they stay in range.
    """
    tables, weights = zip(*troops.deletions(), strict=True)
    without = np.full((len(tables), len(values)), np.nan)
    for row, table in enumerate(tables):
        if table.groups:
            without[row] = estimator(table)
    without[(without[:, 1:] == 0).any(axis=1)] = np.nan  # A fit at the limit p = 0 is no estimate.
    pseudo = PseudoValues.of(values, without, weights)
    slope = values.copy()  # the derivative of each parameter by its value on the link scale
    slope[1:] *= 1 - values[1:]
    if method == "ml" and troops.blocks is None:
        covariance = _inverse_information(troops, values)
    else:  # The information would take the troops of one block to be independent.
        covariance = pseudo.covariance / np.outer(slope, slope)
    scaled_se = np.sqrt(np.diag(covariance))
    low = _from_link(_to_link(values) - Z95 * scaled_se)
    high = _from_link(_to_link(values) + Z95 * scaled_se)
    parameters = {}
    for n, name in enumerate(names):
        parameters[name] = Jackknifed(
            estimate=float(values[n]),
            se=float(scaled_se[n] * slope[n]),
            low=float(low[n]),
            high=float(high[n]),
            reason=_NO_JACKKNIFE if np.isnan(pseudo.se[n]) else None,
            jackknife_estimate=float(pseudo.mean[n]),
            jackknife_se=float(pseudo.se[n]),
        )
    return parameters, covariance


def _diagnose(troops: TroopSizes, method: str, values: Floats) -> tuple[str, str | None]:
    """The status of a fit, and the reason unless that is "estimated"."""
    if troops.sizes.max() == troops.minimum:
        status = "boundary" if len(values) == 1 else "failed"
        return status, (
            f"Every troop has the minimum size, {troops.minimum}: the Poisson m is on its boundary "
            "at 0, and no negative binomial can be fitted."
        )
    if troops.sizes.min() == troops.maximum:
        return "failed", f"Every troop has the maximum size, {troops.maximum}, so no law is fitted."
    if values[-1] == 0 and len(values) == 2:
        return "boundary", (
            "The sizes hardly fall off towards the maximum, so the negative binomial runs to its "
            "limit at p = 0. It describes them, but says nothing of larger troops."
        )
    if np.isnan(values[0]):
        return "failed", (
            f"{method.capitalize()}'s estimator fails on these sizes, which are under-dispersed or "
            "very skewed: it gives p ≥ 1 or r ≤ 0."
        )
    if np.isinf(values[0]):
        return "boundary", (
            "The sizes vary no more than a Poisson's, so the negative binomial is at its Poisson "
            "limit (r without bound). Use the Poisson fit."
        )
    if values[0] == 0:
        return "boundary", (
            "The tail of large troops is too heavy for either law: the negative binomial runs to "
            "its limit at r = 0, the log-series. Neither fit describes these sizes."
        )
    return "estimated", None


def _loglik(troops: TroopSizes, law: Law | None) -> float:
    if law is None:
        return math.nan
    return float(troops.frequencies @ law.log_probability(troops.sizes))


def _to_link(values: Floats) -> Floats:
    return np.append(np.log(values[:1]), logit(values[1:]))


def _from_link(scaled: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.append(np.exp(scaled[:1]), expit(scaled[1:]))


def _inverse_information(troops: TroopSizes, values: Floats) -> Floats:
    """The covariance of the scaled parameters, from central second differences."""
    centre = _to_link(values)
    # Log r and logit p move together along a narrow ridge, so one step follows that ridge.
    steps = 1e-3 * (np.eye(1) if len(values) == 1 else np.array([[10.0, 10.0], [0.0, 1.0]]))

    def loss(point: Floats) -> float:
        return -_loglik(troops, fitted_law(troops, _from_link(point)))

    information = curvature(loss, centre, steps)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
        return np.full_like(information, np.nan)
    return steps.T @ np.linalg.inv(information) @ steps


def fit_notes(fit: TroopFit) -> Iterator[str]:
    if fit.reason:
        yield Caution("troop_law_not_estimated", "{reason}", reason=fit.reason)
    elif (r := fit.parameters.get("r")) and not r.jackknife_se < r.estimate:
        yield Caution(
            "troop_r_unstable",
            "The negative binomial's r is unstable: leaving out single troops moves it by more "
            "than its own size, as happens near the Poisson limit. Do not rely on its jackknife.",
        )


def poisson_ml(troops: TroopSizes) -> Floats:
    """The m whose truncated mean is the sample's."""
    mean, least, most = troops.mean_size, troops.minimum, troops.maximum
    if mean == least:
        return np.array([0.0])
    if least == 0 and most is None:
        return np.array([mean])
    if mean == most:
        return np.array([np.inf])
    return np.array([_match_mean(lambda m: Poisson(least, m, maximum=most), troops, mean + 1)])


def negative_binomial_ml(troops: TroopSizes) -> Floats:
    """For any r the best p matches the truncated mean, which leaves one score equation in r."""
    mean, shares = troops.mean_size, troops.frequencies / troops.groups
    if mean in (troops.minimum, troops.maximum):
        return np.full(2, np.nan)

    def law(r: float, odds: float) -> Law:
        return NegativeBinomial(troops.minimum, r, odds, maximum=troops.maximum)

    def odds_at(r: float) -> float:
        return _match_mean(lambda odds: law(r, odds), troops, (mean + 1) / r)

    @cache
    def score(log_r: float) -> float:
        r = math.exp(log_r)
        odds = odds_at(r)
        step = 1e-5
        above, below = (law(r * math.exp(h), odds).log_recorded() for h in (step, -step))
        untruncated = shares @ digamma(troops.sizes + r) - digamma(r)
        return float(r * (untruncated - math.log1p(odds)) - (above - below) / (2 * step))

    # The slope at the Poisson limit is the excess of the sample's variance over the fitted
    # Poisson's. It is taken in closed form, because the score there is mostly rounding.
    poisson = Poisson(troops.minimum, poisson_ml(troops)[0], maximum=troops.maximum)
    excess = shares @ (troops.sizes - mean) ** 2 - poisson.variance()
    low, high = _LOG_R_RANGE
    bracket = None
    if excess > 0:
        bracket = next((log_r for log_r in np.linspace(0, high, 7) if score(log_r) < 0), None)
    if bracket is None:
        return np.array([np.inf, 1.0])
    if score(low) <= 0:
        return np.array([0.0, 1 / (1 + odds_at(math.exp(low)))])
    r = math.exp(scipy.optimize.brentq(score, low, bracket, xtol=1e-11))
    odds = odds_at(r)
    return np.array([r, 1 / (1 + odds) if odds < _LARGEST else 0.0])


def brass(troops: TroopSizes) -> Floats:
    """Equation 6, for sizes without zeros: p = x̄(1 − f₁/N)/s² and r = (p·x̄ − f₁/N)/(1 − p)."""
    total, mean = troops.groups, troops.mean_size
    squares = troops.frequencies @ (troops.sizes - mean) ** 2
    lone = troops.frequencies[troops.sizes == 1].sum() / total
    p = mean * (1 - lone) * (total - 1) / squares if squares > 0 else np.inf
    if p >= 1 or p * mean <= lone:
        return np.full(2, np.nan)
    return np.array([(p * mean - lone) / (1 - p), p])


def subrahmaniam(troops: TroopSizes) -> Floats:
    """Equation 5, for sizes without zeros and ones: m = x̄ − 2f₂/N."""
    larger = troops.sizes > 2
    return np.array([troops.frequencies[larger] @ troops.sizes[larger] / troops.groups])


def fitted_law(troops: TroopSizes, values: Floats) -> Law | None:
    """The distribution with these parameters, or the limit that they ran to."""
    if len(values) == 1:
        usable = 0 < values[0] < math.inf
        return Poisson(troops.minimum, values[0], maximum=troops.maximum) if usable else None
    r, p = values
    if np.isnan(r):
        return None
    if np.isinf(r):
        return fitted_law(troops, poisson_ml(troops))
    odds = (1 - p) / p if p > 0 else _LARGEST
    return NegativeBinomial(troops.minimum, max(r, 1e-12), odds, maximum=troops.maximum)


def _match_mean(law: Callable[[float], Law], troops: TroopSizes, upper: float) -> float:
    """The parameter at which a law has the sample's mean, which rises with it. Without a maximum
    it lies below `upper`."""
    mean = troops.mean_size
    lowest = math.log(upper) - 50

    def excess(log_value: float) -> float:
        return law(math.exp(log_value)).mean_size() - mean

    if troops.maximum is not None:
        upper = _LARGEST
        if excess(math.log(upper)) <= 0:
            return upper
    return math.exp(scipy.optimize.brentq(excess, lowest, math.log(upper), xtol=1e-14))
