"""Rates from draws of a fit's coefficients, as a posterior or a bootstrap gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears, Weather
from estim.forecast.rates.mean_conditions import Typical
from estim.forecast.rates.models import FittedModel
from estim.forecast.rates.rain_effect import WeatherEffect, at_rain, rain_lags
from estim.messages import InputError
from estim.recapture.draws import RateDraws, option_values
from estim.vital_rates import RateSeries

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class CoefficientSource:
    """`order` gives the row of the coefficients that each draw uses."""

    def __init__(self, model: FittedModel, rates: Sequence[RateDraws], order: Ints) -> None:
        self.cycle, self._order = model.cycle, order
        firsts = (0, len(rates[0].loadings))
        self._rates = [
            _Rate(*own) for own in zip(model.rates, model.effects, rates, firsts, strict=True)
        ]

    def __len__(self) -> int:
        return len(self._order)

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        survival, moves = (rate.under(self._order[draws], conditions) for rate in self._rates)
        return RateSeries.with_set_births(self.cycle, survival, moves)


class _Rate:
    """`first` is the position of this rate's first series among the year effects of the weather."""

    def __init__(
        self, typical: Typical, effect: WeatherEffect | None, draws: RateDraws, first: int
    ) -> None:
        self._typical, self._effect, self._draws = typical, effect, draws
        self._series = slice(first, first + len(draws.loadings))
        design, options = typical.design, typical.design.outcomes
        self._used = np.flatnonzero(options.named)
        self._usable = typical.usable[:, options.state]
        self._link = design.link_at(typical.contexts[:1])[0]
        self._rows, self._fixed = self._rows_of(typical.contexts)

    def under(self, draws: Ints, conditions: Conditions) -> Floats:
        """Shaped (run, step, option)."""
        own, years = self._draws, np.arange(len(self._rows))
        coefficients, sds = own.coefficients[draws], own.sds[draws]
        if isinstance(conditions, StudyYears):
            rows, fixed = self._rows_of(self._typical.actual)
            logits = np.einsum("yoc,dc->dyo", rows, coefficients)
            values = self._values(
                logits + (own.effects[draws] @ own.loadings if sds.size else 0), fixed
            )
        elif isinstance(conditions, Weather) and (self._effect or sds.size):
            values = self._in_weather(coefficients, sds, conditions)
        else:
            years = years[: None if own.design.dated else 1]
            rows = self._rows[years][None]
            if isinstance(conditions, SteadyRain) and (lags := rain_lags(self._typical)):
                mm = np.tile(conditions.mm[:, None], len(lags))
                changes, known = at_rain(
                    self._typical, self._typical.contexts.iloc[years], mm, lags
                )
                if not known:
                    raise InputError(
                        "The model has no estimate for that rain. Keep to the range fitted."
                    )
                rows = rows + changes.reshape(-1, *rows.shape[1:])
            logits = np.einsum("syoc,dc->dsyo", rows, coefficients)
            spread, mean = (sds @ own.loadings)[:, None, None], 0 * logits
            # The mean over years is that of the probabilities, not of their logits.
            for node, weight in (
                zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True) if sds.size else [(0, 1)]
            ):
                mean += weight * self._values(logits + node * spread, self._fixed[years])
            values = (mean * self._usable[years]).sum(axis=2) / self._usable[years].sum(axis=0)
        return np.broadcast_to(
            values[..., self._used], (len(draws), conditions.steps, len(self._used))
        )

    def _in_weather(self, coefficients: Floats, sds: Floats, weather: Weather) -> Floats:
        years = self._effect.years(weather) if self._effect else 0 * weather.years[:1]
        logits = np.einsum("yoc,dc->dyo", self._rows, coefficients)
        logits = logits[np.arange(len(logits))[:, None], years] if years.any() else logits[:, :1]
        if self._effect:
            basis, directions = self._effect.effect
            slopes = np.einsum("koc,dc->dko", directions, coefficients)
            logits = logits + basis[self._effect.cells(weather)].sum(axis=2) @ slopes
        if sds.size:
            assert weather.scores is not None
            logits = logits + weather.scores[..., self._series] @ (
                sds[..., None] * self._draws.loadings
            )
        return self._values(logits, self._fixed[years] if years.any() else self._fixed[0])

    def _values(self, logits: Floats, fixed: Floats) -> Floats:
        return option_values(self._link._replace(fixed=fixed), logits)

    def _rows_of(self, contexts: Any) -> tuple[Floats, Floats]:
        """By year and option, the design rows and the fixed values. Where a year has no estimate,
        the mean row of the others stands in."""
        link, usable = self._typical.design.link_at(contexts)[0], self._usable[..., None]
        rows = link.matrix.reshape(*self._usable.shape, link.matrix.shape[1])
        mean = (rows * usable).sum(axis=0) / usable.sum(axis=0)
        return np.where(usable, rows, mean), link.fixed.reshape(self._usable.shape)
