"""The contingency tables of each test, for one group of animals.

They follow Burnham et al. (1987) and Pradel (1993) for one state, and Pradel, Wintrebert and
Gimenez (2003) for several.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.histories import NEVER, NOT_SAMPLED, cut_segments
from estim.recapture.goodness import statistics
from estim.recapture.goodness.statistics import Statistic
from estim.recapture.model.contexts import distinct

ONE_STATE = ("3.SR", "3.SM", "2.CT", "2.CL")
MULTISTATE = ("3G.SR", "3G.SM", "WBWA", "M.ITEC", "M.LTEC")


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
    return_rate = statistics.independence(_seen_again(new_and_old)[:, ::-1])
    if not multistate:
        yield "3.SR", return_rate
        yield "3.SM", statistics.pooled_by_date(new_and_old[:, :-1])
        return
    yield "3G.SR", return_rate._replace(df=1)
    old = table[1:, :-1].reshape(size, -1, size)
    for part in (new_and_old[:, :-1], _seen_again(table[1:]), *np.moveaxis(old, 2, 0)):
        yield "3G.SM", statistics.pooled_by_size(part)
    yield "WBWA", statistics.pooled_by_size(old.sum(axis=1))


def _by_capture(table: Floats, multistate: bool) -> Iterator[tuple[str, Statistic]]:
    """Does being seen now change when an animal is next seen? The rows are the states last seen in
    of those missed now, and then the states of those seen. The columns are the next date and state.
    """
    size = len(table) // 2
    dates = table.reshape(len(table), -1, size)
    if dates.shape[1] >= 2:
        at_once = np.hstack([dates[:, 0], dates[:, 1:].sum(axis=1)])
        if multistate:
            yield "M.ITEC", statistics.mixture(at_once)
        else:
            yield "2.CT", statistics.independence(at_once)
    if dates.shape[1] >= 3:
        if multistate:
            yield "M.LTEC", statistics.mixture(table[:, size:])
        else:
            yield "2.CL", statistics.pooled_by_date(table[:, size:])


def _seen_again(table: Floats) -> Floats:
    return np.column_stack([table[:, :-1].sum(axis=1), table[:, -1]])


def combined(parts: list[Statistic]) -> Statistic:
    """The sum of independent tests. Signed ones add up to a standard normal z."""
    signed = [part.z for part in parts if not math.isnan(part.z)]
    return Statistic(
        math.fsum(part.chi2 for part in parts),
        sum(part.df for part in parts),
        sum(part.effective_df for part in parts),
        sum(signed) / math.sqrt(len(signed)) if signed else math.nan,
        any(part.exact for part in parts),
    )
