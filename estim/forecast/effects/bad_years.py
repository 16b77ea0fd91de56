"""Effects on the luck of the years: changed rain, lognormal variation and catastrophes."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.effect import Effect, Scope
from estim.forecast.environment.conditions import RainOutlook
from estim.forecast.environment.shocks import VARIED, Shocks
from estim.inference.inputs import checked_cvs, lognormal
from estim.messages import InputError
from estim.rainfall.simulation import BURN_IN, Parameters
from estim.vital_rates import RateSeries

_RAIN_LIMITS = {
    "mean_factor": (0.05, 20),
    "variance_factor": (0, 25),
    "trend": (-0.1, 0.1),
    "autocorrelation": (-0.95, 0.95),
    "drought_chance": (0, 1),
    "drought_factor": (0.01, 1),
}
_CATASTROPHE_LIMITS = dict.fromkeys(
    ("catastrophe_chance", "catastrophe_survival", "catastrophe_births"), (0, 1)
)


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
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        return cls.of(given, scope.place)

    @classmethod
    def of(cls, given: Mapping[str, Any], place: str) -> Self | None:
        change = cls(**_within_limits(given, _RAIN_LIMITS, place))
        _check_event(given, place, "drought_chance", "drought_factor")
        return None if change == cls() else change

    def on_rain(self, outlook: RainOutlook, shocks: Shocks) -> RainOutlook:
        model = outlook.model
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

    @property
    def is_stationary(self) -> bool:
        return self.trend == 0


@dataclass(frozen=True)
class Variation(Effect):
    """Lognormal factors with mean 1, drawn afresh in each step and shared by the stages (Crockett
    et al. 1996). The fields are their CVs. That of `harvest` is applied by any `Harvest`."""

    births: float
    infant_survival: float
    survival: float
    harvest: float

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> Self | None:
        cvs = checked_cvs(given, "variation", VARIED).tolist()
        return cls(**dict(zip(VARIED, cvs, strict=True))) if any(cvs) else None

    def on_rates(self, series: RateSeries, draws: Ints | None, shocks: Shocks | None) -> RateSeries:
        if shocks is None or not self.varies:
            return series

        def factors(kind: str) -> Floats:
            return lognormal(getattr(self, kind), shocks.variation_scores(kind))[..., None]

        cycle = series.life_cycle
        is_infant = np.isin(cycle.stage_of, cycle.declared.birth_table[:, 0])
        of_survival = np.where(is_infant, factors("infant_survival"), factors("survival"))
        # Survival is held at 1, unless a published matrix already has it above that.
        survival = np.minimum(series.survival * of_survival, np.maximum(series.survival, 1))
        return series._replace(survival=survival, daughters=series.daughters * factors("births"))

    @property
    def varies(self) -> bool:
        return any((self.births, self.infant_survival, self.survival))


@dataclass(frozen=True)
class Catastrophe(Effect):
    """In each step, with this `chance`, `survival` and `births` are multiplied by their factors."""

    keys = tuple(_CATASTROPHE_LIMITS)

    chance: float
    survival: float = 1.0
    births: float = 1.0

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        numbers = _within_limits(given, _CATASTROPHE_LIMITS, scope.place)
        _check_event(given, scope.place, *cls.keys)
        catastrophe = cls(**{key.removeprefix("catastrophe_"): x for key, x in numbers.items()})
        return catastrophe if catastrophe.chance > 0 else None

    def on_rates(self, series: RateSeries, draws: Ints | None, shocks: Shocks | None) -> RateSeries:
        if shocks is None:
            return series
        strikes = (shocks.catastrophes < self.chance)[..., None]
        return series._replace(
            survival=series.survival * np.where(strikes, self.survival, 1),
            daughters=series.daughters * np.where(strikes, self.births, 1),
        )

    @property
    def varies(self) -> bool:
        return True


def _within_limits(
    given: Mapping[str, Any], limits: Mapping[str, tuple[float, float]], place: str
) -> dict[str, float]:
    for key, value in given.items():
        least, most = limits[key]
        if not isinstance(value, Real) or not least <= float(value) <= most:
            raise InputError(f"{place}: {key} is {value!r}. Give a number from {least} to {most}.")
    return {key: float(value) for key, value in given.items()}


def _check_event(given: Mapping[str, Any], place: str, chance: str, *consequences: str) -> None:
    """A chance needs a consequence, and a consequence needs a chance."""
    if (chance in given) != any(key in given for key in consequences):
        raise InputError(f"{place} needs both {chance} and {' or '.join(consequences)}.")
