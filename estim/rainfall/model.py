"""One model of log annual rain, fitted or typed in (Lawler et al. 2009, equation 13)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats
from estim.data.yearly import Rainfall
from estim.display import Plotted, Shown
from estim.inference.coefficients import Coefficients, Column, HasCoefficients
from estim.inference.estimates import DEFAULT_SEED
from estim.messages import InputError, whole_number
from estim.rainfall.simulation import BURN_IN, Parameters, log_rain
from estim.recording import recorded

Sampler = Callable[[int, np.random.Generator], Parameters]
MOST_VALUES = 50_000_000


@dataclass(frozen=True, repr=False)
class Arma(HasCoefficients, Shown, Plotted):
    """xₜ − mean = Σ arᵢ(xₜ₋ᵢ − mean) + εₜ + Σ maⱼεₜ₋ⱼ, where x is the log of rain in mm.

    `variance` is that of ε. `intercept` is the constant of the same model written without
    subtracting the mean. An order with d = 1 says this of the yearly changes in x, and has no mean.
    `status` is estimated, boundary, failed or given. The two p-values test the residuals for
    autocorrelation (Ljung–Box) and normality (Shapiro–Wilk).
    """

    drawn_by = "series.simulated_rain"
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
    aicc: float = math.nan
    autocorrelation_p: float = math.nan
    normality_p: float = math.nan
    observed: Rainfall | None = field(default=None, repr=False, compare=False)
    errors: Floats | None = field(default=None, repr=False, compare=False)
    position: tuple[float, ...] = field(default=(), repr=False, compare=False)
    sampler: Sampler | None = field(default=None, repr=False, compare=False)

    @property
    def differenced(self) -> bool:
        return self.order.split(",")[1] != "0"

    @property
    def residuals(self) -> pd.DataFrame:
        """By year, the error of the forecast from the years before, over its standard deviation."""
        if self.observed is None or self.errors is None:
            raise InputError(
                f"The rainfall model ({self.order}) was not fitted: it has no residuals."
            )
        return pd.DataFrame({"year": self.observed.years, "residual": self.errors}).dropna()

    @cached_property
    def statsmodels(self) -> Any:
        """The `ARIMAResults` of log rain at these estimates. A typed or failed model has None."""
        if self.observed is None or self.errors is None:
            return None
        from statsmodels.tsa.arima.model import ARIMA

        years = pd.RangeIndex(self.observed.years[0], self.observed.years[-1] + 1, name="year")
        series = pd.Series(log_series(self.observed), years, name="log rain")
        model = ARIMA(series, order=(len(self.ar), int(self.differenced), len(self.ma)))
        mean = [] if self.differenced else [self.mean]
        return model.smooth([*mean, *self.ar, *self.ma, self.variance])

    @property
    def coefficients(self) -> pd.DataFrame:
        """The mean, the AR and MA terms and the variance, on the scale of log rain.

        Errors are from the observed information. A model at a boundary has none, and those of a
        typed one are 0.
        """
        return self._coefficients.table().assign(estimate=self._coefficients.estimate)

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        return [(self._coefficients, 1.0)]

    @cached_property
    def _coefficients(self) -> Coefficients:
        self.point()  # This refuses a model that failed.
        values = (
            self.summary().set_index("parameter")["estimate"].drop("intercept", errors="ignore")
        )
        estimate, covariance = values.to_numpy(), np.zeros((len(values), len(values)))
        is_known = self.status == "given"
        if self.status == "estimated":
            fitted = self.statsmodels.model.smooth(estimate, cov_type="approx")
            covariance = fitted.cov_params().to_numpy()
            is_known = np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance).min() > 0
        columns = [Column(None, name, name, frozenset([name])) for name in values.index]
        scale = "changes in log rain" if self.differenced else "log rain"
        known = np.full(len(values), is_known)
        return Coefficients(self.order, scale, columns, estimate, covariance, known)

    @checked
    def simulate(
        self,
        years: int,
        *,
        runs: int = 1,
        onward: bool = False,
        parameter_draws: bool = False,
        seed: int = DEFAULT_SEED,
    ) -> pd.DataFrame:
        """Simulated rain in mm, with a row for each year and a column for each run.

        Runs start from the stationary state, or `onward` from the last observed years.
        With `parameter_draws`, each run has its own draw of a fitted model's parameters.

        Examples
        --------
        >>> import estim
        >>> estim.RainfallModel(mean=6.4, variance=0.1).simulate(30, runs=5).shape
        (30, 5)
        """
        runs = whole_number(runs, "runs", 1, MOST_VALUES // BURN_IN)
        years = whole_number(years, "years", 1, MOST_VALUES // runs)
        if onward and self.observed is None:
            raise InputError("This rainfall model has no years to go on from. Give it observed.")
        if self.differenced and not onward:
            raise InputError(f"Order ({self.order}) has no stationary state. Set onward to true.")
        observed = self.observed if onward else None
        first = int(observed.years[-1]) + 1 if observed else 1
        rng = np.random.default_rng(seed)
        blocks = []
        for size in np.diff([*range(0, runs, 500), runs]):
            normals = rng.standard_normal((size, BURN_IN + years))
            parameters = self.draws(size, rng) if parameter_draws else self.point()
            blocks.append(np.exp(log_rain(parameters, normals, observed, first)[:, BURN_IN:]))
        index = pd.RangeIndex(first, first + years, name="year")
        columns = pd.RangeIndex(1, runs + 1, name="simulated run")
        return pd.DataFrame(np.vstack(blocks).T, index, columns)

    def summary(self) -> pd.DataFrame:
        """The parameters, on the scale of log rain."""
        lags = {f"ar {n}": x for n, x in enumerate(self.ar, 1)}
        lags |= {f"ma {n}": x for n, x in enumerate(self.ma, 1)}
        values = {"mean": self.mean, "intercept": self.intercept, **lags, "variance": self.variance}
        return pd.DataFrame({"parameter": list(values), "estimate": list(values.values())}).dropna()

    def headline(self) -> str:
        return f"The rainfall model of order ({self.order}): {self.reason or self.status}"

    def point(self) -> Parameters:
        if self.status == "failed":
            raise InputError(f"The rainfall model ({self.order}) was not fitted. {self.reason}")
        parts = ([self.mean], [self.variance], [self.ar], [self.ma])
        return self.in_levels(Parameters._make(np.array(part, dtype=float) for part in parts))

    def draws(self, count: int, rng: np.random.Generator) -> Parameters:
        """Typed parameters are taken as exact."""
        if self.sampler is None:
            return self.point().take(np.zeros(count, dtype=np.int64))
        return self.in_levels(self.sampler(count, rng))

    def in_levels(self, parameters: Parameters) -> Parameters:
        """A model of the changes, as one of log rain itself that starts at its observed mean."""
        if not self.differenced or self.observed is None:
            return parameters
        ar = np.pad(parameters.ar, [(0, 0), (1, 1)], constant_values=((0, 0), (-1, 0)))
        level = np.full(len(ar), np.log(self.observed.mm).mean())
        return parameters._replace(mean=level, ar=np.diff(ar, axis=1))


class RainfallModel(Arma):
    """An ARMA model of log annual rain, typed in, for instance from a paper.

    Parameters
    ----------
    mean
        The mean of the natural log of rain in mm, which some programs call the intercept.
    variance
        The variance of the innovations.
    ar, ma
        The autoregressive and moving-average coefficients, with the signs of R's `arima`.
    observed
        A result of `read_rainfall`, from whose last years a forecast can go on.

    Examples
    --------
    >>> import estim
    >>> estim.RainfallModel(mean=6.419, ar=[0.208], variance=0.1103).order
    '1,0,0'
    """

    @recorded
    def __init__(
        self,
        *,
        mean: float,
        variance: float,
        ar: Sequence[float] | float = (),
        ma: Sequence[float] | float = (),
        observed: Rainfall | None = None,
    ) -> None:
        phi, theta = _coefficients(ar, "ar"), _coefficients(ma, "ma")
        if not isinstance(mean, Real) or not 0 < float(mean) < 10:
            raise InputError(
                f"Rainfall model: mean is {mean!r}. Give the mean of the natural log of rain in "
                "mm: 6.4 for about 600 mm."
            )
        if not isinstance(variance, Real) or not 0 <= float(variance) <= 4:
            raise InputError(
                f"Rainfall model: variance is {variance!r}. Give that of the innovations in log "
                "rain, from 0 to 4."
            )
        if np.abs(np.roots([1, *np.negative(phi)])).max(initial=0) > 0.99:
            raise InputError(
                f"Rainfall model: ar = {list(phi)} is not stationary, or barely. Check its signs."
            )
        if observed is not None and not isinstance(observed, Rainfall):
            raise InputError("Rainfall model: observed must be a result of read_rainfall.")
        super().__init__(
            order=f"{len(phi)},0,{len(theta)}",
            parameters=0,
            mean=float(mean),
            intercept=mean * (1 - sum(phi)),
            ar=phi,
            ma=theta,
            variance=float(variance),
            status="given",
            observed=observed,
        )


def log_series(rainfall: Rainfall) -> Floats:
    """Log rain from the first year to the last, with NaN in the gaps."""
    return np.log(rainfall.at(np.arange(rainfall.years[0], rainfall.years[-1] + 1)))


def _coefficients(given: Sequence[float] | float, name: str) -> tuple[float, ...]:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not np.isfinite(values).all():
        raise InputError(f"Rainfall model: {name} is {given!r}. Give a list of numbers.")
    return tuple(values.tolist())
