"""The likelihood of the counts, as a function of the parameters of all the other data.

This holds only arrays, so that it can be sent to the process of a chain. A *point* is the
coefficients of the histories, those of the births with their year effects, the rates that are
single numbers, the immigration of each year, and the CV of the counts, end to end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.births.likelihood import Distribution
from estim.counts.kalman import B, F, Filtered, G, U, kalman_filter
from estim.recapture.compiled.links import Link
from estim.recapture.draws import outcome_values


class Probabilities(NamedTuple):
    """Survival and then the moves, in every year. `link` gives all their outcomes from the point,
    and `chosen` picks those that are rates, by year."""

    link: Link
    chosen: Ints


class FittedBirths(NamedTuple):
    """By year, fitted birth and class of mothers, `rows` give the linear predictor from the point.
    `shares` turn the young of the classes into the daughters of the `columns` of the rates."""

    rows: Floats
    shares: Floats
    columns: Floats
    distribution: Distribution


@dataclass(frozen=True)
class CountLikelihood:
    """The rates of a year are the survivals, the moves, the daughters and the immigration of the
    life cycle, end to end. A rate is its `constant`, plus its row of `direct` times the point, plus
    any value that the `probabilities` or the `births` give it where it is `fitted`.

    Attributes
    ----------
    constant, fitted, direct
        By rate; and for `direct`, by year, rate and element of the point.
    moves, birth_table
        The life cycle's `move_table` and `birth_table`.
    counted, entry, counts
        By stage, 1 if it is counted; the stage that immigrants enter; each year's count or NaN.
    first_mean, first_covariance
        The prior of the first year's numbers by stage.
    """

    probabilities: Probabilities
    births: FittedBirths | None
    constant: Floats
    direct: Floats
    fitted: Floats
    moves: Ints
    birth_table: Ints
    counted: Floats
    entry: int
    counts: Floats
    first_mean: Floats
    first_covariance: Floats

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood and its gradient."""
        link, chosen = self.probabilities
        values = outcome_values(link, link.matrix @ point)
        rates = self._rates(point, values)
        if not np.isfinite(rates).all():
            return np.inf, np.zeros(len(point))
        filtered = self.filtered(rates, point[-1])
        slopes = self._slopes_of_rates(rates, filtered.slopes)
        gradient = slopes.ravel() @ self.direct.reshape(-1, len(point))
        gradient[-1] = filtered.cv_slope
        slopes = slopes * self.fitted
        by_outcome = np.zeros(len(values))
        by_outcome[chosen] = slopes[:, : chosen.shape[1]]
        gradient += _by_logit(link, values, by_outcome) @ link.matrix
        if births := self.births:
            rise = births.distribution.slope_of_mean(births.rows @ point)
            by_predictor = (slopes @ births.columns.T)[..., None] * births.shares * rise
            gradient += by_predictor.ravel() @ births.rows.reshape(-1, len(point))
        return -2 * filtered.log_likelihood, -2 * gradient

    def rates(self, point: Floats) -> Floats:
        """By year and rate."""
        link = self.probabilities.link
        return self._rates(point, outcome_values(link, link.matrix @ point))

    def _rates(self, point: Floats, outcomes: Floats) -> Floats:
        values, chosen = np.zeros(self.direct.shape[:2]), self.probabilities.chosen
        values[:, : chosen.shape[1]] = outcomes[chosen]
        if births := self.births:
            young = (births.distribution.mean(births.rows @ point) * births.shares).sum(axis=2)
            values += young @ births.columns
        return values * self.fitted + self.constant + self.direct @ point

    def split(self, rates: Floats) -> list[Floats]:
        """The survivals, the moves, the daughters and the immigration."""
        edges = np.cumsum([len(self.counted), len(self.moves), len(self.birth_table)])
        return np.split(rates, edges, axis=-1)

    def matrices(self, rates: Floats) -> Floats:
        """U, G, B and F, for any leading axes."""
        survival, moves, daughters, immigration = self.split(rates)
        size, (origin, to) = len(self.counted), self.moves.T
        matrices = np.zeros((*rates.shape[:-1], 4, size, size))
        matrices[..., U, to, origin] = survival[..., origin] * moves
        matrices[..., G, self.entry, :] = immigration * self.counted
        for number, (into, parent, on_entering) in enumerate(self.birth_table.tolist()):
            matrices[..., B if on_entering else F, into, parent] += daughters[..., number]
        return matrices

    def filtered(self, rates: Floats, cv: float) -> Filtered:
        start = self.first_mean, self.first_covariance
        return kalman_filter(self.matrices(rates), self.counted, self.counts, float(cv), *start)

    def _slopes_of_rates(self, rates: Floats, slopes: Floats) -> Floats:
        """By year and rate, a gradient, from its `slopes` by the `matrices`."""
        survival, moves, _, _ = self.split(rates)
        (origin, to), (into, parent, on_entering) = self.moves.T, self.birth_table.T
        by_move = slopes[:, U, to, origin]
        parts = [
            (by_move * moves) @ np.eye(len(self.counted))[origin],
            by_move * survival[:, origin],
            slopes[:, np.where(on_entering, B, F), into, parent],
            (slopes[:, G, self.entry] @ self.counted)[:, None],
        ]
        return np.hstack(parts)


def _by_logit(link: Link, values: Floats, by_outcome: Floats) -> Floats:
    """A gradient by the logits of a multinomial link, from one by its outcomes' `values`."""
    free, firsts = values * np.isnan(link.fixed), link.starts[:-1]
    mean = np.add.reduceat(free * by_outcome, firsts) / np.add.reduceat(free, firsts).clip(1e-300)
    return free * (by_outcome - mean.repeat(np.diff(link.starts)))
