"""The test of one contingency table. The rules are set out in docs/goodness-of-fit.md."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from estim.arrays import Floats
from estim.recapture.compiled.tables import FEWEST_EXPECTED, fit_mixtures, pool


class Statistic(NamedTuple):
    """`df` is as R2ucare counts it. `effective_df` is what the table can really show: none
    with an empty margin, and more if a mixture has weights at 0.
    `z` is the signed root of a 2 × 2 table: positive if its first cell is over its expectation."""

    chi2: float = 0.0
    df: int = 0
    effective_df: int = 0
    z: float = math.nan
    exact: bool = False


def independence(table: Floats) -> Statistic:
    """Pearson's test, or Fisher's turned into a chi-square if a 2 × 2 table is sparse."""
    by_row, by_column = table.sum(axis=1), table.sum(axis=0)
    if np.count_nonzero(by_row) < 2 or np.count_nonzero(by_column) < 2:
        return Statistic()
    expected = np.outer(by_row, by_column) / by_row.sum()
    df = (len(by_row) - 1) * (len(by_column) - 1)
    exact = bool(expected.min() < FEWEST_EXPECTED)
    chi2 = chdtri(1, _fisher(table)) if exact else ((table - expected) ** 2 / expected).sum()
    z = math.copysign(math.sqrt(chi2), table[0, 0] - expected[0, 0]) if df == 1 else math.nan
    return Statistic(float(chi2), df, df, z + 0.0, exact)


def pooled_by_size(table: Floats) -> Statistic:
    """The test of a table whose rows and columns have no order."""
    if np.count_nonzero(table.any(axis=0)) < 2 or np.count_nonzero(table.any(axis=1)) < 2:
        return Statistic()
    return independence(_pooled(table, 0))._replace(z=math.nan)


def pooled_by_date(table: Floats) -> Statistic:
    """The test of two rows of dates, in which only neighbouring dates are merged."""
    first, second = table.tolist()
    thinner, total = min(sum(first), sum(second)), table.sum()
    totals = table.sum(axis=0).tolist()
    end, inner = -1, -2
    while len(totals) > 2 and thinner and thinner * min(totals) < FEWEST_EXPECTED * total:
        for line in (first, second, totals):
            line[inner] += line[end]
            del line[end]
        if totals[-1 - end] < totals[end]:
            end, inner = -1 - end, -1 - inner
    return independence(np.array([first, second]))._replace(z=math.nan)


def mixture(table: Floats) -> Statistic:
    """Pearson's test that each row of the upper half is a mixture of those of the lower half, the
    bases (Yantis, Meyer and Smith 1991)."""
    bases = len(table) // 2
    if not (table[bases:].any(axis=1).all() and table[:bases].any()):
        return Statistic()
    table = _pooled(table, bases)
    mixtures, used = len(table) - bases, table.sum(axis=0) > 0
    df = mixtures * (len(used) - bases)
    table = np.ascontiguousarray(table[:, used])
    # The likelihood can have several peaks. These starts are the same on every run.
    leanings = np.tile(0.1 + np.eye(bases), (mixtures, 1, 1)).swapaxes(0, 1)
    scattered = np.random.default_rng(0).dirichlet(np.ones(bases), (6, mixtures))
    starts = np.concatenate([leanings / leanings.sum(axis=2, keepdims=True), scattered])
    weights = np.concatenate([starts, np.tile(np.eye(bases), (len(starts), 1, 1))], axis=1)
    smoothed = table[mixtures:] + 0.5
    profiles = np.tile(smoothed / smoothed.sum(axis=1, keepdims=True), (len(starts), 1, 1))
    best = fit_mixtures(table, weights, profiles, 3e-5).argmax()
    fit_mixtures(table, weights[best : best + 1], profiles[best : best + 1], 1e-7)
    animals = table.sum(axis=1, keepdims=True)
    seen, expected = table > 0, weights[best] @ profiles[best] * animals
    chi2 = max(float(table[seen] @ (table[seen] / expected[seen] - 1)), 0.0)
    # A weight at 0 absorbs no misfit, and a cell that nobody is expected in can show none.
    cells, free = ((part[:mixtures] > 1e-3).sum() for part in (expected, weights[best] * animals))
    return Statistic(chi2, df, max(int(cells - free), int(chi2 > 1e-3)))


def _pooled(table: Floats, bases: int) -> Floats:
    table = np.array(table, order="C")
    rows, columns = pool(table, bases)
    return table[:rows, :columns]


def _fisher(table: Floats) -> float:
    """The two-sided exact p of a 2 × 2 table: the chance of all tables no likelier than it."""
    (a, b), (c, d) = table
    shifts = np.arange(-min(a, d), min(b, c) + 1)
    logs = -gammaln(1 + np.array([a + shifts, b - shifts, c - shifts, d + shifts])).sum(axis=0)
    chances = np.exp(logs - logs.max())
    # The margin keeps tables that tie with the observed one from being lost to rounding.
    tail = chances[chances <= chances[shifts == 0] * (1 + 1e-7)]
    return max(float(tail.sum() / chances.sum()), 1e-300)
