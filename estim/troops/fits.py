"""The fitted troop-size distributions, with their errors and their failures put into words."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from estim.arrays import Floats
from estim.data.troop_sizes import TroopSizes
from estim.inference.criteria import aic
from estim.inference.derivatives import curvature
from estim.inference.estimates import Z95, Quantity, finite
from estim.inference.jackknife import PseudoValues
from estim.messages import Caution
from estim.troops import estimators
from estim.troops.laws import Law

Estimator = Callable[[TroopSizes], Floats]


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
        """The parameters by draw."""
        assert self.covariance is not None
        centre = _scale(np.array([own.estimate for own in self.parameters.values()]))
        scaled = rng.multivariate_normal(centre, self.covariance, count).clip(-30, 30)
        return np.column_stack([np.exp(scaled[:, :1]), expit(scaled[:, 1:])])


def fit_all(troops: TroopSizes) -> tuple[TroopFit, ...]:
    """Both laws by maximum likelihood, and the quick estimator that suits the truncation."""
    methods: list[tuple[str, str, Estimator]] = [
        ("poisson", "ml", estimators.poisson_ml),
        ("negative_binomial", "ml", estimators.negative_binomial_ml),
    ]
    if (troops.minimum, troops.maximum) == (1, None):
        methods.append(("negative_binomial", "brass", estimators.brass))
    if (troops.minimum, troops.maximum) == (2, None):
        methods.insert(1, ("poisson", "subrahmaniam", estimators.subrahmaniam))
    return tuple(_fit(troops, *method) for method in methods)


def _fit(troops: TroopSizes, distribution: str, method: str, estimator: Estimator) -> TroopFit:
    values = estimator(troops)
    names = ("m",) if distribution == "poisson" else ("r", "p")
    status, reason = _diagnose(troops, method, values)
    law = estimators.fitted_law(troops, values)
    loglik = _loglik(troops, law)
    if law is None and distribution == "poisson":
        loglik = 0.0
    score = aic(-2 * loglik, len(names)) if method == "ml" else math.nan
    if status != "estimated":
        shown = finite(values) if distribution == "poisson" else np.full(2, np.nan)
        limits = {n: Jackknifed(float(v), reason=reason) for n, v in zip(names, shown, strict=True)}
        return TroopFit(distribution, method, limits, loglik, score, status, reason, law)

    tables, weights = zip(*troops.deletions(), strict=True)
    without = np.array([estimator(own) if own.groups else values * np.nan for own in tables])
    pseudo = PseudoValues.of(
        values, np.where(without[:, 1:].all(axis=1, keepdims=True), without, np.nan), weights
    )
    corrected, jackknife_se = pseudo.mean, pseudo.se
    # Intervals are normal on the scales log m, log r and logit p, so they stay in range.
    slope = values * np.where(np.array(names) == "p", 1 - values, 1)
    # Troops of one block are not independent, which the information takes them to be.
    by_information = method == "ml" and troops.blocks is None
    covariance = (
        _inverse_information(troops, values)
        if by_information
        else pseudo.covariance / np.outer(slope, slope)
    )
    scaled_se = np.sqrt(np.diag(covariance))
    low, high = (_unscale(_scale(values) + side * Z95 * scaled_se) for side in (-1, 1))
    lost = (
        "Leaving out one troop or block makes this estimator fail, so there is no jackknife error."
    )
    parameters = {
        name: Jackknifed(
            estimate=float(values[n]),
            se=float(scaled_se[n] * slope[n]),
            low=float(low[n]),
            high=float(high[n]),
            reason=lost if np.isnan(jackknife_se[n]) else None,
            jackknife_estimate=float(corrected[n]),
            jackknife_se=float(jackknife_se[n]),
        )
        for n, name in enumerate(names)
    }
    return TroopFit(
        distribution,
        method,
        parameters,
        loglik,
        score,
        status,
        None,
        law,
        covariance if np.isfinite(covariance).all() else None,
    )


def _diagnose(troops: TroopSizes, method: str, values: Floats) -> tuple[str, str | None]:
    if troops.sizes.max() == troops.minimum:
        return "boundary" if len(values) == 1 else "failed", (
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
    return (
        math.nan if law is None else float(troops.frequencies @ law.log_probability(troops.sizes))
    )


def _scale(values: Floats) -> Floats:
    return np.append(np.log(values[:1]), logit(values[1:]))


def _unscale(scaled: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.append(np.exp(scaled[:1]), expit(scaled[1:]))


def _inverse_information(troops: TroopSizes, values: Floats) -> Floats:
    """The covariance of the scaled parameters, from central second differences."""
    centre = _scale(values)
    # Log r and logit p move together along a narrow ridge, so one step follows that ridge.
    steps = 1e-3 * (np.eye(1) if len(values) == 1 else np.array([[10.0, 10.0], [0.0, 1.0]]))

    def loss(point: Floats) -> float:
        return -_loglik(troops, estimators.fitted_law(troops, _unscale(point)))

    information = curvature(loss, centre, steps)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
        return np.full_like(information, np.nan)
    return steps.T @ np.linalg.inv(information) @ steps


def fit_notes(fit: TroopFit) -> Iterator[str]:
    if fit.reason:
        yield Caution(fit.reason)
    elif (r := fit.parameters.get("r")) and not r.jackknife_se < r.estimate:
        yield Caution(
            "The negative binomial's r is unstable: leaving out single troops moves it by more "
            "than its own size, as happens near the Poisson limit. Do not rely on its jackknife."
        )
