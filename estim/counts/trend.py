"""The trend of counts, with the population's own variation and counting error kept apart.

The log size takes steps with a mean μ and a process variance, and each log count adds an error
(Humbert et al. 2009). Given the process's share of the two variances, that is a generalised least
squares regression on the year. `Agreement` compares the trend with what vital rates imply.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from estim.arguments import checked
from estim.arrays import Floats
from estim.counts.hindcast import Hindcast, last_year_known
from estim.counts.state_space import Draws, ModelAverage, Parameters, kalman_filter
from estim.data.counts import Counts
from estim.data.earlier import until
from estim.data.encounters import SHORT_UNITS
from estim.display import Plotted, Shown
from estim.inference.estimates import Z95, Quantity, bands, p_of_ratio, quantity_table, spread
from estim.messages import InputError, listed, p_value, whole_number
from estim.notes import Caution, Note, announce
from estim.recording import recorded

if TYPE_CHECKING:
    from estim.forecast.forecast import Forecast

# The grid of the process's share of the variance, which is finer near 0 and 1.
_SHARES = np.sin(np.linspace(0, np.pi / 2, 61)) ** 2
_DRAWS, _FEW_COUNTS = 10_000, 10
_LEVEL, _FEWEST_SHARED_YEARS = 0.05, 4
FEWEST_TO_FORECAST = 8
_MOST_YEARS_AHEAD = 1000
# The SD of a normal prior on the trend that is as good as flat.
_FLAT = 10.0


class _Regression(NamedTuple):
    """The regression for one `share`. `fit` is that of statsmodels, `covariance` is that of the log
    counts over the whole variance, and the `log_likelihood` is the restricted one."""

    share: float
    fit: Any
    covariance: Floats
    log_likelihood: float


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

    drawn_by = "series.trend"

    def __init__(self, counts: Counts, seed: int) -> None:
        self.counts, self.seed, known = counts, seed, np.isfinite(counts.totals)
        self._times = (counts.years - counts.years[0])[known]
        self._logs = counts.logs[known]
        if np.ptp(np.diff(self._logs) / np.diff(self._times)) < 1e-9:
            raise InputError(
                f"{counts.source}: the counts have no scatter at all. Check the column."
            )
        self._grid = [self._regression(share) for share in _SHARES]
        logs = np.array([each.log_likelihood for each in self._grid])
        weights = np.exp(logs - logs.max()) * np.gradient(_SHARES)  # The share has a flat prior.
        self._weights = weights / weights.sum()
        self._best = best = self._refined(int(logs.argmax()))

        draws = self._draws(np.random.default_rng(seed), _DRAWS)
        sds = np.sqrt(best.fit.scale * np.array([best.share, 1 - best.share]))
        estimates = [np.exp(best.fit.params[1]), *sds]
        self.growth, self.process_sd, self.counting_sd = (
            Quantity(float(value), float(se), min(float(low), value), max(float(high), value))
            for value, se, low, high in zip(estimates, *spread(draws), strict=True)
        )
        self.chance_of_decline = float((draws[:, 0] < 1).mean())
        self.p = 2 * min(self.chance_of_decline, 1 - self.chance_of_decline)
        self.notes = tuple(self._notes())

    @property
    def table(self) -> pd.DataFrame:
        """By year: the count, and the size without counting error, with its 95% limits."""
        smoothed = np.array([self._smoothed(each) for each in self._grid])
        means, variances = smoothed[:, 0], smoothed[:, 1]
        centre = self._weights @ means
        margin = Z95 * np.sqrt(self._weights @ (variances + (means - centre) ** 2))
        estimate = self._smoothed(self._best)[0]
        return self.counts.summary().assign(
            size=np.exp(estimate),
            size_low=np.exp(np.minimum(centre - margin, estimate)),
            size_high=np.exp(np.maximum(centre + margin, estimate)),
        )

    @checked
    def predict(self, years: int = 10) -> pd.DataFrame:
        """The count to expect in each of the next `years`, with its counting error: the `median`,
        the 95% limits `low` and `high`, and the quartiles.

        This does not carry the trend on. It averages over state-space models with and without
        density dependence and a lasting trend, which forecasts real populations better.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> totals = [84, 96, 91, 105, 99, 118, 110, 127, 135, 128, 149, 141, 160, 171, 158]
        >>> counts = pd.DataFrame({"year": range(2001, 2016), "count": totals})
        >>> estim.fit_counts(counts).predict(years=3)["year"].tolist()
        [2016, 2017, 2018]
        """
        years = whole_number(years, "years", 1, _MOST_YEARS_AHEAD)
        ahead = self.counts.years[-1] + np.arange(1, years + 1)
        return pd.DataFrame({"year": ahead, **bands(self._future_counts(years))})

    @checked
    @recorded
    def hindcast(self, years: int = 10) -> Hindcast:
        """Fit again without the last `years`, predict them, and compare that with their counts.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> totals = [84, 96, 91, 105, 99, 118, 110, 127, 135, 128, 149, 141, 160, 171, 158]
        >>> counts = pd.DataFrame({"year": range(2001, 2016), "count": totals})
        >>> estim.fit_counts(counts).hindcast(years=3).last_year
        2012
        """
        last_year = last_year_known(self.counts, years, FEWEST_TO_FORECAST)
        earlier = CountTrend(until(self.counts, last_year), self.seed)
        hindcast = earlier.against(self.counts, last_year)
        announce(hindcast.notes)
        return hindcast

    def against(self, longer: Counts, last_year: int) -> Hindcast:
        """The prediction beside the counts after `last_year`, in a `longer` series."""
        simulated = self._future_counts(longer.years[-1] - self.counts.years[-1])
        return Hindcast(longer, self.counts, last_year, simulated)

    @cached_property
    def average(self) -> ModelAverage:
        if len(self._logs) < FEWEST_TO_FORECAST:
            raise InputError(
                f"{self.counts.source}: a forecast needs counts of {FEWEST_TO_FORECAST} years or "
                f"more, and there are {len(self._logs)}. Add counts, or give vital rates."
            )
        return ModelAverage(self.counts.logs, np.random.default_rng([self.seed, 1]))

    @recorded
    def compare(self, forecast: "Forecast") -> "Agreement":
        """Set the counts beside the growth that the vital rates of a forecast imply.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> totals = [84, 96, 91, 105, 99, 118, 110, 127, 135, 128, 149, 141, 160, 171, 158]
        >>> counts = pd.DataFrame({"year": range(2001, 2016), "count": totals})
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> estim.fit_counts(counts).compare(forecast).agree
        False
        """
        return Agreement(self, forecast)

    def summary(self) -> pd.DataFrame:
        names = "growth", "process_sd", "counting_sd"
        return quantity_table({name: getattr(self, name) for name in names})

    def headline(self) -> str:
        return f"The counts changed by a factor of {self.growth.text(3)} in a year"

    def _future_counts(self, years: int) -> Floats:
        rng = np.random.default_rng([self.seed, 2])
        return np.exp(self.average.draws(_DRAWS, rng).log_counts(years, rng))

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws of this model itself, in which the trend goes on.

        It is a state-space model with a lasting trend whose prior is flat, and no extreme years.
        """
        _, process_sd, counting_sd = self._draws(rng, count).T
        zeros, ones = np.zeros(count), np.ones(count)
        parameters = Parameters(
            process_sd=process_sd,
            counting_sd=counting_sd,
            equilibrium_sd=zeros,
            trend_sd=_FLAT * ones,
            return_rate=zeros,
            trend_persistence=ones,
            extreme_chance=zeros,
        )
        return Draws.of(parameters, kalman_filter(self.counts.logs, parameters), rng)

    def _notes(self) -> Iterator[Note]:
        if len(zeros := self.counts.years[self.counts.totals == 0]):
            text = "The count of 0 in {years} is taken as {stand_in:g}, to have a logarithm."
            stand_in = self.counts.zero_stand_in
            yield Caution("count_of_zero", text, years=listed(zeros), stand_in=stand_in)
        if len(self._logs) < _FEW_COUNTS:
            text = "With {counts} counts, the two kinds of variation are hardly apart."
            yield Note("few_counts", text, counts=len(self._logs))
        yield Note(
            "trend_assumptions",
            "The trend holds if the same share of the animals was counted in every year, and if "
            "growth did not depend on their number.",
        )

    def _smoothed(self, regression: _Regression) -> tuple[Floats, Floats]:
        """The mean and the variance of each year's log size, given all the counts: the best linear
        unbiased predictor of Goldberger (1962)."""
        share, fit, covariance, _ = regression
        every = self.counts.years - self.counts.years[0]
        design = np.column_stack([np.ones(len(every)), every])
        crossed = share * (np.minimum.outer(every, self._times) + 1)
        gains = np.linalg.solve(covariance, crossed.T).T
        leverage = design - gains @ fit.model.exog
        variance = fit.scale * (share * (every + 1) - (gains * crossed).sum(axis=1))
        variance += np.einsum("ti,ij,tj->t", leverage, fit.cov_params(), leverage)
        return design @ fit.params + gains @ fit.resid, variance.clip(0)

    def _refined(self, top: int) -> _Regression:
        """The maximum of the restricted likelihood, near its highest point on the grid."""
        bounds = _SHARES[max(top - 1, 0)], _SHARES[min(top + 1, len(_SHARES) - 1)]
        found = scipy.optimize.minimize_scalar(
            lambda share: -self._regression(share).log_likelihood, bounds=bounds
        )
        return max(self._grid[top], self._regression(found.x), key=lambda each: each.log_likelihood)

    def _regression(self, share: float) -> _Regression:
        from statsmodels.regression.linear_model import GLS  # This is slow to load.

        times = self._times
        # The first size is a coefficient, so a variance that all years share changes nothing.
        covariance = share * (np.minimum.outer(times, times) + 1) + (1 - share) * np.eye(len(times))
        fit = GLS(self._logs, np.column_stack([np.ones(len(times)), times]), covariance).fit()
        log_determinant = np.linalg.slogdet(covariance)[1]
        log_determinant -= np.linalg.slogdet(fit.normalized_cov_params)[1]
        log_likelihood = -(log_determinant + fit.df_resid * np.log(fit.ssr)) / 2
        return _Regression(share, fit, covariance, log_likelihood)

    def _draws(self, rng: np.random.Generator, count: int) -> Floats:
        """The growth and the two SDs, with a flat prior on the log of the whole variance."""
        rows = []
        for each in self._grid:
            fit = each.fit
            rows.append((each.share, fit.params[1], fit.normalized_cov_params[1, 1], fit.ssr))
        share, slope, unit_variance, squares = rng.choice(rows, count, p=self._weights).T
        variance = squares / rng.chisquare(self._best.fit.df_resid, count)
        growth = np.exp(rng.normal(slope, np.sqrt(variance * unit_variance)))
        return np.column_stack([growth, np.sqrt(variance * share), np.sqrt(variance * (1 - share))])


