"""The fitted troop-size distributions, with their errors and their failures put into words."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from estim.arrays import Floats, Ints
from estim.display import Shown
from estim.inference.criteria import aic
from estim.inference.estimates import Z95, Quantity
from estim.inference.jackknife import jackknife
from estim.messages import Caution
from estim.troops import estimators
from estim.troops.laws import Law, NegativeBinomial, Poisson
from estim.troops.sizes import TroopSizes

Estimator = Callable[[Ints, Ints, int], Floats]


@dataclass(frozen=True)
class Jackknifed(Quantity):
    """A quantity with the mean of its jackknife pseudo-values and that mean's standard error."""

    jackknife_estimate: float = math.nan
    jackknife_se: float = math.nan


@dataclass(frozen=True)
class TroopFit:
    """One distribution by one method. `status` is estimated, boundary or failed."""

    distribution: str
    method: str
    parameters: Mapping[str, Jackknifed]
    loglik: float
    aic: float
    status: str
    reason: str | None
    law: Law | None


class TroopFits(Shown):
    """The result of `estim.fit_troops`."""

    def __init__(self, troops: TroopSizes) -> None:
        self.troops = troops
        methods: list[tuple[str, str, Estimator]] = [
            ("poisson", "ml", estimators.poisson_ml),
            ("negative_binomial", "ml", estimators.negative_binomial_ml),
        ]
        if troops.minimum == 1:
            methods.append(("negative_binomial", "brass", estimators.brass))
        if troops.minimum == 2:
            methods.insert(1, ("poisson", "subrahmaniam", estimators.subrahmaniam))
        self.fits = tuple(_fit(troops, *method) for method in methods)
        self.notes = tuple(dict.fromkeys(note for fit in self.fits for note in _notes(fit)))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each distribution, method and parameter.

        Errors and limits of maximum-likelihood fits come from the observed information, and those
        of the other methods from the jackknife.
        """
        return pd.DataFrame(
            {"distribution": fit.distribution, "method": fit.method, "parameter": name}
            | asdict(quantity)
            | {"loglik": fit.loglik, "aic": fit.aic, "status": fit.status}
            for fit in self.fits
            for name, quantity in fit.parameters.items()
        )

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`."""
        return self.table.drop(columns=["reason", "jackknife_estimate", "loglik"])

    def headline(self) -> str:
        return self.troops.headline()


def _fit(troops: TroopSizes, distribution: str, method: str, estimator: Estimator) -> TroopFit:
    def estimate(frequencies: Ints) -> Floats:
        return estimator(troops.sizes, frequencies, troops.minimum)

    values = estimate(troops.frequencies)
    names = ("m",) if distribution == "poisson" else ("r", "p")
    status, reason = _diagnose(troops, method, values)
    law = _law(troops, values)
    loglik = _loglik(troops, law)
    if values[0] == 0 and distribution == "poisson":
        loglik = 0.0
    score = aic(-2 * loglik, len(names)) if method == "ml" else math.nan
    if status != "estimated":
        shown = values if distribution == "poisson" else np.full(2, np.nan)
        limits = {n: Jackknifed(float(v), reason=reason) for n, v in zip(names, shown, strict=True)}
        return TroopFit(distribution, method, limits, loglik, score, status, reason, law)

    corrected, jackknife_se = jackknife(estimate, troops.frequencies)
    # Intervals are normal on the scales log m, log r and logit p, so they stay in range.
    slope = values * np.where(np.array(names) == "p", 1 - values, 1)
    scaled_se = _information_errors(troops, values) if method == "ml" else jackknife_se / slope
    low, high = (_unscale(_scale(values) + side * Z95 * scaled_se) for side in (-1, 1))
    lost = "Leaving out one troop makes this estimator fail, so there is no jackknife error."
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
    return TroopFit(distribution, method, parameters, loglik, score, status, None, law)


def _diagnose(troops: TroopSizes, method: str, values: Floats) -> tuple[str, str | None]:
    if troops.sizes.max() == troops.minimum:
        return "boundary" if len(values) == 1 else "failed", (
            f"Every troop has the minimum size, {troops.minimum}: the Poisson m is on its boundary "
            "at 0, and no negative binomial can be fitted."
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


def _law(troops: TroopSizes, values: Floats) -> Law | None:
    """The fitted distribution, or the limit that it ran to."""
    minimum = troops.minimum
    if len(values) == 1:
        return Poisson(minimum, values[0]) if values[0] > 0 else None
    r, p = values
    if np.isinf(r):
        return _law(troops, estimators.poisson_ml(troops.sizes, troops.frequencies, minimum))
    return None if np.isnan(r) else NegativeBinomial(minimum, max(r, 1e-12), (1 - p) / p)


def _loglik(troops: TroopSizes, law: Law | None) -> float:
    return (
        math.nan if law is None else float(troops.frequencies @ law.log_probability(troops.sizes))
    )


def _scale(values: Floats) -> Floats:
    return np.append(np.log(values[:1]), logit(values[1:]))


def _unscale(scaled: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.append(np.exp(scaled[:1]), expit(scaled[1:]))


def _information_errors(troops: TroopSizes, values: Floats) -> Floats:
    """Standard errors of the scaled parameters, from central second differences."""
    centre = _scale(values)
    # Log r and logit p move together along a narrow ridge, so one step follows that ridge.
    steps = 1e-3 * (np.eye(1) if len(values) == 1 else np.array([[10.0, 10.0], [0.0, 1.0]]))

    def loglik(shift: Floats) -> float:
        return _loglik(troops, _law(troops, _unscale(centre + shift)))

    information = np.array(
        [
            [(loglik(a - b) + loglik(b - a) - loglik(a + b) - loglik(-a - b)) / 4 for a in steps]
            for b in steps
        ]
    )
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
        return np.full(len(values), np.nan)
    return np.sqrt(np.diag(steps.T @ np.linalg.inv(information) @ steps))


def _notes(fit: TroopFit) -> Iterator[str]:
    if fit.reason:
        yield Caution(fit.reason)
    elif (r := fit.parameters.get("r")) and not r.jackknife_se < r.estimate:
        yield Caution(
            "The negative binomial's r is unstable: leaving out single troops moves it by more "
            "than its own size, as happens near the Poisson limit. Do not rely on its jackknife."
        )
