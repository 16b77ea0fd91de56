"""Long-run growth of a projection matrix (Caswell 2001)."""

from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Floats
from estim.matrix.structure import classes, pattern_of, reaches, spectra
from estim.vital_rates import RateSeries

TIE = 1e-10


class Asymptotics(NamedTuple):
    """By draw: λ, the right and left eigenvectors scaled to sum 1, λ/|λ₂|, the growth rate of a
    population started in each stage alone, and the stages whose own class grows at λ. What is
    undefined is NaN."""

    growth: Floats
    stable: Floats
    reproductive: Floats
    damping: Floats
    growth_from: Floats
    leading: Bools


def asymptotics(matrices: Floats) -> Asymptotics:
    """The Perron–Frobenius analysis of non-negative matrices A, shaped (draw, to, from), whether
    they are primitive, periodic or reducible."""
    roots, radii = spectra(matrices)
    growth = radii.max(axis=1)
    pattern = pattern_of(matrices)
    leading = radii >= (1 - TIE) * growth[:, None]
    simple = leading[:, [stages[0] for stages in classes(pattern)]].sum(axis=1) == 1
    moduli = np.sort(np.abs(np.column_stack([roots, np.zeros(len(roots))])), axis=1)
    second = np.where(moduli[:, -2] > 1e-12 * growth, moduli[:, -2], np.nan)
    stable = _eigenvector(matrices, growth, simple)
    reproductive = _eigenvector(matrices.swapaxes(1, 2), growth, simple)
    damping = np.maximum(growth / second, 1.0)
    growth_from = np.column_stack([radii[:, later].max(axis=1) for later in reaches(pattern).T])
    return Asymptotics(growth, stable, reproductive, damping, growth_from, leading)


def growth_rates(matrices: Floats) -> Floats:
    """λ alone, by draw."""
    return spectra(matrices)[1].max(axis=1)


def growth_of_runs(series: RateSeries) -> Floats:
    """λ for each run of a series of one step."""
    return np.concatenate([growth_rates(block.stack().projections()) for block in series.blocks()])


def _eigenvector(matrices: Floats, growth: Floats, simple: Bools) -> Floats:
    """The right eigenvector of λ, shaped (draw, stage), by a linear solve where λ is a `simple`
    root, and otherwise from the singular values."""
    size = matrices.shape[1]
    vectors = np.full(matrices.shape[:2], np.nan)
    # Dividing by λ makes the result independent of the scale of the matrix.
    shifted = np.eye(size) - matrices / np.where(growth > 0, growth, np.nan)[:, None, None]
    # For a simple root, (I − A/λ + 11ᵀ)x = 1 has one solution: the eigenvector that sums to 1.
    solvable = simple & (growth > 0)
    vectors[solvable] = np.linalg.solve(shifted[solvable] + 1, np.ones((1, size, 1)))[..., 0]
    for draw in np.flatnonzero(~simple & (growth > 0)):
        _, singular, right = np.linalg.svd(shifted[draw])
        if singular[-2] > 1e-8:  # a shared root can still have just one eigenvector
            vectors[draw] = right[-1] / right[-1].sum()
    # Stages that the structure of the cycle leaves at zero come out as rounding error.
    return np.where(vectors < 1e-14, 0.0, vectors)


def transient(matrices: Floats, initial: Floats, steps: int) -> tuple[Floats, Floats]:
    """By draw: the growth of a population in each step from its start, and its inertia, which is
    its long-run size over that of one with the stable structure (Koons, Holmes and Grand 2007)."""
    shares = initial / initial.sum()
    long_run = asymptotics(matrices)
    now = np.tile(shares, (len(matrices), 1))
    factors = np.zeros((len(matrices), steps))
    for t in range(steps):
        now = np.einsum("dij,dj->di", matrices, now)
        factors[:, t] = now.sum(axis=1)
        now /= np.maximum(factors[:, t, None], 1e-300)
    worth = np.einsum("di,di->d", long_run.reproductive, long_run.stable)
    return factors, long_run.reproductive @ shares / np.where(worth > 0, worth, np.nan)
