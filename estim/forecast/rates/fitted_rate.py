"""Estimates or draws of one fitted rate, under any conditions."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import Conditions, SteadyRain, StudyYears, Weather
from estim.forecast.rates import normal_draws as option_draws
from estim.forecast.rates.mean_conditions import Typical
from estim.forecast.rates.rain_effect import Effect, WeatherEffect, at_rain, rain_lags
from estim.kernels import kernel
from estim.messages import InputError, listed
from estim.recapture.compiled.links import probabilities
from estim.recapture.estimates.prediction import WEAK_SE, Prediction
from estim.vital_rates import by_step


class _Levels(NamedTuple):
    """The estimates of the options by year at usual rain, and how each draw departs from them.

    The `free` options are multiplied by `factors` and rescaled, which is the link. Then all are
    multiplied by `scales` and raised by `floors`, which moves rates that sit at 0 or 1 and keeps
    a mean over years where it was drawn.
    """

    base: Floats
    free: Bools
    starts: Ints
    factors: Floats
    scales: Floats
    floors: Floats


class FittedRate:
    """`errors` is None for the estimates. Values are those of the options that a projection uses:
    survival, or each move."""

    def __init__(
        self,
        typical: Typical,
        weather: WeatherEffect | None,
        errors: option_draws.Errors | None,
        seed: np.random.SeedSequence,
    ) -> None:
        self._typical, self._weather, self._seed = typical, weather, seed
        mean, options = typical.mean, typical.design.outcomes
        self._errors = errors
        self._usual = self._values(mean, np.arange(len(errors.towards) if errors else 0))
        self._used = np.flatnonzero(options.named)
        self._levels = self._find_levels() if weather else None
        self._steady: tuple[bytes, Effect] | None = None
        # The normal approximation fails for the slopes of weak rates as for their level.
        trust = np.minimum(1, WEAK_SE / np.maximum(mean.logit_se, 1e-300))
        trust = np.where(mean.status == "boundary", 0, np.where(mean.weak, trust, 1))
        self._trust = np.minimum(trust, trust[options.reference][options.state])

    def under(self, draws: Ints, conditions: Conditions) -> Floats:
        """Shaped (run, step, option)."""
        if self._weather and isinstance(conditions, Weather):
            years, cells = self._weather.years(conditions), self._weather.cells(conditions)
            return self._moved(draws, years, cells, self._weather.effect)
        if self._weather and isinstance(conditions, StudyYears):
            return self._in_study_years(draws)
        if isinstance(conditions, SteadyRain) and rain_lags(self._typical):
            return self._at_rain(draws, conditions.mm)
        values = self._usual[draws][:, None, self._used]
        return np.broadcast_to(values, (len(draws), conditions.steps, len(self._used)))

    def tabled(self) -> tuple[WeatherEffect, Floats] | None:
        """The estimates by cell of the weather, if each step has just one cell."""
        if not (weather := self._weather) or weather.grid is None:
            return None
        return weather, self._moved(np.zeros(1, np.int64), *weather.every_cell(), weather.effect)[0]

    def _values(self, prediction: Prediction, draws: Ints) -> Floats:
        if self._errors is None:
            return option_draws.estimate(prediction)[None]
        return option_draws.draw(
            prediction, self._errors.take(draws), np.random.default_rng(self._seed)
        )

    def _in_study_years(self, draws: Ints) -> Floats:
        typical, yearly = self._typical, self._typical.in_study
        values = self._values(yearly, draws).reshape(-1, len(typical.actual), self._usual.shape[1])
        usable = yearly.usable_states[:, typical.design.outcomes.state]
        return np.where(usable, values, self._usual[draws][:, None])[..., self._used]

    def _at_rain(self, draws: Ints, mm: Floats) -> Floats:
        typical, lags = self._typical, rain_lags(self._typical)
        base = typical.contexts[: None if typical.design.dated else 1]
        if (steady := self._steady) is None or steady[0] != mm.tobytes():
            changes, known = at_rain(typical, base, np.tile(mm[:, None], len(lags)), lags)
            if not known:
                raise InputError(
                    f"{typical.design.formula.place} has no estimate for some of the rain asked "
                    f"for ({listed(f'{own:g}' for own in mm)} mm). Keep to the range fitted."
                )
            self._steady = steady = mm.tobytes(), Effect.of(changes)
        cells = np.arange(len(mm) * len(base))[None]
        values = self._moved(draws, cells % len(base), cells[..., None], steady[1])
        usable = typical.usable[: len(base), typical.design.outcomes.state[self._used]]
        by_year = values.reshape(len(draws), len(mm), len(base), -1)
        return (by_year * usable).sum(axis=2) / usable.sum(axis=0)

    def _moved(self, draws: Ints, years: Ints, cells: Ints, effect: Effect) -> Floats:
        assert self._levels is not None
        (distinct, order), part = np.unique(draws, return_inverse=True), self._typical.mean.part
        fitted = self._typical.fit.optimum.coefficients[part]
        slopes = np.tile((effect.directions @ fitted).T, (len(distinct), 1, 1))
        if self._errors is not None:
            errors = self._errors.coefficients[distinct, part]
            slopes += self._trust[:, None] * np.einsum("koc,dc->dok", effect.directions, errors)
        levels = _Levels(*self._levels[:3], *(own[distinct] for own in self._levels[3:]))
        return _through_time(levels, slopes, effect.basis, order, years, cells, self._used)

    def _find_levels(self) -> _Levels:
        typical, drawn = self._typical, self._usual
        options, mean = typical.design.outcomes, typical.mean
        link = typical.design.link_at(typical.contexts)[0]
        base = probabilities(link, typical.fit.optimum.coefficients[mean.part])
        base, usable = base.reshape(-1, drawn.shape[1]), typical.usable[:, options.state]
        centre = (base * usable).sum(axis=0) / usable.sum(axis=0)
        base, free = np.where(usable, base, centre), np.isnan(link.fixed).reshape(base.shape)
        factors = np.ones(drawn.shape)
        if self._errors is None:
            return _Levels(base, free, options.starts, factors, factors, 0 * factors)

        def by_state(operation: np.ufunc, values: Floats) -> Floats:
            return operation.reduceat(values, options.starts[:-1], axis=-1)[..., options.state]

        if not typical.design.dated:
            factors = np.maximum(drawn, 1e-100) / np.maximum(centre, 1e-100)
            # At a boundary the fitted slope may be steep, and would carry a raised level anywhere.
            edge = option_draws.profiled(mean) & (mean.status == "boundary")
            factors = np.where(edge, factors.clip(max=1), factors)
            shares, room = centre * factors * free[0], by_state(np.add, centre * free[0])
            centre = np.where(free[0], room * shares / (by_state(np.add, shares) + 1e-300), centre)
        ratios = np.where(centre > 1e-6, drawn / np.maximum(centre, 1e-6), 1)
        scales = by_state(np.minimum, ratios.clip(max=1))
        floors = (drawn - scales * centre).clip(min=0)
        return _Levels(base, free, options.starts, factors, scales, floors)


class MeanRate:
    """The weighted mean of the estimates of one rate in several models. Those that read the weather
    alike are averaged once and for all, cell by cell, and not in every simulated year."""

    def __init__(self, rates: Sequence[FittedRate], weights: Sequence[float]) -> None:
        self._every, self._untabled = list(zip(rates, weights, strict=True)), []
        self._tables: dict[Any, tuple[WeatherEffect, Floats]] = {}
        for rate, weight in self._every:
            if tabled := rate.tabled():
                effect, table = tabled
                earlier = self._tables.get(effect.grid, (effect, 0))[1]
                self._tables[effect.grid] = effect, earlier + weight * table
            else:
                self._untabled.append((rate, weight))

    def under(self, draws: Ints, conditions: Conditions) -> Floats:
        rates, parts = self._every, []
        if isinstance(conditions, Weather):
            rates = self._untabled
            parts = [t.take(e.cells(conditions)[..., 0], axis=0) for e, t in self._tables.values()]
        others = [weight * by_step(rate.under(draws, conditions)) for rate, weight in rates]
        total = reduce(np.add, sorted(others + parts, key=np.size))
        return np.broadcast_to(total, (len(draws), conditions.steps, total.shape[2]))


@kernel
def _through_time(
    levels: _Levels,
    slopes: Floats,
    basis: Floats,
    draws: Ints,
    years: Ints,
    cells: Ints,
    used: Ints,
) -> Floats:
    base, free, starts, factors, scales, floors = levels
    steps, tables, size = cells.shape[1], cells.shape[2], basis.shape[1]
    values = np.empty((len(draws), steps, len(used)))
    # A long run meets the same few hundred cells again and again, so each is worked out once.
    owner, known = np.full(len(basis), -1), np.empty((len(basis), len(used)))
    features, weights = np.zeros(size), np.zeros(base.shape[1])
    for run in range(len(draws)):
        draw, own, own_years = draws[run], run % len(cells), run % len(years)
        for t in range(steps):
            cell = cells[own, t, 0]
            if tables > 1 or owner[cell] != draw:
                owner[cell], year = draw, years[own_years, t]
                for k in range(size):
                    features[k] = 0.0
                    for table in range(tables):
                        features[k] += basis[cells[own, t, table], k]
                for state in range(len(starts) - 1):
                    room, total = 0.0, 1e-300
                    for o in range(starts[state], starts[state + 1]):
                        weights[o] = base[year, o]
                        if free[year, o]:
                            change = 0.0
                            for k in range(size):
                                change += slopes[draw, o, k] * features[k]
                            room += weights[o]
                            weights[o] *= factors[draw, o]
                            if change != 0.0:
                                weights[o] *= np.exp(min(max(change, -400.0), 400.0))
                            total += weights[o]
                    for o in range(starts[state], starts[state + 1]):
                        share = weights[o] / total * room if free[year, o] else weights[o]
                        weights[o] = scales[draw, o] * share + floors[draw, o]
                for o in range(len(used)):
                    known[cell, o] = weights[used[o]]
            for o in range(len(used)):
                values[run, t, o] = known[cell, o]
    return values
