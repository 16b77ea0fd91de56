"""Effects on the rain that is not yet recorded: changes to its model, or the user's own series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from estim.arrays import Floats
from estim.data.yearly import Yearly
from estim.forecast.effects.effect import Effect, Scope, find
from estim.forecast.environment.conditions import RainOutlook
from estim.forecast.environment.shocks import Shocks
from estim.messages import InputError, listed
from estim.notes import Note
from estim.rainfall.simulation import BURN_IN, Parameters

_RAIN_LIMITS = {
    "mean_factor": (0.05, 20),
    "variance_factor": (0, 25),
    "trend": (-0.1, 0.1),
    "autocorrelation": (-0.95, 0.95),
    "drought_chance": (0, 1),
    "drought_factor": (0.01, 1),
}
# A series whose median lies this many times beyond the rain that was fitted is in another unit, or
# is not rain.
_IMPLAUSIBLE = 4


@dataclass(frozen=True, eq=False)
class FutureRain(Effect):
    """The user's own series, such as the runs of a climate model. Each future follows one of them.

    `log_mm` is by series and step, and begins `BURN_IN` steps early. It is NaN where the record or
    the rainfall model gives the rain, which is only before the forecast needs the series.
    """

    keys = ("future_rain",)

    log_mm: Floats
    runs: Yearly

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        if given["future_rain"] is False:  # A scenario goes back to the rainfall model.
            return None
        assert scope.read_future_rain is not None
        runs = scope.read_future_rain(given["future_rain"])
        environment, (start, steps, _) = scope.environment, scope.calendar
        environment.need_rain("future_rain cannot be used")
        if start is None:
            raise InputError("future_rain is by year, and the forecast has none. Add start.")
        years = start + np.arange(-BURN_IN, steps)
        record = environment.rain[0][0].observed
        is_future = years > (record.years[-1] if record else -np.inf)
        least, most = environment.fitted_rain or (0, np.inf)
        by_series = []
        for name, series in runs.series.items():
            mm = np.where(is_future, series.at(years), np.nan)
            place = f'future_rain: "{name}" of {runs.source}'
            if (lacking := years[is_future & (years >= start) & ~(mm > 0)]).size:
                raise InputError(
                    f"{place} has no rain above 0 for {listed(lacking, 3)}. The forecast needs "
                    f"every year to {years[-1]}. Extend the series, or give fewer years."
                )
            median = np.nanmedian(series.values)
            if not least / _IMPLAUSIBLE < median < most * _IMPLAUSIBLE:
                raise InputError(
                    f"{place} is typically {median:.4g}, where the study had {least:,.0f} to "
                    f"{most:,.0f} mm. Give yearly rain in mm, and no other column."
                )
            by_series.append(np.log(np.where(mm > 0, mm, np.nan)))
        return cls(np.array(by_series), runs)

    def on_rain(self, outlook: RainOutlook, shocks: Shocks) -> RainOutlook:
        return outlook._replace(given=self.log_mm[shocks.choice(len(self.log_mm))])

    def described(self, per: str) -> str:
        return "the future rain given"

    @property
    def remarks(self) -> tuple[str, ...]:
        words = (
            "Beyond the record, each future takes its rain from {file}, which has {count}: {names}."
        )
        names = self.runs.names
        count = "one series" if len(names) == 1 else f"{len(names)} equally likely series"
        return (
            Note("future_rain", words, file=self.runs.source, count=count, names=listed(names)),
        )

    @property
    def is_stationary(self) -> bool:
        return False


@dataclass(frozen=True)
class RainChange(Effect):
    """A change to the rain of the years that are not yet recorded.

    The median is multiplied by `mean_factor`, and by 1 + `trend` for each year ahead. The variance
    of the innovations is multiplied by `variance_factor`. An `autocorrelation` replaces the model
    by an AR(1) with the same total variance. With `drought_chance`, a year's rain is multiplied by
    `drought_factor`.
    """

    keys = tuple(_RAIN_LIMITS)

    mean_factor: float = 1.0
    variance_factor: float = 1.0
    trend: float = 0.0
    autocorrelation: float | None = None
    drought_chance: float = 0.0
    drought_factor: float = 1.0

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> "RainChange | None":
        """Each key replaces that of the baseline, and the baseline's other keys stay."""
        for key, value in given.items():
            least, most = _RAIN_LIMITS[key]
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{key} is {value!r}. Give a number from {least} to {most}.")
        before = find(RainChange, scope.baseline) or cls()
        if not before.drought_chance and ("drought_chance" in given) != ("drought_factor" in given):
            raise InputError("A drought needs both drought_chance and drought_factor.")
        change = replace(before, **{key: float(value) for key, value in given.items()})
        if change == cls():
            return None
        scope.environment.need_rain("The rain cannot be changed")
        return change

    def on_rain(self, outlook: RainOutlook, shocks: Shocks) -> RainOutlook:
        model = outlook.model
        if outlook.given is not None and (self.variance_factor, self.autocorrelation) != (1, None):
            raise InputError(
                "variance_factor and autocorrelation change the rainfall model, which future_rain "
                "replaces. Remove one or the other."
            )
        if self.autocorrelation is not None:
            ar = np.full((len(model.mean), 1), self.autocorrelation)
            variance = model.total_variance * (1 - self.autocorrelation**2)
            model = Parameters(model.mean, variance, ar, ma=np.zeros((len(ar), 0)))
        normals = outlook.normals * np.where(outlook.is_future, np.sqrt(self.variance_factor), 1)
        is_dry = np.pad(shocks.droughts < self.drought_chance, [(0, 0), (BURN_IN, 0)])
        shift = np.log(self.mean_factor) + np.log1p(self.trend) * outlook.years_ahead
        shift = shift + np.where(is_dry, np.log(self.drought_factor), 0)
        log_shift = outlook.log_shift + np.where(outlook.is_future, shift, 0)
        return outlook._replace(model=model, normals=normals, log_shift=log_shift)

    def described(self, per: str) -> str:
        return "the changed rain"

    @property
    def is_stationary(self) -> bool:
        return self.trend == 0
