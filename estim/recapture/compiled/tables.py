"""The loops of the goodness-of-fit tests: pooling sparse tables, and fitting mixtures."""

import numpy as np

from estim.arrays import Floats
from estim.kernels import borrowing, kernel
from estim.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    if_above,
    lane,
    larger,
    least,
    log,
    read_lane,
    write_lane,
    zeros,
)

FEWEST_EXPECTED = 2


@kernel
def pool(table: Floats, bases: int) -> tuple[int, int]:
    """Merge rows and columns in place until every expected count is 2 or more, by the rules in
    docs/methods.md. The last `bases` rows are never merged. Returns the shape left."""
    rows, columns = table.shape
    fewest = max(2, bases + 1)
    by_row, by_column, total = np.zeros(rows), np.zeros(columns), 0.0
    for r in range(rows):
        for c in range(columns):
            by_row[r] += table[r, c]
            by_column[c] += table[r, c]
            total += table[r, c]
    while rows > fewest or columns > fewest:
        # Margins are multiplied, not divided, so that ties are exact.
        smallest, row, column = np.inf, rows - 1, columns - 1
        for c in range(columns):
            for r in range(rows if columns > fewest else rows - bases):
                if by_row[r] * by_column[c] < smallest:
                    smallest, row, column = by_row[r] * by_column[c], r, c
        if smallest >= FEWEST_EXPECTED * total > 0:
            break
        thin_column = by_row[row] * rows > by_column[column] * columns
        if columns > fewest and (thin_column or rows <= fewest or row >= rows - bases):
            _merge(table.T, by_column, column, columns, columns)
            columns -= 1
        else:
            _merge(table, by_row, row, rows - bases, rows)
            rows -= 1
    return rows, columns


@borrowing
def _merge(lines: Floats, totals: Floats, kept: int, candidates: int, count: int) -> None:
    """Move into one line the smallest other of the first `candidates`, and close the gap."""
    partner = 1 if kept == 0 else 0
    for line in range(candidates):
        if line != kept and totals[line] < totals[partner]:
            partner = line
    totals[kept] += totals[partner]
    for line in range(partner, count - 1):
        totals[line] = totals[line + 1]
    for cell in range(lines.shape[1]):
        lines[kept, cell] += lines[partner, cell]
        for line in range(partner, count - 1):
            lines[line, cell] = lines[line + 1, cell]


@kernel
def fit_mixtures(table: Floats, weights: Floats, profiles: Floats, tolerance: float) -> Floats:
    """Fit mixtures of multinomials (Pradel et al. 2003) by EM, in place, from several starts.

    Row r of `table` (rows, columns) has the probabilities `weights[start, r] @ profiles[start]`,
    where `weights` is (starts, rows, bases) and `profiles` is (starts, bases, columns). A weight
    that starts at 0 stays there, which is how a row is made a base. The iteration ends when no
    share changes by `tolerance`. Returns the log-likelihood from each start.
    """
    rows, columns = table.shape
    starts, bases, _ = profiles.shape
    lane_weights, by_row = zeros(rows, bases), zeros(rows, bases)
    lane_profiles, by_column = zeros(bases, columns), zeros(bases, columns)
    totals = np.zeros(starts)
    for first in range(0, starts, WIDTH):
        for index in range(WIDTH):
            write_lane(lane_weights, index, weights[min(first + index, starts - 1)])
            write_lane(lane_profiles, index, profiles[min(first + index, starts - 1)])
        for _ in range(20_000):
            for r in range(rows):
                for c in range(columns):
                    if table[r, c] == 0.0:
                        continue
                    ratio = table[r, c] / _chance(lane_weights, lane_profiles, r, c)
                    for b in range(bases):
                        animals = ratio * lane_weights[r, b] * lane_profiles[b, c]
                        by_row[r, b] += animals
                        by_column[b, c] += animals
            change = larger(
                _normalise_rows(by_row, lane_weights), _normalise_rows(by_column, lane_profiles)
            )
            if least(tolerance - change) > 0.0:
                break
        total = 0.0
        for r in range(rows):
            for c in range(columns):
                total += table[r, c] * log(_chance(lane_weights, lane_profiles, r, c))
        for start in range(first, min(first + WIDTH, starts)):
            read_lane(lane_weights, start - first, weights[start])
            read_lane(lane_profiles, start - first, profiles[start])
            totals[start] = lane(total, start - first)
    return totals


@borrowing
def _chance(weights: LaneArray, profiles: LaneArray, row: int, column: int) -> Lanes:
    chance = 1e-300
    for base in range(len(profiles)):
        chance += weights[row, base] * profiles[base, column]
    return chance


@borrowing
def _normalise_rows(counts: LaneArray, shares: LaneArray) -> Lanes:
    """Turn each row of counts into shares and clear it. Returns the largest change."""
    change = 0.0
    for r in range(len(counts)):
        total = 1e-300
        for c in range(counts.shape[1]):
            total += counts[r, c]
        scale = 1.0 / total
        for c in range(counts.shape[1]):
            share = counts[r, c] * scale
            change = larger(change, larger(share - shares[r, c], shares[r, c] - share))
            # The floor keeps clear of subnormal numbers, which are very slow.
            shares[r, c], counts[r, c] = if_above(counts[r, c], 1e-100, share, 0.0), 0.0
    return change
