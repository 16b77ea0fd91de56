"""The trend of counts, with the population's own variation and counting error kept apart.

The log size takes steps with a mean μ and a process variance, and each log count adds an error
(Humbert et al. 2009). Given the process's share of the two variances, that is a generalised least
squares regression on the year.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from estim.arrays import Floats
from estim.counts.agreement import Agreement
from estim.data.counts import Counts
from estim.display import Plotted, Shown
from estim.inference.estimates import Z95, Quantity, quantity_table, spread
from estim.messages import InputError, listed
from estim.notes import Caution

if TYPE_CHECKING:
    from estim.forecast.forecast import Forecast

# The process's share of the variance is the squared sine of one of these angles.
_ANGLES = np.linspace(0, np.pi / 2, 61)
_DRAWS, _FEW_COUNTS = 10_000, 10


class _Regression(NamedTuple):
    """`fit` is that of statsmodels. `height` is the restricted log-likelihood."""

    share: float
    fit: Any
    covariance: Floats
    height: float


class CountTrend(Shown, Plotted):
    """The result of `estim.fit_counts`.

    Attributes
    ----------
    growth, chance_of_decline
        The factor by which the typical population changes in a year, and the chance that it is
        below 1.
    process_sd, counting_sd
        The SD of the true yearly growth and that of a count's error, both on the log scale.
    """

    drawn_by = "counts.trend"

    def __init__(self, counts: Counts, seed: int) -> None:
        self.counts, self.seed, known = counts, seed, np.isfinite(counts.totals)
        notes: list[str] = []
        totals = counts.totals[known]
        if not totals.all():
            zeros = listed(counts.years[known][totals == 0])
            notes.append(Caution(f"The count of 0 in {zeros} is taken as ½, to have a logarithm."))
        self._times, self._logs = (counts.years - counts.years[0])[known], np.log(totals.clip(0.5))
        if np.ptp(np.diff(self._logs) / np.diff(self._times)) < 1e-9:
            raise InputError(
                f"{counts.source}: the counts have no scatter at all. Check the column."
            )
        regressions = [self._regression(share) for share in np.sin(_ANGLES) ** 2]
        heights = np.array([each.height for each in regressions])
        best, weights = (
            self._refined(regressions, int(heights.argmax())),
            np.exp(heights - heights.max()),
        )
        weights *= np.gradient(np.sin(_ANGLES) ** 2)  # The share has a flat prior.
        self._best = best
        self._regressions, self._weights = regressions, weights / weights.sum()
        rng = np.random.default_rng(seed)
        draws = self._draws(rng)
        estimates = [
            np.exp(best.fit.params[1]),
            *np.sqrt(best.fit.scale * np.array([best.share, 1 - best.share])),
        ]
        self.growth, self.process_sd, self.counting_sd = (
            Quantity(float(value), float(se), min(float(low), value), max(float(high), value))
            for value, se, low, high in zip(estimates, *spread(draws), strict=True)
        )
        self.chance_of_decline = float((draws[:, 0] < 1).mean())
        if len(totals) < _FEW_COUNTS:
            notes.append(f"With {len(totals)} counts, the two kinds of variation are hardly apart.")
        notes.append(
            "The trend holds if the same share of the animals was counted in every year, and if "
            "growth did not depend on their number."
        )
        self.notes = tuple(notes)

    @property
    def table(self) -> pd.DataFrame:
        """By year: the count, and the size without counting error, with its 95% limits."""
        means, variances = np.array([self._smoothed(each) for each in self._regressions]).swapaxes(
            0, 1
        )
        logs = self._weights @ means
        margin = Z95 * np.sqrt(self._weights @ (variances + (means - logs) ** 2))
        sizes = {"size": self._smoothed(self._best)[0]}
        sizes["size_low"] = np.minimum(logs - margin, sizes["size"])
        sizes["size_high"] = np.maximum(logs + margin, sizes["size"])
        return self.counts.summary().assign(**{name: np.exp(each) for name, each in sizes.items()})

    def compare(self, forecast: "Forecast") -> Agreement:
        """Set the counts beside the growth that the vital rates of a forecast imply."""
        return Agreement(self, forecast)

    def summary(self) -> pd.DataFrame:
        return quantity_table(
            {n: getattr(self, n) for n in ("growth", "process_sd", "counting_sd")}
        )

    def headline(self) -> str:
        return f"The counts grew by a factor of {self.growth.text(3)} in a year"

    def _smoothed(self, regression: _Regression) -> tuple[Floats, Floats]:
        """The mean and the variance of each year's log size, given all the counts."""
        share, fit, covariance, _ = regression
        every = self.counts.years - self.counts.years[0]
        design = np.column_stack([np.ones(len(every)), every])
        crossed = share * (np.minimum.outer(every, self._times) + 1)
        gains = np.linalg.solve(covariance, crossed.T).T
        leverage = design - gains @ fit.model.exog
        variance = fit.scale * (share * (every + 1) - (gains * crossed).sum(axis=1))
        variance += np.einsum("ti,ij,tj->t", leverage, fit.cov_params(), leverage)
        return design @ fit.params + gains @ fit.resid, variance.clip(0)

    def _refined(self, grid: list[_Regression], top: int) -> _Regression:
        """The maximum of the restricted likelihood, near its highest point on the grid."""
        bounds = grid[max(top - 1, 0)].share, grid[min(top + 1, len(grid) - 1)].share
        found = scipy.optimize.minimize_scalar(
            lambda share: -self._regression(share).height, bounds=bounds
        )
        return max(grid[top], self._regression(found.x), key=lambda each: each.height)

    def _regression(self, share: float) -> _Regression:
        from statsmodels.regression.linear_model import GLS  # This is slow to load.

        times = self._times
        # The first size is a coefficient, so a variance that all years share changes nothing.
        covariance = share * (np.minimum.outer(times, times) + 1) + (1 - share) * np.eye(len(times))
        fit = GLS(self._logs, np.column_stack([np.ones(len(times)), times]), covariance).fit()
        determinants = (
            np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(fit.normalized_cov_params)[1]
        )
        return _Regression(
            share, fit, covariance, -(determinants + fit.df_resid * np.log(fit.ssr)) / 2
        )

    def _draws(self, rng: np.random.Generator) -> Floats:
        """The growth and the two SDs, with a flat prior on the log of the whole variance."""
        regressions = self._regressions
        rows = [
            (r.share, r.fit.params[1], r.fit.normalized_cov_params[1, 1], r.fit.ssr)
            for r in regressions
        ]
        share, slope, unit_variance, squares = rng.choice(rows, _DRAWS, p=self._weights).T
        variance = squares / rng.chisquare(regressions[0].fit.df_resid, _DRAWS)
        growth = np.exp(rng.normal(slope, np.sqrt(variance * unit_variance)))
        return np.column_stack([growth, np.sqrt(variance * share), np.sqrt(variance * (1 - share))])
