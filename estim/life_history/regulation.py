"""Shepherd's (1982) curve, fitted to a series of density and births."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, fdtrc, xlogy

from estim.arrays import Floats
from estim.display import Plotted, Shown
from estim.inference.estimates import Quantity, quantity_table
from estim.inference.inputs import Sampled
from estim.messages import InputError
from estim.notes import Caution

PARAMETERS = ("fecundity", "capacity", "strength")
# Dobson and Lyles (1989) ask for this many inter-birth intervals.
_ENOUGH_INTERVALS = 10
_FEWEST_ROWS = 5
_DRAWS = 10_000
_GRID_POINTS = 161
_STRENGTHS = (0.2, 50)


class DensitySeries(NamedTuple):
    """Each year's density, its births for each mother, and the mothers behind that rate."""

    density: Floats
    rates: Floats
    mothers: Floats
    counted: bool
    source: str
    notes: tuple[str, ...]


class RegulationFit(Shown, Plotted):
    """The result of `estim.fit_regulation`: births per mother are F/(1 + (N/K)ᵇ).

    Attributes
    ----------
    fecundity, capacity, strength
        The quantities F, K and b. They are undefined if the series cannot give them.
    p
        Of the F test against births that do not change with density.
    """

    drawn_by = "pressures.regulation_fit"
    fecundity: Quantity
    capacity: Quantity
    strength: Quantity

    def __init__(self, series: DensitySeries, birth_interval: float, seed: int) -> None:
        self.series, self.options = series, (birth_interval, seed)
        rows = len(series.density)
        if rows < _FEWEST_ROWS or len(set(series.density)) < 4 or not series.rates.any():
            raise InputError(
                f"{series.source} is too short to fit a curve of three parameters. Give "
                f"{_FEWEST_ROWS} or more years, with births, at four or more densities."
            )
        # Log K and log b are searched within these limits, and are uniform there for the draws.
        self._limits = np.log([(series.density.min() / 4, series.density.max() * 4), _STRENGTHS])
        grid = _grid(self._limits)
        deviances = self._deviances(grid)
        optimum = scipy.optimize.least_squares(
            lambda x: self._residuals(self._expected(x[None]))[0],
            grid[deviances.argmin()].clip(self._limits[:, 0] + 1e-6, self._limits[:, 1] - 1e-6),
            bounds=self._limits.T,
        )
        fitted = self._expected(optimum.x[None])[0]
        deviance = 2 * optimum.cost
        pearson = series.mothers @ ((series.rates - fitted) ** 2 / fitted.clip(min=1e-12))
        scale = max(pearson / (rows - 3), 1.0 if series.counted else 1e-12)
        flat = (self._residuals(np.average(series.rates, weights=series.mothers)) ** 2).sum()
        self.p = float(fdtrc(2, rows - 3, max(flat - deviance, 0) / 2 / scale))
        notes = [*series.notes]
        if (intervals := rows / birth_interval) < _ENOUGH_INTERVALS:
            caution = Caution(
                f"The series is too short: it spans {intervals:.3g} inter-birth intervals, and "
                f"K and b need at least {_ENOUGH_INTERVALS}. Treat them as rough."
            )
            notes.append(caution)
        if self.p > 0.05:
            reason = f"Births do not clearly fall with density (p = {self.p:.2f})."
            self.fecundity = self.capacity = self.strength = Quantity(math.nan, reason=reason)
            self.notes = (*notes, Caution(f"{reason} The series cannot give K and b."))
            return
        rng = np.random.default_rng(seed)
        shapes = self._draws(grid, deviances, deviance, scale, rng)
        births = series.mothers @ series.rates
        levels = births / (self._curves(np.vstack([optimum.x, shapes])) @ series.mothers)
        levels[1:] *= rng.gamma(births / scale, scale / births, _DRAWS)
        self.fecundity = Sampled.of(levels[0], levels[1:])
        self.capacity, self.strength = map(Sampled.of, np.exp(optimum.x), np.exp(shapes.T))
        if not series.density.min() <= self.capacity.estimate <= series.density.max():
            notes.append(Caution("K lies outside the densities seen, so it is an extrapolation."))
        ends = np.quantile(shapes, [0.025, 0.975], axis=0).T
        if (np.abs(ends - self._limits) < 0.05 * np.diff(self._limits)).any():
            caution = Caution(
                "The series does not bound K or b on both sides: an interval ends near the "
                "limit of the search. More years, at other densities, are needed."
            )
            notes.append(caution)
        self.notes = tuple(notes)

    def summary(self) -> pd.DataFrame:
        """F, K and b."""
        return quantity_table({name: getattr(self, name) for name in PARAMETERS})

    def headline(self) -> str:
        return self.capacity.reason or f"Births are halved at a density of {self.capacity.text(1)}"

    def _curves(self, shapes: Floats) -> Floats:
        return expit(np.exp(shapes[:, 1:]) * (shapes[:, :1] - np.log(self.series.density)))

    def _expected(self, shapes: Floats) -> Floats:
        """The rates under each (log K, log b), with the best F for it."""
        curves = self._curves(shapes).clip(min=1e-200)
        series = self.series
        return curves * ((series.mothers @ series.rates) / (curves @ series.mothers))[:, None]

    def _residuals(self, expected: Floats | float) -> Floats:
        seen, mothers = self.series.rates, self.series.mothers
        deviance = 2 * mothers * (xlogy(seen, seen / expected) - seen + expected)
        return np.sign(seen - expected) * np.sqrt(deviance.clip(min=0))

    def _deviances(self, shapes: Floats) -> Floats:
        return (self._residuals(self._expected(shapes)) ** 2).sum(axis=1)

    def _draws(
        self, grid: Floats, deviances: Floats, best: float, scale: float, rng: np.random.Generator
    ) -> Floats:
        """Draws of (log K, log b) in proportion to their quasi-likelihood, which is far from
        normal in a short series. The grid closes in on where that is not negligible."""
        df = len(self.series.density) - 3
        cell = np.diff(self._limits)[:, 0] / (_GRID_POINTS - 1)
        for _ in range(3):
            near = grid[deviances <= deviances.min() + scale * df * (1e6 ** (2 / (df + 2)) - 1)]
            box = np.array([near.min(axis=0) - cell, near.max(axis=0) + cell]).T
            box = box.clip(self._limits[:, :1], self._limits[:, 1:])
            grid = _grid(box)
            deviances = self._deviances(grid)
            cell = np.diff(box)[:, 0] / (_GRID_POINTS - 1)
        weights = (1 + (deviances - best).clip(min=0) / (scale * df)) ** (-(df + 2) / 2)
        chosen = rng.choice(len(grid), _DRAWS, p=weights / weights.sum())
        return grid[chosen] + cell * rng.uniform(-0.5, 0.5, (_DRAWS, 2))


def fitted_curves(fit: RegulationFit, density: Floats) -> Floats:
    """The births for each mother, by density: at the estimates, and then for each draw."""
    parts = (getattr(fit, name) for name in PARAMETERS)
    fecundity, capacity, strength = (np.append(part.estimate, part.draws) for part in parts)
    return fecundity / (1 + (density[:, None] / capacity) ** strength)


def _grid(limits: Floats) -> Floats:
    """Evenly spaced points (log K, log b), given a row of limits for each."""
    axes = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    return np.column_stack([axis.ravel() for axis in axes])
