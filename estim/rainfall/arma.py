"""ARMA models of log annual rainfall (Lawler et al. 2009, equation 13), fitted by statsmodels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from statsmodels.tsa.statespace.sarimax import SARIMAX

from estim.arrays import Floats
from estim.inference import criteria
from estim.inference.ranking import Ranked
from estim.messages import Caution, InputError, counted, listed
from estim.rainfall.series import Rainfall

LARGEST_ORDER = 10
# A root this close to the unit circle is at the edge of stationarity or invertibility.
_EDGE = 0.99
_SHORT_SERIES = 20
_HOPELESS = 1e10


@dataclass(frozen=True)
class Arma:
    """xₜ − mean = Σ arᵢ(xₜ₋ᵢ − mean) + εₜ + Σ maⱼεₜ₋ⱼ, where x is the log of rain in mm.

    `variance` is that of ε. `intercept` is the constant of the same model written without
    subtracting the mean. `status` is estimated, boundary or failed.
    """

    order: str
    parameters: int
    mean: float = math.nan
    intercept: float = math.nan
    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()
    variance: float = math.nan
    loglik: float = math.nan
    aic: float = math.nan
    status: str = "failed"
    reason: str | None = None


class ArmaSet(Ranked[Arma]):
    """Rainfall models, best first, as returned by `estim.fit_arma`. Index it or loop over it."""

    def __init__(self, rainfall: Rainfall, models: Sequence[Arma]) -> None:
        self.rainfall = rainfall
        super().__init__(models, [model.aic for model in models])
        self.notes = tuple(self._notes())

    @property
    def best(self) -> Arma:
        if self[0].status == "failed":
            raise InputError(f"{self.rainfall.source}: no ARMA model was fitted. {self[0].reason}")
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each order, with its parameters on the log scale, AIC and weight."""
        table = pd.DataFrame(asdict(model) for model in self)
        after_aic = list(table.columns).index("aic") + 1
        table.insert(after_aic, "delta", self._delta)
        table.insert(after_aic + 1, "weight", self._weight)
        return table

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`, with the coefficients rounded."""
        table = self.table[
            ["order", "mean", "ar", "ma", "variance", "aic", "delta", "weight", "status"]
        ]
        return table.assign(
            **{
                name: [listed(f"{x:.3f}" for x in row) for row in table[name]]
                for name in ("ar", "ma")
            }
        )

    def headline(self) -> str:
        return f"ARMA models of log rain over {counted(len(self.rainfall.years), 'year')}"

    def _notes(self) -> Iterator[str]:
        failures: dict[str | None, list[str]] = {}
        for model in self:
            if model.status == "failed":
                failures.setdefault(model.reason, []).append(f"({model.order})")
        for reason, orders in failures.items():
            yield Caution(f"No rainfall model was fitted for order {listed(orders)}. {reason}")
        if self[0].status == "boundary":
            yield Caution(
                f"The best rainfall model, ({self[0].order}), is doubtful. {self[0].reason}"
            )
        elif self[0].status == "estimated" and self[0].reason:
            yield f"The best rainfall model is ({self[0].order}). {self[0].reason}"
        if (years := len(self.rainfall.years)) < _SHORT_SERIES and self[0].status != "failed":
            yield Caution(
                f"With {counted(years, 'year')} of rain, AIC says little about the order."
            )


def fit_orders(rainfall: Rainfall, orders: Iterable[Sequence[int]] | None) -> ArmaSet:
    wanted = list(product(range(3), range(3))) if orders is None else _check_orders(orders)
    wanted.sort(key=sum)
    unfit = None
    if (dry := rainfall.years[rainfall.mm == 0]).size:
        unfit = (
            f"The rain of {listed(dry)} is 0, which has no logarithm. If it was not measured, "
            "leave the cell empty."
        )
    elif np.ptp(rainfall.mm) == 0:
        unfit = "The rain is the same in every year."
    models: list[Arma] = []
    found: dict[tuple[int, int], Floats] = {}
    for p, q in wanted:
        size = p + q + 2  # the mean and the variance count too
        if unfit or len(rainfall.years) < size + 2:
            reason = unfit or f"{counted(len(rainfall.years), 'year')} of rain are too few."
            models.append(Arma(f"{p},0,{q}", size, reason=reason))
        else:
            models.append(_fit(rainfall, p, q, found))
    return ArmaSet(rainfall, models)


def _check_orders(orders: Iterable[Any]) -> list[tuple[int, int]]:
    checked = []
    for order in orders:
        if not (
            isinstance(order, Sequence)
            and len(order) == 3
            and all(isinstance(n, Integral) and 0 <= int(n) <= LARGEST_ORDER for n in order)
        ):
            raise InputError(
                f"Rainfall orders: {order!r} is not [p, d, q] with whole numbers from 0 to "
                f"{LARGEST_ORDER}. Write, for example, orders = [[1, 0, 0], [0, 0, 1]]."
            )
        if order[1]:
            raise InputError(
                f"Rainfall orders: {list(order)} differences the series, and its AIC could not be "
                "compared with the others. Use d = 0."
            )
        checked.append((int(order[0]), int(order[2])))
    if not checked or len(set(checked)) < len(checked):
        raise InputError("Rainfall orders: list at least one order, and each only once.")
    return checked


def _fit(rainfall: Rainfall, p: int, q: int, found: dict[tuple[int, int], Floats]) -> Arma:
    """Fit one order. `found` holds the optima of smaller orders as starts, and gains this one."""
    surface = _Surface(rainfall, p, q)
    # A position is the mean and then transformed partial autocorrelations, so padding a smaller
    # model's with zeros gives exactly that model.
    nested = [
        np.concatenate([x[: 1 + a], np.zeros(p - a), x[1 + a :], np.zeros(q - b)])
        for (a, b), x in found.items()
        if a <= p and b <= q and a + b
    ]
    starts = [np.zeros(1 + p + q), *sorted(nested, key=surface.deviance)[:1]]
    peaks = [surface.climb(start) for start in starts]
    # Mixed models have further peaks where an AR root nearly cancels an MA root. At the edge these
    # are mostly artefacts of a short series, so they are mentioned but not sought out as the fit.
    further = [surface.climb(start) for start in _cancelling_starts(p, q)]
    peaks += [peak for peak in further if peak[0].status == "estimated"]
    best, position = min(peaks, key=lambda peak: np.nan_to_num(peak[0].aic, nan=np.inf))
    if best.status == "failed":
        return best
    found[p, q] = position
    higher = [model.aic for model, _ in further if model.aic < best.aic - 0.01]
    if higher and best.reason is None:
        reason = (
            f"A peak at the edge of the parameter space (AIC {min(higher):.2f}) was passed over."
        )
        return replace(best, reason=reason)
    return best


def _cancelling_starts(p: int, q: int) -> Iterator[Floats]:
    if p and q:
        for pair in [(1.5, 0), (-1.5, 0), *[(1, -1.5), (-1, -1.5)] * (min(p, q) > 1)]:
            part = np.append(pair, np.zeros(max(p, q)))
            yield np.concatenate([[0], part[:p], part[:q]])


class _Surface:
    """The exact likelihood of one order, with the variance concentrated out."""

    def __init__(self, rainfall: Rainfall, p: int, q: int) -> None:
        logs = np.log(rainfall.at(np.arange(rainfall.years[0], rainfall.years[-1] + 1)))
        self.p, self.q, self.years = p, q, len(rainfall.years)
        # Standardising makes the fit the same in any unit, and gives the optimiser one scale.
        self.centre, self.unit = float(np.nanmean(logs)), float(np.nanstd(logs))
        standard = (logs - self.centre) / self.unit
        self.observed = ~np.isnan(logs)
        self.model = SARIMAX(standard, np.ones(len(logs)), (p, 0, q), concentrate_scale=True)

    def deviance(self, position: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                value = -2 * self.model.loglike(position, transformed=False)
        except np.linalg.LinAlgError:
            return _HOPELESS
        return float(value) if np.isfinite(value) else _HOPELESS

    def climb(self, start: Floats) -> tuple[Arma, Floats]:
        p, q = self.p, self.q
        bounds = [(-10, 10)] * (1 + p) + [(-100, 100)] * q
        position = minimize(self.deviance, start, method="L-BFGS-B", bounds=bounds).x
        failed = Arma(f"{p},0,{q}", p + q + 2, reason="The search did not find an optimum.")
        if (deviance := self.deviance(position)) == _HOPELESS:
            return failed, position
        coefficients = self.model.transform_params(position)
        filtered = self.model.filter(coefficients, return_ssm=True)
        # No forecast can be surer than the innovations allow. Near a unit root statsmodels' initial
        # covariance can be wrong, and it then skips years and reports a far too high likelihood.
        if filtered.forecasts_error_cov[0, 0, self.observed].min() < 0.999 * filtered.scale:
            return failed, position

        mean = float(self.centre + self.unit * coefficients[0])
        ar, ma = coefficients[1 : 1 + p], coefficients[1 + p :]
        deviance += 2 * self.years * math.log(self.unit)
        edges = [
            name
            for name, polynomial in (("stationarity", -ar), ("invertibility", ma))
            if np.abs(np.roots([1, *polynomial])).max(initial=0) > _EDGE
        ]
        fitted = replace(
            failed,
            mean=mean,
            intercept=float(mean * (1 - ar.sum())),
            ar=tuple(ar.tolist()),
            ma=tuple(ma.tolist()),
            variance=float(filtered.scale) * self.unit**2,
            loglik=-deviance / 2,
            aic=criteria.aic(deviance, failed.parameters),
            status="boundary" if edges else "estimated",
            reason=f"It is at the edge of {' and '.join(edges)}." if edges else None,
        )
        return fitted, position
