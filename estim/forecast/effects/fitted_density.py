"""The effect of `density` in a fitted formula, with each future's own numbers as the counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from estim.arrays import Floats, Ints
from estim.forecast.effects.effect import Limit
from estim.forecast.environment.conditions import SteadyDensity
from estim.forecast.sources import RateSources, series_of
from estim.vital_rates import RateSeries

# The response is tabulated at counts that rise by this factor, from one animal to so many times the
# largest count. Beyond those it stays as it is at the ends.
_SPACING, _FURTHEST = 1.15, 30
_TINY = 1e-14
_SURVIVAL, _MOVES = 0, 1


@dataclass(frozen=True, eq=False)
class FittedDensity(Limit):
    """The sources give each year's rates with the count held at its mean. This moves them, on the
    scale of their link, to where each draw's formula has them at the run's own number.

    That is exact unless density interacts with rain, time or another of its lags. Those are then
    taken at their means. Survival and births that rise with numbers stop rising beyond the counts,
    since otherwise growth would feed on itself. `fitted` is the range of the counts, and `lags` are
    in steps.
    """

    growth_holds, is_in_mean_rates = "When rare", True

    counted: Floats
    fitted: tuple[float, float]
    lags: tuple[int, ...]
    estimates: RateSources
    drawn: RateSources | None

    @cached_property
    def nodes(self) -> Floats:
        least, most = min(1.0, self.fitted[1] / 1000), _FURTHEST * self.fitted[1]
        return np.geomspace(least, most, int(np.log(most / least) / np.log(_SPACING)))

    def response(self, draws: Ints | None) -> "DensityResponse":
        """That of some runs."""
        shifts, last = [], np.searchsorted(self.nodes, self.fitted[1])
        retention = self._retention(draws)
        for lag in self.lags:
            steady = SteadyDensity(np.append(self.nodes, np.nan), lag)
            _, *rates = series_of(self.estimates, self.drawn, draws, steady)
            logs = (np.log(rate.clip(min=1e-300)) for rate in rates[1:])
            links = [_logit(rates[0] * retention), *logs]
            for rate, link in enumerate(links):
                if not np.ptp(link, axis=1).any():
                    continue
                table = link[:, :-1] - link[:, -1:]
                if rate != _MOVES:
                    table[:, last:] = np.minimum(table[:, last:], table[:, [last]])
                shifts.append(_Shift(lag, rate, table))
        return DensityResponse(self.counted, self.nodes, shifts, retention)

    def _retention(self, draws: Ints | None) -> Floats | float:
        """That of marks, by run, step and stage. The link is that of survival with the mark."""
        sources = self.drawn if self.drawn and draws is not None else self.estimates
        if sources.retention is None:
            return 1.0
        numbers = np.zeros(1, dtype=np.int64) if draws is None else draws % sources.count
        return sources.retention.take(numbers, axis=0, mode="wrap")[:, None]


class _Shift(NamedTuple):
    """How far the count of `lag` steps before moves one `rate`: 0 for the logit of survival, 1 and
    2 for the logs of moves and of births. The `table` is by run, node and column."""

    lag: int
    rate: int
    table: Floats


class DensityResponse(NamedTuple):
    counted: Floats
    nodes: Floats
    shifts: list[_Shift]
    retention: Floats | float

    def applied(self, rates: RateSeries, so_far: Floats) -> RateSeries:
        """The rates of one step, given the animals `so_far`, which are by occasion, run and stage.
        The first occasion stands in for any before it."""
        cycle, *moved = rates
        for lag, rate, table in self.shifts:
            animals = so_far[max(len(so_far) - 1 - lag, 0)] @ self.counted
            place = np.interp(animals, self.nodes, np.arange(len(self.nodes)))
            below = np.minimum(place.astype(int), len(self.nodes) - 2)
            runs = np.arange(len(animals)) % len(table)
            low, high = table[runs, below], table[runs, below + 1]
            shift = (low + (place - below)[:, None] * (high - low))[:, None]
            if rate == _SURVIVAL:
                with_mark = expit(_logit(moved[rate] * self.retention) + shift)
                moved[rate] = np.minimum(with_mark / self.retention, 1)
            else:
                moved[rate] = moved[rate] * np.exp(shift.clip(-300, 300))
            if rate == _MOVES:
                origins = cycle.move_table[:, 0]
                firsts = np.flatnonzero(np.diff(origins, prepend=-1))
                moved[rate] /= np.add.reduceat(moved[rate], firsts, axis=2)[..., origins]
        return RateSeries(cycle, *moved)


def _logit(probability: Floats) -> Floats:
    return logit(probability.clip(_TINY, 1 - _TINY))