class Agreement(Shown, Plotted):
    """The yearly growth that was `counted`, and that `implied` by the rates. They are compared over
    the years of the study if those have four counts, and otherwise in the long run.

    `p` is from a normal test of the difference between the two logs, and they `agree` if it is 0.05
    or more.
    """

    drawn_by = "series.agreement"

    def __init__(self, trend: CountTrend, forecast: "Forecast") -> None:
        population, counts = forecast.population, trend.counts
        if not population.has_vital_rates:
            raise InputError("This forecast is from counts alone. Give one from vital rates.")
        if population.time.unit in SHORT_UNITS:
            raise InputError(f"The counts are yearly, but a step is a {population.time.unit}.")
        study = np.array(
            list(population.time.years) if population.ensemble.members else [], dtype=float
        )
        in_study = np.isin(counts.years, np.floor([*study, *(study + 1)]))
        shared = np.flatnonzero(in_study & np.isfinite(counts.totals))
        implied = forecast.long_run_growth[0]
        if len(shared) >= _FEWEST_SHARED_YEARS:
            span = slice(shared[0], shared[-1] + 1)
            within = replace(counts, years=counts.years[span], totals=counts.totals[span])
            trend, implied = CountTrend(within, trend.seed), forecast.lambda_in_study_years
        steps = 1 / population.time.step
        yearly = [float(value) ** steps for value in (implied.estimate, implied.low, implied.high)]
        self.trend, self.counted = trend, trend.growth
        self.implied = Quantity(yearly[0], low=yearly[1], high=yearly[2])
        self.difference = self.counted.estimate - self.implied.estimate
        self.p = p_of_ratio(self.counted, self.implied)
        self.agree = self.p >= _LEVEL
        if not self.agree:
            fields = {"verdict": self.headline(), "causes": self._causes()}
            self.notes = (Caution("counts_disagree", "{verdict}. {causes}", **fields),)

    def summary(self) -> pd.DataFrame:
        return quantity_table({"counted": self.counted, "implied by the rates": self.implied})

    def headline(self) -> str:
        years = self.trend.counts.years
        return (
            f"The counts and the vital rates {'agree' if self.agree else 'disagree'} (p "
            f"{p_value(self.p)}): from {years[0]} to {years[-1]} the counts changed by a factor "
            f"of {self.counted.estimate:.3f} in a year, and the rates imply "
            f"{self.implied.estimate:.3f}"
        )

    def _causes(self) -> str:
        if self.difference > 0:
            return (
                "Immigrants, emigrants that count as dead, or births that were missed could "
                "explain that. A forecast from the rates alone is too low for the counted "
                "population."
            )
        return (
            "Emigration, deaths that the rates leave out, or too many births could explain that. A "
            "forecast from the rates alone, and any quota, is too high for the counted population."
        )
