"""The step of the Gibbs sampler that draws one series of year effects, with its SD.

The symbols are those of `years`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from estim.arrays import Floats, Ints, signed_eigh
from estim.glmm.years import SDS, correlations_of_years
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, exp, larger, load, store


class _Tables(NamedTuple):
    """By φ: the `bases` (year, vector), the matrix that takes a row of years `to_bases`, and the
    `eigenvalues`. A cell's log marginal likelihood is its entry in `constants`, plus `weights`
    (3 × vectors, cell) times score², score × factor and factor². `variances` are by φ, cell and
    vector. The prior mean of the effects is a cell's entry in `slopes` times the factor."""

    bases: Floats
    to_bases: Floats
    eigenvalues: Floats
    constants: Floats
    weights: Floats
    variances: Floats
    slopes: Floats


class Conditional:
    """One series, the `part` of the effects, given the others, the common factor and φ.

    Each cell of its grid has one of `SDS` and one of the correlations `shared` with the factor. For
    each of the `autocorrelations` there is a basis of the years, in which both the scores and the
    series' own information are diagonal. Along one of its vectors, with the information a and the
    score s, an effect with the prior mean m and variance v has the posterior variance
    w = v / (1 + v a) and the mean m + w (s − a m).
    """

    def __init__(
        self,
        information: Floats,
        score: Floats,
        part: slice,
        chances_of_sd: Floats,
        autocorrelations: Floats,
        shared: Floats,
    ) -> None:
        self.part, self._score = part, score[part]
        self._from_others = information[:, part].copy()
        self._from_others[part] = 0
        # An SD of 0 has only one cell.
        self.sd_of_cell = np.append(0, np.arange(1, len(SDS)).repeat(len(shared)))
        self.sds, self.shared = SDS[self.sd_of_cell], np.append(0, np.tile(shared, len(SDS) - 1))
        prior = (chances_of_sd / np.bincount(self.sd_of_cell))[self.sd_of_cell]

        roots = np.linalg.cholesky(correlations_of_years(autocorrelations, len(self._score)))
        eigenvalues, vectors = signed_eigh(roots.swapaxes(1, 2) @ information[part, part] @ roots)
        eigenvalues, bases = eigenvalues.clip(min=0), roots @ vectors

        # These are by φ, cell and vector.
        slopes = (self.sds * self.shared)[:, None]
        own_variance = (self.sds**2)[:, None] - slopes**2
        shrinkage = 1 / (1 + own_variance * eigenvalues[:, None])
        variances, crossed = own_variance * shrinkage, slopes * shrinkage
        of_factor = -crossed * slopes * eigenvalues[:, None] / 2
        tables = _Tables(
            bases=bases,
            to_bases=np.linalg.inv(bases).swapaxes(1, 2),
            eigenvalues=eigenvalues,
            constants=np.log(prior.clip(min=1e-300)) + np.log(shrinkage).sum(axis=2) / 2,
            weights=np.dstack([variances / 2, crossed, of_factor]).swapaxes(1, 2),
            variances=variances,
            slopes=slopes[:, 0],
        )
        self._tables = _Tables._make(map(np.ascontiguousarray, tables))

    def update(
        self, effects: Floats, factor: Floats, run_cell: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Draw each chain's cell and then its effects, in place. `run_cell` is the cell of each
        chain's φ. Returns the cells and their chances."""
        if len(self._tables.bases) == 1:
            run_cell = np.zeros_like(run_cell)
        scores = self._score - effects @ self._from_others
        uniform, normal = rng.random(len(scores)), rng.normal(size=scores.shape)
        cell, chances, effects[:, self.part] = _draw(
            self._tables, scores, np.ascontiguousarray(factor), run_cell, uniform, normal
        )
        return cell, chances

    def log_evidence(self, score: Floats) -> Floats:
        """With no factor: by φ and cell, the log of its prior times its marginal likelihood."""
        tables = self._tables
        along_bases = (score @ tables.bases)[:, None]
        return tables.constants + (tables.variances * along_bases**2).sum(axis=2) / 2

    def update_to_mean(self, effects: Floats) -> float:
        """With one φ and no factor: set one chain's effects to their mean, in place. Returns the
        mean of the series' variance."""
        score = self._score - effects[0] @ self._from_others
        chances, basis = softmax(self.log_evidence(score)[0]), self._tables.bases[0]
        effects[0, self.part] = basis @ (chances @ self._tables.variances[0] * (score @ basis))
        return float(chances @ self.sds**2)


@kernel
def _draw(
    tables: _Tables, scores: Floats, factors: Floats, of_phi: Ints, uniform: Floats, normal: Floats
) -> tuple[Ints, Floats, Floats]:
    """By chain: its cell, the chances of all the cells, and its effects by year. `scores`,
    `factors` and the `normal` numbers are by chain and year, and the other two are by chain."""
    (chains, years), cells = scores.shape, len(tables.slopes)
    chosen, chances = np.zeros(chains, dtype=np.int64), np.zeros((chains, cells))
    effects, along, terms = np.zeros((chains, years)), np.zeros((2, years)), np.zeros(3 * years)
    for chain in range(chains):
        phi, score, factor = of_phi[chain], along[0], along[1]
        _multiply(scores[chain], tables.bases[phi], score)
        _multiply(factors[chain], tables.to_bases[phi], factor)
        for k in range(years):
            terms[k] = score[k] ** 2
            terms[years + k] = score[k] * factor[k]
            terms[2 * years + k] = factor[k] ** 2
        _multiply(terms, tables.weights[phi], chances[chain])
        chosen[chain] = cell = _choose(chances[chain], tables.constants[phi], uniform[chain])
        for k in range(years):
            mean, variance = tables.slopes[cell] * factor[k], tables.variances[phi, cell, k]
            mean += variance * (score[k] - tables.eigenvalues[phi, k] * mean)
            drawn = mean + math.sqrt(variance) * normal[chain, k]
            for year in range(years):
                effects[chain, year] += drawn * tables.bases[phi, year, k]
    return chosen, chances, effects


@partial(borrowing, fastmath={"contract"})
def _multiply(row: Floats, matrix: Floats, product: Floats) -> None:
    for j in range(len(product)):
        product[j] = 0.0
    for i in range(len(row)):
        weight, line = row[i], matrix[i]
        for j in range(len(product)):
            product[j] += weight * line[j]


@borrowing
def _choose(logs: Floats, constants: Floats, uniform: float) -> int:
    """Turn `logs` plus `constants` into chances, in place, and draw a cell by them."""
    cells, largest, total = len(logs), -np.inf, 0.0
    for cell in range(cells):
        logs[cell] += constants[cell]
        largest = max(largest, logs[cell])
    for first in range(0, cells, WIDTH):
        relative = load(logs, first, cells - first) - largest
        store(logs, first, cells - first, exp(larger(relative, -200.0)))
    for cell in range(cells):
        total += logs[cell]
    chosen, cumulative = 0, 0.0
    for cell in range(cells):
        logs[cell] *= 1 / total
        if cumulative <= uniform:
            chosen = cell
        cumulative += logs[cell]
    return chosen
