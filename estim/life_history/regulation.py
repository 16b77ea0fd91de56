"""Shepherd's (1982) curve, fitted to a series of density and births."""

import math
from collections.abc import Iterator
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
        likelihood = _QuasiLikelihood(series)
        self.p = likelihood.p_of_no_regulation()
        notes = [*series.notes]
        if (intervals := rows / birth_interval) < _ENOUGH_INTERVALS:
            caution = Caution(
                "regulation_series_short",
                "The series is too short: it spans {intervals:.3g} inter-birth intervals, and "
                "K and b need at least {needed}. Treat them as rough.",
                intervals=intervals,
                needed=_ENOUGH_INTERVALS,
            )
            notes.append(caution)
        if self.p > 0.05:
            reason = f"Births do not clearly fall with density (p = {self.p:.2f})."
            self.fecundity = self.capacity = self.strength = Quantity(math.nan, reason=reason)
            text = "{reason} The series cannot give K and b."
            self.notes = (*notes, Caution("regulation_not_shown", text, reason=reason))
            return
        rng = np.random.default_rng(seed)
        shapes = likelihood.draw_shapes(rng)
        self.fecundity = likelihood.fecundity(shapes, rng)
        self.capacity, self.strength = map(Sampled.of, np.exp(likelihood.best), np.exp(shapes.T))
        self.notes = (*notes, *self._doubts(shapes, likelihood.limits))

    def summary(self) -> pd.DataFrame:
        """F, K and b."""
        return quantity_table({name: getattr(self, name) for name in PARAMETERS})

    def headline(self) -> str:
        return self.capacity.reason or f"Births are halved at a density of {self.capacity.text(1)}"

    def _doubts(self, shapes: Floats, limits: Floats) -> Iterator[str]:
        density = self.series.density
        if not density.min() <= self.capacity.estimate <= density.max():
            text = "K lies outside the densities seen, so it is an extrapolation."
            yield Caution("capacity_extrapolated", text)
        ends = np.quantile(shapes, [0.025, 0.975], axis=0).T
        if (np.abs(ends - limits) < 0.05 * np.diff(limits)).any():
            yield Caution(
                "regulation_unbounded",
                "The series does not bound K or b on both sides: an interval ends near the "
                "limit of the search. More years, at other densities, are needed.",
            )


class _QuasiLikelihood:
    """The quasi-Poisson likelihood of a series, with F profiled out, and its maximum.

    A *shape* is the pair (log K, log b), and `shapes` is an array (n, 2) of them. They are searched
    within `limits`, and have a uniform prior there for the draws. `best` is the shape of least
    `deviance`, and `scale` is the dispersion, by Pearson's χ² on `df` degrees of freedom.
    """

    def __init__(self, series: DensitySeries) -> None:
        self.series, self.df = series, len(series.density) - 3
        self.births = series.mothers @ series.rates
        self.limits = np.log([(series.density.min() / 4, series.density.max() * 4), _STRENGTHS])
        grid = _grid(self.limits)
        start = grid[self._deviances(grid).argmin()]
        optimum = scipy.optimize.least_squares(
            lambda shape: self._residuals(self._expected(shape[None]))[0],
            start.clip(self.limits[:, 0] + 1e-6, self.limits[:, 1] - 1e-6),
            bounds=self.limits.T,
        )
        self.best, self.deviance = optimum.x, 2 * optimum.cost
        fitted = self._expected(self.best[None])[0]
        pearson = series.mothers @ ((series.rates - fitted) ** 2 / fitted.clip(min=1e-12))
        self.scale = max(pearson / self.df, 1.0 if series.counted else 1e-12)

    def p_of_no_regulation(self) -> float:
        """The F test against a birth rate that is the same at every density."""
        mean_rate = np.average(self.series.rates, weights=self.series.mothers)
        gain = max((self._residuals(mean_rate) ** 2).sum() - self.deviance, 0)
        return float(fdtrc(2, self.df, gain / 2 / self.scale))

    def draw_shapes(self, rng: np.random.Generator) -> Floats:
        """Draws in proportion to the quasi-likelihood, which is far from normal in a short series.

        With the dispersion integrated out, a shape whose deviance is D above the least has the
        weight (1 + D/(scale·df))^(−(df + 2)/2). A grid closes in on the weights above 10⁻⁶.
        """
        df, grid = self.df, _grid(self.limits)
        deviances = self._deviances(grid)
        negligible = self.scale * df * (1e6 ** (2 / (df + 2)) - 1)
        cell = np.diff(self.limits)[:, 0] / (_GRID_POINTS - 1)
        for _ in range(3):
            near = grid[deviances <= deviances.min() + negligible]
            box = np.array([near.min(axis=0) - cell, near.max(axis=0) + cell]).T
            box = box.clip(self.limits[:, :1], self.limits[:, 1:])
            grid = _grid(box)
            deviances = self._deviances(grid)
            cell = np.diff(box)[:, 0] / (_GRID_POINTS - 1)
        excess = (deviances - self.deviance).clip(min=0)
        weights = (1 + excess / (self.scale * df)) ** (-(df + 2) / 2)
        chosen = rng.choice(len(grid), _DRAWS, p=weights / weights.sum())
        return grid[chosen] + cell * rng.uniform(-0.5, 0.5, (_DRAWS, 2))

    def fecundity(self, shapes: Floats, rng: np.random.Generator) -> Sampled:
        """F at the best shape, with a gamma draw about the best F for each of `shapes`."""
        levels = self.births / (self._curves(np.vstack([self.best, shapes])) @ self.series.mothers)
        errors = rng.gamma(self.births / self.scale, self.scale / self.births, len(shapes))
        return Sampled.of(levels[0], levels[1:] * errors)

    def _curves(self, shapes: Floats) -> Floats:
        """1/(1 + (N/K)ᵇ), as an array (n, years)."""
        return expit(np.exp(shapes[:, 1:]) * (shapes[:, :1] - np.log(self.series.density)))

    def _expected(self, shapes: Floats) -> Floats:
        """The birth rates (n, years) under each shape, with the best F for it."""
        curves = self._curves(shapes).clip(min=1e-200)
        return curves * (self.births / (curves @ self.series.mothers))[:, None]

    def _residuals(self, expected: Floats | float) -> Floats:
        """Poisson deviance residuals."""
        seen, mothers = self.series.rates, self.series.mothers
        deviance = 2 * mothers * (xlogy(seen, seen / expected) - seen + expected)
        return np.sign(seen - expected) * np.sqrt(deviance.clip(min=0))

    def _deviances(self, shapes: Floats) -> Floats:
        return (self._residuals(self._expected(shapes)) ** 2).sum(axis=1)


def fitted_curves(fit: RegulationFit, density: Floats) -> Floats:
    """The births for each mother, by density: at the estimates, and then for each draw."""
    parts = (getattr(fit, name) for name in PARAMETERS)
    fecundity, capacity, strength = (np.append(part.estimate, part.draws) for part in parts)
    return fecundity / (1 + (density[:, None] / capacity) ** strength)


def _grid(limits: Floats) -> Floats:
    """Evenly spaced points (log K, log b), given a row of limits for each."""
    axes = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    return np.column_stack([axis.ravel() for axis in axes])
