"""The statistics of the fit tests, and the contingency tables of one group of animals.

The tables follow Burnham et al. (1987) and Pradel (1993) for one state, and Pradel, Wintrebert and
Gimenez (2003) for several. The rules are set out in docs/methods.md.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from estim.arrays import Bools, Floats, Ints, distinct, last_true
from estim.data.encounters import NEVER, NOT_SAMPLED, cut_segments
from estim.recapture.compiled.tables import FEWEST_EXPECTED, fit_mixtures, pool

ONE_STATE = ("3.SR", "3.SM", "2.CT", "2.CL")
MULTISTATE = ("3G.SR", "3G.SM", "WBWA", "M.ITEC", "M.LTEC")
# The simulated studies behind a test that has no known distribution.
REPLICATES = 100


class Statistic(NamedTuple):
    """`df` is as R2ucare counts it. `effective_df` is what the table can really show: none
    with an empty margin, and more if a mixture has weights at 0.
    `z` is the signed root of a 2 × 2 table: positive if its first cell is over its expectation."""

    chi2: float = 0.0
    df: int = 0
    effective_df: int = 0
    z: float = math.nan
    exact: bool = False


def freeman_tukey(observed: Floats, expected: Floats) -> float:
    """The statistic of Freeman and Tukey (1950), which needs no pooling of sparse cells."""
    return float(4 * ((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())


def rescaled(observed: float, simulated: Floats) -> Statistic:
    """A bootstrapped statistic, as the χ² with its mean and variance (Satterthwaite 1946)."""
    if len(simulated) <= REPLICATES / 2 or simulated.mean() <= 0.1:
        return Statistic()
    df = max(round(2 * simulated.mean() ** 2 / simulated.var(ddof=1)), 1)
    return Statistic(observed * df / simulated.mean(), df, df)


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


class Component(NamedTuple):
    """One table's test. `state` is a code counted from 1, or 0 if the table spans the states."""

    test: str
    occasion: int
    state: int
    statistic: Statistic


def components(codes: Ints, counts: Ints, released: Bools, multistate: bool) -> Iterator[Component]:
    """Test every table that some histories give."""
    states = np.unique(codes[codes > 0])
    size, occasions = len(states), codes.shape[1]
    cut = cut_segments(codes, released, codes > 0)
    origin = np.searchsorted(states, cut.origin + 1)
    destination = np.searchsorted(states, cut.destination + 1)
    # The state at the sighting before, counted from 1, or 0 for a newly marked animal.
    before = np.where(np.diff(cut.row, prepend=-1) == 0, np.roll(origin, 1) + 1, 0)
    dots = codes == NOT_SAMPLED
    last = last_true(codes > 0)
    dots &= released[:, None] | (np.arange(occasions) < last[:, None])
    pattern, examples = distinct([*dots.T[dots.any(axis=0)]], len(codes))

    columns = [pattern[cut.row], before, cut.start, origin, cut.end, destination]
    kind, firsts = distinct(columns, len(before))
    animals = np.bincount(kind, counts[cut.row], len(firsts))
    pattern, before, start, origin, end, destination = (column[firsts] for column in columns)
    for now in range(1, occasions - 1):
        dates = occasions - 1 - now
        outcome = np.where(end == NEVER, dates * size, (end - now - 1) * size + destination)
        # Only animals that were looked for on the same later occasions can be compared.
        later = dots[examples, now + 1 :]
        stratum = distinct([*later.T[later.any(axis=0)]], len(examples))[0][pattern]
        for number in np.unique(stratum):
            counted = animals * (stratum == number)
            seen = np.zeros((size, size + 1, dates * size + 1))
            at = start == now
            np.add.at(seen, (origin[at], before[at], outcome[at]), counted[at])
            for state, past in zip(states, seen, strict=True):
                if past.any():
                    for test, statistic in _by_past(past, multistate):
                        yield Component(test, now, int(state) if multistate else 0, statistic)
            alive = np.zeros((2 * size, dates * size))
            at = (start <= now) & (end > now)
            np.add.at(alive, ((origin + size * (start == now))[at], outcome[at]), counted[at])
            for test, statistic in _by_capture(alive, multistate):
                yield Component(test, now, 0, statistic)


def _by_past(table: Floats, multistate: bool) -> Iterator[tuple[str, Statistic]]:
    """Do animals seen together fare alike, whatever their past? The rows are the newly marked, and
    then each state last seen in. The columns are the next date and state, and then never."""
    size = len(table) - 1
    new_and_old = np.array([table[0], table[1:].sum(axis=0)])
    # With "never" first, a positive z means that the newly marked vanish more often.
    return_rate = independence(_seen_again(new_and_old)[:, ::-1])
    if not multistate:
        yield "3.SR", return_rate
        yield "3.SM", pooled_by_date(new_and_old[:, :-1])
        return
    yield "3G.SR", return_rate._replace(df=1)
    old = table[1:, :-1].reshape(size, -1, size)
    for part in (new_and_old[:, :-1], _seen_again(table[1:]), *np.moveaxis(old, 2, 0)):
        yield "3G.SM", pooled_by_size(part)
    yield "WBWA", pooled_by_size(old.sum(axis=1))


def _by_capture(table: Floats, multistate: bool) -> Iterator[tuple[str, Statistic]]:
    """Does being seen now change when an animal is next seen? The rows are the states last seen in
    of those missed now, and then the states of those seen. The columns are the next date and state.
    """
    size = len(table) // 2
    dates = table.reshape(len(table), -1, size)
    if dates.shape[1] >= 2:
        at_once = np.hstack([dates[:, 0], dates[:, 1:].sum(axis=1)])
        yield ("M.ITEC", mixture(at_once)) if multistate else ("2.CT", independence(at_once))
    if dates.shape[1] >= 3:
        later = table[:, size:]
        yield ("M.LTEC", mixture(later)) if multistate else ("2.CL", pooled_by_date(later))


def _seen_again(table: Floats) -> Floats:
    return np.column_stack([table[:, :-1].sum(axis=1), table[:, -1]])


def combined(parts: list[Statistic]) -> Statistic:
    """The sum of independent tests. Signed ones add up to a standard normal z."""
    signed = [part.z for part in parts if not math.isnan(part.z)]
    chi2 = math.fsum(part.chi2 for part in parts)
    df, effective_df = sum(part.df for part in parts), sum(part.effective_df for part in parts)
    z = sum(signed) / math.sqrt(len(signed)) if signed else math.nan
    return Statistic(chi2, df, effective_df, z, any(part.exact for part in parts))
