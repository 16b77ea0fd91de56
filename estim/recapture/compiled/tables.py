"""The loops of the goodness-of-fit tests: pooling sparse tables, and fitting mixtures."""

import numpy as np

from estim.arrays import Floats
from estim.kernels import inner, kernel

FEWEST_EXPECTED = 2


@kernel
def pool(table: Floats, bases: int) -> tuple[int, int]:
    """Merge rows and columns in place until every expected count is 2 or more, by the rules in
    docs/goodness-of-fit.md. The last `bases` rows are never merged. Returns the shape left."""
    rows, columns = table.shape
    least = max(2, bases + 1)
    by_row, by_column, total = np.zeros(rows), np.zeros(columns), 0.0
    for r in range(rows):
        for c in range(columns):
            by_row[r] += table[r, c]
            by_column[c] += table[r, c]
            total += table[r, c]
    while rows > least or columns > least:
        # Margins are multiplied, not divided, so that ties are exact.
        smallest, row, column = np.inf, 0, 0
        for c in range(columns):
            for r in range(rows if columns > least else rows - bases):
                if by_row[r] * by_column[c] < smallest:
                    smallest, row, column = by_row[r] * by_column[c], r, c
        if smallest >= FEWEST_EXPECTED * total > 0:
            break
        thin_column = by_row[row] * rows > by_column[column] * columns
        if columns > least and (thin_column or rows <= least or row >= rows - bases):
            _merge(table.T, by_column, column, columns, columns)
            columns -= 1
        else:
            _merge(table, by_row, row, rows - bases, rows)
            rows -= 1
    return rows, columns


@kernel
def _merge(lines: Floats, totals: Floats, keeper: int, candidates: int, count: int) -> None:
    """Move into one line the smallest other of the first `candidates`, and close the gap."""
    partner = 1 if keeper == 0 else 0
    for line in range(candidates):
        if line != keeper and totals[line] < totals[partner]:
            partner = line
    totals[keeper] += totals[partner]
    for line in range(partner, count - 1):
        totals[line] = totals[line + 1]
    for cell in range(lines.shape[1]):
        lines[keeper, cell] += lines[partner, cell]
        for line in range(partner, count - 1):
            lines[line, cell] = lines[line + 1, cell]


@kernel
def fit_mixture(table: Floats, weights: Floats, profiles: Floats, tolerance: float) -> float:
    """Maximise the likelihood of rows of counts whose chances are `weights @ profiles`, by EM in
    place. A weight that starts at 0 stays there, which is how a row is made a base. Stops when no
    share changes by `tolerance`, and returns the log-likelihood."""
    (rows, columns), bases = table.shape, len(profiles)
    by_row, by_column = np.zeros((rows, bases)), np.zeros((bases, columns))
    for _ in range(20_000):
        for r in range(rows):
            for c in range(columns):
                if table[r, c] == 0.0:
                    continue
                chance = 1e-300
                for b in range(bases):
                    chance += weights[r, b] * profiles[b, c]
                ratio = table[r, c] / chance
                for b in range(bases):
                    animals = ratio * weights[r, b] * profiles[b, c]
                    by_row[r, b] += animals
                    by_column[b, c] += animals
        if max(_share_out(by_row, weights), _share_out(by_column, profiles)) < tolerance:
            break
    total = 0.0
    for r in range(rows):
        for c in range(columns):
            chance = 1e-300
            for b in range(bases):
                chance += weights[r, b] * profiles[b, c]
            total += table[r, c] * np.log(chance)
    return total


@inner
def _share_out(counts: Floats, shares: Floats) -> float:
    """Turn each row of counts into shares and clear it. Returns the largest change."""
    change = 0.0
    for r in range(len(counts)):
        total = 1e-300
        for c in range(counts.shape[1]):
            total += counts[r, c]
        scale = 1.0 / total
        for c in range(counts.shape[1]):
            share = counts[r, c] * scale
            change = max(change, abs(share - shares[r, c]))
            # The floor keeps clear of subnormal numbers, which are very slow.
            shares[r, c], counts[r, c] = share * (counts[r, c] > 1e-100), 0.0
    return change
