"""How far rain and other yearly covariates move a rate's logits from their usual values.

A formula is slow to evaluate, so for simulated weather it is evaluated once on a fine grid of rain.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Weather
from estim.forecast.rates.mean_conditions import Typical
from estim.messages import Caution
from estim.recapture.model.formulas import Lag

# The grid reaches this far in log rain, a factor of 148, and is densest within `_CORE`.
_REACH, _CORE = 5.0, 0.4
_MOST_POINTS, _MOST_CELLS = 401, 20_000
_FINE = 0.001


class Effect(NamedTuple):
    """Changes in the design rows, shaped (cell, option, coefficient), as `basis` (cell, k) times
    `directions` (k, option, coefficient). k is 1 for a linear effect and 2 for a quadratic one."""

    basis: Floats
    directions: Floats

    @classmethod
    def of(cls, changes: Floats) -> "Effect":
        flat = changes.reshape(len(changes), -1)
        used, lengths = np.flatnonzero(flat.any(axis=0)), np.linalg.norm(flat, axis=1)
        directions = np.zeros((0, flat.shape[1]))
        if used.size:
            # Scaled, so that the far cells of a polynomial do not drown the near ones.
            moved = lengths > 1e-12
            units = flat[np.ix_(moved, used)] / lengths[moved, None]
            roots, vectors = np.linalg.eigh(units.T @ units)
            kept = roots > 1e-13 * roots.max()
            directions = np.zeros((kept.sum(), flat.shape[1]))
            directions[:, used] = vectors[:, kept].T
        return cls(flat @ directions.T, directions.reshape(len(directions), *changes.shape[1:]))


def rain_lags(typical: Typical) -> list[Lag]:
    """The lags of rain that can take any value: not classes, nor those beside a time effect."""
    lags = typical.design.formula.lags if typical.design.size else ()
    return sorted(lag for lag in lags if lag.name == "rain" and lag.column in typical.held)


def row_changes(typical: Typical, contexts: pd.DataFrame, years: Ints) -> tuple[Floats, bool]:
    """The design rows of some contexts less the usual rows of their years, and whether the fit can
    speak for them all. What it cannot speak for is left unchanged."""
    design = typical.design
    link, known = design.link_at(pd.concat([contexts, typical.contexts], ignore_index=True))
    width = len(design.outcomes.state)
    rows = link.matrix.reshape(len(known) // width, width, design.size)
    usable = typical.usable[years][:, design.outcomes.state]
    known = known.reshape(-1, width)[: len(years)]
    changes = (rows[: len(years)] - rows[len(years) + years]) * (known & usable)[..., None]
    return changes, bool((known | ~usable).all())


def at_rain(
    typical: Typical, base: pd.DataFrame, mm: Floats, lags: Sequence[Lag]
) -> tuple[Floats, bool]:
    """`row_changes` for each row of `mm`, whose columns are the lags, in each year of `base`."""
    value, year = np.divmod(np.arange(len(mm) * len(base)), len(base))
    columns = {lag.column: own[value] for lag, own in zip(lags, mm.T, strict=True)}
    return row_changes(typical, base.iloc[year].assign(**columns), year)


class WeatherEffect:
    """The `effect` of any weather, and the cells that add up to each step of it.

    `centre` is the log rain about which the grid is laid. Without one, the study years are
    replayed with the rain that they had.
    """

    def __init__(self, typical: Typical, centre: float | None) -> None:
        formula, self._centre = typical.design.formula, centre or 0.0
        lags = rain_lags(typical) if centre is not None else []
        self.notes: list[str] = []
        rain = {lag.column for lag in lags}
        self.by_year = len(typical.actual) > 1 and (
            len(lags) < len(formula.lags) or not lags or typical.design.dated
        )
        self._years = len(typical.actual) if self.by_year else 1
        base = typical.actual.assign(**{name: typical.held[name] for name in rain})[: self._years]
        unmoved = row_changes(typical, base, np.arange(self._years))[0]

        together = any(len(rain & uses) > 1 for uses in formula.uses_by_term())
        self._tables = [lags] if together else [[lag] for lag in lags]
        points = (_MOST_CELLS / self._years) ** (1 / (len(lags) if together else 1))
        self._points = min(max(int(points), 9), _MOST_POINTS) | 1
        grid = _CORE * np.sinh(np.linspace(-1, 1, self._points) * np.arcsinh(_REACH / _CORE))
        fine = np.linspace(-_REACH, _REACH, round(2 * _REACH / _FINE) + 1)
        self._nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, fine)

        changes = [
            self._table(typical, base, np.exp(self._centre + grid), own) for own in self._tables
        ]
        # Every table holds the part that belongs to the year, which must count only once.
        changes[1:] = [
            own - np.tile(unmoved, (len(own) // len(unmoved), 1, 1)) for own in changes[1:]
        ]
        self._firsts = np.cumsum([0, *map(len, changes)])
        self.effect = Effect.of(np.concatenate(changes or [unmoved]))

    @property
    def grid(self) -> tuple[Any, ...] | None:
        """Equal for effects whose cells mean the same; None if a step adds up several cells."""
        if len(self._tables) > 1:
            return None
        return (self._years, self._centre, *map(tuple, self._tables))

    def every_cell(self) -> tuple[Ints, Ints]:
        """The `years` and `cells` of one run that has a step for each cell of the `grid`."""
        cells = np.arange(len(self.effect.basis))[None]
        return cells % self._years, cells[..., None]

    def years(self, weather: Weather) -> Ints:
        return weather.years if self.by_year else np.zeros((1, weather.steps), dtype=np.int64)

    def cells(self, weather: Weather) -> Ints:
        """By run, step and table, a row of the effect's basis."""
        years, columns = self.years(weather), []
        for first, lags in zip(self._firsts, self._tables, strict=False):
            cell: Ints | int = 0
            for lag in lags:
                fine = (weather.lagged(lag.years) + (_REACH + _FINE / 2 - self._centre)) / _FINE
                cell = cell * self._points + self._nearest.take(fine.astype(np.int64), mode="clip")
            columns.append(cell * self._years + (first + years))
        return np.stack(columns or [years], axis=-1)

    def _table(
        self, typical: Typical, base: pd.DataFrame, grid: Floats, lags: Sequence[Lag]
    ) -> Floats:
        mm = np.array(list(product(grid, repeat=len(lags))))
        changes, known = at_rain(typical, base, mm, lags)
        if known:
            return changes
        limits = np.array([typical.design.range_of(lag.column) for lag in lags])
        self.notes.append(
            Caution(
                f"{typical.design.formula.place} has no estimate for some amounts of rain, so "
                "simulated rain is held within the range that was fitted."
            )
        )
        return at_rain(typical, base, mm.clip(*limits.T), lags)[0]
